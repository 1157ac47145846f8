"""The reading of one table, from its columns to ticks."""

import re
from collections import Counter

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.tables.numbers import first_true, plainly_decimal
from agent.tables.options import NoPrices, ReadOptions, Unreadable
from agent.tables.table import Table, is_blank
from agent.tables.time_columns import read_zoned
from agent.tables.time_forms import looks_like_clock, looks_like_time
from agent.tables.words import parse_name
from replay.fetch.cache import verified_checksum
from replay.read import sanity
from replay.read.columns import Layout, choose_layout, symbol_key
from replay.read.forecast_columns import forecast_layout
from replay.read.numbers import check_range, parse_prices
from replay.read.price_columns import is_named
from replay.read.ranges import range_columns, read_ranges, sound
from replay.read.reading import Part, Ranges, Reading
from replay.read.scale import implied_decimals, scaled


def read_ticks(name: str, table: Table, data: bytes, options: ReadOptions) -> Part:
    layout, options = forecast_layout(table, options) if options.forecasts else (_layout(table, options), options)
    columns = table.load(types := _hoped_types(table, layout, options))
    if columns[layout.price].is_empty():
        raise NoPrices("it is empty: there are no rows of prices")
    skipped, symbol = Counter(table.skipped), None
    if (live := _live_quote(columns[layout.time.date[0]])) is not None:
        skipped["a live quote with no date"] = 1
        columns = {index: column.clone().scatter(live, None) for index, column in columns.items()}
    others = "not marked as this forecast" if options.forecasts else "another symbol"
    if layout.symbol is not None:
        symbol, ours = _one_symbol(columns[layout.symbol], options.symbol)
        if options.forecasts and options.symbol and symbol:
            ours &= (columns[layout.symbol].cast(pl.String).str.strip_chars() != "").fill_null(False)
        if not ours.all():
            skipped[others] = int((~ours & columns[layout.time.date[0]].is_not_null()).sum())
            columns = {index: column.set(~ours, None) for index, column in columns.items()}
    times, time_format, zone = read_zoned(table, layout.time, columns, options)
    factor = options.price_scale or float(f"1e-{implied_decimals(table, layout.price)}")
    prices, style = _read_prices(table, layout, columns[layout.price], options, factor)
    if (row := first_true(times.is_null() & prices.is_not_null())) is not None:
        raise Unreadable("it has a price but no time", row)
    blank = f"no {'forecast' if options.forecasts else 'price'} (empty or NaN)"
    skipped[blank] += prices.null_count() - skipped[others] - (live is not None)
    skipped["a price of 0"] += int((prices == 0).sum())
    keep = (prices > 0).fill_null(False)
    if not keep.any():
        raise NoPrices(f"no row has a price: {excerpt(table.label(layout.price))} is blank or 0 in all {len(keep):,}")
    sanity.check_no_spill(table, layout.price, prices)
    if not keep.all():
        times, prices = times.filter(keep), prices.filter(keep)
    times_us, values = times.to_numpy(), prices.to_numpy()
    sanity.check_not_cut(table, layout, values, keep, data)
    if not options.decimal:
        sanity.check_thousands(values, keep)

    order = "oldest first"
    if (times_us[1:] < times_us[:-1]).any():
        order = "newest first" if (times_us[1:] <= times_us[:-1]).all() else "out of order"
        sanity.check_one_format(table, layout, order)
        ranks = np.argsort(times_us, kind="stable")
        times_us, values = times_us[ranks], values[ranks]
    sanity.check_no_stray(times_us, times, keep)
    bars = bool(layout.range) or "clos" in table.names[layout.price].lower()
    if options.forecasts:
        sanity.check_one_forecast(table, layout, times_us, values)
    elif (same := times_us[1:] == times_us[:-1]).any():
        are_bars = bool(layout.range) or (bars and not options.price_column)
        sanity.check_one_series(table, layout, options, same, values, are_bars)
        if are_bars:
            repeats = same & (values[1:] == values[:-1])
            skipped["a repeated bar"] += int(repeats.sum())
            times_us, values = times_us[np.append(True, ~repeats)], values[np.append(True, ~repeats)]
    ranges: tuple[Ranges, ...] = ()
    wanted = options.ranges and range_columns(table, layout, bool(options.price_column))
    if wanted and (found := read_ranges(table, types, wanted, keep, style.removeprefix("decimal "), factor)):
        ranges = sound(Ranges(times.to_numpy(), prices.to_numpy(), *found))
    is_ours = table.kind == "Parquet" and options == ReadOptions(ranges=options.ranges)
    by_name = is_named(table, layout.price, options.symbol)
    reading = Reading(
        name,
        table.kind,
        layout.time.label(table),
        time_format,
        table.label(layout.price),
        style if factor == 1 else f"{style}, times {factor:g}",
        symbol,
        order,
        bars,
        dict(+skipped),
        verified_checksum(name, data, times_us, values) if is_ours else None,
        zone,
        bool(symbol) or by_name or table.chose_symbol,
        ranges,
    )
    return reading, times_us, values


def _layout(table: Table, options: ReadOptions) -> Layout:
    try:
        layout = choose_layout(table, options)
    except Unreadable:  # numbers that have split in two leave too many columns to choose from
        for index in range(len(table.names)):
            sanity.check_not_split(table, index)
        raise
    sanity.check_no_order_book(table)
    if not options.price_column:
        sanity.check_not_split(table, layout.price)
    return layout


def _live_quote(dates: pl.Series) -> int | None:
    """The row at either end that has only a time of day, as some sites add for the day that is under way."""
    if dates.dtype != pl.String or len(dates) < 2:
        return None
    for end, beside in ((0, 1), (len(dates) - 1, len(dates) - 2)):
        if looks_like_clock((dates[end] or "").strip()) and looks_like_time((dates[beside] or "").strip()):
            return end
    return None


def _read_prices(
    table: Table, layout: Layout, column: pl.Series, options: ReadOptions, factor: float
) -> tuple[pl.Series, str]:
    others = (index for index in range(len(table.names)) if index not in (layout.price, *layout.time.indexes))
    siblings = (cell for index in others for cell in table.sample[index])
    prices, style = parse_prices(column, siblings, options.decimal, _is_european(table, layout))
    prices = scaled(prices, factor)
    check_range(prices, column)
    return prices, style


def _is_european(table: Table, layout: Layout) -> bool:
    """Whether a point may well separate thousands."""
    dotted = re.match(r"\d\d?\.\d\d?\.\d\d", table.sample[layout.time.date[0]][0])
    is_foreign = any(parse_name(name).has_comma for name in table.names) and "JSON" not in table.kind
    is_foreign |= bool(re.search("Rp|IDR|₫|VND", table.sample[layout.price][0]))
    is_quoted = table.quotes_numbers and not parse_name(table.names[layout.price]).roles
    return is_foreign or "semicolons" in table.kind or (bool(dotted) and ("tabs" in table.kind or is_quoted))


def _hoped_types(table: Table, layout: Layout, options: ReadOptions) -> dict[int, pl.DataType]:
    wanted = (*layout.time.indexes, layout.price, layout.symbol)
    types: dict[int, pl.DataType] = {index: pl.String() for index in wanted if index is not None}
    (time, *others), cells = layout.time.indexes, table.sample[layout.price]
    if not others and table.sample[time][0].isdigit():
        types[time] = pl.Int64()
    if options.decimal == "point" or (options.decimal is None and plainly_decimal(cells, european=True)):
        types[layout.price] = pl.Float64()
    elif all(cell.isdigit() for cell in cells):  # if a mark comes later, it is read as text and weighed
        types[layout.price] = pl.Int64()
    return types


def _one_symbol(column: pl.Series, wanted: str | None) -> tuple[str | None, pl.Series]:
    """The symbol, and the rows that are its own or have none."""
    column = column.cast(pl.String)
    found = [symbol for symbol in column.unique(maintain_order=True).drop_nulls() if not is_blank(symbol.strip())]
    keys = {symbol_key(symbol) for symbol in found}
    listed = excerpt(", ".join(found[:20]))
    if wanted is None and len(keys) > 1:
        raise Unreadable(f"it holds several symbols ({listed}); choose one with --symbol")
    if wanted is not None and found and symbol_key(wanted) not in keys:
        raise NoPrices(f"it has no rows for --symbol {excerpt(wanted)}: it holds {listed}")
    others = [symbol for symbol in found if wanted is not None and symbol_key(symbol) != symbol_key(wanted)]
    own = next((symbol.strip() for symbol in found if symbol not in others), None)
    return own, ~column.is_in(others).fill_null(False)
