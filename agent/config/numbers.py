"""Numbers, shares and amounts as people write them. A ValueError's text follows the name of the key."""

import re
from decimal import Decimal, InvalidOperation

from agent.config.characters import odd_one, plain_text
from agent.core.errors import excerpt
from agent.core.money import plain

_PARTS = {"%": 2, "percent": 2, "per cent": 2, "pct": 2, "\u2030": 3, "bp": 4, "bps": 4, "basis points": 4}
_SIGNS = {
    "$": ("USD",),
    "\u20ac": ("EUR",),
    "\u00a3": ("GBP",),
    "\u00a5": ("JPY", "CNY"),
    "\u20bf": ("BTC", "XBT"),
}
_WORDS = {"DOLLAR": ("USD",), "EURO": ("EUR",), "POUND": ("GBP",), "BITCOIN": ("BTC", "XBT")}
_NUMBER = r"[-+]?[.,]?\d(?:[\d.,' \u2019]*\d)?"


def read_number(text: str) -> Decimal:
    """Reads a number exactly.

    A decimal comma and separators of thousands are taken only where they can mean one thing.
    """
    cleaned = plain_text(text)
    try:
        return Decimal(cleaned)
    except InvalidOperation:
        pass
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cleaned):
        whole, decimal = cleaned.replace(",", ""), plain(Decimal(cleaned.replace(",", ".")))
        raise ValueError(f'the comma in "{cleaned}" could mean {whole} or {decimal}; write "{whole}" or "{decimal}"')
    if re.fullmatch(r"[-+]?\d*,\d+", cleaned):
        return Decimal(cleaned.replace(",", "."))
    grouped = re.fullmatch(r"([-+]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?", cleaned)
    if grouped:
        return Decimal(grouped[1].replace(grouped[2], "") + (f".{grouped[3]}" if grouped[3] else ""))
    raise ValueError(f'{excerpt(text)!r} is not a number such as "1250.5"{odd_one(cleaned)}')


def read_percentage(text: str) -> Decimal | None:
    """The share that "0.4%" or "40 bp" stands for, or None for text without such a unit."""
    match = re.fullmatch(rf"(.*?\d) ?({'|'.join(_PARTS)})", plain_text(text).lower())
    if match is None:
        return None
    number = read_number(match[1])
    if not number.is_finite() or abs(number.adjusted()) > 30:
        raise ValueError(f'{excerpt(text)!r} is not a percentage such as "0.4%"')
    return Decimal(plain(number.scaleb(-_PARTS[match[2]])))


def refuse_unclear_point(text: str) -> None:
    """Refuses a sum of cash such as 78.000. Nobody writes the last zero of a fraction, so it may part thousands."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", digits := plain_text(text)):
        raise _unclear_point(digits, digits)


def _unclear_point(text: str, digits: str) -> ValueError:
    whole, decimal = digits.replace(".", ""), plain(Decimal(digits))
    return ValueError(f'the point in "{text}" could mean {whole} or {decimal}; write "{whole}" or "{decimal}"')


def read_amount(text: str, unit: str | None, why: str = "", *, cash: bool = False) -> Decimal:
    """A number, which may have `unit` before or after it. `why` says why no other unit will do."""
    cleaned = plain_text(text)
    try:
        return read_number(text)
    except ValueError:
        if unit is None or re.fullmatch(_NUMBER, cleaned):
            raise
        either = rf"({_NUMBER}) ({re.escape(unit)})", rf"({_NUMBER}) ?(\D+)"  # a coin's name may hold digits
        after = re.fullmatch(either[0], cleaned, re.IGNORECASE) or re.fullmatch(either[1], cleaned)
        before = re.fullmatch(rf"([^\d .,+-]+) ?({_NUMBER})", cleaned)
        if after:
            digits, written = after[1], after[2]
        elif before:
            digits, written = before[2], before[1]
        else:
            raise
    name = written.upper()
    if unit not in (name, *_SIGNS.get(name, ()), *_WORDS.get(name.removesuffix("S"), ())):
        odd = "" if name in _SIGNS else odd_one(cleaned)
        raise ValueError(f"{excerpt(text)!r} is not an amount of {unit}{why}; write it in {unit}, in full{odd}")
    if cash and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits):
        raise _unclear_point(cleaned, digits)
    return read_number(digits)
