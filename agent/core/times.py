"""Times and durations. A time is an integer: microseconds since 1970, UTC."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
"""The length of a day, in microseconds."""
WEEK = 7 * DAY
YEAR = 365 * DAY
NEVER = 2**62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}
_LONGEST = 3660 * DAY


def to_us(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(time_us: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_us)


def iso(time_us: int) -> str:
    """A time as text, such as 2016-01-04T00:00:00Z, with a fraction only where there is one."""
    return _date(time_us // DAY) + _clock(time_us % DAY)


@lru_cache(maxsize=4096)
def _date(day: int) -> str:
    return to_datetime(day * DAY).date().isoformat()


@lru_cache(maxsize=4096)
def _clock(time_us: int) -> str:
    second, fraction = divmod(time_us, SECOND)
    digits = ""
    if fraction:
        digits = f".{fraction:06}" if fraction % 1000 else f".{fraction // 1000:03}"
    return f"T{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}{digits}Z"


def parse_time(text: str) -> int:
    """Reads an ISO date or time. One without an offset is UTC."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time such as 2026-01-05 or 2026-01-05T09:30:00Z") from None
    return to_us(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


@lru_cache(maxsize=256)
def parse_duration(text: str, name: str = "a duration") -> int:
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d{1,6})?)\s*([smhdw])\s*", text)
    length_us = int(Decimal(match[1]) * _UNITS[match[2]]) if match else 0
    if not 1000 <= length_us <= _LONGEST:
        raise ValueError(f'{name} must be a number and s, m, h, d or w, like "7d", from 0.001s to 3660d, not {text!r}')
    return length_us


def format_duration(length_us: int) -> str:
    """A duration as text, in the largest unit up to days that divides it; failing that, rounded."""
    for unit in "dhms":
        if length_us % _UNITS[unit] == 0 and 0 < length_us < 1000 * _UNITS[unit]:
            return f"{length_us // _UNITS[unit]}{unit}"
    unit = next((unit for unit in "dhm" if length_us >= _UNITS[unit]), "s")
    return f"{round(length_us / _UNITS[unit], 3 if unit == 's' else 1):g}{unit}"


_DAYS = {1: "day", 7: "week"}
_RANGES = {"month": (28, 31), "quarter": (89, 92)}  # in days
_CLOCK_CHANGES = (0, 30 * MINUTE, HOUR)


def period_name(length_us: int) -> str:
    """What a period of this length is called. A day or a week in which the clocks change keeps its name."""
    for days, name in _DAYS.items():
        if abs(length_us - days * DAY) in _CLOCK_CHANGES:
            return name
    for name, (least, most) in _RANGES.items():
        if least * DAY - HOUR <= length_us <= most * DAY + HOUR:
            return name
    return "hour" if length_us == HOUR else "horizon"


def moment(time_us: int, zone: tzinfo) -> str:
    """A time as "5 Jan 2026 17:00 CET", with seconds only where there are some."""
    there = to_datetime(time_us).astimezone(zone)
    return f"{there.day} {there:%b %Y} {f'{there:%H:%M:%S}'.removesuffix(':00')} {there.tzname()}"
