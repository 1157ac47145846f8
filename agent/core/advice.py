"""Which settings ensure a given share of the best price."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from agent.core.plan import Plan
from agent.core.planning import least_distrust, make_rule, slack
from agent.core.terms import Terms


class Advice(NamedTuple):
    asked: float
    possible: bool
    distrust: float  # the least that ensures it, which leaves the most room for the prediction or the pace
    max_robustness: float | None  # ensures it whatever the bounds turn out to be, if that can be done
    most: float  # that can be ensured within these bounds
    widest: float | None  # if it is not possible: the largest high/low within which it would be


def advise(terms: Terms, plan: Plan, asked: float) -> Advice:
    def most(theta: float) -> float:
        rule = make_rule(terms, plan.low, plan.low * theta, None, 1.0)
        return max(1 / theta, 1 / rule.robustness - slack(terms, plan.min_lots, theta))

    theta = plan.high / plan.low
    if most(theta) < asked:
        narrow, wide = 1.0, theta
        for _ in range(30):
            middle = (narrow + wide) / 2
            narrow, wide = (middle, wide) if most(middle) >= asked else (narrow, middle)
        return Advice(asked, False, 1.0, None, most(theta), narrow)
    cap = 1 / (asked + slack(terms, plan.min_lots, theta))
    capped = replace(terms, strategy=replace(terms.strategy, max_robustness=max(1.0, cap)))
    distrust = 0.0
    if 1 / theta < asked:  # otherwise the bounds alone ensure it
        distrust = min(1.0, math.ceil(least_distrust(capped, plan.low, plan.high) * 1e4) / 1e4)
    everywhere = max(1.0, math.floor(1e4 / (asked + slack(terms, plan.min_lots, math.inf))) / 1e4)
    return Advice(asked, True, distrust, everywhere, most(theta), None)
