"""What the user can say to settle an ambiguous file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    time_column: str | None = None  # a name, or a number from 1
    price_column: str | None = None
    symbol: str | None = None
    date_order: str | None = None  # dmy, mdy or ymd
    time_unit: str | None = None  # s, ms, us or ns
    decimal: str | None = None  # point or comma
    timezone: str | None = None  # of times written without an offset


class Unreadable(ValueError):
    """A problem with a file. `row` counts its data rows from 0; the caller adds the file's name and the line."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem)
        self.row = row


class NoPrices(Unreadable):
    """The file holds no prices. Among several files, such a one is passed over."""
