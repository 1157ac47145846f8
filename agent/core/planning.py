"""Planning: a horizon's plan, rule and books, made from the terms, the opening price and the past."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from agent.core.currencies import is_coin_for_cash, pair_of
from agent.core.errors import InputError
from agent.core.horizon import Horizon, PriceSummary, Resting
from agent.core.money import ZERO, percent_down, price_of, value_of
from agent.core.plan import Lasting, Plan
from agent.core.price_limit import beyond, set_limit
from agent.core.rate import Rate
from agent.core.strategies import Basis, Rule
from agent.core.target import Target
from agent.core.terms import BoundsTerms, StrategyTerms, Terms
from agent.core.times import WEEK, YEAR
from agent.strategy import Guard, floor
from agent.strategy.forecast import ASSUMED_VOLATILITY, Forecaster
from agent.strategy.learner import GRID, Learner
from agent.strategy.pace import PACES, NoPace, Pace, View
from agent.strategy.target import TargetGuard, target_distrust
from agent.strategy.track import Track

_FITTED = StrategyTerms("guarded")  # the table of floors is for these settings, and for the default bounds
FEWEST_ORDERS = 20  # a position of fewer smallest orders cannot follow its pace as those of the table did
LONG_DAYS = 20  # from this length on, bounds with under a year of prices behind them have been too narrow
TOO_NARROW = (
    "The bounds may be too narrow: with under a year of prices, those meant for 95% of months and quarters held in "
    "about 92% on 44 coins."
)


def new_forecaster(terms: Terms, length_us: int) -> Forecaster:
    low, high = terms.bounds.pair
    bounds: dict[str, Callable[[float], tuple[float, float]]] = {
        "fixed": lambda opening: (low, high),
        "relative": lambda opening: (low * opening, high * opening),
    }
    return Forecaster(length_us / YEAR, terms.bounds.coverage, bounds.get(terms.bounds.method))


def plan_horizon(
    terms: Terms,
    opening: float,
    past: Forecaster,
    learner: Learner,
    told: float | None = None,
    *,
    length_us: int | None = None,
    track: Track | None = None,
    window_us: int = 0,
) -> tuple[Plan, Rule]:
    """The plan for a horizon whose first price is `opening`. `told` is an outside model's prediction.

    Only a limit on the rate depends on `length_us`. A balance that is not known yet is planned for by an example.
    """
    length_us, strategy = length_us or terms.horizon.shortest_us or WEEK, terms.strategy
    low, high = past.bounds(opening)
    terms = with_example_balance(terms, high)
    prediction = None if terms.position.target else _prediction(terms, opening, past, told)
    distrust = GRID[learner.choose(strategy.seed)] if strategy.distrust == "learn" else strategy.distrust
    if prediction is not None:
        prediction = min(max(prediction, low), high)
    # The paper's rules have no use for room without a prediction. The guard gives it to the pace.
    blind = prediction is None and not strategy.kind.paced
    distrust = 1.0 if blind else max(distrust, least_distrust(terms, low, high))
    rule = make_rule(terms, low, high, prediction, distrust)
    worst, best = (high, low) if terms.buying else (low, high)
    min_lots, coverage = terms.min_lots(worst, best_price=best), terms.bounds.coverage
    lost = slack(terms, min_lots, high / low)
    if target := terms.position.target:
        # An order lags the rule by less than a smallest one, and the last may lead it by as much. Each costs at most
        # M − m on that share of the target.
        least_share = float(min_lots * terms.lot / target) * value_of(best, terms.buying)
        lost = 1 / rule.robustness - 1 / (rule.robustness + 2 * least_share * (high / low - 1))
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
        cap_missed=not strategy.is_own and rule.robustness > (strategy.max_robustness or math.inf),
        measured=past.outlook.measured,
        expected=track.expected(past.outlook.deviation, coverage) if track and past.outlook.measured else None,
        coverage=coverage,
        experience=len(track.scores) if track else 0,
        window_us=window_us,
    )
    if plan.expected is None and _fits_the_table(terms, plan, past.days) and (volatility := past.volatility()):
        guarded, twap = floor.floors(volatility, past.days, terms.buying)
        plan = replace(plan, expected=guarded, table_days=volatility.days, table_twap=twap)
    rate = terms.rate(length_us)
    return under_a_limit(plan, rate, terms.lots, length_us) if rate else plan, rule


def _fits_the_table(terms: Terms, plan: Plan, days: float) -> bool:
    """Whether a horizon of so many days is like those that the table of floors was fitted on."""
    strategy, position, orders = terms.strategy, terms.position, terms.orders
    rule = strategy.name, strategy.distrust, strategy.pace, strategy.tolerance, strategy.max_robustness
    return (
        floor.SHORTEST_HORIZON <= days <= floor.LONGEST_HORIZON
        and is_coin_for_cash(terms.market.symbol)
        and rule == (_FITTED.name, _FITTED.distrust, _FITTED.pace, None, None)
        and terms.bounds == BoundsTerms(coverage=floor.COVERAGE)
        and not (position.target or position.limit_price or position.deposits == "join")
        and not (orders.max_order or orders.min_gap)
        and FEWEST_ORDERS * plan.min_lots <= terms.lots
    )


def under_a_limit(plan: Plan, rate: Rate, lots: int, length_us: int) -> Plan:
    """The plan as it holds under a limit on the rate. A price can touch the upper bound while we must wait, and then
    stay at the lower one. So against the best price itself, only the bounds ensure anything.

    The rule's own share holds against a price that lasts for n + 1 turns, where the whole position needs n orders. The
    limit only delays orders, and each one before the compulsory conversion is one that the rule allows at its price, so
    what is safe never falls. While a price lasts, each turn either sells a whole `max_order` or catches up, and n turns
    are enough to catch up from nothing. The rule then stands where it would have stood with no limit.
    """
    turns, lead_us = rate.orders_for(lots) + 1, rate.lead_us(lots) + rate.gap_us + plan.window_us
    theta, share = plan.high / plan.low, plan.low / plan.high
    can_last = plan.window_us + turns * rate.gap_us + lead_us <= length_us
    lasting = Lasting(
        plan.robustness, plan.consistency, plan.guarantee if can_last else share, turns, rate.gap_us, lead_us
    )
    return replace(
        plan, robustness=theta, consistency=theta, guarantee=share, guarantee_if_right=share, lasting=lasting
    )


def with_example_balance(terms: Terms, high: float) -> Terms:
    """The terms with a stand-in for a balance that is not known: a quantity so large that the smallest order is its
    usual share of it."""
    if not terms.position.from_balance:
        return terms
    least_lots = max(
        terms.market_min_lots(high if terms.buying else high / 4),
        math.ceil((terms.position.min_order or 0) / terms.lot),
    )
    usual_lots = math.ceil((1000 if terms.buying else 1) / terms.lot)
    if target := terms.position.target:
        usual_lots = math.ceil(target * (Decimal(high) * 4 if terms.buying else 4 / Decimal(high)) / terms.lot)
    if fixed := terms.with_quantity(max(200 * least_lots, usual_lots) * terms.lot):
        return fixed
    raise InputError("the market's smallest order is too large for any balance within these bounds")


def new_horizon(terms: Terms, plan: Plan, start_us: int, end_us: int, time_us: int, price: float) -> Horizon:
    """Empty books for a horizon whose first tick is at `time_us`. From here on, its quantity is its own."""
    value = value_of(price, terms.buying)
    records = [value] if terms.strategy.distrust == "learn" else []
    horizon = Horizon(
        start_us=start_us,
        end_us=end_us,
        plan=plan,
        seen=PriceSummary(first_us=time_us, first=value, last_us=time_us, last=value, high=value, records=records),
        symbol=terms.market.symbol,
        buying=terms.buying,
        lot=terms.lot,
        lots=terms.lots,
        dust_lots=terms.dust_lots(plan.high if terms.buying else plan.low),
        fee=terms.market.fee if terms.orders.settlement == "assumed" else None,
        rate=terms.rate(max(1, end_us - time_us)),
        step_lots=math.ceil(terms.step_cost(plan.high) / terms.lot),
    )
    if target := terms.position.target:  # a buyer's fee is taken to be in cash, until a trade shows otherwise
        horizon.target = Target(target, ZERO if terms.buying else terms.market.fee)
    set_limit(horizon, terms.position.limit_price, time_us)
    if plan.window_us:
        horizon.resting = Resting(plan.window_us, time_us + plan.window_us)
        lead_us = plan.lasting.lead_us if plan.lasting else plan.window_us
        horizon.seen.counted_us = horizon.resting.opened_us, end_us - lead_us
    return horizon


def make_rule(terms: Terms, low: float, high: float, prediction: float | None, distrust: float) -> Rule:
    """The config's rule for these prices."""
    worst, best = (1 / high, 1 / low) if terms.buying else (low, high)
    if terms.position.target and (target_rule := terms.strategy.kind.target_rule):
        return target_rule(worst, best, distrust)
    return terms.strategy.kind.rule(Basis(worst, best, prediction, distrust, terms.buying), terms.strategy)


def least_distrust(terms: Terms, low: float, high: float) -> float:
    """The least distrust that keeps max_robustness, or 1 if none does."""
    if (cap := terms.strategy.max_robustness) is None:
        return 0.0
    least = target_distrust if terms.position.target else terms.strategy.kind.least_distrust
    return least(high / low, cap * (1 - 1e-12))


def slack(terms: Terms, min_lots: int, theta: float) -> float:
    """The share of the best price that the size of orders can cost. Orders lag or lead a rule by less than one smallest
    order m. With a best price V that costs at most m(V − L)."""
    if not terms.strategy.kind.has_slack:
        return 0.0
    return min_lots / terms.lots * (1 - 1 / theta)


def _prediction(terms: Terms, opening: float, past: Forecaster, outside: float | None) -> float | None:
    match terms.prediction.method:
        case "volatility" if past.outlook.measured:
            return opening / past.outlook.move if terms.buying else opening * past.outlook.move
        case "previous-max" if past.previous:
            return past.previous[0 if terms.buying else 1]
        case "fixed":
            return float(terms.prediction.value or 0)
        case "mqtt":
            return outside
    return None


def _fallback(terms: Terms, past: Forecaster, prediction: float | None) -> str | None:
    """Says what stands in for history that is lacking, if any is."""
    outlook, notes = past.outlook, []
    if terms.bounds.method == "volatility" and not outlook.measured:
        notes.append(
            f"With too little history, the bounds fall back on a volatility of {ASSUMED_VOLATILITY:.0%} a year."
        )
    elif terms.bounds.method == "volatility" and not outlook.calibrated:
        notes.append(f"With too little history to calibrate them, the bounds fall back on {outlook.z:.1f} deviations.")
    is_early = notes and past.days >= LONG_DAYS and past.days * len(past.held) < 360
    if is_early and is_coin_for_cash(terms.market.symbol):
        notes.append(TOO_NARROW)
    if prediction is None and terms.uses_prediction:
        notes.append("There is no prediction yet, so none is used.")
    return " ".join(notes) or None


def unmet_band(plan: Plan, terms: Terms) -> str | None:
    """Says so if the config asks for a better consistency than its band allows."""
    wanted, consistency = terms.strategy.consistency, (plan.lasting or plan).consistency
    if not terms.strategy.kind.uses_band or wanted is None or plan.prediction is None or consistency <= wanted:
        return None
    return (
        f"consistency = {wanted} cannot be met in that band; the nearest that can is "
        f"{math.ceil(consistency * 1e6) / 1e6}."
    )


def cautions(plan: Plan, terms: Terms) -> list[str]:
    """Where the plan falls short of what the config asked for, in words."""
    missed = (
        f"max_robustness = {terms.strategy.max_robustness} cannot be met within these bounds. "
        f"The least possible, {(plan.lasting or plan).robustness:.4f}, is used, which ensures "
        f"{percent_down((plan.lasting or plan).guarantee)}."
    )
    notes = [plan.fallback, missed if plan.cap_missed else None, unmet_band(plan, terms)]
    if terms.strategy.is_own:
        notes.append("Nothing guards a strategy of your own, so only the bounds and the deadline ensure anything.")
    elif plan.lasting and plan.lasting.guarantee <= plan.guarantee:
        notes.append("The limits on the rate leave the strategy little or no time before the compulsory conversion.")
    elif plan.lasting and (terms.strategy.max_robustness or terms.strategy.consistency):
        notes.append(
            "Under a limit on the rate, the ratios that the config asks for hold only against prices that last."
        )
    return [note for note in (*notes, *conditions(plan, terms)) if note]


def horizon_cautions(horizon: Horizon, terms: Terms) -> list[str]:
    """The cautions of a horizon that is open, whose limit its owner may have amended."""
    if (limit := horizon.limit.price if horizon.limit else None) != terms.position.limit_price:
        terms = replace(terms, position=replace(terms.position, limit_price=limit))
    return [*cautions(horizon.plan, terms), *filter(None, [horizon.blind_spot])]


def conditions(plan: Plan, terms: Terms) -> list[str]:
    """What a limit on the price, and deposits that join, do to the guarantee."""
    said, position = [], terms.position
    if position.limit_price and not (
        plan.high <= position.limit_price if terms.buying else plan.low >= position.limit_price
    ):
        said.append(
            f"Nothing is {beyond(position.limit_price, terms.buying)} {pair_of(terms.market.symbol).cash}, not "
            "even at the deadline. If that limit holds back an order that the guarantee needs, the guarantee is void, "
            "and some may stay unconverted."
        )
    if position.deposits == "join" and not position.target:
        said.append("What is paid in later joins the horizon, and is promised its share of the best price since then.")
    return said


def check_fixed_band(terms: Terms) -> None:
    """Raises InputError for a band that cannot be met. With fixed bounds and a fixed prediction, that is known before
    the first price."""
    plan, _ = plan_horizon(terms, 1.0, new_forecaster(terms, WEEK), Learner())
    if problem := unmet_band(plan, terms):
        raise InputError(f"[strategy] {problem}")


class Advice(NamedTuple):
    """Whether a guarantee that was asked for can be given, and with which settings."""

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


def ladder(rule: Rule, buying: bool) -> list[tuple[float, float]]:
    """Pairs of a price and the share converted: where converting begins, and at every tenth of the position."""
    values = sorted({rule.price_for(max(1e-12, tenth / 10)) for tenth in range(11)})
    return [(price_of(value, buying), rule.sold(value)) for value in values]


def rewards(terms: Terms, horizon: Horizon) -> list[float]:
    """What each λ of the grid would have earned in a whole horizon, as 1/ratio. A λ that would break max_robustness is
    scored as the least that does not."""
    plan, seen = horizon.plan, horizon.seen
    least, pace = least_distrust(terms, plan.low, plan.high), PACES.get(terms.strategy.pace, NoPace)()
    rules = (make_rule(terms, plan.low, plan.high, plan.prediction, max(least, distrust)) for distrust in GRID)
    path, weight = [*seen.records, seen.high, seen.last], _weight(terms, horizon)
    return [
        (_guarded(rule, pace, horizon) if isinstance(rule, Guard) else rule.proceeds(path)) / seen.high * weight
        for rule in rules
        if not isinstance(rule, TargetGuard)  # a target has no learner
    ]


def _weight(terms: Terms, horizon: Horizon) -> float:
    """How much a horizon counts for the learner. A calendar's first horizon counts by its share of a whole one. Under a
    half, it does not count at all: the learner's rate adapts to the size of the rewards, so it would follow even the
    faintest lesson until the next."""
    if terms.horizon.every is None or not (whole_us := terms.horizon.shortest_us):
        return 1.0
    share = min(1.0, horizon.length_us / whole_us)
    return share if share >= 0.5 else 0.0


def _guarded(guard: Guard, pace: Pace, horizon: Horizon) -> float:
    """What a guard and a pace earn on the prices that the pace was shown, and the highs between them. A user's own pace
    is not asked again."""
    sold = cash = highest = 0.0
    void = False
    path = horizon.pacing.path if horizon.pacing else []
    for value, best, elapsed, recent in path:
        if best > highest:
            highest = best
            sale = guard.must_sell(best, sold, cash)
            sold, cash = sold + sale, cash + sale * best
        void |= value < guard.low
        view = View(value, horizon.seen.first, best, elapsed, sold, horizon.plan.deviation, recent)
        wanted = pace.target(view) - sold
        if wanted > 0:
            sale = wanted if void else guard.clamp(wanted, value, sold, cash)
            sold, cash = sold + sale, cash + sale * value
    return cash + (1 - sold) * horizon.seen.last
