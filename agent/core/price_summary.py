"""A summary of the prices that a horizon has seen."""

import math
from array import array

import msgspec

from agent.core.money import value_of
from agent.core.ticks import TickSummary, record_highs
from agent.strategy.arrays import highest
from agent.strategy.deferred import np

RECORD_STEP = 1.0001


class PriceSummary(msgspec.Struct):
    """A summary of the prices that a horizon has seen, as values: see `value_of`."""

    first_us: int
    first: float
    last_us: int
    last: float
    high: float
    records: list[float]  # record highs at least RECORD_STEP apart, kept only for the learner
    area: float = 0.0  # the price integrated over time, each price lasting until the next
    longest_gap_us: int = 0
    # With resting orders, the guarantee counts only the prices between the two windows.
    counted_us: tuple[int, int] | None = None
    counted_high: float = 0.0

    def add(self, times: "array[int]", prices: "array[float]", buying: bool) -> None:
        time_values = np.frombuffer(times, np.int64)
        values = 1 / np.frombuffer(prices) if buying else np.frombuffer(prices)
        steps, first_step = time_values[1:] - time_values[:-1], times[0] - self.last_us
        self.area += self.last * first_step + float(np.add.reduce(values[:-1] * steps))
        self.longest_gap_us = max(self.longest_gap_us, first_step, steps.item(steps.argmax()) if len(steps) else 0)
        if self.records:
            for record in record_highs(values, self.high).tolist():
                if record >= self.next_record:
                    self.records.append(record)
        self.high = max(self.high, highest(values))
        self.last_us, self.last = times[-1], float(values[-1])
        if self.counted_us:
            first, stop = time_values.searchsorted(self.counted_us)
            self.counted_high = float(np.maximum.reduce(values[first:stop], initial=self.counted_high))

    def add_summary(self, ticks: TickSummary, buying: bool) -> None:
        """Adds a summary of ticks. It can hold a new record only if it is a single tick: see `next_record`."""
        first_step, best = ticks.first_us - self.last_us, ticks.best(buying)
        self.area += self.last * first_step + ticks.area
        self.longest_gap_us = max(self.longest_gap_us, first_step, ticks.longest_gap_us)
        if best > self.high:
            if best >= self.next_record:
                self.records.append(best)
            self.high = best
        self.last_us, self.last = ticks.last_us, value_of(ticks.close, buying)
        if self.counted_us and self.counted_us[0] <= ticks.first_us < self.counted_us[1]:
            self.counted_high = max(self.counted_high, best)

    @property
    def promised_high(self) -> float:
        """The best value among those that the guarantee counts."""
        return self.counted_high if self.counted_us else self.high

    @property
    def next_record(self) -> float:
        """The least value that the learner must see by itself."""
        return self.records[-1] * RECORD_STEP if self.records else math.inf

    def twap(self, end_us: int) -> float:
        """What selling evenly until `end_us` gets. If prices end early, its rest goes at the last one, as ours does."""
        if end_us <= self.first_us:
            return self.last
        return (self.area + self.last * (end_us - self.last_us)) / (end_us - self.first_us)
