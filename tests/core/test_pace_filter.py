"""A long batch passes over ticks and looks. It must leave exactly what the same ticks leave one at a time."""

import numpy as np
import pytest

from agent.config.trading import PaperSettings
from agent.core.engine import Engine
from agent.core.outputs import Event, Fill, Order
from agent.core.times import HOUR, MINUTE
from agent.executor.paper import Paper
from agent.strategy.pace import Trailing, View
from replay.history import History
from tests.support import config

GUARDED = 'strategy.name = "guarded"; '
CONFIRMED = 'orders.settlement = "confirmed"; '
SETTINGS = {
    "selling": GUARDED,
    "buying": GUARDED + 'position.side = "buy"; position.quantity = "10000"',
    "part fills": GUARDED + CONFIRMED,
    "narrow bounds": GUARDED + 'bounds.method = "relative"; bounds.low = 0.97; bounds.high = 1.2',
    "little room": GUARDED + "strategy.distrust = 0.95",
    "a limit on the price": GUARDED + 'position.limit_price = "92"',
    "a limit on the rate": GUARDED + 'orders.max_order = "0.05"; orders.min_gap = "30m"',
    "learning": GUARDED + 'strategy.distrust = "learn"',
    "another pace": GUARDED + 'strategy.pace = "twap"',
    "no pace": CONFIRMED,
}


def uneven_walk(seed, count=6000):
    """Some weeks of prices, with ticks at the same moment and gaps of several looks."""
    draw = np.random.default_rng(seed)
    steps_us = draw.choice([0, 5 * MINUTE, 13 * MINUTE, 3 * HOUR], count, p=[0.05, 0.6, 0.34, 0.01])
    return History(10**15 + steps_us.cumsum(), 100 * np.exp(draw.normal(0, 0.002, count).cumsum()), "a walk")


def engine_for(text, **options):
    terms = config(text.removesuffix("; ")).terms
    return Engine(terms, filler=Paper(terms, PaperSettings(partial_chance=0.2)), **options)


def trades(outputs):
    return [each for each in outputs if isinstance(each, Order | Fill)]


@pytest.mark.parametrize("size", [700, 2500])
@pytest.mark.parametrize("name", SETTINGS)
def test_batches_leave_the_orders_and_the_pacing_of_single_ticks(name, size):
    whole, single, count = engine_for(SETTINGS[name]), engine_for(SETTINGS[name]), 0
    for batch in uneven_walk(seed=size).batches(size):
        expected = trades(each for tick in zip(*batch, strict=True) for each in single.on_tick(*tick))
        assert trades(whole.on_ticks(batch)) == expected
        assert whole.state.horizon.pacing == single.state.horizon.pacing
        count += len(expected)
    assert count > 20


def test_the_pace_is_not_asked_at_most_looks_of_a_long_batch(monkeypatch):
    views, target, history = [], Trailing.target, uneven_walk(seed=1)
    monkeypatch.setattr(Trailing, "target", lambda pace, view: views.append(view) or target(pace, view))
    counts = []
    for size in (1, len(history)):
        engine = engine_for(GUARDED)
        for batch in history.batches(size):
            engine.on_ticks(batch)
        counts.append(len(views) - sum(counts))
    assert 0 < 2 * counts[1] < counts[0]


def test_the_targets_of_many_views_are_those_of_each():
    pace, draw = Trailing(), np.random.default_rng(0)
    prices, elapsed, recent = draw.uniform(80, 100, 500), draw.uniform(0, 1, 500), draw.uniform(0, 0.3, 500)
    views = [View(p, 90, 100, e, 0, 0.1, r) for p, e, r in zip(prices, elapsed, recent, strict=True)]
    targets = pace.targets(prices, np.full(500, 100.0), elapsed, 0.1, recent)
    assert targets == pytest.approx([pace.target(view) for view in views], rel=0, abs=1e-13)


def test_an_engine_that_does_not_announce_leaves_out_only_openings_and_closings():
    ticks = uneven_walk(seed=2).ticks(0, 6000)
    told, untold = (engine_for(SETTINGS["narrow bounds"], announces=each).on_ticks(ticks) for each in (True, False))
    kept = [
        each for each in told if not (isinstance(each, Event) and each.kind in ("horizon_opened", "horizon_closed"))
    ]
    assert untold == kept and len(kept) < len(told)
