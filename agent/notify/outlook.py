"""What a horizon that has just opened should bring in money, or for a target what it should take."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Literal

import msgspec

from agent.core.currencies import pair_of
from agent.core.expectation import at_least, floor_of, holding_needed, holding_with_fee, left_after, proven_value
from agent.core.horizon import Horizon
from agent.core.money import ZERO, amount, price_of, readable
from agent.core.price_limit import beyond
from agent.core.terms import Terms

FROM_THE_TABLE = "an average over coins and years"
_DOWN, _UP = Context(5, ROUND_FLOOR), Context(4, ROUND_CEILING)


class Outlook(msgspec.Struct):
    """An estimate, and the worst that is proven while the price keeps to its bound. Both are rounded against the
    owner, and count the fee if that is known."""

    unit: str
    estimate: Decimal
    basis: Literal["record", "table", "price", "limit"]  # the plan's expected share, or else one price alone
    worst: Decimal | None
    has_fee: bool
    target: Decimal | None = None


def outlook_of(horizon: Horizon, terms: Terms) -> Outlook:
    plan, first, target, fee = horizon.plan, horizon.seen.first, horizon.target_amount, terms.market.fee
    opening, left = price_of(first, horizon.buying), left_after(fee, terms.orders.slippage, horizon.buying)

    def at(value: float) -> Decimal:
        if target:
            return _UP.create_decimal(f"{float(target) / value:.12g}")
        return _DOWN.create_decimal(f"{float(horizon.stated_quantity) * value:.12g}")

    worst = None
    if plan.low <= opening <= plan.high and not _limit_can_hold(horizon):
        if not target:
            worst = floor_of(plan, terms, opening, horizon.stated_quantity)
        elif horizon.quantity >= holding_needed(plan, terms, opening):
            worst = holding_with_fee(plan, terms, opening)
    unit = horizon.units.given if target else horizon.units.obtained
    is_allowed = horizon.is_within_limit(opening)
    if is_allowed and plan.expected and plan.expected_from:
        value = left * plan.expected * first
        likely = at(value) if target else at_least(value, horizon.stated_quantity, unit)
        if (
            worst is None
            or not plan.beats_twap
            or (likely < worst if target else value > left * proven_value(plan, horizon.buying, opening))
        ):
            return Outlook(unit, likely, plan.expected_from, worst, bool(fee), target)
    estimate = at(left_after(fee, ZERO, horizon.buying) * horizon.raised_to_limit(first))
    return Outlook(unit, estimate, "price" if is_allowed else "limit", worst, bool(fee), target)


def _limit_can_hold(horizon: Horizon) -> bool:
    return not horizon.is_within_limit(horizon.plan.high if horizon.buying else horizon.plan.low)


def fee_in_words(has_fee: bool, is_target: bool) -> str:
    return "before fees" if not has_fee else "with fees" if is_target else "after fees"


def estimate_in_words(outlook: Outlook, coverage: float) -> str:
    verb, side = ("take", "less") if outlook.target else ("bring", "more")
    money, fees = amount(outlook.estimate, outlook.unit), fee_in_words(outlook.has_fee, bool(outlook.target))
    if outlook.basis == "price":
        return f"It should {verb} about {money} {fees} (an estimate, at the price now)."
    if outlook.basis == "limit":
        return f"It should {verb} about {money} {fees} (an estimate, at your limit, if the price gets there)."
    table = f", as {FROM_THE_TABLE}" * (outlook.basis == "table")
    return f"It should {verb} {money} or {side} {fees} (an estimate, met {100 * coverage:g} times in 100{table})."


def worst_in_words(outlook: Outlook, horizon: Horizon) -> str:
    """The floor, or a target's ceiling, with its condition. Where there is none, it says why."""
    plan, name = horizon.plan, "ceiling" if outlook.target else "floor"
    cash = pair_of(horizon.symbol).cash
    if outlook.worst is not None:
        move = f"rises above {readable(plan.high)}" if horizon.buying else f"falls below {readable(plan.low)}"
        like_twap = ", no better than TWAP's," * (not plan.beats_twap)
        return f"The {name}{like_twap} is {amount(outlook.worst, outlook.unit)}, unless the price {move} {cash}."
    if horizon.limit and _limit_can_hold(horizon):
        forbidden = beyond(horizon.limit.price, horizon.buying)
        return f"Nothing is {forbidden} {cash}, so some or all of it may stay unconverted."
    if plan.low <= price_of(horizon.seen.first, horizon.buying) <= plan.high:
        return f"If the price {'rises' if horizon.buying else 'falls'}, what it may give may not be enough."
    return f"There is no {name}, since the price is outside its range."
