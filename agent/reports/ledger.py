"""Orders and their fills as CSV, for bookkeeping."""

import contextlib
import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from agent.config import Config
from agent.core.errors import OtaError, excerpt
from agent.core.times import parse_time
from agent.executor.journal import ExecutorJournal, OrderRecord, mode_of
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import OrderMessage, decode
from agent.reports.records import executors_records, missing_journal, without_journal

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


class LedgerRow(NamedTuple):
    """One order with its fill."""

    time_us: int
    cells: list[object]


def ledger_csv(path: Path, executor: bool, is_wanted: Callable[[int], bool] = lambda time_us: True) -> str:
    """One journal's orders and fills as CSV. `is_wanted` is asked about each order's time."""
    return ledger_text(row for row in ledger_rows(path, executor) if is_wanted(row.time_us))


def joint_ledger(configs: Sequence[Config], executor: bool, is_wanted: Callable[[int], bool]) -> tuple[str, list[str]]:
    """The same for some positions, and what its reader must know. The rows of several are in order of time."""
    rows, notes = list[LedgerRow](), []
    for config in configs:
        path = config.agent.executor_journal_path if executor else config.agent.journal_path
        if not path.exists():
            if len(configs) == 1:
                raise missing_journal(config, agent=not executor)
            notes.append(without_journal(config))
            continue
        try:
            executors = [] if executor else executors_records(config)
        except (OtaError, OSError) as error:
            executors = []
            notes.append(f"The exchange's ids may be missing, since the executor's journal was not read: {error}")
        rows += (own := list(ledger_rows(path, executor, executors)))
        listed = {row.cells[_ORDER.index("id")] for row in own}
        traded = (each for each in executors if each.report and each.exposure and mode_of(each.place) == "live")
        if count := sum(each.id not in listed and is_wanted(each.time_us) for each in traded):
            notes.append(
                f"This leaves out trades of {config.agent.id} that only the executor's journal has: {count:,}. "
                "--executor lists them, and so do the tax files."
            )
    if len(configs) > 1:
        rows.sort(key=lambda row: row.time_us)
    return ledger_text(row for row in rows if is_wanted(row.time_us)), notes


def ledger_text(rows: Iterable[LedgerRow]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*_ORDER, *_FILL, "exchange_id"])
    writer.writerows(map(text_cell, row.cells) for row in rows)
    return text.getvalue()


def ledger_rows(path: Path, executor: bool, executors: Iterable[OrderRecord] = ()) -> Iterator[LedgerRow]:
    """One journal's orders, in its own order. `executors` give the exchange's ids that the agent's reports lack."""
    if executor:
        with contextlib.closing(ExecutorJournal(path, read_only=True)) as own:
            stored = [(record.payload, record.report, record.reference) for record in own.all()]
    else:
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            stored = [(payload, report, None) for payload, report in journal.orders_and_fills()]
    references = {record.id: record.reference for record in executors}
    for payload, report, reference in stored:
        order = decode(payload, OrderMessage)
        # A report is shown as it was stored, even if its amounts are longer than a message may have.
        fill: dict[str, Any] = _DEFAULTS | msgspec.json.decode(report) if report else {"status": "unreported"}
        outcome = [fill.get(name) for name in _FILL.values()]
        reference = reference or (None if fill.get("paper") else references.get(order.id))
        exchange_id = (fill.get("trade") or {}).get("exchange_id") or reference
        yield LedgerRow(parse_time(order.time), [*(getattr(order, name) for name in _ORDER), *outcome, exchange_id])
