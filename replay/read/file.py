"""The reading of one file, from bytes to ticks."""

import itertools
from dataclasses import replace

from agent.core.errors import InputError, excerpt
from agent.daemon.recorder import TITLE
from agent.tables.delimited import Delimited
from agent.tables.encodings import as_utf8
from agent.tables.evidence import LEAD, Ballot
from agent.tables.options import NoPrices, ReadOptions, Unreadable
from agent.tables.structured import ArrowTable, is_arrow, is_json, json_table
from agent.tables.table import Table
from agent.tables.workbook import is_workbook, sheets
from replay.read.columns import symbol_key as symbol_key
from replay.read.merge import merge
from replay.read.reading import RECORDING, Part
from replay.read.reading import Empty as Empty
from replay.read.reading import Reading as Reading
from replay.read.ticks import read_ticks

NOTE_LINES = 30  # so many lines at the top of a sheet without prices are read as notes on the other sheets


def read_file(name: str, data: bytes, options: ReadOptions) -> Part:
    """Reads a file's ticks. Times come out in order, and equal ones in the order of the file."""
    try:
        if is_workbook(data):
            return _read_workbook(name, data, options)
        arrow = is_arrow(data)
        data = data if arrow else as_utf8(data)
        if not data or data.isspace():
            raise NoPrices("it is empty")
        table = ArrowTable(data) if arrow else json_table(data, options.symbol) if is_json(data) else _text_table(data)
    except Unreadable as error:
        raise _refusal(name, error) from None
    except MemoryError:
        raise InputError(f"{name} does not fit in memory") from None
    return read_table(name, table, options, data)


def read_table(name: str, table: Table, options: ReadOptions, data: bytes = b"") -> Part:
    """Reads a table's ticks. `data` is the file that the table came from, if it has one."""
    try:
        if not table.sample or not table.sample[0]:
            raise NoPrices("it is empty: there are no rows of prices")
        return read_ticks(name, table, data, options)
    except Unreadable as error:
        raise _refusal(name if error.row is None else f"{name}, {table.place(error.row)}", error) from None


def _text_table(data: bytes) -> Delimited:
    """The table of a CSV file. If that is a recording, a crash may have cut its last line."""
    if not data.startswith(TITLE.rstrip(b"0123456789\n")):
        return Delimited(data)
    if not data.startswith(TITLE):
        raise Unreadable("this recording has a newer format; upgrade ota-agent")
    end = data.rfind(b"\n") + 1
    table = Delimited(data[:end])
    table.kind = RECORDING
    if data[end:].strip(b"\0"):
        table.skipped = {"cut off by a crash": 1} | table.skipped
    return table


def _refusal(place: str, error: Unreadable) -> InputError:
    return (Empty if isinstance(error, NoPrices) else InputError)(f"{place}: {error}")


def _read_workbook(name: str, data: bytes, options: ReadOptions) -> Part:
    """Reads a workbook's ticks.

    Sheets that continue one another are joined. Of others, the one with nearly all the rows is taken.
    """
    texts = {title: as_utf8(text) for title, text in sheets(data)}
    titles = _wanted_sheets(list(texts), options)
    tables: dict[str, Delimited | InputError] = {}
    for title in texts:
        try:
            tables[title] = table = Delimited(texts[title], workbook=True)
            table.kind, table.chose_symbol = f"Excel, sheet {excerpt(title)}", len(titles) < len(texts)
        except Unreadable as error:
            tables[title] = _refusal(f"{name}, sheet {excerpt(title)}", error)
    rows = {title: own.dated_rows if isinstance(own := tables[title], Delimited) else 0 for title in texts}
    notes = [
        line for title, text in texts.items() if rows[title] < 3 for line in text.decode().splitlines()[:NOTE_LINES]
    ]
    ballot = Ballot(titles)
    ballot.weigh(LEAD, lambda title: rows[title] >= 3 or 5 * rows[title] > max(rows[each] for each in titles))
    parts = []
    for title in ballot.front() if max(ballot.points.values()) else titles[:1]:
        if isinstance(found := tables[title], InputError):
            raise found
        found.about = [*found.about, *notes]
        try:
            parts.append(read_table(f"{name}, sheet {excerpt(title)}", found, options))
        except InputError as error:
            advice = f". To read only another sheet, {options.sheet_advice}" * (len(ballot.front()) > 1)
            raise type(error)(f"{error}{advice}") from None
    return parts[0] if len(parts) == 1 else _continued(name, parts, options)


def _wanted_sheets(titles: list[str], options: ReadOptions) -> list[str]:
    if not titles:
        raise NoPrices("it is empty: no sheet holds anything")
    named = [title for title in titles if symbol_key(title) == symbol_key(options.sheet or options.symbol or "?") != ""]
    if options.sheet and not named:
        raise Unreadable(
            f"--sheet {excerpt(options.sheet)!r} is not one of its sheets: {excerpt(', '.join(titles), 240)}"
        )
    return named[:1] or titles


def _continued(name: str, parts: list[Part], options: ReadOptions) -> Part:
    parts = sorted(parts, key=lambda part: part[1][0])
    for (one, times, prices), (other, later_times, later_prices) in itertools.pairwise(parts):
        is_alike = (one.time_column, one.price_column, one.symbol) == (
            other.time_column,
            other.price_column,
            other.symbol,
        )
        if not (is_alike and times[-1] < later_times[0] and 2 / 3 < later_prices[0] / prices[-1] < 3 / 2):
            titles = excerpt(", ".join(part[0].format.removeprefix("Excel, sheet ") for part in parts), 240)
            raise Unreadable(f"several sheets hold prices ({titles}); {options.sheet_advice}")
    reasons = {why for reading, _, _ in parts for why in reading.skipped}
    skipped = {why: sum(reading.skipped.get(why, 0) for reading, _, _ in parts) for why in sorted(reasons)}
    ranges = tuple(each for reading, _, _ in parts for each in reading.ranges)
    whole = replace(parts[0][0], name=name, format=f"Excel, {len(parts)} sheets", skipped=skipped, ranges=ranges)
    return whole, *merge(parts)
