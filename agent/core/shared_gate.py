"""One gate for all the engines on one side of a market. A tick that wakes nobody costs the same for any number of them.

Each member says what must wake it. The gate compares a tick with only the nearest of those limits, and adds it to a
running summary. A member that leaves gets one `Stretch` for all the ticks that it has missed.
"""

import math
from typing import Generic, NamedTuple, TypeVar

from agent.core.rules import value_of
from agent.core.stretch import Stretch
from agent.core.times import NEVER

M = TypeVar("M")


class Watch(NamedTuple):
    """A tick before `until_us` whose value lies in [below, above) needs no look."""

    below: float
    above: float
    until_us: int


class _Mark:
    """A place among the ticks, with all that came between it and a later mark. Members hold on to the marks at which
    they joined, so one that nobody needs any more is freed."""

    __slots__ = ("later", "ticks")

    def __init__(self) -> None:
        self.later: _Mark | None = None
        self.ticks: Stretch | None = None


class SharedGate(Generic[M]):
    def __init__(self, buying: bool) -> None:
        self._buying = buying
        self.members: dict[M, tuple[Watch, _Mark]] = {}
        # A member that leaves does not widen these. They are worked out anew when a tick has crossed one.
        self._below, self._above, self._until_us = 0.0, math.inf, NEVER
        self._mark = _Mark()
        self.last_us, self._price, self._value = -NEVER, 0.0, 0.0
        self._first_us: int | None = None  # this and the next five sum up the ticks since the last mark
        self._open = self._high = self._low = self._area = 0.0
        self._longest_gap_us = 0

    def join(self, member: M, watch: Watch) -> None:
        """The member must have seen every tick so far."""
        self.members[member] = watch, self._mark_now()
        self._heed(watch)

    def leave(self, member: M) -> Stretch | None:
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

    def _heed(self, watch: Watch) -> None:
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
            self._mark.ticks = Stretch(self._first_us, self.last_us, *prices, self._area, self._longest_gap_us)
            self._mark.later = later = _Mark()
            self._mark, self._first_us = later, None
        return self._mark
