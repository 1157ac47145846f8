"""Engines that are suspended at one shared filter end up as if each had seen every tick."""

import math
import random

import msgspec
import pytest

from agent.core.engine import Engine
from agent.core.ticks import Ticks
from agent.core.times import DAY, HOUR, SECOND
from agent.core.trigger import SharedTriggerFilter, TriggerBand
from tests.support import config

KINDS = [
    "",
    'strategy.name = "guarded"',
    'strategy.name = "one-max"',
    'strategy.distrust = "learn"',
    'strategy.name = "guarded"; strategy.distrust = "learn"',
    'orders.max_order = 0.2; orders.min_gap = "20s"',
]


def without_area(state):
    """The area is a sum of floats, whose last digits depend on how the ticks were grouped."""
    document = msgspec.to_builtins(state)
    return document, document["horizon"] and document["horizon"]["seen"].pop("area")


def essence(output):
    if getattr(output, "result", None):
        return msgspec.structs.replace(output, result=essence(output.result))
    return (
        msgspec.structs.replace(output, twap_ratio=round(output.twap_ratio, 9)) if hasattr(output, "plan") else output
    )


@pytest.mark.parametrize("side", ["sell", "buy"])
@pytest.mark.parametrize("seed", range(3))
def test_the_same_outputs_states_and_bars_as_with_a_gate_each(side, seed):
    draw, gate = random.Random(seed), SharedTriggerFilter(side == "buy")
    texts = [
        f'position.side = "{side}"; horizon.length = "{2000 + 333 * index}s"; bounds.method = "relative"; '
        f"bounds.low = 0.96; bounds.high = 1.05; market.min_notional = 0.001; market.lot_size = 0.0001; {kind}"
        for index, kind in enumerate(KINDS)
    ]
    alone, suspended = ([Engine(config(text).terms) for text in texts] for _ in range(2))
    given = {engine: [] for engine in (*alone, *suspended)}

    def wake(engine):
        if ticks := gate.leave(engine):
            engine.on_stretch(ticks)

    time_us, price, looks = 0, 100.0, 0
    for _ in range(STEPS := 12_000):
        time_us += draw.choice([1, SECOND // 3, SECOND]) * (400 if draw.random() < 0.001 else 1)
        price = round(price * math.exp(draw.gauss(0, 0.0006)), 2)
        for engine in alone:
            given[engine] += engine.on_tick(time_us, price)
        if not gate.lets_pass(time_us, price):
            for engine in gate.crossed(time_us, price):
                wake(engine)
            gate.keep(time_us, price)
        for engine in suspended:
            if engine not in gate.members:
                given[engine] += engine.on_tick(time_us, price)
                looks += 1
            elif draw.random() < 0.01:
                wake(engine)
            if engine not in gate.members and (watch := engine.watch()):
                gate.join(engine, watch)
    assert looks < len(suspended) * STEPS / 8
    for one, other in zip(alone, suspended, strict=True):
        if other in gate.members:
            wake(other)
        one.fold(), other.fold()
        assert list(map(essence, given[one])) == list(map(essence, given[other])) and one.state.orders_given
        (state, area), (other_state, other_area) = without_area(one.state), without_area(other.state)
        assert state == other_state and area == pytest.approx(other_area, rel=1e-12)
        assert one.bars.current_bars() == other.bars.current_bars()
        assert one.bars.forecaster.outlook == other.bars.forecaster.outlook


@pytest.mark.parametrize(("time_us", "price", "name"), [(49, 110, "up"), (49, 89.9, "down"), (50, 100, "soon")])
def test_only_the_one_whose_limit_is_crossed_is_woken_and_it_then_no_longer_counts(time_us, price, name):
    gate = SharedTriggerFilter(buying=False)
    for member, watch in {
        "up": TriggerBand(0, 110, 99),
        "down": TriggerBand(90, 200, 99),
        "soon": TriggerBand(0, 200, 50),
    }.items():
        gate.join(member, watch)
    assert gate.lets_pass(1, 90) and gate.lets_pass(48, 109.9)
    assert not gate.lets_pass(time_us, price) and gate.crossed(time_us, price) == [name]
    assert gate.leave(name) == (1, 48, 90, 109.9, 90, 109.9, 90 * 47, 47)
    assert gate.lets_pass(time_us, price)


def test_builders_on_one_calendar_keep_one_copy_of_an_equal_past():
    def kept(price):
        engine = Engine(config('horizon.every = "day"').terms)
        builder = engine.begin(0)
        builder.add(*Ticks.of((time_us, price + time_us / DAY) for time_us in range(0, 3 * DAY, HOUR)))
        return builder._kept

    one, same, other = kept(100), kept(100), kept(101)
    assert len(one) == 2 and all(a.bars is b.bars for a, b in zip(one, same, strict=True))
    assert other[0].bars[0, 0] == 101 and other[0].last_us is one[0].last_us
