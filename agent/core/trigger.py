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

from agent.core.money import LARGEST_PRICE, value_of
from agent.core.ticks import Ticks, TickSummary
from agent.core.times import NEVER
from agent.strategy.deferred import np

MAX_PENDING = 4096  # ticks held before they are folded
ABOVE_ALL = math.nextafter(LARGEST_PRICE, math.inf)  # no sound value reaches this, or lies below SMALLEST_PRICE
NEAR = 16  # so many ticks are quicker to look at one by one than with NumPy
Handler = Callable[[int, float], None]  # takes a tick's time and price
NextLook = Callable[[int, int], int]  # as `PaceFilter.next_look`
FilterPace = Callable[["Stretch"], NextLook | None]  # as `Decider.filter_pace`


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

    def scan(
        self, ticks: Ticks, on_time: Handler, on_pace: Handler, on_price: Handler, filter_pace: FilterPace | None = None
    ) -> None:
        """Keeps every tick, and calls a handler for each that needs one. A tick's time is handled before its price.

        When `on_time` is called, `pending` ends with the tick before, which is the last price of a horizon that ends.
        `filter_pace` may spare `on_pace` the looks that can cause nothing.
        """
        times, prices = ticks
        if self.loose:
            self._gather()
        index = kept = 0
        count = len(times)
        while index < count:
            time_us, price = times[index], prices[index]
            if time_us >= self._stage_us:
                self._keep(ticks, kept, index)
                kept = index
                on_time(time_us, price)
            elif time_us >= self.boundary_us:
                on_pace(time_us, price)
            value = 1 / price if self._buying else price
            if not self.below <= value < self.above:
                on_price(time_us, price)
            self._note_best(value)
            index += 1
            if index + NEAR < count and times[index + NEAR] < self._stage_us:
                stop = bisect_left(times, self._stage_us, index, min(count, index + MAX_PENDING))
                stretch = Ticks(times[index:stop], prices[index:stop])
                index += self._scan_stretch(stretch, on_pace, on_price, filter_pace)
        self._keep(ticks, kept, count)

    def _scan_stretch(self, ticks: Ticks, on_pace: Handler, on_price: Handler, filter_pace: FilterPace | None) -> int:
        """Does what `scan` does, for ticks that are all before `stage_us`, but goes straight from each tick that needs
        a handler to the next. Says how many ticks it has dealt with, since a handler can bring `stage_us` forward."""
        times, prices = ticks
        stretch, stage_us, stop = Stretch(ticks, self._buying, self.best), self._stage_us, len(times)
        next_look = filter_pace(stretch) if filter_pace and self.boundary_us <= times[-1] else None
        timed = priced = 0  # the first tick whose time, and the first whose price, has not been dealt with
        while True:
            crossing = stretch.first_outside(priced, stop, self.below, self.above)
            if self.boundary_us >= stage_us:
                look = stop
            elif next_look:
                look = next_look(timed, crossing if crossing < stop else stop - 1)
            else:
                look = bisect_left(times, self.boundary_us, timed, stop)
            if look <= crossing and look < stop:
                self._note_best(stretch.high_at[look])
                on_pace(times[look], prices[look])
                timed, priced = look + 1, look
            elif crossing < stop:
                on_price(times[crossing], prices[crossing])
                timed = priced = crossing + 1
            else:
                self._note_best(stretch.high_at[stop - 1])
                return stop
            if self._stage_us < stage_us:
                stage_us = self._stage_us
                stop = bisect_left(times, stage_us, timed, stop)

    def _note_best(self, value: float) -> None:
        if value > self.best and self._keeps_best:
            self.best = value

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


class Stretch:
    """Ticks of one stage as values, with the highest of them so far at each. `best` is the highest before them."""

    def __init__(self, ticks: Ticks, buying: bool, best: float) -> None:
        self.times_us, self.best = ticks.times_us, best
        self.values = 1 / np.frombuffer(ticks.prices) if buying else np.frombuffer(ticks.prices)
        self.highs = np.maximum.accumulate(self.values)
        # These views give plain floats, several times quicker than the arrays give theirs.
        self._value_at: Any = self.values.data
        self.high_at: Any = self.highs.data
        self._lowest: float = self._value_at[self.values.argmin()]

    def first_outside(self, start: int, stop: int, below: float, above: float) -> int:
        """The index of the first value outside [below, above) from `start` on, or else `stop`. Mostly only a new high
        can be outside, and the highs are sorted. Otherwise the nearest values are looked at one by one, which is
        quicker than a call to NumPy, since one order often follows another closely."""
        if below <= self._lowest and (start == 0 or self.high_at[start - 1] < above):
            return bisect_left(self.high_at, above, start, stop)
        near = stop if stop - start <= 4 * NEAR else start + NEAR
        for index in range(start, near):
            if not below <= self._value_at[index] < above:
                return index
        if near == stop:
            return stop
        rest = self.values[near:stop]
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
