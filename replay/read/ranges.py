"""The highs and lows of bars. They only decide whether a resting order fills, so they never make a file unreadable:
where they are damaged or in doubt, the close stands alone."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.tables.options import Unreadable
from agent.tables.table import Table
from agent.tables.words import PRICE, RANGE, parse_name
from replay.read.columns import Layout
from replay.read.numbers import numbers_or_nulls
from replay.read.reading import Floats, Ranges
from replay.read.scale import scaled

FURTHEST = 2  # a high or low that is further than this factor from its close is taken for a slip
WIDEST = 5  # a bar's range is about twice the step from close to close, and a day's range many times that


def range_columns(table: Table, layout: Layout, is_chosen: bool) -> tuple[int, int] | None:
    """The columns of the high and the low that belong to the price, which the user may have chosen.

    There are none for a price that may be the open, since its row's range comes after it.
    """
    price = parse_name(table.names[layout.price])
    if price.roles & RANGE or (is_chosen and not price.roles & PRICE):
        return None
    names = {index: parse_name(table.names[index]) for index in layout.range}
    if len(names) == 3 and not any(name.roles & RANGE for name in names.values()):  # they were found by their values
        return layout.range[1], layout.range[2]
    found = []
    for role in ("high", "low"):
        named = [index for index, name in names.items() if role in name.roles]
        if len(named) > 1:  # such as those of the bid and the ask, or of several coins
            named = [index for index in named if _series(table.names[index]) == _series(table.names[layout.price])]
        found += named if len(named) == 1 else []
    return (found[0], found[1]) if len(found) == 2 else None


def _series(name: str) -> set[str]:
    return {word for word in parse_name(name).words if not parse_name(word).roles & (RANGE | PRICE)}


def read_ranges(
    table: Table, types: dict[int, pl.DataType], columns: Sequence[int], rows: pl.Series, style: str, factor: float
) -> list[Floats] | None:
    """Those columns' numbers in the chosen `rows`. `types` are the columns that gave the rows, and `style` and `factor`
    are the price's."""
    kind = pl.Float64() if pl.Float64() in types.values() else pl.String()
    try:
        loaded = table.load(types | dict.fromkeys(columns, kind))
    except Unreadable:
        return None
    if any(len(loaded[index]) != len(rows) for index in columns):
        return None
    return [scaled(numbers_or_nulls(loaded[index].filter(rows), style), factor).to_numpy() for index in columns]


def sound(ranges: Ranges) -> tuple[Ranges, ...]:
    """The rows whose range can be true, unless so many cannot that the columns must mean something else."""
    _, closes, highs, lows = ranges
    fits = (lows <= closes) & (closes <= highs) & (highs <= FURTHEST * closes) & (FURTHEST * lows >= closes)
    is_misfit = 4 * (~fits & (highs > 0) & (lows > 0)).sum() > fits.sum()
    kept = ranges if fits.all() else Ranges(ranges.times_us[fits], closes[fits], highs[fits], lows[fits])
    return () if is_misfit or not fits.any() or _span_many_rows(kept) else (kept,)


def _span_many_rows(ranges: Ranges) -> bool:
    """Whether they are the high and low of the day, as a ticker gives them. Those stand still while the price moves."""
    _, closes, highs, lows = ranges
    moves = closes[1:] != closes[:-1]
    stands = moves & (highs[1:] == highs[:-1]) & (lows[1:] == lows[:-1])
    return bool(2 * stands.sum() > moves.sum() and (highs - lows).sum() > WIDEST * np.abs(np.diff(closes)).sum())


def aligned(found: Sequence[Ranges], times_us: NDArray[np.int64], closes: Floats) -> tuple[Floats, Floats]:
    """The high and the low of each tick of a history, or NaN where no row with its time and close had any."""
    highs, lows = np.full((2, len(closes)), np.nan)
    for ranges in found:
        at = np.minimum(times_us.searchsorted(ranges.times_us), len(closes) - 1)
        same = (times_us[at] == ranges.times_us) & (closes[at] == ranges.closes)
        highs[at[same]], lows[at[same]] = ranges.highs[same], ranges.lows[same]
    return highs, lows
