"""What the user can say to settle an ambiguous file."""

from dataclasses import dataclass, replace

from agent.core.errors import InputError, excerpt

CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("s", "ms", "us", "ns", "days"),
    "decimal": ("point", "comma"),
}


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices for reading a file. None leaves a choice to the reader."""

    time_column: str | None = None  # a name, or a number from 1
    price_column: str | None = None
    symbol: str | None = None
    date_order: str | None = None  # dmy, mdy or ymd
    time_unit: str | None = None  # s, ms, us or ns since 1970, or a spreadsheet's days
    decimal: str | None = None  # point or comma
    timezone: str | None = None  # of times written without an offset
    price_scale: float | None = None  # a factor on every price
    sheet: str | None = None  # of a workbook
    ranges: bool = False  # whether to read the highs and lows of bars too, which only resting orders need
    forecasts: bool = False  # whether the file holds forecasts, so that no actual price may be taken from it
    borrowed: bool = False  # whether the choices were made for the prices, and so hold only where they fit this file

    def __post_init__(self) -> None:
        if self.price_scale is not None and not 1e-30 <= self.price_scale <= 1e30:
            raise InputError(f"--price-scale must be a factor above 0, such as 1e-8, not {self.price_scale}")
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {excerpt(value)!r}")

    @property
    def sheet_advice(self) -> str:
        return "save one by itself" if self.borrowed else "choose one with --sheet"

    def lent(self, column: str | None = None) -> "ReadOptions":
        """These choices for a file of deposits or forecasts that goes with the prices. `column` has its numbers."""
        return replace(self, price_column=column, price_scale=None, sheet=None, ranges=False, borrowed=True)


class Unreadable(ValueError):
    """A problem with a file. `row` counts its data rows from 0; the caller adds the file's name and the line."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem)
        self.row = row


class NoPrices(Unreadable):
    """The file holds no prices. Among several files, such a one is passed over."""
