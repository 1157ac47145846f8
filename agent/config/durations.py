"""Durations in words."""

import re
from decimal import Decimal

from agent.config.characters import odd_one, plain_text
from agent.config.numbers import read_number
from agent.core.errors import excerpt
from agent.core.money import plain

_SECONDS: dict[str, int | Decimal] = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1, "ms": Decimal("0.001")}
_NAMES = {
    "w": "w wk wks week weeks",
    "d": "d day days",
    "h": "h hr hrs hour hours",
    "m": "m min mins minute minutes",
    "s": "s sec secs second seconds",
    "ms": "ms msec millisecond milliseconds",
}
_UNITS = {name: unit for unit, names in _NAMES.items() for name in names.split()}
_COUNTS = {"a": 1, "an": 1} | {
    word: count for count, word in enumerate(("one", "two", "three", "four", "five", "six", "seven", "eight"), 1)
}
_COUNTS |= {"nine": 9, "ten": 10, "eleven": 11, "twelve": 12}
_PHRASES = {"hourly": "1h", "daily": "1d", "weekly": "1w", "hour": "1h", "day": "1d", "week": "1w", "minute": "1m"}
_PART = rf"([.,]?\d+(?:[.,]\d+)?|(?:{'|'.join(_COUNTS)})(?= )) ?([a-z]+)\.?(?:,? (?:and )?|(?=\d)|$)"


def read_duration(text: str, *, in_config: bool = True) -> str:
    """Reads "7 days" as "7d", and "1h30m" as "90m". What `parse_duration` can read already is returned unchanged."""
    if re.fullmatch(r"\s*\d+(?:\.\d+)?\s*[smhdw]\s*", text):
        return text
    cleaned = plain_text(text)
    _refuse_calendar_units(cleaned, in_config)
    words = _PHRASES.get(cleaned.lower(), cleaned.lower())
    parts = re.findall(_PART, words) if len(words) < 100 and re.fullmatch(f"(?:{_PART})+", words) else []
    units = [_UNITS.get(name, "") for _, name in parts]
    if not parts or units != [unit for unit in _SECONDS if unit in units]:  # each once, and the largest first
        raise ValueError(
            f'{excerpt(text)!r} is not a duration: write a number and its unit, like "7d", "8 hours" or "10 min"'
            + odd_one(cleaned)
        )
    counts = [Decimal(_COUNTS[count]) if count in _COUNTS else read_number(count) for count, _ in parts]
    unit = "s" if units[-1] == "ms" else units[-1]
    seconds = sum((count * _SECONDS[each] for count, each in zip(counts, units, strict=True)), Decimal(0))
    return f"{plain(seconds / _SECONDS[unit])}{unit}"


def _refuse_calendar_units(text: str, in_config: bool) -> None:
    shown = excerpt(text)
    calendar = ', or for deadlines by the calendar set every = "{}" under [horizon]' if in_config else ""
    if match := re.fullmatch(r"([\d.,]+) ?M", text):
        raise ValueError(
            f'{shown!r} could mean minutes or months; write "{excerpt(match[1])} min"' + calendar.format("month")
        )
    if match := re.search(r"(?<![a-z])(?:(mo|mos|mth|months?|monthly)|quarters?|quarterly)$", text.lower()):
        period, days = ("month", 30) if match[1] else ("quarter", 91)
        raise ValueError(f'{shown!r} has no fixed length; write it in days, like "{days}d"' + calendar.format(period))
    if re.search(r"(?<![a-z])(?:y|yrs?|years?|yearly)$", text.lower()):
        raise ValueError(f'{shown!r} has no fixed length; write it in days, like "365d"')
