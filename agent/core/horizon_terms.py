"""The config's [horizon] section."""

from datetime import datetime
from typing import Literal

from agent.core.deadlines import Deadlines
from agent.core.section import Section, require
from agent.core.times import WEEK, format_duration, parse_duration, to_us

# The years in which the shortest cycle is looked for, widened to reach `start`. Weekdays repeat after 28 years.
FIRST_YEAR, LAST_YEAR, YEARS_AHEAD = 2015, 2025, 28


class HorizonTerms(Section, frozen=True):
    start: datetime | None = None
    length: str | None = None
    end: datetime | None = None
    repeat: bool = True
    every: Literal["day", "week", "month", "quarter"] | None = None
    on: int | str | None = None
    at: str | None = None
    timezone: str | None = None
    window: str | None = None

    def __post_init__(self) -> None:
        for name, moment in (("start", self.start), ("end", self.end)):
            if moment is not None:
                require(moment.tzinfo, f"{name} needs a time zone: write it like 2026-01-05T00:00:00Z")
                require(1900 <= moment.year < 2200, f"{name} must be between the years 1900 and 2200")
        require(self.length is None or self.end is None, "give length or end, not both")
        require(self.start is None or self.end is None or self.start < self.end, "end must be after start")
        if self.length is not None:
            parse_duration(self.length, "length")
        self._check_calendar()

    def _check_calendar(self) -> None:
        if self.every is None:
            for name in ("on", "at", "timezone", "window"):
                require(
                    getattr(self, name) is None,
                    f'{name} belongs to a calendar: add every = "day", "week", "month" or "quarter", or remove {name}',
                )
            return
        require(self.length is None, "give every or length, not both; for a horizon shorter than the cycle, set window")
        require(self.end is None, "give every or end, not both; to stop after the next deadline, set repeat = false")
        if self.deadlines and (window_us := self.window_us) and window_us > (cycle_us := self.cycle_us or 0):
            raise ValueError(
                f"window ({format_duration(window_us)}) is longer than the shortest {self.every} of this calendar "
                f"({format_duration(cycle_us)}), so horizons would overlap. Shorten it, or remove it to use all the "
                "time from one deadline to the next"
            )

    @property
    def deadlines(self) -> Deadlines | None:
        """The calendar, if there is one."""
        return Deadlines.parse(self.every, self.on, self.at, self.timezone) if self.every else None

    @property
    def window_us(self) -> int | None:
        return None if self.window is None else parse_duration(self.window, "window")

    @property
    def repeats(self) -> bool:
        return self.repeat and self.end is None

    @property
    def cycle_us(self) -> int | None:
        """The least time from one deadline to the next, or None for a horizon that is given by its end."""
        if deadlines := self.deadlines:
            year = self.start.year if self.start else LAST_YEAR
            return deadlines.least_cycle_us(min(FIRST_YEAR, year), max(LAST_YEAR, year) + YEARS_AHEAD)
        return None if self.end else parse_duration(self.length or "7d")

    @property
    def shortest_us(self) -> int | None:
        """The length of the shortest whole horizon, or None if that depends on when the daemon starts.

        A calendar's first horizon is not a whole one, and may be of any length up to that.
        """
        if (deadlines := self.deadlines) and not self.repeat and self.start:
            left_us = deadlines.around(to_us(self.start))[1] - to_us(self.start)
            return min(left_us, self.window_us or left_us)
        if self.end:
            return to_us(self.end) - to_us(self.start) if self.start else None
        return self.window_us or self.cycle_us

    def length_from(self, start_us: int) -> int:
        """What `length` or `end` say, or a calendar's usual length. Other code asks the schedule."""
        if deadlines := self.deadlines:
            return self.window_us or deadlines.mean_cycle_us
        if self.end is not None:
            return max(1000, to_us(self.end) - start_us)
        return parse_duration(self.length) if self.length else WEEK
