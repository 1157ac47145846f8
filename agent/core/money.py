"""Exact amounts and prices, and how they are written."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from agent.core.errors import excerpt

ZERO = Decimal(0)
SMALLEST_PRICE, LARGEST_PRICE = 1e-15, 1e15
SMALLEST_AMOUNT, LARGEST_AMOUNT = Decimal("1e-18"), Decimal("1e15")
WIDEST_SPREAD = 0.05  # as a share of the ask. A book with a wider one has only one side, and we cannot tell which.
_UP, _DOWN = Context(10, ROUND_CEILING), Context(10, ROUND_FLOOR)
# National currencies, and the tokens that follow one.
CASH = re.compile(
    ".*(USD|EUR).*|AED|ARS|AUD|BGN|BRL|CAD|CHF|CLP|CNH|CNY|COP|CZK|DKK|EGP|GBP|GHS|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW|"
    "KWD|KZT|MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RON|RSD|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|VND|ZAR|DAI"
)
_NOT_IN_HUNDREDTHS = {"CLP": 0, "ISK": 0, "JPY": 0, "KRW": 0, "VND": 0, "KWD": 3}
_WIDE = Context(400)


def exact(price: float) -> Decimal:
    """The decimal that a float was read from, which is the shortest that reads back as it."""
    return Decimal(repr(price))


def plain(amount: Decimal | float) -> str:
    """An amount as text, without an exponent or trailing zeros."""
    text = str(amount)
    if "E" in text or "e" in text:
        text = format(Decimal(text), "f")
    return text.rstrip("0").rstrip(".") if "." in text else text


def bounded(amount: Decimal) -> str:
    """An amount as text of bounded length, for a figure that only informs. Whatever it is, the message that carries it
    can still be read."""
    return plain(Decimal(f"{min(max(ZERO, amount), Decimal('1e29')):.18f}"))


def rounded(price: float, digits: int = 7) -> float:
    return float(f"{price:.{digits}g}")


def readable(price: float) -> str:
    """A price as text for people: thousands separated, in cents from 100 up, and with six digits below that."""
    decimals = 5 - math.floor(math.log10(abs(price))) if 0 < abs(price) < 100 else 2
    whole, fraction = f"{price:,.{decimals}f}".split(".")
    return f"{whole}.{fraction.rstrip('0').ljust(2, '0')}"


def decimals_of(unit: str) -> int | None:
    """The decimals of a currency's smallest coin, or None if it is no cash."""
    return _NOT_IN_HUNDREDTHS.get(unit, 2) if CASH.fullmatch(unit) else None


def figure(value: Decimal, unit: str, rounding: str = ROUND_HALF_EVEN) -> str:
    """An amount as text for people, without its unit. Cash is rounded to its currency, and a coin to eight decimals.
    What would then read as nothing keeps three digits, and so does any small amount of a coin."""
    least, three_digits = decimals_of(unit), min(18, 2 - value.adjusted()) if value else 0
    most = max(8, three_digits) if least is None else least
    shown = value.quantize(Decimal(1).scaleb(-most), rounding, _WIDE)
    if value and not shown:
        shown = value.quantize(Decimal(1).scaleb(-three_digits), rounding, _WIDE)
    whole, _, fraction = f"{shown or ZERO:,f}".partition(".")
    return f"{whole}.{fraction.rstrip('0').ljust(least or 0, '0')}".rstrip(".")


def amount(value: Decimal, unit: str, rounding: str = ROUND_HALF_EVEN) -> str:
    return f"{figure(value, unit, rounding)} {excerpt(unit, 20)}"


def amount_held(value: Decimal, unit: str) -> str:
    """A balance, which is rounded down, so that one that is too small never reads as enough."""
    return amount(value, unit, ROUND_FLOOR)


def amount_needed(value: Decimal, unit: str) -> str:
    """What is to be paid in, which is rounded up, so that it is enough."""
    return amount(value, unit, ROUND_CEILING)


def percent_down(share: float) -> str:
    """A share as a percentage. A promise is rounded down, so that it never claims more than holds."""
    return f"{math.floor(share * 1000 + 1e-9) / 10:g}%"


def limit_price(price: Decimal, slippage: Decimal, buying: bool) -> Decimal:
    """The worst acceptable price, to ten digits, rounded away from the price."""
    return _UP.multiply(price, 1 + slippage) if buying else _DOWN.multiply(price, 1 - slippage)


def value_of(price: float, buying: bool) -> float:
    """A price as the mathematics sees it. That always sells, and buying is selling cash at 1/price. So a *value* is the
    price when selling, and its inverse when buying."""
    return 1 / price if buying else price


def price_of(value: float, buying: bool) -> float:
    """The price that a value stands for. The digits that two inversions disturb are dropped."""
    return float(f"{1 / value:.15g}") if buying else value
