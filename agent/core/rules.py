"""From the config's strategy to the mathematics."""

from collections.abc import Sequence

from agent.core.terms import Terms
from agent.strategy import Threshold, one_max, one_max_distrust, one_way, one_way_distrust
from agent.strategy.learner import GRID

Rule = Threshold


def make_rule(terms: Terms, low: float, high: float, prediction: float | None, distrust: float) -> Rule:
    return (one_max if terms.strategy.name == "one-max" else one_way)(low, high, prediction, distrust)


def least_distrust(terms: Terms, low: float, high: float) -> float:
    """The least that keeps max_robustness, or 1 if none does."""
    if (cap := terms.strategy.max_robustness) is None:
        return 0.0
    return (one_max_distrust if terms.strategy.name == "one-max" else one_way_distrust)(high / low, cap * (1 - 1e-12))


def rewards(terms: Terms, low: float, high: float, prediction: float, path: Sequence[float]) -> list[float]:
    """1/ratio on a path for each λ of the learner's grid, raised to the cap where it is under it."""
    least, best = least_distrust(terms, low, high), max(path)
    return [make_rule(terms, low, high, prediction, max(least, distrust)).proceeds(path) / best for distrust in GRID]
