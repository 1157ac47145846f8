"""What goes beside the proven guarantee, in words: the statistic `expected`, and what costs leave of both."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import lru_cache

from agent.core.currencies import Money, pair_of
from agent.core.horizon import MOST_DUST, Horizon
from agent.core.money import amount, figure, percent_down, plain, price_of, readable, value_of
from agent.core.plan import Plan
from agent.core.target import SECURING_MARGIN
from agent.core.terms import Terms
from agent.core.times import period_name
from agent.strategy.conformal import least_scores
from agent.strategy.target import enough

PROVEN, STATISTIC = "The promise (proven)", "Expected (a statistic, not proven)"
TABLE_CAVEAT = (
    "That is an average over coins and years: it held in 95% of months and quarters on 44 coins, but in only 87% of "
    "the quarters that began in 2020"
)
LIKE_TWAP = "What is proven against the best price is no better than for converting evenly over time (TWAP)."
_SIX_DIGITS, _FOUR_DIGITS_UP = Context(6, ROUND_FLOOR), Context(4, ROUND_CEILING)


def expectation(plan: Plan, terms: Terms, length_us: int) -> str:
    """The expected share in words, to follow `STATISTIC` and a colon."""
    period = period_name(length_us)
    if plan.expected is None:
        source = "of prices" if terms.can_be_rehearsed else "with your own advice"
        needed = least_scores(plan.coverage)
        return f"not known yet. It needs {needed} past {period}s {source}, and has {min(plan.experience, needed - 1)}"
    best = "what the lowest price would buy" if terms.buying else "the best price"
    basis = f"judged by {plan.experience} past {period}s)"
    if plan.table_days:
        basis = f"from a table for coins and {plan.table_days} days of prices, until it has a record). {TABLE_CAVEAT}"
    return (
        f"in about {100 * plan.coverage:g}% of {period}s you get at least {percent_down(plan.expected)} of {best}, "
        f"wherever it goes ({basis}"
    )


@lru_cache(maxsize=16)
def left_after(fee: Decimal, slippage: Decimal, buying: bool) -> float:
    """The share of a trade's proceeds that these costs leave."""
    return float((1 - fee) / (1 + slippage) if buying else (1 - fee) * (1 - slippage))


@lru_cache(maxsize=16)
def costs_in_words(fee: Decimal, slippage: Decimal) -> str:
    return f"the configured fee ({plain(100 * fee)}%) and slippage ({plain(100 * slippage)}%)"


def holding_needed(plan: Plan, terms: Terms, opening: float | None) -> Decimal:
    """What must be held for a target, so that it is met by the rule on every path within the bounds. A buyer's fee
    comes on top. A first price that lies in a window ensures nothing."""
    assert terms.position.target
    worst = 1 / plan.high if terms.buying else plan.low
    first = value_of(opening, terms.buying) if opening and not plan.window_us else worst
    cost = SECURING_MARGIN * enough(worst, 1 / plan.guarantee, min(first, worst * plan.high / plan.low))
    return terms.position.target * Decimal(cost) / (1 if terms.buying else 1 - terms.market.fee)


def holding_with_fee(plan: Plan, terms: Terms, opening: float | None) -> Decimal:
    """The holding as its owner is told it, which is with a buyer's fee and rounded up."""
    needed = holding_needed(plan, terms, opening) * (1 + terms.market.fee if terms.buying else 1)
    return _FOUR_DIGITS_UP.plus(needed)


def holding_in_words(plan: Plan, terms: Terms, opening: float | None) -> str:
    bound = f"below {readable(plan.high)}" if terms.buying else f"above {readable(plan.low)}"
    held = Money(holding_with_fee(plan, terms, opening), terms.units.given)
    return f"Hold {held} for it, which is enough while the price stays {bound}."


def proven_value(plan: Plan, buying: bool, opening: float | None, first_share: float = 0.0) -> float:
    """The best average value that is proven. Every order gets at least the worst bound. The best price is no worse than
    the opening price, and `first_share` goes at that, unless it lies in a window."""
    worst = 1 / plan.high if buying else plan.low
    if not opening or plan.window_us:
        return worst
    first = value_of(opening, buying)
    return max(plan.guarantee * first, worst + first_share * (first - worst))


def at_least(value: float, quantity: Decimal, unit: str) -> Decimal:
    """What a quantity brings at a value, rounded down to the figure that is shown."""
    brought = _SIX_DIGITS.create_decimal(f"{value * float(quantity):.12g}")
    return Decimal(figure(brought, unit, ROUND_FLOOR).replace(",", ""))


def floor_of(plan: Plan, terms: Terms, opening: float | None, quantity: Decimal, first_share: float = 0.0) -> Decimal:
    """The least that a stated quantity brings while the bounds hold, after costs. It allows for the most dust that a
    horizon can leave and still count as converted."""
    worst = plan.high if terms.buying else plan.low
    too_small = (terms.dust_lots(worst) - 1) * terms.lot * (1 + terms.market.fee if terms.position.fee_included else 1)
    dust = min(too_small, quantity * Decimal(str(MOST_DUST)) + terms.step_cost(worst), quantity)
    left = left_after(terms.market.fee, terms.orders.slippage, terms.buying)
    return at_least(
        left * proven_value(plan, terms.buying, opening, first_share), quantity - dust, terms.units.obtained
    )


def after_costs(
    plan: Plan, terms: Terms, opening: float | None = None, quantity: Decimal | None = None, first_share: float = 0.0
) -> str:
    """What costs leave of the proven and the expected share, in words. With a quantity it is money too."""
    fee, slippage = terms.market.fee, terms.orders.slippage
    left = left_after(fee, slippage, terms.buying)
    is_void = bool(opening and not plan.low <= opening <= plan.high)
    proven, expected = (share and share * left for share in (None if is_void else plan.guarantee, plan.expected))
    named = {"proven": proven, "expected": expected}
    if not (listed := " and ".join(f"{percent_down(share)} {name}" for name, share in named.items() if share)):
        return ""
    text = f"After {costs_in_words(fee, slippage)}, that leaves {listed}."
    if not (quantity and proven and (opening or terms.bounds.method == "fixed")) or terms.position.target:
        return text
    given, obtained = terms.units
    floor, usually = floor_of(plan, terms, opening, quantity, first_share), ""
    if expected and opening and not plan.window_us:
        likely = expected * value_of(opening, terms.buying)
        if likely > left * proven_value(plan, terms.buying, opening, first_share):
            money = amount(at_least(likely, quantity, obtained), obtained)
            usually = f", and in about {100 * plan.coverage:g}% of cases {money} or more"
    cash = pair_of(terms.market.symbol).cash
    first = f"With a first price of {readable(opening)} {cash}, " if opening and not plan.window_us else ""
    unless = " and your limit holds nothing back" if terms.position.limit_price else ""
    brings = f"{amount(quantity, given)} then brings at least {amount(floor, obtained)}"
    return f"{text} {first}{brings} if the bounds hold{unless}{usually}."


def horizon_after_costs(horizon: Horizon, terms: Terms, with_money: bool = True) -> str:
    quantity = horizon.stated_quantity if with_money and not horizon.tranches else None
    return after_costs(horizon.plan, terms, price_of(horizon.seen.first, horizon.buying), quantity)


def with_expectation(proven: Sequence[str], plan: Plan, terms: Terms, length_us: int) -> list[str]:
    """Sentences on what is proven, and one on what is expected. That comes first where the proof adds nothing."""
    expected = f"{STATISTIC}: {expectation(plan, terms, length_us)}."
    if plan.beats_twap:
        return [*proven, expected]
    proven = [*proven, LIKE_TWAP]
    return [*proven, expected] if plan.expected is None else [expected, *proven]


def beside_the_promise(
    horizon: Horizon, terms: Terms, with_money: bool = True, proven: Sequence[str] = ()
) -> list[str]:
    """The expected share and the costs as whole sentences, in their order with those on what is `proven`."""
    costs = horizon_after_costs(horizon, terms, with_money)
    return [*with_expectation(proven, horizon.plan, terms, horizon.length_us), *filter(None, [costs])]
