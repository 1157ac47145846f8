"""Fetches bars over REST, inside an exchange's rate limit. The daemon's warm-up and `ota fetch` both use it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from urllib.parse import urlsplit

import aiohttp
import msgspec

from agent.core.errors import OtaError, excerpt
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.times import SECOND
from agent.plumbing.backoff import backoff_s, retry_after_s
from agent.plumbing.hosts import is_loopback
from agent.plumbing.jitter import JITTER
from agent.venues.base import MALFORMED, Candle, CandleSource

MAX_ANSWER_BYTES = 16 << 20


class CandleError(OtaError):
    """Bars could not be had."""


class Unreachable(CandleError):
    """The exchange has never answered: there may be no network."""


class CandleClient:
    def __init__(self, session: aiohttp.ClientSession, source: CandleSource, url: str, attempts: int) -> None:
        self._session, self._source, self._url, self._attempts = session, source, url.rstrip("/"), attempts
        self._next_at, self._answered = 0.0, False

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
                    body = await self._read(response)
            except (aiohttp.ClientError, TimeoutError) as error:
                problem = excerpt(str(error) or "no answer in time", 160)
                if not self._answered:
                    raise Unreachable(f"cannot reach {name} at {self._url}: {problem}") from None
            else:
                if response.status == 200:
                    return body
                text = body[:1000].decode(errors="replace")
                problem = f"HTTP {response.status}: {excerpt(text)}"
                if response.status != 429 and response.status < 500:
                    self._source.check_refusal(text)
                    raise CandleError(
                        f"{name} refused bars for {self._source.symbol} ({problem}). Is the symbol right?"
                    )
                told_s = retry_after_s(response.headers.get("Retry-After"), 0)
            self._next_at = max(self._next_at, loop.time() + max(told_s, next(waits)))
        raise CandleError(f"{name} gave no bars ({problem})")

    async def _read(self, response: aiohttp.ClientResponse) -> bytes:
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > MAX_ANSWER_BYTES:
                raise CandleError(f"{self._source.name} sent an answer of more than {MAX_ANSWER_BYTES >> 20} MiB")
        return bytes(body)


@contextlib.asynccontextmanager
async def candle_client(source: CandleSource, url: str | None, attempts: int) -> AsyncIterator[CandleClient]:
    url = url or source.rest_url
    timeout = aiohttp.ClientTimeout(total=60, connect=5, sock_read=20)
    async with aiohttp.ClientSession(timeout=timeout, trust_env=not is_loopback(urlsplit(url).hostname)) as session:
        yield CandleClient(session, source, url, attempts)


async def http_date(url: str) -> str | None:
    """The Date header of whatever the server answers, or None if it does not."""
    timeout, through_proxy = aiohttp.ClientTimeout(total=5), not is_loopback(urlsplit(url).hostname)
    with contextlib.suppress(aiohttp.ClientError, TimeoutError):
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=through_proxy) as session,
            session.get(url, allow_redirects=False, headers={"Cache-Control": "no-cache"}) as response,
        ):
            return None if "Age" in response.headers else response.headers.get("Date")
    return None
