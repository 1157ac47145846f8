"""A request whose turn in the rate limit has not come is made later, and that counts as no failure."""

from decimal import Decimal
from itertools import pairwise

import pytest

from agent.executor.exchange import ExchangeError, RateLimitWait, Refusal, Throttled
from tests.executor.unit.exchange import LOST_REPLY
from tests.executor.unit.rig import DEADLINE, outcome

LATER = RateLimitWait("not yet", 5)


def ban(wait_s):
    return RateLimitWait("we are banned", wait_s, told=True)


def gaps(rig, request):
    return [later - earlier for earlier, later in pairwise(rig.exchange.times(request))]


@pytest.mark.parametrize("request_name", ["book", "balance", "place"])
@pytest.mark.parametrize(("wait_s", "gap_s"), [(0, 0.05), (0.4, 0.4), (30, 1)])
def test_an_order_waits_for_its_turn_as_often_as_it_takes(rig, request_name, wait_s, gap_s):
    rig.exchange.script[request_name] = [RateLimitWait("not yet", wait_s)] * 8
    assert outcome(rig.start().report(**DEADLINE)) == ("filled", "1")
    assert (gaps(rig, request_name), len(rig.exchange.tickets), rig.alerts) == (pytest.approx([gap_s] * 8), 1, [])


def test_an_order_that_expires_while_it_waits_is_reported_at_once(rig):
    rig.exchange.script["balance"] = [ban(3600)] * 99
    order = rig.start().send()
    rig.wait(61)
    assert ([outcome(report) for report in rig.reports(order)], rig.exchange.tickets) == ([("expired", "0")], [])


@pytest.mark.parametrize(("wait_s", "alerts"), [(9.9, 0), (10, 1)])
def test_a_long_wait_that_the_exchange_has_asked_for_raises_one_alert(rig, wait_s, alerts):
    rig.exchange.script["balance"] = [ban(wait_s)] * 5
    assert rig.start().report()["status"] == "filled"
    assert rig.alerts == ["Nothing can be traded for now: we are banned."] * alerts


def test_a_look_up_waits_the_whole_time_and_its_order_is_not_called_unsent(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [RateLimitWait("not yet", 40)] * 4}
    assert (outcome(rig.start().report()), gaps(rig, "look_up")) == (("filled", "1"), pytest.approx([40] * 4))


def test_an_order_that_may_be_a_repeat_is_not_placed_while_its_look_up_waits(rig):
    order = rig.order(**DEADLINE)
    rig.exchange.script["look_up"] = [LATER] * 8
    assert rig.start().report(order)["status"] == "filled"
    assert [name for name, _ in rig.exchange.requests][:9] == ["look_up"] * 9


def after_one_trade(rig, coins_left):
    """One coin is traded at a limit of 100. A buyer's next order is counted with 1.5% kept back for its fee."""
    unit, spent, coin = ("USD", Decimal("100.2"), Decimal("101.5")) if rig.side.buying else ("BTC", 1, 1)
    rig.exchange.balances[unit] = spent + Decimal(coins_left) * coin
    rig.start().report(limit_price="100")
    rig.exchange.requests.clear()


@pytest.mark.parametrize(("coins_left", "asks"), [("1", 1), ("0.999", 2)])
def test_an_order_that_the_last_balance_covers_does_not_wait_for_a_new_one(rig, side, coins_left, asks):
    after_one_trade(rig, coins_left)
    rig.exchange.script["balance"] = [LATER]
    rig.report(limit_price="100")
    assert (len(rig.exchange.times("balance")), len(rig.exchange.tickets)) == (asks, 2)


@pytest.mark.parametrize(("changes", "error"), [(DEADLINE, LATER), ({}, ban(5)), ({}, Throttled("slow down"))])
def test_the_last_balance_serves_neither_a_deadline_nor_while_the_exchange_objects(rig, changes, error):
    after_one_trade(rig, 5)
    rig.exchange.script["balance"] = [error]
    assert (rig.report(**changes)["status"], len(rig.exchange.times("balance"))) == ("filled", 2)


def test_the_first_order_waits_for_a_balance(rig):
    rig.exchange.script["balance"] = [LATER]
    assert (rig.start().report()["status"], len(rig.exchange.times("balance"))) == ("filled", 2)


def test_an_order_that_is_refused_on_an_old_balance_is_sized_again_on_a_new_one(rig):
    after_one_trade(rig, 5)
    rig.exchange.balances["BTC"] = Decimal("0.5")
    rig.exchange.script |= {"balance": [LATER, LATER], "place": [Refusal("insufficient funds")]}
    assert (outcome(rig.report()), len(rig.exchange.times("place"))) == (("partial", "0.5"), 2)


def test_a_second_attempt_still_waits_for_its_turn_at_the_book(rig):
    rig.exchange.script["book"] = [ExchangeError("no answer"), LATER]
    assert (rig.start().report(**DEADLINE)["status"], len(rig.exchange.times("book"))) == ("filled", 3)


def test_an_order_that_is_cut_down_says_so_once_however_often_it_waits(rig):
    rig.exchange.balances["BTC"], rig.exchange.script["place"] = Decimal("0.5"), [LATER] * 8
    assert rig.start().report()["status"] == "partial"
    assert len(rig.alerted("is cut down")) == 1
