"""Trigger filters, which decide which ticks need an engine's attention: one for a single engine, and one for many.

A filter's invariant: a tick whose value lies in [below, above), and whose time is before `boundary_us`, can cause no
order, no event and no change of stage. The engine keeps that true by calling `watch` after everything that it does.
Waking the engine for nothing only costs time. Letting a tick pass that should have woken it loses an order.

Values are prices when selling, and their inverses when buying: see `value_of`.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from agent.core.money import LARGEST_PRICE, value_of
from agent.core.ticks import Ticks, TickSummary
from agent.core.times import NEVER

MAX_PENDING = 4096  # ticks held before they are folded
ABOVE_ALL = math.nextafter(LARGEST_PRICE, math.inf)  # no sound value reaches this, or lies below SMALLEST_PRICE
NEAR = 16  # ticks: see `_first_outside`
Handler = Callable[[int, float], None]  # takes a tick's time and price


class TriggerFilter:
    """One engine's filter, which keeps every tick and wakes the engine for those that need it."""

    def __init__(self, buying: bool, keeps_best: bool, best: float) -> None:
        """Begins with no ticks. Until the first `watch`, any tick wakes the engine, since a schedule may still have to
        be laid."""
        self._buying, self._keeps_best = buying, keeps_best
        self.best = best  # the highest value in this horizon, for the pace. Batches update it only with `keeps_best`.
        self._pending = Ticks.of(())
        self.loose: list[Any] = []  # the times and prices, in turn, of single ticks that `Engine.on_tick` has let pass
        self.below, self.above = 0.0, math.inf
        self.boundary_us = self._stage_us = -NEVER

    def watch(self, below: float, above: float, stage_us: int, pace_us: int) -> None:
        """Sets what must wake the engine. From `stage_us` on, a horizon may open or end, or a retry fall due. At
        `pace_us` only the pace is due."""
        self.below, self.above, self._stage_us = below, above, stage_us
        self.boundary_us = pace_us if pace_us < stage_us else stage_us

    def watch_pace(self, pace_us: int) -> None:
        """Sets when the pace is due, if nothing else has changed."""
        self.boundary_us = pace_us if pace_us < self._stage_us else self._stage_us

    @property
    def pending(self) -> Ticks:
        """The ticks that have not been folded."""
        if self.loose:
            self._gather()
        return self._pending

    def scan(self, ticks: Ticks, on_time: Handler, on_pace: Handler, on_price: Handler) -> None:
        """Keeps every tick, and calls a handler for each that needs one. A tick's time is handled before its price.

        When `on_time` is called, `pending` ends with the tick before, which is the last price of a horizon that ends.
        """
        times, prices = ticks
        if self.loose:
            self._gather()
        values = array("d", [1 / price for price in prices]) if self._buying else prices
        done = kept = 0
        while done < len(times):
            if times[done] >= self._stage_us:
                self._keep(ticks, kept, done)
                kept = done
                on_time(times[done], prices[done])
            elif times[done] >= self.boundary_us:
                on_pace(times[done], prices[done])
            boundary_us = self.boundary_us
            stop = bisect_left(times, boundary_us, done + 1)
            if self._keeps_best:  # a pace cuts the ticks into short segments, and most of those wake nobody
                segment = values[done:stop].tolist()
                if (top := max(segment)) < self.above and min(segment) >= self.below:
                    self.best, done = top if top > self.best else self.best, stop
                    continue
            index = _first_outside(values, done, stop, self.below, self.above)
            while index < stop:
                on_price(times[index], prices[index])
                if self.boundary_us < boundary_us:  # the segment may now reach past the boundary
                    stop = index + 1
                index = _first_outside(values, index + 1, stop, self.below, self.above)
            if self._keeps_best and (top := max(values[done:stop])) > self.best:
                self.best = top
            done = stop
        self._keep(ticks, kept, len(times))

    def take_pending(self) -> Ticks:
        pending, self._pending = self.pending, Ticks(array("q"), array("d"))
        return pending

    def _gather(self) -> None:
        """Moves the single ticks into the pending batch. A list is quicker to add one tick to, and an array to add many
        to."""
        times, prices = self.loose[::2], self.loose[1::2]
        self._pending.times_us.fromlist(times)
        self._pending.prices.fromlist(prices)
        self.best = max(self.best, 1 / min(prices) if self._buying else max(prices))
        self.loose.clear()

    def _keep(self, ticks: Ticks, start: int, stop: int) -> None:
        self._pending.times_us.extend(ticks.times_us[start:stop])
        self._pending.prices.extend(ticks.prices[start:stop])


def _first_outside(values: "array[float]", start: int, stop: int, below: float, above: float) -> int:
    """The index of the first value outside [below, above) from `start` on, or else `stop`. One order often follows
    another closely, so the nearest values are looked at one by one, which is quicker than a call to NumPy."""
    near = stop if stop - start <= 4 * NEAR else start + NEAR
    for index in range(start, near):
        if not below <= values[index] < above:
            return index
    if near == stop:
        return stop
    rest = np.frombuffer(values)[near:stop]
    outside = (rest >= above) | (rest < below)
    first = int(outside.argmax())
    return near + first if outside[first] else stop


M = TypeVar("M")


class TriggerBand(NamedTuple):
    """The ticks that need no look: those before `until_us` whose value lies in [below, above)."""

    below: float
    above: float
    until_us: int


class _Mark:
    """A place among the ticks, with all that came between it and a later mark. Members hold on to the marks at which
    they joined, so one that nobody needs any more is freed."""

    __slots__ = ("later", "ticks")

    def __init__(self) -> None:
        self.later: _Mark | None = None
        self.ticks: TickSummary | None = None


class SharedTriggerFilter(Generic[M]):
    """One filter for all the engines on one side of a market. A tick that wakes nobody costs the same for any number.

    Each member says what must wake it. The filter compares a tick with only the nearest of those limits, and adds it to
    a running summary. A member that leaves gets one `TickSummary` for all the ticks that it has missed.
    """

    def __init__(self, buying: bool) -> None:
        self._buying = buying
        self.members: dict[M, tuple[TriggerBand, _Mark]] = {}
        # A member that leaves does not widen these. They are worked out anew when a tick has crossed one.
        self._below, self._above, self._until_us = 0.0, math.inf, NEVER
        self._mark = _Mark()
        self.last_us, self._price, self._value = -NEVER, 0.0, 0.0
        self._first_us: int | None = None  # this and the next five sum up the ticks since the last mark
        self._open = self._high = self._low = self._area = 0.0
        self._longest_gap_us = 0

    def join(self, member: M, watch: TriggerBand) -> None:
        """Adds a member, which must have seen every tick so far."""
        self.members[member] = watch, self._mark_now()
        self._heed(watch)

    def leave(self, member: M) -> TickSummary | None:
        """Gives the ticks that the member has missed, if there were any."""
        _, mark = self.members.pop(member)
        now, passed = self._mark_now(), []
        while mark.later:
            passed.append(mark)
            mark = mark.later
        missed = None
        for mark in reversed(passed):  # each now leads straight here, which shortens the way for the next member
            assert mark.ticks
            missed = mark.ticks.followed_by(missed, self._buying) if missed else mark.ticks
            mark.later, mark.ticks = now, missed
        return missed

    def lets_pass(self, time_us: int, price: float) -> bool:
        """Keeps the tick if it surely wakes nobody. If not, those that it has `crossed` must leave before `keep`."""
        value = 1 / price if self._buying else price
        if time_us >= self._until_us or value >= self._above or value < self._below:
            return False
        self.keep(time_us, price)
        return True

    def crossed(self, time_us: int, price: float) -> list[M]:
        value, found = value_of(price, self._buying), []
        self._below, self._above, self._until_us = 0.0, math.inf, NEVER
        for member, (watch, _) in self.members.items():
            if time_us < watch.until_us and watch.below <= value < watch.above:
                self._heed(watch)
            else:
                found.append(member)
        return found

    def keep(self, time_us: int, price: float) -> None:
        if self._first_us is None:
            self._first_us, self._area, self._longest_gap_us = time_us, 0.0, 0
            self._open = self._high = self._low = price
        else:
            gap_us = time_us - self.last_us
            self._area += self._value * gap_us
            if gap_us > self._longest_gap_us:
                self._longest_gap_us = gap_us
            if price > self._high:
                self._high = price
            elif price < self._low:
                self._low = price
        self.last_us, self._price, self._value = time_us, price, 1 / price if self._buying else price

    def _heed(self, watch: TriggerBand) -> None:
        below, above, until_us = watch
        if below > self._below:
            self._below = below
        if above < self._above:
            self._above = above
        if until_us < self._until_us:
            self._until_us = until_us

    def _mark_now(self) -> _Mark:
        if self._first_us is not None:
            prices = self._open, self._high, self._low, self._price
            self._mark.ticks = TickSummary(self._first_us, self.last_us, *prices, self._area, self._longest_gap_us)
            self._mark.later = later = _Mark()
            self._mark, self._first_us = later, None
        return self._mark
