"""Dates, days, times of day and time zones as people write them. What is not understood here is left to [horizon]."""

import contextlib
import re
from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import cache

import msgspec

from agent.config.characters import odd_one, plain_text
from agent.core.errors import excerpt

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_OTHER_DAYS: dict[str, str | int] = {"first": 1, "last": "last", "end": "last"}
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y", "%d-%b-%Y")


def read_moment(value: object) -> object:
    """Reads a date, with or without a time.

    A date alone is midnight UTC. A time without a zone stays without one, and is refused later.
    """
    if type(value) is date:
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    if not isinstance(value, str):
        return value
    with contextlib.suppress(msgspec.ValidationError):
        return msgspec.convert(value, datetime)
    text = plain_text(value)
    for form in _DATES:
        with contextlib.suppress(ValueError):
            return datetime.strptime(re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|,", "", text), form).replace(tzinfo=UTC)
    if re.match(r"\d{4}-\d\d-\d\d[Tt ]\d", text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(re.sub(r" ?(?:UTC|GMT|Z)$", "Z", text.upper()))
    order = ", since day and month could be either way round" if re.match(r"\d\d?[./-]\d\d?[./-]\d", text) else ""
    raise ValueError(
        f"{excerpt(value)!r} is not a date that can be read{order}; "
        f"write it like 2026-01-31 or 2026-01-31T17:00:00Z{odd_one(text)}"
    )


def read_period(text: str) -> str:
    """Reads "Monthly", "each month" and "1 month" as "month"."""
    word = re.sub(r"^(?:every|each|per|a|one|1) ", "", plain_text(text).lower())
    return {"daily": "day", "weekly": "week", "monthly": "month", "quarterly": "quarter"}.get(word, word)


def read_day(text: str) -> str | int:
    """Reads "Monday" as "mon", "15th" as 15, and "Last day" as "last"."""
    word = plain_text(text).lower().removeprefix("the ").removesuffix(" day").removesuffix(".")
    if match := re.fullmatch(r"(\d{1,2})(?:st|nd|rd|th)?", word):
        return int(match[1])
    days = [day[:3] for day in _DAYS if len(word) > 1 and f"{day}s".startswith(word)]
    return days[0] if days else _OTHER_DAYS.get(word, text)


def read_time_of_day(value: object) -> object:
    """Reads "5pm", "17.00", 17 and TOML's 17:00:00 as "17:00"."""
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal | time):
        return value
    text = plain_text(str(value)).lower()
    if text == "midnight" or re.fullmatch(r"12(?:[:.]00)? ?a\.?m\.?", text):
        raise ValueError(
            f'{text!r} could be either end of the day; write "24:00" for its end, or "00:00" for its start'
        )
    text = "12:00" if text in ("noon", "midday") else text
    match = re.fullmatch(r"(\d\d?)(?:[:.h](\d\d)(:\d\d)?)? ?(?:([ap])\.?m\.?|h)?", text)
    if match is None or (match[4] and not 1 <= int(match[1]) <= 12):
        raise ValueError(f'{excerpt(value)!r} is not a time of day like "17:00" or "5pm"{odd_one(text)}')
    hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    return f"{hour:02}:{int(match[2] or 0):02}{(match[3] or '').removesuffix(':00')}"


def read_zone(text: str) -> str:
    """Reads "europe/berlin" as "Europe/Berlin"."""
    return _zones().get(plain_text(text).lower().replace(" ", "_"), text)


@cache
def _zones() -> dict[str, str]:
    from zoneinfo import available_timezones

    return {name.lower(): name for name in available_timezones()}
