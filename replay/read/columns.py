"""What each column of a table is for."""

import re
from typing import NamedTuple

from agent.tables.numbers import looks_numeric
from agent.tables.options import ReadOptions
from agent.tables.table import Table, mostly
from agent.tables.time_columns import TimeColumns, choose_time, sample_times
from agent.tables.time_forms import looks_like_date
from agent.tables.words import parse_name
from replay.read.price_columns import choose_price, named_range

_SIDES = ("BUY", "SELL", "TRUE", "FALSE", "BID", "ASK")


class Layout(NamedTuple):
    """The columns of a table that hold the times, the price and the symbol."""

    time: TimeColumns
    price: int
    symbol: int | None
    range: list[int]  # open, high and low, where there are any: the rows are then bars


class Choice(NamedTuple):
    """A `Layout` in its released form, which has room for one column of the date and one of the clock."""

    time: int
    clock: int | None
    price: int
    symbol: int | None
    range: list[int]


def symbol_key(symbol: str) -> str:
    return re.sub(r"[\W_]", "", symbol).upper()


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    time, *others = choose_layout(table, options)
    return Choice._make([time.date[0], next(iter(time.clock), None), *others])


def choose_layout(table: Table, options: ReadOptions) -> Layout:
    time = choose_time(table, options, table.named(options.time_column, "--time-column"))
    rest = [
        index
        for index, cells in enumerate(table.sample)
        if index not in time.indexes and not mostly(cells, lambda cell: looks_like_date(cell) and not cell.isdigit())
    ]
    if (price := table.named(options.price_column, "--price-column")) is None:
        price, bar = choose_price(table, rest, options.symbol, lambda: sample_times(table, time, options))
    else:
        bar = named_range(table, rest)
    name = table.names[time.date[0]]
    if name and not options.time_column and (own := [at for at in range(price) if table.names[at] == name][1:]):
        time = choose_time(table, options, own[-1])  # series that stand side by side each have their own dates
    return Layout(time, price, symbol_column(table, [index for index in rest if index != price], options.symbol), bar)


def _looks_like_symbol(cell: str) -> bool:
    return bool(re.fullmatch(r"[A-Z][A-Z0-9/_-]{2,19}", cell)) and cell not in _SIDES


def symbol_column(table: Table, rest: list[int], wanted: str | None) -> int | None:
    """The column of symbols, if there is one.

    A column of any name will do if it holds the symbol that was asked for.
    """

    def holds_it(index: int) -> bool:
        return bool(wanted) and symbol_key(wanted or "") in map(symbol_key, set(table.sample[index]))

    def is_one(index: int) -> bool:
        words, cells = parse_name(table.names[index]).words, table.sample[index]
        if any(re.fullmatch(r"\d*[.,]\d+", cell) for cell in cells):
            return False
        if words in ({"s"}, set()):
            return not table.names[index].strip("sS") and mostly(cells, _looks_like_symbol)
        return words != {"id"} and all(word == "id" or "symbol" in parse_name(word).roles for word in words)

    def rank(index: int) -> tuple[bool, ...]:
        cells, words = table.sample[index], parse_name(table.names[index]).words
        is_usual = words & {"symbol", "ticker", "pair"}
        return not holds_it(index), mostly(cells, looks_numeric), not is_usual, len(set(cells) - {""}) < 2

    found = [i for i in rest if is_one(i) or (holds_it(i) and not mostly(table.sample[i], looks_numeric))]
    return min(found, key=rank, default=None)
