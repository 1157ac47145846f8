"""Past prices for a daemon that has just started: its own stored bars, and the venue's candles where it has none.

Recent candles are fine, and older ones coarser. Each counts whole for the period in which it closes, so a period of
coarse candles is a horizon that began a little earlier: its open, high and low belong together, and none counts twice.
The result is plain ticks, so that stored bars and a recording give the same forecasts again.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

import numpy as np
import structlog

from agent.core.bars import LEAST_BARS, SLOTS, Bar, BarRow, BarTable, bar_table, bars_as_ticks
from agent.core.ticks import Ticks
from agent.core.times import SECOND
from agent.venues.base import Candle, CandleSource, UnknownSymbol, Venue
from agent.venues.candles import CandleError, candle_client
from agent.venues.http import TrafficRecorder

PERIODS = 52
MAX_PAGES = 10  # requests, of all sizes together
FINE_PAGES = 4  # of a size that cannot reach all the way, so that the rest is left for one that can
COARSER = 4  # where each size has one page, the next is this many times as long, or it would add little
PATIENCE_S = 8

Page = Callable[[int, int, int], Awaitable[list[Candle]]]  # as CandleClient.page


async def fetch_bars(
    venue: Venue,
    url: str | None,
    length_us: int,
    since_us: int | None,
    now_us: int,
    *,
    tap: TrafficRecorder | None = None,
) -> list[Bar]:
    """Bars from `since_us` on, as far back as one polite burst reaches. Raises CandleError if it gets none."""
    bars: list[Bar] = []
    problem: CandleError | UnknownSymbol | None = None
    try:
        async with asyncio.timeout(PATIENCE_S), candle_client(venue, url, attempts=1, tap=tap) as client:
            async for so_far in reach_back(venue, client.page, length_us, since_us, now_us):
                bars = so_far
    except TimeoutError:
        problem = CandleError(f"{venue.name} gave no bars within {PATIENCE_S} s")
    except (CandleError, UnknownSymbol) as error:
        problem = error
    if not bars:
        raise problem or CandleError(f"{venue.name} has no bars for {venue.symbol} in that time")
    if problem:
        structlog.get_logger().warning("warm_up_cut_short", candles=len(bars), cause=str(problem))
    return bars


async def reach_back(
    source: CandleSource, page: Page, length_us: int, since_us: int | None, now_us: int
) -> AsyncIterator[list[Bar]]:
    """Pages back through a venue's candles. After each request it yields all the bars so far, oldest first. No two of
    them overlap."""
    finest_s = max((step for step in source.steps if step * SECOND * SLOTS <= length_us), default=min(source.steps))
    sizes = _multiples([step for step in source.steps if step * SECOND * LEAST_BARS <= length_us], finest_s)
    oldest_s = max(since_us or 0, now_us - max(PERIODS * length_us, 60 * finest_s * SECOND)) // SECOND
    bars: list[Bar] = []
    step_s, until_s, left = finest_s, now_us // SECOND, MAX_PAGES
    while left:
        pages = _pages(source, step_s, oldest_s, until_s)
        pages = 1 if not source.pages_back else min(left, FINE_PAGES if sizes and pages > left else pages)
        for number in range(pages):
            last_s = (until_s // step_s - number * source.page) * step_s
            first_s = max(oldest_s // step_s * step_s, last_s - (source.page - 1) * step_s)
            candles, left = await page(step_s, first_s, last_s), left - 1
            if step_s != finest_s:  # one that is still forming would stand for a whole one
                candles = [candle for candle in candles if candle.start_us + step_s * SECOND <= now_us]
            older = [_bar(candle, min(now_us, candle.start_us + step_s * SECOND) - 1) for candle in candles]
            yield (bars := _joined(older, bars))
            if sizes and not candles:  # this size may go back no further
                break
        until_s = bars[0].start_us // SECOND - 1 if bars else until_s
        if not (sizes := [size for size in sizes if size <= until_s + 1 - oldest_s]):
            return
        if source.pages_back:
            step_s = next((size for size in sizes if _pages(source, size, oldest_s, until_s) <= left), sizes[-1])
        else:
            step_s = next((size for size in sizes if size >= COARSER * step_s), sizes[-1])
        sizes = _multiples(sizes, step_s)


def _multiples(sizes: list[int], step_s: int) -> list[int]:
    """The sizes that are multiples of `step_s`. Only these can join its candles without a gap."""
    return sorted(size for size in sizes if size > step_s and size % step_s == 0)


def _pages(source: CandleSource, step_s: int, first_s: int, last_s: int) -> int:
    return math.ceil((last_s // step_s - first_s // step_s + 1) / source.page)


def _joined(older: list[Bar], newer: list[Bar]) -> list[Bar]:
    """The older bars, followed by the newer. A coarse candle cannot be cut, so the fine ones inside it give way."""
    return older + [bar for bar in newer if bar.start_us > older[-1].last_us] if older else newer


def _bar(candle: Candle, last_us: int) -> Bar:
    start_us, opening, high, low, close = candle
    if not close / 10 < low <= min(opening, close) <= max(opening, close) <= high < close * 10:
        opening = high = low = close
    return Bar(start_us, last_us, opening, high, low, close)


def merge(stored: list[Bar], fetched: list[Bar]) -> list[Bar]:
    """The stored and the fetched bars as one series. Our own bars hold the prices that we could really get, so they win
    wherever the two meet."""
    return [Bar(*row) for row in _merged(bar_table(stored), bar_table(fetched)).tolist()]


def _merged(stored: BarTable, fetched: BarTable) -> BarTable:
    times = stored["last_us"]
    is_in_a_gap = times.searchsorted(fetched["start_us"]) == times.searchsorted(fetched["last_us"], "right")
    bars = np.concatenate((stored, fetched.compress(is_in_a_gap)))
    return bars.take(bars["last_us"].argsort(kind="stable"))


def past_ticks(stored: Sequence[BarRow], fetched: Sequence[BarRow], start_us: int, now_us: int) -> Ticks:
    """What the engine is warmed with, for the horizon that begins at `start_us`."""
    candles = bar_table(fetched)
    # The candle that is still forming mostly tells of the time before this horizon, and counts for that.
    candles["last_us"][(candles["start_us"] < start_us) & (start_us <= candles["last_us"])] = start_us - 1
    bars = _merged(bar_table(stored), candles)
    return bars_as_ticks(bars[: bars["last_us"].searchsorted(now_us, "right")])
