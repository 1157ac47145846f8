"""The agent's side of settlement: checking reports, and repeating the orders that still await one."""

from collections import deque
from decimal import Decimal

from agent.core.outputs import Fill, check_size
from agent.core.state import State
from agent.core.times import SECOND, parse_time
from agent.mqtt.messages import FillMessage, OrderMessage

FIRST_REPEAT_US, LONGEST_REPEAT_US = 3 * SECOND, 60 * SECOND
OrderKey = tuple[int, int]  # a horizon's start, and a sequence


def as_fill(report: FillMessage, order: OrderMessage) -> Fill:
    """Raises ValueError for a report that cannot be true. Its order then stays reserved."""
    quantity, price = Decimal(report.quantity), Decimal(report.price or 0)
    check_size(quantity, Decimal(order.quantity))
    possible = ("filled", "partial", "expired") if quantity else ("expired", "rejected")
    if report.status not in possible:
        raise ValueError(f"its status, {report.status}, contradicts its quantity, {report.quantity}")
    if quantity and not Decimal(order.price) / 100 < price < Decimal(order.price) * 100:
        raise ValueError(f"its price, {report.price}, is nowhere near the order's, {order.price}")
    return Fill(parse_time(order.horizon_start), order.sequence, quantity, price, Decimal(report.fee or 0), report.dust)


class Repeats:
    """The older an order, the longer between its repeats, so that an absent executor finds no flood on its return."""

    def __init__(self) -> None:
        self._due_us: dict[OrderKey, int] = {}
        self.queue: deque[OrderKey] = deque()

    def schedule(self, state: State, now_us: int, hurry: bool = False) -> None:
        """Queues the awaited orders that are due for a repeat, or with `hurry` all of them."""
        given_us = {
            (horizon.start_us, order.sequence): order.time_us
            for horizon in state.horizons
            for order in horizon.awaited.values()
        }
        self._due_us = {key: self._due_us.get(key, time_us + FIRST_REPEAT_US) for key, time_us in given_us.items()}
        if self.queue:  # the last round has not gone out yet
            return
        for key, time_us in given_us.items():
            if hurry or self._due_us[key] <= now_us:
                age_us = now_us - time_us
                self._due_us[key] = now_us + min(LONGEST_REPEAT_US, max(FIRST_REPEAT_US, age_us // 2))
                self.queue.append(key)
