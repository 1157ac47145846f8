from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.core.times import SECOND
from tests.support.engine import BLIND, FIXED, SHORT, Driver

paths = st.lists(st.floats(100, 150), min_size=1, max_size=60)


def test_phases():
    agent = Driver()
    phases = []
    for tick in [(0, 101), (1, 130), (2, 150)]:
        agent.ticks(tick)
        phases.append(agent.engine.state.horizon.phase)
    assert phases == ["waiting", "converting", "sold_out"]
    assert agent.clock(100) == []
    assert agent.engine.state.horizon is None and len(agent.results) == 1


def test_the_clock_converts_the_rest_at_the_last_price():
    agent = Driver()
    agent.ticks((0, 101), (95, 103))
    assert agent.clock(99.999) == []
    (order,) = agent.clock(100.2)
    assert (order.quantity, order.price, order.reason, order.time_us) == (1, 103, "deadline", 100 * SECOND)
    assert not order.late and not order.stale


def test_a_tick_at_the_deadline_belongs_to_the_next_horizon():
    first, second = Driver().ticks((0, 101), (100, 150))
    assert (first.price, first.reason, first.stale) == (101, "deadline", True)
    assert (second.price, second.horizon_start_us, second.sequence) == (150, 100 * SECOND, 1)


def test_an_early_finish_does_not_start_the_next_horizon_early():
    agent = Driver()
    agent.ticks((0, 101))
    (order,) = agent.take(agent.engine.finish(5 * SECOND))
    assert order.reason == "finish" and not agent.results[0].complete
    assert agent.ticks((6, 150)) == agent.engine.finish(7 * SECOND) == []
    assert len(agent.ticks((100, 150))) == 1


def test_repeating_horizons_without_prices_are_skipped_and_reported_once():
    agent = Driver()
    agent.ticks((0, 101))
    agent.clock(350)
    agent.ticks((360, 101))
    agent.clock(400)
    assert [order.horizon_start_us for order in agent.orders] == [0, 300 * SECOND]
    assert [order.late for order in agent.orders] == [True, False]
    assert agent.engine.state.skipped == 2 and len(agent.events("horizons_skipped")) == 1


@pytest.mark.parametrize("single", [SHORT + "horizon.repeat = false", "horizon.end = 1970-01-01T00:01:40Z"])
def test_a_single_horizon_is_never_skipped(single):
    agent = Driver(single, FIXED)
    assert agent.clock(500) == []
    (order,) = agent.ticks((600, 140), (601, 150))
    assert (order.quantity, order.price, order.reason, order.late) == (1, 140, "deadline", True)
    assert agent.engine.done


def test_prices_outside_the_bounds():
    agent = Driver()
    assert agent.ticks((0, 99), (1, 98)) == []
    assert [order.quantity for order in agent.ticks((2, 151), (3, 160))] == [1]
    agent.clock(100)
    assert ["below" in event.message for event in agent.events("bounds_left")] == [True, False]
    assert not agent.results[0].in_bounds and agent.results[0].best_price == 160


def test_leaving_the_bounds_after_selling_out_counts_too():
    assert not Driver().path([150, 151]).in_bounds
    assert Driver().path([150, 100]).in_bounds


def test_previous_max_is_that_of_the_last_period_with_prices():
    agent = Driver('prediction.method = "previous-max"', FIXED + SHORT)
    agent.ticks((-250, 145), (-150, 120), (-140, 125), (0, 101), (1, 170), (300, 101), (400, 101))
    agent.clock(500)
    assert [result.plan.prediction for result in agent.results] == [125, 150, 101]


def test_without_a_prediction_distrust_is_one():
    plan = Driver('prediction.method = "previous-max"', FIXED + SHORT).path([120]).plan
    assert (plan.prediction, plan.distrust, plan.robustness) == (None, 1, plan.consistency)


def test_relative_bounds_follow_the_opening_price():
    plan = Driver('bounds.method = "relative"', SHORT).path([200, 300]).plan
    assert (plan.low, plan.high) == (160, 250)


def test_fees_and_baselines():
    agent = Driver("market.fee = 0.01")
    agent.ticks((0, 102), (75, 110), (90, 100))
    agent.clock(100)
    (result,) = agent.results
    assert (result.proceeds, result.fees) == (99, 1)
    assert (result.ratio, result.at_deadline_ratio, result.at_once_ratio) == (1.1, 1.1, 110 / 102)
    assert result.twap_ratio == pytest.approx(110 / (0.75 * 102 + 0.15 * 110 + 0.1 * 100))


@settings(max_examples=400)
@given(
    paths,
    st.sampled_from(["one-way", "one-max"]),
    st.floats(0, 1),
    st.floats(100, 150),
    st.sampled_from(["0.00000001", "0.01", "0.1"]),
    st.sampled_from(["0", "0.005", "0.3", "0.7", "1.3"]),
    st.sampled_from([0, 20]),
)
def test_orders_are_whole_lots_add_up_and_keep_the_promise(prices, name, distrust, prediction, lot, least, notional):
    agent = Driver(
        f'strategy.name = "{name}"; strategy.distrust = {distrust}; prediction.method = "fixed"; '
        f"prediction.value = {prediction}; market.lot_size = {lot}; market.min_notional = {notional}; "
        f"position.quantity = 1.3; position.min_order = {least}",
        FIXED + SHORT,
    )
    result = agent.path([*sorted(prices), 100])
    total = 0
    for sequence, order in enumerate(agent.orders, 1):
        total += order.quantity
        assert order.quantity % Decimal(lot) == 0 and order.quantity >= max(Decimal(least), Decimal(lot))
        assert order.quantity * order.price >= notional
        assert (order.sequence, order.cumulative_quantity) == (sequence, total)
    assert total == Decimal("1.3")
    assert 1 / result.ratio >= result.plan.guarantee - 1e-9


@given(
    st.lists(st.tuples(st.floats(0, 40), st.floats(90, 160)), min_size=1, max_size=60),
    st.integers(1, 7),
    st.sampled_from(["one-way", "guarded"]),
)
def test_batching_changes_nothing(steps, size, name):
    ticks, time = [], 0
    for gap, price in steps:
        ticks.append((time := time + gap, price))
    whole, split = (Driver(f'strategy.name = "{name}"', SHORT + 'bounds.method = "relative"; ') for _ in range(2))
    whole.ticks(*ticks)
    for at in range(0, len(ticks), size):
        split.ticks(*ticks[at : at + size])
        split.engine.fold()
    single = Driver(f'strategy.name = "{name}"', SHORT + 'bounds.method = "relative"; ')
    for second, price in ticks:
        single.take(single.engine.on_tick(round(second * SECOND), price))
    assert whole.orders == split.orders == single.orders


def test_the_trigger_is_the_price_of_the_next_order():
    agent = Driver(base=FIXED + SHORT + BLIND)
    agent.ticks((0, 130))
    trigger = agent.engine.trigger
    assert agent.ticks((1, trigger - 1e-6)) == []
    assert len(agent.ticks((2, trigger + 1e-6))) == 1


def test_a_late_opening_is_said():
    agent = Driver()
    agent.ticks((90, 101), (100, 101))
    assert ["No price was seen for 90s" in event.message for event in agent.events("horizon_opened")] == [True, False]


@given(paths, st.sampled_from(["one-way", "one-max", "guarded"]), st.sampled_from(["sell", "buy"]), st.floats(0, 1))
def test_the_guarantee_holds_at_every_tick_inside_the_bounds(prices, name, side, distrust):
    agent = Driver(
        f'strategy.name = "{name}"; position.side = "{side}"; strategy.distrust = {distrust}; '
        'prediction.method = "fixed"; prediction.value = 125',
        FIXED + SHORT,
    )
    for tick in enumerate(prices):
        agent.ticks(tick)
        agent.engine.fold()
        assert agent.engine.state.horizon.guarantee_holds
