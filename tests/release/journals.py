"""One position, traded by real processes. The release is killed half-way, and whichever code is under test goes on."""

import contextlib
import csv
import os
import sqlite3
from decimal import Decimal
from pathlib import Path

from tests.release import FORMATS
from tests.support import free_port, ota, ota_json, until, write_config
from tests.support.exchange import FakeExchange
from tests.support.processes import Process
from tests.support.venue import FakeVenue

SAMPLES = {"state/btc.sqlite": "journal-open-1.sql", "state/btc+executor.sqlite": "executor-open-1.sql"}
TERMS = (
    'agent.state_dir = "state"; horizon.end = 2100-01-01; orders.settlement = "confirmed"; market.lot_size = 0.00001; '
    'bounds.method = "fixed"; bounds.low = 100; bounds.high = 150; prediction.method = "none"; '
    "executor.max_quantity = 1"
)


@contextlib.contextmanager
def market():
    """Yields the exchange, and a function that moves the price on both its feed and its book."""
    with FakeVenue() as venue, FakeExchange() as exchange:
        addresses = f'mqtt.embedded_port = {free_port()}; {venue.settings}executor.api_url = "{exchange.url}"; '
        write_config(addresses + TERMS)

        def move(price):
            exchange.book.bid, venue.price = Decimal(price), price

        yield exchange, move


@contextlib.contextmanager
def trading(exchange):
    with Process("execute", "--live", env=os.environ | exchange.env), Process("run") as daemon:
        yield daemon


def ledger(*flags):
    return list(csv.DictReader(ota("ledger", *flags).stdout.splitlines()))


def filled(count):
    until(lambda: sum(row["status"] == "filled" for row in ledger()) == count, 150, f"{count} fills")


def first_half():
    """One order fills. The second fills too, but its reply is lost, and both processes are killed."""
    with market() as (exchange, move):
        move(120)
        with trading(exchange):
            until(lambda: exchange.book.trades)
            filled(1)
            exchange.faults = ["lose reply"]
            move(130)
            until(lambda: len(exchange.book.trades) == 2)
    for path, sample in SAMPLES.items():
        with contextlib.closing(sqlite3.connect(path)) as db:
            ((version,),) = db.execute("PRAGMA user_version")
            (FORMATS / sample).write_text("\n".join([*db.iterdump(), f"PRAGMA user_version = {version};\n"]))
    return [[trade.client_id, str(trade.asked), str(trade.limit), str(trade.price)] for trade in exchange.book.trades]


def second_half(trades):
    """Starts from the samples and an exchange that remembers `trades`. Gives its book, and both ledgers."""
    Path("state").mkdir()
    for path, sample in SAMPLES.items():
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript((FORMATS / sample).read_text())
    with market() as (exchange, move):
        for client_id, amount, limit, price in trades:
            exchange.book.bid = Decimal(price)
            exchange.book.trade(client_id, "sell", amount, limit)
        assert [row["status"] for row in ledger()] == ["filled", "unreported"]
        move(130)
        with trading(exchange) as daemon:
            filled(2)
            move(133)
            filled(3)
            assert ota_json("status")["plan"]["low"] == "100"
            ota("ctl", "finish", "--yes")
            assert daemon.process.wait(150) == 0
    fields = ("id", "sequence", "quantity", "price", "reason", "status", "fill_quantity", "fill_price", "fee")
    ledgers = [[[row[field] for field in fields] for row in ledger(*flags)] for flags in ([], ["--executor"])]
    return exchange.book, ledgers
