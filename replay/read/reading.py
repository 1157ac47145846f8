"""How one file was read, and what came of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.core.errors import InputError

RECORDING = "a recording"  # as a format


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


class Empty(InputError):
    """A file without prices."""


Part = tuple[Reading, NDArray[np.int64], NDArray[np.float64]]
