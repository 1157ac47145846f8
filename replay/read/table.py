"""A file as columns, before anything is known of what they mean."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import polars as pl

SAMPLE_ROWS = 300
BLANKS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "nat", "-", "--", ".")


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS


class Table(ABC):
    names: list[str]  # "" where a column has none
    sample: list[list[str]]  # the first rows, by column
    kind: str
    skipped: dict[str, int]

    @abstractmethod
    def load(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series]:
        """Whole columns. The types are hopes: a column that does not fit its type comes as text."""

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


class FrameTable(Table):
    def __init__(
        self, kind: str, names: Sequence[str], columns: Sequence[pl.Series], lines: Sequence[int] = ()
    ) -> None:
        self.kind, self.names, self.skipped = kind, list(names), {}
        self._columns, self._lines = columns, lines
        self.sample = [_as_text(column.head(SAMPLE_ROWS)) for column in columns]
        if any(all(map(is_blank, cells)) for cells in self.sample):  # a column may begin late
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
