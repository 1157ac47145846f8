"""Limits on the rate of orders: what `max_order` and `min_gap` allow, and how early they force a horizon's
conversion."""

from decimal import Decimal

import msgspec

from agent.core.money import amount, figure
from agent.core.times import SECOND, format_duration

MAX_ORDERS = 100_000  # that a horizon may need
SPARE_ORDERS, SPARE_ONE_IN = 2, 5  # the compulsory conversion leaves room for two failures, and one more in each five
TRADE_US = 2 * SECOND  # allowed for each order on top of the gap, which the executor counts from the exchange's answer
SLOW_TURN_US = 10 * SECOND  # Kraken's rate limit lets a long run of orders go little quicker, whatever the gap
UNSTATED_GAP_US = SECOND  # with `max_order` alone, so that the parts of a large order do not queue until they expire


def _turns(orders: int) -> int:
    """The turns from the first of so many orders to the deadline."""
    return orders - 1 + SPARE_ORDERS + orders // SPARE_ONE_IN


class Rate(msgspec.Struct, frozen=True):
    """One horizon's limits."""

    max_lots: int
    gap_us: int
    turn_us: int  # what the compulsory conversion allows for each order

    @classmethod
    def of(cls, lots: int, max_lots: int | None, gap_us: int | None, length_us: int) -> "Rate | None":
        """A horizon's limits, or None if they cannot hold back any order."""
        max_lots = min(lots, max_lots or lots)
        if gap_us is None and max_lots == lots:
            return None
        orders = -(-lots // max_lots)
        gap_us = gap_us or max(1, min(UNSTATED_GAP_US, length_us // (8 * (orders + SPARE_ORDERS))))
        slow_us = min(
            SLOW_TURN_US, length_us // (4 * _turns(orders))
        )  # this caution takes at most a quarter of the time
        return cls(max_lots, gap_us, max(slow_us, gap_us + min(gap_us, TRADE_US)))

    def orders_for(self, lots: int) -> int:
        return -(-lots // self.max_lots)

    def lead_us(self, lots: int) -> int:
        """How long before the deadline the next order must go, while so many lots have not filled."""
        return _turns(self.orders_for(lots)) * self.turn_us

    def comfortable_lots(self, length_us: int) -> int:
        """The largest position that fits so much time with all the usual room for failures, but at least one order."""
        orders = (length_us // self.turn_us + 1 - SPARE_ORDERS) * SPARE_ONE_IN // (SPARE_ONE_IN + 1)
        return max(1, min(MAX_ORDERS, orders)) * self.max_lots

    def cut(self, lots: int, left: int, least: int) -> int:
        """An order for `lots` of those `left`, cut to the largest. If it can, it leaves no less than `least`."""
        if lots <= self.max_lots:
            return lots
        return left - least if least <= left - least < self.max_lots else self.max_lots

    def misfit(self, lots: int, lot: Decimal, unit: str, length_us: int) -> str | None:
        """Says so if the position cannot be converted in that time, with room for one order to fail."""
        orders = self.orders_for(lots)
        if orders <= min(MAX_ORDERS, length_us // self.gap_us):
            return None
        needs = f"{amount(lots * lot, unit)} needs {orders:,} order{'s' * (orders > 1)}"
        if orders > MAX_ORDERS:
            return f"{needs}, and a horizon may need at most {MAX_ORDERS:,}"
        return (
            f"{needs} of at most {figure(self.max_lots * lot, unit)}, {format_duration(self.gap_us)} apart. That takes "
            f"{format_duration(orders * self.gap_us)}, and the horizon has only {format_duration(max(0, length_us))}"
        )
