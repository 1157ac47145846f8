"""What a history looks like: its bar size, holes and jumps."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.core.errors import excerpt
from agent.core.times import DAY, SECOND, format_duration, iso, to_datetime
from agent.tables.table import rows_in_words
from replay.history import History
from replay.read.reading import RECORDING, Reading

JUMP = 1.25  # from one tick to the next, up or down
LISTED = 5


def _steps(times_us: NDArray[np.int64]) -> NDArray[np.int64]:
    every = max(1, len(times_us) // 20_000)
    return times_us[1::every] - times_us[:-1:every]


def _in_full(time_us: int) -> str:
    """A time in which a fraction of a second has all its six digits."""
    return to_datetime(time_us).isoformat().replace("+00:00", "Z")


def bar_size_us(times_us: NDArray[np.int64]) -> int | None:
    """The usual step, or None if the ticks are irregular, as trades are."""
    steps, counts = np.unique(_steps(times_us), return_counts=True)
    return int(steps[counts.argmax()]) or None if counts.size and counts.max() * 2 >= counts.sum() else None


@dataclass(frozen=True)
class Survey:
    """A history, with how its files were read and what is irregular in it."""

    history: History
    readings: list[Reading]
    skipped: dict[str, int]
    empty_files: int

    @cached_property
    def bar_us(self) -> int | None:
        return bar_size_us(self.history.times_us)

    @cached_property
    def holes(self) -> NDArray[np.intp]:
        """The ticks that a hole follows, longest first. Between trades, a hole is a day or 1,000 usual steps."""
        gaps = np.diff(self.history.times_us)
        usual_us = float(np.median(_steps(self.history.times_us))) if len(gaps) else 0
        at = np.flatnonzero(
            gaps
            > int(1.5 * self.bar_us if self.bar_us else min(max(DAY, 3 * usual_us), max(60 * SECOND, 1000 * usual_us)))
        )
        return at[np.argsort(-gaps[at], kind="stable")]

    @cached_property
    def jumps(self) -> NDArray[np.intp]:
        factors = self.history.prices[1:] / self.history.prices[:-1]
        at = np.flatnonzero((factors > JUMP) | (factors < 1 / JUMP))
        return at[np.argsort(-np.abs(np.log(factors[at])), kind="stable")]

    def notes(self) -> tuple[str, ...]:
        times, remarks = self.history.times_us, []
        if self.skipped:
            remarks.append(f"rows skipped: {sum(self.skipped.values()):,}")
        if self.empty_files:
            remarks.append(f"files without prices: {self.empty_files}")
        if len(self.holes):
            longest = format_duration(int(times[self.holes[0] + 1] - times[self.holes[0]]))
            remarks.append(f"holes: {len(self.holes):,}, the longest {longest}")
        if len(self.jumps):
            remarks.append(f"suspicious jumps: {len(self.jumps):,}")
        notes = [f"In the data, {'; '.join(remarks)}. `ota inspect` shows them."] if remarks else []
        return (*notes, f"Checksum: {self.history.checksum}") if self.history.checksum else tuple(notes)

    def taken_as(self) -> str | None:
        """A sentence on how the files were read.

        None for our own downloads and recordings, of which nothing has to be worked out.
        """
        ways = dict.fromkeys(
            f"time = {excerpt(each.time_column)} ({each.time_format}); zone = {each.zone}; price = "
            f"{excerpt(each.price_column)} ({each.price_format})"
            + f"; format = {each.format}"
            * each.format.startswith("Excel")
            for each in self.readings
            if not (each.checksum or each.format == RECORDING)
        )
        others = f" Other files differ, in {len(ways) - 1} more ways; `ota inspect` shows them." * (len(ways) > 1)
        return f"Read with {next(iter(ways))}.{others}" if ways else None

    def taken_as_forecasts(self) -> str:
        """A sentence on the columns and rows that were taken as forecasts."""
        ways = dict.fromkeys(
            f"time = {excerpt(each.time_column)} ({each.time_format}); zone = {each.zone}; forecast = "
            f"{excerpt(each.price_column)} ({each.price_format})"
            + f"; rows = {excerpt(each.symbol)}"
            * bool(each.symbol)
            for each in self.readings
        )
        skipped = f" Left out: {rows_in_words(self.skipped)}." * bool(self.skipped)
        return f"Forecasts: {len(self.history):,} from {self.history.source}, with {' and '.join(ways)}.{skipped}"

    def document(self) -> dict[str, Any]:
        times, prices = self.history.times_us, self.history.prices
        return {
            "schema": 1,
            "ticks": len(prices),
            "first_time": _in_full(int(times[0])),
            "last_time": _in_full(int(times[-1])),
            "first_price": float(prices[0]),
            "last_price": float(prices[-1]),
            "min_price": float(prices.min()),
            "max_price": float(prices.max()),
            "bar_seconds": self.bar_us and self.bar_us / SECOND,
            "holes": len(self.holes),
            "longest_holes": [
                {"from": iso(int(times[at])), "to": iso(int(times[at + 1]))} for at in self.holes[:LISTED]
            ],
            "jumps": len(self.jumps),
            "largest_jumps": [
                {"time": iso(int(times[at + 1])), "from": float(prices[at]), "to": float(prices[at + 1])}
                for at in self.jumps[:LISTED]
            ],
            "skipped": self.skipped,
            "checksum": self.history.checksum,
            "files": [
                {key.name: getattr(each, key.name) for key in fields(each) if key.repr} for each in self.readings
            ],
        }
