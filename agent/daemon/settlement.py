"""The agent's side of settlement: checking reports, and repeating the orders that still await one."""

from collections import deque
from collections.abc import Iterable
from decimal import Decimal

from agent.core.money import SMALLEST_AMOUNT
from agent.core.outputs import Fill, Order, check_size
from agent.core.state import State
from agent.core.times import NEVER, SECOND, parse_time
from agent.mqtt.messages import FillMessage, OrderMessage

FIRST_REPEAT_US, LONGEST_REPEAT_US = 3 * SECOND, 60 * SECOND
NEARLY_ALL = Decimal("0.98")  # an order that is filled this far was only rounded down, or sized at its limit
OrderKey = tuple[int, int]  # a horizon's start, and a sequence


def as_fill(report: FillMessage, order: OrderMessage) -> Fill:
    """Raises ValueError for a report that cannot be true. Its order then stays reserved."""
    quantity, price, fee = Decimal(report.quantity), Decimal(report.price or 0), Decimal(report.fee or 0)
    check_size(quantity, Decimal(order.quantity))
    possible = ("filled", "partial", "expired") if quantity else ("expired", "rejected")
    if report.status not in possible:
        raise ValueError(f"its status, {report.status}, contradicts its quantity, {report.quantity}")
    if quantity:
        if quantity < SMALLEST_AMOUNT:
            raise ValueError(f"its quantity, {report.quantity}, is too small to have traded")
        if not Decimal(order.price) / 100 < price < Decimal(order.price) * 100:
            raise ValueError(f"its price, {report.price}, is nowhere near the order's, {order.price}")
        if fee > max(Decimal(1), quantity if order.side == "buy" else quantity * price):
            raise ValueError(f"its fee, {report.fee}, is more than the trade is worth")
    # An executor of version 0.1.0 has only its words for an empty account.
    says_empty = report.status == "rejected" and (report.reason or "").startswith("the balance is only")
    return Fill(
        parse_time(order.horizon_start),
        order.sequence,
        quantity,
        price,
        fee,
        report.dust,
        complete=report.status == "filled" or quantity >= NEARLY_ALL * Decimal(order.quantity),
        exhausted=report.exhausted or (says_empty and report.mode is None),
    )


def as_order(order: OrderMessage) -> Order:
    """The engine's order again, from the message that the journal has kept of it."""
    return Order(
        parse_time(order.horizon_start),
        order.sequence,
        parse_time(order.time),
        order.symbol,
        order.side == "buy",
        Decimal(order.quantity),
        Decimal(order.cumulative_quantity),
        Decimal(order.price),
        order.reason,
        order.limit_price is None,
        order.late,
    )


def unreported(state: State, given_up_too: bool) -> list[OrderKey]:
    """The orders that an executor owes a report for. `given_up_too` is for an executor that follows our state: it will
    report the orders of a horizon that was given up without placing them, where any other would trade them."""
    return [
        (horizon.start_us, sequence)
        for horizon in (*state.unconfirmed, *state.horizons)
        if given_up_too or not horizon.given_up
        for sequence in (*horizon.awaited, *horizon.expecting)
    ]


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
            if not horizon.given_up
            for order in horizon.awaited.values()
        }
        self._due_us = {key: self._due_us.get(key, time_us + FIRST_REPEAT_US) for key, time_us in given_us.items()}
        if self.queue and not hurry:  # the last round has not gone out yet
            return
        for key, time_us in given_us.items():
            if hurry or self._due_us[key] <= now_us:
                age_us = now_us - time_us
                self._due_us[key] = now_us + min(LONGEST_REPEAT_US, max(FIRST_REPEAT_US, age_us // 2))
                self.add([key])

    @property
    def next_us(self) -> int:
        """When `schedule` next has something to queue."""
        return min(self._due_us.values(), default=NEVER)

    def add(self, keys: Iterable[OrderKey]) -> None:
        queued = set(self.queue)
        self.queue.extend(key for key in dict.fromkeys(keys) if key not in queued)
