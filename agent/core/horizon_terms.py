"""The config's [horizon] section."""

from datetime import datetime
from typing import Literal

from agent.core.section import Section, require
from agent.core.times import WEEK, parse_duration, to_us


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

    @property
    def repeats(self) -> bool:
        return self.repeat and self.end is None

    @property
    def cycle_us(self) -> int | None:
        """The least time from one deadline to the next, or None for a horizon that is given by its end."""
        return None if self.end else parse_duration(self.length or "7d")

    @property
    def shortest_us(self) -> int | None:
        """The length of the shortest whole horizon, or None if that depends on when the daemon starts."""
        if self.end:
            return to_us(self.end) - to_us(self.start) if self.start else None
        return self.cycle_us

    def length_from(self, start_us: int) -> int:
        """What `length` or `end` say. Other code asks the schedule, which knows every kind of horizon."""
        if self.end is not None:
            return max(1000, to_us(self.end) - start_us)
        return parse_duration(self.length) if self.length else WEEK
