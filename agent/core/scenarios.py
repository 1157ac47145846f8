"""Scenarios: what a plan would bring in a bad, a middling and a good horizon, beside TWAP.

Each past horizon is scaled so that it opens at today's price, and today's plan is run on it. They show how wide the
outcomes lie, and are neither a forecast nor a test: that plan rests on those same prices.
"""

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.core.bars import LEAST_BARS, Period
from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.plan import Plan
from agent.core.planning import with_example_balance
from agent.core.shadow_run import path_of, run_plan
from agent.core.terms import Terms
from agent.core.ticks import Ticks

LEAST_HORIZONS, MOST_HORIZONS = 5, 104
RANKS = {"bad": 10, "middling": 50, "good": 90}  # the percentage of past horizons that did worse


class Scenario(NamedTuple):
    """An amount after fees, by the plan and by TWAP. Each is ranked among its own outcomes."""

    amount: float
    twap: float


class Scenarios(NamedTuple):
    """The three scenarios. Their amounts are what is obtained, or for a target what is given."""

    price: float
    horizons: int
    unit: str
    by_name: dict[str, Scenario]
    short: int  # of the horizons, those that a limit or too small a holding has left unfinished


def scenarios_of(terms: Terms, plan: Plan, price: float, periods: Sequence[Period]) -> Scenarios | None:
    """The scenarios from the latest whole periods, or None if there are too few. Every order pays the taker's fee."""
    whole = [each for each in periods if _is_whole(each)][-MOST_HORIZONS:]
    if len(whole) < LEAST_HORIZONS:
        return None
    has_room = terms.position.fee_included or terms.position.from_balance
    terms, outcomes, short = with_example_balance(terms, plan.high), [], 0
    for period in whole:
        times, prices = path_of(period)
        scaled = np.frombuffer(prices) * (price / prices[0])
        result = run_plan(Engine, terms, plan, period, Ticks(times, array("d", scaled.tobytes())))
        lasting = np.diff(np.frombuffer(times, np.int64), append=period.end_us)
        outcomes.append(_outcome(terms, result, 1 / scaled if terms.buying else scaled, lasting, has_room))
        short += result.outcome != "converted"
    is_cost = terms.position.target is not None
    ranked = np.percentile(outcomes, [100 - rank if is_cost else rank for rank in RANKS.values()], axis=0)
    by_name = {name: Scenario(*row) for name, row in zip(RANKS, ranked.tolist(), strict=True)}
    return Scenarios(price, len(whole), terms.units.given if is_cost else terms.units.obtained, by_name, short)


def _is_whole(period: Period) -> bool:
    """Whether its prices cover most of its time."""
    times = period.last_us
    return len(times) >= LEAST_BARS and 10 * (times[-1] - times[0]) >= 7 * (period.end_us - period.start_us)


def _outcome(terms: Terms, result: Result, values: np.ndarray, lasting: np.ndarray, has_room: bool) -> Scenario:
    """One horizon's outcome. TWAP gives equal parts of a quantity, and obtains equal parts of a target."""
    fee = float(terms.market.fee)
    if target := terms.position.target:
        even = float(target) * float(np.average(1 / values, weights=lasting))
        given = float(result.converted)
        return Scenario(given * (1 + fee), even * (1 + fee)) if terms.buying else Scenario(given, even / (1 - fee))
    kept = 1 / (1 + fee * has_room) if terms.buying else 1 - fee
    even = float(terms.position.quantity) * float(np.average(values, weights=lasting))
    return Scenario(float(result.proceeds + result.fees) * kept, even * kept)
