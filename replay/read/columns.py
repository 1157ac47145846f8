"""Which column is the time, and which the price: by name where there are names, and by content where there are none."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import excerpt
from replay.read.numbers import looks_numeric, rough_numbers
from replay.read.options import ReadOptions, Unreadable
from replay.read.table import Table, is_blank
from replay.read.times import (
    at_midnight,
    lacks_clock,
    looks_like_clock,
    looks_like_date,
    looks_like_epoch,
    looks_like_time,
    read_times,
)


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_TIME = _set(
    "time timestamp datetime date day unix unixtime epoch ts t mts dt at start opentime datum zeit fecha "
    "hora data heure dtyyyymmdd дата 日期 时间 日付"
)
_CLOSE = _set(
    "close closing c closeprice schluss schlusskurs cierre clôture cloture fechamento chiusura "
    "закрытие 收盘 收盘价 終値"
)
_PRICE = _set("price prices last p px rate mid kurs preis prix precio preço prezzo цена zuletzt dernier último 价格")
_QUOTE = _set("bid ask")
_RANGE = _set("open high low o h l opening eröffnung hoch tief")
_OTHER = _set(
    "volume vol v amount qty quantity size cap change return pct count trades id prev previous spread "
    "dividends splits fee total volumen"
)
_LESSER = _set("adj adjusted weighted avg average vwap")
_SYMBOL = _set(
    "symbol ticker pair instrument market asset coin product name currency slug s "
    "code tic crypto token base stock contract secid"
)
_CLOCK = _set("time hour uhrzeit zeit heure hora ora время 时间")


class Choice(NamedTuple):
    time: int
    clock: int | None  # the time of day, where it has a column of its own
    price: int
    symbol: int | None
    range: list[int]  # open, high and low, where there are any: the rows are then bars


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = set(re.findall(r"[^\W\d_]+", spaced))
    words = words if len(words) == 1 else {word for word in words if len(word) > 1}
    words |= set(re.findall(r"\.([ohlc])$", name))  # nested JSON, such as mid.c
    if words & (_CLOSE | _PRICE | _RANGE):
        words.discard("day")
    return words | {
        word for word in ("time", "close", "price", "volume", "adj") if any(word in whole for whole in words)
    }


def known_name(name: str, role: str | None = None) -> bool:
    roles = {"time": _TIME, "price": _CLOSE | _PRICE, None: _TIME | _CLOSE | _PRICE | _RANGE | _QUOTE}
    return len(name) < 60 and bool(_words(name) & roles[role]) and not looks_like_time(name)


def _mostly(cells: Sequence[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in cells[:40] if not is_blank(cell)] or [cell for cell in cells if not is_blank(cell)]
    return bool(filled) and 2 * sum(map(test, filled)) >= len(filled)


def _listed(table: Table, columns: Sequence[int]) -> str:
    return excerpt(
        ", ".join(f"{index + 1} ({table.names[index]})" if table.names[index] else str(index + 1) for index in columns),
        240,
    )


def _named(table: Table, name: str, flag: str) -> int:
    matches = [index for index, own in enumerate(table.names) if own.lower() == name.strip().lower()]
    if not matches and name.isdecimal() and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    if len(matches) != 1:
        raise Unreadable(
            f"{flag} {excerpt(name)!r} does not name one of the columns {_listed(table, range(len(table.names)))}"
        )
    return matches[0]


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    words = [_words(name) for name in table.names]
    time = (
        _named(table, options.time_column, "--time-column")
        if options.time_column
        else _time_column(table, words, options)
    )
    clock = _clock_column(table, words, time)
    rest = [
        index
        for index, cells in enumerate(table.sample)
        if index not in (time, clock) and not _mostly(cells, lambda cell: looks_like_date(cell) and not cell.isdigit())
    ]
    symbols = [index for index in rest if words[index] and words[index] <= _SYMBOL | {"id"} and words[index] != {"id"}]
    symbols += [index for index in rest if not table.names[index] and _mostly(table.sample[index], _looks_like_symbol)]
    symbols = [index for index in symbols if words[index] != {"s"} or _mostly(table.sample[index], _looks_like_symbol)]
    symbols = [index for index in symbols if not any(re.fullmatch(r"\d*[.,]\d+", cell) for cell in table.sample[index])]
    symbols.sort(
        key=lambda index: (
            _mostly(table.sample[index], looks_numeric),
            not words[index] & {"symbol", "ticker", "pair"},
            len(set(table.sample[index]) - {""}) < 2,
        )
    )
    bar = [index for index in rest if words[index] & _RANGE and not words[index] & (_TIME | _OTHER)]
    if options.price_column:
        price = _named(table, options.price_column, "--price-column")
    else:
        price, bar = _price_column(table, words, rest, time, bar, options.symbol)
        if "commas" in table.kind and not any(map(known_name, table.names[price : price + 2])):
            _check_not_split(table, price)
    return Choice(time, clock, price, next((index for index in symbols if index != price), None), bar)


def _clock_column(table: Table, words: list[set[str]], time: int) -> int | None:
    def is_clock(index: int) -> bool:
        cells = table.sample[index]
        if words[index] & _CLOCK and words[index] <= _CLOCK | {"utc", "gmt", "local", "trade", "bar"}:
            return _mostly(cells, lambda cell: bool(re.fullmatch(r"\d{1,6}|\d\d?(\.\d\d){1,2}", cell)))
        padded = all(re.fullmatch(r"[0-2]\d([0-5]\d){1,2}", cell) for cell in cells) and min(cells) < "1"
        return index == time + 1 and padded

    dates = table.sample[time]
    if not _mostly(dates, lacks_clock) and not all(is_blank(cell) or at_midnight(cell) for cell in dates):
        return None
    others = (index for index in range(len(words)) if index != time)
    return next((index for index in others if _mostly(table.sample[index], looks_like_clock) or is_clock(index)), None)


def _check_not_split(table: Table, price: int) -> None:
    """Without names, 42,162.50 can pass for two columns."""
    if price + 1 < len(table.names):
        pairs = [f"{a},{b}" for a, b in zip(table.sample[price], table.sample[price + 1], strict=True)]
        if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}(\.\d+)?", pair) for pair in pairs):
            raise Unreadable(
                f"{pairs[0]} is ambiguous: it may be one number or two columns. "
                "Put numbers in quotes, or give --price-column",
                0,
            )


def _looks_like_symbol(cell: str) -> bool:
    return bool(re.fullmatch(r"[A-Z][A-Z0-9/_-]{2,19}", cell)) and cell not in (
        "BUY",
        "SELL",
        "TRUE",
        "FALSE",
        "BID",
        "ASK",
    )


def _time_column(table: Table, words: list[set[str]], options: ReadOptions) -> int:
    def rank(index: int) -> tuple[bool, ...]:
        own, cells = words[index], table.sample[index]
        return (
            bool(own & {"close", "end", "high", "low", "updated", "local", "received"}),
            not own & _TIME and not _mostly(cells, looks_like_date),
            not own & {"open", "start"},
            _mostly(cells, lacks_clock),
            not (own & _TIME and _mostly(cells, looks_like_epoch)),
            not own & {"utc", "gmt"},
        )

    def ordered(cells: list[str]) -> bool:
        steps = np.diff(np.array(rough_numbers(cells))[[not is_blank(cell) for cell in cells]])
        return not len(steps) or float(max(np.mean(steps >= 0), np.mean(steps <= 0))) > 0.9

    found = [
        index
        for index, cells in enumerate(table.sample)
        if _mostly(cells, looks_like_time)
        and (
            words[index] & _TIME
            or not _mostly(cells, looks_like_epoch)
            or (not words[index] & (_OTHER | _CLOSE | _PRICE) and ordered(cells))
        )
    ]
    if not found:
        found = [index for index, own in enumerate(words) if own & _TIME][:1]
    if not found and {"open"} in words:  # some exchanges call a bar's time its id
        found = [index for index, own in enumerate(words) if own == {"id"} and looks_like_epoch(table.sample[index][0])]
    if not found:
        raise Unreadable(f"no column holds times; choose one of {_listed(table, range(len(words)))} with --time-column")
    best = [index for index in found if rank(index) == min(map(rank, found))]
    # Without names, or with t and T, a trade's id can pass for seconds. The finer unit is the time.
    alike = [index for index in best if table.names[index].lower() == table.names[best[0]].lower()]
    return max(alike, key=lambda index: len(table.sample[index][0].split(".")[0]))


def _price_column(
    table: Table, words: list[set[str]], rest: list[int], time: int, bar: list[int], symbol: str | None
) -> tuple[int, list[int]]:
    def tier(index: int) -> int | None:
        """How good a column's name is for the price: 0 is best, and None rules it out."""
        own = words[index]
        if own & (_OTHER | _RANGE | _TIME) or not own & (_CLOSE | _PRICE | _QUOTE):
            return None
        if own & _LESSER:
            return 3
        if own & _QUOTE:
            return 2
        if bar and own & _CLOSE:
            return 0 if own <= _CLOSE else 1
        return 2 if bar else 1

    tiers = {
        index: rank
        for index in rest
        if (rank := tier(index)) is not None and not _mostly(table.sample[index], str.isalpha)
    }
    best = [index for index, rank in tiers.items() if rank == min(tiers.values())]
    if not best:
        numeric = [
            index
            for index in rest
            if _mostly(table.sample[index], looks_numeric) and not words[index] & (_OTHER | _TIME)
        ]
        if not bar and (found := _bar_by_content(table, numeric, time)):
            return found
        best = [index for index in numeric if index not in bar]
        if len(best) > 1:
            best = [
                index for index in best if _moves_like_a_price(np.array(rough_numbers(table.sample[index])))
            ] or best
    if len(best) > 1 and symbol:
        best = [index for index in best if symbol.lower() in table.names[index].lower().split()] or best
    if not best:
        raise Unreadable(
            f"no column holds closing prices; choose one of {_listed(table, range(len(words)))} with --price-column"
        )
    if len(best) > 1:
        raise Unreadable(
            f"it is ambiguous which column is the price: {_listed(table, best)}. Choose one with --price-column"
        )
    return best[0], bar


def _moves_like_a_price(values: NDArray[np.float64]) -> bool:
    """Not wildly, as amounts do, and not by counting, as ids do."""
    values = values[values > 0]
    if len(values) < 10:
        return len(values) > 0
    steps = np.diff(values)
    counts = bool(np.all(values % 1 == 0) and (np.all(steps == 1) or np.all(steps == -1)))
    return not counts and float(np.percentile(np.abs(np.diff(np.log(values))), 75)) < 0.25


def _is_newest_first(cells: list[str]) -> bool | None:
    try:
        times = read_times(pl.Series(cells), None, ReadOptions())[0].drop_nulls()
    except Unreadable:
        return None
    return bool(times[0] > times[-1]) if times.n_unique() > 1 else None


def _bar_by_content(table: Table, numeric: list[int], time: int) -> tuple[int, list[int]] | None:
    """Four neighbours of which one is always the highest and one the lowest. The close leads to the next open."""
    for at in range(len(numeric) - 3):
        four = numeric[at : at + 4]
        values = np.array([rough_numbers(table.sample[index]) for index in four])
        values = values[:, np.all(values > 0, axis=0)]
        if not values.size or np.median(values.max(axis=0) / values.min(axis=0)) > 1.5:
            continue
        newest_first = _is_newest_first(table.sample[time])
        if newest_first:
            values = values[:, ::-1]
        closes = {}
        for high, low in itertools.permutations(range(4), 2):
            if np.mean((values[high] == values.max(axis=0)) & (values[low] == values.min(axis=0))) >= 0.98:
                first, second = (index for index in range(4) if index not in (high, low))
                gaps = [np.abs(values[a, 1:] - values[b, :-1]).sum() for a, b in ((first, second), (second, first))]
                backwards = newest_first is not None and gaps[1] < 0.5 * gaps[0]
                closes[high, low] = first if backwards else second
        if closes:
            close = closes.get((1, 2), next(iter(closes.values())))
            if (1, 2) in closes or all(np.array_equal(values[other], values[close]) for other in closes.values()):
                return four[close], [index for index in four if index != four[close]]
    return None
