"""Times as people write them, turned into microseconds."""

import re
from typing import Any

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.core.times import DAY, HOUR, MINUTE, SECOND, parse_time
from replay.read.numbers import first_true
from replay.read.options import ReadOptions, Unreadable
from replay.read.table import BLANKS

EARLIEST_US, LATEST_US = parse_time("1900-01-01"), parse_time("2200-01-01")
UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in a second
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
FIRST_SECOND, LAST_SECOND = 10**8, 7 * 10**9  # 1973 to 2191: narrow enough that no two units overlap
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(?:[:.]?(?P<minute>[0-9]{2})(?:[:.]?(?P<second>[0-9]{2})(?:[.,:](?P<fraction>[0-9]+))?)?)?"
    r"[ -]?(?P<half>am|pm)?"
)
_TEXT = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>[0-9]{{4}}|[0-9]{{1,2}}|{_MONTH})(?:[-/. 年] ?)(?P<b>[0-9]{{1,2}}|{_MONTH})(?:st|nd|rd|th)?(?:[-/., 月] ?)"
    rf"(?P<c>[0-9]{{4}}|[0-9]{{1,2}})日?(?:(?:[td_]|,? +){_CLOCK})?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zh>[0-9]{1,2}):?(?P<zm>[0-9]{2})?)?$"
)
_COMPACT = r"^((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])(?:[t ]?([0-9]{4}|[0-9]{6})(z?)|( +[0-9:.]+))?$"
_NUMBER = r"^[0-9]+(?:\.[0-9]*)?$|^[0-9]\.[0-9]{9,}e\+?[0-9]+$"
_DIALECTS = {  # rewritten throughout, if the first time is of that kind
    r'^="(.*)"$': "${1}",
    r"([-+][0-9:]{4,5}|z) ?(?:\(.*\)|\[.*\]|[a-z]{3,4})$": "${1}",
    rf"^(?:[a-z]{{3}} )?({_MONTH}) +([0-9]+) ([0-9:]+(?: utc| [-+][0-9]{{4}})?) ([0-9]{{4}})$": "${1} ${2} ${4} ${3}",
    r"^([0-9]{4})([0-9]{2})([0-9]{2}) ([0-9]{6})([0-9]{3})$": "${1}-${2}-${3} ${4}.${5}",
    rf"^([0-9]{{1,2}})({_MONTH})([0-9]{{4}})": "${1}-${2}-${3}",
    r"^([0-9]{4})[-/]([0-9]{2})$": "${1}-${2}-01",
    rf"^({_MONTH})[- ]([0-9]{{4}})$": "${2}-${1}-01",
}
_MIDNIGHT = r"[ t]00:00(?::00(?:\.0+)?)?$"
_NAMED_ZONE = re.compile(
    r"(?i)(?<![a-z])([ecmp][sd]t|ces?t|ees?t|[bijk]st|msk|hkt|sgt|ae[sd]t|(utc|gmt) ?[-+]0?[1-9]\d?)\b"
)
_QUICK = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M:%S+00:00",
    "%Y-%m-%d %H:%M",
    "%Y-%m-%d",
    "%Y-%m-%dT%H:%M:%S%.fZ",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y.%m.%d %H:%M:%S",
    "%Y.%m.%d %H:%M",
]
_QUICK_SLASHED = [f"%d{mark}%m{mark}%Y{clock}" for mark in "/." for clock in ("", " %H:%M", " %H:%M:%S")]
_ORDER_NAMES = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_text, _compact, _number = re.compile(_TEXT), re.compile(_COMPACT), re.compile(_NUMBER)


def looks_like_epoch(cell: str) -> bool:
    return bool(_number.match(cell.lower())) and any(
        FIRST_SECOND <= float(cell) / per < LAST_SECOND for per in UNITS.values()
    )


def looks_like_date(cell: str) -> bool:
    return bool(_text.match(cell := cell.lower()) or _compact.match(cell))


def looks_like_time(cell: str) -> bool:
    return looks_like_epoch(cell) or looks_like_date(cell) or bool(re.fullmatch(r"\d{4}-\d\d-\d\d[ T][^,;|\t]*", cell))


def lacks_clock(cell: str) -> bool:
    match = _text.match(cell.lower())
    return match["hour"] is None if match else len(cell) == 8 and looks_like_date(cell)


def at_midnight(cell: str) -> bool:
    return bool(re.search(_MIDNIGHT, cell.lower()))


def looks_like_clock(cell: str) -> bool:
    return bool(re.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?(am|pm)? ?(z|utc|[-+][\d:]+)?", cell.lower()))


def read_times(column: pl.Series, clock: pl.Series | None, options: ReadOptions) -> tuple[pl.Series, str]:
    """Microseconds, null where the cell is blank, and how they were written."""
    if column.dtype == pl.Float32:
        raise Unreadable("its times are 32-bit floats, which are too coarse to hold them; export it again")
    if column.dtype == pl.Float64:
        column = column.fill_nan(None)
        if column.is_between(19000101, 21991231).all() and not options.time_unit:  # 20240131.0
            column = column.cast(pl.String).str.strip_suffix(".0")
    if options.timezone is None and (zone := _NAMED_ZONE.search(column.name)) and _is_local(column, clock):
        raise Unreadable(f"its times are in {zone[0]}; name the zone with --timezone, such as Europe/Berlin")
    if clock is None and isinstance(column.dtype, pl.Datetime | pl.Date):
        moments = column.cast(pl.Datetime("us")) if column.dtype == pl.Date else column
        times = moments.dt.epoch("us")
        times, how = (
            times if getattr(moments.dtype, "time_zone", None) else _localised(times, options),
            "stored as times",
        )
    elif clock is None and column.dtype.is_integer() and not _compact.match(str(column.drop_nulls().first())):
        times, how = _from_epoch(column.cast(pl.Int64, strict=False), column, options.time_unit)
    elif clock is None and column.dtype == pl.Float64:
        times, how = _from_epoch(column, column, options.time_unit)
    elif clock is None and (quick := _quickly(column, options)):
        times, how = quick
    else:
        text = column.cast(pl.String).str.strip_chars().str.to_lowercase()
        text = text.set(text.is_in(BLANKS).fill_null(False), None)
        if clock is not None:
            hours = clock.cast(pl.String).str.strip_chars().str.to_lowercase()
            hours = hours.set(hours.is_in(BLANKS).fill_null(False), None)
            text = (
                text.str.replace(_MIDNIGHT, "")
                + " "
                + (
                    hours.str.zfill(6)
                    if hours.str.len_chars().max() in (5, 6) and not hours.str.contains("[:.]").any()
                    else hours
                )
            )
        present = text.drop_nulls()
        if (present.str.contains(_NUMBER) & ~present.str.contains(_COMPACT)).sum() * 2 > len(present):
            whole = text.cast(pl.Int64, strict=False)
            exact = whole.null_count() == text.null_count()
            if (row := first_true(~text.str.contains(_NUMBER))) is not None:
                raise _damaged(column, row)
            times, how = _from_epoch(whole if exact else text.cast(pl.Float64), column, options.time_unit)
        else:
            times, how = _from_text(text, column, options)
    if (row := first_true(~times.is_between(EARLIEST_US, LATEST_US))) is not None:
        raise _damaged(column, row, ": it is not between the years 1900 and 2200")
    return times, how


def _is_local(column: pl.Series, clock: pl.Series | None) -> bool:
    """Whether the first time has a time of day, and no offset."""
    match = _text.match(str(column.drop_nulls().first()).lower())
    return clock is not None or bool(match and match["hour"] and not match["zone"] and not match["sign"])


def _damaged(column: pl.Series, row: int, why: str = "") -> Unreadable:
    return Unreadable(f"the time {excerpt(column[row])!r} cannot be read{why}", row)


def _from_epoch(numbers: pl.Series, written: pl.Series, unit: str | None) -> tuple[pl.Series, str]:
    def scaled(per: int) -> pl.Series:
        if numbers.dtype.is_float():
            return (numbers * (SECOND / per)).round().clip(-LATEST_US * 2, LATEST_US * 2).cast(pl.Int64)
        return (
            numbers.clip(-LAST_SECOND * 2 * per, LAST_SECOND * 2 * per) * (SECOND // per)
            if per <= SECOND
            else numbers // 1000
        )

    least: Any = numbers.min() or 0
    most: Any = numbers.max() or 0
    for name, per in UNITS.items():
        if name == unit or (unit is None and FIRST_SECOND * per <= least <= most < LAST_SECOND * per):
            return scaled(per), _UNIT_NAMES[name]
    if 20_000 < least <= most < 80_000 and "date" in written.name.lower():
        return ((numbers - 25_569) * (DAY / SECOND)).round().cast(pl.Int64) * SECOND, "spreadsheet day numbers"
    times, used = pl.repeat(None, len(numbers), dtype=pl.Int64, eager=True), []
    for name, per in UNITS.items():
        if (fits := numbers.is_between(FIRST_SECOND * per, LAST_SECOND * per, "left").fill_null(False)).any():
            times = scaled(per).zip_with(fits, times)
            used.append(_UNIT_NAMES[name])
    if (row := first_true(times.is_null() & numbers.is_not_null())) is not None:
        raise _damaged(written, row, ": it is no time since 1973 in any unit. If it is right, give --time-unit")
    return times, f"{' and '.join(used)}, mixed"


def _localised(times: pl.Series, options: ReadOptions) -> pl.Series:
    if options.timezone is None:
        return times
    try:
        early, late = (
            times.cast(pl.Datetime("us"))
            .dt.replace_time_zone(options.timezone, ambiguous=which, non_existent="null")
            .dt.epoch("us")
            for which in ("earliest", "latest")
        )
    except pl.exceptions.PolarsError:
        raise Unreadable(f"--timezone {excerpt(options.timezone)} is no zone; they look like Europe/Berlin") from None
    if (row := first_true(early.is_null() & times.is_not_null())) is not None:
        raise Unreadable(f"this time does not exist in {options.timezone}", row)
    # When summer time ends, an hour comes twice. Its second pass begins where the clock steps back.
    twice = (early != late).arg_true().to_numpy()
    if len(twice) and times.drop_nulls()[0] > times.drop_nulls()[-1]:
        twice = twice[::-1]
    days = times.gather(twice).to_numpy() // DAY
    for day in np.unique(days):
        rows = twice[days == day]
        steps = np.diff(times.gather(rows).to_numpy())
        if len(back := np.flatnonzero(steps < 0 if len(rows) > 2 else steps <= 0)):
            second = np.sort(rows[back[0] + 1 :])
            early = early.scatter(second, late.gather(second))
    return early


def _quickly(column: pl.Series, options: ReadOptions) -> tuple[pl.Series, str] | None:
    """The common case: one format fits every row. Anything else is left to the general reader."""
    if column.dtype != pl.String or column.has_nulls() or options.timezone or options.date_order:
        return None

    def parsed(cells: pl.Series, form: str) -> pl.Series | None:
        times = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False).dt.epoch("us")
        return times if not times.has_nulls() and times.is_between(EARLIEST_US, LATEST_US).all() else None

    head = column.head(1)
    if re.match(r"\d{4}", head[0]):
        form = next((form for form in _QUICK if parsed(head, form) is not None), None)
        return (times, "dates, year first") if form and (times := parsed(column, form)) is not None else None
    sample = column.gather_every(1 + len(column) // 499)
    for form in (form for form in _QUICK_SLASHED if re.match(r"\d\d?[/.]\d\d?[/.]\d{4}", head[0])):
        forms = {"dmy": form, "mdy": form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m")}
        orders = [order for order in forms if parsed(sample, forms[order]) is not None]
        if len(orders) == 1 and (times := parsed(column, forms[orders[0]])) is not None:
            return times, f"dates, {_ORDER_NAMES[orders[0]]}"
    return None


def _from_text(text: pl.Series, written: pl.Series, options: ReadOptions) -> tuple[pl.Series, str]:
    for pattern, plain in _DIALECTS.items():
        if re.search(pattern, str(text.drop_nulls().first())):
            text = text.str.replace(pattern, plain)
    text = text.str.replace(_COMPACT, "${1}-${2}-${3} ${4}${5}${6}").str.strip_chars()
    parts = text.str.extract_groups(_TEXT).struct.unnest()
    if (row := first_true(parts["a"].is_null() & text.is_not_null())) is not None:
        raise _damaged(written, row)
    readings = {order: _days(parts, order) for order in ([options.date_order] if options.date_order else _ORDER_NAMES)}
    fewest = min(days.null_count() for days in readings.values())
    readings = {order: days for order, days in readings.items() if days.null_count() == fewest}
    if "ymd" in readings and len(readings) > 1:
        readings = _place_short_years(readings, parts["b"].str.contains("[a-z]").any())
    (order, days), *rivals = readings.items()
    if (row := first_true(days.is_null() & text.is_not_null())) is not None:
        raise _damaged(written, row, f" as a date, {_ORDER_NAMES[order]} like the others")
    for _, rival in rivals:
        if (row := first_true(rival != days)) is not None:
            choices = " or ".join(f"--date-order {name}" for name in readings)
            raise Unreadable(
                f"the date {excerpt(written[row])!r} is ambiguous: the file's dates fit several orders. Give {choices}",
                row,
            )

    hour, minute, second, zone_hour, zone_minute = (
        parts[name].cast(pl.Int64).fill_null(0) for name in ("hour", "minute", "second", "zh", "zm")
    )
    half = parts["half"]
    bare_hour = parts["hour"].is_not_null() & parts["minute"].is_null() & half.is_null()
    if (row := first_true(bare_hour)) is not None and text.str.contains(r"[ t][0-9]+:").any():
        raise _damaged(written, row, ": unlike the others, it has no minutes")
    if (
        row := first_true(
            (hour > 24) | (minute > 59) | (second > 60) | (zone_hour > 14) | (half.is_not_null() & (hour > 12))
        )
    ) is not None:
        raise _damaged(written, row)
    hour = (hour % 12 + 12 * (half == "pm").cast(pl.Int64)).zip_with(half.is_not_null(), hour)
    fraction = parts["fraction"].str.pad_end(6, "0").str.head(6).cast(pl.Int64).fill_null(0)
    local = days + hour * HOUR + minute * MINUTE + second * SECOND + fraction
    offset = (zone_hour * HOUR + zone_minute * MINUTE) * (1 - 2 * (parts["sign"] == "-").cast(pl.Int64).fill_null(0))
    zoned = parts["sign"].is_not_null() | parts["zone"].is_not_null()
    times = (local - offset).zip_with(zoned, _localised(local.set(zoned, None), options))
    return times, f"dates, {_ORDER_NAMES[order]}"


def _place_short_years(readings: dict[str, pl.Series], month_names: bool) -> dict[str, pl.Series]:
    """Two-digit years. The wrong reading jumbles the days or scatters them; year first needs good evidence."""
    steps = {order: days.drop_nulls().diff().drop_nulls() for order, days in readings.items()}
    others = {order: days for order, days in readings.items() if order != "ymd"}
    ordered = {order for order, step in steps.items() if (step >= 0).all() or (step <= 0).all()}
    if ordered == {"ymd"}:
        return {"ymd": readings["ymd"]}
    closer = min(steps[order].abs().sum() for order in others) < steps["ymd"].abs().sum()
    return others if month_names or closer or (ordered and "ymd" not in ordered) else readings


def _days(parts: pl.DataFrame, order: str) -> pl.Series:
    """Midnight of each date, or null. A four-digit year or a month's name speaks for itself, whatever `order` says."""
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first = (a.str.len_chars() == 4) & a.str.contains(r"^\d") | (
        pl.lit(order == "ymd") & (c.str.len_chars() < 4) & a.str.contains(r"^\d")
    )
    month_first = ~year_first & (a.str.contains(r"^\D") | (pl.lit(order == "mdy") & b.str.contains(r"^\d")))
    year = pl.when(year_first).then(a).otherwise(c).cast(pl.Int32, strict=False)
    year = pl.when(year < 50).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    month = pl.when(month_first).then(a).otherwise(b).str.head(3).replace(_MONTHS, [str(n) for n in range(1, 13)])
    day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
    date = pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)
    undecided = pl.lit(order == "ymd") & ~year_first & a.str.contains(r"^\d") & b.str.contains(r"^\d")
    return parts.select(pl.when(~undecided).then(date.cast(pl.Int64) * DAY)).to_series()
