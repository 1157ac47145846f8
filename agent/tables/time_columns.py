"""Which column holds the times, or which several do together."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.times import DAY, SECOND, parse_time
from agent.tables.evidence import LEAD, Ballot
from agent.tables.numbers import rough_numbers
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import Table, is_blank, mostly
from agent.tables.time_forms import (
    at_midnight,
    is_date_in_parts,
    lacks_clock,
    looks_like_clock,
    looks_like_date,
    looks_like_day_number,
    looks_like_epoch,
    looks_like_time,
)
from agent.tables.times import AS_WRITTEN, read_times, zone_kind
from agent.tables.words import NO_PRICE, PRICE, RANGE, TIME, parse_name
from agent.tables.zones import ZONE_KEY, settle_zone, stated_zones

_USUAL_US = parse_time("1990-01-01"), parse_time("2045-01-01")  # an id that passes for a time mostly lies outside


class TimeColumns(NamedTuple):
    """The columns that together give a row's time."""

    date: tuple[int, ...]  # one column, or those of the year, the month and perhaps the day
    clock: tuple[int, ...] = ()  # none, one, or those of the hour, the minute and perhaps the second

    @property
    def indexes(self) -> tuple[int, ...]:
        return self.date + self.clock

    def label(self, table: Table) -> str:
        return " + ".join(map(table.label, self.indexes))

    def read(self, table: Table, columns: Mapping[int, pl.Series], options: ReadOptions) -> tuple[pl.Series, str]:
        date = columns[self.date[0]].rename(table.names[self.date[0]])
        if len(self.date) > 1:
            first, second, *third = (_as_part(columns[index]) for index in self.date)
            date = (first + "/" + second + "/" + (third[0] if third else "1")).rename("")
            if "year" in parse_name(table.names[self.date[0]]).roles:
                options = replace(options, date_order="ymd")
        clock = columns[self.clock[0]] if self.clock else None
        if len(self.clock) > 1:
            clock = _as_part(columns[self.clock[0]])
            for index in self.clock[1:]:
                clock = clock + ":" + _as_part(columns[index]).str.replace(r"^(\d)(\.|$)", "0${1}${2}")
        return read_times(date, clock, options)


def _as_part(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String).str.strip_chars().str.strip_suffix(".0")
    return text.set(text.is_in(["", "NaN"]).fill_null(False), None)


def read_zoned(
    table: Table, source: TimeColumns, columns: Mapping[int, pl.Series], options: ReadOptions
) -> tuple[pl.Series, str, str]:
    """The times, how they were written, and their zone with the reason for it."""
    times, how = source.read(table, columns, options)
    if zone_kind(columns[source.date[0]], how) == AS_WRITTEN and len(source.date) == 1:
        return times, how, AS_WRITTEN
    if options.timezone:
        return times, how, f"{options.timezone}, by --timezone"
    if not (times % DAY != 0).any():
        return times, how, "UTC, as dates without a time of day"
    own = (
        f"{name}: {cell}"
        for name, cells in zip(table.names, table.sample, strict=True)
        if ZONE_KEY.search(name)
        for cell in dict.fromkeys(cells)
        if not is_blank(cell)
    )
    written = columns[source.indexes[-1]]
    if re.search(r" [A-Za-z]+/[A-Za-z_/]+$", str(written.drop_nulls().first())):  # as in 09:30:00 US/Eastern
        own = (f"time zone: {zone}" for zone in written.str.extract(r"(\S+)$").drop_nulls().unique().sort())
    if not (statements := stated_zones([table.names[index] for index in source.indexes], [*table.about, *own])):
        return times, how, "UTC, since no zone is stated"
    readings = {"UTC": times}

    def read(zone: str) -> pl.Series:
        if zone not in readings:
            readings[zone] = source.read(table, columns, replace(options, timezone=zone))[0]
        return readings[zone]

    zone = settle_zone(statements, read)
    return read(zone), how, f"{zone}, as the file states"


def sample_times(table: Table, source: TimeColumns, options: ReadOptions) -> NDArray[np.float64] | None:
    """Rough times to weigh columns by: NaN in a blank row, and any order of day and month that fits."""
    cells = {index: pl.Series(table.sample[index], dtype=pl.String) for index in source.indexes}
    unit = options.time_unit or ("days" if mostly(table.sample[source.date[0]], looks_like_day_number) else None)
    for order in (options.date_order, "dmy", "mdy"):
        with contextlib.suppress(Unreadable):
            times, _ = source.read(table, cells, ReadOptions(date_order=order, time_unit=unit))
            return times.cast(pl.Float64).to_numpy() if times.null_count() < len(times) else None
    return None


def fitting(options: ReadOptions, table: Table) -> ReadOptions:
    """The options without those borrowed ones that are not about this table."""
    if not options.borrowed:
        return options
    has_column = (options.time_column or "").strip().lower() in map(str.lower, filter(None, table.names))
    needs_unit = not any(mostly(cells, looks_like_time) for cells in table.sample)
    return replace(
        options,
        time_column=options.time_column if has_column else None,
        time_unit=options.time_unit if needs_unit else None,
    )


def choose_time(table: Table, options: ReadOptions, named: int | None) -> TimeColumns:
    """Chooses the columns of the times. `named` is the column that the user has chosen."""
    in_parts = [TimeColumns(date, _clock(table, date)) for date in _dates_in_parts(table)]
    if named is not None:
        whole = (source for source in in_parts if named in source.date and not _holds_times(table, named))
        return next(whole, TimeColumns((named,), _clock(table, (named,))))
    everything = range(len(table.names))
    found = [TimeColumns((index,), _clock(table, (index,))) for index in everything if _holds_times(table, index)]
    if options.time_unit == "days":
        found = [source for source in found if mostly(table.sample[source.date[0]], looks_like_day_number)] or found
    if not (found := found + in_parts):
        found = [TimeColumns((index,), _clock(table, (index,))) for index in _last_resorts(table)][:1]
    if not found:
        raise Unreadable(
            f"no column has dates, or times since 1970. If one of {table.listed(everything)} does, name it with "
            "--time-column"
        )
    return found[0] if len(found) == 1 else _settle(table, found, options)


def _holds_times(table: Table, index: int) -> bool:
    cells, roles = table.sample[index], parse_name(table.names[index]).roles
    if mostly(cells, looks_like_day_number):
        is_unnamed = index == 0 and not roles - TIME and len(set(cells)) == len(cells) > 4 and _is_in_order(cells)
        return ("date" in roles and not roles & NO_PRICE) or is_unnamed
    if not mostly(cells, looks_like_time):
        return False
    is_number = mostly(cells, looks_like_epoch)
    return bool(roles & TIME) or not is_number or (not roles & (NO_PRICE | PRICE) and _is_in_order(cells))


def _is_in_order(cells: list[str]) -> bool:
    steps = np.diff(np.array(rough_numbers(cells))[[not is_blank(cell) for cell in cells]])
    return not len(steps) or float(max(np.mean(steps >= 0), np.mean(steps <= 0))) > 0.9


def _last_resorts(table: Table) -> Iterator[int]:
    """Columns that are read, so that the refusal can say what is wrong with their cells."""
    names = [parse_name(name) for name in table.names]
    yield from (index for index, name in enumerate(names) if name.roles & TIME)
    if any(name.words == {"open"} for name in names):  # some exchanges call a bar's time its id
        yield from (i for i, name in enumerate(names) if name.words == {"id"} and looks_like_epoch(table.sample[i][0]))
    if mostly(table.sample[0], looks_like_day_number) and _is_in_order(table.sample[0]) and not names[0].roles:
        yield 0


def _named_part(table: Table, role: str) -> int | None:
    names = (parse_name(name) for name in table.names)
    return next((i for i, name in enumerate(names) if role in name.roles and len(name.words) == 1), None)


def _dates_in_parts(table: Table) -> Iterator[tuple[int, ...]]:
    year, month, day = (_named_part(table, role) for role in ("year", "month", "day"))
    has_day = day is not None and mostly(table.sample[day], lambda cell: bool(re.fullmatch(r"\d\d?(\.0)?", cell)))
    if year is not None and month is not None and (has_day or day is None) and mostly(table.sample[year], _is_year):
        yield (year, month) if day is None else (year, month, day)
        return
    for at in range(len(table.names) - 2):
        is_unnamed = not any(parse_name(name).roles - {"year", "month", "day"} for name in table.names[at : at + 3])
        rows = [row for row in zip(*table.sample[at : at + 3], strict=True) if any(row)]
        if is_unnamed and rows and all(map(is_date_in_parts, rows)):
            yield at, at + 1, at + 2
            return


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(19|20|21)?\d\d(\.0)?", cell))


def _clock(table: Table, date: tuple[int, ...]) -> tuple[int, ...]:
    dates = table.sample[date[0]]
    whole_days = mostly(dates, lacks_clock) or all(is_blank(cell) or at_midnight(cell) for cell in dates)
    if len(date) == 1 and not (whole_days or all(re.fullmatch(r"\d{5}(\.0+)?|\d{6}|", cell) for cell in dates)):
        return ()
    parts = _clock_in_parts(table, date)

    def is_clock(index: int) -> bool:
        cells, name = table.sample[index], parse_name(table.names[index])
        if "fetched" in name.roles or mostly(cells, looks_like_clock):
            return "fetched" not in name.roles
        if name.roles & {"clock", "hour"} and not name.roles & (NO_PRICE | PRICE | RANGE | {"date", "stamp"}):
            return mostly(cells, lambda cell: bool(re.fullmatch(r"\d{1,6}|\d\d?(\.\d\d){1,2}|0[.,]\d{3,}", cell)))
        padded = all(re.fullmatch(r"[0-2]\d([0-5]\d){1,2}", cell) for cell in cells) and min(cells) < "1"
        return (
            index == date[-1] + 1
            and padded
            and not name.roles
            and (len(set(cells)) > 1 or not any(cells[0].strip("0")))
        )

    def qualifiers(index: int) -> set[str]:
        """A name's other words, such as "local" and "GMT", where a file has a date and a clock for each."""
        return {word for word in parse_name(table.names[index]).words if not parse_name(word).roles & TIME}

    clocks = [index for index in range(len(table.names)) if index not in date and is_clock(index)]
    clocks = [index for index in clocks if len(parts) < 2 or index not in parts]
    return (min(clocks, key=lambda index: qualifiers(index) != qualifiers(date[0])),) if clocks else parts


def _clock_in_parts(table: Table, date: tuple[int, ...]) -> tuple[int, ...]:
    """The columns of the hour, minute and second: by their names, or else as the small whole numbers that follow a date
    in parts which repeats."""
    hour, dates = _named_part(table, "hour"), list(zip(*(table.sample[index] for index in date), strict=True))
    if hour is None and (len(date) < 3 or len(set(dates)) == len(dates)):
        return ()
    parts: list[int] = []
    following = max(date) + 1 if hour is None else hour
    for role, most in (("hour", 24), ("minute", 59), ("second", 60)):
        if (index := _named_part(table, role)) is None:
            index, name = following, "".join(table.names[following : following + 1])
            if index == len(table.names) or (parse_name(name).roles and name.lower() != "min"):
                break
        cells = filter(None, table.sample[index])
        if not all(re.fullmatch(r"\d\d?(\.0)?", cell) and float(cell) <= most for cell in cells):
            break
        parts.append(index)
        following = index + 1
    return tuple(parts)


def _settle(table: Table, found: list[TimeColumns], options: ReadOptions) -> TimeColumns:
    @cache
    def times(source: TimeColumns) -> NDArray[np.float64]:
        read = sample_times(table, source, options)
        return np.full(len(table.sample[0]), np.nan) if read is None else read

    ballot = Ballot(found)
    _weigh_names(table, ballot)
    _weigh_behaviour(table, ballot, {source: own[~np.isnan(own)] for source in found for own in [times(source)]})

    def alike(one: TimeColumns, other: TimeColumns) -> bool:
        """Whether they are two times of the same bars or trades, such as when each began and ended."""
        apart, steps = np.abs(times(one) - times(other)), np.abs(np.diff(times(one)))
        if np.isnan(apart).all():
            return True
        step = 0 if np.isnan(steps).all() else np.nanmedian(steps)
        return bool(np.nanmedian(apart) <= max(5 * DAY, 2 * step))

    best, *rivals = ballot.front(alike)
    if rivals:
        listed = table.listed([source.date[0] for source in (best, *rivals)])
        raise Unreadable(f"it is ambiguous which column is the time: {listed}. Choose one with --time-column")
    return best


def _weigh_names(table: Table, ballot: Ballot[TimeColumns]) -> None:
    def named(*roles: str) -> set[TimeColumns]:
        return {each for each in ballot.points if parse_name(table.names[each.date[0]]).roles.intersection(roles)}

    def cells(source: TimeColumns) -> list[str]:
        return table.sample[source.date[0]]

    def has_own_clock(source: TimeColumns) -> bool:
        return len(source.date) == 1 and not mostly(
            cells(source), lambda cell: lacks_clock(cell) or looks_like_day_number(cell)
        )

    def is_finest(source: TimeColumns) -> bool:
        """Whether it has the finest unit among the columns of its name.

        Without names, or with t and T, a trade's id can pass for seconds.
        """
        name = table.names[source.date[0]].lower()
        digits = {
            each: len(cells(each)[0].split(".")[0])
            for each in ballot.points
            if table.names[each.date[0]].lower() == name
        }
        return min(digits.values()) + 2 <= digits[source] == max(digits.values())

    as_time = named(*TIME, "year")
    ballot.weigh(-64, named("late", "fetched").__contains__)
    ballot.weigh(-8, named("fetched").__contains__)
    ballot.weigh(32, lambda each: each in as_time or len(each.date) > 1 or mostly(cells(each), looks_like_date))
    ballot.weigh(-8, lambda each: len(each.date) > 1)  # beside a whole date, its parts were probably made from it
    ballot.weigh(-30, lambda each: len(each.date) == 2)
    ballot.weigh(14, named("start").__contains__)
    ballot.weigh(12, has_own_clock)
    ballot.weigh(11, lambda each: each.clock and not has_own_clock(each))
    ballot.weigh(LEAD, as_time.__contains__)
    ballot.weigh(12, is_finest)
    ballot.weigh(2, lambda each: each in as_time and mostly(cells(each), looks_like_epoch))
    ballot.weigh(1, named("utc").__contains__)


def _weigh_behaviour(table: Table, ballot: Ballot[TimeColumns], times: dict[TimeColumns, NDArray[np.float64]]) -> None:
    def is_number(source: TimeColumns) -> bool:
        return mostly(table.sample[source.date[0]], looks_like_epoch)

    def may_be_id(source: TimeColumns) -> bool:
        name = parse_name(table.names[source.date[0]])
        return is_number(source) and (name.words == {"t"} or not name.roles & TIME)

    def counts(source: TimeColumns) -> bool:
        steps = np.abs(np.diff([int(cell) for cell in table.sample[source.date[0]] if cell.isdecimal()]))
        return len(steps) > 2 and steps.min() > 0 and np.median(steps) <= 3

    def is_usual(source: TimeColumns) -> bool:
        return len(times[source]) > 0 and bool(
            not is_number(source) or _USUAL_US[0] <= np.median(times[source]) < _USUAL_US[1]
        )

    sure = [own for source, own in times.items() if is_usual(source) and (not may_be_id(source) or _are_bars(own))]
    widest = max((np.ptp(own) for own in sure), default=0)
    days = [own for own in sure if len(own) == len(set(own)) > 1 and not (own % DAY).any()]
    for source, own in times.items():
        if not len(own):
            ballot.give(source, -LEAD / 2)  # it may only be damaged, which its reading will say
            continue
        stands_still = np.ptp(own) * 50 < widest and (widest >= DAY or not np.ptp(own)) and len(own) > 2
        ballot.give(source, -200 * bool(stands_still))  # as the time of a download does
        if days and len(days[0]) == len(own):  # beside one date for each row, it may say when that row was fetched
            is_named, its_days = parse_name(table.names[source.date[0]]).roles & TIME, own // DAY * DAY
            ballot.give(source, -30 * bool(np.mean(its_days > days[0] if is_named else its_days != days[0]) > 0.5))
        finer = (other for other in sure if len(other) == len(own) and len(set(other)) > 2 * len(set(own)))
        ballot.give(source, -70 * any(np.mean(other // DAY * DAY == own) > 0.5 for other in finer))  # only their dates
        ballot.give(source, -50 * (not is_usual(source)) + 4 * _are_bars(own))
        ballot.give(source, 0.5 * all(own[0] <= other[0] for other in times.values() if len(other)))  # a bar's start
        if may_be_id(source):
            ballot.give(source, -20 * counts(source))
            ballot.give(source, LEAD * bool(np.ptp(own) >= SECOND and len(set(own)) < len(own) < 4 * len(set(own))) / 2)


def _are_bars(times: NDArray[np.float64]) -> bool:
    """Whether the times are evenly spaced, and further apart than ids are."""
    steps = np.abs(np.diff(times))
    return len(steps) > 2 and bool(np.mean(steps == np.median(steps)) > 0.5 and np.median(steps) >= 10 * SECOND)
