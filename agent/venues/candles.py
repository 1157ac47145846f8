"""Bars over REST, fetched inside an exchange's rate limit. The daemon's warm-up and `ota fetch` both use it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from typing import Protocol, runtime_checkable

import aiohttp
import msgspec

from agent.core.errors import OtaError, excerpt
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.times import SECOND
from agent.plumbing.backoff import backoff_s, retry_after_s
from agent.plumbing.failures import origin
from agent.plumbing.jitter import JITTER
from agent.venues.base import MALFORMED, Candle, CandleSource, doubt_symbol
from agent.venues.http import MAX_ANSWER_BYTES as MAX_ANSWER_BYTES
from agent.venues.http import NO_ANSWER, BadProxy, TrafficRecorder, open_session, read_body, why_unreached


class CandleError(OtaError):
    """The error for bars that could not be had."""


class Unreachable(CandleError):
    """The error for an exchange that has never answered: there may be no network."""


class Blocked(CandleError):
    """The error for an exchange that gives this machine no prices at all. Asking again will not change that."""

    def __init__(
        self,
        source: CandleSource,
        cause: str = "blocks the country that this machine is in (HTTP 451)",
        advice: str | None = None,
    ) -> None:
        super().__init__(f"{source.name} {cause}. {advice or source.if_blocked}")


class Pages(Protocol):
    """A client that gives candles a page at a time."""

    async def page(self, step_s: int, first_s: int, last_s: int) -> list[Candle]: ...


@runtime_checkable
class HasOwnClient(Protocol):
    """A source of candles that makes its own requests, as one that is reached through ccxt does."""

    def candle_client(
        self, url: str | None, attempts: int, tap: TrafficRecorder | None
    ) -> AbstractAsyncContextManager[Pages]: ...


class CandleClient:
    """The client for the candles of one of our own venues."""

    def __init__(
        self,
        session: aiohttp.ClientSession,
        source: CandleSource,
        url: str,
        attempts: int,
        *,
        tap: TrafficRecorder | None = None,
    ) -> None:
        self._session, self._source, self._url, self._attempts = session, source, url.rstrip("/"), attempts
        self._next_at, self._answered, self._recorder = 0.0, False, tap

    async def page(self, step_s: int, first_s: int, last_s: int) -> list[Candle]:
        """The sound bars that begin from `first_s` to `last_s`, oldest first. None at all is a hole, not an error."""
        source = self._source
        body = await self._get(*source.candle_request(step_s, first_s, last_s))
        try:
            bars = source.candles(msgspec.json.decode(body))
        except MALFORMED:
            raise CandleError(
                f"{source.name} did not answer with bars: {excerpt(body.decode(errors='replace'))}"
            ) from None
        wanted = {
            bar.start_us: bar
            for bar in bars
            if first_s * SECOND <= bar.start_us <= last_s * SECOND and SMALLEST_PRICE <= bar.close <= LARGEST_PRICE
        }
        return sorted(wanted.values())

    async def _get(self, path: str, query: dict[str, str | int]) -> bytes:
        loop, name = asyncio.get_running_loop(), self._source.name
        waits, problem = backoff_s(1, 60, JITTER), ""
        for _ in range(self._attempts):
            await asyncio.sleep(self._next_at - loop.time())
            self._next_at, told_s = loop.time() + self._source.pause_s, 0.0
            try:
                async with self._session.get(self._url + path, params=query, allow_redirects=False) as response:
                    self._answered = True
                    body = await read_body(response, self._recorder)
            except NO_ANSWER as error:
                problem = why_unreached(error, self._url)
                if not self._answered:
                    raise Unreachable(f"cannot reach {name} at {origin(self._url)}: {problem}") from None
            else:
                if response.status == 200:
                    return body
                text = body[:1000].decode(errors="replace")
                problem = f"HTTP {response.status}: {excerpt(text)}"
                self._source.check_refusal(text)  # Bitfinex names a bad symbol with status 500
                if response.status != 429 and response.status < 500:
                    raise refusal(self._source, response.status, text)
                told_s = retry_after_s(response.headers.get("Retry-After"), 0)
            self._next_at = max(self._next_at, loop.time() + max(told_s, next(waits)))
        raise CandleError(f"{name} gave no bars ({problem})")


def refusal(source: CandleSource, status: int, text: str) -> CandleError:
    """The error for an answer that asking again will not change."""
    if status == 451:
        return Blocked(source)
    advice = {
        403: "It may not serve your country, or a firewall may be in the way.",
        407: "The proxy wants a name and a password.",
        418: "It has banned this address for a while, for asking too often.",
    }.get(status, "Is the address right?" if status < 400 else doubt_symbol(source.symbol))
    return CandleError(f"{source.name} refused bars for {source.symbol} (HTTP {status}: {excerpt(text)}). {advice}")


@contextlib.asynccontextmanager
async def candle_client(
    source: CandleSource, url: str | None, attempts: int, *, tap: TrafficRecorder | None = None
) -> AsyncIterator[Pages]:
    """Opens a client for a source's candles. `tap` is shown every reply."""
    if isinstance(source, HasOwnClient):
        async with source.candle_client(url, attempts, tap) as client:
            yield client
        return
    url = url or source.rest_url
    try:
        session = open_session(url, aiohttp.ClientTimeout(total=60, connect=5, sock_read=20))
    except BadProxy as error:
        raise CandleError(f"cannot reach {source.name}: {error}.") from None
    async with session:
        yield CandleClient(session, source, url, attempts, tap=tap)


async def http_date(url: str) -> str | None:
    """The Date header of whatever the server answers, or None if it does not."""
    with contextlib.suppress(*NO_ANSWER):
        async with (
            open_session(url, aiohttp.ClientTimeout(total=5)) as session,
            session.get(url, allow_redirects=False, headers={"Cache-Control": "no-cache"}) as response,
        ):
            return None if "Age" in response.headers else response.headers.get("Date")
    return None
