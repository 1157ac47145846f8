"""A change to the quantity of a horizon that is open: an amount joins it, or its owner lowers it."""

import math
from decimal import Decimal

from msgspec.structs import replace

from agent.core.horizon import Horizon, PriceSummary
from agent.core.money import value_of
from agent.core.planning import under_a_limit
from agent.core.rate import Rate
from agent.core.terms import Terms
from agent.core.times import parse_duration
from agent.core.tranches import Tranche


def lots_in(horizon: Horizon, amount: Decimal) -> int:
    """The whole lots that a horizon may order for an amount as its owner states it, which may be with the fee."""
    return int((amount * horizon.wanted / horizon.budget if horizon.budget else amount) / horizon.lot)


def within_rate(horizon: Horizon, terms: Terms, amount: Decimal, now_us: int) -> Decimal:
    """As much of an amount as could join, and still be converted by the deadline under the limits on the rate."""
    lots = lots_in(horizon, amount)
    if rate := _rate(horizon, terms, horizon.lots + lots):
        room = max(0, rate.comfortable_lots(horizon.end_us - now_us) - horizon.unfilled_lots)
        amount = amount if lots <= room else amount * room / lots
    return amount // horizon.lot * horizon.lot


def grow(horizon: Horizon, terms: Terms, amount: Decimal, now_us: int, price: float, is_deposit: bool = False) -> None:
    """Lets an amount join as a tranche. The prices that count for it are those that come from now on. A target only
    gains room. Fold the ticks first."""
    plan, lots = horizon.plan, lots_in(horizon, amount)
    tranches = horizon.tranches or horizon.as_one_tranche()
    _set_quantity(horizon, terms, horizon.lots + lots, horizon.stated_quantity + amount)
    if horizon.target:
        return
    least = _smallest_order(horizon, terms, lots) if is_deposit else plan.min_lots
    value, worst = value_of(price, horizon.buying), 1 / plan.high if horizon.buying else plan.low
    now_us = max(now_us, horizon.seen.last_us)
    seen = PriceSummary(now_us, value, now_us, value, min(value, worst), [], counted_us=horizon.seen.counted_us)
    tranches.each.append(Tranche(lots, least, seen))
    horizon.tranches = tranches
    _promise_less(horizon, tranches.lag, least)


def shrink(horizon: Horizon, terms: Terms, quantity: Decimal) -> None:
    """Lowers the quantity. What is ordered already stays, until a report says that it has not filled."""
    lots, least = max(1, lots_in(horizon, quantity)), horizon.plan.min_lots
    _set_quantity(horizon, terms, max(lots, horizon.taken_lots), quantity)
    horizon.excess_lots, horizon.dust_lots = horizon.lots - lots, min(horizon.dust_lots, lots)
    horizon.carried_in = min(horizon.carried_in, quantity)
    if horizon.tranches:
        horizon.tranches = None
        horizon.interrupt("lowered")
    if not horizon.target:
        _promise_less(horizon, min(1.0, least / lots), _smallest_order(horizon, terms, lots))


def _set_quantity(horizon: Horizon, terms: Terms, lots: int, stated: Decimal) -> None:
    horizon.configured = horizon.configured or horizon.stated_quantity
    if lots > horizon.lots and (rate := _rate(horizon, terms, lots)):
        plan = horizon.plan if horizon.plan.lasting else under_a_limit(horizon.plan, rate, lots, horizon.length_us)
        assert plan.lasting
        horizon.rate, horizon.plan = rate, replace(plan, lasting=replace(plan.lasting, guarantee=plan.guarantee))
    horizon.lots, horizon.budget, horizon.refused_lots = lots, horizon.budget and stated, 0


def _rate(horizon: Horizon, terms: Terms, lots: int) -> Rate | None:
    largest, gap = terms.orders.max_order, terms.orders.min_gap
    if not (largest or gap):
        return None
    max_lots = int(largest / horizon.lot) if largest else None
    return Rate.of(lots, max_lots, parse_duration(gap) if gap else None, horizon.length_us)


def _smallest_order(horizon: Horizon, terms: Terms, lots: int) -> int:
    """The horizon's smallest order, or that which so many lots would have by themselves if it is less."""
    plan = horizon.plan
    if not (alone := terms.with_quantity(math.ceil(lots * horizon.lot / terms.lot) * terms.lot)):
        return min(plan.min_lots, horizon.lots)
    least = alone.min_lots(plan.high if horizon.buying else plan.low) * terms.lot
    return min(plan.min_lots, horizon.lots, max(horizon.dust_lots, math.ceil(least / horizon.lot)))


def _promise_less(horizon: Horizon, lag: float, min_lots: int) -> None:
    """Lowers the guarantee to what holds if the orders lag the rule by that share: see `slack`."""
    plan = horizon.plan
    bounds = plan.low / plan.high
    guarantee = min(plan.guarantee, max(bounds, 1 / plan.robustness - lag * (1 - bounds)))
    horizon.plan = replace(plan, min_lots=min_lots, guarantee=guarantee, guarantee_if_right=guarantee)
