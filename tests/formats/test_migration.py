"""Journals of an older format become the newest when their owner opens them, and lose nothing on the way.

`journal-assumed-1.sql` was written by version 0.1.0, selling 1 BTC a day with assumed settlement. The first day's order
filled at 101, the second's was rejected, the third's was never reported, and half of the fourth's filled at 150.
"""

import contextlib
import csv
import json
import shutil
import sqlite3
from decimal import Decimal
from pathlib import Path

import pytest

from agent.executor.journal import ExecutorJournal
from agent.journal.store import SqliteJournal
from tests.formats import samples
from tests.support import ota, write_config

CONFIRMED = ["journal-1.sql", "journal-open-1.sql"]
ASSUMED = "journal-assumed-1.sql"
EXECUTORS = ["executor-1.sql", "executor-open-1.sql"]


def migrated(sample):
    """Opens it twice, so that what is seen is what the migration has stored."""
    path, kind = samples.restore(sample, "migrated.sqlite"), ExecutorJournal if sample in EXECUTORS else SqliteJournal
    assert samples.format_of(path) == 1
    kind(path).close()
    assert samples.format_of(path) == 3
    return contextlib.closing(kind(path))


@pytest.mark.parametrize("sample", CONFIRMED)
def test_an_agents_journal_keeps_every_order_fill_result_and_bar(sample):
    stored = samples.agents_contents(samples.restore(sample))
    with migrated(sample) as journal:
        samples.check_messages_bars_and_terms(journal, stored)
        assert samples.losses(stored["engine"], journal.state) == []
        for old, result in zip(stored["results"], journal.results(), strict=True):
            assert samples.losses(old, result) == [] and (result.outcome, result.unconverted) == ("converted", 0)
        assert (journal.state.orders_given, journal.state.mode) == (len(stored["orders"]), "exchange")


def test_assumed_orders_count_only_as_far_as_their_reports_bear_them_out():
    stored = samples.agents_contents(samples.restore(ASSUMED))
    with migrated(ASSUMED) as journal:
        samples.check_messages_bars_and_terms(journal, stored)
        outcomes = [(result.outcome, result.unconverted) for result in journal.results()]
        assert outcomes == [("converted", 0), ("short", 1), ("unconfirmed", 1)]
        horizon = journal.state.horizon
        assert (horizon.converted, horizon.left_lots * horizon.lot) == (Decimal("0.5"), Decimal("0.5"))
        assert horizon.reported[1:] == (75, Decimal("0.15"))  # the fee was 0.2%


def test_an_assumed_sale_that_was_rejected_keeps_no_proceeds_and_no_average():
    with migrated(ASSUMED) as journal:
        filled, rejected, _ = journal.results()
    assert (filled.converted, filled.average_price) == (1, 101)
    assert (rejected.converted, rejected.proceeds, rejected.average_price, rejected.ratio) == (0, 0, 0, 0)


@pytest.mark.parametrize("sample", EXECUTORS)
def test_an_executors_journal_keeps_every_order_and_is_not_taken_for_a_new_one(sample):
    stored = samples.executors_orders(samples.restore(sample))
    with migrated(sample) as journal:
        assert samples.as_rows(journal.all()) == stored != []
        assert journal.identify(now_us=0).created_us == journal.all()[0].time_us and not journal.is_new


@pytest.mark.parametrize("sample", [*CONFIRMED, ASSUMED])
def test_a_reader_sees_the_same_before_the_migration_as_after_it(sample):
    with contextlib.closing(SqliteJournal(samples.restore(sample), read_only=True)) as old, migrated(sample) as new:
        assert (old.state, old.results()) == (new.state, new.results())


@pytest.mark.parametrize(
    ("sample", "path", "flags"),
    [("journal-1.sql", "state/btc.sqlite", []), ("executor-1.sql", "state/btc+executor.sqlite", ["--executor"])],
)
def test_the_ledger_reads_format_1_and_leaves_it_for_the_release_that_may_still_be_running(sample, path, flags):
    write_config('agent.state_dir = "state"')
    before = samples.restore(sample, path).read_bytes()
    ledger = list(csv.DictReader(ota("ledger", *flags).stdout.splitlines()))
    assert [(row["id"],) for row in ledger] == samples.rows(path, "SELECT id FROM orders ORDER BY rowid")
    assert (ledger[0]["fill_price"], ledger[-1]["status"]) == ("149.5", "unreported")
    assert Path(path).read_bytes() == before and samples.format_of(path) == 1


def crashes_while_opening(path, kind, monkeypatch):
    """Copies of the files as a crash would leave them: before each SQL statement, and with the last write torn."""
    copies, connect, log = [], sqlite3.connect, Path(f"{path}-wal")

    def copy(log_bytes=None):
        copies.append(Path(shutil.copy(path, f"crash-{len(copies)}.sqlite")))
        if log.exists():
            Path(f"{copies[-1]}-wal").write_bytes(log.read_bytes()[:log_bytes])

    def watched(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_trace_callback(lambda statement: copy())
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", watched)
        with contextlib.closing(kind(path)):
            for log_bytes in [*range(0, log.stat().st_size, 3000), None]:
                copy(log_bytes)
    return copies


def everything_in(path):
    """But for the name that the migration gives an executor's journal, which is random."""
    tables = [name for (name,) in samples.rows(path, "SELECT name FROM sqlite_master WHERE type = 'table'")]
    found = {table: samples.rows(path, f"SELECT * FROM {table} ORDER BY 1") for table in tables}
    if "notes" in found:
        found["notes"] = [
            (name, json.loads(value) | {"id": None} if name == "identity" else value) for name, value in found["notes"]
        ]
    return samples.format_of(path), found


@pytest.mark.parametrize(
    ("sample", "kind", "old_and_new"),
    [
        ("journal-1.sql", SqliteJournal, {1, 3}),
        (ASSUMED, SqliteJournal, {1, 3}),
        (EXECUTORS[0], ExecutorJournal, {1, 3}),
        ("executor-notes-2.sql", ExecutorJournal, {2, 3}),
    ],
)
def test_a_crash_at_any_point_of_a_migration_loses_nothing(sample, kind, old_and_new, monkeypatch):
    path = samples.restore(sample)
    before, formats = everything_in(path), set()
    copies = crashes_while_opening(path, kind, monkeypatch)
    after = everything_in(path)
    for copy in copies:
        left = everything_in(copy)
        assert left in (before, after), f"{copy} is half migrated"
        formats.add(left[0])
        kind(copy).close()
        assert everything_in(copy) == after
    assert formats == old_and_new
