"""The candles that each venue would serve at a given time, made from hourly prices."""

import functools

import numpy as np
import polars as pl

from agent.venues.base import Candle
from tests.support import shared
from tests.support.histories import FILES

HOUR_S, DAY_S = 3600, 86400
GEMINI_DEPTH = {60: 1440, 300: 2015, 900: 1343, 1800: 1439, HOUR_S: 1463, 6 * HOUR_S: 367, DAY_S: 364}


def depth(venue, step_s):
    """How many of the newest candles can be had, or None for all."""
    return GEMINI_DEPTH[step_s] if venue == "gemini" else 720 if venue == "kraken" else None


class Market:
    """Rows of a time in seconds, an open, a high, a low and a close, oldest first."""

    def __init__(self, rows):
        self.hours = _folded(rows, HOUR_S)
        self._sizes = functools.cache(lambda step_s: _folded(self.hours, step_s))

    def rows(self, venue, step_s, first_s, last_s, now_s):
        """The newest candle is still forming, and holds only the hours that are over."""
        forming_s, count = now_s // step_s * step_s, depth(venue, step_s)
        first_s = max(first_s, forming_s - (count - 1) * step_s) if count else first_s
        whole = _between(self._sizes(step_s), first_s, min(last_s + 1, forming_s))
        begun = _between(self.hours, forming_s, now_s - HOUR_S + 1)
        if len(begun) and first_s <= forming_s <= last_s:
            whole = np.vstack((whole, _folded(begun, step_s)))
        return [(int(start_s), *prices) for start_s, *prices in whole.tolist()]

    def page(self, venue, now_s):
        """Stands in for CandleClient.page."""

        async def page(step_s, first_s, last_s):
            return [Candle(s * 1_000_000, *prices) for s, *prices in self.rows(venue, step_s, first_s, last_s, now_s)]

        return page

    def between(self, first_s, end_s):
        return _between(self.hours, first_s, end_s)


def _between(rows, first_s, end_s):
    return rows[slice(*rows[:, 0].searchsorted([first_s, end_s]))]


def _folded(rows, step_s):
    starts, firsts = np.unique(rows[:, 0] // step_s * step_s, return_index=True)
    highs, lows = np.maximum.reduceat(rows[:, 2], firsts), np.minimum.reduceat(rows[:, 3], firsts)
    return np.asfortranarray(
        np.column_stack((starts, rows[firsts, 1], highs, lows, rows[np.append(firsts[1:], len(rows)) - 1, 4]))
    )


@functools.cache
def real_market(name):
    frame = pl.read_csv(shared(FILES[name]), separator=";" if name == "eurusd" else ",", infer_schema=False)
    time = pl.first()
    if name == "eurusd":
        time = time.str.to_datetime("%d/%m/%Y %H:%M").dt.epoch("s")
    time = time.cast(pl.Int64)
    seconds = pl.when(time > 10**11).then(time // 1000).otherwise(time).alias("seconds")
    prices = pl.col("open", "high", "low", "close").cast(pl.Float64)
    return Market(frame.rename(str.lower).select(seconds, prices).sort("seconds").to_numpy())


def random_market(days, until_s, deviation=0.005, seed=0):
    """A random walk with that deviation in an hour, and four prices in each."""
    count = days * 24 * 4
    prices = 100 * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, deviation / 2, count + 1)))
    opens, closes = prices[:-1], prices[1:]
    times = until_s // HOUR_S * HOUR_S - 900 * np.arange(count, 0, -1)
    return Market(np.column_stack((times, opens, np.maximum(opens, closes), np.minimum(opens, closes), closes)))
