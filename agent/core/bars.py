"""The prices of the current period, folded into bars. Finished periods go to the forecaster."""

import copy
import hashlib
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Hashable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.schedule import Repeating, Schedule
from agent.core.ticks import Bar as Bar
from agent.core.ticks import Ticks, TickSummary
from agent.core.times import NEVER
from agent.strategy.arrays import highest, lowest
from agent.strategy.forecast import REMEMBERED, Forecaster
from agent.strategy.track import room

SLOTS = 168  # bars in a period: hours, for a week
LEAST_BARS = 4  # in a period; fewer say too little of its volatility
ALWAYS_KEPT, FORGOTTEN_AT_ONCE = 200, 64  # in usual lengths, for a calendar. A journal must keep more than their sum.
A = TypeVar("A", bound=NDArray[Any])
_KEPT = WeakValueDictionary[bytes, NDArray[Any]]()  # by a digest of their contents
BarRow = tuple[int, int, float, float, float, float]  # a `Bar`, or a plain tuple of its fields
BarTable = NDArray[np.void]  # bars as a record array, whose columns are the fields of `Bar`
_COLUMNS = np.dtype([(name, np.int64 if name.endswith("_us") else np.float64) for name in Bar._fields])


class Period(NamedTuple):
    """A finished period and its bars."""

    start_us: int
    end_us: int
    last_us: NDArray[np.int64]  # of each bar that has prices
    bars: NDArray[np.float64]  # rows of their opens, highs, lows and closes


class Finished(NamedTuple):
    """A finished period, with the forecaster from before it."""

    period: Period
    past: Forecaster  # as it was when the period began
    scores: dict[Hashable, list[float]]  # of its shadow runs so far, by their terms. Copies of a builder share them.


def _shared(values: A) -> A:
    """An equal array that another builder keeps already, if there is one. Positions on one calendar and one side of a
    market have the same past, which comes to megabytes for each."""
    values.flags.writeable = False
    return cast(
        A, _KEPT.setdefault(hashlib.blake2b(values.tobytes(), salt=values.dtype.char.encode()).digest(), values)
    )


def bar_table(bars: Sequence[BarRow]) -> BarTable:
    """The bars as one array, in which a year of them is merged and sorted without a step of Python for each."""
    return np.fromiter(bars, _COLUMNS, len(bars))


def bars_as_ticks(bars: Sequence[BarRow] | BarTable) -> Ticks:
    """Ticks that fold into the same bars again. A bar with a price that cannot be true is left out."""
    table = bars if isinstance(bars, np.ndarray) else bar_table(bars)
    rows = np.column_stack([table[name] for name in ("open", "high", "low", "close")])
    sound = ((rows >= SMALLEST_PRICE) & (rows <= LARGEST_PRICE)).all(axis=1)
    times = table["last_us"][sound].repeat(4)
    return Ticks(array("q", times.tobytes()), array("d", rows[sound].tobytes()))


class BarBuilder:
    """A builder that folds prices into bars, and hands finished periods to the forecaster. It works by the schedule's
    periods, which go on before the first horizon and while no horizon is open."""

    def __init__(
        self, start_us: int, length_us: int, forecaster: Forecaster, *, schedule: Schedule | None = None
    ) -> None:
        """Begins with no prices. The forecaster counts time from `start_us` in units of `length_us`. By default, so do
        the periods."""
        self.forecaster = forecaster
        self._schedule = schedule or Repeating(start_us, length_us)
        self._origin_us, self._unit_us = start_us, length_us
        self._start_us = self._end_us = 0
        self._offsets = np.zeros(SLOTS + 1, dtype=np.int64)  # where each slot begins, from the period's start
        self._enter_period(start_us)
        self._last_us = np.zeros(SLOTS, dtype=np.int64)
        self._bars = np.zeros((4, SLOTS))  # open, high, low, close; 0 in a slot without prices
        self._unsaved: list[Bar] | None = None
        self._saved_us = 0
        self._kept: list[Period] = []  # for a calendar, the finished periods that the forecaster rests on
        self._finished: deque[Finished] = deque(maxlen=room(forecaster.coverage))
        self._short_start_us = start_us if self._start_us < start_us else None  # if the first is part of a period
        self._short_forecasts: dict[Hashable, Forecaster] = {}

    @classmethod
    def on(cls, schedule: Schedule, forecaster: Forecaster) -> "BarBuilder":
        return cls(schedule.first_start_us, schedule.usual_length_us, forecaster, schedule=schedule)

    def copy(self) -> "BarBuilder":
        other = copy.copy(self)
        other.continue_from(self)
        return other

    def continue_from(self, other: "BarBuilder") -> None:
        """Takes over the prices of a builder with the same schedule and settings, and goes on by itself. The two share
        their finished periods, and what either works out from them: shadow runs, and a short horizon's forecast."""
        for name, value in vars(other).items():
            setattr(self, name, value.copy() if isinstance(value, list | deque | np.ndarray | Forecaster) else value)

    def add(self, times: "array[int]", prices: "array[float]") -> None:
        time_values, price_values = np.frombuffer(times, np.int64), np.frombuffer(prices)
        done = 0
        while done < len(times):
            self.move_to(times[done])
            stop = bisect_left(times, self._end_us, done)
            self._fold(time_values[done:stop], price_values[done:stop])
            done = stop

    def add_summary(self, ticks: TickSummary) -> None:
        """Adds a summary of ticks, all of which must lie in one bar."""
        self.move_to(ticks.first_us)
        slot = self._slot_of(ticks.first_us)
        opening, high, low, _ = self._bars[:, slot].tolist()
        if opening:
            self._bars[1:, slot] = max(high, ticks.high), min(low, ticks.low), ticks.close
        else:
            self._bars[:, slot] = ticks.open, ticks.high, ticks.low, ticks.close
        self._last_us[slot] = ticks.last_us

    def bar_end_us(self, time_us: int) -> int:
        """The end of the bar that holds this time, or the time itself if it is outside the current period."""
        if not self._start_us <= time_us < self._end_us:
            return time_us
        return self._start_us + int(self._offsets[self._slot_of(time_us) + 1])

    def move_to(self, time_us: int) -> None:
        """Makes the period that holds `time_us` the current one, and hands the one before to the forecaster."""
        if self._start_us <= time_us < self._end_us:
            return
        used = self._bars[0] > 0
        if np.count_nonzero(used):
            if self._unsaved is not None:
                self._unsaved += self.current_bars(self._saved_us)
            period = Period(self._start_us, self._end_us, self._last_us[used], self._bars.compress(used, axis=1))
            past = self.forecaster.over((self._end_us - self._start_us) / self._unit_us)
            self._finished.append(Finished(period, past, {}))
            self._teach(period)
            if self._schedule.by_the_clock:
                self._kept.append(period._replace(last_us=_shared(period.last_us), bars=_shared(period.bars)))
            self._bars[:] = 0
        self._enter_period(time_us)
        self._forget()

    def forecast_for(self, start_us: int, end_us: int, time_us: int) -> Forecaster:
        """What the past says of the horizon from `start_us` to `end_us`, whose first price comes at `time_us`."""
        self.move_to(time_us)
        if start_us == self._short_start_us:
            return self._short_forecast(start_us, end_us)
        return self.looking_at(start_us, end_us, by_the_clock=self._schedule.by_the_clock)

    def looking_at(self, start_us: int, end_us: int, *, by_the_clock: bool) -> Forecaster:
        """What the finished periods say of a horizon of any length."""
        middle = ((start_us + end_us) // 2 - self._origin_us) / self._unit_us if by_the_clock else None
        return self.forecaster.over((end_us - start_us) / self._unit_us, middle)

    def take_finished(self) -> list[Finished]:
        """The latest periods that have finished since the last call, oldest first."""
        finished = list(self._finished)
        self._finished.clear()
        return finished

    def keep_bars(self, since_us: int) -> None:
        """Makes `take_bars` report, from now on, every bar that changes after `since_us`."""
        unsaved = self._unsaved or []
        self._unsaved = unsaved[bisect_left(unsaved, since_us, key=attrgetter("last_us")) :]
        self._saved_us = since_us

    def take_bars(self) -> list[Bar]:
        if self._unsaved is None:
            return []
        bars, self._unsaved = self._unsaved + self.current_bars(self._saved_us), []
        if bars:
            self._saved_us = bars[-1].last_us
        return bars

    def current_bars(self, since_us: int = -NEVER) -> list[Bar]:
        slots = ((self._bars[0] > 0) & (self._last_us >= since_us)).nonzero()[0]
        starts_us = self._start_us + self._offsets[slots]
        return list(map(Bar, starts_us.tolist(), self._last_us[slots].tolist(), *self._bars[:, slots].tolist()))

    def _slot_of(self, time_us: int) -> int:
        return int(self._offsets.searchsorted(time_us - self._start_us, "right")) - 1

    def _teach(self, period: Period) -> None:
        bars = period.bars
        times, length = (period.last_us - self._origin_us) / self._unit_us, period.end_us - period.start_us
        high, low = highest(bars[1]), lowest(bars[2])
        self.forecaster.add_period(bars.item(0), high, low, times, bars[3], length / self._unit_us)

    def _forget(self) -> None:
        """Drops the oldest periods when that is due. A window's periods soon outrun what a journal keeps. So now and
        then the oldest are dropped, and the forecaster learns the rest anew. It then knows exactly what it would know
        after a restart."""
        stride_us, kept = FORGOTTEN_AT_ONCE * self._unit_us, self._kept
        since_us = self._start_us // stride_us * stride_us - ALWAYS_KEPT * self._unit_us
        if kept and kept[0].start_us < since_us:
            self._kept = [period for period in kept if period.start_us >= since_us]
            self.forecaster = self.forecaster.fresh()
            for period in self._kept:
                self._teach(period)

    def _short_forecast(self, start_us: int, end_us: int) -> Forecaster:
        """The forecast for a short first horizon. The past is cut into periods that are as long as it, where the bars
        allow, and end at its start. So it is judged by its like, and the prices of the unfinished period count too.
        That is slow, so a copy of this builder that has the same bars takes the same forecast."""
        length_us = max(end_us - start_us, LEAST_BARS * (self._end_us - self._start_us) // SLOTS)
        used = self._bars[0] > 0
        times = np.concatenate([*(period.last_us for period in self._kept), self._last_us[used]])
        bars = np.hstack([*(period.bars for period in self._kept), self._bars[:, used]])
        kept = (start_us - REMEMBERED * length_us <= times) & (times < start_us)
        tick_times, prices = times[kept].repeat(4).tobytes(), bars[:, kept].T.tobytes()
        key = end_us, length_us, hashlib.blake2b(tick_times + prices).digest()
        if key not in self._short_forecasts:
            builder = BarBuilder(start_us, length_us, self.forecaster.fresh(length_us / self._unit_us))
            builder.add(array("q", tick_times), array("d", prices))
            builder.move_to(start_us)
            self._short_forecasts[key] = builder.looking_at(start_us, end_us, by_the_clock=self._schedule.by_the_clock)
        return self._short_forecasts[key]

    def _enter_period(self, time_us: int) -> None:
        self._start_us, self._end_us = self._schedule.period_of(time_us)
        length_us = self._end_us - self._start_us
        if length_us != self._offsets[-1]:
            self._offsets[:] = [length_us * slot // SLOTS for slot in range(SLOTS + 1)]

    def _fold(self, times: NDArray[np.int64], prices: NDArray[np.float64]) -> None:
        """Adds ticks of the current period to its bars, all slots at once."""
        edges = times.searchsorted(self._offsets + self._start_us)
        slots = (edges[1:] > edges[:-1]).nonzero()[0]
        firsts, lasts = edges[slots], edges[slots + 1] - 1
        opens, highs, lows, closes = self._bars
        begun = slots[0]  # the only slot that can hold earlier prices
        earlier_open, earlier_high, earlier_low = opens[begun], highs[begun], lows[begun]
        opens[slots], closes[slots], self._last_us[slots] = prices[firsts], prices[lasts], times[lasts]
        highs[slots], lows[slots] = np.maximum.reduceat(prices, firsts), np.minimum.reduceat(prices, firsts)
        if earlier_open:
            opens[begun] = earlier_open
            highs[begun] = max(earlier_high, highs[begun])
            lows[begun] = min(earlier_low, lows[begun])
