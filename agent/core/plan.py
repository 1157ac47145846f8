"""A horizon's plan: its bounds, prediction and distrust, fixed at its first price, and what they guarantee."""

import msgspec

from agent.core.money import percent_down, readable
from agent.core.terms import Terms
from agent.core.times import DAY, HOUR, WEEK
from agent.strategy import Threshold, one_max, one_way
from agent.strategy.forecast import Forecaster


class Plan(msgspec.Struct, frozen=True):
    low: float
    high: float
    prediction: float | None
    distrust: float
    robustness: float
    consistency: float
    guarantee: float  # the share of the best price that is ensured, allowing for lots and the smallest order
    guarantee_if_right: float  # the same, if the prediction holds
    min_lots: int


def make_rule(terms: Terms, low: float, high: float, prediction: float | None, distrust: float) -> Threshold:
    return (one_max if terms.strategy.name == "one-max" else one_way)(low, high, prediction, distrust)


def make_plan(
    terms: Terms, low: float, high: float, prediction: float | None, distrust: float
) -> tuple[Plan, Threshold]:
    if prediction is None:
        distrust = 1.0
    else:
        prediction = min(max(prediction, low), high)
    rule = make_rule(terms, low, high, prediction, distrust)
    min_lots = terms.min_lots(low)
    # Orders lag or lead the rule by less than one smallest order m. With a best price V that costs at most m(V − L).
    slack = 0.0 if terms.strategy.name == "one-max" else min_lots / terms.lots * (1 - low / high)
    promises = (max(low / high, 1 / ratio - slack) for ratio in (rule.robustness, rule.consistency))
    guarantee, if_right = promises
    return Plan(low, high, prediction, distrust, rule.robustness, rule.consistency, guarantee, if_right, min_lots), rule


def plan_horizon(terms: Terms, opening: float, past: Forecaster, told: float | None) -> tuple[Plan, Threshold]:
    """The plan for a horizon whose first price is `opening`. `told` is an outside model's prediction."""
    low, high = terms.bounds.pair
    if terms.bounds.method == "relative":
        low, high = low * opening, high * opening
    predictions = {
        "previous-max": past.previous_high,
        "fixed": float(terms.prediction.value or 0),
        "mqtt": told,
        "none": None,
    }
    return make_plan(terms, low, high, predictions[terms.prediction.method], terms.strategy.distrust)


def period_name(length_us: int) -> str:
    return {WEEK: "week", DAY: "day", HOUR: "hour"}.get(length_us, "horizon")


def promise(plan: Plan, length_us: int) -> str:
    """The guarantee and its condition, in plain words."""
    return (
        f"you get at least {percent_down(plan.guarantee)} of the {period_name(length_us)}'s best price, "
        f"if it stays between {readable(plan.low)} and {readable(plan.high)}"
    )
