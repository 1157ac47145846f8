"""When horizons begin and end. Nothing else does arithmetic on horizons.

A new kind of schedule is one subclass of `Schedule`, listed in `KINDS`. Its horizons may differ in length and may
leave gaps between them, but they never overlap.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from agent.core.terms import HorizonTerms
from agent.core.times import MINUTE, SECOND, to_us

MILLISECOND = 1000


class Schedule(ABC):
    repeats: ClassVar[bool] = True  # if so, a horizon that passes without a price is skipped, and not converted late
    first_start_us: int
    usual_length_us: int  # for what needs only a scale, such as the size of candles and the unit of volatility

    @classmethod
    @abstractmethod
    def of(cls, terms: HorizonTerms, start_us: int) -> "Schedule | None":
        """The schedule that begins at `start_us`, or None if the terms ask for another kind."""

    @abstractmethod
    def start_of(self, time_us: int) -> int:
        """The start of the horizon that holds `time_us`. In a gap, it is that of the horizon before."""

    @abstractmethod
    def end_of(self, start_us: int) -> int:
        """The deadline of the horizon that begins at `start_us`."""

    @abstractmethod
    def next_start(self, time_us: int) -> int | None:
        """The first start at or after `time_us`, or None if there is no more."""

    def count_between(self, start_us: int, end_us: int) -> int:
        """How many horizons lie wholly between the two times."""
        count, following_us = 0, self.next_start(start_us)
        while following_us is not None and (deadline_us := self.end_of(following_us)) <= end_us:
            count, following_us = count + 1, self.next_start(deadline_us)
        return count

    @abstractmethod
    def period_of(self, time_us: int) -> tuple[int, int]:
        """The start and end of the stretch that holds `time_us` and counts as one past horizon in the forecasts.

        Periods cover all time, even that before the first horizon and after the last.
        """


class Repeating(Schedule):
    """Horizons of one length, each beginning where the last ended."""

    def __init__(self, start_us: int, length_us: int) -> None:
        self.first_start_us, self.usual_length_us = start_us, length_us

    @classmethod
    def of(cls, terms: HorizonTerms, start_us: int) -> Schedule | None:
        return cls(start_us, terms.length_from(start_us)) if terms.repeats else None

    def start_of(self, time_us: int) -> int:
        return time_us - (time_us - self.first_start_us) % self.usual_length_us

    def end_of(self, start_us: int) -> int:
        return start_us + self.usual_length_us

    def next_start(self, time_us: int) -> int:
        return max(self.first_start_us, self.end_of(self.start_of(time_us - 1)))

    def count_between(self, start_us: int, end_us: int) -> int:
        return max(0, (end_us - self.next_start(start_us)) // self.usual_length_us)

    def period_of(self, time_us: int) -> tuple[int, int]:
        start_us = self.start_of(time_us)
        return start_us, self.end_of(start_us)


class Single(Schedule):
    """One horizon, given by its length or by its end."""

    repeats = False

    def __init__(self, start_us: int, length_us: int) -> None:
        self.first_start_us, self.usual_length_us = start_us, length_us

    @classmethod
    def of(cls, terms: HorizonTerms, start_us: int) -> Schedule | None:
        if terms.repeats:
            return None
        if terms.end:  # an end that has passed leaves a horizon of one millisecond, just before it
            start_us = min(start_us, to_us(terms.end) - MILLISECOND)
        return cls(start_us, terms.length_from(start_us))

    def start_of(self, time_us: int) -> int:
        return self.first_start_us

    def end_of(self, start_us: int) -> int:
        return start_us + self.usual_length_us

    def next_start(self, time_us: int) -> int | None:
        return self.first_start_us if time_us <= self.first_start_us else None

    def period_of(self, time_us: int) -> tuple[int, int]:
        return Repeating(self.first_start_us, self.usual_length_us).period_of(time_us)


KINDS: list[type[Schedule]] = [Single, Repeating]  # the first that takes the terms is used


def make_schedule(terms: HorizonTerms, start_us: int) -> Schedule:
    """`start_us` counts only where the terms name no start of their own."""
    if terms.start is not None:
        start_us = to_us(terms.start)
    return schedule_from(terms, start_us)


def first_start(terms: HorizonTerms, stored_us: int | None) -> int | None:
    """The config's start, or else the journal's. A horizon that runs to an `end` may have been put off in the journal,
    to follow the repeating ones that came before it."""
    if terms.start is None:
        return stored_us
    return max(to_us(terms.start), stored_us) if terms.end and stored_us is not None else to_us(terms.start)


def schedule_from(terms: HorizonTerms, start_us: int) -> Schedule:
    return next(schedule for kind in KINDS if (schedule := kind.of(terms, start_us)))


def anchor(terms: HorizonTerms, now_us: int, used_until_us: int | None) -> int:
    """Where a daemon's schedule begins if nothing else says: at the end of a horizon that is recent, or else now."""
    if used_until_us and used_until_us > now_us - MINUTE:
        return used_until_us
    is_long = make_schedule(terms, now_us).usual_length_us >= MINUTE
    unit_us = SECOND if is_long else MILLISECOND
    return now_us // unit_us * unit_us
