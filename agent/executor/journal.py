"""The executor's journal: every order that it has accepted, the child orders that it has sent for them, and notes."""

import contextlib
import sqlite3
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from agent.core.errors import ensure, excerpt
from agent.core.modes import TradeMode
from agent.core.money import ZERO
from agent.core.times import parse_time
from agent.executor.orders import CHILD_STATES, ENDED, ChildEvent, ChildOrder
from agent.journal.database import Database, seal
from agent.mqtt.messages import OrderMessage
from agent.plumbing.jitter import random_name

if TYPE_CHECKING:
    from agent.config import Config

FORMAT = 3
RECENT_ORDERS = 500
PAPER = "paper"  # the place of an order that went to no exchange
T = TypeVar("T")
# queued: no request for it can be under way. sent: it has a child that has not ended. done: it has its final report.
OrderStage = Literal["queued", "sent", "done"]

# What each format has added to the one before.
_FORMATS = {
    1: [
        "CREATE TABLE orders (id TEXT PRIMARY KEY, payload BLOB NOT NULL, place TEXT NOT NULL, stage TEXT NOT NULL, "
        "time_us INTEGER NOT NULL, exposure TEXT NOT NULL, reference TEXT, report BLOB)",
        "CREATE INDEX by_time ON orders (place, time_us)",
    ],
    2: ["CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL)"],
    3: [
        "ALTER TABLE orders ADD COLUMN horizon_start TEXT",
        "CREATE INDEX by_horizon ON orders (place, horizon_start)",
        "CREATE INDEX unfinished ON orders (time_us) WHERE stage != 'done'",
        "CREATE TABLE children (parent_id TEXT NOT NULL, number INTEGER NOT NULL, client_id TEXT NOT NULL, "
        "state TEXT NOT NULL, ended_us INTEGER, child BLOB NOT NULL, PRIMARY KEY (parent_id, number))",
        "CREATE INDEX by_end ON children (ended_us)",
    ],
}
_COLUMNS = "id, payload, place, stage, time_us, exposure, reference, report"
_HAS_TRADED = "place = ? AND stage = 'done' AND exposure != '0'"


def place_of(config: "Config", live: bool) -> str:
    """Where orders are filled, as the journal names it."""
    if not live:
        return PAPER
    return f"{config.market.venue}-sandbox" if config.executor.sandbox else config.market.venue


def mode_of(place: str) -> TradeMode:
    if place == PAPER:
        return "paper"
    return "sandbox" if place.endswith("-sandbox") else "live"


def limits_note(place: str, symbol: str) -> str:
    """The name of the note that holds a market's last limits."""
    return f"limits on {place} {symbol}"


class OrderRecord(NamedTuple):
    """An order from the agent, and how far it has got."""

    id: str
    payload: bytes
    place: str  # paper, or the exchange
    stage: OrderStage
    time_us: int  # of receipt, then of sending
    exposure: Decimal  # against the cap: the whole order until its outcome is known
    reference: str | None = None  # the exchange's id, once it has acknowledged the order
    report: bytes | None = None


class JournalIdentity(msgspec.Struct, frozen=True):
    """A journal's name and age. It knows of every order that was placed since it was made, and of none before."""

    id: str
    created_us: int


class _Market(msgspec.Struct):
    """The fields of a stored order that say where it belongs."""

    horizon_start: str | None = None
    symbol: str = ""
    side: str = ""


read_order = msgspec.json.Decoder(OrderMessage).decode


class ExecutorJournal:
    """One position's journal. Every change is checked against what is on disk, so no old copy of a record can send an
    order again or report it twice."""

    def __init__(self, path: Path, read_only: bool = False) -> None:
        schema = ";".join(statement for statements in _FORMATS.values() for statement in statements)
        self._db = Database(path, schema, FORMAT, read_only, migrate=_migrate)
        self.close = self._db.close
        self.is_new = False

    # Notes

    def identify(self, now_us: int) -> JournalIdentity:
        """The journal's identity, which it is given now if it has none yet."""
        if (identity := self.note("identity", JournalIdentity)) is None:
            identity, self.is_new = JournalIdentity(random_name(), now_us), True
            self.keep_note("identity", identity)
        return identity

    def note(self, name: str, kind: type[T]) -> T | None:
        """Something small that must outlast a restart."""
        rows = self._db.query("SELECT value FROM notes WHERE name = ?", name) if self._db.version >= 2 else []
        return self._decoded(rows[0][0], kind) if rows else None

    def keep_note(self, name: str, value: object) -> None:
        with self._db.transaction() as db:
            db.execute("REPLACE INTO notes VALUES (?, ?)", (name, seal(msgspec.json.encode(value))))

    def note_names(self, prefix: str) -> list[str]:
        """The names that begin so, in the order in which their notes were kept."""
        sql = "SELECT name FROM notes WHERE instr(name, ?) = 1 ORDER BY rowid"
        return [name for (name,) in self._db.query(sql, prefix)]

    def drop_notes(self, names: list[str]) -> None:
        with self._db.transaction() as db:
            db.executemany("DELETE FROM notes WHERE name = ?", [(name,) for name in names])

    # Changing orders

    def queue(self, record: OrderRecord) -> None:
        """Stores an order that has just been accepted."""
        ensure(self._stage_of(record) is None, "an order is accepted only once")
        self.save(record._replace(stage="queued"))

    def advance(self, record: OrderRecord, child: ChildOrder, event: ChildEvent) -> tuple[OrderRecord, ChildOrder]:
        """Stores a child in the state that the event leads to, together with its parent. Gives both as stored.

        A child that ends with a trade needs its parent's report in `record`, so that no crash can come between them.
        """
        states = dict(self._db.query("SELECT number, state FROM children WHERE parent_id = ?", record.id))
        if not child.number:
            ensure(self._stage_of(record) == "queued", "a request is made only for an order that is queued")
            child = replace(child, number=max(states, default=0) + 1)
        child = replace(child, state=CHILD_STATES.after(states.get(child.number, "none"), event))
        is_over = child.state in (*ENDED, "none")
        ensure(is_over if record.report else not (is_over and child.filled), "what has traded is reported as it ends")
        stage: OrderStage = "done" if record.report else "queued" if is_over else "sent"
        record = record._replace(stage=stage, time_us=child.sent_us, reference=child.exchange_id)
        with self._db.transaction() as db:
            _write_order(db, record)
            _write_child(db, child)
        return record, child

    def recover(self, record: OrderRecord, child: ChildOrder) -> tuple[OrderRecord, ChildOrder]:
        """Stores an order that was found on the account, in place of any with its id that has not traded there."""
        known = self.find(record.id)
        is_free = not known or known.stage == "queued" or (known.report and known.place != record.place)
        ensure(is_free or (known and known.report and not known.exposure), "an order trades only once")
        if known and known.place != record.place:
            self.set_aside(known)
        number = len(self.children(record.id)) + 1
        child = replace(child, number=number, state=CHILD_STATES.after("none", "adopt"))
        record = record._replace(stage="sent", time_us=child.sent_us, reference=child.exchange_id)
        with self._db.transaction() as db:
            _write_order(db, record)
            _write_child(db, child)
        return record, child

    def report(self, record: OrderRecord) -> OrderRecord:
        """Stores the final report of an order for which no request is under way. Gives the record as stored."""
        ensure(self._stage_of(record) in (None, "queued"), "an order has one report, and none while it may trade")
        self.save(record := record._replace(stage="done"))
        return record

    def save(self, record: OrderRecord) -> None:
        """Stores a record as it is. The executor itself goes through `queue`, `advance` and `report`."""
        with self._db.transaction() as db:
            _write_order(db, record)
            if record.stage == "sent" and not self.children(record.id):
                _write_child(db, _unknown_child(record))

    def set_aside(self, record: OrderRecord) -> None:
        """Keeps a finished order in the books, and frees its id."""
        with self._db.transaction() as db:
            names = f"{record.id} on {record.place}", record.id
            db.execute("UPDATE OR REPLACE orders SET id = ? WHERE id = ?", names)
            db.execute("UPDATE OR REPLACE children SET parent_id = ? WHERE parent_id = ?", names)

    # Reading orders

    def find(self, order_id: str) -> OrderRecord | None:
        return next(self._select("id = ?", order_id), None)

    def unfinished(self) -> list[OrderRecord]:
        return list(self._select("stage != 'done'"))

    def reported_since(self, time_us: int) -> list[OrderRecord]:
        return list(self._select("stage = 'done' AND time_us >= ?", time_us))

    def all(self) -> list[OrderRecord]:
        return list(self._select("1"))

    def traded_since(self, place: str, since_us: int) -> Iterator[OrderRecord]:
        """The finished orders that were sent after that time and have traded, the oldest first."""
        return self._select(f"{_HAS_TRADED} AND time_us > ?", place, since_us)

    def traded_in(self, place: str, horizon_start: str) -> Iterator[OrderRecord]:
        """The finished orders of one horizon that have traded."""
        return self._select(f"{_HAS_TRADED} AND horizon_start = ?", place, horizon_start, order="rowid")

    def horizons(self, place: str) -> list[str]:
        """The starts of the horizons that have had an order, the oldest first."""
        sql = "SELECT DISTINCT horizon_start FROM orders WHERE place = ? AND horizon_start IS NOT NULL"
        return sorted((start for (start,) in self._db.query(sql, place)), key=parse_time)

    def orders_of(self, place: str, horizon_start: str) -> Iterator[OrderRecord]:
        return self._select("place = ? AND horizon_start = ?", place, horizon_start)

    def exposure(self, place: str, since_us: int, without: str) -> Decimal:
        """The sum of what has traded since then and of all that may have, whatever its unit, but for one order."""
        sent = (record for record in self.unfinished() if record.stage == "sent" and record.place == place)
        return sum((each.exposure for each in (*self.traded_since(place, since_us), *sent) if each.id != without), ZERO)

    def last_orders(self, place: str) -> list[OrderMessage]:
        """The latest orders that have traded or still may."""
        sql = "SELECT payload FROM orders WHERE place = ? AND exposure != '0' ORDER BY time_us DESC LIMIT ?"
        return [read_order(self._db.unsealed(payload)) for (payload,) in self._db.query(sql, place, RECENT_ORDERS)]

    def places_traded(self) -> list[str]:
        sql = "SELECT DISTINCT place FROM orders WHERE stage = 'done' AND CAST(exposure AS REAL) > 0"
        return [place for (place,) in self._db.query(sql)]

    def last_sent_us(self, place: str) -> int:
        """When the last order that has traded, or may have, was sent, or 0."""
        sql = "SELECT max(time_us) FROM orders WHERE place = ? AND exposure != '0' AND stage != 'queued'"
        ((time_us,),) = self._db.query(sql, place)
        return int(time_us or 0)

    def children(self, parent_id: str) -> list[ChildOrder]:
        """An order's children, the oldest first."""
        rows = self._db.query("SELECT child FROM children WHERE parent_id = ? ORDER BY number", parent_id)
        return [self._decoded(sealed, ChildOrder) for (sealed,) in rows]

    def children_ended_since(self, place: str, time_us: int) -> list[ChildOrder]:
        sql = (
            "SELECT child FROM children CROSS JOIN orders ON id = parent_id WHERE ended_us >= ? AND place = ? "
            "ORDER BY ended_us"
        )
        return [self._decoded(sealed, ChildOrder) for (sealed,) in self._db.query(sql, time_us, place)]

    def has_sent_for(self, place: str, horizon_start: str) -> bool:
        """Whether this journal has itself sent an order of that horizon, and not only adopted one."""
        sql = "SELECT child FROM orders JOIN children ON id = parent_id WHERE place = ? AND horizon_start = ? LIMIT 50"
        return any(self._decoded(row[0], ChildOrder).limit for row in self._db.query(sql, place, horizon_start))

    def _stage_of(self, record: OrderRecord) -> OrderStage | None:
        return next((stage for (stage,) in self._db.query("SELECT stage FROM orders WHERE id = ?", record.id)), None)

    def _select(self, condition: str, *values: object, order: str = "time_us, rowid") -> Iterator[OrderRecord]:
        return _records(self._db, f"{condition} ORDER BY {order}", *values)

    def _decoded(self, sealed: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(self._db.unsealed(sealed), type=kind)
        except msgspec.DecodeError as error:
            raise self._db.damaged(excerpt(error, 160)) from None


def _records(database: Database, condition: str, *values: object) -> Iterator[OrderRecord]:
    unsealed = database.unsealed
    for key, payload, place, stage, time_us, exposure, reference, report in database.query(
        f"SELECT {_COLUMNS} FROM orders WHERE {condition}", *values
    ):
        yield OrderRecord(
            key, unsealed(payload), place, stage, time_us, Decimal(exposure), reference, report and unsealed(report)
        )


def _write_order(db: sqlite3.Connection, record: OrderRecord) -> None:
    row = record._replace(payload=seal(record.payload), report=record.report and seal(record.report))
    values = *row[:5], str(row.exposure), *row[6:], _market_of(record).horizon_start
    db.execute(f"REPLACE INTO orders ({_COLUMNS}, horizon_start) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)


def _write_child(db: sqlite3.Connection, child: ChildOrder) -> None:
    if child.state == "none":
        db.execute("DELETE FROM children WHERE parent_id = ? AND number = ?", (child.parent_id, child.number))
    else:
        keys = child.parent_id, child.number, child.client_id, child.state, child.ended_us
        db.execute("REPLACE INTO children VALUES (?, ?, ?, ?, ?, ?)", (*keys, seal(msgspec.json.encode(child))))


def _market_of(record: OrderRecord) -> _Market:
    with contextlib.suppress(msgspec.DecodeError):  # a program may have saved something other than an order
        return msgspec.json.decode(record.payload, type=_Market)
    return _Market()


def _unknown_child(record: OrderRecord) -> ChildOrder:
    """The child of an order of which it is only known that it was sent, under its own id."""
    market = _market_of(record)
    return ChildOrder(
        parent_id=record.id,
        number=1,
        client_id=record.id,
        symbol=market.symbol,
        side=market.side,
        sent_us=record.time_us,
        state="open" if record.reference else "unknown",
        exchange_id=record.reference,
    )


def _migrate(database: Database, db: sqlite3.Connection) -> None:
    """Brings a journal of an older format up to date.

    One of format 1 is taken to go back as far as its first order. Before format 3, an order was its own one request,
    so each that is still in doubt gets a child. A finished one needs none, since its report says all that is known.
    """
    for version in range(database.version + 1, FORMAT + 1):
        for statement in _FORMATS[version]:
            db.execute(statement)
    ((first_us,),) = database.query("SELECT min(time_us) FROM orders")
    if database.version == 1 and first_us is not None:
        identity = msgspec.json.encode(JournalIdentity(random_name(), first_us))
        db.execute("INSERT INTO notes VALUES ('identity', ?)", (seal(identity),))
    for record in _records(database, "1"):
        db.execute("UPDATE orders SET horizon_start = ? WHERE id = ?", (_market_of(record).horizon_start, record.id))
        if record.stage == "sent":
            _write_child(db, _unknown_child(record))
