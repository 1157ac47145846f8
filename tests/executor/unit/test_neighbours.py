"""Markets and fees that are out of the ordinary: a price of a few steps, a fee in the sold coin, and few turns."""

from decimal import Decimal

import pytest

from agent.executor.exchange import ExchangeError
from tests.executor.unit.rig import DEADLINE, outcome
from tests.executor.unit.test_amounts import MINER

ALL_ABOVE_FIVE = {"keep": "5", "horizon_quantity": "10"}


def test_a_spread_of_one_price_step_is_a_whole_book_however_wide_it_is(rig, side):
    rig.exchange.quote("0.15", "0.16")
    near = "0.16" if side.buying else "0.15"
    order = rig.start().order(coins=1, price=near, context={"recent_bid": "0.15", "recent_ask": "0.16"}, **DEADLINE)
    report = rig.report(order | {"quantity": "8"})
    assert (report["status"], report["price"], rig.exchange.limits) == ("filled", near, [Decimal(near)])


def test_a_spread_of_two_such_steps_is_not(rig):
    rig.exchange.quote("0.14", "0.16")
    context = {"recent_bid": "0.15", "recent_ask": "0.16"}
    assert outcome(rig.start().report(coins=8, price="0.15", context=context, **DEADLINE)) == ("expired", "0")


def sell_all(rig):
    """Orders the horizon's rest, as the agent would, until it is done or dust. Gives what has been reported."""
    left = Decimal(10)
    while left:
        report = rig.report(coins=left, context=ALL_ABOVE_FIVE, **DEADLINE)
        if report["dust"]:
            break
        assert Decimal(report["quantity"]), report
        left -= Decimal(report["quantity"])
    return 10 - left


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize("balance", [15, 20])
def test_a_fee_in_the_sold_coin_comes_out_of_the_horizon_and_not_the_reserve(rig, exchange, is_told, balance):
    exchange.balances["BTC"], exchange.fee_in_coin, exchange.known_fee = Decimal(balance), True, exchange.fee_rate
    exchange.charges_in_coin = is_told or None
    sold = sell_all(rig.start(MINER))
    assert sold == exchange.traded and 0 <= exchange.balances["BTC"] - (balance - 10) < Decimal("0.02")


@pytest.mark.parametrize(("is_told", "orders"), [(True, 1), (False, 2)])
def test_with_a_fee_in_cash_everything_above_the_reserve_is_sold(rig, exchange, is_told, orders):
    exchange.balances["BTC"], exchange.charges_in_coin = Decimal(15), False if is_told else None
    assert (sell_all(rig.start(MINER)), exchange.balances["BTC"], len(exchange.trades)) == (10, 5, orders)


def test_the_currency_of_the_fee_is_remembered_over_a_restart(rig, exchange):
    rig.start(MINER).report(horizon_start="2026-01-04T00:00:00Z", context={"horizon_end": "2026-01-05T00:00:00Z"})
    exchange.balances["BTC"] = Decimal(15)
    assert (sell_all(rig.start(MINER)), len(exchange.trades)) == (10, 2)


def test_one_fee_in_the_coin_is_not_forgotten_for_a_later_one_in_cash(rig, exchange):
    rig.start(MINER)
    for exchange.fee_in_coin in (True, False):
        rig.report(horizon_start="2026-01-04T00:00:00Z", context={"horizon_end": "2026-01-05T00:00:00Z"})
    exchange.balances["BTC"], exchange.fee_in_coin = Decimal(15), True
    sell_all(rig)
    assert exchange.balances["BTC"] >= 5


def test_orders_that_the_book_no_longer_meets_use_no_turn(rig, side):
    rig.start().tell(paused=True)
    spaced = {"context": {"min_gap_s": 10}}
    dead, last = [rig.send(**spaced) for _ in range(4)], rig.send(**spaced, **DEADLINE)
    rig.market("0.51", "0.5")
    rig.tell(paused=False)
    rig.wait(1)
    assert [outcome(rig.reports(each)[0]) for each in dead] == [("expired", "0")] * 4 and rig.alerts == []
    assert [ticket.client_id for ticket in rig.exchange.tickets] == [last["id"]]


@pytest.mark.parametrize("book", [[], [ExchangeError("no answer")]])
def test_one_that_it_just_meets_or_that_has_no_book_to_go_by_is_sent(rig, side, book):
    rig.market("0.5", "0.49")
    rig.exchange.script["book"] = list(book)
    assert Decimal(rig.start().report(context={"min_gap_s": 10})["quantity"]) > 0


@pytest.mark.parametrize(("fee", "first"), [("0.0001", "9.98"), ("0.002", "9.96")])
def test_while_the_fees_currency_is_unknown_a_rest_is_left_that_is_large_enough_to_sell(rig, exchange, fee, first):
    """The room for a small fee would alone be under the smallest order."""
    exchange.balances["BTC"], exchange.known_fee, exchange.fee_rate = Decimal(15), Decimal(fee), Decimal(fee)
    assert sell_all(rig.start(MINER)) == 10 and exchange.balances["BTC"] == 5
    assert exchange.tickets[0].amount >= Decimal(first) and exchange.tickets[1].amount >= Decimal("0.01")
