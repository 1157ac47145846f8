"""Checks that a table's ticks are one whole series. Each raises Unreadable for a sign that they were misread."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import excerpt
from agent.core.times import DAY, iso
from agent.tables.delimited import Delimited
from agent.tables.numbers import looks_numeric
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import Table, mostly
from agent.tables.words import known_name
from replay.read.columns import Layout

_THOUSANDS = r"\d{3}(\.\d+)?"


def check_not_split(table: Table, price: int) -> None:
    """Refuses prices that a comma has split in every row.

    Without quotes, 42,162.50 can pass for two columns in every row.
    """
    if "commas" not in table.kind or price + 1 == len(table.names):
        return
    pairs = [f"{a},{b}" for a, b in zip(table.sample[price], table.sample[price + 1], strict=True)]
    if not all(re.fullmatch(rf"[1-9]\d{{0,2}},{_THOUSANDS}", pair) for pair in pairs):
        return
    is_named = any(map(known_name, table.names[price : price + 2])) and table.names[price + 1]
    is_padded = any(",0" in pair for pair in pairs)
    is_one_short = price + 2 < len(table.names) and not any(table.sample[-1]) and len(set(table.sample[price])) < 4
    if is_padded or is_one_short or not is_named:
        two = "" if is_padded else f". If they are two, give --price-column {price + 1}"
        raise Unreadable(f"{pairs[0]} may be one number or two columns. If it is one, put it in quotes{two}", 0)


def check_no_spill(table: Table, price: int, prices: pl.Series) -> None:
    """Refuses prices that a comma has split in some rows only, where the next column had room.

    The price then leaps down to a small whole number.
    """
    if not isinstance(table, Delimited) or "commas" not in table.kind or price + 1 == len(table.names):
        return
    values = prices.to_numpy()
    if (
        not (small := np.flatnonzero((values < 1000) & (values >= 1))).size
        or not (small := small[values[small] % 1 == 0]).size
    ):
        return
    before, after = values[np.maximum(small - 1, 0)], values[np.minimum(small + 1, len(values) - 1)]
    usual = np.fmax(before, after)
    if not (leaps := np.flatnonzero(usual > 100 * values[small])).size:
        return
    following = table.load({price + 1: pl.String()})[price + 1]
    for row, level in zip(small[leaps].tolist(), usual[leaps].tolist(), strict=True):
        if (
            re.fullmatch(_THOUSANDS, rest := following[row] or "")
            and 0.5 < (1000 * values[row] + float(rest)) / level < 2
        ):
            raise Unreadable(
                f"the price {values[row]:.0f},{rest} has spilled into the next column; put it in quotes", row
            )


def check_thousands(values: NDArray[np.float64], rows: pl.Series) -> None:
    """Refuses prices in which a mark between thousands has become a decimal point.

    A spreadsheet that takes 1.005 for a decimal, and saves it again, leaves it beside 995. `rows` are their rows.
    """
    if values.min() >= 2 or values.max() < 500 or values.max() >= 1000:
        return
    low, high = np.minimum(values[1:], values[:-1]), np.maximum(values[1:], values[:-1])
    if (leaps := np.flatnonzero((low >= 1) & (high > 500) & (1000 * low < 1.5 * high))).size:
        at = int(leaps[0])
        raise Unreadable(
            f"the price goes from {values[at]:g} to {values[at + 1]:g}, so a mark between thousands has been taken for "
            "a decimal point. Export the file again",
            int(rows.arg_true()[at + 1]),
        )


def check_not_cut(table: Table, layout: Layout, values: NDArray[np.float64], keep: pl.Series, data: bytes) -> None:
    if not isinstance(table, Delimited):
        return
    last = len(table.names) - 1
    if layout.price == last and data[-1:].isdigit() and len(values) > 1 and keep[-1] and values[-1] * 5 < values[-2]:
        raise Unreadable("it looks cut off in the middle of its last price", len(keep) - 1)
    if last in layout.time.indexes and len(layout.time.date) == 1 and table.ends_in_a_cut_time():
        raise Unreadable("it looks cut off in the middle of its last time", len(keep) - 1)


def check_no_stray(in_order_us: NDArray[np.int64], times: pl.Series, keep: pl.Series) -> None:
    """Refuses a lone first or last time far from the rest, as when a digit is lost. `times` are as in the file."""
    if len(in_order_us) < 5:
        return
    far_us = max(5 * 365 * DAY, 10 * int(in_order_us[-2] - in_order_us[1]))
    for end, near in ((0, 1), (-1, -2)):
        if abs((stray_us := int(in_order_us[end])) - in_order_us[near]) > far_us:
            row = int(keep.arg_true()[int((times == stray_us).arg_true()[0])])
            raise Unreadable(
                f"the time looks damaged: it reads as {iso(stray_us)}, years away from all the others", row
            )


def check_one_series(
    table: Table, layout: Layout, options: ReadOptions, same: NDArray[np.bool_], values: NDArray[np.float64], bars: bool
) -> None:
    """Refuses a table that mixes several series.

    `same` says which ticks have the time of the one before. Trades at about one price may, and bars may not.
    """
    clashes = same & (values[1:] != values[:-1])
    if (count := int(clashes.sum())) * 10 <= len(values):
        return
    factors = values[1:][clashes] / values[:-1][clashes]
    is_far_apart = count > 5 and np.mean((factors > 1.25) | (factors < 0.8)) > 0.5
    stands_still = len(values) >= 10 and same.all() and not options.time_column
    if not (bars or is_far_apart or stands_still):
        return
    problem = f"{count:,} {'bars' if bars else 'prices'} share their time with another"
    if (other := _divider(table, layout)) is not None:
        symbols = excerpt(", ".join(dict.fromkeys(table.sample[other])))
        raise Unreadable(f"{problem}. It holds several series ({symbols}); choose one with --symbol")
    if is_far_apart:
        raise Unreadable(f"{problem}, and are far apart. It seems to hold several series; save each by itself")
    trades = f". If they are trades, give --price-column {layout.price + 1}" * (not layout.range and not stands_still)
    raise Unreadable(
        f"{problem}. It may hold several series, or {layout.time.label(table)} may not be the whole time{trades}"
    )


def check_one_forecast(table: Table, layout: Layout, times_us: NDArray[np.int64], values: NDArray[np.float64]) -> None:
    """Refuses forecasts that share a time where another column tells them apart, as that of a model or a cutoff does.

    In a table of only times and values, the later row replaces the earlier one.
    """
    clashes = np.flatnonzero((times_us[1:] == times_us[:-1]) & (values[1:] != values[:-1]))
    if clashes.size and len(table.names) > len(layout.time.indexes) + 1:
        raise Unreadable(
            f"it has several forecasts for one time, as at {iso(int(times_us[clashes[0]]))}. They may be of several "
            "models, series or cutoffs; keep one row for each time"
        )


def _divider(table: Table, layout: Layout) -> int | None:
    """A column of text that tells apart the rows of one time, or that may change further down."""
    stamps = [table.sample[index] for index in layout.time.indexes]
    for index, cells in enumerate(table.sample):
        is_text = mostly(cells, lambda cell: cell[0].isalpha() and not looks_numeric(cell))
        is_side = {cell.lower() for cell in cells} <= {"buy", "sell", "b", "s", "true", "false", "bid", "ask"}
        tells_apart = len(set(zip(cells, *stamps, strict=True))) == len(cells) > len(set(cells))
        if is_text and tells_apart and not is_side and index not in (*layout.time.indexes, layout.symbol):
            return index
    return None


def check_one_format(table: Table, layout: Layout, order: str) -> None:
    """Refuses dates that are in two forms and out of order.

    A spreadsheet that expects the month first makes dates of those up to the 12th, and leaves the others as text.
    """
    cells = table.sample[layout.time.date[0]]
    forms = (r"\d{4}-\d\d-", r"\d\d?[-/.]\d\d?[-/.]\d{4}")
    if order == "out of order" and all(any(re.match(form, cell) for cell in cells) for form in forms):
        raise Unreadable(
            "its dates are in two forms and out of order, so a spreadsheet has probably swapped the day and the month "
            "of some. Use the file as it was downloaded"
        )


def check_no_order_book(table: Table) -> None:
    if "action" in table.names and {"A", "C"} <= set(table.sample[table.names.index("action")]):
        raise Unreadable(
            "it lists orders that were added to a book and cancelled, which are no trades. Export the trades"
        )
