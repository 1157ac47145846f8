"""Prices as people write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.core.money import SMALLEST_PRICE
from replay.read.evidence import LEAD, Ballot
from replay.read.options import Unreadable
from replay.read.table import BLANKS

LARGEST_PRICE = 1e12  # anything above is a number that a spreadsheet has robbed of its decimal mark

_CURRENCIES = "USDT?|EUR|GBP|CHF|JPY|CAD|AUD|HKD|SEK|NOK|DKK|PLN|CZK|BRL|INR|KRW|CNY|TRY|IDR|VND|RUB|zł|kr|円|원|元"
_DRESSING = rf"^(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₫]|[A-Z]{{3}} |Rp\.?)\s*|\s*(?:[$€£¥₹₩₽₺₫]|{_CURRENCIES})$|^'"
_STYLES = {
    "point": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+|"
    r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$",
    "comma": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[. '’][0-9]{3})+)(?:,[0-9]*)?|,[0-9]+)(?:[eE][-+]?[0-9]+)?$",
}
_GROUPING = {"point": r"[, '’]", "comma": r"[. '’]"}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d., '’]*(?:[eE][-+]?\d+)?", re.ASCII)
_UNDRESS = re.compile(_DRESSING)
_BARE = re.compile(r"^[-+−]|\s?(?:%|[KMBT]|Mio\.?|Mrd\.?|Tsd\.?)$")  # leaves the number of a change or a volume
_SURELY_POINT = re.compile(r"\d+\.(\d{1,2}|\d{4,})|0\.\d+|\d{4,}\.\d+", re.ASCII)


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_UNDRESS.sub("", cell)))


def _fits(cells: Sequence[str], style: str) -> int:
    return sum(bool(re.match(_STYLES[style], _UNDRESS.sub("", cell))) for cell in cells)


def rough_numbers(cells: Sequence[str]) -> list[float]:
    """Good enough to tell columns apart. NaN where a cell is no number."""
    style = "comma" if _fits(cells, "comma") > _fits(cells, "point") else "point"
    return [
        float(re.sub(_GROUPING[style], "", bare).replace(",", ".")) if re.match(_STYLES[style], bare) else float("nan")
        for bare in (_UNDRESS.sub("", cell) for cell in cells)
    ]


def plainly_decimal(cells: Sequence[str], european: bool) -> bool:
    """Whether a column can be left to the CSV reader's own parsing of floats."""
    return any(map(_SURELY_POINT.fullmatch, cells)) or (not european and all(cell.isdigit() for cell in cells))


def read_prices(
    column: pl.Series, siblings: Sequence[str], decimal: str | None, european: bool
) -> tuple[pl.Series, str]:
    """Floats, null where there is no price, and how they were written. `siblings` are cells of the other columns.

    In a `european` file, 1.234 is as ambiguous as 1,234 is anywhere.
    """
    prices, style = parse_prices(column, siblings, decimal, european)
    check_range(prices, column)
    return prices, style


def parse_prices(
    column: pl.Series, siblings: Iterable[str], decimal: str | None, european: bool
) -> tuple[pl.Series, str]:
    """As `read_prices`, for numbers of any size."""
    if column.dtype == pl.Float64 or column.dtype.is_integer():
        return column.cast(pl.Float64).fill_nan(None), "decimal point"
    text = column.cast(pl.String).str.strip_chars()
    text = text.set(text.str.to_lowercase().is_in(BLANKS).fill_null(False), None).str.replace_all(_DRESSING, "")
    style = decimal or _style(text, siblings, european) if column.dtype == pl.String else "point"
    if (row := first_true(~text.str.contains(_STYLES[style]))) is not None:
        raise Unreadable(
            f"the price {excerpt(column[row])!r} is damaged: it is no positive number with a decimal {style}", row
        )
    return _floats(text, style), f"decimal {style}"


def check_range(prices: pl.Series, written: pl.Series) -> None:
    if (row := first_true((prices != 0) & ~prices.is_between(SMALLEST_PRICE, LARGEST_PRICE))) is not None:
        raise Unreadable(f"the price {excerpt(written[row])!r} is damaged: prices lie between 1e-15 and 1e12", row)


def _floats(text: pl.Series, style: str) -> pl.Series:
    bare = text.str.replace_all(_GROUPING[style], "").str.replace(",", ".", literal=True)
    return bare.cast(pl.Float64, strict=False)


def first_true(flags: pl.Series) -> int | None:
    return int(flags.arg_true()[0]) if flags.any() else None


def _style(text: pl.Series, siblings: Iterable[str], european: bool) -> str:
    """Only a mark that is followed by exactly three digits can be of either kind."""
    point, comma = (text.str.contains(pattern).sum() for pattern in _STYLES.values())
    if point != comma:
        return "point" if point > comma else "comma"
    if (row := first_true(text.str.contains(r"[.,]"))) is None:
        return "point"
    ballot, cells = Ballot(_STYLES), [_BARE.sub("", cell) for cell in siblings]
    ballot.give("point", LEAD * (not european and not text.str.contains(",", literal=True).any()))
    fits = {style: [bool(_fits([cell], style)) for cell in cells] for style in _STYLES}
    leaps = {style: _leaps(_floats(text, style)) for style in _STYLES}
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
    """Where a price crosses 1,000, the wrong reading leaps by about that factor."""
    values = prices.filter(prices > 0).to_numpy()
    return int((np.abs(np.diff(np.log10(values))) > 2).sum())
