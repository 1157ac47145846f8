"""The executor's own journal: every order that it has accepted, and how far each has got."""

from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from agent.executor.lifecycle import ORDER_LIFE, OrderEvent, OrderStage
from agent.journal.database import Database, seal

FORMAT = 1
_SCHEMA = """
CREATE TABLE orders (
    id TEXT PRIMARY KEY, payload BLOB NOT NULL, place TEXT NOT NULL, stage TEXT NOT NULL, time_us INTEGER NOT NULL,
    exposure TEXT NOT NULL, reference TEXT, report BLOB
);
CREATE INDEX by_time ON orders (place, time_us)
"""


class Record(NamedTuple):
    id: str
    payload: bytes
    place: str  # paper, or the exchange
    stage: OrderStage
    time_us: int  # of receipt, then of sending
    exposure: Decimal  # against the cap: the whole order until its outcome is known
    reference: str | None = None  # the exchange's id, once it has acknowledged the order
    report: bytes | None = None


class ExecutorJournal:
    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._db = Database(path, _SCHEMA, FORMAT, read_only)
        self.close = self._db.close

    def advance(self, record: Record, event: OrderEvent) -> Record:
        """Stores the record in the stage that the event leads to, if the life cycle allows it. Gives it as stored."""
        rows = self._db.query("SELECT stage FROM orders WHERE id = ?", record.id)
        record = record._replace(stage=ORDER_LIFE.after(rows[0][0] if rows else "none", event))
        self.save(record)
        return record

    def save(self, record: Record) -> None:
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

    def find(self, order_id: str) -> Record | None:
        return next(iter(self._select("id = ?", order_id)), None)

    def unfinished(self) -> list[Record]:
        return self._select("stage != 'done'")

    def reported_since(self, time_us: int) -> list[Record]:
        return self._select("stage = 'done' AND time_us >= ?", time_us)

    def all(self) -> list[Record]:
        return self._select("1")

    def exposure(self, place: str, since_us: int, without: str) -> Decimal:
        """What has been traded since then, and all that may have been. Queued orders are checked in their turn."""
        sql = (
            "SELECT exposure FROM orders WHERE place = ? AND id != ? AND (stage = 'sent' OR stage = 'done' AND "
            "time_us > ?)"
        )
        return sum((Decimal(amount) for (amount,) in self._db.query(sql, place, without, since_us)), Decimal(0))

    def _select(self, condition: str, *values: object) -> list[Record]:
        unsealed = self._db.unsealed
        return [
            Record(
                key, unsealed(payload), place, stage, time_us, Decimal(exposure), reference, report and unsealed(report)
            )
            for key, payload, place, stage, time_us, exposure, reference, report in self._db.query(
                f"SELECT * FROM orders WHERE {condition} ORDER BY time_us, rowid", *values
            )
        ]
