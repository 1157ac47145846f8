"""Numbers as people write them."""

import re
from collections.abc import Sequence

import polars as pl

_CURRENCIES = "USDT?|EUR|GBP|CHF|JPY|CAD|AUD|HKD|SEK|NOK|DKK|PLN|CZK|BRL|INR|KRW|CNY|TRY|IDR|VND|RUB|zł|kr|円|원|元"
DRESSING = rf"^(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₫]|[A-Z]{{3}} |Rp\.?)\s*|\s*(?:[$€£¥₹₩₽₺₫]|{_CURRENCIES})$|^'"
STYLES = {
    "point": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+|"
    r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$",
    "comma": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[. '’][0-9]{3})+)(?:,[0-9]*)?|,[0-9]+)(?:[eE][-+]?[0-9]+)?$",
}
GROUPING = {"point": r"[, '’]", "comma": r"[. '’]"}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d., '’]*(?:[eE][-+]?\d+)?", re.ASCII)
_UNDRESS = re.compile(DRESSING)
_SURELY_POINT = re.compile(r"\d+\.(\d{1,2}|\d{4,})|0\.\d+|\d{4,}\.\d+", re.ASCII)


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_UNDRESS.sub("", cell)))


def count_fitting(cells: Sequence[str], style: str) -> int:
    return sum(bool(re.match(STYLES[style], _UNDRESS.sub("", cell))) for cell in cells)


def rough_numbers(cells: Sequence[str]) -> list[float]:
    """Good enough to tell columns apart. NaN where a cell is no number."""
    style = "comma" if count_fitting(cells, "comma") > count_fitting(cells, "point") else "point"
    return [
        float(re.sub(GROUPING[style], "", bare).replace(",", ".")) if re.match(STYLES[style], bare) else float("nan")
        for bare in (_UNDRESS.sub("", cell) for cell in cells)
    ]


def plainly_decimal(cells: Sequence[str], european: bool) -> bool:
    """Whether a column can be left to the CSV reader's own parsing of floats."""
    return any(map(_SURELY_POINT.fullmatch, cells)) or (not european and all(cell.isdigit() for cell in cells))


def first_true(flags: pl.Series) -> int | None:
    return int(flags.arg_true()[0]) if flags.any() else None
