"""Numbers as people write them."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache

import polars as pl

from agent.core.errors import excerpt
from agent.tables.options import Unreadable

_CURRENCIES = "USDT?|EUR|GBP|CHF|JPY|CAD|AUD|HKD|SEK|NOK|DKK|PLN|CZK|BRL|INR|KRW|CNY|TRY|IDR|VND|RUB|zł|kr|円|원|元"
# What may stand around a number: a currency, a spreadsheet's apostrophe, or the brackets of an array of one.
DRESSING = rf"^(?:[A-Z]{{0,3}}[$€£¥₹₩₽₺₫]|[A-Z]{{3}} |Rp\.?|\[+)\s*|\s*(?:[$€£¥₹₩₽₺₫]|{_CURRENCIES}|\]+)$|^'"
STYLES = {
    "point": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+|"
    r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$",
    "comma": r"^\+?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:[. '’][0-9]{3})+)(?:,[0-9]*)?|,[0-9]+)(?:[eE][-+]?[0-9]+)?$",
}
GROUPING = {"point": r"[, '’]", "comma": r"[. '’]"}
# Decimal raises an error for a very long exponent, and arithmetic on very many digits is slow.
_EXACT = {style: re.compile(r"(?!.{70}|.*[eE][-+]?[0-9]{3})" + pattern) for style, pattern in STYLES.items()}
_AMOUNT = re.compile(
    r"'?(?P<first>[-+−(])? ?(?:[A-Z]{0,2}(?=\$))?(?P<before>[$€£¥₹₩₿]|[A-Z]{3,5}(?= ))? ?(?P<second>[-−])?"
    r"(?P<digits>[.,]?[0-9](?:[0-9., '’]*[0-9.])?(?:[eE][-+]?[0-9]+)?) ?(?P<after>[$€£¥₹₩₿]|[A-Za-z]{2,8})? ?\)?"
)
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


@lru_cache(maxsize=1024)
def split_amount(cell: str) -> tuple[bool, str, str] | None:
    """Whether an amount such as "-0.5 BTC" or "($1,200.00)" is negative, its digits, and its unit. None for text."""
    if not (match := _AMOUNT.fullmatch(cell.strip())):
        return None
    signs = (match["first"] or "") + (match["second"] or "")
    return signs not in ("", "+"), match["digits"], match["after"] or match["before"] or ""


def mark_of(cells: Iterable[str]) -> str | None:
    """The decimal mark of a column of amounts, if some cells show it and none contradicts them."""
    digits = {parts[1] for cell in set(cells) if (parts := split_amount(cell))}
    fitting = ([style for style, pattern in _EXACT.items() if pattern.match(each)] for each in digits)
    marks = {styles[0] for styles in fitting if len(styles) == 1}
    return marks.pop() if len(marks) == 1 else None


def exact_number(cell: str, mark: str | None, european: bool) -> Decimal:
    """An amount, exactly as it is written. `mark` settles 1,234, and 1.234 in a `european` file."""
    is_negative, digits, _ = split_amount(cell) or (False, "", "")
    if not (styles := [style for style, pattern in _EXACT.items() if pattern.match(digits)]):
        raise Unreadable(f"{excerpt(cell)!r} is not an amount such as 0.25" if cell else "it has a time but no amount")
    if len(styles) > 1 and ("," in digits or (european and re.fullmatch(r"[0-9]+\.[0-9]{3}", digits))):
        if mark is None:
            raise Unreadable(
                f"the amount {cell!r} is ambiguous: its mark may be for thousands or decimals. Give --decimal point or "
                "--decimal comma"
            )
        styles = [mark]
    return Decimal("-" * is_negative + re.sub(GROUPING[styles[0]], "", digits).replace(",", "."))
