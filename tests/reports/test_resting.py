"""Resting orders in the statement, the ledger and the tax files."""

import contextlib
import re
from decimal import Decimal
from pathlib import Path

import pytest

from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.mqtt.messages import FillMessage, encode
from agent.supervisor.journals import awaited_orders, verdict
from tests.reports.makers import Makers
from tests.reports.test_statement import DAILY, a_day, rows
from tests.support.engine import BUYING
from tests.support.newsroom import Newsroom


async def test_the_maker_share_and_the_saving_of_a_horizon_and_the_total(run):
    room = Makers().convert()
    statement = run("report", "--json", "--out", "statement.html")
    (horizon,), (total,), (result,) = statement["horizons"], statement["totals"], room.journal.results()
    for each in (horizon, total):
        assert (each["maker_share"], each["trades"]) == (0.75, 2)
        assert each["fees_saved"] == each["cash_saved"] == pytest.approx(0.75 * 105 * 0.004, rel=1e-3)
    assert horizon["fees_saved"] == float(result.fees_saved) and statement["notes"] == []
    assert [fill["maker"] for fill in horizon["fills"]] == [True, False]
    for text in (run("report"), Path("statement.html").read_text()):
        assert "75% traded as a maker, which saved 0.32 USD in fees" in text
        assert "As takers, each would have paid about 0.32 USD more" in text
        assert "best price outside the first and the last 12s. It was kept in 1 horizon." in text
    assert re.search(r"total +1 +105.00 +0.52 USD +75% +0.32 ", run("report"))
    assert verdict(room.config, live=True).endswith("75% traded as a maker, which saved 0.32 USD in fees.")


async def test_a_buyers_saving_is_told_in_cash_and_counted_as_the_fees_are(run):
    room = Makers(BUYING).convert(145, "0.5")
    (horizon,), (result,) = run("report", "--json")["horizons"], room.journal.results()
    assert (horizon["maker_share"], horizon["cash_saved"]) == pytest.approx((0.5, 1.2))
    assert horizon["fees_saved"] == pytest.approx(float(result.fees_saved)) == pytest.approx(1.2 / 145, rel=1e-3)
    assert "saved 1.20 USD in fees" in run("report")


async def test_without_resting_orders_nothing_is_said_of_them(run):
    a_day(Newsroom(DAILY), 101, 105)
    assert not re.search("maker|saved|resting|promise", run("report"))
    assert [(each["maker_share"], each["promise"]) for each in run("report", "--json")["horizons"]] == [(0, "kept")]


async def test_the_promise_is_judged_by_the_prices_between_the_windows(run):
    Makers().after_a_peak()
    (horizon,) = run("report", "--json")["horizons"]
    assert horizon["ratio"] * horizon["guarantee"] > 1 > horizon["promised_ratio"] * horizon["guarantee"]
    assert (horizon["promise"], horizon["window_seconds"]) == ("kept", 12) and "MISSED" not in run("report")


async def test_a_promise_that_unfilled_orders_have_broken_is_called_missed(run):
    room = Makers()
    room.quote(110)
    room.until(20)
    room.price = 149
    room.until(22)
    room.price = 101
    while room.unreported:
        room.end()
        room.wait(1)
    room.convert(101, 1)
    assert "MISSED its promise: it got 67.7%, and not 86.2%" in run("report")


async def test_an_open_horizon_counts_and_the_order_in_the_book_is_not_called_unreported(run, monkeypatch):
    room = Makers()
    room.quote(105)
    room.until(90)
    room.end("0.5")
    room.until(93)
    assert [order.post_only for order in room.unreported] == [True]
    monkeypatch.setattr("time.time_ns", lambda: 1000 * room.now_us())
    statement = run("report", "--json")
    assert [each["maker_share"] for each in statement["open_horizons"]] == [1]
    assert statement["notes"] == ["An order may be resting in the book. What it trades is counted once it has ended."]
    assert "Of all these trades, 100% traded as a maker" in run("report")
    run("ledger", "--format", "koinly")
    assert "may be resting" in run.warnings and "Check the account" not in run.warnings
    room.second += 200
    assert "Orders without a report are not counted" in run("report")


async def test_an_order_that_nobody_took_is_in_the_ledger_and_is_no_trade(run):
    Makers().convert()
    assert [row["status"] for row in rows(run("ledger"))] == ["partial", "expired", "filled"]
    assert sum(Decimal(row["Sent Amount"]) for row in rows(run("ledger", "--format", "koinly"))) == 1
    assert len(rows(run("ledger", "--format", "bittytax"))) == 2 and not run.warnings


async def test_a_stop_warns_of_a_resting_order_only_until_the_executor_has_its_report():
    room = Makers()
    room.quote(130)
    (order,) = room.unreported
    assert order.post_only and awaited_orders(room.config) == 1
    report = encode(FillMessage(order_id=order.id, status="expired"))
    with contextlib.closing(ExecutorJournal(room.config.agent.executor_journal_path)) as journal:
        journal.save(OrderRecord(order.id, encode(order), "gemini", "done", room.now_us(), Decimal(0), None, report))
    assert awaited_orders(room.config) == 0
