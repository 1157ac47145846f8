"""The executor's own journal: every order that it has accepted, and how far each has got."""

import sqlite3
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from agent.core.errors import excerpt
from agent.core.modes import TradeMode
from agent.executor.lifecycle import ORDER_LIFE, OrderEvent, OrderStage
from agent.journal.database import Database, seal
from agent.mqtt.messages import OrderMessage
from agent.plumbing.jitter import random_name

FORMAT = 2
RECENT_ORDERS = 500
_NOTES = "CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB NOT NULL)"
_SCHEMA = f"""
CREATE TABLE orders (
    id TEXT PRIMARY KEY, payload BLOB NOT NULL, place TEXT NOT NULL, stage TEXT NOT NULL, time_us INTEGER NOT NULL,
    exposure TEXT NOT NULL, reference TEXT, report BLOB
);
CREATE INDEX by_time ON orders (place, time_us);
{_NOTES}
"""
T = TypeVar("T")
PAPER = "paper"  # the place of an order that went to no exchange


def mode_of(place: str) -> TradeMode:
    if place == PAPER:
        return "paper"
    return "sandbox" if place.endswith("-sandbox") else "live"


class OrderRecord(NamedTuple):
    id: str
    payload: bytes
    place: str  # paper, or the exchange
    stage: OrderStage
    time_us: int  # of receipt, then of sending
    exposure: Decimal  # against the cap: the whole order until its outcome is known
    reference: str | None = None  # the exchange's id, once it has acknowledged the order
    report: bytes | None = None


class JournalIdentity(msgspec.Struct, frozen=True):
    """The journal knows of every order that was placed since it was made, and of none before."""

    id: str
    created_us: int


_decode_order = msgspec.json.Decoder(OrderMessage).decode


def _migrate(database: Database, db: sqlite3.Connection) -> None:
    """Format 2 adds the notes. A journal of format 1 is taken to go back as far as its first order."""
    db.execute(_NOTES)
    ((first_us,),) = database.query("SELECT min(time_us) FROM orders")
    if first_us is not None:
        identity = msgspec.json.encode(JournalIdentity(random_name(), first_us))
        db.execute("INSERT INTO notes VALUES ('identity', ?)", (seal(identity),))


class ExecutorJournal:
    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._db = Database(path, _SCHEMA, FORMAT, read_only, migrate=_migrate)
        self.close = self._db.close
        self.is_new = False

    def identify(self, now_us: int) -> JournalIdentity:
        """Gives the journal its identity, if it has none yet."""
        if (identity := self.note("identity", JournalIdentity)) is None:
            identity, self.is_new = JournalIdentity(random_name(), now_us), True
            self.keep_note("identity", identity)
        return identity

    def note(self, name: str, kind: type[T]) -> T | None:
        """Something small that must outlast a restart."""
        for (sealed,) in self._db.query("SELECT value FROM notes WHERE name = ?", name):
            try:
                return msgspec.json.decode(self._db.unsealed(sealed), type=kind)
            except msgspec.DecodeError as error:
                raise self._db.damaged(excerpt(error, 160)) from None
        return None

    def keep_note(self, name: str, value: object) -> None:
        with self._db.transaction() as db:
            db.execute("REPLACE INTO notes VALUES (?, ?)", (name, seal(msgspec.json.encode(value))))

    def note_names(self, prefix: str) -> list[str]:
        """In the order in which the notes were kept."""
        sql = "SELECT name FROM notes WHERE instr(name, ?) = 1 ORDER BY rowid"
        return [name for (name,) in self._db.query(sql, prefix)]

    def drop_notes(self, names: list[str]) -> None:
        with self._db.transaction() as db:
            db.executemany("DELETE FROM notes WHERE name = ?", [(name,) for name in names])

    def advance(self, record: OrderRecord, event: OrderEvent) -> OrderRecord:
        """Stores the record in the stage that the event leads to, if the life cycle allows it. Gives it as stored."""
        rows = self._db.query("SELECT stage FROM orders WHERE id = ?", record.id)
        record = record._replace(stage=ORDER_LIFE.after(rows[0][0] if rows else "none", event))
        self.save(record)
        return record

    def save(self, record: OrderRecord) -> None:
        """Stores the record as it is. The executor itself goes through `advance`."""
        row = (
            record.id,
            seal(record.payload),
            record.place,
            record.stage,
            record.time_us,
            str(record.exposure),
            record.reference,
            record.report and seal(record.report),
        )
        with self._db.transaction() as db:
            db.execute("REPLACE INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def set_aside(self, record: OrderRecord) -> None:
        """Keeps a finished order in the books, and frees its id."""
        with self._db.transaction() as db:
            db.execute(
                "UPDATE OR REPLACE orders SET id = ? WHERE id = ?", (f"{record.id} on {record.place}", record.id)
            )

    def find(self, order_id: str) -> OrderRecord | None:
        return next(iter(self._select("id = ?", order_id)), None)

    def unfinished(self) -> list[OrderRecord]:
        return self._select("stage != 'done'")

    def reported_since(self, time_us: int) -> list[OrderRecord]:
        return self._select("stage = 'done' AND time_us >= ?", time_us)

    def all(self) -> list[OrderRecord]:
        return self._select("1")

    def last_orders(self, place: str) -> list[OrderMessage]:
        sql = "SELECT payload FROM orders WHERE place = ? AND exposure != '0' ORDER BY time_us DESC LIMIT ?"
        return [_decode_order(self._db.unsealed(payload)) for (payload,) in self._db.query(sql, place, RECENT_ORDERS)]

    def places_traded(self) -> list[str]:
        sql = "SELECT DISTINCT place FROM orders WHERE stage = 'done' AND CAST(exposure AS REAL) > 0"
        return [place for (place,) in self._db.query(sql)]

    def exposed(self, place: str, since_us: int, without: str, holding: str = "") -> list[tuple[OrderMessage, Decimal]]:
        """The orders that have traded since then, and all that may have, each with its amount. Queued ones are checked
        in their turn. `holding` is a text that the order must hold, which saves decoding the others."""
        sql = (
            "SELECT payload, exposure FROM orders WHERE place = ? AND id != ? AND exposure != '0' "
            "AND (stage = 'sent' OR stage = 'done' AND time_us > ?) AND instr(payload, ?)"
        )
        rows = self._db.query(sql, place, without, since_us, (holding or "{").encode())
        return [(_decode_order(self._db.unsealed(payload)), Decimal(amount)) for payload, amount in rows]

    def traded(self, place: str, since_us: int, holding: str = "") -> list[OrderRecord]:
        """The records of the same orders as `exposed` gives."""
        condition = "place = ? AND exposure != '0' AND (stage = 'sent' OR stage = 'done' AND time_us > ?)"
        return self._select(f"{condition} AND instr(payload, ?)", place, since_us, (holding or "{").encode())

    def last_time_us(self, place: str) -> int:
        """When an order was last received or sent, or 0."""
        ((time_us,),) = self._db.query("SELECT max(time_us) FROM orders WHERE place = ?", place)
        return int(time_us or 0)

    def last_sent_us(self, place: str) -> int:
        """When the last order that has traded, or may have, was sent, or 0."""
        sql = "SELECT max(time_us) FROM orders WHERE place = ? AND exposure != '0' AND stage != 'queued'"
        ((time_us,),) = self._db.query(sql, place)
        return int(time_us or 0)

    def exposure(self, place: str, since_us: int, without: str) -> Decimal:
        """The sum of those amounts, whatever their units."""
        return sum((amount for _, amount in self.exposed(place, since_us, without)), Decimal(0))

    def _select(self, condition: str, *values: object) -> list[OrderRecord]:
        unsealed = self._db.unsealed
        return [
            OrderRecord(
                key, unsealed(payload), place, stage, time_us, Decimal(exposure), reference, report and unsealed(report)
            )
            for key, payload, place, stage, time_us, exposure, reference, report in self._db.query(
                f"SELECT * FROM orders WHERE {condition} ORDER BY time_us, rowid", *values
            )
        ]
