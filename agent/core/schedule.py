"""When horizons begin and end. Nothing else does arithmetic on horizons.

A new kind of schedule is one subclass of `Schedule`, listed in `KINDS`. Its horizons may differ in length and may
leave gaps between them, but they never overlap.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from msgspec.structs import replace

from agent.core.calendar import Deadlines
from agent.core.terms import HorizonTerms
from agent.core.times import MINUTE, NEVER, SECOND, to_us

MILLISECOND = 1000
MOST_PERIODS = 100  # from one deadline of a calendar to the next, which bounds the bars that a journal holds


class Schedule(ABC):
    """A sequence of horizons, each with a start and a deadline."""

    repeats: ClassVar[bool] = True  # if so, a horizon that passes without a price is skipped, and not converted late
    by_the_clock: ClassVar[bool] = False  # if so, forecasts allow for the hour and the weekday of each horizon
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

    def current_or_next(self, time_us: int) -> int:
        """The start of the horizon that holds `time_us`. In a gap, it is that of the horizon after, if there is one."""
        start_us = self.start_of(time_us)
        following_us = self.next_start(time_us) if self.end_of(start_us) <= time_us else None
        return start_us if following_us is None else following_us

    def count_between(self, start_us: int, end_us: int) -> int:
        """How many horizons lie wholly between the two times."""
        count, following_us = 0, self.next_start(start_us)
        while following_us is not None and (deadline_us := self.end_of(following_us)) <= end_us:
            count, following_us = count + 1, self.next_start(deadline_us)
        return count

    @abstractmethod
    def period_of(self, time_us: int) -> tuple[int, int]:
        """The start and end of the span that holds `time_us` and counts as one past horizon in the forecasts.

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


class Calendar(Schedule):
    """Horizons that end at a calendar's deadlines. Each begins at the deadline before, or a window before its own."""

    by_the_clock = True

    def __init__(self, deadlines: Deadlines, window_us: int | None, start_us: int) -> None:
        self._deadlines, self._window_us = deadlines, window_us or NEVER
        self._recent = [(0, 0, 0)] * 2  # a tick in a gap asks for its own cycle and the one before
        self.first_start_us = max(start_us, self._cycle(start_us)[1])
        cycle_us = deadlines.mean_cycle_us
        self.usual_length_us = max(min(cycle_us, self._window_us), cycle_us // MOST_PERIODS)

    @classmethod
    def of(cls, terms: HorizonTerms, start_us: int) -> Schedule | None:
        if (deadlines := terms.deadlines) is None:
            return None
        calendar = cls(deadlines, terms.window_us, start_us)
        first_us = calendar.first_start_us
        return calendar if terms.repeats else NextDeadline(first_us, calendar.end_of(first_us) - first_us)

    def start_of(self, time_us: int) -> int:
        before_us, start_us, _ = self._cycle(time_us)
        if time_us < start_us:
            start_us = self._cycle(before_us - 1)[1]
        return max(start_us, self.first_start_us) if time_us >= self.first_start_us else start_us

    def end_of(self, start_us: int) -> int:
        return self._cycle(start_us)[2]

    def next_start(self, time_us: int) -> int:
        if time_us <= self.first_start_us:
            return self.first_start_us
        _, start_us, deadline_us = self._cycle(time_us)
        return start_us if time_us <= start_us else self._cycle(deadline_us)[1]

    def count_between(self, start_us: int, end_us: int) -> int:
        """How many horizons lie wholly between the two times. Deadlines stray from an even spacing by far less than
        half a cycle, so rounding counts them."""
        first_us = self.end_of(self.next_start(start_us))
        if end_us < first_us:
            return 0
        return 1 + round((self._cycle(end_us)[0] - first_us) / self._deadlines.mean_cycle_us)

    def period_of(self, time_us: int) -> tuple[int, int]:
        """The period that holds `time_us`. A whole horizon is one period. The gap before a window is cut into equal
        ones of about the usual length."""
        before_us, start_us, deadline_us = self._cycle(time_us)
        if time_us >= start_us:
            return start_us, deadline_us
        gap_us = start_us - before_us
        count = max(1, round(gap_us / self.usual_length_us))
        number = ((time_us - before_us + 1) * count - 1) // gap_us
        return before_us + gap_us * number // count, before_us + gap_us * (number + 1) // count

    def _cycle(self, time_us: int) -> tuple[int, int, int]:
        """The deadline at or before `time_us`, the start of the whole horizon after that, and its deadline."""
        for cycle in self._recent:
            if cycle[0] <= time_us < cycle[2]:
                return cycle
        before_us, deadline_us = self._deadlines.around(time_us)
        self._recent = [(before_us, max(before_us, deadline_us - self._window_us), deadline_us), self._recent[0]]
        return self._recent[0]


class NextDeadline(Single):
    """A calendar's first horizon, and no other."""

    by_the_clock = True


KINDS: list[type[Schedule]] = [Calendar, Single, Repeating]  # the first that takes the terms is used


def make_schedule(terms: HorizonTerms, start_us: int) -> Schedule:
    """The schedule that the terms describe. `start_us` counts only where the terms name no start of their own."""
    if terms.start is not None:
        start_us = to_us(terms.start)
    return schedule_from(terms, start_us)


def first_start(terms: HorizonTerms, stored_us: int | None) -> int | None:
    """The config's start, or else the journal's. A horizon that runs to an `end` may have been put off in the journal,
    to follow the repeating ones that came before it."""
    if terms.start is None:
        return stored_us
    return max(to_us(terms.start), stored_us) if terms.end and stored_us is not None else to_us(terms.start)


def schedule_from(
    terms: HorizonTerms,
    start_us: int,
    stored_us: int | None = None,
    used_until_us: int | None = None,
    *,
    withdrawn: bool = False,
) -> Schedule:
    """The schedule that begins at `start_us`, and goes on from the horizons that a journal has had.

    `stored_us` and `used_until_us` are the journal's, from before the terms or a zone's rules may have changed. With
    `withdrawn`, the latter is no deadline, but the start of a horizon that is to open again.

    One rule holds for a calendar, wherever the start came from. The next deadline is the first after the last one used,
    and its horizon is cut short if it would overlap. But a deadline within half a cycle of the last one stands for the
    same period, and is passed over. Otherwise, moving it from 17:00 to 18:00 would convert the quantity again in that
    hour.
    """
    schedule = next(schedule for kind in KINDS if (schedule := kind.of(terms, start_us)))
    if used_until_us is None:
        return schedule
    if not schedule.repeats:
        first_us, laid_us = schedule.first_start_us, start_us if stored_us is None else stored_us
        if withdrawn:
            is_cut = terms.deadlines and first_us < used_until_us < schedule.end_of(first_us)
            return schedule_from(terms, used_until_us) if is_cut else schedule
        if max(start_us, laid_us) < used_until_us <= first_us:
            # A single window that was used stays where it was, or the position would be converted a second time.
            return Single(laid_us, schedule.usual_length_us)
        return schedule
    if not terms.deadlines:  # a horizon of a fixed length is never cut short, so one that would overlap is passed over
        return schedule
    next_us = schedule.current_or_next(max(schedule.first_start_us, used_until_us))
    deadline_us = schedule.end_of(next_us)
    if 2 * (deadline_us - used_until_us) < terms.deadlines.mean_cycle_us and not withdrawn:
        return schedule_from(terms, deadline_us)
    return schedule_from(terms, used_until_us) if next_us < used_until_us else schedule


def anchor(terms: HorizonTerms, now_us: int, used_until_us: int | None) -> int:
    """Where a daemon's schedule begins if nothing else says: at the end of a horizon that is recent, or else now, and
    then as `schedule_from` allows."""
    if used_until_us and used_until_us > now_us - MINUTE:
        start_us = used_until_us
    else:
        unit_us = SECOND if make_schedule(terms, now_us).usual_length_us >= MINUTE else MILLISECOND
        start_us = now_us // unit_us * unit_us
    if used_until_us and terms.deadlines:  # a single horizon takes the deadline that would come next if it repeated
        return schedule_from(replace(terms, repeat=True), start_us, None, used_until_us).first_start_us
    return start_us
