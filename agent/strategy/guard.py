"""The guard: at each price, the least that must be sold and the most that may be. Any pace between keeps the promise.

A profile F(v) is the ratio allowed if the maximum turns out to be v; the idea is from Elenter, Angelopoulos, Dürr and
Lefki (2024). G = cash + (1 − w)L is what is already safe. Once p has been seen, G must reach floor(p), the highest
q/F(q) for any q ≤ p. need(G) is the share that must be kept so that G can follow the floor all the way up to U.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, overload

from agent.strategy import arrays
from agent.strategy.arrays import ONE
from agent.strategy.one_way import one_way_ratios
from agent.strategy.threshold import checked

if TYPE_CHECKING:
    from agent.strategy.arrays import Floats, Many

Profile = Sequence[tuple[float, float]]  # (price, the ratio allowed for a maximum from there on), rising from L
_ROUNDING = 1e-12


class ProfileError(ValueError):
    """The error for a profile that no algorithm can meet. `nearest` is the same one, raised by the least factor that
    can be met."""

    def __init__(self, nearest: Profile) -> None:
        steps = ", ".join(f"{ratio:.6g} from {price:.6g}" for price, ratio in nearest)
        super().__init__(f"this profile cannot be met; the nearest that can is {steps}")
        self.nearest = nearest


class _Rise(NamedTuple):
    """One rise of the floor. It goes from `first` to `last`: at once at `price` if `ratio` is 0, else as p/ratio from
    `price` on."""

    price: float
    ratio: float
    first: float
    last: float


def _rises(low: float, high: float, profile: Profile) -> list[_Rise]:
    rises, floor = [], low
    for (start, ratio), end in zip(profile, [*(price for price, _ in profile[1:]), high], strict=True):
        if start / ratio > floor:
            rises.append(_Rise(start, 0.0, floor, floor := start / ratio))
        if end / ratio > floor:
            rises.append(_Rise(floor * ratio, ratio, floor, floor := end / ratio))
    return rises


def _need(low: float, rises: Sequence[_Rise], safe: float) -> float:
    share = 0.0
    for price, ratio, first, last in rises:
        if safe < last:
            start = safe if safe > first else first
            if not ratio:
                share += (last - start) / (price - low)
            else:
                share += (
                    math.log((ratio * last - low) / (ratio * start - low)) / ratio if ratio * start > low else math.inf
                )
    return share


def _least(holds: Callable[[float], bool], left: float, right: float, steps: int = 60) -> float:
    """Bisects for where `holds` turns true, and ends on its true side."""
    for _ in range(steps):
        middle = (left + right) / 2
        left, right = (left, middle) if holds(middle) else (middle, right)
    return right


def _can_meet(low: float, high: float, profile: Profile) -> bool:
    return _need(low, _rises(low, high, profile), low) <= 1 + _ROUNDING


class Guard:
    """The least and the most that may be sold at each price, for one profile. `sold` is the share sold so far, and
    `cash` what it brought, both for a position of 1.

    The methods `floor`, `sold` and `price_for` take one number, or an array of any shape.
    """

    def __init__(self, low: float, high: float, profile: Profile) -> None:
        checked(low, high, None, 1)
        prices, ratios = [price for price, _ in profile], [ratio for _, ratio in profile]
        if not (
            profile
            and prices == sorted(prices)
            and prices[0] == low
            and prices[-1] <= high
            and all(1 <= r < math.inf for r in ratios)
        ):
            raise ValueError(
                "a profile is pairs of a price and a ratio of at least 1, with prices rising from low to at most high"
            )
        if not _can_meet(low, high, profile):

            def raised(factor: float) -> Profile:
                return [(price, ratio * factor) for price, ratio in profile]

            raise ProfileError(raised(_least(lambda factor: _can_meet(low, high, raised(factor)), 1, high / low)))
        self.low, self.high, self.profile = low, high, profile
        self.robustness, self.consistency = max(ratios), min(ratios)
        self._rises = _rises(low, high, profile)
        self._reserve = 1.0  # the factor on `need` that a sale must leave

    def with_rungs(self, rung: float) -> Guard | None:
        """The guard for a seller who offers the share `rung` at a time at γG, before it is compulsory. It keeps
        κ·need(G), with κ = γq/ln(1 + γq). Each rung multiplies γG − L by 1 + γq, which lowers that by exactly q. None
        if the profile is not constant, or has no room for κ."""
        gamma = self.robustness
        kappa = gamma * rung / math.log1p(gamma * rung)
        if self.consistency < gamma or kappa * self.need(self.low) > 1:
            return None
        other = copy.copy(self)
        other._reserve = kappa
        return other

    def rung_price(self, sold: float, cash: float) -> float:
        """γG, or U if that is less."""
        return min(self.high, self.robustness * (cash + (1 - sold) * self.low))

    @overload
    def floor(self, price: float) -> float: ...
    @overload
    def floor(self, price: Many) -> Floats: ...
    def floor(self, price: float | Many) -> float | Floats:
        if not isinstance(price, ONE):
            return arrays.over(price, partial(arrays.guard_floor, self.low, self._rises))
        for start, ratio, _, last in reversed(self._rises):
            if price >= start:
                return min(last, price / ratio) if ratio else last
        return self.low

    def need(self, safe: float) -> float:
        return _need(self.low, self._rises, safe)

    def must_sell(self, price: float, sold: float, cash: float) -> float:
        """The least that must be sold at this price. At or above U that is all that is left, since no better price is
        due."""
        if price >= self.high:
            return 1 - sold
        lacking = self.floor(price) - cash - (1 - sold) * self.low
        return min(1 - sold, lacking / (price - self.low)) if lacking > 0 and price > self.low else 0.0

    def clamp(self, wanted: float, price: float, sold: float, cash: float) -> float:
        """The sale nearest to `wanted` that keeps the profile. With `wanted` at 1 it is the most that may be sold."""
        least, wanted = self.must_sell(price, sold, cash), min(wanted, 1 - sold)
        if not wanted > least:
            return least
        if self.allows(wanted, price, sold, cash):
            return wanted
        return -_least(lambda minus: self.allows(-minus, price, sold, cash), -wanted, -least, 16)

    def allows(self, sale: float, price: float, sold: float, cash: float) -> bool:
        kept = 1 - sold - sale
        return kept >= self._reserve * _need(self.low, self._rises, cash + sale * price + kept * self.low) - _ROUNDING

    def trigger(self, sale: float, sold: float, cash: float) -> float:
        """The least price at which `sale` must be sold."""
        low, base = self.low, cash + (1 - sold - sale) * self.low
        for start, ratio, _, last in self._rises:
            if not ratio and last - base >= sale * start:
                return start
            if ratio and sale * ratio < 1 and (price := base / (1 / ratio - sale)) <= last * ratio:
                return max(price, start, low)
        return self.high

    @overload
    def sold(self, price: float) -> float: ...
    @overload
    def sold(self, price: Many) -> Floats: ...
    def sold(self, price: float | Many) -> float | Floats:
        """The least that is sold once the price has crept up to `price`. A pace adds to it, and gaps take from it."""
        if not isinstance(price, ONE):
            return arrays.over(price, partial(arrays.guard_sold, self.low, self.high, self._rises))
        return 1.0 if price >= self.high else min(1.0, self.need(self.low) - self.need(self.floor(price)))

    @overload
    def price_for(self, share: float) -> float: ...
    @overload
    def price_for(self, share: Many) -> Floats: ...
    def price_for(self, share: float | Many) -> float | Floats:
        if not isinstance(share, ONE):
            return arrays.over(share, partial(arrays.guard_price, self.low, self.high, self._rises))
        return _least(lambda price: self.sold(price) >= share, self.low, self.high)


def guard(
    low: float,
    high: float,
    distrust: float = 1.0,
    band: tuple[float, float] | None = None,
    consistency: float | None = None,
) -> Guard:
    """The guard of the strategy `guarded`. It keeps one-way trading's γ throughout, but for a maximum within `band`.
    There the ratio is the least that can be met, or `consistency` if that is larger."""
    checked(low, high, None, distrust)
    gamma, _ = one_way_ratios(high / low, distrust)
    if band is None:
        return _nearest_guard(low, high, [(low, gamma)])
    if any(map(math.isnan, (*band, consistency or 1))):
        raise ValueError(f"the band and the consistency must be numbers, not {band} and {consistency}")
    bottom, top = max(low, band[0]), min(high, band[1])

    def profile(kappa: float) -> Profile:
        return [(low, gamma), (bottom, kappa), (top, gamma)]

    least = _least(lambda kappa: _can_meet(low, high, profile(kappa)), 1, gamma)
    return _nearest_guard(low, high, profile(min(gamma, max(least, consistency or 1))))


def _nearest_guard(low: float, high: float, profile: Profile) -> Guard:
    """The guard for a profile that can be met in exact arithmetic. Within very narrow bounds, rounding can say that it
    cannot."""
    try:
        return Guard(low, high, profile)
    except ProfileError as error:
        return Guard(low, high, error.nearest)
