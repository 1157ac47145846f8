"""Checks of the numbers that reach the engine. Each raises NumberError, and is made before anything changes."""

import math
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from agent.core.errors import NumberError
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.outputs import Fill
from agent.core.ticks import Ticks
from agent.core.times import NEVER

FEW = 32  # prices, which are quicker to check one by one than with NumPy


def check_price(price: float, name: str = "a tick's price") -> None:
    if not SMALLEST_PRICE <= price <= LARGEST_PRICE:
        raise NumberError(f"{name} must be a price from {SMALLEST_PRICE:g} to {LARGEST_PRICE:g}, not {price}")


def check_time(time_us: int) -> None:
    if not -NEVER <= time_us <= NEVER:
        raise NumberError(f"a time must be a number of microseconds since 1970, not {time_us}")


def check_ticks(ticks: Ticks) -> None:
    """Checks a batch's prices. Of a long one, it looks only at the lowest and the highest, either of which is NaN if
    any price is."""
    times, prices = ticks
    if (count := len(prices)) != len(times):
        raise NumberError(f"a batch needs a time for each price, but has {len(times)} times and {count} prices")
    suspects: Iterable[float] = prices
    if count > FEW:
        values = np.asarray(prices)
        suspects = prices[values.argmin()], prices[values.argmax()]
    for price in suspects:
        if not SMALLEST_PRICE <= price <= LARGEST_PRICE:
            check_price(price)


def check_fill(fill: Fill) -> None:
    """Checks what must hold of a fill whatever its order. One that traded nothing needs no price."""
    for name, value in (("quantity", fill.quantity), ("price", fill.price), ("fee", fill.fee)):
        if not math.isfinite(value):
            raise NumberError(f"a fill's {name} must be a finite number, not {value}")
    if fill.quantity and fill.price <= 0:
        raise NumberError(f"the price of a fill that has traded must be above 0, not {fill.price}")


def check_share(share: float) -> None:
    if not 0 <= share <= 1:
        raise NumberError(f"a share must be from 0 to 1, not {share}")


def check_balance(amount: Decimal) -> None:
    if not (math.isfinite(amount) and amount >= 0):
        raise NumberError(f"a balance must be a finite amount of 0 or more, not {amount}")
