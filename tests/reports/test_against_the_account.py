"""The statement, the tax files, the status and the messages, judged by the account of an exchange on loopback."""

import csv
import io
from collections import Counter
from decimal import Decimal

import pytest

from agent.output.amounts import amount
from tests.safety.desk import SINGLE
from tests.support import ota, ota_json, until
from tests.support.bittytax import audit
from tests.support.command import Stall
from tests.support.engine import BUYING
from tests.support.phone import Phone


def koinly_changes(text):
    changes = Counter()
    for row in csv.DictReader(io.StringIO(text)):
        for leg, sign in (("Sent", -1), ("Received", 1), ("Fee", -1)):
            if row[f"{leg} Amount"]:
                changes[row[f"{leg} Currency"]] += sign * Decimal(row[f"{leg} Amount"])
    return dict(changes)


@pytest.mark.parametrize(
    ("name", "side", "charged_in"),
    [
        ("binance", "buy", [["BTC"], ["BNB", "BTC"], ["BNB"]]),
        ("gemini", "sell", [["USD"]]),
        ("gemini", "buy", [["BTC"], ["USD"]]),
        ("kraken", "buy", [["USD"]]),
        ("coinbase", "sell", [["USD"]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_figure_is_the_accounts(name, side, charged_in):
    prices = [149, 120, 117.5] if side == "buy" else [101, 127, 130.5]
    text = SINGLE + 'feed.max_jump = "40%"; executor.collar = "30%"; ' + BUYING * (side == "buy")
    with Phone() as phone, Stall(text, prices[0], name, cap=6000) as stall:
        book = stall.book
        book.charged_in, book.balances["BNB"] = charged_in, Decimal(5)
        before = dict(book.balances)

        def changes():
            return {unit: book.balances[unit] - held for unit, held in before.items() if book.balances[unit] != held}

        stall.exchange.faults = [Decimal("0.6")]
        command = stall.start("live", env=phone.env)
        command.logged("horizon_opened")
        for count, price in enumerate(prices[1:], 2):
            stall.move(price)
            until(lambda count=count: len(book.trades) >= count and not stall.state.horizon.awaited, what="a trade")
        command.kill_part("agent")
        command.logged("feed_healthy", 2)
        ota("ctl", "pause")
        until(lambda: not stall.state.horizon.awaited, what="the last report")

        obtained = "BTC" if side == "buy" else "USD"
        (running,) = ota_json("report")["open_horizons"]
        assert running["account"] == {unit: float(change) for unit, change in changes().items()}
        status = ota("status").stdout
        assert f"{amount(changes()[obtained], obtained)} in this horizon" in status and "partial" in status
        assert "REAL trades" in status and "TEST prices" in status
        ota("ctl", "resume")
        ota("ctl", "finish", "--yes")
        assert command.wait() == 0
        found = ota_json("reconcile", env=stall.exchange.env)

    ota("ledger", "--format", "bittytax", "--out", "tax.csv")
    assert audit("tax.csv") == {name.capitalize(): changes()}
    assert koinly_changes(ota("ledger", "--format", "koinly").stdout) == changes()
    traded = [str(trade.number) for trade in book.trades if trade.amount]
    assert (found["ok"], found["matched"], found["others"]) == (True, len(traded), 0)
    statement = ota_json("report")
    assert [fill["exchange_id"] for fill in statement["horizons"][0]["fills"]] == traded
    (total,) = statement["totals"]
    assert total["account"] == {unit: float(change) for unit, change in changes().items()}
    assert set(total["fees_charged"]) == {unit for units in charged_in for unit in units}
    assert amount(changes()[obtained], obtained) in phone.wait("is converted")
