"""journal-2.sql and executor-2.sql were written together, by an agent with assumed settlement and its live executor.

They sold 1 BTC a day from 2026-01-05, and each day a first order was given at 130. The first day was then finished. On
the second, the rest had been withdrawn. On the third, the reply to the last order never came, and the horizon was
abandoned. On the fourth, both processes were killed while the first order waited behind that one.
"""

import contextlib
from decimal import Decimal

import pytest

from agent.core.engine import Engine
from agent.core.outputs import Order, Result
from agent.core.times import DAY, parse_time
from agent.daemon.settlement import as_fill, as_order
from agent.executor.collar import Anchor
from agent.executor.journal import ExecutorJournal, JournalIdentity
from agent.executor.risk import TradingLimit
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import FillMessage, OrderMessage, OrderWatermark, decode
from agent.notify.notifier import Notifier
from agent.output.trades import trades_in
from tests.formats import samples
from tests.support import config

DAYS_US = [parse_time("2026-01-05") + day * DAY for day in range(4)]
NOTES = {
    "identity": JournalIdentity,
    "given before": OrderWatermark,
    "mandates on gemini": list[TradingLimit],
    "anchor on gemini sell BTC/USD": Anchor,
}


@pytest.fixture
def journal():
    with contextlib.closing(SqliteJournal(samples.restore("journal-2.sql", "agent.sqlite"))) as journal:
        yield journal


@pytest.fixture
def executor():
    with contextlib.closing(ExecutorJournal(samples.restore("executor-2.sql", "executor.sqlite"))) as journal:
        yield journal


def test_the_agents_journal_opens_whole(journal):
    stored = samples.agents_contents(samples.restore("journal-2.sql"))
    samples.check_messages_bars_and_terms(journal, stored)
    assert samples.losses(stored["engine"], journal.state) == []
    assert [samples.losses(*pair) for pair in zip(stored["results"], journal.results(), strict=True)] == [[]] * 3
    assert [(result.outcome, result.cause) for result in journal.results()] == [
        ("converted", None),
        ("short", "balance"),
        ("unconfirmed", "abandon"),
    ]
    assert (journal.state.mode, journal.state.given_up) == ("live", DAYS_US[1:3])


def test_the_executors_journal_opens_whole(executor):
    path = samples.restore("executor-2.sql")
    assert samples.as_rows(executor.all()) == samples.executors_orders(path)
    assert [record.stage for record in executor.unfinished()] == ["sent", "queued"]
    notes = dict(samples.rows(path, "SELECT name, value FROM notes"))
    assert notes.keys() == NOTES.keys()
    for name, kind in NOTES.items():
        assert samples.losses(notes[name], executor.note(name, kind)) == []


def test_the_two_journals_still_know_each_other(journal, executor):
    state, orders = journal.state, [decode(record.payload, OrderMessage) for record in executor.all()]
    assert executor.identify(now_us=0).id == state.first_executor == state.last_executor and not executor.is_new
    assert {order.context.journal for order in orders} == {state.journal_id}
    assert sorted(order.context.number for order in orders) == list(range(1, state.orders_given + 1))


def test_the_agent_goes_on_with_a_late_report_and_the_rest_of_the_open_horizon(journal):
    engine = Engine(journal.terms, journal.state, live=True)
    abandoned, waiting = (decode(payload, OrderMessage) for payload in journal.last_orders(2))
    report = FillMessage(order_id=abandoned.id, status="filled", quantity=abandoned.quantity, price="130")
    outputs = engine.on_report(as_order(abandoned), as_fill(report, abandoned), "live", journal.state.last_us)
    (result,) = [output for output in outputs if isinstance(output, Result)]
    assert (result.start_us, result.outcome, result.converted) == (DAYS_US[2], "converted", 1)

    (rest,) = [output for output in engine.on_clock(DAYS_US[3] + DAY) if isinstance(output, Order)]
    assert (rest.horizon_start_us, rest.quantity) == (DAYS_US[3], 1 - Decimal(waiting.quantity))


def test_a_journal_with_a_calendar_a_balance_and_a_limit_on_the_rate_opens_whole_and_goes_on():
    """It had 151 USD less a reserve of 50 to spend by 19:00 UTC, fee included, and its first order awaits a report."""
    stored = samples.agents_contents(samples.restore("journal-jobs-2.sql"))
    with contextlib.closing(SqliteJournal(samples.restore("journal-jobs-2.sql", "agent.sqlite"))) as journal:
        samples.check_messages_bars_and_terms(journal, stored)
        assert samples.losses(stored["engine"], journal.state) == [] and journal.terms.position.from_balance
        engine, orders = Engine(journal.terms, journal.state, live=True), []
    horizon = engine.state.horizon
    assert (horizon.keep, horizon.budget, horizon.end_us) == (50, 101, parse_time("2026-01-05T19:00:00Z"))
    while engine.due_us < horizon.end_us:
        orders += [output for output in engine.on_clock(engine.due_us) if isinstance(output, Order)]
    assert [(order.sequence, order.quantity) for order in orders] == [(2, 40), (3, 20)]


def test_a_journal_with_waiting_messages_a_digest_and_open_alerts_opens_whole():
    """Of its two trades, the first paid its fee in BNB and has had its digest. Then the executor went away."""
    with contextlib.closing(SqliteJournal(samples.restore("journal-messages-2.sql"))) as journal:
        desk, now_us = Notifier(config(), journal, ["phone"]), journal.state.last_us
        assert [trade.fees for trade in trades_in(journal.orders_and_fills())] == [
            {"BNB": Decimal("0.0004")},
            {"USD": Decimal("0.1")},
        ]
        assert [alert.lasting for alert in desk.open_alerts(now_us)] == [True, False]
        desk.send_digest(None, now_us)
        desk.queue.release()
    assert [letter.title.removeprefix("btc: ") for letter in desk.queue.notifications] == [
        "A horizon has opened",
        "Sold 0.55856181 BTC",
        "The executor needs attention",
        "The executor is missing",
        "Sold 0.24860509 BTC",
    ]
