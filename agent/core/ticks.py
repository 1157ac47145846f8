"""Prices as they reach the engine."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple


class Ticks(NamedTuple):
    """A batch of prices. Times never go back, and prices are finite and above 0."""

    times_us: "array[int]"
    prices: "array[float]"

    @classmethod
    def of(cls, ticks: Iterable[tuple[int, float]]) -> "Ticks":
        pairs = list(ticks)
        return cls(array("q", [time for time, _ in pairs]), array("d", [price for _, price in pairs]))

    @classmethod
    def one(cls, time_us: int, price: float) -> "Ticks":
        return cls(array("q", (time_us,)), array("d", (price,)))


class Bar(NamedTuple):
    start_us: int
    last_us: int  # the time of `close`
    open: float
    high: float
    low: float
    close: float
