"""The paper's Figures 1 and 2, which need no prices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agent.strategy import Threshold, one_max, one_way

LOW, HIGH = 2.0, 10.0
RULES: dict[str, Callable[[float, float, float, float], Threshold]] = {"one-way": one_way, "one-max": one_max}


class FrontierPoint(NamedTuple):
    """A rule's promised and measured ratios at one distrust."""

    rule: str
    distrust: float
    robustness: float
    consistency: float
    measured_robustness: float
    measured_consistency: float


def naive_blend(prediction: float, distrust: float) -> float:
    """The second naive reservation price of section 3.1. The first is the prediction itself."""
    return distrust * math.sqrt(LOW * HIGH) + (1 - distrust) * prediction


def rise_and_crash(rule: Threshold, peak: float) -> float:
    """The ratio on the path of Definition 4.3: from L up to `peak`, then back to L."""
    steps = [ramp.price for ramp in rule.ramps if ramp.price < peak]
    return peak / rule.proceeds([*sorted([*np.linspace(rule.low, peak, 1500).tolist(), *steps]), rule.low])


def frontier() -> list[FrontierPoint]:
    """The promised ratios, and the worst that such paths reach over several predictions."""
    points = []
    for name, make in RULES.items():
        for distrust in (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0):
            rules = {prediction: make(LOW, HIGH, prediction, distrust) for prediction in (3.0, 6.0, HIGH)}
            worst = max(
                rise_and_crash(rule, peak)
                for rule in rules.values()
                for peak in (HIGH, rule.ramps[0].price * (1 - 1e-9))
            )
            exact = max(rise_and_crash(rule, prediction) for prediction, rule in rules.items())
            points.append(FrontierPoint(name, distrust, rules[HIGH].robustness, rules[HIGH].consistency, worst, exact))
    return points
