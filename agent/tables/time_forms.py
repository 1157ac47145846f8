"""The forms in which times are written, and which of them a cell looks like."""

import re
from collections.abc import Sequence
from functools import lru_cache

from agent.tables.vocabulary import MONTHS

UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in a second
FIRST_SECOND, LAST_SECOND = 10**8, 7 * 10**9  # 1973 to 2191: narrow enough that no two units overlap
ENGLISH_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(ENGLISH_MONTHS)})[a-z]*"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(?:[:.]?(?P<minute>[0-9]{2})(?:[:.]?(?P<second>[0-9]{2})(?:[.,:](?P<fraction>[0-9]+))?)?)?"
    r"[ -]?(?P<half>am|pm)?"
)
TEXT = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>[0-9]{{4}}|[0-9]{{1,2}}|{_MONTH})(?:[-/. 年년] ?)(?P<b>[0-9]{{1,2}}|{_MONTH})(?:st|nd|rd|th)?"
    r"(?:[-/., 月월] ?)"
    rf"(?P<c>[0-9]{{4}}|[0-9]{{1,2}})[日일.]?(?:(?:[td_]|,? +){_CLOCK})?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zh>[0-9]{1,2}):?(?P<zm>[0-9]{2})?)?$"
)
COMPACT = r"^((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])(?:[t ]?([0-9]{4}|[0-9]{6})(z?)|( +[0-9:.]+))?$"
NUMBER = r"^[0-9]+(?:\.[0-9]*)?$|^[0-9]\.[0-9]{9,}e\+?[0-9]+$"
DIALECTS = {  # rewritten throughout, if the first time is of that kind
    r'^="(.*)"$': "${1}",
    r"([-+][0-9:]{4,5}|z) ?(?:\(.*\)|\[.*\]|[a-z]{3,4})$": "${1}",
    rf"^(?:[a-z]{{3}} )?({_MONTH}) +([0-9]+) ([0-9:]+(?: utc| [-+][0-9]{{4}})?) ([0-9]{{4}})$": "${1} ${2} ${4} ${3}",
    r"^([0-9]{4})([0-9]{2})([0-9]{2}) ([0-9]{6})([0-9]{3})$": "${1}-${2}-${3} ${4}.${5}",
    r"^([0-9]{4})([0-9]{2})([0-9]{2}) ([0-9]{6}) ([0-9]{7})$": "${1}-${2}-${3} ${4}.${5}",
    r"(:[0-9]{2}) [a-z]{2,}/[a-z_/]+$": "${1}",  # the zone is taken as one that the file states
    r"^([0-9]{4})m([0-9]{2})$": "${1}-${2}-01",
    r" ?\([月火水木金土日월화수목금토일]\)": "",
    r"(오전|上午|午前) ?([0-9:]+)$": "${2} am",
    r"(오후|下午|午後) ?([0-9:]+)$": "${2} pm",
    rf"^([0-9]{{1,2}})({_MONTH})([0-9]{{4}})": "${1}-${2}-${3}",
    r"^([0-9]{4})[-/]([0-9]{2})$": "${1}-${2}-01",
    rf"^({_MONTH})[- ]([0-9]{{4}})$": "${2}-${1}-01",
}
FOREIGN_MONTHS = {month: rf"\b(?:{names.replace(' ', '|')})\b" for month, names in MONTHS.items()}
FOREIGN_MONTH = "|".join(FOREIGN_MONTHS.values())
DOTTED_MONTH = rf"^([0-9]{{1,2}})\.? (?:de )?({_MONTH})\.? (?:de )?([0-9]{{4}})"
FIRST_DAY, LAST_DAY = 20_000, 80_000  # as a spreadsheet counts them: 1954 to 2119
MIDNIGHT = r"[ t]00:00(?::00(?:\.0+)?)?$"
text_form, compact_form, _number = re.compile(TEXT), re.compile(COMPACT), re.compile(NUMBER)


def looks_like_epoch(cell: str) -> bool:
    return bool(_number.match(cell.lower())) and any(
        FIRST_SECOND <= float(cell) / per < LAST_SECOND for per in UNITS.values()
    )


def plainly(cell: str) -> str:
    """One cell as `_from_text` rewrites a column."""
    if text_form.match(cell) or not re.search(r"\d{4}", cell) or _number.match(cell):
        return cell
    for pattern, plain in {**DIALECTS, **{names: month for month, names in FOREIGN_MONTHS.items()}}.items():
        cell = re.sub(pattern, re.sub(r"\$\{(\d)\}", r"\\g<\1>", plain), cell) if re.search(pattern, cell) else cell
    return re.sub(DOTTED_MONTH, r"\1 \2 \3", cell)


@lru_cache(maxsize=8192)
def looks_like_date(cell: str) -> bool:
    return len(cell) < 100 and bool(compact_form.match(cell := cell.lower()) or text_form.match(plainly(cell)))


def looks_like_day_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\d{5}([.,]\d+)?", cell)) and FIRST_DAY < int(cell[:5]) < LAST_DAY


def is_date_in_parts(cells: Sequence[str]) -> bool:
    """Whether three cells are a date, with the year first or last."""
    return bool(re.fullmatch(r"(19|20)\d\d,[01]?\d,[0-3]?\d|[0-3]?\d,[0-3]?\d,(19|20)\d\d", ",".join(cells)))


def looks_like_time(cell: str) -> bool:
    return looks_like_epoch(cell) or looks_like_date(cell) or bool(re.fullmatch(r"\d{4}-\d\d-\d\d[ T][^,;|\t]*", cell))


def lacks_clock(cell: str) -> bool:
    match = text_form.match(plainly(cell.lower()))
    return match["hour"] is None if match else len(cell) == 8 and looks_like_date(cell)


def at_midnight(cell: str) -> bool:
    return bool(re.search(MIDNIGHT, cell.lower()))


def looks_like_clock(cell: str) -> bool:
    return bool(re.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?(am|pm)? ?(z|utc|[-+][\d:]+)?", cell.lower()))
