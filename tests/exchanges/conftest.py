"""The real executor and real ccxt, with the settings that users get, against an exchange on loopback."""

import asyncio
import contextlib
import json

import pytest

from agent.executor.account import Account, MarketInfo
from agent.executor.exchange import MarketLimits
from agent.executor.exchanges import open_exchange
from agent.executor.gateway import PositionGateway
from agent.executor.journal import ExecutorJournal
from agent.executor.main import place_of
from agent.executor.order_manager import OrderManager
from agent.executor.preflight import look_around
from agent.mqtt.client import Received
from agent.plumbing.clock import WallClock
from agent.plumbing.tasks import alongside
from tests.support import PATIENCE_S, config
from tests.support.exchange import EXCHANGES, FakeExchange
from tests.support.orders import ORDERS, order


class Desk:
    """It hands orders straight to the executor, and reads its outbox, so that no broker is needed."""

    def __init__(self, exchange):
        self.exchange, self.book, self.alerts = exchange, exchange.book, []
        self.text = (
            f'agent.state_dir = "state"; market.venue = "{exchange.name}"; executor.api_url = "{exchange.url}"; '
            "executor.max_quantity = 5000; "
        )

    @contextlib.asynccontextmanager
    async def running(self, text="", **options):
        settings = config(self.text + text)
        with contextlib.closing(ExecutorJournal(settings.agent.executor_journal_path)) as journal:
            async with open_exchange(settings.market, settings.executor) as self.adapter:
                told, notes = await look_around(settings, self.adapter, **options)
                limits, self.notes = MarketLimits.of(told), list(map(str, notes))
                self.intake = PositionGateway(settings, place_of(settings, True), journal, WallClock(), None)
                manager = OrderManager(Account(MarketInfo(settings.market.symbol, self.adapter, limits), WallClock()))
                manager.add(self.intake)
                self.exchange.requests.clear()
                async with alongside(manager.run()):
                    yield

    def send(self, **changes):
        sent = order(**changes)
        self.intake.on_message(Received(ORDERS, json.dumps(sent).encode(), False))
        return sent

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not (value := condition()):
                await asyncio.sleep(0.01)
        return value

    async def report(self, sent=None, **changes):
        sent = sent or self.send(**changes)
        report = await self.until(lambda: self.intake.journal.find(sent["id"]).report)
        while message := self.intake.next_message():
            if message.topic.endswith("/alerts"):
                self.alerts.append(json.loads(message.payload)["message"])
            message.acknowledged()
        return json.loads(report)

    def answer(self, purpose, *answers):
        """The next requests of this purpose get these answers. None lets one through."""
        waiting, earlier = list(answers), self.exchange.instead
        self.exchange.instead = lambda name: waiting.pop(0) if name == purpose and waiting else earlier(name)


@pytest.fixture(params=EXCHANGES)
def desk(request, monkeypatch):
    with FakeExchange(request.param) as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        yield Desk(exchange)
