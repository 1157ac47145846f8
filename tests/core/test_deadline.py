"""The compulsory order: when it is given, at which price, and what a pause does to it."""

from decimal import Decimal

import pytest

from agent.core.times import NEVER, SECOND
from tests.support.engine import BUYING, CONFIRMED, SINGLE, Driver


@pytest.mark.parametrize(("now", "time", "late"), [(100, 100, False), (101, 100, False), (101.001, 101.001, True)])
def test_a_deadline_that_is_met_more_than_a_second_late_voids_the_guarantee(now, time, late):
    agent = Driver()
    agent.ticks((0, 101), (99, 101))
    (order,) = agent.clock(now)
    assert (order.time_us, order.late, order.stale) == (round(time * SECOND), late, False)
    assert agent.results[0].interrupted is late and agent.events("horizon_closed")[0].time_us == order.time_us


@pytest.mark.parametrize(("left", "interrupted"), [(0, False), (1, True)])
def test_lateness_matters_only_if_something_was_left(left, interrupted):
    agent = Driver(CONFIRMED + "market.lot_size = 0.01")
    agent.report(agent.ticks((0, 150))[0], 1, Decimal(100 - left) / 100)
    for order in agent.clock(500):
        agent.report(order, 500)
    assert agent.results[0].interrupted is interrupted


@pytest.mark.parametrize(("last_tick", "stale"), [(85, False), (84.999, True)])
def test_a_price_older_than_stale_after_sets_no_limit(last_tick, stale):
    agent = Driver()
    agent.ticks((0, 101), (last_tick, 102))
    assert [(order.price, order.stale) for order in agent.clock(100)] == [(102, stale)]


@pytest.mark.parametrize("note", ["note_doubt", "note_feed"])
def test_a_fresh_price_sets_no_limit_while_it_is_in_doubt_or_the_feed_is_stale(note):
    agent = Driver(CONFIRMED)
    getattr(agent.engine, note)(True)
    first = agent.deadline_order()
    agent.report(first, 100, 0)
    getattr(agent.engine, note)(False)
    assert first.stale and not agent.clock(102)[0].stale


def test_after_an_outage_the_rest_is_ordered_at_the_new_price():
    agent = Driver(live=True)
    agent.ticks((0, 101), (50, 110))
    agent.engine.note_price(500 * SECOND, 80)
    assert [(order.price, order.stale, order.late) for order in agent.clock(500)] == [(80, False, True)]
    assert (agent.results[0].average_price, agent.results[0].best_price) == (80, 110)


def test_a_retry_is_ordered_at_the_latest_price():
    agent = Driver(CONFIRMED + SINGLE)
    agent.report(agent.deadline_order(), 100, 0)
    (retry,) = agent.ticks((101, 90), (105, 95))
    assert (retry.time_us, retry.price, retry.stale) == (102 * SECOND, 90, False)


@pytest.mark.parametrize(
    ("old", "new"),
    [("", 'market.symbol = "ETH/USD"'), ("", BUYING), (BUYING, BUYING + 'market.symbol = "ETH/USD"'), (BUYING, "")],
)
def test_a_settling_horizon_is_never_priced_by_another_market(old, new):
    agent = Driver(CONFIRMED + SINGLE + old)
    first = agent.deadline_order(140 if old else 110)
    agent.report(first, 100, 0)
    agent.restart(CONFIRMED + SINGLE + new)
    agent.ticks((101, 7))
    (retry,) = agent.clock(102)
    assert (retry.symbol, retry.buying, retry.quantity) == ("BTC/USD", first.buying, first.quantity)
    assert retry.stale and float(retry.price) == pytest.approx(float(first.price))
    agent.report(retry, 103)
    assert agent.results[0].outcome == "converted"


def test_a_fall_in_price_does_not_turn_a_rest_into_dust():
    """Only the exchange can say that it has become too small."""
    agent = Driver(CONFIRMED + SINGLE + "market.min_notional = 10")
    agent.report(agent.deadline_order(), 100, "0.89")
    agent.ticks((101, 50))
    assert [order.quantity for order in agent.clock(102)] == [Decimal("0.11")]


def test_finish_orders_the_rest_now_and_so_do_its_retries():
    agent = Driver(CONFIRMED)
    agent.ticks((0, 101))
    (order,) = agent.command("finish", 5)
    assert (order.time_us, order.late, order.reason) == (5 * SECOND, False, "finish")
    assert agent.engine.trigger is None and agent.engine.due_us == 105 * SECOND
    agent.report(order, 6, 0)
    (retry,) = agent.clock(8)
    agent.report(retry, 9)
    assert retry.reason == "finish" and (agent.results[0].complete, agent.results[0].interrupted) == (False, False)


def test_a_pause_holds_the_rule_finish_and_the_deadline():
    agent = Driver()
    agent.ticks((0, 101))
    agent.engine.pause()
    assert agent.ticks((1, 140)) == agent.command("finish", 2) == agent.clock(100) == agent.clock(120) == []
    assert [event.time_us for event in agent.events("deadline_held")] == [100 * SECOND]
    assert agent.engine.due_us == NEVER and agent.ticks((130, 170), (131, 104)) == []
    (order,) = agent.command("resume", 132)
    assert (order.quantity, order.price, order.time_us, order.late) == (1, 104, 132 * SECOND, True)
    (result,) = agent.results
    assert (result.best_price, result.in_bounds, result.interrupted, result.complete) == (140, True, True, True)


def test_the_rule_goes_on_after_a_pause_but_the_guarantee_does_not():
    agent = Driver()
    agent.ticks((0, 101))
    agent.engine.pause()
    assert agent.command("resume", 1) == [] and agent.state.paused is False
    assert len(agent.ticks((2, 150))) == 1
    agent.engine.pause()
    agent.clock(100)
    assert agent.results[0].interrupted


def test_a_pause_changes_nothing_for_a_horizon_that_has_sold_out():
    agent = Driver()
    agent.ticks((0, 150))
    agent.engine.pause()
    agent.clock(100)
    assert not agent.results[0].interrupted and not agent.events("deadline_held")


def test_no_horizon_opens_during_a_pause():
    agent = Driver()
    agent.engine.pause()
    assert agent.ticks((0, 150), (150, 150)) == agent.command("resume", 160) == [] and agent.state.horizon is None
    assert [order.horizon_start_us for order in agent.ticks((161, 150))] == [100 * SECOND]


def test_a_held_deadline_stays_held_while_an_older_horizon_closes():
    agent = Driver(CONFIRMED + 'orders.give_up_after = "99s"', live=True)
    agent.executor(0)
    agent.deadline_order()
    agent.ticks((101, 101))
    agent.clock(199)
    agent.engine.pause()
    assert agent.clock(200) == agent.clock(299) == []
    assert len(agent.results) == len(agent.events("deadline_held")) == 1 and agent.state.horizon.overdue


@pytest.mark.parametrize(("stood_at", "stale"), [(85, False), (84.999, True)])
def test_the_last_price_of_a_quiet_market_sets_a_limit_while_it_is_known_to_stand(stood_at, stale):
    agent = Driver()
    agent.ticks((0, 101))
    agent.engine.note_standing(round(stood_at * SECOND))
    assert [(order.price, order.stale) for order in agent.clock(100)] == [(101, stale)]
