"""Bars through ccxt."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator

from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.times import SECOND
from agent.plumbing.backoff import backoff_s
from agent.plumbing.failures import origin
from agent.plumbing.jitter import JITTER
from agent.venues.base import Candle, candle
from agent.venues.candles import CandleError, Pages, Unreachable, refusal
from agent.venues.http import TrafficRecorder
from agent.venues.via_ccxt.client import CcxtError, Client, open_client
from agent.venues.via_ccxt.market import SMALL_PAGE, CcxtMarket


@contextlib.asynccontextmanager
async def open_pages(
    venue: CcxtMarket, url: str | None, attempts: int, tap: TrafficRecorder | None
) -> AsyncIterator[Pages]:
    async with open_client(venue, None, url, tap=tap) as client:
        yield _Pages(client, url or venue.rest_url, attempts)


class _Pages:
    def __init__(self, client: Client, url: str, attempts: int) -> None:
        self._client, self._venue, self._url, self._attempts = client, client.venue, url, attempts

    async def page(self, step_s: int, first_s: int, last_s: int) -> list[Candle]:
        """The bars that begin from `first_s` to `last_s`. An exchange may cut an answer at either end without saying
        so. What it leaves out is asked for again."""
        if not self._venue.has_candles:
            raise CandleError(f"ccxt has no bars from {self._venue.id}.")
        found: dict[int, Candle] = {}
        spans = [(first_s, last_s)]
        while spans:
            from_s, to_s = spans.pop()
            if from_s > to_s:
                continue
            answer = await self._ask(step_s, from_s, min((to_s - from_s) // step_s + 1, self._venue.page))
            # Some exchanges begin their days at a local midnight, between our steps.
            bars = {bar.start_us: bar for bar in answer if from_s <= bar.start_us // SECOND < to_s + step_s}
            found |= bars
            if not self._venue.pages_back:
                break
            if bars:
                oldest_s, newest_s = (pick(bars) // SECOND // step_s * step_s for pick in (min, max))
                spans += [(max(newest_s, from_s) + step_s, to_s), (from_s, oldest_s - step_s)]
            elif not answer:  # this shows a hole only as far as the smallest of pages reaches
                spans.append((from_s + SMALL_PAGE * step_s, to_s))
        return sorted(bar for bar in found.values() if SMALLEST_PRICE <= bar.close <= LARGEST_PRICE)

    async def _ask(self, step_s: int, from_s: int, count: int) -> list[Candle]:
        client, venue, waits = self._client, self._venue, backoff_s(1, 60, JITTER)
        attempts_left = self._attempts
        while True:
            try:
                if not venue.listed or not client.exchange.markets:
                    await client.load_market()
                with client.errors():
                    rows = await client.exchange.fetch_ohlcv(venue.symbol, venue.steps[step_s], from_s * 1000, count)
                    return [candle(row[0] * 1000, *row[1:5]) for row in rows if None not in row[:5]]
            except CcxtError as failure:
                attempts_left -= 1
                if failure.may_pass and not client.session.answered:
                    cause = re.sub(r"^cannot reach \S+ ", "", str(failure))
                    raise Unreachable(f"cannot reach {venue.name} at {origin(self._url)}: {cause}") from None
                if not failure.may_pass and failure.status >= 300:
                    raise refusal(venue, failure.status, str(failure)) from None
                if not failure.may_pass or attempts_left <= 0:
                    raise CandleError(f"{venue.name} gave no bars ({failure})") from None
                await asyncio.sleep(max(failure.wait_s, next(waits)))
