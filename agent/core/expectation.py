"""What goes beside the proven guarantee, in words: the statistic `expected`, and what costs leave of both."""

from decimal import ROUND_FLOOR, Context, Decimal
from functools import lru_cache

from agent.core.horizon import Horizon
from agent.core.money import amount, percent_down, plain, price_of, readable, value_of
from agent.core.plan import Plan
from agent.core.terms import Terms
from agent.core.times import period_name
from agent.strategy.conformal import least_scores

PROVEN, STATISTIC = "The promise (proven)", "Expected (a statistic, not proven)"
_SIX_DIGITS = Context(6, ROUND_FLOOR)


def expectation(plan: Plan, terms: Terms, length_us: int) -> str:
    """The expected share in words, to follow `STATISTIC` and a colon."""
    period = period_name(length_us)
    if plan.expected is None:
        source = "of prices" if terms.can_be_rehearsed else "with your own advice"
        needed = least_scores(plan.coverage)
        return f"not known yet. It needs {needed} past {period}s {source}, and has {min(plan.experience, needed - 1)}"
    best = "what the lowest price would buy" if terms.buying else "the best price"
    return (
        f"in about {100 * plan.coverage:g}% of {period}s you get at least {percent_down(plan.expected)} of {best}, "
        f"wherever it goes (judged by {plan.experience} past {period}s)"
    )


@lru_cache(maxsize=16)
def left_after(fee: Decimal, slippage: Decimal, buying: bool) -> float:
    """The share of a trade's proceeds that these costs leave."""
    return float((1 - fee) / (1 + slippage) if buying else (1 - fee) * (1 - slippage))


@lru_cache(maxsize=16)
def costs_in_words(fee: Decimal, slippage: Decimal) -> str:
    return f"the configured fee ({plain(100 * fee)}%) and slippage ({plain(100 * slippage)}%)"


def after_costs(plan: Plan, terms: Terms, opening: float | None = None, quantity: Decimal | None = None) -> str:
    """What costs leave of the proven and the expected share, in words. With a quantity it is money too, since the best
    price is no worse than the opening price, unless that lies in a window and does not count."""
    fee, slippage = terms.market.fee, terms.orders.slippage
    left = left_after(fee, slippage, terms.buying)
    is_void = bool(opening and not plan.low <= opening <= plan.high)
    proven, expected = (share and share * left for share in (None if is_void else plan.guarantee, plan.expected))
    named = {"proven": proven, "expected": expected}
    if not (listed := " and ".join(f"{percent_down(share)} {name}" for name, share in named.items() if share)):
        return ""
    text = f"After {costs_in_words(fee, slippage)}, that leaves {listed}."
    if not (opening and quantity and proven) or plan.window_us:
        return text
    whole, (given, obtained) = float(quantity) * value_of(opening, terms.buying), terms.units

    def money(share: float) -> str:
        return amount(_SIX_DIGITS.create_decimal(share * whole), obtained)

    usually = f", and in about {100 * plan.coverage:g}% of cases {money(expected)} or more" if expected else ""
    return (
        f"{text} With a first price of {readable(opening)}, {amount(quantity, given)} then brings at least "
        f"{money(proven)} if the bounds hold{usually}."
    )


def horizon_after_costs(horizon: Horizon, terms: Terms, with_money: bool = True) -> str:
    quantity = horizon.stated_quantity if with_money else None
    return after_costs(horizon.plan, terms, price_of(horizon.seen.first, horizon.buying), quantity)


def beside_the_promise(horizon: Horizon, terms: Terms, with_money: bool = True) -> list[str]:
    """The expected share and the costs, as whole sentences."""
    expected = f"{STATISTIC}: {expectation(horizon.plan, terms, horizon.length_us)}."
    costs = horizon_after_costs(horizon, terms, with_money)
    return [expected, costs] if costs else [expected]
