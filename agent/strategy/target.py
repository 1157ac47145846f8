"""Rules for a target: a fixed amount is to be obtained, and as little as possible is given for it.

This is not the paper's problem, which fixes what is given. It is the continuous form of k-min search (Lorenz,
Panagiotou and Steger, 2009). Prices are values, as for the other rules, and c = 1/value is the cost of one unit of the
target. It lies between m = 1/high and M = 1/low. `done` is the share of the target that has been obtained, and `spent`
what that has cost, both for a target of 1. K = spent + (1 − done)M is the most that the job can still come to.

The least ratio that can be ensured is ρ = 1/(1 + W((1/θ − 1)/e)), with Lambert's W. A rule with the ratio γ must have
obtained the share w once the value has reached low/(1 − (1 − 1/γ)·exp(w/γ)).
"""

import math

from agent.strategy.solvers import lambert_w
from agent.strategy.threshold import check_width, checked

_ROUNDING = 1e-12


def target_ratio(theta: float, distrust: float = 1.0) -> float:
    """γ = ρ + (1 − λ)(θ − ρ), where ρ is the least ratio that any deterministic rule can ensure."""
    check_width(theta, distrust)
    rho = 1 / (1 + lambert_w((1 / theta - 1) / math.e))
    return rho + (1 - distrust) * (theta - rho)


def target_distrust(theta: float, robustness: float) -> float:
    """The least λ whose γ is at most `robustness`; 1 if there is none."""
    check_width(theta, robustness=robustness)
    return min(1.0, max(0.0, (theta - robustness) / (theta - target_ratio(theta))))


def enough(low: float, ratio: float, first: float) -> float:
    """The holding that reaches a target of 1 on every path within the bounds, for a rule that keeps this ratio from the
    first value on. K never rises, and after that value it is at most γc."""
    return min(1 / low, ratio / first)


class TargetGuard:
    """The least and the most of a target that may be obtained at each price. Any pace between keeps the ratio γ."""

    def __init__(self, low: float, high: float, distrust: float = 1.0) -> None:
        checked(low, high, None, distrust)
        self.low, self.high = low, high
        self.robustness = self.consistency = max(target_ratio(high / low, distrust), 1 + 1e-15)

    def sold(self, price: float) -> float:
        """The least share that is obtained once the price has crept up to `price`."""
        gamma = self.robustness
        if price >= self.high:
            return 1.0
        if price <= gamma * self.low:
            return 0.0
        return min(1.0, gamma * math.log((1 - self.low / price) / (1 - 1 / gamma)))

    def price_for(self, share: float) -> float:
        """The least price at which `sold` reaches that share."""
        gamma = self.robustness
        cost = 1 - (1 - 1 / gamma) * math.exp(share / gamma)
        return self.low / cost if cost * self.high > self.low else self.high

    def need(self, most: float) -> float:
        """The share that must be left so that K, now `most`, can follow γc all the way down to m."""
        gamma, least, worst = self.robustness, 1 / self.high, 1 / self.low
        if most <= gamma * least:
            return 0.0
        return gamma * math.log((worst - least) / (worst - most / gamma)) if most < gamma * worst else math.inf

    def must_obtain(self, price: float, done: float, spent: float) -> float:
        if price >= self.high:
            return 1 - done
        excess = spent + (1 - done) / self.low - self.robustness / price
        return min(1 - done, excess / (1 / self.low - 1 / price)) if excess > 0 and price > self.low else 0.0

    def trigger(self, share: float, done: float, spent: float) -> float:
        """The least price at which a further `share` must be obtained."""
        cost = (spent + (1 - done - share) / self.low) / (self.robustness - share) if done + share <= 1 else 0.0
        return max(self.low, 1 / cost) if cost * self.high > 1 else self.high

    def allows(self, share: float, price: float, done: float, spent: float) -> bool:
        left = 1 - done - share
        return left >= self.need(spent + share / price + left / self.low) - _ROUNDING

    def clamp(self, wanted: float, price: float, done: float, spent: float) -> float:
        """The share nearest to `wanted` that keeps the ratio. With `wanted` at 1 it is the most that is allowed."""
        least, most = self.must_obtain(price, done, spent), min(wanted, 1 - done)
        if not most > least:
            return least
        if self.allows(most, price, done, spent):
            return most
        for _ in range(32):
            middle = (least + most) / 2
            least, most = (middle, most) if self.allows(middle, price, done, spent) else (least, middle)
        return least


class TargetThreshold(TargetGuard):
    """The threshold with the ratio ρ. It goes by the best price alone, and so takes no credit for a leap to it."""

    def must_obtain(self, price: float, done: float, spent: float) -> float:
        return max(0.0, self.sold(price) - done)

    def trigger(self, share: float, done: float, spent: float) -> float:
        return self.price_for(done + share) if done + share <= 1 else self.high
