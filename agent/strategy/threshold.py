"""A threshold function φ, and its inverse, which solves line 3 of Algorithm 1 in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, overload

from agent.strategy import arrays
from agent.strategy.arrays import ONE
from agent.strategy.deferred import np
from agent.strategy.solvers import root

if TYPE_CHECKING:
    from agent.strategy.arrays import Floats, Many


class Ramp(NamedTuple):
    """One rising piece of a threshold. There φ is L + excess·exp(rate·(w − first)) for w from `first` to `last`.

    φ is flat, at `price`, between the end of the ramp before and `first`.
    """

    price: float
    excess: float  # price − L, kept apart because it can be smaller than the rounding of price
    rate: float
    first: float
    last: float


@dataclass(frozen=True, slots=True)
class Threshold:
    """A rising curve of the prices at which more is sold, with the ratios that it guarantees.

    `sold`, `phi` and `price_for` take one number, or an array of any shape.
    """

    low: float
    high: float
    robustness: float
    consistency: float
    ramps: tuple[Ramp, ...]

    @overload
    def sold(self, price: float) -> float: ...
    @overload
    def sold(self, price: Many) -> Floats: ...
    def sold(self, price: float | Many) -> float | Floats:
        """The share sold once `price` has been seen. A price equal to a flat step takes the whole step."""
        if not isinstance(price, ONE):
            return arrays.over(price, partial(arrays.threshold_sold, self.low, self.high, self.ramps))
        if price >= self.high:
            return 1.0
        for start, excess, rate, first, last in reversed(self.ramps):
            if price >= start:
                if first >= last or price - self.low <= excess:
                    return first
                share = first + math.log((price - self.low) / excess) / rate
                return share if share < last else last
        return 0.0

    @overload
    def phi(self, share: float) -> float: ...
    @overload
    def phi(self, share: Many) -> Floats: ...
    def phi(self, share: float | Many) -> float | Floats:
        """φ(w): the least price at which more is sold when `share` is sold already. φ(1) is its limit from the left."""
        if not isinstance(share, ONE):
            shares = np.asarray(share, dtype=np.float64)
            if (outside := (shares < 0) | (shares > 1)).any():
                raise ValueError(f"share must be between 0 and 1, not {shares[outside][0]}")
            return self.price_for(np.minimum(1.0, np.nextafter(shares, 2)))
        if not 0 <= share <= 1:
            raise ValueError(f"share must be between 0 and 1, not {share}")
        return self.price_for(min(1.0, math.nextafter(share, 2)))

    @overload
    def price_for(self, share: float) -> float: ...
    @overload
    def price_for(self, share: Many) -> Floats: ...
    def price_for(self, share: float | Many) -> float | Floats:
        """The least price at which `share` is sold."""
        if not isinstance(share, ONE):
            return arrays.over(share, partial(arrays.threshold_price, self.low, self.high, self.ramps))
        for start, excess, rate, first, last in self.ramps:
            if share <= first:
                return start
            if share <= last:
                price = self.low + excess * math.exp(rate * (share - first))
                return price if price < self.high else self.high
        return self.high

    def sales(self, prices: Iterable[float]) -> tuple[float, float]:
        """The cash from one unit on a path, and the share sold, before the compulsory conversion."""
        cash = share = 0.0
        start = min(self.ramps[0].price, self.high)
        for price in prices:
            if price >= start and (target := self.sold(price)) > share:
                cash += (target - share) * price
                share = target
                if share == 1:
                    break
        return cash, share

    def proceeds(self, prices: Sequence[float] | Floats) -> float:
        """What one unit earns on a path, the rest going at its last price."""
        cash, share = self.sales(prices)
        return cash + (1 - share) * prices[-1]


def checked(low: float, high: float, prediction: float | None, distrust: float) -> tuple[float, float]:
    """The prediction clamped to the bounds, and the distrust, which is 1 when there is no prediction."""
    if not 0 < low < high < math.inf:
        raise ValueError(f"the bounds need 0 < low < high, not low = {low} and high = {high}")
    if not 0 <= distrust <= 1:
        raise ValueError(f"distrust must be between 0 and 1, not {distrust}")
    if prediction is None:
        return high, 1.0
    if not prediction > 0:
        raise ValueError(f"the prediction must be a price above 0, not {prediction}")
    return min(max(prediction, low), high), distrust


def check_width(theta: float, distrust: float = 1.0, robustness: float = 1.0) -> None:
    """Raises ValueError unless these can be θ = U/L, λ and γ."""
    if not 1 <= theta < math.inf:
        raise ValueError(f"theta is high / low, and must be finite and at least 1, not {theta}")
    if not 0 <= distrust <= 1:
        raise ValueError(f"distrust must be between 0 and 1, not {distrust}")
    if not robustness > 0:
        raise ValueError(f"robustness must be a ratio above 0, not {robustness}")


def falling_root(function: Callable[[float], float], left: float, right: float) -> float:
    """Where a function that goes from positive to negative crosses zero.

    Next to a singular case, rounding can hide the change of sign. The root is then an end, as near as floats can tell.
    """
    if function(left) <= 0:
        return left
    if function(right) >= 0:
        return right
    return root(function, left, right)
