"""A pause holds orders that have left the agent already, under today's access rules and under those of 0.1.0."""

import time

import pytest

from agent.core.times import SECOND, iso
from agent.executor.gateway import LEASE_S
from tests.safety.desk import ACCESS_RULES, CONFIRMED, SINGLE, Desk
from tests.support import until, wait_past
from tests.support.orders import order, order_id_of


def wait_until_the_queue_is_passed_over(desk, rules):
    """An executor that cannot read the state says that it holds an order. One that can is silent, so it is given an
    order that soon expires: it attends to the oldest first, and so reports this one only after seeing the others."""
    if rules == "released":
        desk.said("The agent's state does not reach this executor", "alerts")
    else:
        last = order(side=desk.orders[0]["side"], expires_at=iso(time.time_ns() // 1000 + 2 * SECOND))
        desk.publish("orders", last)
        assert desk.heard.wait("fills", order_id=last["id"])["status"] == "expired"


@pytest.mark.parametrize("rules", ACCESS_RULES)
def test_a_pause_holds_the_orders_that_the_broker_kept_for_an_absent_executor(rules):
    with Desk("binance", CONFIRMED + SINGLE, side="buy", quantity=900, rules=rules) as desk:
        agent, executor = desk.start_both()
        assert executor.stop() == 0
        desk.command("finish")
        desk.heard.wait("orders", reason="finish")
        desk.command("pause")

        executor.start().logged("broker_connected", 2)
        wait_until_the_queue_is_passed_over(desk, rules)
        assert desk.book.trades == []

        desk.command("resume")
        desk.check_closed("converted")
        assert agent.wait() == 0


@pytest.mark.parametrize("rules", ACCESS_RULES)
def test_a_pause_holds_an_order_that_waits_behind_a_slow_one(rules):
    with Desk("gemini", CONFIRMED + SINGLE, rules=rules) as desk:
        agent, _ = desk.start_both()
        desk.exchange.answers_orders = False
        desk.move(130)
        (slow,) = until(lambda: desk.book.trades, what="a trade")
        desk.command("finish")
        desk.heard.wait("orders", reason="finish")
        desk.command("pause")
        if rules == "released":  # the executor can learn of the pause only from the agent's silence
            wait_past(time.time_ns() // 1000 + (LEASE_S + 1) * SECOND)

        desk.exchange.answers_orders = True
        desk.heard.wait("fills", order_id=order_id_of(slow), status="filled")
        wait_until_the_queue_is_passed_over(desk, rules)
        assert desk.book.trades == [slow]

        desk.command("resume")
        desk.check_closed("converted")
        assert agent.wait() == 0
