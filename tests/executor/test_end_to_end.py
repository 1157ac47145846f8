"""Agent, executor, broker and exchange together, as real processes."""

import contextlib
import csv
import os
import random
import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.journal.store import SqliteJournal
from tests.support import PATIENCE_S, ota, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import Book, FakeExchange
from tests.support.mosquitto import Mosquitto
from tests.support.orders import order_id_of
from tests.support.processes import Process

CONFIRMED = 'orders.settlement = "confirmed"; market.lot_size = 0.00001; '


def check_books(book, ledgers, results, quantity=1):
    """The exchange has moved by exactly the position, and both journals agree with it, order by order."""
    assert len({trade.client_id for trade in book.trades}) == len(book.trades), "an order was placed twice"
    buying = book.trades[0].side == "buy"
    traded = {order_id_of(trade): trade.cost if buying else trade.amount for trade in book.trades if trade.amount}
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
            'orders.give_up_after = "1h"; horizon.length = "6s"; '
            "feed.max_jump = 1; executor.max_quantity = 900; position.min_order = 0.02"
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
