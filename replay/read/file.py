"""One file, from bytes to ticks."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import InputError, excerpt
from agent.core.times import DAY, iso
from replay.fetch.cache import verified_checksum
from replay.read.columns import Choice, choose_columns
from replay.read.delimited import Delimited
from replay.read.numbers import first_true, plainly_decimal, read_prices
from replay.read.options import NoPrices, ReadOptions, Unreadable
from replay.read.structured import ArrowTable, json_table
from replay.read.table import Table, is_blank
from replay.read.times import read_times
from replay.read.unpack import as_utf8


@dataclass(frozen=True)
class Reading:
    """How a file was read."""

    name: str
    format: str
    time_column: str
    time_format: str
    price_column: str
    price_format: str
    symbol: str | None
    order: str
    bars: bool
    skipped: dict[str, int]
    checksum: str | None  # of a fetched history


class Empty(InputError):
    """A file without prices."""


def read_file(name: str, data: bytes, options: ReadOptions) -> tuple[Reading, NDArray[np.int64], NDArray[np.float64]]:
    """Times come out in order, and equal ones in the order of the file."""
    try:
        arrow = data.startswith((b"PAR1", b"ARROW1"))
        data = data if arrow else as_utf8(data)
        if not data or data.isspace():
            raise NoPrices("it is empty")
        is_json = not arrow and re.match(rb'\s*(\{|\[\s*[\[{\]\d"])', data)
        table = ArrowTable(data) if arrow else json_table(data, options.symbol) if is_json else Delimited(data)
    except Unreadable as error:
        raise _refusal(name, error) from None
    return read_table(name, table, options, data)


def read_table(
    name: str, table: Table, options: ReadOptions, data: bytes = b""
) -> tuple[Reading, NDArray[np.int64], NDArray[np.float64]]:
    """`data` is the file that the table came from, if it has one."""
    try:
        if not table.sample or not table.sample[0]:
            raise NoPrices("it is empty: there are no rows of prices")
        return _read_table(name, table, data, options)
    except Unreadable as error:
        raise _refusal(name if error.row is None else f"{name}, {table.place(error.row)}", error) from None


def _refusal(place: str, error: Unreadable) -> InputError:
    return (Empty if isinstance(error, NoPrices) else InputError)(f"{place}: {error}")


def _read_table(
    name: str, table: Table, data: bytes, options: ReadOptions
) -> tuple[Reading, NDArray[np.int64], NDArray[np.float64]]:
    choice = choose_columns(table, options)
    columns = table.load(_hoped_types(table, choice, options))
    if columns[choice.time].is_empty():
        raise NoPrices("it is empty: there are no rows of prices")
    skipped, symbol = Counter(table.skipped), None
    if choice.symbol is not None:
        symbol, ours = _one_symbol(columns[choice.symbol], options.symbol)
        if not ours.all():
            skipped["another symbol"] = int((~ours & columns[choice.time].is_not_null()).sum())
            columns = {index: column.set(~ours, None) for index, column in columns.items()}
    clock = None if choice.clock is None else columns[choice.clock]
    times, time_format = read_times(columns[choice.time].rename(table.names[choice.time]), clock, options)
    siblings = [cell for index in choice.range for cell in table.sample[index]]
    prices, price_format = read_prices(columns[choice.price], siblings, options.decimal, _is_european(table, choice))
    if (row := first_true(times.is_null() & prices.is_not_null())) is not None:
        raise Unreadable("it has a price but no time", row)
    skipped["no price (empty or NaN)"] += prices.null_count() - skipped["another symbol"]
    skipped["a price of 0"] += int((prices == 0).sum())
    keep = (prices > 0).fill_null(False)
    if not keep.any():
        raise NoPrices("it is empty: no row has a price")
    if not keep.all():
        times, prices = times.filter(keep), prices.filter(keep)
    time_values, values = times.to_numpy(), prices.to_numpy()
    last_field = isinstance(table, Delimited) and choice.price == len(table.names) - 1 and data[-1:].isdigit()
    if last_field and len(values) > 1 and keep[-1] and values[-1] * 5 < values[-2]:
        raise Unreadable("it looks cut off in the middle of its last price", len(keep) - 1)
    if (
        isinstance(table, Delimited)
        and len(table.names) - 1 in (choice.time, choice.clock)
        and table.ends_in_a_cut_time()
    ):
        raise Unreadable("it looks cut off in the middle of its last time", len(keep) - 1)

    order = "oldest first"
    if (time_values[1:] < time_values[:-1]).any():
        order = "newest first" if (time_values[1:] <= time_values[:-1]).all() else "out of order"
        ranks = np.argsort(time_values, kind="stable")
        time_values, values = time_values[ranks], values[ranks]
    if (stray_us := _stray(time_values)) is not None:
        row = int(keep.arg_true()[int((times == stray_us).arg_true()[0])])
        raise Unreadable(f"the time looks damaged: it reads as {iso(stray_us)}, years away from all the others", row)
    bars = bool(choice.range) or "clos" in table.names[choice.price].lower()
    if (choice.range or (bars and not options.price_column)) and (same := time_values[1:] == time_values[:-1]).any():
        repeats = same & (values[1:] == values[:-1])
        if (clashes := int((same & ~repeats).sum())) * 10 > len(values):
            raise Unreadable(
                f"{clashes:,} bars share their time with another. It may hold several series, or need another "
                "--time-column" + ("" if choice.range else ". If they are trades, give --price-column")
            )
        skipped["a repeated bar"] += int(repeats.sum())
        time_values, values = time_values[np.append(True, ~repeats)], values[np.append(True, ~repeats)]
    time_label = " + ".join(table.label(index) for index in (choice.time, choice.clock) if index is not None)
    checksum = (
        verified_checksum(name, data, time_values, values)
        if table.kind == "Parquet" and options == ReadOptions()
        else None
    )
    reading = Reading(
        name,
        table.kind,
        time_label,
        time_format,
        table.label(choice.price),
        price_format,
        symbol,
        order,
        bars,
        dict(+skipped),
        checksum,
    )
    return reading, time_values, values


def _stray(times_us: NDArray[np.int64]) -> int | None:
    """A lone first or last time that is far from the rest, as when a digit is lost."""
    if len(times_us) < 5:
        return None
    far_us = max(5 * 365 * DAY, 10 * int(times_us[-2] - times_us[1]))
    return next(
        (int(times_us[end]) for end, near in ((0, 1), (-1, -2)) if abs(times_us[end] - times_us[near]) > far_us), None
    )


def _is_european(table: Table, choice: Choice) -> bool:
    """Whether a point may well separate thousands."""
    dotted = re.match(r"\d\d?\.\d\d?\.\d\d", table.sample[choice.time][0])
    return "semicolons" in table.kind or ("tabs" in table.kind and bool(dotted))


def _hoped_types(table: Table, choice: Choice, options: ReadOptions) -> dict[int, pl.DataType]:
    types: dict[int, pl.DataType] = {index: pl.String() for index in choice[:4] if isinstance(index, int)}
    if choice.clock is None and table.sample[choice.time][0].isdigit():
        types[choice.time] = pl.Int64()
    if options.decimal == "point" or (
        options.decimal is None and plainly_decimal(table.sample[choice.price], _is_european(table, choice))
    ):
        types[choice.price] = pl.Float64()
    return types


def symbol_key(symbol: str) -> str:
    return re.sub(r"[\W_]", "", symbol).upper()


def _one_symbol(column: pl.Series, wanted: str | None) -> tuple[str | None, pl.Series]:
    """The symbol, and the rows that are its own or have none."""
    column = column.cast(pl.String)
    found = [symbol for symbol in column.unique(maintain_order=True).drop_nulls() if not is_blank(symbol.strip())]
    keys = {symbol_key(symbol) for symbol in found}
    listed = excerpt(", ".join(found[:20]))
    if wanted is None and len(keys) > 1:
        raise Unreadable(f"it holds several symbols ({listed}); choose one with --symbol")
    if wanted is not None and found and symbol_key(wanted) not in keys:
        raise NoPrices(f"it is empty for --symbol {excerpt(wanted)}: it holds {listed}")
    others = [symbol for symbol in found if wanted is not None and symbol_key(symbol) != symbol_key(wanted)]
    return next((symbol.strip() for symbol in found if symbol not in others), None), ~column.is_in(others).fill_null(
        False
    )
