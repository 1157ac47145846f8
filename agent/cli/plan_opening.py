"""What a plan does at its horizon's first price."""

from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.money import amount, readable
from agent.core.plan import Plan
from agent.core.planning import plan_horizon
from agent.core.shadow_run import first_share
from agent.core.terms import PredictionTerms, Terms
from agent.journal.past import Past
from agent.strategy.forecast import ASSUMED_VOLATILITY

VOLATILITIES = (0.3, 0.5, 0.7, 1.0)  # a year: those that are usual for the large coins


class Opening(NamedTuple):
    """A horizon's first price, and the share that a plan converts at it."""

    price: float
    is_example: bool
    share: float  # that goes at once
    share_with_history: tuple[float, float] | None  # the least and most of that in a daemon, if the plan lacks history


def opening_of(terms: Terms, plan: Plan, past: Past, price: float | None, is_example: bool) -> Opening | None:
    if price is None:
        return None
    later = None
    if plan.prediction is None and terms.prediction.method == "volatility" and terms.uses_prediction:
        shares = [_share_at(volatility, terms, past, price) for volatility in VOLATILITIES]
        later = min(shares), max(shares)
    return Opening(
        price, is_example, first_share(Engine, terms, replace(plan, window_us=0), price, past.length_us), later
    )


def _share_at(volatility: float, terms: Terms, past: Past, price: float) -> float:
    forecaster = past.forecaster.over((volatility / ASSUMED_VOLATILITY) ** 2)
    move, told = forecaster.outlook.move, replace(terms, prediction=PredictionTerms("mqtt"))
    plan, _ = plan_horizon(told, price, forecaster, past.learner, price / move if terms.buying else price * move)
    return first_share(Engine, told, plan, price, past.length_us)


def opening_in_words(opening: Opening | None, terms: Terms, plan: Plan) -> list[str]:
    if opening is None:
        return [
            "What the table shows for the first price goes at once, and that can be most of the position. "
            "--price says how much."
        ]
    whole = "the target" if terms.position.target else "the position"
    what = f"{opening.share:.1%} of {whole}" if opening.share else "nothing"
    if opening.share and not terms.position.reads_balance:
        what += f", or {amount(Decimal(f'{opening.share:.6g}') * terms.position.quantity, terms.units.given)},"
    verb = "is offered" if plan.window_us else "goes"
    lines = [f"At the first price, {readable(opening.price)}, {what} {verb} at once."]
    if opening.share_with_history not in (None, (opening.share, opening.share)):
        span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in opening.share_with_history or ()))
        lines.append(
            f"A daemon has the history for a prediction. With that, about {span} goes at once, depending on how wild "
            "the market has been."
        )
    if terms.strategy.kind.paced and not terms.can_be_rehearsed:
        lines.append("Your own advice is not counted in that, and may convert more.")
    return [*lines, *filter(None, [outside_bounds(opening.price, terms, plan)])]


def outside_bounds(price: float, terms: Terms, plan: Plan) -> str | None:
    if plan.low <= price <= plan.high:
        return None
    is_above = price > plan.high
    where = (
        f"above the upper bound of {readable(plan.high)}"
        if is_above
        else f"below the lower bound of {readable(plan.low)}"
    )
    if is_above != terms.buying:
        effect = "The rule expects no better price, so it converts everything as soon as it may"
    elif terms.strategy.kind.paced:
        effect = "The guard has nothing left to protect, so the pace alone decides, and the rest goes at the deadline"
    else:
        effect = "The rule waits for a price in the table, and if none comes, everything goes at the deadline"
    return (
        f"That price is outside the bounds: it is {where}. The guarantee is void from the start. {effect}. "
        'Choose bounds that enclose the price, or set [bounds] method = "volatility".'
    )
