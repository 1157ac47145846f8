"""Shadow runs, in which a horizon runs on a scratch engine: over a past period's bars, or for a single price."""

from array import array
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from agent.core.bars import LEAST_BARS, SLOTS, Finished, Period
from agent.core.outputs import Result
from agent.core.plan import Plan
from agent.core.planning import new_horizon, plan_horizon, with_example_balance
from agent.core.schedule import MILLISECOND
from agent.core.state import State
from agent.core.terms import BALANCE, HorizonTerms, Terms
from agent.core.ticks import Ticks
from agent.core.times import to_datetime
from agent.core.track_record import TrackRecord
from agent.strategy.forecast import Forecaster
from agent.strategy.learner import GRID, Learner
from agent.strategy.track import room

MOST_ORDERS = 100  # that a limit on the rate may force in a shadow run. More are joined into fewer and larger ones.
FINE_LOTS = 1000  # in the usual smallest order. With so many, rounding to lots hardly ever reaches a score.


class ScratchEngine(Protocol):
    """What a shadow run needs of `Engine`. The caller passes that class in, since an engine starts shadow runs too."""

    state: State

    def __init__(self, terms: Terms, state: State, *, last_horizon: bool) -> None: ...

    def on_tick(self, time_us: int, price: float) -> object: ...

    def on_ticks(self, ticks: Ticks) -> object: ...

    def on_clock(self, now_us: int) -> object: ...


def score_past_periods(
    kind: type[ScratchEngine], experience: TrackRecord, terms: Terms, finished: Sequence[Finished], learner: Learner
) -> None:
    """Scores by shadow runs the newest periods that the track record lacks, as far as it has room for them."""
    since_us, until_us = experience.since_us, experience.until_us
    if not (finished and terms.can_be_rehearsed) or (
        since_us is not None
        and until_us is not None
        and finished[0].period.start_us >= since_us
        and finished[-1].period.end_us <= until_us
    ):
        return  # as when they all ran for real
    coverage = terms.bounds.coverage
    lacking = room(coverage) - len(experience.scores)
    earlier: list[float] = []
    later: list[float] = []
    terms = _of_a_round_quantity(_at_any_price(terms), finished)
    for each in reversed(finished):
        period = each.period
        is_later = until_us is None or period.start_us >= until_us
        if len(earlier) + len(later) >= lacking or not (is_later or period.end_us <= (since_us or 0)):
            continue
        for score in _shadow_run(kind, terms, each, learner):
            (later if is_later else earlier).insert(0, score)
            experience.cover(period.start_us, period.end_us)
    if earlier:
        experience.add_earlier(earlier, coverage)
    for score in later:
        experience.add(score, coverage)


def first_share(kind: type[ScratchEngine], terms: Terms, plan: Plan, price: float, length_us: int) -> float:
    """The share that goes at once if a horizon with this plan opens at this price. An outside pace is not asked."""
    terms = with_example_balance(terms, plan.high)
    engine = _scratch_engine(kind, terms, plan, 0, length_us, 0, price)
    engine.on_tick(0, price)
    return sum(horizon.share_taken for horizon in engine.state.horizons)


def run_plan(kind: type[ScratchEngine], terms: Terms, plan: Plan, period: Period, ticks: Ticks) -> Result:
    """The result of a plan that was made for these ticks' first price, with every order crossing at once."""
    terms = _with_fewer_orders(replace(terms, strategy=replace(terms.strategy, distrust=plan.distrust)), period)
    span, opening = (period.start_us, period.end_us), (ticks.times_us[0], ticks.prices[0])
    engine = _scratch_engine(kind, terms, replace(plan, window_us=0), *span, *opening)
    horizon = engine.state.horizons[0]
    engine.on_ticks(ticks)
    engine.on_tick(period.end_us, ticks.prices[-1])  # unlike the clock, a tick runs each turn that fell due before it
    return horizon.result()


def _shadow_run(kind: type[ScratchEngine], terms: Terms, finished: Finished, learner: Learner) -> list[float]:
    """The period's score, if it has one. Its plan rests on what was known before it began."""
    period, past, known = finished
    if len(period.last_us) < LEAST_BARS or not past.outlook.measured:
        return []
    terms = _with_drawn_distrust(terms, period, learner)
    if (scores := known.get(terms)) is None:
        scores = known[terms] = _scores(kind, terms, period, past)
    return scores


def _scores(kind: type[ScratchEngine], terms: Terms, period: Period, past: Forecaster) -> list[float]:
    ticks = path_of(period)
    time_us, opening, length_us = ticks.times_us[0], ticks.prices[0], period.end_us - period.start_us
    try:
        terms = _with_fewer_orders(with_example_balance(terms, past.bounds(opening)[1]), period)
        plan, _ = plan_horizon(terms, opening, past, Learner(), length_us=length_us)
        engine = _scratch_engine(kind, terms, plan, period.start_us, period.end_us, time_us, opening)
        engine.on_ticks(ticks)
        engine.on_clock(period.end_us)
    except Exception:  # noqa: BLE001  no price of the past may keep a real horizon from opening
        return []
    return engine.state.experience.scores


def _at_any_price(terms: Terms) -> Terms:
    """The terms without what is meant for today's prices: a limit on the price, and the holding behind a target."""
    position = replace(terms.position, limit_price=None)
    if position.target:
        position = replace(position, quantity=BALANCE)
    return replace(terms, position=position) if position != terms.position else terms


def _of_a_round_quantity(terms: Terms, finished: Sequence[Finished]) -> Terms:
    """The terms with the quantity raised to a power of a million lots, so that positions of many sizes have the same
    shadow runs, and can share them. A score is a share, so only the rounding to lots can change it. A quantity stays as
    it is if that rounding is coarse, or if anything else sets the size of its orders."""
    position, orders = terms.position, terms.orders
    if position.from_balance or position.min_order is not None or orders.max_order or orders.min_gap:
        return terms
    bounds = [each.past.bounds(float(each.period.bars[0, 0])) for each in finished]
    worst = max(high for _, high in bounds) if terms.buying else min(low for low, _ in bounds)
    if terms.min_lots(worst) <= max(FINE_LOTS, terms.market_min_lots(worst)):
        return terms
    lots = 1
    while lots < terms.lots:
        lots *= 1_000_000
    return terms.with_quantity(lots * terms.lot) or terms


def _with_drawn_distrust(terms: Terms, period: Period, learner: Learner) -> Terms:
    """The terms with a distrust that is drawn, if it is to be learned. That does not teach the learner."""
    if (strategy := terms.strategy).distrust != "learn":
        return terms
    return replace(terms, strategy=replace(strategy, distrust=GRID[learner.choose(strategy.seed + period.start_us)]))


def _with_fewer_orders(terms: Terms, period: Period) -> Terms:
    """The terms with very many small orders joined."""
    orders, rate = terms.orders, terms.rate(period.end_us - period.start_us)
    if rate and (joined := -(-rate.orders_for(terms.lots) // MOST_ORDERS)) > 1:
        gap_ms = max(1, joined * rate.gap_us // MILLISECOND)
        orders = replace(orders, max_order=joined * rate.max_lots * terms.lot, min_gap=f"{gap_ms / 1000:.3f}s")
    return replace(terms, orders=orders)


def _scratch_engine(
    kind: type[ScratchEngine], terms: Terms, plan: Plan, start_us: int, end_us: int, time_us: int, price: float
) -> ScratchEngine:
    once = HorizonTerms(end=to_datetime(end_us))
    position, orders = replace(terms.position, carry=False), replace(terms.orders, settlement="assumed")
    terms = replace(terms, position=position, horizon=once, orders=orders)
    horizon = new_horizon(terms, plan, start_us, end_us, time_us, price)
    state = State(start_us, horizon, used_until_us=end_us, last_us=time_us, last_price=price)
    return kind(terms, state, last_horizon=True)


def path_of(period: Period) -> Ticks:
    """Ticks that trace a period's bars. A bar does not say in which order its prices came. A rising one is taken to go
    from its open to its low, its high and its close, and a falling one to its high first. The price creeps from each to
    the next, since a leap to the high would let a rule sell there, where in life it would have sold on the way up."""
    opens, highs, lows, closes = period.bars
    rises = closes >= opens
    knots = np.stack([opens, np.where(rises, lows, highs), np.where(rises, highs, lows), closes], axis=1)
    ends = period.last_us
    before = np.concatenate(([period.start_us], ends[:-1]))
    spans = np.minimum(ends - before, np.median(np.diff(ends)))  # a longer step is a hole
    legs = np.linspace(0, 3, 3 * -(-SLOTS // len(ends)) + 1)
    weights = np.maximum(0, 1 - np.abs(legs - np.arange(4)[:, None]))
    prices = np.clip((knots[:, :, None] * weights).sum(axis=1), lows[:, None], highs[:, None])
    times = ends[:, None] - (spans[:, None] * (1 - legs / 3)).astype(np.int64)
    return Ticks(array("q", times.tobytes()), array("d", prices.tobytes()))
