"""The daemon's journal: its state, its outbox, and the bars and results of the past."""

import contextlib
import sqlite3
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec

from agent.core.errors import excerpt
from agent.core.outputs import Result
from agent.core.state import State
from agent.core.terms import Terms
from agent.core.ticks import Bar
from agent.core.times import NEVER
from agent.journal.base import Entry
from agent.journal.database import Database, JournalError, seal
from agent.journal.format1 import Reports

if TYPE_CHECKING:
    from agent.core.bars import BarRow
    from agent.core.engine import Engine
    from agent.journal.group_commit import Commit, GroupCommit

FORMAT = 3
KEPT_PERIODS = 270
_SCHEMA = """
CREATE TABLE state (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE outbox (number INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL);
CREATE TABLE orders (id TEXT PRIMARY KEY, payload BLOB NOT NULL, fill BLOB);
CREATE TABLE results (start_us INTEGER PRIMARY KEY, result BLOB NOT NULL);
CREATE TABLE bars (start_us INTEGER PRIMARY KEY, last_us INTEGER, open REAL, high REAL, low REAL, close REAL)
"""
_NOTE = "note: "  # begins the name of a row of `state` that is none of the engine's
_FEED = "feed until "
T = TypeVar("T")
_encode = msgspec.json.Encoder().encode


class FeedUse(msgspec.Struct, frozen=True):
    """Where a position's prices came from, up to a time."""

    venue: str
    ws_url: str | None
    until_us: int = NEVER


class SqliteJournal:
    """The daemon's journal on disk. An order and the state behind it are one transaction. Acknowledgements ride along
    with the next one: after a crash a message may be sent again, and is then the same bytes."""

    def __init__(self, path: Path, read_only: bool = False, *, group: "GroupCommit | None" = None) -> None:
        self._path, self._read_only, self._group = path, read_only, group
        self._unstored: dict[str, object] = {}
        self._open()

    def close(self) -> None:
        self._db.close()

    def reopen(self) -> None:
        """Checks and reads the file anew, as a restart would. After a failure, memory may be ahead of the disk."""
        self.close()
        self._open()

    def _open(self) -> None:
        self._db = Database(self._path, _SCHEMA, FORMAT, self._read_only, migrate=self._migrate, group=self._group)
        try:
            stored = dict(self._db.query("SELECT name, value FROM state WHERE instr(name, ?) != 1", _NOTE))
            if len(stored) == 1 or (not stored and self._db.query("SELECT 1 FROM orders LIMIT 1")):
                raise self._db.damaged("its state is missing")
            self.terms = self._decode(stored["terms"], Terms) if stored else None
            self.state = self._decode(stored["engine"], State) if stored else State()
            if self._db.version == 1:
                Reports(self.orders_and_fills()).complete_state(self.state)
            rows = self._db.query("SELECT number, topic, payload FROM outbox ORDER BY number")
            self._outbox = deque((number, Entry(topic, self._db.unsealed(payload))) for number, topic, payload in rows)
        except BaseException:
            self.close()
            raise
        self._written = rows[-1][0] if rows else 0
        self._sent = self._forgotten = 0
        self._unstored_trades: list[tuple[str, bytes, bytes]] = []

    def commit(
        self, engine: "Engine", entries: Sequence[Entry], results: Sequence[Result], report: Entry | None = None
    ) -> None:
        engine.fold()
        numbered = list(enumerate(entries, self._written + 1))
        # An order or a report should not wait for bars to be written. Those go with checkpoints and results.
        takes_bars = results or not (entries or report)
        bars = engine.bars.take_bars() if engine.bars and takes_bars else []
        with self._db.transaction() as db:
            if engine.terms is not self.terms:
                if self.terms and self.terms.market.symbol != engine.terms.market.symbol:
                    db.execute("DELETE FROM bars")
                self._note_change_of_feed(engine)
                db.execute("REPLACE INTO state VALUES ('terms', ?)", (seal(_encode(engine.terms)),))
            db.execute("REPLACE INTO state VALUES ('engine', ?)", (seal(_encode(engine.state)),))
            if self.untidy:
                db.execute("DELETE FROM outbox WHERE number <= ?", (self._sent,))
            for number, entry in numbered:
                db.execute("INSERT INTO outbox VALUES (?, ?, ?)", (number, entry.topic, seal(entry.payload)))
                if entry.order_id:
                    db.execute("INSERT INTO orders VALUES (?, ?, NULL)", (entry.order_id, seal(entry.payload)))
            self._write_notes(db)
            if self._unstored_trades:
                db.executemany("REPLACE INTO orders VALUES (?, ?, ?)", self._unstored_trades)
            if report:
                db.execute("UPDATE orders SET fill = ? WHERE id = ?", (seal(report.payload), report.order_id))
            rows = map(tuple, bars)  # SQLite takes plain tuples a fifth sooner, which counts for a year of them
            db.executemany("REPLACE INTO bars VALUES (?, ?, ?, ?, ?, ?)", rows)
            for result in results:
                db.execute("REPLACE INTO results VALUES (?, ?)", (result.start_us, seal(_encode(result))))
                db.execute("DELETE FROM bars WHERE start_us < ?", (result.start_us - KEPT_PERIODS * engine.length_us,))
        self.terms, self.state, self._forgotten = engine.terms, engine.state, self._sent
        self._written += len(numbered)
        self._outbox += numbered
        self._unstored_trades.clear()
        self._unstored.clear()

    def _note_change_of_feed(self, engine: "Engine") -> None:
        old, new, state = self.terms and self.terms.market, engine.terms.market, engine.state
        until_us = state.last_us if state.horizon else max(state.last_us or 0, (state.used_until_us or 1) - 1)
        if old and until_us and (old.venue, old.ws_url) != (new.venue, new.ws_url):
            is_noted = any(each.until_us == until_us for each in self.feeds())  # then `old` never gave a price
            if not is_noted:
                self.keep_note(f"{_FEED}{until_us}", FeedUse(old.venue, old.ws_url, until_us))

    def feeds(self) -> list[FeedUse]:
        """Each feed that the position has had, the oldest first."""
        earlier = sorted(self.notes(_FEED, FeedUse), key=lambda each: each.until_us)
        return [*earlier, FeedUse(self.terms.market.venue, self.terms.market.ws_url)] if self.terms else earlier

    def take_unfinished(self) -> "Commit | None":
        """The last commit, if it has been left to a group. The caller must `require` it before it uses the journal
        again, and must send nothing more if it has failed."""
        commit, self._db.unfinished = self._db.unfinished, None
        return commit

    def keep_trade(self, order_id: str, order: bytes, report: bytes) -> None:
        """Adds an order with its report, in place of any that has its id. It is stored with the next commit."""
        self._unstored_trades.append((order_id, seal(order), seal(report)))

    def keep_note(self, name: str, value: object) -> None:
        """Sets a note. It is stored with the next write, as it is then. None removes the note."""
        self._unstored[name] = value

    def store_notes(self) -> None:
        if self._unstored:
            with self._db.transaction() as db:
                self._write_notes(db)
            self._unstored.clear()

    def forget_unstored_notes(self, *names: str) -> None:
        self._unstored = {name: value for name, value in self._unstored.items() if name not in names}

    def notes(self, prefix: str, kind: type[T]) -> list[T]:
        """The stored notes whose names begin so. No order depends on a note, so a damaged one is passed over."""
        found = []
        for (sealed,) in self._db.query("SELECT value FROM state WHERE instr(name, ?) = 1", _NOTE + prefix):
            with contextlib.suppress(JournalError):
                found.append(self._decode(sealed, kind))
        return found

    def _write_notes(self, db: sqlite3.Connection) -> None:
        for name, value in self._unstored.items():
            if value is None:
                db.execute("DELETE FROM state WHERE name = ?", (_NOTE + name,))
            else:
                db.execute("REPLACE INTO state VALUES (?, ?)", (_NOTE + name, seal(_encode(value))))

    def first_unsent(self) -> Entry | None:
        return self._outbox[0][1] if self._outbox else None

    def mark_sent(self) -> None:
        self._sent = self._outbox.popleft()[0]

    @property
    def untidy(self) -> bool:
        """Whether acknowledgements wait to be stored."""
        return self._sent > self._forgotten

    def bars(self) -> list[Bar]:
        return [Bar(*row) for row in self.bar_rows()]

    def bar_rows(self) -> "list[BarRow]":
        """The bars as plain tuples, which are read in half the time."""
        return self._db.query("SELECT * FROM bars ORDER BY last_us")

    def bar_span(self) -> tuple[int, int] | None:
        """The times of the first and the last bar's closes."""
        ((first_us, last_us),) = self._db.query("SELECT min(last_us), max(last_us) FROM bars")
        return None if first_us is None else (first_us, last_us)

    def orders_and_fills(self, order_id: str | None = None) -> list[tuple[bytes, bytes | None]]:
        """The messages as they were sent and received: of one order, or of all."""
        return self._pairs("WHERE id = ?", order_id) if order_id else self._pairs("ORDER BY rowid")

    def last_orders_and_fills(self, count: int) -> list[tuple[bytes, bytes | None]]:
        """The latest orders with their reports, the newest first."""
        return self._pairs("ORDER BY rowid DESC LIMIT ?", count)

    def _pairs(self, clause: str, *values: object) -> list[tuple[bytes, bytes | None]]:
        rows = self._db.query(f"SELECT payload, fill FROM orders {clause}", *values)
        return [(self._db.unsealed(payload), fill and self._db.unsealed(fill)) for payload, fill in rows]

    def last_orders(self, count: int = -1) -> list[bytes]:
        rows = self._db.query("SELECT payload FROM orders ORDER BY rowid DESC LIMIT ?", count)
        return [self._db.unsealed(payload) for (payload,) in reversed(rows)]

    def results(self, limit: int = -1) -> list[Result]:
        rows = self._db.query("SELECT result FROM results ORDER BY start_us DESC LIMIT ?", limit)
        results = [self._decode(result, Result) for (result,) in reversed(rows)]
        if self._db.version == 1:
            return list(map(Reports(self.orders_and_fills()).complete_result, results))
        return results

    def _migrate(self, database: Database, db: sqlite3.Connection) -> None:
        """Brings an older journal up to date. All formats have the same tables. Format 2 added fields to the state and
        the results, and format 3 recovered trades, which need nothing of an older journal."""
        self._db = database
        if database.version > 1:
            return
        for result in self.results():
            db.execute("REPLACE INTO results VALUES (?, ?)", (result.start_us, seal(_encode(result))))
        for (stored,) in database.query("SELECT value FROM state WHERE name = 'engine'"):
            state = self._decode(stored, State)
            Reports(self.orders_and_fills()).complete_state(state)
            db.execute("REPLACE INTO state VALUES ('engine', ?)", (seal(_encode(state)),))

    def _decode(self, sealed: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self._db.unsealed(sealed), type=kind)
        except (msgspec.DecodeError, TypeError) as error:
            raise self._db.damaged(excerpt(error, 160)) from None
