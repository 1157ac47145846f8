"""Files as released versions wrote them, with made-up prices. Add samples here; never change one."""

import contextlib
import sqlite3
from decimal import Decimal
from pathlib import Path

import pytest

from agent.core.engine import Engine
from agent.core.ticks import Ticks
from agent.core.times import parse_time
from agent.executor.journal import ExecutorJournal
from agent.journal.store import SqliteJournal
from replay.read import read_history

HERE = Path(__file__).parent


def restored(name):
    with contextlib.closing(sqlite3.connect("restored.sqlite")) as db:
        db.executescript((HERE / name).read_text())
    return Path("restored.sqlite")


def test_the_agents_journal():
    journal = SqliteJournal(restored("journal-1.sql"))
    assert [fill is not None for _, fill in journal.orders_and_fills()] == [True, False, False]
    assert [result.proceeds for result in journal.results()] == [Decimal("149.2")]
    assert [bar.close for bar in journal.bars()] == [120, 150, 101, 130]
    assert journal.first_unsent().payload == journal.last_orders(1)[0]
    state = journal.state
    assert (state.learner.rounds, [len(horizon.awaited) for horizon in state.horizons]) == (2, [1, 1])
    (order,) = Engine(journal.terms, state).on_ticks(Ticks.one(parse_time("2026-01-20"), 150))
    assert (order.sequence, order.cumulative_quantity) == (2, 1)


def test_the_executors_journal():
    done, unknown = ExecutorJournal(restored("executor-1.sql")).all()
    assert (done.stage, done.reference, b'"149.5"' in done.report) == ("done", "7", True)
    assert (unknown.stage, unknown.exposure, unknown.report) == ("sent", 1, None)


@pytest.mark.parametrize("name", ["recording-1.csv", "history-1.parquet"])
def test_prices(name):
    history = read_history([HERE / name])
    assert (history.times_us[0], history.prices.tolist()) == (parse_time("2026-01-05"), [100.5, 101.25])
    assert (history.checksum is not None) == name.endswith("parquet")
