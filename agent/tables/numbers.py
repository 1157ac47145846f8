"""Numbers as people write them."""

import re
from collections.abc import Sequence
from decimal import Decimal

import polars as pl

from agent.core.errors import excerpt
from agent.tables.options import Unreadable

_CURRENCIES = "USDT?|EUR|GBP|CHF|JPY|CAD|AUD|HKD|SEK|NOK|DKK|PLN|CZK|BRL|INR|KRW|CNY|TRY|IDR|VND|RUB|zł|kr|円|원|元"
DRESSING = rf"^(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₫]|[A-Z]{{3}} |Rp\.?)\s*|\s*(?:[$€£¥₹₩₽₺₫]|{_CURRENCIES})$|^'"
STYLES = {
    "point": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+|"
    r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$",
    "comma": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[. '’][0-9]{3})+)(?:,[0-9]*)?|,[0-9]+)(?:[eE][-+]?[0-9]+)?$",
}
GROUPING = {"point": r"[, '’]", "comma": r"[. '’]"}
# Decimal raises an error for a very long exponent, and arithmetic on very many digits is slow.
_EXACT = {style: re.compile(r"(?!.{70}|.*[eE][-+]?[0-9]{3})" + pattern) for style, pattern in STYLES.items()}
# Unusual spaces and the full-width forms. Unicode's own normal form would also make 102 of 10².
_PLAIN = dict.fromkeys(map(ord, "\xa0\u2009\u202f"), " ") | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d., '’]*(?:[eE][-+]?\d+)?", re.ASCII)
_UNDRESS = re.compile(DRESSING)
_SURELY_POINT = re.compile(r"\d+\.(\d{1,2}|\d{4,})|0\.\d+|\d{4,}\.\d+", re.ASCII)


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(_UNDRESS.sub("", cell)))


def count_fitting(cells: Sequence[str], style: str) -> int:
    return sum(bool(re.match(STYLES[style], _UNDRESS.sub("", cell))) for cell in cells)


def rough_numbers(cells: Sequence[str]) -> list[float]:
    """The cells as floats that are good enough to tell columns apart. NaN where a cell is no number."""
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


def exact_numbers(cells: Sequence[str], european: bool) -> list[Decimal]:
    """Amounts, exactly as they are written. They may leap, so no cell can settle the mark of another as prices do.

    1,234 is always ambiguous. So is 1.234 in a `european` file, or beside a number whose points group thousands.
    """
    cells = [cell.translate(_PLAIN).strip() for cell in cells]
    european = european or any(re.search(r"\.[0-9]{3}[.,]", cell) for cell in cells)
    numbers = []
    for row, cell in enumerate(cells):
        styles = [style for style, pattern in _EXACT.items() if pattern.match(cell)]
        if not styles:
            raise Unreadable(f"{excerpt(cell)!r} is not an amount such as 0.25, with no sign or unit", row)
        if len(styles) > 1 and ("," in cell or (european and re.fullmatch(r"[0-9]+\.[0-9]{3}", cell))):
            raise Unreadable(
                f"{cell!r} is not an amount that reads one way: it could be in thousands. "
                f"Write {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}0",
                row,
            )
        numbers.append(Decimal(re.sub(GROUPING[styles[0]], "", cell).replace(",", ".")))
    return numbers
