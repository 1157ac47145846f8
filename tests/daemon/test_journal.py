import sqlite3
from pathlib import Path

import pytest

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.ticks import Ticks
from agent.core.times import SECOND
from agent.daemon.resume import resume, with_venue_minimums
from agent.journal.base import Entry
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from tests.support import config
from tests.support.engine import FIXED, Driver

PATH = Path("btc.sqlite")


@pytest.fixture
def stored():
    agent, journal = Driver(), SqliteJournal(PATH)
    agent.ticks((0, 130))
    journal.commit(agent.engine, [Entry("t", b"first", "a"), Entry("t", b"second", "b")], [])
    journal.mark_sent()
    journal.commit(agent.engine, [], [])
    journal.close()
    return agent


def test_a_restart_has_the_same_plan_and_the_unsent_messages(stored):
    journal = SqliteJournal(PATH)
    assert (journal.state, journal.terms, journal.first_unsent().payload) == (
        stored.engine.state,
        stored.terms,
        b"second",
    )
    later = Ticks.one(SECOND, 140)
    assert Engine(journal.terms, journal.state).on_ticks(later) == stored.engine.on_ticks(later) != []
    pragmas = [journal._db.query(f"PRAGMA {name}")[0][0] for name in ("journal_mode", "synchronous", "user_version")]
    assert pragmas == ["wal", 2, 3]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:6000],
        lambda data: b"x" * len(data),
        lambda data: data.replace(b'"sequence":1', b'"sequence":0'),
    ],
)
def test_damage_is_refused_and_left_alone(stored, damage):
    PATH.write_bytes(damaged := damage(PATH.read_bytes()))
    with pytest.raises(JournalError, match="is damaged"):
        SqliteJournal(PATH)
    assert PATH.read_bytes() == damaged


def test_a_newer_format_is_refused(stored):
    sqlite3.connect(PATH).execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(JournalError, match="format 99"):
        SqliteJournal(PATH)


def terms(text):
    return config(FIXED + text).terms


def test_moving_the_end_of_a_single_horizon_does_not_sell_again():
    old, new = terms("horizon.end = 1970-01-01T00:01:40Z"), terms("horizon.end = 1970-01-02T00:00:00Z")
    engine = resume(old, None, Engine(old).state, 0).engine
    engine.on_ticks(Ticks.one(1, 101))
    engine.on_clock(100 * SECOND)
    assert resume(new, old, engine.state, 101 * SECOND).engine.done


@pytest.mark.parametrize(("start", "expected_s"), [("", 100), ("horizon.start = 1970-01-01T00:00:00Z", 120)])
def test_a_new_length_never_overlaps_the_last_horizon(start, expected_s):
    old, new = terms(f'horizon.length = "100s"; {start}'), terms(f'horizon.length = "30s"; {start}')
    engine = resume(old, None, Engine(old).state, 0).engine
    engine.on_ticks(Ticks.one(1, 150))
    engine.finish(2)
    assert resume(new, old, engine.state, 3).engine.next_start_us == expected_s * SECOND


def test_live_orders_are_never_under_the_venue_minimum():
    live = with_venue_minimums(terms('market.venue = "bitstamp"; position.min_order = 0'))
    assert live.min_lots(100) * live.lot * 100 == 10
    with pytest.raises(InputError, match="smallest order"):
        with_venue_minimums(terms("position.quantity = 0.000001"))


def test_a_new_single_horizon_that_overlaps_the_last_is_refused():
    old, new = (terms(f"horizon.start = 1970-01-0{day}; horizon.end = 1970-01-0{day + 4}") for day in (1, 2))
    engine = Engine(old)
    engine.on_ticks(Ticks.one(1, 101))
    engine.finish(2)
    with pytest.raises(InputError, match="1970-01-05T00:00:00Z or later"):
        resume(new, old, engine.state, 3)
