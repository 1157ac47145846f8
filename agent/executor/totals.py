"""Running totals of what one position has traded, so that checking an order costs the same however many came before.

Each total is read from the journal when it is first needed, and then kept up to date. An order that may be trading
counts in full until it has its report.
"""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

from agent.core.currencies import pair_of
from agent.core.money import ZERO
from agent.core.times import NEVER
from agent.executor.journal import ExecutorJournal, OrderRecord, read_order
from agent.mqtt.messages import OrderMessage
from agent.output.trades import read_report

KEPT_HORIZONS = 64
OrderFilter = Callable[[OrderMessage], bool]


@dataclass
class Total:
    """The sum of some orders on one side of one market, in their own unit."""

    traded: Decimal = ZERO
    fees: Decimal = ZERO  # in that unit, of the orders whose fees are known in full
    unsure: Decimal = ZERO  # what the other orders have traded
    unsure_fees: Decimal = ZERO  # and as much of their fees as is known

    def add(self, record: OrderRecord, order: OrderMessage) -> None:
        """Adds an order. A report that gives a reason may have only a part of its fee."""
        report, fee = read_report(record.report) if record.report else None, ZERO
        if report and order.side == "buy":
            fee = report.fee or ZERO
        elif report and report.trade:
            fee = Decimal(report.trade.fees.get(pair_of(order.symbol).coin, 0))
        self.traded += record.exposure
        if report is None or report.fee is None or report.reason:
            self.unsure, self.unsure_fees = self.unsure + record.exposure, self.unsure_fees + fee
        else:
            self.fees += fee

    def spent(self, fee_room: Decimal = Decimal(1)) -> Decimal:
        """What has left the account, with the fees. One that is not known counts as `fee_room` allows for it."""
        return self.traded + self.fees + max(self.unsure_fees, self.unsure * (fee_room - 1))


class _Series:
    """The amounts that have traded after `since_us`, in order of time, as a cumulative sum."""

    def __init__(self, counts: OrderFilter, since_us: int, records: Iterable[OrderRecord]) -> None:
        self.counts, self.since_us = counts, since_us
        self._times_us: list[int] = []
        self._sums = [ZERO]  # of all amounts before each time, and lastly of them all
        for record in records:
            self.add(record, read_order(record.payload))

    def add(self, record: OrderRecord, order: OrderMessage) -> None:
        if record.time_us > self.since_us and self.counts(order):
            index = bisect_right(self._times_us, record.time_us)
            self._times_us.insert(index, record.time_us)
            self._sums[index + 1 :] = [each + record.exposure for each in self._sums[index:]]

    def total_after(self, since_us: int) -> Decimal:
        index = bisect_right(self._times_us, since_us)
        total = self._sums[-1] - self._sums[index]
        if 2 * index > len(self._times_us):  # most of them have left the period
            del self._times_us[:index], self._sums[:index]
            self.since_us = since_us
        return total


class Totals:
    """The totals of one position in one place. It must be told of every order that is sent or finished there."""

    def __init__(self, journal: ExecutorJournal, place: str) -> None:
        self._journal, self._place = journal, place
        self._sent: dict[str, tuple[OrderRecord, OrderMessage]] = {}
        self._horizons: dict[Hashable, Total] = {}
        self._series: dict[Hashable, _Series] = {}
        for record in journal.unfinished():
            self.note(record, read_order(record.payload))

    def note(self, record: OrderRecord, order: OrderMessage) -> None:
        """Takes in a record that has just been stored."""
        self._sent.pop(record.id, None)
        if record.place != self._place:
            return
        if record.stage == "sent":
            self._sent[record.id] = record, order
        elif record.stage == "done" and record.exposure:
            if total := self._horizons.get(_horizon_of(order)):
                total.add(record, order)
            for series in self._series.values():
                series.add(record, order)

    def of_horizon(self, order: OrderMessage) -> Total:
        """The other orders of this order's horizon."""
        if (key := _horizon_of(order)) not in self._horizons:
            if len(self._horizons) >= KEPT_HORIZONS:
                del self._horizons[next(iter(self._horizons))]
            self._horizons[key] = _total(self._journal.traded_in(self._place, order.horizon_start), *key[1:])
        total = replace(self._horizons[key])
        for record, other in self._sent.values():
            if other.id != order.id and _horizon_of(other) == key:
                total.add(record, other)
        return total

    def in_period(self, key: Hashable, counts: OrderFilter, since_us: int, without: str) -> Decimal:
        """The orders that `counts` takes and that were sent after `since_us`. One `key` stands for one such filter."""
        if key not in self._series or since_us < self._series[key].since_us:  # as when the clock has been set back
            self._series[key] = _Series(counts, since_us, self._journal.traded_since(self._place, since_us))
        sent = (record.exposure for record, order in self._sent.values() if order.id != without and counts(order))
        return sum(sent, self._series[key].total_after(since_us))

    def of_all_time(self, symbol: str, side: str) -> Total:
        """Every finished order on one side of a market. This reads the whole journal."""
        return _total(self._journal.traded_since(self._place, -NEVER), symbol, side)


def _horizon_of(order: OrderMessage) -> tuple[str, str, str]:
    return order.horizon_start, order.symbol, order.side


def _total(records: Iterable[OrderRecord], symbol: str, side: str) -> Total:
    total = Total()
    for record in records:
        if (order := read_order(record.payload)).symbol == symbol and order.side == side:
            total.add(record, order)
    return total
