"""Functions for whole arrays. Those of the rules give what the ones for one number give, and NaN for NaN."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from agent.strategy.deferred import np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    Floats = NDArray[np.float64]
    Many = NDArray[Any] | Sequence[float]

ONE = (float, int)  # the types of a single number, for which plain Python is many times quicker
Ramps = Sequence[tuple[float, float, float, float, float]]  # as `threshold.Ramp`
Rises = Sequence[tuple[float, float, float, float]]  # as `guard._Rise`


def over(values: ArrayLike, function: Callable[[Floats], Floats]) -> Floats:
    """Applies a function to an array, and gives NaN for NaN. Every branch is worked out for every value, so a branch
    that is not chosen may well take the logarithm of 0."""
    numbers = np.asarray(values, dtype=np.float64)
    with np.errstate(all="ignore"):
        return np.where(np.isnan(numbers), np.nan, function(numbers))[()]


def threshold_sold(low: float, high: float, ramps: Ramps, prices: Floats) -> Floats:
    shares = np.zeros_like(prices)
    for start, excess, rate, first, last in ramps:
        rising = np.minimum(last, first + np.log((prices - low) / excess) / rate)
        on_ramp = np.where((first >= last) | (prices - low <= excess), first, rising)
        shares = np.where(prices >= start, on_ramp, shares)
    return np.where(prices >= high, 1.0, shares)


def threshold_price(low: float, high: float, ramps: Ramps, shares: Floats) -> Floats:
    prices = np.full_like(shares, high)
    for start, excess, rate, first, last in reversed(ramps):
        prices = np.where(shares <= last, np.minimum(high, low + excess * np.exp(rate * (shares - first))), prices)
        prices = np.where(shares <= first, start, prices)
    return prices


def guard_floor(low: float, rises: Rises, prices: Floats) -> Floats:
    floors = np.full_like(prices, low)
    for start, ratio, _, last in rises:
        floors = np.where(prices >= start, np.minimum(last, prices / ratio) if ratio else last, floors)
    return floors


def guard_need(low: float, rises: Rises, safe: Floats) -> Floats:
    shares = np.zeros_like(safe)
    for price, ratio, first, last in rises:
        start = np.maximum(safe, first)
        if ratio:
            part = np.where(ratio * start > low, np.log((ratio * last - low) / (ratio * start - low)) / ratio, np.inf)
        else:
            part = (last - start) / (price - low)
        shares = shares + np.where(safe < last, part, 0.0)
    return shares


def guard_sold(low: float, high: float, rises: Rises, prices: Floats) -> Floats:
    whole = guard_need(low, rises, np.full_like(prices, low))
    shares = np.minimum(1.0, whole - guard_need(low, rises, guard_floor(low, rises, prices)))
    return np.where(prices >= high, 1.0, shares)


def guard_price(low: float, high: float, rises: Rises, shares: Floats) -> Floats:
    left, right = np.full_like(shares, low), np.full_like(shares, high)
    for _ in range(60):
        middle = (left + right) / 2
        holds = guard_sold(low, high, rises, middle) >= shares
        left, right = np.where(holds, left, middle), np.where(holds, middle, right)
    return right


def highest(values: Floats) -> float:
    """The highest of some values. For a few thousand or fewer, this is several times quicker than `max`."""
    return values.item(values.argmax())


def lowest(values: Floats) -> float:
    return values.item(values.argmin())
