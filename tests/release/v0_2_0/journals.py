"""One position under `ota run --execute live`. The release is killed with an order in doubt, and whichever code is
under test goes on."""

import contextlib
import sqlite3
from decimal import Decimal
from pathlib import Path

from tests.release import FORMATS
from tests.release.journals import filled, ledger
from tests.release.v0_2_0.documents import of_a_daemon
from tests.support import free_port, ota, ota_json, until
from tests.support.command import Stall

SAMPLES = {"state/btc.sqlite": "journal-open-2.sql", "state/btc+executor.sqlite": "executor-open-2.sql"}
TERMS = "horizon.end = 2100-01-01; "


def dump(path, sample):
    with contextlib.closing(sqlite3.connect(path)) as db:
        ((version,),) = db.execute("PRAGMA user_version")
        (FORMATS / sample).write_text("\n".join([*db.iterdump(), f"PRAGMA user_version = {version};\n"]))


def first_half():
    """One order fills. The second fills too, but its reply is lost, and the command is killed."""
    with Stall(TERMS, price=120, cap=1) as stall:
        command = stall.start("live")
        until(lambda: stall.book.trades)
        filled(1)
        stall.exchange.faults = ["lose reply"]
        stall.move(130)
        until(lambda: len(stall.book.trades) == 2)
        command.kill()
        until(lambda: not command.left_running())
    for path, sample in SAMPLES.items():
        dump(path, sample)
    return [[trade.client_id, str(trade.asked), str(trade.limit), str(trade.price)] for trade in stall.book.trades]


def second_half(trades):
    """Starts from the samples and an exchange that remembers `trades`. Gives what the account has sold, both ledgers,
    the statement's totals, and the fields of the documents that were asked for on the way."""
    Path("state").mkdir(mode=0o700)
    for path, sample in SAMPLES.items():
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript((FORMATS / sample).read_text())
    port = free_port()
    with Stall(f'{TERMS}web.listen = "{port}"', cap=1) as stall:
        for client_id, amount, limit, price in trades:
            stall.book.bid = Decimal(price)
            stall.book.trade(client_id, "sell", amount, limit)
        assert [row["status"] for row in ledger()] == ["filled", "unreported"]
        stall.move(130)
        command = stall.start("live")
        filled(2)
        stall.move(133)
        filled(3)
        documents = of_a_daemon(f"http://127.0.0.1:{port}", stall.exchange.env)
        ota("ctl", "finish", "--yes")
        assert command.wait() == 0
    fields = ("id", "sequence", "quantity", "price", "reason", "status", "fill_quantity", "fill_price", "fee")
    ledgers = [[[row[field] for field in fields] for row in ledger(*flags)] for flags in ([], ["--executor"])]
    (totals,) = ota_json("report")["totals"]
    del totals["twap_received"]  # it depends on how long each price has stood
    return stall.sold, ledgers, totals, documents
