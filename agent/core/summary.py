"""A running summary of a horizon's prices, as values: see `rules`."""

import math
from array import array

import msgspec

from agent.core.records import record_highs
from agent.core.rules import value_of
from agent.core.stretch import Stretch
from agent.strategy.deferred import np

RECORD_STEP = 1.0001


class PriceSummary(msgspec.Struct):
    first_us: int
    first: float
    last_us: int
    last: float
    high: float
    records: list[float]  # record highs at least RECORD_STEP apart, kept only for the learner
    area: float = 0.0  # the price integrated over time, each price lasting until the next
    longest_gap_us: int = 0

    def add(self, times: "array[int]", prices: "array[float]", buying: bool) -> None:
        time_values = np.frombuffer(times, np.int64)
        values = 1 / np.frombuffer(prices) if buying else np.frombuffer(prices)
        steps, first_step = time_values[1:] - time_values[:-1], times[0] - self.last_us
        self.area += self.last * first_step + float(np.add.reduce(values[:-1] * steps))
        self.longest_gap_us = max(self.longest_gap_us, int(np.maximum.reduce(steps, initial=first_step)))
        if self.records:
            for record in record_highs(values, self.high).tolist():
                if record >= self.next_record:
                    self.records.append(record)
        self.high = max(self.high, float(np.maximum.reduce(values)))
        self.last_us, self.last = times[-1], float(values[-1])

    def add_stretch(self, ticks: Stretch, buying: bool) -> None:
        """It can hold a new record only if it is a single tick: see `next_record`."""
        first_step, best = ticks.first_us - self.last_us, ticks.best(buying)
        self.area += self.last * first_step + ticks.area
        self.longest_gap_us = max(self.longest_gap_us, first_step, ticks.longest_gap_us)
        if best > self.high:
            if best >= self.next_record:
                self.records.append(best)
            self.high = best
        self.last_us, self.last = ticks.last_us, value_of(ticks.close, buying)

    @property
    def next_record(self) -> float:
        """The least value that the learner must see by itself."""
        return self.records[-1] * RECORD_STEP if self.records else math.inf

    def twap(self, end_us: int) -> float:
        """What selling evenly until `end_us` gets. If prices end early, its rest goes at the last one, as ours does."""
        if end_us <= self.first_us:
            return self.last
        return (self.area + self.last * (end_us - self.last_us)) / (end_us - self.first_us)
