"""The engine books the trades that a lost copy of its journal has made."""

from decimal import Decimal

import pytest

from agent.core.outputs import Fill, RecoveredTrade
from agent.core.times import SECOND
from tests.support.engine import BUYING, CONFIRMED, SINGLE, Driver

BALANCE = 'position.quantity = "balance"; position.keep = 1; '


def trade(sequence, quantity, *, start_s=0, second=50, replaces=None, buying=False, fee=0):
    fill = Fill(start_s * SECOND, sequence, Decimal(quantity), Decimal(130), Decimal(fee))
    return RecoveredTrade(fill, second * SECOND, "BTC/USD", buying, replaces)


def recover(driver, second, *trades):
    driver.engine.note_recovery("R", list(trades), 9, "live", second * SECOND)
    driver.restart()  # they must outlast a crash before they are booked
    return driver.take(driver.engine.book_recovered(second * SECOND))


def live(text=""):
    driver = Driver(text, live=True)
    driver.executor(0)
    return driver


def test_only_the_true_rest_is_ordered_and_under_a_sequence_that_is_free():
    driver = live(CONFIRMED)
    driver.ticks((0, 101))
    unused = RecoveredTrade(Fill(0, 5, Decimal(0), Decimal(0), Decimal(0)))
    recover(driver, 60, trade(1, "0.5", fee="0.13"), trade(3, "0.32"), unused)
    assert driver.ticks((61, 125)) == [], "the rule wants less at this price than has been sold"
    (order,) = driver.clock(100)
    assert (order.sequence, order.quantity, driver.state.orders_given) == (6, Decimal("0.18"), 10)
    driver.report(order, 101)
    (result,) = driver.results
    assert (result.outcome, result.converted, result.proceeds) == ("converted", 1, Decimal("128.97"))


@pytest.mark.parametrize("settlement", [CONFIRMED, ""])
def test_a_trade_takes_the_place_of_a_smaller_order_with_its_id(settlement):
    driver = live(settlement + SINGLE)
    (order,) = driver.ticks((0, 120))
    recover(driver, 5, trade(1, 1, replaces=order))
    assert driver.clock(100) == [] and (driver.results[0].outcome, driver.results[0].converted) == ("converted", 1)


@pytest.mark.parametrize("settlement", [CONFIRMED, ""])
def test_a_trade_waits_for_the_room_that_a_refused_order_holds(settlement):
    driver = live(settlement)
    order = driver.deadline_order()
    recover(driver, 101, trade(2, "0.7"))
    assert len(driver.state.recovered) == 1
    driver.report(order, 102, 0)
    (rest,) = driver.clock(102)
    assert (rest.sequence, rest.quantity, driver.state.recovered) == (3, Decimal("0.3"), [])


def test_the_trades_of_a_horizon_that_has_not_opened_wait_for_it_and_those_of_a_passed_one_are_dropped():
    driver = live(CONFIRMED)
    driver.report(driver.deadline_order(), 100)
    recover(driver, 250, trade(1, 1, start_s=100), trade(4, "0.9", start_s=200))
    (order,) = driver.ticks((251, 150))
    assert (order.sequence, order.quantity, driver.state.recovered) == (5, Decimal("0.1"), [])


def test_more_than_the_quantity_is_booked_as_the_account_shows_it():
    driver = live(CONFIRMED)
    driver.ticks((0, 101))
    recover(driver, 60, trade(1, "1.82"))
    assert driver.clock(100) == [] and driver.results[0].converted == Decimal("1.82")


def test_a_trade_on_the_other_side_only_uses_up_its_sequence():
    driver = live(CONFIRMED + BUYING)
    driver.ticks((0, 149))
    recover(driver, 60, trade(2, "0.5"))
    (order,) = driver.clock(100)
    assert (order.sequence, order.quantity) == (3, 600)


@pytest.mark.parametrize(("traded_at_s", "rest", "whole"), [(10, 4, 7), (50, 1, 4)])
def test_a_balance_that_was_read_after_a_trade_is_not_cut_by_it_again(traded_at_s, rest, whole):
    driver = live(CONFIRMED + BALANCE)
    driver.open_with(5, 40)
    recover(driver, 60, trade(1, 3, second=traded_at_s))
    (order,) = driver.clock(100)
    assert (order.quantity, driver.state.settling[0].quantity) == (rest, whole)


def test_the_price_of_a_recovered_trade_is_among_those_that_the_horizon_has_seen():
    driver = live()
    driver.ticks((0, 101))
    recover(driver, 60, trade(1, "0.5"))
    horizon = driver.state.horizon
    assert horizon.seen.high == horizon.average_price > 101


def test_a_horizon_that_has_grown_for_a_trade_shrinks_again_when_an_assumed_order_turns_out_not_to_have_filled():
    driver = Driver(live=True)
    (assumed,) = driver.ticks((0, 130))  # before any executor was seen, so no report is expected
    driver.executor(1)
    recover(driver, 60, trade(2, "0.95"))
    driver.report(assumed, 61, quantity=0)
    assert [order.quantity for order in driver.clock(100)] == [Decimal("0.05")]
