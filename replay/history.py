"""A series of past prices, and where it came from."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from agent.core.ticks import Ticks

BATCH = 4096


@dataclass(frozen=True)
class History:
    """A series of prices, with at least one tick. Times never go back, and prices are above 0."""

    times_us: NDArray[np.int64]
    prices: NDArray[np.float64]
    source: str
    synthetic: bool = False
    notes: tuple[str, ...] = ()
    checksum: str | None = None
    reading: str | None = None  # what was taken as time, zone and price, where that had to be worked out
    # The extremes between the price before and each price, or NaN. Resting orders are filled by them.
    highs: NDArray[np.float64] | None = None
    lows: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.prices)

    def with_notes(self, notes: Iterable[str]) -> "History":
        return replace(self, notes=(*self.notes, *notes))

    def ticks(self, start: int, stop: int) -> Ticks:
        return Ticks(array("q", self.times_us[start:stop].tobytes()), array("d", self.prices[start:stop].tobytes()))

    def batches(self, size: int = BATCH) -> Iterator[Ticks]:
        return (self.ticks(start, start + size) for start in range(0, len(self), size))
