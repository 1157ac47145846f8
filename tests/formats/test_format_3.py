"""Format 3 of both journals, which adds child orders and recovered trades, and the migration to it.

journal-3.sql is a restored backup that has sold 0.51757 of 1 BTC. It has just stored two recovered trades, and has not
booked them yet. The first takes the place of its own third order.

executor-3.sql has six orders of 1 BTC. The first swept a thin book, the second was refused, and the third filled. The
reply to the fourth was lost, the fifth had figures that might still grow, and the sixth was waiting in a pause.

executor-notes-2.sql is of format 2. Its first order filled in part, the reply to its second was lost, its third was
only acknowledged, its fourth was queued, and a fifth was waiting for the agent's state.
"""

import contextlib
from decimal import Decimal

import pytest

from agent.core.engine import Engine
from agent.core.times import SECOND
from agent.executor.exchange import OrderRequest
from agent.executor.journal import ExecutorJournal
from agent.journal.store import SqliteJournal
from agent.output.trades import trades_in
from tests.executor.unit.rig import Rig, Side, outcome
from tests.formats import samples

OF_FORMAT_2 = ["executor-2.sql", "executor-open-2.sql", "executor-notes-2.sql"]


def children_of(journal):
    return [child for record in journal.all() for child in journal.children(record.id)]


def test_the_agents_format_3_opens_whole_and_books_what_was_recovered():
    stored = samples.agents_contents(path := samples.restore("journal-3.sql"))
    with contextlib.closing(SqliteJournal(path)) as journal:
        samples.check_messages_bars_and_terms(journal, stored)
        state = journal.state
        assert samples.losses(stored["engine"], state) == []
        Engine(journal.terms, state, live=True).book_recovered(state.last_us)
        traded = sum(trade.coins for trade in trades_in(journal.orders_and_fills()))
    assert (state.horizon.converted, state.horizon.sequence, state.horizon.awaited) == (traded, 4, {})
    assert traded == Decimal("0.80176")


def test_format_3_opens_whole():
    path = samples.restore("executor-3.sql")
    stored = samples.rows(path, "SELECT child FROM children ORDER BY parent_id")
    with contextlib.closing(ExecutorJournal(path)) as journal:
        assert samples.as_rows(journal.all()) == samples.executors_orders(samples.restore("executor-3.sql", "b.sqlite"))
        children = children_of(journal)
        assert [samples.losses(text, child) for (text,), child in zip(stored, children, strict=True)] == [[]] * 5
        assert [child.state for child in children] == ["cancelled", "rejected", "filled", "unknown", "partially_filled"]
        assert (children[0].charges, children[4].exchange_id) == ({"BTC": Decimal("0.0008")}, "O-5")


@pytest.mark.parametrize("sample", OF_FORMAT_2)
def test_format_2_keeps_every_order_and_note_and_each_order_in_doubt_gets_a_child(sample):
    path = samples.restore(sample)
    orders, notes = samples.executors_orders(path), samples.rows(path, "SELECT * FROM notes")
    ExecutorJournal(path).close()
    assert (samples.format_of(path), samples.rows(path, "SELECT * FROM notes")) == (3, notes)
    with contextlib.closing(ExecutorJournal(path)) as journal:
        assert samples.as_rows(journal.all()) == orders
        in_doubt = [
            (key, key, time_us, reference) for key, _, _, stage, time_us, _, reference, _ in orders if stage == "sent"
        ]
        children = children_of(journal)
        assert [(each.parent_id, each.client_id, each.sent_us, each.exchange_id) for each in children] == in_doubt != []
        assert all(each.state == ("open" if each.exchange_id else "unknown") for each in children)
        assert {(each.symbol, each.side) for each in children} == {("BTC/USD", "sell")}


@pytest.mark.parametrize("sample", OF_FORMAT_2)
def test_a_reader_leaves_format_2_for_the_release_that_may_still_be_running(sample):
    path = samples.restore(sample)
    with contextlib.closing(ExecutorJournal(path, read_only=True)) as journal:
        assert samples.as_rows(journal.all()) == samples.executors_orders(path)
    assert samples.format_of(path) == 2


@pytest.mark.parametrize(
    ("sample", "in_doubt", "placed"), [("executor-notes-2.sql", [2, 3], [4, 5]), ("executor-3.sql", [4, 5], [6])]
)
def test_the_orders_in_doubt_are_looked_up_and_only_those_that_waited_are_placed(tmp_path, sample, in_doubt, placed):
    rig = Rig(tmp_path, Side("sell"))
    samples.restore(sample, tmp_path / "executor/journal.db")
    rig.skipped_us = 200 * SECOND
    orders = {number: rig.order() for number in range(1, 7)}
    for number in in_doubt:
        rig.exchange.match(OrderRequest(orders[number]["id"], "sell", Decimal(1), Decimal(99)))
    with contextlib.closing(rig.loop):
        rig.start(wait_s=60).kill()
    numbers = [*in_doubt, *placed]
    assert [outcome(*rig.reports(orders[number])) for number in numbers] == [("filled", "1")] * len(numbers)
    assert [ticket.client_id for ticket in rig.exchange.tickets] == [orders[number]["id"] for number in numbers]
