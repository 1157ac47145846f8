"""A number that cannot be true raises a clear error, and leaves the engine as it was."""

import math
from array import array
from decimal import Decimal

import msgspec
import pytest

from agent import strategy
from agent.core.bars import Bar
from agent.core.errors import InputError
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE
from agent.core.ticks import Ticks, TickSummary
from agent.core.times import SECOND
from agent.daemon.warmup import past_ticks
from agent.venues.base import quotes
from tests.support.engine import BUYING, CONFIRMED, SINGLE, Driver, fill_of

NAN, INF = math.nan, math.inf
BAD_PRICES = [NAN, INF, -INF, 0, -0.0, -101, 1e16, 1e-16]
LATER = 200 * SECOND  # after the deadline
STAGES = {
    "new": [],
    "open": [(0, 120)],
    "out of bounds": [(0, 120), (1, 90), (2, 160)],
    "over": [(0, 120), (100, 120)],
}
TAKES_A_PRICE = [
    lambda engine, price: engine.on_tick((engine.state.last_us or 0) + 1, price),
    lambda engine, price: engine.on_tick(LATER, price),
    lambda engine, price: engine.on_ticks(Ticks.of([(LATER, 150), (LATER + 1, price)])),
    lambda engine, price: engine.on_ticks(Ticks.of((LATER + n, price if n == 77 else 150) for n in range(200))),
    lambda engine, price: engine.warm(Ticks.of([(-2, 101), (-1, price)]), 0),
    lambda engine, price: engine.note_price(LATER, price),
    lambda engine, price: engine.on_stretch(TickSummary.of(3 * SECOND, price)),
    lambda engine, price: engine.tell_prediction(100 * SECOND, price),
]


def check_refused(engine, call, words):
    def stored():
        engine.fold()
        return msgspec.json.encode(engine.state), engine.bars.current_bars(), engine.due_us

    before = stored()
    with pytest.raises(ValueError, match=words) as raised:
        call()
    assert isinstance(raised.value, InputError) and stored() == before and engine.on_clock(0) == []


@pytest.mark.parametrize("side", ["", BUYING], ids=["sell", "buy"])
@pytest.mark.parametrize("stage", STAGES)
def test_a_bad_price(stage, side):
    agent = Driver(SINGLE + side)
    agent.ticks(*STAGES[stage])
    for take in TAKES_A_PRICE:
        for price in BAD_PRICES:
            check_refused(agent.engine, lambda: take(agent.engine, price), "must be a price from 1e-15")  # noqa: B023


@pytest.mark.parametrize("side", ["", BUYING], ids=["sell", "buy"])
@pytest.mark.parametrize("price", [SMALLEST_PRICE, LARGEST_PRICE])
def test_the_most_extreme_prices_that_a_feed_lets_through_are_taken(side, price):
    agent = Driver(SINGLE + side)
    assert quotes(price, price, None)
    for second in (0, 1, 2, 100, 101):
        agent.take(agent.engine.on_tick(second * SECOND, price))
        agent.ticks((second + 0.5, price))
    assert agent.results[0].outcome == "converted"


@pytest.mark.parametrize("price", BAD_PRICES)
def test_neither_a_feed_nor_a_past_bar_brings_the_engine_a_bad_price(price):
    assert not (quotes(price, price, None) or quotes(price, 101, None) or quotes(101, price, None))
    bars = [Bar(-9, -8, 101, 101, 101, 101), Bar(-7, -6, 101, price, 101, 101)]
    ticks = past_ticks(bars, [], 0, 0)
    Driver().engine.warm(ticks, 0)
    assert list(ticks.prices) == [101] * 4


def test_a_batch_needs_a_time_for_each_price():
    engine = Driver().engine
    check_refused(engine, lambda: engine.on_ticks(Ticks(array("q", [1, 2]), array("d", [101]))), "2 times and 1 price")


@pytest.mark.parametrize("time", [NAN, INF])
@pytest.mark.parametrize("name", ["on_clock", "finish", "resume", "abandon", "on_tick"])
def test_a_bad_time(name, time):
    agent = Driver()
    agent.ticks((0, 101))
    check_refused(agent.engine, lambda: getattr(agent.engine, name)(time, *[101] * (name == "on_tick")), "microseconds")


@pytest.mark.parametrize(
    ("name", "value"),
    [("quantity", "NaN"), ("price", "NaN"), ("price", "Infinity"), ("price", "0"), ("price", "-1"), ("fee", "NaN")],
)
def test_a_bad_fill(name, value):
    agent = Driver(CONFIRMED)
    engine, order = agent.engine, agent.deadline_order()
    fill = msgspec.structs.replace(fill_of(order), **{name: Decimal(value)})
    check_refused(engine, lambda: engine.on_fill(fill, LATER), name)
    check_refused(engine, lambda: engine.on_report(order, fill, "live", LATER), name)
    check_refused(engine, lambda: engine.on_real_report(order, fill, "live", LATER), name)


@pytest.mark.parametrize("value", [NAN, INF, -1])
def test_a_bad_share_or_balance(value):
    engine = Driver().engine
    check_refused(engine, lambda: engine.tell_pace(value), "share")
    check_refused(engine, lambda: engine.note_balance("any", Decimal(value), "live", 0), "balance")


@pytest.mark.parametrize("rule", ["one_way", "one_max"])
def test_the_mathematics_refuses_what_is_no_width_distrust_or_ratio(rule):
    ratios, distrust = getattr(strategy, f"{rule}_ratios"), getattr(strategy, f"{rule}_distrust")
    for function, arguments, words in [
        *((each, (theta, 1), "theta") for each in (ratios, distrust) for theta in (NAN, INF, 0.5, -2)),
        *((ratios, (2, value), "distrust") for value in (NAN, -1, 2)),
        (distrust, (2, NAN), "robustness"),
        (strategy.guard, (100, 150, 0.5, (NAN, 120)), "band"),
        (strategy.guard, (100, 150, 0.5, (110, 120), NAN), "consistency"),
    ]:
        with pytest.raises(ValueError, match=words):
            function(*arguments)
