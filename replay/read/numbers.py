"""Prices as people write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.core.money import SMALLEST_PRICE
from agent.tables.evidence import LEAD, Ballot
from agent.tables.numbers import DRESSING, GROUPING, STYLES, count_fitting, first_true
from agent.tables.options import Unreadable
from agent.tables.table import BLANKS

LARGEST_PRICE = 1e12  # anything above is a number that a spreadsheet has robbed of its decimal mark
_BARE = re.compile(r"^[-+−]|\s?(?:%|[KMBT]|Mio\.?|Mrd\.?|Tsd\.?)$")  # leaves the number of a change or a volume


def read_prices(
    column: pl.Series, siblings: Sequence[str], decimal: str | None, european: bool
) -> tuple[pl.Series, str]:
    """A column's prices as floats, null where there is no price, and how they were written.

    `siblings` are cells of the other columns.

    In a `european` file, 1.234 is as ambiguous as 1,234 is anywhere.
    """
    prices, style = parse_prices(column, siblings, decimal, european)
    check_range(prices, column)
    return prices, style


def parse_prices(
    column: pl.Series, siblings: Iterable[str], decimal: str | None, european: bool
) -> tuple[pl.Series, str]:
    """Reads a column as `read_prices` does, for numbers of any size."""
    if column.dtype == pl.Float64 or column.dtype.is_integer():
        return column.cast(pl.Float64).fill_nan(None), "decimal point"
    text = column.cast(pl.String).str.strip_chars()
    text = text.set(text.str.to_lowercase().is_in(BLANKS).fill_null(False), None).str.replace_all(DRESSING, "")
    style = decimal or _style(text, siblings, european) if column.dtype == pl.String else "point"
    if (row := first_true(~text.str.contains(STYLES[style]))) is not None:
        raise Unreadable(
            f"the price {excerpt(column[row])!r} is damaged: it is no positive number with a decimal {style}", row
        )
    return _floats(text, style), f"decimal {style}"


def numbers_or_nulls(column: pl.Series, style: str) -> pl.Series:
    """A column's numbers with a decimal mark that is known, and null for whatever is no number."""
    if column.dtype == pl.Float64 or column.dtype.is_integer():
        return column.cast(pl.Float64)
    text = column.cast(pl.String, strict=False).str.strip_chars().str.replace_all(DRESSING, "")
    style = style if column.dtype == pl.String else "point"
    return _floats(text.set(~text.str.contains(STYLES[style]).fill_null(False), None), style)


def check_range(prices: pl.Series, written: pl.Series) -> None:
    if (row := first_true((prices != 0) & ~prices.is_between(SMALLEST_PRICE, LARGEST_PRICE))) is not None:
        raise Unreadable(f"the price {excerpt(written[row])!r} is damaged: prices lie between 1e-15 and 1e12", row)


def _floats(text: pl.Series, style: str) -> pl.Series:
    bare = text.str.replace_all(GROUPING[style], "").str.replace(",", ".", literal=True)
    return bare.cast(pl.Float64, strict=False)


def _style(text: pl.Series, siblings: Iterable[str], european: bool) -> str:
    """The decimal mark of a column. Only a mark that is followed by exactly three digits can be of either kind."""
    point, comma = (text.str.contains(pattern).sum() for pattern in STYLES.values())
    if point != comma:
        return "point" if point > comma else "comma"
    if (row := first_true(text.str.contains(r"[.,]"))) is None:
        return "point"
    ballot, cells = Ballot(STYLES), [_BARE.sub("", cell) for cell in siblings]
    ballot.give("point", LEAD * (not european and not text.str.contains(",", literal=True).any()))
    fits = {style: [bool(count_fitting([cell], style)) for cell in cells] for style in STYLES}
    leaps = {style: _leaps(_floats(text, style)) for style in STYLES}
    for style, other in (("point", "comma"), ("comma", "point")):
        is_contradicted = any(own < theirs for own, theirs in zip(fits[style], fits[other], strict=True))
        ballot.give(style, -2 * LEAD * is_contradicted - 4 * LEAD * (leaps[style] > leaps[other]))
    best, *rivals = ballot.front()
    if rivals or ballot.points[best] < 0 == abs(leaps["point"] - leaps["comma"]):  # or the other columns disagree
        raise Unreadable(
            f"the price {excerpt(text[row])!r} is ambiguous: its mark may be for thousands or decimals. "
            "Give --decimal point or --decimal comma",
            row,
        )
    return best


def _leaps(prices: pl.Series) -> int:
    """How often a price changes more than a hundredfold.

    Where a price crosses 1,000, the wrong reading leaps by about that factor.
    """
    values = prices.filter(prices > 0).to_numpy()
    return int((np.abs(np.diff(np.log10(values))) > 2).sum())
