"""Deadlines by the calendar: which instant "the last day of each month at 17:00 in Berlin" means."""

import difflib
import re
from calendar import monthrange
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from agent.core.errors import excerpt
from agent.core.times import DAY, SECOND, WEEK, to_us

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
ERA = 146_097 * DAY  # 400 years, after which dates and weekdays repeat
MEAN_CYCLE = {"day": DAY, "week": WEEK, "month": ERA // 4800, "quarter": ERA // 1600}
_FIRST_MONDAY = datetime(1969, 12, 29)  # noqa: DTZ001  a date on the wall, in no zone yet
_FAR = 19 * ERA // 4  # about 1,900 years. Further from 1970 than this, `datetime` may have no year to offer.


class Deadlines(NamedTuple):
    """A calendar's rule for its deadlines."""

    every: str
    day: int  # of the week, from 0 for Monday; or of the month, where 31 is always the last
    second: int  # of that day on the zone's clock, up to 24 hours
    zone: ZoneInfo

    @classmethod
    def parse(cls, every: str, on: int | str | None, at: str | None, timezone: str | None) -> "Deadlines":
        """Reads the keys of [horizon]. Raises ValueError with a message for the user."""
        zone = _zone("UTC" if timezone is None else timezone)
        return cls(every, _day(every, on), _second("24:00" if at is None else at), zone)

    @property
    def mean_cycle_us(self) -> int:
        return MEAN_CYCLE[self.every]

    def around(self, time_us: int) -> tuple[int, int]:
        """The last deadline at or before `time_us`, and the first after it."""
        number = time_us // self.mean_cycle_us
        while _deadline(self, number) > time_us:
            number -= 1
        while _deadline(self, number + 1) <= time_us:
            number += 1
        return _deadline(self, number), _deadline(self, number + 1)

    def least_cycle_us(self, first_year: int, last_year: int) -> int:
        """The least time from one deadline to the next in these years."""
        return _least_cycle_us(self, first_year, last_year)


@lru_cache(maxsize=256)
def _deadline(rule: Deadlines, number: int) -> int:
    """The deadline of one cycle. Cycles are numbered from 1970. Where a zone skipped a whole day, two numbers give the
    same deadline."""
    if abs(time_us := number * rule.mean_cycle_us) > _FAR:
        eras = (time_us - _FAR) // ERA + 1 if time_us > 0 else (time_us + _FAR) // ERA
        return _deadline(rule, number - eras * (ERA // rule.mean_cycle_us)) + eras * ERA
    if rule.every == "day":
        days = number + 3
    elif rule.every == "week":
        days = 7 * number + rule.day
    else:
        year, month = divmod(1970 * 12 + (number if rule.every == "month" else 3 * number + 2), 12)
        days = (date(year, month + 1, min(rule.day, monthrange(year, month + 1)[1])) - _FIRST_MONDAY.date()).days
    # With fold = 0, zoneinfo takes the offset from before a change. That moves a skipped time forward by the gap, and
    # takes the first of two equal times.
    return to_us((_FIRST_MONDAY + timedelta(days, rule.second)).replace(tzinfo=rule.zone))


@lru_cache(maxsize=16)
def _least_cycle_us(rule: Deadlines, first_year: int, last_year: int) -> int:
    first, last = ((year - 1970) * ERA // 400 // rule.mean_cycle_us for year in (first_year, last_year + 1))
    deadlines = (_deadline(rule, number) for number in range(first - 1, last + 1))
    return min(later - earlier for earlier, later in pairwise(deadlines) if later > earlier)


def _day(every: str, on: int | str | None) -> int:
    if every == "day":
        if on is not None:
            raise ValueError('on names a day, so it has no use with every = "day": remove it, or set every = "week"')
        return 0
    if every == "week":
        if on is None or on in WEEKDAYS:
            return WEEKDAYS.index(str(on or "sun"))
        raise ValueError(f'with every = "week", on must be one of {", ".join(WEEKDAYS)}, not {excerpt(on)!r}')
    if on in (None, "last"):
        return 31
    if re.fullmatch(r"[0-9]{1,2}", str(on)) and 1 <= int(str(on)) <= 31:
        return int(str(on))
    hint = '; for a day of the week, set every = "week"' if on in WEEKDAYS else ""
    raise ValueError(f'with every = "{every}", on must be a day from 1 to 31, or "last", not {excerpt(on)!r}{hint}')


def _second(at: str) -> int:
    if match := re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9]))?", at):
        second = 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0)
        if second * SECOND <= DAY:
            return second
    raise ValueError(
        f'at must be a time of day from "00:00" to "24:00", such as "17:00", with any zone in timezone; '
        f"not {excerpt(at)!r}"
    )


def _zone(name: str) -> ZoneInfo:
    """The time zone of this name. The pattern keeps out paths, and files such as `localtime` whose meaning differs from
    machine to machine."""
    if re.fullmatch(r"[A-Z][\w+-]{1,30}(/[A-Z][\w+-]{1,30}){0,2}", name, re.ASCII) and name != "Factory":
        try:
            return ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            pass
    near = _nearest_zone(name[:80])
    hint = f'Did you mean "{near}"?' if near else 'Name a region and a city, such as "Europe/Berlin", or "UTC".'
    raise ValueError(f"timezone: {excerpt(name)!r} is not the name of a time zone. {hint}")


def _nearest_zone(name: str) -> str | None:
    """The zone that was probably meant, by the whole name or by the city. An offset gets none, since the sign of
    Etc/GMT+2 is the reverse of UTC+2's."""
    if re.search(r"[0-9]", name):
        return None
    zones = sorted(zone for zone in available_timezones() if "/" in zone and not zone.startswith("Etc/"))
    known = {key.lower(): zone for zone in ("UTC", *zones) for key in (zone, zone.rpartition("/")[2])}
    typed = name.strip().lower().replace(" ", "_")
    for key in (typed, typed.rpartition("/")[2]):
        if close := difflib.get_close_matches(key, known, 1, 0.82):
            return known[close[0]]
    return None
