"""Brings a sample back to life, and reads what it stores without the help of the code under test."""

import contextlib
import json
import sqlite3
from pathlib import Path

import msgspec

CHECKSUM_BYTES = 4


def restore(sample, path="restored.sqlite"):
    Path(path).parent.mkdir(exist_ok=True)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(f"{Path(__file__).with_name(sample).read_text()} PRAGMA journal_mode = WAL")
    return Path(path)


def rows(path, sql):
    """Sealed values come without their checksum."""
    with contextlib.closing(sqlite3.connect(path)) as db:
        found = db.execute(sql).fetchall()
    return [tuple(cell[CHECKSUM_BYTES:] if isinstance(cell, bytes) else cell for cell in row) for row in found]


def format_of(path):
    return rows(path, "PRAGMA user_version")[0][0]


def losses(stored, loaded):
    """The keys of a stored JSON record whose values the loaded one does not have. It may have more."""
    return list(_losses(json.loads(stored), json.loads(msgspec.json.encode(loaded)), ""))


def _losses(stored, loaded, where):
    if isinstance(stored, dict) and isinstance(loaded, dict):
        for key, value in stored.items():
            yield from _losses(value, loaded.get(key, "missing"), f"{where}.{key}")
    elif isinstance(stored, list) and isinstance(loaded, list) and len(stored) == len(loaded):
        for index, pair in enumerate(zip(stored, loaded, strict=True)):
            yield from _losses(*pair, f"{where}[{index}]")
    elif stored != loaded:
        yield where


def agents_contents(path):
    """Every table of an agent's journal."""
    return {
        "orders": rows(path, "SELECT payload, fill FROM orders ORDER BY rowid"),
        "bars": rows(path, "SELECT * FROM bars ORDER BY start_us"),
        "outbox": rows(path, "SELECT topic, payload FROM outbox ORDER BY number"),
        "results": [result for (result,) in rows(path, "SELECT result FROM results ORDER BY start_us")],
        **dict(rows(path, "SELECT name, value FROM state")),
    }


def check_messages_bars_and_terms(journal, stored):
    """These are never changed by opening a journal. It uses up the outbox."""
    assert journal.orders_and_fills() == stored["orders"] != []
    assert journal.bars() == stored["bars"] != []
    assert losses(stored["terms"], journal.terms) == []
    for message in stored["outbox"]:
        assert journal.first_unsent()[:2] == message
        journal.mark_sent()
    assert journal.first_unsent() is None


def executors_orders(path):
    return rows(
        path, "SELECT id, payload, place, stage, time_us, exposure, reference, report FROM orders ORDER BY time_us"
    )


def as_rows(records):
    return [tuple(record._replace(exposure=str(record.exposure))) for record in records]
