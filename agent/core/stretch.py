"""Ticks in a row that woke nobody, summed up once for all the engines that did not look at them."""

from typing import NamedTuple

from agent.core.rules import value_of


class Stretch(NamedTuple):
    first_us: int
    last_us: int
    open: float
    high: float
    low: float
    close: float
    area: float = 0.0  # the value integrated from the first tick to the last: see `rules`
    longest_gap_us: int = 0

    @classmethod
    def of(cls, time_us: int, price: float) -> "Stretch":
        return cls(time_us, time_us, price, price, price, price)

    def best(self, buying: bool) -> float:
        """The highest value."""
        return value_of(self.low if buying else self.high, buying)

    def followed_by(self, later: "Stretch", buying: bool) -> "Stretch":
        gap_us = later.first_us - self.last_us
        return Stretch(
            self.first_us,
            later.last_us,
            self.open,
            max(self.high, later.high),
            min(self.low, later.low),
            later.close,
            self.area + value_of(self.close, buying) * gap_us + later.area,
            max(self.longest_gap_us, gap_us, later.longest_gap_us),
        )
