"""A horizon's plan: its bounds, prediction and distrust, fixed at its first price, and what they guarantee."""

import math
from collections.abc import Callable

import msgspec

from agent.core.money import percent_down, readable
from agent.core.rules import Rule, least_distrust, make_rule
from agent.core.terms import Terms
from agent.core.times import DAY, HOUR, WEEK, YEAR
from agent.errors import InputError
from agent.strategy.forecast import ASSUMED_VOLATILITY, Forecaster
from agent.strategy.learner import GRID, Learner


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
    deviation: float  # of the log return over the horizon
    held: int  # bounds made in this way held in so many
    judged: int  # of so many past periods
    fallback: str | None = None  # what stands in for history that is lacking
    cap_missed: bool = False  # no distrust meets max_robustness


def new_forecaster(terms: Terms, length_us: int) -> Forecaster:
    low, high = terms.bounds.pair
    bounds: dict[str, Callable[[float], tuple[float, float]]] = {
        "fixed": lambda opening: (low, high),
        "relative": lambda opening: (low * opening, high * opening),
    }
    return Forecaster(length_us / YEAR, terms.bounds.coverage, bounds.get(terms.bounds.method))


def plan_horizon(
    terms: Terms, opening: float, past: Forecaster, learner: Learner, told: float | None = None
) -> tuple[Plan, Rule]:
    """The plan for a horizon whose first price is `opening`. `told` is an outside model's prediction."""
    strategy = terms.strategy
    low, high = past.bounds(opening)
    prediction = _prediction(terms, opening, past, told)
    distrust = GRID[learner.choose(strategy.seed)] if strategy.distrust == "learn" else strategy.distrust
    if prediction is not None:
        prediction = min(max(prediction, low), high)
    # The paper's rules have no use for room without a prediction. The guard gives it to the pace.
    blind = prediction is None and strategy.name != "guarded"
    distrust = 1.0 if blind else max(distrust, least_distrust(terms, low, high))
    rule = make_rule(terms, low, high, prediction, distrust)
    min_lots = terms.min_lots(high if terms.buying else low)
    lost = slack(terms, min_lots, high / low)
    plan = Plan(
        low=low,
        high=high,
        prediction=prediction,
        distrust=distrust,
        robustness=rule.robustness,
        consistency=rule.consistency,
        guarantee=max(low / high, 1 / rule.robustness - lost),
        guarantee_if_right=max(low / high, 1 / rule.consistency - lost),
        min_lots=min_lots,
        deviation=past.outlook.deviation,
        held=sum(past.held),
        judged=len(past.held),
        fallback=_fallback(terms, past, prediction),
        cap_missed=rule.robustness > (strategy.max_robustness or math.inf),
    )
    return plan, rule


def slack(terms: Terms, min_lots: int, theta: float) -> float:
    """Orders lag or lead a rule by less than one smallest order m. With a best price V that costs at most m(V − L)."""
    return 0.0 if terms.strategy.name == "one-max" else min_lots / terms.lots * (1 - 1 / theta)


def _prediction(terms: Terms, opening: float, past: Forecaster, told: float | None) -> float | None:
    match terms.prediction.method:
        case "volatility" if past.outlook.measured:
            return opening / past.outlook.move if terms.buying else opening * past.outlook.move
        case "previous-max" if past.previous:
            return past.previous[0 if terms.buying else 1]
        case "fixed":
            return float(terms.prediction.value or 0)
        case "mqtt":
            return told
    return None


def _fallback(terms: Terms, past: Forecaster, prediction: float | None) -> str | None:
    outlook, notes = past.outlook, []
    if terms.bounds.method == "volatility" and not outlook.measured:
        notes.append(
            f"With too little history, the bounds fall back on a volatility of {ASSUMED_VOLATILITY:.0%} a year."
        )
    elif terms.bounds.method == "volatility" and not outlook.calibrated:
        notes.append(f"With too little history to calibrate them, the bounds fall back on {outlook.z:.1f} deviations.")
    if (
        prediction is None
        and terms.prediction.method != "none"
        and (terms.strategy.name != "guarded" or terms.strategy.tolerance is not None)
    ):
        notes.append("There is no prediction yet, so none is used.")
    return " ".join(notes) or None


def period_name(length_us: int) -> str:
    return {WEEK: "week", DAY: "day", HOUR: "hour"}.get(length_us, "horizon")


def promise(plan: Plan, length_us: int, buying: bool) -> str:
    """The guarantee, its condition and that condition's record, in plain words."""
    period = period_name(length_us)
    record = f"held in {plan.held} of the last {plan.judged} {period}s" if plan.judged else "have no record here yet"
    best = f"what the {period}'s lowest price would buy" if buying else f"the {period}'s best price"
    return (
        f"you get at least {percent_down(plan.guarantee)} of {best}, "
        f"if it stays between {readable(plan.low)} and {readable(plan.high)} (such bounds {record})"
    )


def unmet_band(plan: Plan, terms: Terms) -> str | None:
    wanted = terms.strategy.consistency
    if terms.strategy.name != "guarded" or wanted is None or plan.prediction is None or plan.consistency <= wanted:
        return None
    return (
        f"consistency = {wanted} cannot be met in that band; the nearest that can is "
        f"{math.ceil(plan.consistency * 1e6) / 1e6}."
    )


def cautions(plan: Plan, terms: Terms) -> list[str]:
    missed = (
        f"max_robustness = {terms.strategy.max_robustness} cannot be met within these bounds. "
        f"The least possible, {plan.robustness:.4f}, is used."
    )
    return [note for note in (plan.fallback, missed if plan.cap_missed else None, unmet_band(plan, terms)) if note]


def check_fixed_band(terms: Terms) -> None:
    """With fixed bounds and a fixed prediction, a band that cannot be met is known before the first price."""
    plan, _ = plan_horizon(terms, 1.0, new_forecaster(terms, WEEK), Learner())
    if problem := unmet_band(plan, terms):
        raise InputError(f"[strategy] {problem}")
