"""A file as columns, before anything is known of what they mean."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence

import polars as pl

from agent.core.errors import excerpt
from agent.tables.options import Unreadable

SAMPLE_ROWS = 300
BLANKS = (
    "",
    "nan",
    "null",
    "none",
    "na",
    "n/a",
    "#n/a",
    "nat",
    "-",
    "--",
    ".",
    "#n/a n/a",
    "n.a.",
    "nd",
    "n/d",
    "---",
    "–",
    "—",
)


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


def is_hollow(cells: Iterable[str]) -> bool:
    """Whether all of them are blank or 0."""
    return all(is_blank(cell) or not cell.strip("0.,") for cell in cells)


def mostly(cells: Sequence[str], test: Callable[[str], bool]) -> bool:
    filled = [cell for cell in cells[:40] if not is_blank(cell)] or [cell for cell in cells if not is_blank(cell)]
    return bool(filled) and 2 * sum(map(test, filled)) >= len(filled)


def rows_in_words(counts: Mapping[str, int]) -> str:
    """Rows by the reason for which they were left out, as in "2 rows: empty; 1 row: a total"."""
    return "; ".join(f"{count:,} row{'s' * (count != 1)}: {why}" for why, count in counts.items())


class Table(ABC):
    """A file's columns: their names, a sample of their cells, and a way to load them whole."""

    names: list[str]  # "" where a column has none
    sample: list[list[str]]  # the first rows, by column
    kind: str
    skipped: dict[str, int]
    about: Sequence[str] = ()  # what the file says of itself, in titles, notes and metadata
    quotes_numbers = False
    chose_symbol = False  # it is the one of the file's several tables that has the symbol which was asked for

    @abstractmethod
    def load(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series]:
        """Whole columns. The types are only preferred: a column that does not fit its type comes as text."""

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def named(self, name: str | None, flag: str) -> int | None:
        """The column that a flag chooses, by its name or by its number from 1."""
        if not name:
            return None
        matches = [index for index, own in enumerate(self.names) if own.lower() == name.strip().lower()]
        if not matches and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if len(matches) != 1:
            raise Unreadable(
                f"{flag} {excerpt(name)!r} does not name one of the columns {self.listed(range(len(self.names)))}"
            )
        return matches[0]

    def listed(self, columns: Iterable[int]) -> str:
        return excerpt(
            ", ".join(f"{at + 1} ({self.names[at]})" if self.names[at] else str(at + 1) for at in columns), 240
        )


class FrameTable(Table):
    """A table whose columns are in memory already."""

    def __init__(
        self, kind: str, names: Sequence[str], columns: Sequence[pl.Series], lines: Sequence[int] = ()
    ) -> None:
        self.kind, self.names, self.skipped = kind, list(names), {}
        self._columns, self._lines = columns, lines
        self.sample = [_as_text(column.head(SAMPLE_ROWS)) for column in columns]
        if any(map(is_hollow, self.sample)):  # a column may begin late
            for cells, column in zip(self.sample, columns, strict=True):
                cells += _as_text(column.slice(SAMPLE_ROWS).tail(SAMPLE_ROWS))

    def load(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series]:
        return {index: self._columns[index] for index in wanted}

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}" if self._lines else super().place(row)


def _as_text(head: pl.Series) -> list[str]:
    if isinstance(head.dtype, pl.Datetime):
        head = head.dt.replace_time_zone(None)
    return ["" if value is None else str(value).strip() for value in head.to_list()]
