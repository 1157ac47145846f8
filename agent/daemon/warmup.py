"""Past prices for a daemon that has just started: its own stored bars, and the venue's candles where it has none."""

import asyncio
import contextlib
from bisect import bisect_left

from agent.core.bars import SLOTS, Bar
from agent.core.times import SECOND
from agent.venues.base import Candle, Venue
from agent.venues.candles import CandleError, candle_client

PERIODS = 52
MAX_PAGES = 10
PATIENCE_S = 8


async def fetch_bars(venue: Venue, url: str | None, length_us: int, since_us: int | None, now_us: int) -> list[Bar]:
    """Bars from `since_us` on, as far back as one polite burst reaches. Raises CandleError if it gets none."""
    step_s = max((step for step in venue.steps if step * SECOND * SLOTS <= length_us), default=min(venue.steps))
    oldest_s = max(since_us or 0, now_us - max(PERIODS * length_us, 60 * step_s * SECOND)) // SECOND // step_s * step_s
    last_s = now_us // SECOND // step_s * step_s
    candles: list[Candle] = []
    problem = CandleError(f"{venue.name} gave no bars within {PATIENCE_S} s")
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(PATIENCE_S), candle_client(venue, url, attempts=1) as client:
            for _ in range(MAX_PAGES if venue.pages_back else 1):
                first_s = max(oldest_s, last_s - (venue.page - 1) * step_s)
                try:
                    candles[:0] = await client.page(step_s, first_s, last_s)
                except CandleError as error:
                    problem = error
                    break
                if first_s == oldest_s:
                    break
                last_s = first_s - step_s
    if not candles:
        raise problem
    return [_bar(candle, min(now_us, candle.start_us + step_s * SECOND) - 1) for candle in candles]


def _bar(candle: Candle, last_us: int) -> Bar:
    start_us, opening, high, low, close = candle
    if not close / 10 < low <= min(opening, close) <= max(opening, close) <= high < close * 10:
        opening = high = low = close
    return Bar(start_us, last_us, opening, high, low, close)


def merge(stored: list[Bar], fetched: list[Bar]) -> list[Bar]:
    """Our own bars hold the prices that we could really get, so they win wherever the two meet."""
    times = [bar.last_us for bar in stored]
    gaps = [bar for bar in fetched if bisect_left(times, bar.start_us) == bisect_left(times, bar.last_us + 1)]
    return sorted(stored + gaps, key=lambda bar: bar.last_us)
