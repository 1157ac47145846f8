"""Two positions on one account, with one order manager."""

import asyncio
import contextlib
import json
from decimal import Decimal

import pytest

from agent.executor.account import Account, MarketInfo
from agent.executor.gateway import PositionGateway
from agent.executor.journal import ExecutorJournal
from agent.executor.order_manager import OrderManager
from agent.mqtt.client import Received
from agent.plumbing.tasks import alongside
from tests.executor.unit.exchange import LIMITS
from tests.executor.unit.rig import DEADLINE, SELLING
from tests.support import config


@pytest.fixture
def trade(rig, exchange):
    """Hands each order to its position, all at once, and runs until they have had their time. Gives their reports."""

    async def run(orders):
        manager, gateways = OrderManager(Account(MarketInfo("BTC/USD", exchange, LIMITS), rig)), {}
        with contextlib.ExitStack() as stack:
            for name in ("btc", "other"):
                journal = stack.enter_context(contextlib.closing(ExecutorJournal(rig.folder / name / "journal.db")))
                gateways[name] = PositionGateway(
                    config(f'agent.id = "{name}"; {SELLING}'), "gemini", journal, rig, None
                )
                manager.add(gateways[name])
            for order in orders:
                topic = f"ota/live/{order['agent']}/orders"
                gateways[order["agent"]].on_message(Received(topic, json.dumps(order).encode(), False))
            async with alongside(manager.run()):
                await asyncio.sleep(50)
            return [json.loads(gateways[order["agent"]].journal.find(order["id"]).report) for order in orders]

    return lambda *orders: rig.loop.run_until_complete(run(orders))


def test_the_position_with_a_deadline_goes_first_and_each_keeps_its_own_order(rig, exchange, trade):
    orders = [rig.order(), rig.order(), rig.order(agent="other"), rig.order(agent="other", **DEADLINE)]
    assert {report["status"] for report in trade(*orders)} == {"filled"}
    assert [ticket.client_id for ticket in exchange.tickets] == [orders[index]["id"] for index in (2, 3, 0, 1)]


def test_one_positions_order_counts_against_the_balance_that_guards_the_others_reserve(rig, exchange, trade):
    exchange.balances["BTC"], exchange.charges_in_coin = Decimal("6.5"), False
    exchange.script["balance"] = [rig.loop.run_until_complete(exchange.funds("BTC"))] * 6
    reports = trade(rig.order(**DEADLINE), rig.order(agent="other", context={"keep": "5"}, **DEADLINE))
    assert [report["quantity"] for report in reports] == ["1", "0.5"] and exchange.balances["BTC"] == 5
