"""Agent, executor, broker and exchange together: simulated by a seed, and as real processes."""

import asyncio
import collections
import contextlib
import csv
import logging
import os
import random
import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.executor.exchange import ExchangeError, Execution, MarketLimits, Throttled, Working
from agent.executor.journal import ExecutorJournal
from agent.executor.ledger import ledger_csv
from agent.executor.main import serve
from agent.journal.store import SqliteJournal
from agent.plumbing.logs import configure_logs
from tests.support import PATIENCE_S, ota, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import MINIMUM, PRICE_STEP, STEP, Book, FakeExchange
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process, distinct_orders
from tests.support.simulation import World, simulate

CONFIRMED = 'orders.settlement = "confirmed"; market.lot_size = 0.00001; '


def check_books(book, ledgers, results, quantity=1):
    """The exchange has moved by exactly the position, and both journals agree with it, order by order."""
    assert len({trade.client_id for trade in book.trades}) == len(book.trades), "an order was placed twice"
    buying = book.trades[0].side == "buy"
    traded = {trade.client_id: trade.cost if buying else trade.amount for trade in book.trades if trade.amount}
    for ledger in ledgers:
        rows = list(csv.DictReader(ledger.splitlines()))
        assert {row["id"]: Decimal(row["fill_quantity"]) for row in rows if row["fill_quantity"] != "0"} == traded
    assert all(
        result.converted + result.dust == quantity and result.dust < quantity * Decimal("0.03") for result in results
    )
    coins, cash = (book.balances[name] - Book().balances[name] for name in ("BTC", "USD"))
    if buying:
        assert sum(traded.values()) == sum(result.converted for result in results)
        assert sum(result.proceeds + result.fees for result in results) == pytest.approx(coins)
    else:
        assert (-coins, cash) == (
            sum(result.converted for result in results),
            sum(result.proceeds for result in results),
        )


class SimulatedExchange:
    def __init__(self, life):
        self.life, self.world, self.book = life, life.world, life.world.book

    async def _travel(self):
        await asyncio.sleep(0.05)
        self.book.bid = Decimal(f"{self.world.price:.2f}")
        if self.world.happens("throttled", 0.05):
            raise Throttled("slow down")
        if self.world.happens("lost request", 0.05):
            raise ExchangeError("no answer")

    async def balance(self, currency):
        await self._travel()
        return self.book.balances[currency]

    async def top_of_book(self):
        await self._travel()
        return self.book.bid, self.book.ask

    async def place(self, ticket):
        self.life.point("before send")
        await self._travel()
        trade = self.book.trade(*ticket, share=self.world.random.random() if self.world.happens("partial", 0.3) else 1)
        self.life.point("after send")
        if self.world.happens("lost reply", 0.15):
            raise ExchangeError("no answer")
        return self.world.random.choice([Working("reference"), Execution(trade.amount, trade.cost, trade.fee)])

    async def look_up(self, client_id, reference, sent_us):
        await self._travel()
        lagging = self.world.happens("not found yet", 0.3)
        return next((Execution(t.amount, t.cost, t.fee) for t in self.book.find(client_id) if not lagging), None)


class TradingWorld(World):
    CALM_S = 500

    def processes(self):
        self.book = Book()
        return [*super().processes(), self.supervise(self.executor)]

    async def executor(self, life):
        with contextlib.closing(ExecutorJournal(self.config.agent.executor_journal_path)) as journal:
            life.watch(journal._db)
            live = SimulatedExchange(life), MarketLimits(STEP, PRICE_STEP, MINIMUM, Decimal(0))
            await serve(self.config, journal, self, life.connect, live, asyncio.Event())

    async def run(self):
        await super().run()
        agent = self.config.agent
        self.ledgers = ledger_csv(agent.journal_path, False), ledger_csv(agent.executor_journal_path, True)


SETTINGS = [
    ("", 1),
    ('strategy.name = "one-max"', 1),
    ('strategy.name = "guarded"', 1),
    ('position.side = "buy"; position.quantity = 500', 500),
]


@pytest.mark.parametrize("part", range(4))
def test_simulation(part):
    """Faults 11 and 12 among them."""
    configure_logs(logging.CRITICAL)
    faults = collections.Counter()
    for seed in range(part, int(os.environ.get("OTA_SEEDS", 200)), 4):
        print("seed", seed)
        settings, quantity = SETTINGS[seed // 4 % len(SETTINGS)]
        world = simulate(seed, TradingWorld, settings=CONFIRMED + settings)
        assert world.state.horizons == [] and len(distinct_orders(world.published["orders"])) == len(world.results)
        check_books(world.book, world.ledgers, world.results, quantity)
        faults += world.faults
    assert len(faults) == 17, f"a kind of fault never happened: {faults}"


def test_reports_from_outside_and_repeats(venue, mosquitto):
    """Faults 12 and 23: the test plays the executor."""
    write_config(f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; {venue.settings}{FIXED}{BLIND}{CONFIRMED}')
    venue.price, heard = 150, mosquitto.subscribe()
    with Process("run") as daemon:
        fill = {
            "order_id": heard.wait("orders")["id"],
            "status": "partial",
            "quantity": "0.4",
            "price": "149",
            "fee": "0",
        }
        venue.price = 101
        for bad in (
            {"quantity": "1.1"},
            {"order_id": "other"},
            {"status": "rejected"},
            {"price": "0"},
            {"quantity": "-1"},
        ):
            mosquitto.publish("ota/live/btc/fills", fill | bad)
        until(lambda: sum(event["ok"] is False for event in heard.json("events")) == 5)
        mosquitto.stop(kill=True)
        mosquitto.start()
        # Whatever a new subscriber hears, the daemon has sent since it reconnected.
        first, heard = heard.raw("orders"), mosquitto.subscribe()
        repeats = until(lambda: heard.raw("orders"))
        assert len({*first, *repeats}) == 1 and heard.wait("state", price="101")["reserved_quantity"] == "1"
        mosquitto.publish("ota/live/btc/fills", fill)
        heard.wait("state", sold_quantity="0.4", reserved_quantity="0")
        daemon.kill()
        daemon.start().logged("broker_connected", 3)
        for again in (fill, fill | {"quantity": "0.9"}):
            mosquitto.publish("ota/live/btc/fills", again)
        until(lambda: any("different final report" in event["message"] for event in heard.json("events")))
        assert heard.json("state")[-1]["sold_quantity"] == "0.4"
        ota("ledger", "--out", "ledger.csv")
    (row,) = csv.DictReader(Path("ledger.csv").read_text("utf-8-sig").splitlines())
    assert (row["status"], row["fill_quantity"], row["fill_price"]) == ("partial", "0.4", "149")


def test_random_kills(venue, tmp_path):
    draw, broker = random.Random(5), Mosquitto(tmp_path)
    with broker, FakeExchange() as exchange:
        # A kill can strand a request, which is given up only after the timeout. So that cannot be very long here.
        write_config(
            f'agent.state_dir = "state"; mqtt.url = "{broker.url}"; '
            f"{venue.settings}{exchange.settings_with(timeout_s=5)}{FIXED}{BLIND}{CONFIRMED}"
            'horizon.length = "6s"; feed.max_jump = 1; executor.max_quantity = 900; position.min_order = 0.02'
        )
        exchange.book.bid, exchange.delay_s = Decimal(150), 0.1
        exchange.faults = [draw.choice([None, None, None, Decimal("0.5"), "unknown", "throttle"]) for _ in range(500)]
        with Process("run") as agent, Process("execute", "--live", env=os.environ | exchange.env) as executor:
            for victim in [[agent, executor, broker][kill % 3] for kill in range(int(os.environ.get("OTA_KILLS", 6)))]:
                placed, give_up = len(exchange.book.trades), time.monotonic() + PATIENCE_S
                while len(exchange.book.trades) == placed:  # so that every kill lands among orders in flight
                    assert time.monotonic() < give_up, "timed out waiting for a trade"
                    venue.price = round(draw.uniform(101, 149), 2)
                    time.sleep(0.05)
                time.sleep(draw.uniform(0, 0.2))
                victim.stop(kill=True) if victim is broker else victim.kill()
                victim.start()
            venue.price, exchange.faults = None, []

            def settled():
                with contextlib.closing(SqliteJournal(Path("state/btc.sqlite"), read_only=True)) as journal:
                    return not journal.state.horizons and journal.results()

            # Once the agent has subscribed anew, no quote is on its way that could open another horizon.
            subscriptions = venue.subscriptions
            venue.drop()
            until(lambda: venue.subscriptions > subscriptions)
            results = until(settled)
        check_books(exchange.book, [ota("ledger", *flags).stdout for flags in ([], ["--executor"])], results)


def test_a_seed_repeats_its_run():
    first, again = (simulate(7, TradingWorld, settings=CONFIRMED) for _ in range(2))
    assert first.published == again.published and first.faults.total() > 5
