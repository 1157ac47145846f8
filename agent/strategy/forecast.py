"""What the past says of the next horizon."""

import numpy as np
from numpy.typing import NDArray


class Forecaster:
    """Learns from finished periods of a horizon's length. It never sees the period that it forecasts."""

    def __init__(self) -> None:
        self.previous_high: float | None = None
        self.previous_low: float | None = None

    def add_period(
        self, opening: float, high: float, low: float, times: NDArray[np.float64], closes: NDArray[np.float64]
    ) -> None:
        """`closes` sample the period at `times`, which run from 0 to 1."""
        self.previous_high, self.previous_low = high, low
