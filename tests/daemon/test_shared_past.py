"""A position that shares its past prices with others learns, stores and orders what it would alone."""

import asyncio
import collections
from array import array

import msgspec
import numpy as np
import pytest

from agent.core import shadow_run
from agent.core.bars import Bar, BarBuilder
from agent.core.engine import Engine
from agent.core.times import DAY, HOUR, SECOND
from agent.daemon.shared_past import SharedPasts
from agent.daemon.warmup import past_ticks
from tests.support import config
from tests.support.candles import random_market

NOW_US = 20_000 * DAY + 13 * HOUR
BARS = [
    Bar(int(second) * SECOND, int(second) * SECOND + HOUR - 1, *prices)
    for second, *prices in random_market(30, NOW_US // SECOND).hours.tolist()
]
DAILY, CALENDAR = 'horizon.length = "1d"; ', 'horizon.every = "day"; '


def with_a_spike(index):
    bars = list(BARS)
    bars[index] = bars[index]._replace(high=bars[index].high * 1.2)
    return bars


def course(text, bars=BARS, now_us=NOW_US, stored_until_us=0, *, pasts):
    """All that shows of a position which is warmed, and then runs for three days."""
    engine = Engine(config(text).terms)
    engine.begin(now_us)
    ticks = past_ticks([], bars, now_us, now_us)
    engine.warm(pasts.give(engine, ticks) if pasts else ticks, stored_until_us)
    seen = [engine.bars.take_bars(), msgspec.json.encode(engine.state)]
    for step in range(18):
        seen.append(engine.on_tick(now_us + step * 4 * HOUR, BARS[-1].close * (1 + step % 5 / 100)))
        seen.append(msgspec.json.encode(engine.state))
    engine.fold()
    return [*seen, engine.bars.take_bars()]


KINDS = [
    "position.quantity = 2",
    "position.quantity = 30",
    "position.quantity = 2; position.min_order = 0.5",
    'position.side = "buy"; position.quantity = 5000',
    'strategy.name = "guarded"',
    'strategy.distrust = "learn"; strategy.seed = 1',
    'strategy.distrust = "learn"; strategy.seed = 2',
    "bounds.coverage = 0.8",
    'bounds.method = "relative"',
]
CASES = {
    "terms": [(DAILY + kind,) for kind in KINDS],
    "terms on a calendar": [(CALENDAR + kind,) for kind in KINDS],
    "schedules": [
        (text, BARS, NOW_US + later)
        for text in (DAILY, 'horizon.length = "2d"', CALENDAR, CALENDAR + 'horizon.at = "16:00"')
        for later in (0, HOUR // 2)
    ],
    "bars": [
        (CALENDAR, bars)
        for bars in (BARS[:-9], BARS, with_a_spike(-2), BARS, with_a_spike(300), BARS[1:], with_a_spike(0), [], [])
    ],
    "stored bars": [(DAILY, BARS, NOW_US, until_us) for until_us in (BARS[-1].last_us, 0, BARS[400].last_us)],
}


@pytest.mark.parametrize("cases", CASES.values(), ids=CASES)
async def test_the_state_the_bars_and_the_orders_are_those_of_a_position_alone(cases):
    pasts = SharedPasts()
    for case in cases:
        assert course(*case, pasts=pasts) == course(*case, pasts=None), case[0]


async def test_a_second_position_of_another_size_repeats_none_of_the_work(monkeypatch):
    calls = collections.Counter()

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: calls.update([name]) or real(*arguments))

    count(shadow_run, "_scores"), count(BarBuilder, "_teach")
    pasts, work = SharedPasts(), []
    for quantity in (2, 300):
        engine = Engine(config(f"{CALENDAR}position.quantity = {quantity}").terms)
        engine.begin(NOW_US)
        engine.warm(pasts.give(engine, past_ticks([], BARS, NOW_US, NOW_US)), 0)
        engine.on_tick(NOW_US, BARS[-1].close)
        assert engine.state.horizon.plan.expected
        work.append(dict(calls))
        calls.clear()
    assert work[0]["_scores"] > 20 and work[0]["_teach"] > 50 and work[1] == {}


@pytest.mark.parametrize(
    "text",
    [
        "position.quantity = 2.34567",
        "position.quantity = 0.004",
        'position.quantity = 7; strategy.name = "guarded"',
        "position.quantity = 7; market.lot_size = 1",
        "position.quantity = 3; market.min_quantity = 1",
        "position.quantity = 3; market.min_notional = 90",
        'position.quantity = 3; orders.max_order = 0.1; orders.min_gap = "10m"',
        'position.side = "buy"; position.quantity = 777; position.fee_included = true; market.fee = 0.004',
        'position.side = "buy"; position.quantity = 777; market.lot_size = 1',
    ],
)
def test_a_round_quantity_gives_the_scores_of_the_real_one(monkeypatch, text):
    def scores():
        engine = Engine(config(DAILY + text).terms)
        engine.begin(NOW_US)
        engine.warm(past_ticks([], BARS, NOW_US, NOW_US), 0)
        return engine.state.experience.scores

    rounded = scores()
    monkeypatch.setattr(shadow_run, "_of_a_round_quantity", lambda terms, finished: terms)
    assert len(rounded) > 20 and rounded == pytest.approx(scores(), abs=0.0011)  # they are kept to three places


def test_a_copy_of_a_builder_has_nothing_in_common_with_it_that_new_prices_change():
    engine = Engine(config(CALENDAR).terms)
    builder = engine.begin(NOW_US)
    builder.keep_bars(0)
    builder.add(*past_ticks([], BARS[:400], NOW_US, NOW_US))

    def contents():
        parts = {**vars(builder), **vars(builder.forecaster)}
        changeable = list | dict | set | collections.deque | np.ndarray | array
        return {name: repr(list(part)) for name, part in parts.items() if isinstance(part, changeable)}

    before, other = contents(), builder.copy()
    other.add(*past_ticks([], BARS[400:], NOW_US, NOW_US))
    assert other.take_bars() and other.take_finished()
    assert contents() == before


async def test_the_pasts_are_let_go_once_the_starts_are_over(monkeypatch):
    monkeypatch.setattr("agent.daemon.shared_past.KEPT_S", 0)
    course(DAILY, pasts=(pasts := SharedPasts()))
    assert pasts._pasts
    await asyncio.sleep(0.01)
    assert not pasts._pasts
