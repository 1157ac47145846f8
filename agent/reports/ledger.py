"""Orders and their fills as CSV, for bookkeeping."""

import contextlib
import csv
import io
from collections.abc import Callable
from pathlib import Path

import msgspec

from agent.core.errors import excerpt
from agent.core.times import parse_time
from agent.executor.journal import ExecutorJournal
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import OrderMessage, decode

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
_DEFAULTS = {"quantity": "0", "paper": False}


def text_cell(value: object) -> str:
    """A value as a CSV cell. Text that a spreadsheet would run as a formula is marked as text."""
    text = "" if value is None else excerpt(value, 500)
    text = text.replace(";", ",")  # some spreadsheets split there, whatever the quotes
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else text


def ledger_csv(path: Path, executor: bool, is_wanted: Callable[[int], bool] = lambda time_us: True) -> str:
    """One journal's orders and fills as CSV. `is_wanted` is asked about each order's time."""
    if executor:
        with contextlib.closing(ExecutorJournal(path, read_only=True)) as own:
            pairs = [(record.payload, record.report) for record in own.all()]
    else:
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            pairs = journal.orders_and_fills()
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*_ORDER, *_FILL])
    for payload, report in pairs:
        order = decode(payload, OrderMessage)
        if not is_wanted(parse_time(order.time)):
            continue
        # A report is shown as it was stored, even if its amounts are longer than a message may have.
        fill = _DEFAULTS | msgspec.json.decode(report) if report else {"status": "unreported"}
        outcome = [fill.get(name) for name in _FILL.values()]
        writer.writerow(map(text_cell, [*(getattr(order, name) for name in _ORDER), *outcome]))
    return text.getvalue()
