"""The time zone that a file states for times that are written without one."""

import re
import zoneinfo
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import polars as pl

from agent.core.errors import excerpt
from agent.tables.evidence import LEAD, Ballot
from agent.tables.options import Unreadable
from agent.tables.vocabulary import ZONES

ZONE_KEY = re.compile(
    r"(?i)time.?zone|(?<![a-z])tz(?![a-z])|(?:utc|gmt).?offset|"
    r"zeitzone|fuseau|zona horaria|时区|時區|시간대|タイムゾーン"
)
_OFFSET_KEY = re.compile(r"(?i)(?:utc|gmt).?offset\W+?([-+]?\d{1,5})\W*$")
_OF_TIMES = re.compile(r"(?i)\b(?:times?|timestamps?|hours|uhrzeit|zeiten)\b|时间|時間|시간")
_STAMPED = re.compile(r"(?i)\d:\d\d(?::\d\d)?(?: ?[ap]m)? ?\(?(?:[a-z]{1,4}\b)?(?: ?[-+]\d\d?:?\d{0,2})?")
_OFFSET = re.compile(r"(?i)(?:(?:utc|gmt) ?|(?<![\w:/-])(?=[-+]\d\d:?\d\d\b))([-+])(\d\d?)(?::?(\d\d)|(\.5))?(?![\d-])")
_LIKE_A_ZONE = re.compile(r"[(\[][A-Z]{2,3}T[)\]]|\([Hh]or[aá]rio ")
_AS_WINDOWS = re.compile(r"\((?:UTC|GMT)[-+]\d\d:\d\d\) (\w.*)")  # the winter's offset, and then the place
_NAMED = {
    word: tuple(zone for zone, others in ZONES.items() if word in others.split())
    for word in " ".join(ZONES.values()).split()
}


class Statement(NamedTuple):
    """Some words of a file that state a time zone."""

    text: str
    zones: tuple[str, ...]  # what it may mean; none if that is not known


def stated_zones(names: Sequence[str], about: Iterable[str]) -> list[Statement]:
    """What the names of the time's columns say, or else what the rest of the file does."""
    named = [Statement(name, _zones_in(name.replace("[G]", " GMT"))) for name in names]
    if found := [each for each in named if each.zones or _LIKE_A_ZONE.search(each.text)]:
        return found
    for line in dict.fromkeys(line[:300] for line in about):
        if match := _OFFSET_KEY.search(line):
            found.append(Statement(line, _of_number(int(match[1]))))
        elif key := ZONE_KEY.search(line):
            value = line[key.end() :].strip(" \"':,;=\t")
            if value.lower() not in ("", "none", "null", "name", "name: none"):
                found.append(Statement(line, _zones_in(value)))
        else:  # a zone that follows a time of day is that moment's own, such as when the file was made
            rest = _STAMPED.sub("", line)
            is_of_times = _OF_TIMES.search(rest) or _AS_WINDOWS.search(line)
            zones = _zones_in(line if _AS_WINDOWS.search(line) else rest, in_prose=True) if is_of_times else ()
            zones = zones or _full_names(rest) or _offsets(rest, r"(?i)utc|gmt")
            found += [Statement(line, zones)] * bool(zones)
    return found


def settle_zone(statements: Sequence[Statement], read: Callable[[str], pl.Series]) -> str:
    """Chooses the zone that the statements mean.

    `read` gives the times in a zone. One in which some of them do not exist is not the file's.
    """
    zones = dict.fromkeys(zone for statement in statements for zone in statement.zones)
    readings: dict[str, pl.Series] = {}
    problems = []
    for zone in zones:
        try:
            readings[zone] = read(zone)
        except Unreadable as problem:
            problems.append(problem)
    said = excerpt(next((each.text for each in statements if each.zones), statements[0].text).strip(" ,;\t"))
    if problems and not readings:
        raise problems[0]
    if not readings:
        raise Unreadable(f"it states a time zone that is not known, in {said!r}. Give its full name with --timezone")
    ballot = Ballot(readings)
    for statement in statements:  # an offset holds for one day, and a place for the whole file
        is_place = len(statement.zones) == 1 and "/" in statement.zones[0]
        ballot.weigh(2 * LEAD if is_place else LEAD / 2, statement.zones.__contains__)
    best, *rivals = ballot.front(lambda one, other: readings[one].equals(readings[other]))
    if rivals:
        choices = " or ".join(f"--timezone {zone}" for zone in (best, *rivals))
        fixed = ". A zone that begins with Etc has no summer time" * ("Etc/" in choices)
        raise Unreadable(f"its time zone, in {said!r}, can mean several. Give {choices}{fixed}")
    return best


def _zones_in(text: str, in_prose: bool = False) -> tuple[str, ...]:
    if windows := _AS_WINDOWS.search(text):
        return _zones_in(windows[1])
    if zones := _full_names(text) or _offsets(text):
        return zones
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)
    words = sorted(_NAMED, key=len, reverse=True)
    return next((_NAMED[word] for word in words if re.search(_pattern(word, in_prose), text)), ())


def _pattern(word: str, in_prose: bool) -> str:
    """The pattern that finds a zone's word.

    A place in a sentence may be that of an exchange or a firm, and "et" or "pt" may be a word.
    """
    name, edge = word.replace("_", " "), r"[A-Za-zÀ-ÿ\d]"
    if word.isupper():
        return rf"(?<!{edge})(?:{name}(?!{edge})" + (")" if in_prose else rf"|(?i:{name})\W*$)")
    if in_prose and word.isascii():
        after = rf"\b(?:all times|times are|times? in)(?: are)?(?: in)? (?:US )?{name}\b"
        return rf"(?i)\b{name}(?: standard| daylight)? time\b(?! series| and)|{after}"
    return rf"(?i)(?<!{edge}){name}(?!{edge})"


def _full_names(text: str) -> tuple[str, ...]:
    written = (name.lower() for name in re.findall(r"[A-Za-z]{2,}(?:/[A-Za-z_]{2,}(?:[-+]\d+|-[A-Za-z-]+)?)+", text))
    return tuple(_all_zones()[name] for name in written if name in _all_zones())[:1]


@cache
def _all_zones() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def _offsets(text: str, needs: str = "") -> tuple[str, ...]:
    match = _OFFSET.search(text.replace("−", "-"))
    if not (match and re.match(needs, match[0]) and int(match[2]) <= 14):
        return ()
    return (f"{match[1]}{int(match[2]):02}:{match[3] or ('30' if match[4] else '00')}",)


def _of_number(offset: int) -> tuple[str, ...]:
    """The zone of an offset in hours or in seconds.

    Minutes are written with either sign, so they are not guessed at.
    """
    seconds = 3600 * offset if abs(offset) <= 14 else offset
    if seconds % 900 or 0 < abs(seconds) < 3600:
        return ()
    return (f"{'-' if seconds < 0 else '+'}{abs(seconds) // 3600:02}:{abs(seconds) // 60 % 60:02}",)
