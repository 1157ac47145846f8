"""A file of deposits: a list of times and amounts, a pool's payouts, or the ledger of an exchange or a wallet.

The modules that read tables are imported where they are used, so that polars is loaded only when there is such a file.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, localcontext
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from agent.core.errors import InputError, excerpt
from agent.core.money import ZERO
from agent.tables.coins import unit_of
from agent.tables.options import NoPrices, ReadOptions, Unreadable

if TYPE_CHECKING:
    import polars as pl

    from agent.tables.deposit_rows import Row
    from agent.tables.table import Table
    from agent.tables.time_columns import TimeColumns

MAX_BYTES = 20 << 20
MAX_ROWS = 2_000_000  # more than a CSV file of that size can hold
_EXAMPLE = "a time and an amount, as in 2026-01-05T09:30:00Z,0.25"


class Deposit(NamedTuple):
    """What came into the account at one time. It is negative for a fee that has no deposit at its time."""

    time_us: int
    amount: Decimal


@dataclass(frozen=True)
class DepositFile:
    """A file's deposits, oldest first, and how they were read."""

    deposits: list[Deposit]
    coin: str | None  # None if neither a position nor the file names one
    name: str
    format: str
    time_column: str
    time_format: str
    zone: str
    amount_column: str
    remarks: list[str]
    skipped: dict[str, int]

    @property
    def total(self) -> Decimal:
        with localcontext(prec=100):
            return sum((deposit.amount for deposit in self.deposits), ZERO)

    def taken_as(self) -> str:
        """A sentence on the columns and rows that were used."""
        from agent.tables.table import rows_in_words

        total = " ".join(filter(None, [f"{self.total:f}", self.coin]))
        ways = [f"time = {excerpt(self.time_column)} ({self.time_format})", f"zone = {self.zone}"]
        ways += [f"amount = {excerpt(self.amount_column)}", *self.remarks]
        skipped = f" Left out: {rows_in_words(self.skipped)}." * bool(self.skipped)
        name = excerpt(Path(self.name).name)
        return f"Deposits: {len(self.deposits):,} from {name}, {total} in all, with {'; '.join(ways)}.{skipped}"


def read_deposits(path: Path) -> list[Deposit]:
    """The deposits, oldest first, as `read_deposit_file` reads them without a position."""
    return read_deposit_file(path).deposits


def read_deposit_file(path: Path, coin: str | None = None, options: ReadOptions | None = None) -> DepositFile:
    """The booked deposits of `coin`. Without one, they are those of the file's only coin, or else of BTC.

    A row that is not surely understood is refused, since it would change what is sold. `options.price_column` chooses
    the column of amounts.
    """
    options = options or ReadOptions()
    try:
        table = _table(path, options)
        return _read(str(path), table, coin and unit_of(coin).coin, options)
    except NoPrices:
        raise InputError(f"{path} lists no deposit. Each line needs {_EXAMPLE}") from None
    except Unreadable as error:
        place = "" if error.row is None else f", {table.place(error.row)}"
        problem = str(error).replace("choose one with --symbol", "put the deposits into one list")
        raise InputError(f"{path}{place}{',' if problem.startswith('line ') else ':'} {problem}") from None


def _table(path: Path, options: ReadOptions) -> "Table":
    from agent.tables.delimited import Delimited
    from agent.tables.encodings import as_utf8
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
        texts = {title: text for title, text in sheets(data) if (options.sheet or title).lower() == title.lower()}
        if not texts and options.sheet:
            raise Unreadable(f"--sheet {excerpt(options.sheet)!r} is not one of its sheets")
        dated = {title: text for title, text in texts.items() if re.search(rb"\d[^|\n]{0,40}\|.*\d", text)}
        if len(dated) > 1:
            raise Unreadable(f"it has several sheets ({excerpt(', '.join(dated), 240)}); {options.sheet_advice}")
        title, text = next(iter(dated.items()), ("", b""))
        table = Delimited(as_utf8(text), workbook=True, of_amounts=True)
        table.kind = f"Excel, sheet {excerpt(title)}"
        return table
    if is_json(data := as_utf8(data).replace(b"\x1a", b"")) and data.rstrip().endswith((b"]", b"}")):
        return json_table(data, "deposits", exact=True)
    return Delimited(data, of_amounts=True)


def _read(name: str, table: "Table", coin: str | None, options: ReadOptions) -> DepositFile:
    import polars as pl

    from agent.tables.deposit_columns import deposit_layout
    from agent.tables.deposit_rows import Selection
    from agent.tables.table import rows_in_words
    from agent.tables.time_columns import fitting

    if not (table.sample and table.sample[0]):
        raise NoPrices("it is empty")
    layout = deposit_layout(table, options := fitting(options, table), coin)
    columns = table.load(dict.fromkeys(layout.indexes, pl.String()))
    if len(columns[layout.amount]) > MAX_ROWS:
        raise Unreadable(f"it is past the limit of {MAX_ROWS:,} rows")
    cells = {
        at: column.cast(pl.String).str.strip_chars(' \t"').fill_null("").to_list() for at, column in columns.items()
    }
    chosen = Selection(table, layout, cells, options, coin)
    if not any(row.amount >= 0 for row in chosen.rows):
        if not (skipped := +chosen.skipped):
            raise NoPrices("it is empty")
        raise Unreadable(f"it lists no booked deposit{f' of {coin}' * bool(coin)}. Left out: {rows_in_words(skipped)}")
    times_us, time_format, zone = _times(table, layout.time, columns, chosen.rows, options)
    remarks = [f"coin = {excerpt(table.label(layout.coin))}"] if layout.coin is not None else []
    if fees := sum(row.amount < 0 for row in chosen.rows):
        chosen.remarks.append(f"fees in {fees:,} row{'s' * (fees > 1)} are taken off")
    return DepositFile(
        _net_of_fees([Deposit(times_us[row.number], row.amount) for row in chosen.rows]),
        chosen.coin,
        name,
        table.kind,
        layout.time.label(table),
        time_format,
        zone,
        table.label(layout.amount),
        remarks + chosen.remarks,
        dict(+chosen.skipped),
    )


def _times(
    table: "Table", source: "TimeColumns", columns: Mapping[int, "pl.Series"], rows: list["Row"], options: ReadOptions
) -> tuple[list[int], str, str]:
    """The times by row, how they were written, and their zone. Rows that are left out help to settle a date's order."""
    import polars as pl

    from agent.tables.time_columns import read_zoned
    from agent.tables.time_forms import looks_like_date
    from agent.tables.times import standard_times

    taken, written = {row.number for row in rows}, columns[source.date[0]].cast(pl.String).str.strip_chars()
    unused = pl.Series([at not in taken and not looks_like_date(cell or "") for at, cell in enumerate(written)])
    own = {index: columns[index].set(unused, None) for index in source.indexes}
    try:
        times, how, zone = read_zoned(table, source, own, options)
    except Unreadable:
        if options.timezone or source.clock or (mixed := standard_times(written.set(unused, None))) is None:
            raise
        times, how, zone = mixed, "in several standard forms", "UTC, unless a time has its own"
    found = times.to_list()
    if undated := [number for number in taken if found[number] is None]:
        raise Unreadable("it has an amount but no time", min(undated))
    return found, how, zone


def _net_of_fees(entries: list[Deposit]) -> list[Deposit]:
    """The entries in order, with each fee taken off a deposit of the same time."""
    net: list[Deposit] = []
    for time_us, amount in sorted(entries, key=lambda entry: (entry.time_us, entry.amount < 0, entry.amount)):
        if amount < 0 and net and net[-1].time_us == time_us:
            amount += net.pop().amount
        net.append(Deposit(time_us, amount))
    return net
