"""One horizon: the prices that it has seen, and the account of what is ordered."""

from array import array
from decimal import Decimal
from typing import Literal

import msgspec
import numpy as np

from agent.core.money import ZERO, exact
from agent.core.outputs import Order, Reason, Result
from agent.core.plan import Plan
from agent.core.records import record_highs

RECORD_STEP = 1.0001
Phase = Literal["waiting", "converting", "sold_out", "closed"]


class Seen(msgspec.Struct):
    """A running summary of a horizon's prices."""

    first_us: int
    first: float
    last_us: int
    last: float
    high: float
    low: float
    records: list[float]  # record highs at least RECORD_STEP apart, kept only for the learner
    area: float = 0.0  # the price integrated over time, each price lasting until the next

    def add(self, times: "array[int]", prices: "array[float]") -> None:
        time_values, values = np.array(times), np.array(prices)
        self.area += self.last * (times[0] - self.last_us)
        self.area += float((values[:-1] * (time_values[1:] - time_values[:-1])).sum())
        for record in record_highs(values, self.high).tolist() if self.records else ():
            if record >= self.records[-1] * RECORD_STEP:
                self.records.append(record)
        self.high, self.low = max(self.high, float(values.max())), min(self.low, float(values.min()))
        self.last_us, self.last = times[-1], prices[-1]

    def twap(self, end_us: int) -> float:
        """What selling evenly until `end_us` gets. If prices end early, its rest goes at the last one, as ours does."""
        if end_us <= self.first_us:
            return self.last
        return (self.area + self.last * (end_us - self.last_us)) / (end_us - self.first_us)


class Horizon(msgspec.Struct):
    start_us: int
    end_us: int
    plan: Plan
    seen: Seen
    lot: Decimal
    lots: int
    fee: Decimal
    sold_lots: int = 0
    sequence: int = 0
    gross: Decimal = ZERO
    left_low: bool = False
    left_high: bool = False
    interrupted: bool = False
    held: bool = False  # its deadline has passed during a pause

    @property
    def phase(self) -> Phase:
        return "sold_out" if self.sold_lots == self.lots else "converting" if self.sold_lots else "waiting"

    @property
    def average_price(self) -> float | None:
        return float(self.gross / (self.sold_lots * self.lot)) if self.sold_lots else None

    def order(self, lots: int, time_us: int, price: float, reason: Reason, stale: bool, late: bool) -> Order:
        self.sold_lots += lots
        self.sequence += 1
        quantity, exact_price = lots * self.lot, exact(price)
        self.gross += quantity * exact_price
        total = self.sold_lots * self.lot
        return Order(self.start_us, self.sequence, time_us, quantity, total, exact_price, reason, stale, late)

    def lots_towards(self, share: float) -> int:
        """The order that brings the share sold up to `share`: never under the smallest, nor leaving less than that."""
        least, left = self.plan.min_lots, self.lots - self.sold_lots
        lots = left if share >= 1 else int(share * self.lots) - self.sold_lots
        return 0 if lots < least else left if left - lots < least else lots

    def result(self, closed_us: int) -> Result:
        seen, converted, fees = self.seen, self.sold_lots * self.lot, self.gross * self.fee
        best, average = seen.high, float(self.gross / converted)
        return Result(
            start_us=self.start_us,
            end_us=self.end_us,
            plan=self.plan,
            in_bounds=not (self.left_low or self.left_high),
            interrupted=self.interrupted,
            complete=closed_us >= self.end_us,
            best_price=best,
            orders=self.sequence,
            converted=converted,
            proceeds=self.gross - fees,
            fees=fees,
            average_price=average,
            ratio=best / average,
            twap_ratio=best / seen.twap(self.end_us),
            at_once_ratio=best / seen.first,
            at_deadline_ratio=best / seen.last,
            at_once_promise=min(1.0, seen.first / self.plan.high),
        )
