"""A result says only what is known to have happened."""

from decimal import Decimal

import pytest

from agent.core.outputs import Result
from agent.core.times import SECOND
from tests.support.engine import BUYING, CONFIRMED, Driver, fill_of


def test_every_figure_of_a_sale():
    agent = Driver(CONFIRMED + "position.quantity = 2", live=True)
    agent.ticks((0, 102), (50, 112), (90, 105))
    plan = agent.state.horizon.plan
    agent.report(agent.clock(100)[0], 100, "1.5", price=104, fee=2)
    agent.report(agent.clock(102)[0], 103, price=100, fee=1)
    assert agent.results == [
        Result(
            start_us=0,
            end_us=100 * SECOND,
            plan=plan,
            in_bounds=True,
            interrupted=False,
            complete=True,
            best_price=112,
            orders=2,
            converted=2,
            dust=0,
            proceeds=156 + 50 - 3,
            fees=3,
            average_price=103,
            ratio=112 / 103,
            twap_ratio=pytest.approx(112 / (0.5 * 102 + 0.4 * 112 + 0.1 * 105)),
            at_once_ratio=112 / 102,
            at_deadline_ratio=112 / 105,
            at_once_promise=102 / 150,
            outcome="converted",
            unconverted=0,
            cause=None,
            mode="live",
        )
    ]
    (closed,) = agent.events("horizon_closed")
    assert closed.time_us == 103 * SECOND and "average of 103.00" in closed.message and not agent.events("warning")


def test_the_figures_of_a_purchase_are_in_prices_and_coins():
    agent = Driver(CONFIRMED + BUYING, live=True)
    agent.ticks((0, 145), (50, 140), (90, 148))
    (order,) = agent.clock(100)
    agent.report(order, 100, price=150, fee=3)
    (result,) = agent.results
    assert order.buying and (result.converted, result.proceeds, result.fees) == (600, Decimal("3.98"), Decimal("0.02"))
    assert (result.best_price, result.average_price, result.ratio) == pytest.approx((140, 150, 150 / 140))
    assert result.at_once_promise == pytest.approx(100 / 145)


def test_converting_at_once_promises_no_more_than_the_best_price():
    assert Driver().path([160]).at_once_promise == 1


def test_in_a_replay_an_assumed_order_has_filled():
    result = Driver().path([101])
    assert (result.outcome, result.converted, result.unconverted, result.mode) == ("converted", 1, 0, None)


def test_in_a_replay_on_paper_each_fill_follows_its_order():
    agent = Driver(CONFIRMED, filler=lambda order: fill_of(order, "0.5", price=100))
    order = agent.deadline_order()
    assert agent.outputs[-2:] == [order, fill_of(order, "0.5", price=100)]
    assert agent.engine.due_us == 102 * SECOND
    agent.clock(102)
    assert (agent.results[0].outcome, agent.results[0].proceeds) == ("converted", 100)


def test_a_sale_that_nobody_confirmed_is_not_told_as_a_fact():
    agent = Driver("position.quantity = 2", live=True)
    agent.deadline_order()
    (result,), (closed,) = agent.results, agent.events("horizon_closed")
    assert (result.outcome, result.converted, result.proceeds, result.unconverted) == ("unconfirmed", 0, 0, 2)
    assert result.average_price == 101
    assert "other 2 BTC" in closed.message and "best price" not in closed.message and "average" not in closed.message
    assert not agent.events("warning")  # with a subscriber of the user's own, every horizon ends like this


@pytest.mark.parametrize(("second", "estimate"), [(100, 101), (500, 0)])
def test_a_late_sale_is_not_estimated_at_the_price_from_before_the_outage(second, estimate):
    agent = Driver(live=True)
    agent.ticks((0, 101))
    agent.clock(second)
    assert (agent.results[0].average_price, agent.results[0].ratio) == (estimate, estimate and 1)


def test_a_late_sale_that_is_reported_has_the_price_of_its_report():
    agent = Driver(live=True)
    agent.ticks((0, 101))
    agent.report(agent.clock(500)[0], 501, price=80)
    assert (agent.results[-1].outcome, agent.results[-1].average_price) == ("converted", 80)


def test_late_reports_correct_the_result_and_people_are_told_when_all_is_known():
    agent = Driver(live=True)
    (first,) = agent.ticks((0, 130), (99, 101))
    (rest,) = agent.clock(100)
    agent.report(first, 110, price=129)
    assert [(result.outcome, result.converted) for result in agent.results] == [
        ("unconfirmed", 0),
        ("unconfirmed", first.quantity),
    ]
    assert len(agent.events("horizon_closed")) == 1
    agent.report(rest, 111, price=100)
    assert agent.results[-1].proceeds == first.quantity * 129 + rest.quantity * 100
    told = [(event.outcome, event.time_us / SECOND) for event in agent.events("horizon_closed")]
    assert told == [("unconfirmed", 100), ("converted", 111)] and agent.state.unconfirmed == []


def test_a_rejection_that_comes_after_the_close_makes_it_short_and_orders_nothing():
    agent = Driver(live=True)
    agent.report(agent.deadline_order(), 110, 0)
    result = agent.results[-1]
    assert (result.outcome, result.unconverted, result.dust) == ("short", 1, 0)
    assert (result.average_price, result.ratio) == (0, 0)
    assert len(agent.events("warning")) == 1 and agent.clock(150) == []


@pytest.mark.parametrize(("filled", "outcome"), [("0.95", "converted"), ("0.94", "short")])
def test_dust_of_more_than_a_twentieth_makes_a_horizon_short(filled, outcome):
    agent = Driver(CONFIRMED + "market.min_quantity = 0.1", live=True)
    agent.report(agent.deadline_order(), 100, filled)
    (result,) = agent.results
    assert result.outcome == outcome and result.dust == result.unconverted == 1 - Decimal(filled)
    assert len(agent.events("warning")) == (outcome == "short")


def test_a_small_rest_that_could_have_been_ordered_is_not_dust():
    agent = Driver(CONFIRMED, live=True)
    agent.report(agent.deadline_order(), 100, "0.99")
    agent.command("abandon", 101)
    (result,) = agent.results
    assert (result.outcome, result.dust, result.unconverted) == ("short", 0, Decimal("0.01"))


def test_a_purchase_that_got_a_better_price_spends_the_rest_at_once():
    agent = Driver(CONFIRMED + BUYING, live=True)
    agent.report(agent.deadline_order(149), 101, 590, price=146, complete=True)
    (rest,) = agent.clock(101)
    agent.report(rest, 101)
    assert rest.quantity == 10 and agent.results[0].outcome == "converted"


def test_a_part_of_a_lot_that_never_traded_is_not_reported_as_converted():
    agent = Driver(CONFIRMED + "market.lot_size = 0.1", live=True)
    agent.report(agent.deadline_order(), 100, "0.27")
    (rest,) = agent.clock(102)
    agent.report(rest, 102)
    (result,) = agent.results
    assert rest.quantity == Decimal("0.7") and result.proceeds == Decimal("0.97") * 101
    assert (result.converted, result.unconverted, result.average_price) == (Decimal("0.97"), Decimal("0.03"), 101)
    assert result.outcome == "converted"


def test_parts_of_lots_add_up_as_dust_and_can_make_a_horizon_short():
    agent = Driver(CONFIRMED + "market.lot_size = 0.1", live=True)
    agent.report(agent.deadline_order(), 100, "0.27")
    agent.report(agent.clock(102)[0], 102, "0.67")
    (result,) = agent.results
    assert (result.outcome, result.converted, result.dust) == ("short", Decimal("0.94"), Decimal("0.06"))


def test_one_order_at_a_price_from_before_the_outage_spoils_the_estimate_for_good():
    agent = Driver(live=True)
    agent.executor(0)
    (early,) = agent.ticks((0, 130))
    agent.clock(500)
    agent.report(early, 501, 0)
    agent.ticks((502, 101))
    assert not agent.clock(503)[0].stale
    agent.executor(504, online=False)
    agent.command("abandon", 504)
    assert (agent.results[0].outcome, agent.results[0].average_price) == ("unconfirmed", 0)
