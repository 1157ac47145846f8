"""Prices as they reach the engine: ticks, bars, and summaries of many ticks."""

from array import array
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from agent.core.money import value_of
from agent.strategy.deferred import np


class Ticks(NamedTuple):
    """A batch of prices. Times never go back, and prices are from 1e-15 to 1e15."""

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
    """The open, high, low and close of one slot of a period."""

    start_us: int
    last_us: int  # the time of `close`
    open: float
    high: float
    low: float
    close: float


class TickSummary(NamedTuple):
    """Consecutive ticks, summed up."""

    first_us: int
    last_us: int
    open: float
    high: float
    low: float
    close: float
    area: float = 0.0  # the value integrated from the first tick to the last: see `value_of`
    longest_gap_us: int = 0

    @classmethod
    def of(cls, time_us: int, price: float) -> "TickSummary":
        return cls(time_us, time_us, price, price, price, price)

    def best(self, buying: bool) -> float:
        """The highest value."""
        return value_of(self.low if buying else self.high, buying)

    def followed_by(self, later: "TickSummary", buying: bool) -> "TickSummary":
        gap_us = later.first_us - self.last_us
        return TickSummary(
            self.first_us,
            later.last_us,
            self.open,
            max(self.high, later.high),
            min(self.low, later.low),
            later.close,
            self.area + value_of(self.close, buying) * gap_us + later.area,
            max(self.longest_gap_us, gap_us, later.longest_gap_us),
        )


if TYPE_CHECKING:
    from numpy.typing import NDArray


def record_highs(prices: "NDArray[np.float64]", above: float = 0.0) -> "NDArray[np.float64]":
    """The prices that are higher than `above` and than all before them."""
    highs = np.maximum.accumulate(np.concatenate(([above], prices)))
    return prices[prices > highs[:-1]]
