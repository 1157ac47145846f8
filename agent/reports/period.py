"""A range of dates, as `--from` and `--to` give it."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from agent.core.errors import InputError, excerpt
from agent.core.terms import HorizonTerms
from agent.core.times import NEVER, to_us


class Period(NamedTuple):
    """A range of dates in one time zone."""

    zone: tzinfo
    first: date | None = None
    last: date | None = None

    @classmethod
    def parse(cls, first: str | None, last: str | None, zone: tzinfo) -> "Period":
        """Reads `--from` and `--to`. A year or a month stands for its first day in `first`, and for its last day in
        `last`."""
        period = cls(
            zone, None if first is None else _days("--from", first)[0], None if last is None else _days("--to", last)[1]
        )
        if period.start_us >= period.end_us:
            raise InputError(f"--from, {period.first}, is after --to, {period.last}")
        return period

    @property
    def start_us(self) -> int:
        return self._midnight_us(self.first) if self.first else -NEVER

    @property
    def end_us(self) -> int:
        return self._midnight_us(self.last + timedelta(days=1)) if self.last else NEVER

    def holds(self, time_us: int) -> bool:
        return self.start_us <= time_us < self.end_us

    def holds_deadline(self, end_us: int) -> bool:
        """Whether a deadline lies in the range. A deadline at midnight belongs to the day that it ends."""
        return self.holds(end_us - 1)

    def in_words(self) -> str:
        """The range in words, which is empty if it has no limit."""
        return " ".join(f"{word} {day}" for word, day in (("from", self.first), ("up to", self.last)) if day)

    def _midnight_us(self, day: date) -> int:
        return to_us(datetime.combine(day, time(), self.zone))


def common_zone(horizons: Iterable[HorizonTerms]) -> tzinfo:
    """The time zone of those that have a calendar, if they agree, or else UTC."""
    zones = {deadlines.zone for each in horizons if (deadlines := each.deadlines)}
    return zones.pop() if len(zones) == 1 else UTC


def _days(flag: str, text: str) -> tuple[date, date]:
    """The first and the last day of a year, a month or a day."""
    try:
        match [int(part) for part in text.strip().split("-")]:
            case [year] if 1970 <= year < 3000:
                return date(year, 1, 1), date(year, 12, 31)
            case [year, month] if 1970 <= year < 3000:
                return date(year, month, 1), date(year + month // 12, month % 12 + 1, 1) - timedelta(days=1)
            case [year, month, day] if 1970 <= year < 3000:
                return date(year, month, day), date(year, month, day)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{flag} takes a day, a month or a year, like 2026-01-31, 2026-01 or 2026, not {excerpt(text)!r}")
