"""An executor that was suspended cannot know what has happened meanwhile."""

from decimal import Decimal

import pytest

from agent.executor.exchange import ClockRefusal, OrderRequest
from tests.executor.unit.exchange import RateLimitedExchange
from tests.executor.unit.rig import DEADLINE


def asked(rig):
    return [name for name, _ in rig.exchange.requests if name in ("look_up", "place")]


def test_an_order_that_was_waiting_in_its_socket_is_looked_up_first(rig):
    rig.start().wait(5)
    order = rig.order(**DEADLINE)
    rig.skip(1 / 24)
    assert rig.report(order)["status"] == "filled" and asked(rig)[0] == "look_up"


def test_an_order_that_was_queued_is_looked_up_first(rig):
    rig.start().tell(paused=True)
    order = rig.send(**DEADLINE)
    rig.wait(5)
    rig.exchange.requests.clear()
    rig.skip(1 / 24)
    rig.tell(paused=False)
    assert rig.await_report(order)["status"] == "filled" and asked(rig) == ["look_up", "place"]


def test_a_pause_that_came_behind_the_order_holds_it(rig):
    rig.start().wait(5)
    order = rig.order(**DEADLINE)
    rig.skip(1 / 24)
    rig.send(order)
    rig.tell(paused=True)
    rig.wait(30)
    assert "place" not in asked(rig)


def test_an_executor_that_has_only_been_idle_places_at_once(rig):
    rig.start().wait(600)
    assert rig.report(**DEADLINE)["status"] == "filled" and asked(rig) == ["place"]


@pytest.mark.parametrize(("gap_s", "logged"), [(3, []), (3.4, [3])])
def test_a_gap_of_more_than_three_seconds_counts_as_a_suspension(rig, gap_s, logged):
    rig.start().tell()
    rig.skip((gap_s - 0.01) / 86400)  # the rig has waited for the rest
    rig.tell()
    assert [line["seconds"] for line in rig.logs if line["event"] == "was_suspended"] == logged


def test_an_order_that_was_being_sized_is_looked_up_first(rig):
    rig.exchange.delay_s["balance"] = 0.1
    order = rig.start().send(**DEADLINE)
    rig.skip(1 / 24)
    assert rig.await_report(order)["status"] == "filled" and asked(rig) == ["look_up", "place"]


def test_a_state_that_lay_in_the_socket_frees_no_order_while_the_broker_is_away(rig):
    rig.start().tell(paused=True)
    order = rig.send(**DEADLINE)
    rig.broker.is_up = False
    rig.skip(1 / 24)
    rig.tell(paused=False)
    rig.wait(30)
    assert asked(rig) == []
    rig.broker.is_up = True
    assert rig.await_report(order)["status"] == "filled"


@pytest.mark.parametrize("answer", [ClockRefusal("the request is too old"), None])
def test_an_order_that_another_executor_has_traded_meanwhile_is_not_called_rejected(rig, answer):
    """The balance was being fetched. That request is now refused, or shows that the coin is gone."""
    rig.exchange.balances["BTC"], rig.exchange.delay_s["balance"] = Decimal(1), 0.1
    rig.exchange.script["balance"] = [answer]
    order = rig.start().send(**DEADLINE)
    rig.skip(1 / 24)
    rig.exchange.match(OrderRequest(order["id"], "sell", Decimal(1), Decimal(99)))
    assert (rig.await_report(order)["status"], asked(rig)) == ("filled", ["look_up"])


def test_an_order_that_was_waiting_in_the_rate_limiter_is_not_sent_after_another_executor_has_traded_it(rig):
    rig.exchange = RateLimitedExchange(rig)
    rig.exchange.delay_s["place"] = 0.2
    order = rig.start().send(**DEADLINE)
    rig.skip(1 / 24)
    rig.exchange.match(OrderRequest(order["id"], "sell", Decimal(1), Decimal(99)))
    assert (rig.await_report(order)["status"], rig.exchange.traded) == ("filled", 1)
