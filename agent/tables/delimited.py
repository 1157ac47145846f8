"""Tables in CSV and other delimited text.

Polars reads a regular file; the csv module reads the others, and can say which line is wrong.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import polars as pl

from agent.core.errors import excerpt
from agent.tables.numbers import looks_numeric, split_amount
from agent.tables.options import NoPrices, Unreadable
from agent.tables.table import SAMPLE_ROWS, Table, is_blank, is_hollow
from agent.tables.time_forms import is_date_in_parts, looks_like_day_number, looks_like_time
from agent.tables.words import begins_a_total, known_name

MAX_LINE_BYTES = 65_536
MOST_NOTES = 60  # lines at the end that are searched for a total
_COMMENT = r"^#(?:[^A-Z#]|[A-Z][a-z]|$)"  # not a spreadsheet's #VALUE! or ####
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def _is_data(row: Sequence[str], is_number: Callable[[str], object] = looks_numeric) -> bool:
    if any(map(looks_like_time, row)):
        return sum(bool(is_number(cell)) or looks_like_time(cell) for cell in row) > 1
    numbers = sum(map(looks_numeric, row))
    in_parts = numbers > 3 and any(is_date_in_parts(row[at : at + 3]) for at in range(len(row) - 2))
    is_split = not any(";" in cell or "\t" in cell for cell in row)
    return in_parts or (is_split and numbers > 1 and looks_like_day_number(next(filter(None, row))))


def _is_date(cell: str) -> bool:
    """Whether a cell is a time that is no plain number. A sum can be as large as a time since 1970."""
    return looks_like_time(cell) and not cell.replace(".", "", 1).isdigit()


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    def cells(line: str) -> list[str]:
        line = line.strip() if separator == " " else line
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]

    return [cells(line) for line in lines]


def _body(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if any(row) and not re.match(_COMMENT, row[0])]


def _has_only_a_time(row: Sequence[str]) -> bool:
    return len(row) > 1 and looks_like_time(row[0]) and all(map(is_blank, row[1:]))


def _may_be_data(row: Sequence[str]) -> bool:
    """Whether a row could be data, even damaged data, which is then refused and not taken for a header."""
    return any(looks_numeric(cell) or looks_like_time(cell) for cell in row) or bool(
        row and re.match(r"\d\S*\d\d", row[0])
    )


def _line_at(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1


def _width(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


class Delimited(Table):
    """A table in delimited text, whose separator, header and closing notes are worked out from its lines."""

    def __init__(self, data: bytes, workbook: bool = False, of_amounts: bool = False) -> None:
        """Finds the layout of UTF-8 text.

        A sheet of a `workbook` is separated by bars, and has rows in place of lines. In a table `of_amounts`, a number
        may have a sign and a unit, as in "-0.5 BTC", and a row may leave out its last cells.
        """
        self._of_amounts, self._numbers = of_amounts, "an amount" if of_amounts else "a price"
        self._is_data = partial(_is_data, is_number=split_amount) if of_amounts else _is_data
        data = data.rstrip(b"\0") if data.endswith(b"\0") else data
        _check_line_lengths(data)
        self.skipped = {}
        self._data, self._line_numbers, self._unit = data, list[int](), "row" if workbook else "line"
        stream = io.BytesIO(data)
        lines = [
            line.decode().replace("\r", "").rstrip("\n") for _ in range(SAMPLE_ROWS) if (line := stream.readline())
        ]
        if any("\0" in line for line in lines):
            raise Unreadable(f"it is not a {'table' if of_amounts else 'price file'}: it holds binary data")
        if (at := data.find(b"\0")) >= 0:
            raise Unreadable(f"line {_line_at(data, at)} is damaged: it holds zero bytes")
        if not any(lines) and not data.strip():
            raise NoPrices("it is empty")
        self._separator = max(
            "|" if workbook else _SEPARATORS,
            key=lambda mark: (
                sum(map(self._is_data, _split(lines[:60], mark))),
                mark != " " and all(mark in s for s in lines[-3:]),
            ),
        )
        self.kind = f"text, separated by {_SEPARATORS[self._separator]}"
        notes = self._cut_notes()
        if len(self._data) < len(data):
            data, lines = self._data, lines[: self._data.count(b"\n", 0, stream.tell())]
        rows = _split(lines, self._separator)
        self._headers, self._first = self._find_header(rows)
        self.about = [
            line
            for line, row in zip(lines[: self._first], rows, strict=False)
            if row != next(iter(self._headers), None)
        ] + notes
        self.quotes_numbers = any(re.search(r'"[\d.]+"', line) for line in lines[self._first :][:1])
        body = _body(rows[self._first :])
        if not body or any(map(is_hollow, zip(*body, strict=False))):  # a column may begin late
            tail = data[max(stream.tell(), len(data) - MAX_LINE_BYTES) :].decode(errors="replace").replace("\r", "")
            body += _body(_split(tail.split("\n")[1:-1][-SAMPLE_ROWS:], self._separator))
        if not body:
            if below := _body(
                [row for row in rows[rows.index(self._headers[0]) + 1 :] if any(map(str.isdigit, "".join(row)))]
            ):
                shown = excerpt(self._separator.join(below[0]))
                raise Unreadable(f"no row below its header has both a time and {self._numbers}. The first is {shown!r}")
            raise NoPrices("it is empty but for its header: there are no rows of prices")
        self.dated_rows = sum(map(_is_data, body))  # in the sample
        self._fields = Counter(map(len, body)).most_common(1)[0][0]
        self.names = self._name_columns(body)
        self.sample = [[row[index] if index < len(row) else "" for row in body] for index in range(len(self.names))]

    def _cut_notes(self) -> list[str]:
        """Takes the totals and notes that follow the last row of data off the end, and gives them."""
        end, notes = len(self._data), list[str]()
        while len(notes) < MOST_NOTES and end:
            start = self._data.rfind(b"\n", 0, end - 1) + 1
            line = self._data[start:end].decode(errors="replace").replace("\r", "").strip("\n")
            row = _split([line], self._separator)[0]
            if not self._is_a_note(filled := [cell for cell in row if cell]) or line.count('"') % 2:
                if _may_be_data(filled) and (count := sum(bool(each.strip(self._separator)) for each in notes)):
                    self._data, self.skipped["a total or a note below the data"] = self._data[:end], count
                break
            end = start
            notes.append(line)
        return notes

    def _is_a_note(self, cells: list[str]) -> bool:
        if not cells or any(map(_is_date, cells)):
            return not cells
        if begins_a_total(cells[0]) and self._data.count(cells[0].encode()) < 4:  # or it is a symbol, such as TOTAL
            return True
        is_sentence = len(re.findall(r"[^\W\d]{3,}", cells[0])) > 2 or bool(re.match(r"\(?\d\d?\) *[^\W\d]", cells[0]))
        return (is_sentence or not re.match(r"\W*\d", cells[0])) and not any(map(looks_numeric, cells[1:]))

    def _find_header(self, rows: list[list[str]]) -> tuple[list[list[str]], int]:
        """The header rows, the one with the names first, and where the data begins."""
        found = next(
            (index for index, row in enumerate(rows) if self._is_data(row) and not self._is_title(rows, index)), None
        )
        above = rows[:found] if found is not None else rows[:20]
        scores = [sum(map(known_name, row)) * (_width(row) > 1) for row in above]
        if any(scores):
            named = max(range(len(above)), key=lambda index: (scores[index], index))
            first = named + 1
            while first < len(above) and not _may_be_data(rows[first]):
                first += 1
            before = [row for row in above[max(0, named - 1) : named] if row and row[0] == "Ticker"]
            names = rows[named][1:] if self._separator == " " and rows[named][0] == "#" else rows[named]
            return [names, *before, *filter(any, rows[named + 1 : first])], first
        if found is None:
            found = next((index for index, row in enumerate(rows) if _has_only_a_time(row)), None)
        if found is None:
            question = "" if self._of_amounts else ". Is it a price file?"
            raise Unreadable(f"no row has both a time and {self._numbers}{question}")
        while found and len(rows[found - 1]) == len(rows[found]) and _may_be_data(rows[found - 1]):
            filled = [cell for cell in rows[found - 1] if cell]
            if filled == [str(number) for number in range(len(filled))]:  # columns named by number
                return [], found
            found -= 1
        header = next(filter(any, reversed(rows[:found])), [])
        return [header] if _width(header) > 1 and len(header) == len(rows[found]) else [], found

    @staticmethod
    def _is_title(rows: list[list[str]], index: int) -> bool:
        """Whether a row is a title, such as 'Exported,2026-01-05,200', before the first row of names."""
        named = [sum(map(known_name, row)) > 1 for row in rows[: index + 4]]
        return (
            index < 10
            and not any(named[:index])
            and any(named[index + 1 :])
            and not any(map(_is_data, rows[index + 1 : named.index(True)]))
        )

    def _name_columns(self, body: list[list[str]]) -> list[str]:
        if not self._headers:
            return [""] * self._fields
        names, *others = self._headers
        if self._separator == " " and self._fields == len(names) + 1 and re.fullmatch(r"\d\d?:[\d:.]+", body[0][1]):
            names = [names[0], "time", *names[1:]]
        elif (
            self._fields == len(names) + 1
            and body[0][-1]
            and looks_like_time(body[0][0]) != known_name(names[0], "time")
        ):
            names = ["", *names]  # an index column without a name
        names = [*names, *[""] * (self._fields - len(names))][: max(_width(names), min(len(names), self._fields))]
        return [
            " ".join([name, *(row[index] for row in others if index < len(row))]).strip()
            for index, name in enumerate(names)
        ]

    def place(self, row: int) -> str:
        return f"{self._unit} {self._line_numbers[row] if self._line_numbers else self._first + row + 1}"

    def load(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series]:
        last = self._data[self._data.rfind(b"\n") + 1 :]
        if last.count(b'"') % 2 and re.search(rb'(^|[,;\t| ])"[^"]*$', last):
            raise Unreadable(
                f"line {_line_at(self._data, len(self._data))} is cut off: it opens a quote that it does not close"
            )
        for types in (wanted, dict.fromkeys(wanted, pl.String())):
            if (columns := self._load_regular(types)) is not None:
                return columns
        return self._load_any(list(wanted))

    def _load_regular(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series] | None:
        """The wanted columns as polars reads them, or None unless every line is a row with all its fields."""
        data, fields = self._data, len(self.names)
        if self._separator == " " or fields != self._fields:
            return None
        start = 0
        for _ in range(self._first):
            start = data.index(b"\n", start) + 1
        quoted = data.find(b'"', start) >= 0
        read = sorted({*wanted, fields - 1})
        schema = {str(index): wanted.get(index, pl.String()) for index in range(fields)}
        try:
            frame = pl.read_csv(
                data,
                has_header=False,
                separator=self._separator,
                skip_lines=self._first,
                schema=schema,
                columns=None if quoted else read,
                quote_char='"' if quoted else None,
            )
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None
        if quoted:
            regular = not frame[:, -1].has_nulls() and len(frame) == _count(data, start, "\n") + (data[-1:] != b"\n")
        else:
            regular = _count(data, start, self._separator) == len(frame) * (fields - 1)
            if regular and frame[:, -1].has_nulls():  # a short row, for which a long one may make up
                regular = _has_even_rows(data, start, self._separator, fields)
        columns = {index: frame[str(index)] for index in wanted}
        texts = [column for column in columns.values() if column.dtype == pl.String]
        strays = any(
            (column.str.contains(_COMMENT) | column.is_in(self._headers[0] if self._headers else [])).any()
            for column in texts
        )
        return columns if regular and not strays else None

    def _load_any(self, wanted: list[int]) -> dict[int, pl.Series]:
        stream = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="\n")
        lines = (line.replace("\r", "") for number, line in enumerate(stream) if number >= self._first)
        reader = csv.reader(
            (line.strip() for line in lines) if self._separator == " " else lines,
            delimiter=self._separator,
            skipinitialspace=True,
            strict=False,
        )
        self._line_numbers = []
        columns: dict[int, list[str]] = {index: [] for index in wanted}
        skipped, fields = Counter[str](), min(self._fields, len(self.names))
        note_line, end = None, self._first
        try:
            for row in reader:
                line, end = end + 1, self._first + reader.line_num
                if end > line and any(
                    _is_data(part.split(self._separator)) for cell in row for part in cell.split("\n")[1:]
                ):
                    raise Unreadable(f"line {line} opens a quote that it does not close")
                if all(is_blank(cell.strip()) for cell in row):
                    skipped["empty"] += 1
                elif re.match(_COMMENT, row[0]) or (
                    self._headers
                    and row[0].strip() == self._headers[0][0]
                    and [cell.strip() for cell in row] in self._headers
                ):
                    skipped["a comment, or the header again"] += 1
                elif _width(row) == 1 and not re.match(r"\W*\d", row[0]):
                    skipped["a note below the data"] += 1
                    note_line = note_line or line
                elif note_line:
                    raise Unreadable(
                        f"line {note_line} is text among the rows of {'amounts' if self._of_amounts else 'prices'}"
                    )
                elif _width(row) > len(self.names) or (len(row) > self._fields and self._may_have_spilled(row)):
                    raise Unreadable(
                        f"line {line} has {len(row)} fields where {len(self.names)} are expected. Does a "
                        "number hold the separator without quotes?"
                    )
                elif len(row) < fields and self._is_cut_off(row, max(wanted), line):
                    raise Unreadable(f"line {line} is cut off: it has {len(row)} of {fields} fields")
                else:
                    self._line_numbers.append(line)
                    for index, column in columns.items():
                        column.append(row[index] if index < len(row) else "")
        except csv.Error as error:
            raise Unreadable(f"line {end + 1} cannot be split: {error}") from None
        self.skipped |= skipped
        return {index: pl.Series(column, dtype=pl.String) for index, column in columns.items()}

    def ends_in_a_cut_time(self) -> bool:
        """Whether an unended last line has less of a time than the line above, given that times are the last field."""
        if self._data.endswith(b"\n"):
            return False
        lines = self._data[-2 * MAX_LINE_BYTES :].decode(errors="replace").splitlines()[-2:]
        cells = [re.sub(r"(:\d\d|\d{9})\.\d*", r"\1", row[-1]) for row in _split(lines, self._separator) if row]
        groups = [re.findall(r"\d+", cell) for cell in cells]
        if len(groups) < 2 or not all(groups):
            return False
        above, last = groups
        if len(above) == len(last) == 1 and len(last[0]) > 9 and (len(above[0]) - len(last[0])) % 3 == 0:
            return False  # a coarser unit
        return (len(last), len(last[-1])) < (len(above), len(above[-1]))

    def _may_have_spilled(self, row: Sequence[str]) -> bool:
        return self._separator == "," and bool(re.search(r"(^|,)[1-9]\d{0,2},\d{3}(\.\d+)?(,|$)", ",".join(row)))

    def _is_cut_off(self, row: Sequence[str], last_wanted: int, line: int) -> bool:
        """Whether a short row has lost some of its cells."""
        if self._of_amounts:  # whose reader refuses a row that lacks its time or its amount
            return len(row) <= last_wanted and line == self._lines
        return len(row) <= last_wanted + 1 or not self._is_ragged()

    @cached_property
    def _lines(self) -> int:
        return _line_at(self._data, len(self._data))

    def _is_ragged(self) -> bool:
        """Whether short rows are to be expected.

        Spreadsheets may leave out empty cells at the end of a row. A file that ends mid-line was cut instead.
        """
        return self._data.endswith(b"\n") and self.sample[-1].count("") > 1


def _count(data: bytes, start: int, character: str) -> int:
    view, step = np.frombuffer(data, np.uint8, offset=start), 1 << 18
    return sum(int(np.count_nonzero(view[at : at + step] == ord(character))) for at in range(0, len(view), step))


def _has_even_rows(data: bytes, start: int, separator: str, fields: int) -> bool:
    row = separator.encode() * (fields - 1) + b"\n"
    skeleton = data[start:].translate(None, bytes(set(range(256)) - set(row))).removesuffix(b"\n") + b"\n"
    return skeleton == row * (len(skeleton) // fields)


def _check_line_lengths(data: bytes) -> None:
    at = 0
    while len(data) - at > MAX_LINE_BYTES:
        end = data.rfind(b"\n", at, at + MAX_LINE_BYTES + 1)
        if end < 0:
            raise Unreadable(f"line {_line_at(data, at)} is longer than the limit of {MAX_LINE_BYTES:,} bytes")
        at = end + 1
