"""How one file was read, and what came of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.core.errors import InputError

RECORDING = "a recording"  # as a format
Floats = NDArray[np.float64]


class Ranges(NamedTuple):
    """The highs and lows of some rows, in any order. A row is known by its time and its close."""

    times_us: NDArray[np.int64]
    closes: Floats
    highs: Floats
    lows: Floats


@dataclass(frozen=True)
class Reading:
    """What was found in one file, and how it was read."""

    name: str
    format: str
    time_column: str
    time_format: str
    price_column: str
    price_format: str
    symbol: str | None
    order: str
    bars: bool
    skipped: dict[str, int]
    checksum: str | None  # of a fetched history
    zone: str = "UTC"  # with the reason for it
    chose_symbol: bool = False  # whether `ReadOptions.symbol` found anything to choose from
    ranges: tuple[Ranges, ...] = field(default=(), repr=False, compare=False)  # with `ReadOptions.ranges`


class Empty(InputError):
    """A file without prices."""


Part = tuple[Reading, NDArray[np.int64], NDArray[np.float64]]
