"""A file of deposits: a time and an amount in each row.

The modules that read tables are imported where they are used, so that polars is loaded only when there is such a file.
"""

from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from agent.core.errors import InputError, excerpt
from agent.core.money import LARGEST_AMOUNT
from agent.tables.options import NoPrices, Unreadable

if TYPE_CHECKING:
    from agent.tables.table import Table

MAX_BYTES = 20 << 20
MAX_ROWS = 2_000_000  # more than a CSV file of that size can hold
_NAMES = ("time", "timestamp", "date", "datetime"), ("amount", "quantity", "deposit")  # each in order of preference
_EXAMPLE = "a time and an amount, as in 2026-01-05T09:30:00Z,0.25"
_HEADER = "A header must name the columns time and amount"


class Deposit(NamedTuple):
    time_us: int
    amount: Decimal


def read_deposits(path: Path) -> list[Deposit]:
    """The deposits, oldest first. A row that is not surely understood is refused: it would change what is sold."""
    try:
        table = _table(path)
        return sorted(_deposits(table))
    except NoPrices:
        raise InputError(f"{path} lists no deposit. Each line needs {_EXAMPLE}") from None
    except Unreadable as error:
        place = "" if error.row is None else f", {table.place(error.row)}"
        problem = str(error).removesuffix("; choose one with --symbol")
        raise InputError(f"{path}{place}{',' if problem.startswith('line ') else ':'} {problem}") from None


def _table(path: Path) -> "Table":
    from agent.tables.delimited import strict_table
    from agent.tables.encodings import as_text
    from agent.tables.structured import ArrowTable, is_arrow, is_json, json_table
    from agent.tables.unpack import unpack_file
    from agent.tables.workbook import is_workbook, sheets

    files = unpack_file(path, MAX_BYTES)
    _, data = next(files)
    if next(files, None):
        raise Unreadable("it holds several files; unpack it, and give the one with the deposits")
    if is_arrow(data):
        return ArrowTable(data)
    if is_workbook(data):
        if len(texts := [text.decode() for _, text in sheets(data)]) > 1:
            raise Unreadable("it has several sheets; save the one with the deposits by itself")
        return strict_table("".join(texts), _named_columns, _HEADER, workbook=True)
    text = as_text(data, "utf-8")  # times and amounts are ASCII, so a code page can spoil only what is not read
    if is_json(data := text.encode()) and text.rstrip().endswith(("]", "}")):
        return json_table(data, None, exact=True)
    return strict_table(text, _named_columns, _HEADER)


def _named_columns(names: Sequence[str]) -> list[int]:
    """The columns of the time and the amount, or none unless both have a name that is known."""
    names = [name.lower() for name in names]
    found = [[names.index(name) for name in known if name in names] for known in _NAMES]
    return [columns[0] for columns in found] if all(found) else []


def _deposits(table: "Table") -> list[Deposit]:
    import polars as pl

    from agent.tables.numbers import exact_numbers, first_true
    from agent.tables.times import read_unordered_times

    if not (table.sample and table.sample[0]):
        raise NoPrices("it is empty")
    if not (wanted := _named_columns(table.names)) and table.names != ["", ""]:
        raise Unreadable(f"its columns are {table.listed(range(len(table.names)))}. {_HEADER}")
    written, amounts = table.load(dict.fromkeys(wanted or (0, 1), pl.String())).values()
    if len(amounts) > MAX_ROWS:
        raise Unreadable(f"it is past the limit of {MAX_ROWS:,} rows")
    amounts = amounts.cast(pl.String).fill_null("")
    if (row := first_true((amounts == "") | written.is_null())) is not None:
        raise Unreadable(f"it needs {_EXAMPLE}", row)
    try:
        times_us, are_standard = read_unordered_times(written.rename(table.names[wanted[0]] if wanted else ""))
    except Unreadable as error:
        raise Unreadable(f"{error}{f'. {_HEADER}' * (not wanted)}", error.row) from None
    european = "semicolons" in table.kind or (table.kind.startswith("text") and not are_standard)
    deposits = list(map(Deposit, times_us, exact_numbers(amounts.to_list(), european)))
    for row, deposit in enumerate(deposits):
        if deposit.amount > LARGEST_AMOUNT:
            raise Unreadable(f"the amount {excerpt(amounts[row])} is over 1e15", row)
    return deposits
