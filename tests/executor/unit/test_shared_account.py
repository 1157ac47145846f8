"""Several positions on one account, with one order manager."""

import asyncio
import json
from decimal import Decimal

import pytest

from agent.executor.account import Account, MarketInfo
from agent.executor.gateway import PositionGateway
from agent.executor.journal import ExecutorJournal
from agent.executor.order_manager import OrderManager
from agent.journal.database import JournalError
from agent.mqtt.client import Received
from agent.plumbing.tasks import alongside
from tests.executor.unit.exchange import ACKNOWLEDGED, LIMITS
from tests.executor.unit.rig import DEADLINE, SELLING, day
from tests.executor.unit.test_resting import RestingExchange
from tests.support import config

BALANCE = 'position.quantity = "balance"; executor.max_quantity = 5000; '
OPEN = {"horizon_start": day(0), "deadline": day(7)}


class Positions:
    def __init__(self, rig):
        self.rig, self.gateways, self.failures = rig, {}, []
        self.manager = rig.loop.run_until_complete(self._manager())

    async def _manager(self):
        return OrderManager(Account(MarketInfo("BTC/USD", self.rig.exchange, LIMITS), self.rig))

    def add(self, **configs):
        async def add():
            for name, settings in configs.items():
                journal = ExecutorJournal(self.rig.folder / name / "journal.db")
                settings = config(f'agent.id = "{name}"; {settings}')
                self.gateways[name] = PositionGateway(settings, "gemini", journal, self.rig, None)
                self.manager.add(self.gateways[name], self.failures.append)

        self.rig.loop.run_until_complete(add())
        return self

    def run(self, *messages, meanwhile=lambda: None):
        """Hands each message to its position, all at once, and runs until they have had their time."""

        async def run():
            for each in messages:
                topic = f"ota/live/{each['agent']}/{'state' if 'phase' in each else 'orders'}"
                self.gateways[each["agent"]].on_message(Received(topic, json.dumps(each).encode(), False))
            meanwhile()
            async with alongside(self.manager.run()):
                await asyncio.sleep(50)

        self.rig.loop.run_until_complete(run())

    def report(self, order):
        return json.loads(self.gateways[order["agent"]].journal.find(order["id"]).report)

    def trade(self, *orders):
        self.run(*orders)
        return list(map(self.report, orders))

    def told(self, name):
        return Decimal(self.gateways[name].told_balance.amount)


@pytest.fixture
def positions(rig, exchange):
    positions = Positions(rig)
    yield positions
    for gateway in positions.gateways.values():
        gateway.journal.close()


def test_the_position_with_a_deadline_goes_first_and_each_keeps_its_own_order(rig, exchange, positions):
    orders = [rig.order(), rig.order(), rig.order(agent="other"), rig.order(agent="other", **DEADLINE)]
    assert {report["status"] for report in positions.add(btc=SELLING, other=SELLING).trade(*orders)} == {"filled"}
    assert [ticket.client_id for ticket in exchange.tickets] == [orders[index]["id"] for index in (2, 3, 0, 1)]


def test_one_positions_order_counts_against_the_balance_that_guards_the_others_reserve(rig, exchange, positions):
    exchange.balances["BTC"], exchange.charges_in_coin = Decimal("6.5"), False
    exchange.script["balance"] = [rig.loop.run_until_complete(exchange.funds("BTC"))] * 6
    orders = rig.order(**DEADLINE), rig.order(agent="other", context={"keep": "5"}, **DEADLINE)
    reports = positions.add(btc=SELLING, other=SELLING).trade(*orders)
    assert [report["quantity"] for report in reports] == ["1", "0.5"] and exchange.balances["BTC"] == 5


def test_deadlines_that_fall_together_share_the_book_and_the_balance_and_go_before_look_ups(rig, exchange, positions):
    exchange.script["place"], names = [ACKNOWLEDGED] * 5, [f"p{number}" for number in range(5)]
    reports = positions.add(**dict.fromkeys(names, SELLING)).trade(*(rig.order(agent=n, **DEADLINE) for n in names))
    assert [name for name, _ in exchange.requests][:6] == ["book", "balance", *["place"] * 4]
    assert {report["status"] for report in reports} == {"filled"}


def test_no_position_sells_what_another_keeps(rig, exchange, positions):
    exchange.balances["BTC"], exchange.charges_in_coin = Decimal("5.25"), False
    positions.add(btc=SELLING, other=BALANCE + "position.keep = 5")
    positions.manager.remove(positions.gateways["other"])  # even while that one is down
    assert positions.trade(rig.order(**DEADLINE))[0]["quantity"] == "0.25" and exchange.balances["BTC"] == 5


@pytest.mark.parametrize(
    ("others_state", "left"),
    [
        (OPEN | {"confirmed_quantity": "4", "unsettled_quantity": "1"}, 93),
        ({"next_horizon_start": day(7)}, 90),
        ({"phase": "closed"}, 100),
    ],
)
def test_a_balance_is_told_without_what_another_position_has_still_to_convert(
    rig, exchange, positions, others_state, left
):
    exchange.balances["BTC"] = Decimal(100)
    positions.add(btc=BALANCE, other=SELLING)
    positions.run(rig.state(agent="other", **others_state), rig.state(balance_request="q"))
    assert positions.told("btc") == left


def test_positions_that_convert_the_balance_share_what_the_largest_reserve_leaves(rig, exchange, positions):
    exchange.balances["BTC"] = Decimal(100)
    positions.add(btc=BALANCE + "position.keep = 10", other=BALANCE + "position.keep = 4")
    asks = {"balance_request": "q", "next_horizon_start": day(0)}
    positions.run(rig.state(**asks), rig.state(agent="other", **asks))
    assert (positions.told("btc") - 10, positions.told("other") - 4) == (45, 45)


def test_the_last_part_of_a_basket_gets_all_that_the_finished_parts_have_left(rig, exchange, positions):
    exchange.balances["BTC"] = Decimal(2)
    positions.add(a=BALANCE, b=BALANCE)
    for gateway, share in zip(positions.gateways.values(), ("0.8", "0.2"), strict=True):
        vars(gateway.config)["share"] = Decimal(share)
    positions.run(rig.state(agent="a", phase="closed"), rig.state(agent="b", balance_request="1"))
    assert positions.told("b") == 2


def test_no_order_enters_the_book_while_another_position_waits_for_the_balance(rig):
    rig.exchange = book = RestingExchange(rig)
    positions = Positions(rig).add(a=BALANCE + "orders.resting = true", b=BALANCE)
    order = rig.order(agent="a", post_only=True, price="100.05", expires_at=day(1), reason="pace")
    positions.run(rig.state(agent="a", **OPEN), rig.state(agent="b", balance_request="1"), order)
    assert positions.told("b") and book.times("balance")[2] < book.times("rest")[0] < 3
    for gateway in positions.gateways.values():
        gateway.journal.close()


def test_a_position_whose_journal_fails_stops_no_other(rig, exchange, positions):
    orders = rig.order(**DEADLINE), rig.order(agent="other")
    positions.add(btc=SELLING, other=SELLING).run(*orders, meanwhile=positions.gateways["btc"].journal.close)
    assert [type(error) for error in positions.failures] == [JournalError]
    assert positions.report(orders[1])["status"] == "filled" and exchange.traded == 1
