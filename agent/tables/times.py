"""Times as people write them, turned into microseconds."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.core.times import DAY, HOUR, MINUTE, SECOND, parse_time
from agent.tables.numbers import first_true
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import BLANKS
from agent.tables.time_forms import (
    COMPACT,
    DIALECTS,
    DOTTED_MONTH,
    ENGLISH_MONTHS,
    FIRST_DAY,
    FIRST_SECOND,
    FOREIGN_MONTH,
    FOREIGN_MONTHS,
    LAST_DAY,
    LAST_SECOND,
    MIDNIGHT,
    NUMBER,
    TEXT,
    compact_form,
    plainly,
    text_form,
)
from agent.tables.time_forms import UNITS as UNITS
from agent.tables.time_forms import at_midnight as at_midnight
from agent.tables.time_forms import lacks_clock as lacks_clock
from agent.tables.time_forms import looks_like_clock as looks_like_clock
from agent.tables.time_forms import looks_like_date as looks_like_date
from agent.tables.time_forms import looks_like_epoch as looks_like_epoch
from agent.tables.time_forms import looks_like_time as looks_like_time
from agent.tables.words import parse_name

EARLIEST_US, LATEST_US = parse_time("1900-01-01"), parse_time("2200-01-01")
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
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
AS_WRITTEN = "that of the times themselves"


def read_times(column: pl.Series, clock: pl.Series | None, options: ReadOptions) -> tuple[pl.Series, str]:
    """A column's times in microseconds, null where the cell is blank, and how they were written."""
    if column.dtype == pl.Float32:
        raise Unreadable("its times are 32-bit floats, which are too coarse to hold them; export it again")
    if column.dtype == pl.Float64:
        column = column.fill_nan(None)
        if column.is_between(19000101, 21991231).all() and not options.time_unit:  # 20240131.0
            column = column.cast(pl.String).str.strip_suffix(".0")
    if options.date_order and not options.time_unit:
        column = _with_marks(column, options.date_order)
    elif clock is not None and re.fullmatch(r"\d{6}", first := str(column.drop_nulls().first())):
        raise _damaged(
            column, int(column.is_not_null().arg_true()[0]), _unit_advice(int(first), int(first), column.name)
        )
    if _are_day_numbers(column, options):
        return _localised(_from_day_numbers(column, clock), options), "spreadsheet day numbers"
    if clock is None and isinstance(column.dtype, pl.Datetime | pl.Date):
        moments = column.cast(pl.Datetime("us")) if column.dtype == pl.Date else column
        times = moments.dt.epoch("us")
        times, how = (
            times if getattr(moments.dtype, "time_zone", None) else _localised(times, options),
            "stored as times",
        )
    elif clock is None and column.dtype.is_integer() and not compact_form.match(str(column.drop_nulls().first())):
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
            text = text.str.replace(MIDNIGHT, "") + " " + _as_clock(hours)
        present = text.drop_nulls()
        if (present.str.contains(NUMBER) & ~present.str.contains(COMPACT)).sum() * 2 > len(present):
            whole = text.cast(pl.Int64, strict=False)
            exact = whole.null_count() == text.null_count()
            if (row := first_true(~text.str.contains(NUMBER))) is not None:
                raise _damaged(column, row)
            times, how = _from_epoch(whole if exact else text.cast(pl.Float64), column, options.time_unit)
        else:
            times, how = _from_text(text, column, options)
    if (row := first_true(~times.is_between(EARLIEST_US, LATEST_US))) is not None:
        raise _damaged(column, row, ": it is not between the years 1900 and 2200")
    return times, how


def standard_times(cells: pl.Series) -> pl.Series | None:
    """The times of a list that was typed by hand, in which each has a standard form of its own. Else None."""
    times = pl.Series([cell and _standard_time(cell) for cell in cells.replace("", None)], dtype=pl.Int64)
    is_whole = times.null_count() == cells.null_count() and times.is_between(EARLIEST_US, LATEST_US, "left").all()
    return times if is_whole else None


def _standard_time(cell: str) -> int | None:
    """An ISO time, or seconds or milliseconds since 1970. These need no other cell to be understood."""
    if re.fullmatch(r"[0-9]{9,10}(\.[0-9]{1,9})?|[0-9]{12,13}", cell):
        return int(Decimal(cell) * (1000 if len(cell.partition(".")[0]) > 10 else SECOND))
    try:
        return parse_time(cell.removesuffix(" UTC"))
    except ValueError:
        return None


def zone_kind(column: pl.Series, how: str) -> str | None:
    """Where the times' zone comes from: `AS_WRITTEN` if they count from 1970 or carry their own, and else None."""
    if isinstance(column.dtype, pl.Datetime):
        return AS_WRITTEN if column.dtype.time_zone else None
    match = text_form.match(plainly(str(column.drop_nulls().first()).strip().lower()))
    is_compact = re.fullmatch(r"\d{8}t?\d{4,6}z", str(column.drop_nulls().first()).lower())
    return AS_WRITTEN if "seconds" in how or is_compact or (match and (match["zone"] or match["sign"])) else None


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
    times, used = pl.repeat(None, len(numbers), dtype=pl.Int64, eager=True), []
    for name, per in UNITS.items():
        if (fits := numbers.is_between(FIRST_SECOND * per, LAST_SECOND * per, "left").fill_null(False)).any():
            times = scaled(per).zip_with(fits, times)
            used.append(_UNIT_NAMES[name])
    if (row := first_true(times.is_null() & numbers.is_not_null())) is not None:
        raise _damaged(
            written,
            row,
            f": it is no time since 1973 in any unit{'' if used else _unit_advice(least, most, written.name)}",
        )
    return times, f"{' and '.join(used)}, mixed"


def _unit_advice(least: float, most: float, name: str) -> str:
    if FIRST_DAY < least <= most < LAST_DAY:
        return ". If these are a spreadsheet's day numbers, give --time-unit days"
    if 10**5 <= least <= most < 10**6 or 10**6 <= least <= most < 32 * 10**6:
        return ". If these are dates without their marks, as in 240131 or 31012024, give --date-order ymd, dmy or mdy"
    if 1900 <= least <= most <= 2200 or "date" in parse_name(name).roles:
        return ". Write dates in full, as in 2024-01-31"
    return ". If these do count from 1970, give their unit, as in --time-unit s"


def _with_marks(column: pl.Series, order: str) -> pl.Series:
    """The column with slashes in dates such as 240131 and 31012024, which only the user can tell from numbers."""
    first = str(column.drop_nulls().first())
    if not re.fullmatch(r"\d{5,8}", first) or compact_form.match(first) or (len(first) == 5 and order == "ymd"):
        return column
    text = column.cast(pl.String).str.strip_chars()
    if (width := text.str.len_chars().max()) not in (6, 8):
        return column
    return text.str.zfill(6 if width == 6 else 8).str.replace(r"^(\d\d)(\d\d)(\d+)$", "${1}/${2}/${3}")


def _as_numbers(column: pl.Series) -> pl.Series:
    if not column.dtype.is_numeric():
        column = column.cast(pl.String).str.strip_chars().str.replace(",", ".", literal=True)
    return column.cast(pl.Float64, strict=False).fill_nan(None)


def _are_day_numbers(column: pl.Series, options: ReadOptions) -> bool:
    """Whether a column holds a spreadsheet's day numbers.

    Seconds since midnight are of the same size. So it takes the name of a date, or the pattern of a market's days:
    fractions that are whole minutes, or whole numbers that leave out the weekends.
    """
    if options.time_unit or column.dtype.is_temporal():
        return options.time_unit == "days"
    days = _as_numbers(column.drop_nulls().head(1000)).drop_nulls().to_numpy()
    if (
        2 * len(days) <= min(1000, column.len() - column.null_count()) / 10
        or not FIRST_DAY < np.median(days) < LAST_DAY
    ):
        return False
    roles, minutes = parse_name(column.name).roles, days % 1 * 1440
    if "date" in roles or "date" in column.name.lower():
        return True
    if (days % 1).any():
        return len(days) > 1 and bool(
            np.abs(minutes - minutes.round()).max() < 0.01 and np.median(np.abs(np.diff(days))) < 1
        )
    return len(set(days)) >= 10 and set((days % 7).tolist()) == {2, 3, 4, 5, 6}


def _from_day_numbers(column: pl.Series, clock: pl.Series | None) -> pl.Series:
    days, text = _as_numbers(column), column.cast(pl.String).str.strip_chars().str.to_lowercase()
    if (row := first_true(~days.is_between(1, 110_000).fill_null(False) & ~text.is_in(BLANKS))) is not None:
        raise _damaged(column, row, " as a spreadsheet's day number, like the others")
    times = ((days - 25_569) * (DAY / SECOND)).round().cast(pl.Int64) * SECOND
    if clock is None:
        return times
    return times + read_times(pl.Series(["1970-01-01"] * len(clock)), clock, ReadOptions())[0]


def _as_clock(hours: pl.Series) -> pl.Series:
    """Times of day in a form that can be parsed.

    A spreadsheet writes a time of day as a fraction of it, and drops the zeros that 000500 begins with.
    """
    if hours.str.contains(r"^0[.,]\d{3}").any() and (fractions := _as_numbers(hours)).is_between(0, 1).all():
        seconds = (fractions * 86_400).round().cast(pl.Int64)
        return (
            (seconds // 3600).cast(pl.String)
            + ":"
            + (seconds // 60 % 60).cast(pl.String).str.zfill(2)
            + ":"
            + (seconds % 60).cast(pl.String).str.zfill(2)
        )
    longest: Any = hours.str.len_chars().max()
    return (
        hours.str.zfill(longest + longest % 2)
        if longest in range(3, 7) and not hours.str.contains("[:.]").any()
        else hours
    )


def _localised(times: pl.Series, options: ReadOptions) -> pl.Series:
    if options.timezone is None:
        return times
    if offset := re.fullmatch(r"([-+])(\d\d):(\d\d)", options.timezone):
        return times - int(f"{offset[1]}1") * (int(offset[2]) * HOUR + int(offset[3]) * MINUTE)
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
    """The times and how they were written, if one common format fits every row.

    Anything else is left to the general reader.
    """
    if column.dtype != pl.String or column.has_nulls() or options.date_order:
        return None

    def parsed(cells: pl.Series, form: str) -> pl.Series | None:
        times = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False).dt.epoch("us")
        if times.has_nulls() or not times.is_between(EARLIEST_US, LATEST_US).all():
            return None
        return times if cells is not column or form.endswith(("Z", "+00:00")) else _localised(times, options)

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
    for pattern, plain in DIALECTS.items():
        if text.drop_nulls().head(1 if pattern.isascii() else len(text)).str.contains(pattern).any():
            text = text.str.replace(pattern, plain)
    if text.str.contains(FOREIGN_MONTH).any():
        for month, names in FOREIGN_MONTHS.items():
            text = text.str.replace(names, month)
    text = text.str.replace(DOTTED_MONTH, "${1} ${2} ${3}") if text.head(99).str.contains(DOTTED_MONTH).any() else text
    text = text.str.replace(COMPACT, "${1}-${2}-${3} ${4}${5}${6}").str.strip_chars()
    parts = text.str.extract_groups(TEXT).struct.unnest()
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
    """The readings of two-digit years that remain plausible.

    The wrong reading jumbles the days or scatters them; year first needs good evidence.
    """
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
    digits = pl.when(year_first).then(a).otherwise(c)
    year = digits.cast(pl.Int32, strict=False)
    year = pl.when(digits.str.len_chars() > 2).then(year).when(year < 50).then(year + 2000).otherwise(year + 1900)
    month = (
        pl.when(month_first).then(a).otherwise(b).str.head(3).replace(ENGLISH_MONTHS, [str(n) for n in range(1, 13)])
    )
    day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
    date = pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)
    undecided = pl.lit(order == "ymd") & ~year_first & a.str.contains(r"^\d") & b.str.contains(r"^\d")
    return parts.select(pl.when(~undecided).then(date.cast(pl.Int64) * DAY)).to_series()
