"""From the config's strategy to the mathematics.

The mathematics always sells. Buying is selling cash at 1/price, so rules work on values: prices when selling, and their
inverses when buying.
"""

from agent.core.terms import Terms
from agent.strategy import Guard, Threshold, guard, one_max, one_max_distrust, one_way, one_way_distrust

Rule = Threshold | Guard


def value_of(price: float, buying: bool) -> float:
    return 1 / price if buying else price


def price_of(value: float, buying: bool) -> float:
    """The digits that two inversions disturb are dropped."""
    return float(f"{1 / value:.15g}") if buying else value


def make_rule(terms: Terms, low: float, high: float, prediction: float | None, distrust: float) -> Rule:
    strategy, buying = terms.strategy, terms.buying
    worst, best = (1 / high, 1 / low) if buying else (low, high)
    if strategy.name != "guarded":
        predicted = prediction and value_of(prediction, buying)
        if strategy.name == "one-max":
            return one_max(worst, best, predicted, distrust, smooth=strategy.smooth)
        return one_way(worst, best, predicted, distrust)
    if prediction is None or strategy.tolerance is None:
        return guard(worst, best, distrust)
    bottom, top = sorted(value_of(prediction * (1 + side * strategy.tolerance), buying) for side in (-1, 1))
    return guard(worst, best, distrust, (bottom, top), strategy.consistency)


def least_distrust(terms: Terms, low: float, high: float) -> float:
    """The least that keeps max_robustness, or 1 if none does."""
    if (cap := terms.strategy.max_robustness) is None:
        return 0.0
    return (one_max_distrust if terms.strategy.name == "one-max" else one_way_distrust)(high / low, cap * (1 - 1e-12))
