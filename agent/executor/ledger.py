"""Orders and their fills as CSV, for bookkeeping."""

import contextlib
import csv
import io
from pathlib import Path

from agent.core.errors import excerpt
from agent.executor.journal import ExecutorJournal
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import FillMessage, OrderMessage, decode

_ORDER = (
    "time",
    "id",
    "agent",
    "horizon_start",
    "sequence",
    "symbol",
    "side",
    "quantity",
    "unit",
    "price",
    "limit_price",
    "reason",
    "late",
)
_FILL = {
    "status": "status",
    "fill_time": "time",
    "fill_quantity": "quantity",
    "fill_price": "price",
    "fee": "fee",
    "paper": "paper",
    "note": "reason",
}


def _cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula is marked as text."""
    text = "" if value is None else excerpt(value, 500)
    text = text.replace(";", ",")  # some spreadsheets split there, whatever the quotes
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else text


def ledger_csv(path: Path, executor: bool) -> str:
    if executor:
        with contextlib.closing(ExecutorJournal(path, read_only=True)) as own:
            pairs = [(record.payload, record.report) for record in own.all()]
    else:
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            pairs = journal.orders_and_fills()
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*_ORDER, *_FILL])
    for payload, report in pairs:
        order, fill = decode(payload, OrderMessage), decode(report, FillMessage) if report else None
        outcome = (
            [getattr(fill, name) for name in _FILL.values()] if fill else ["unreported", *[None] * (len(_FILL) - 1)]
        )
        writer.writerow(map(_cell, [*(getattr(order, name) for name in _ORDER), *outcome]))
    return text.getvalue()
