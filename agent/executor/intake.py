"""Takes orders off the broker, decides which may be acted on, and gives each exactly one final report."""

from collections import deque
from collections.abc import Callable
from decimal import Decimal
from typing import Literal

import structlog

from agent.config import Config
from agent.core.invariants import ensure
from agent.core.money import ZERO, plain
from agent.core.times import HOUR, NEVER, iso, parse_duration, parse_time
from agent.executor.journal import ExecutorJournal, Record
from agent.mqtt.client import Connector, Received
from agent.mqtt.link import Link, Outgoing
from agent.mqtt.messages import AlertMessage, FillMessage, OrderMessage, decode, encode
from agent.mqtt.topics import Topics
from agent.plumbing.backoff import PerSecond
from agent.plumbing.clock import Clock

PAPER = "paper"
ALERTS_A_SECOND = 10
MAX_WAITING = 10_000  # messages for the broker. A report that falls out is sent again when its order is repeated.


def _status(filled: Decimal, ordered: Decimal) -> Literal["filled", "partial", "expired"]:
    if filled >= ordered:
        return "filled"
    return "partial" if filled else "expired"


class OrderIntake:
    """`accept` is given each new order that passes, and must save it in the journal before it returns."""

    accept: Callable[[Record, OrderMessage], None]

    def __init__(self, config: Config, place: str, journal: ExecutorJournal, clock: Clock, connect: Connector) -> None:
        self.config, self.place, self.journal, self.clock = config, place, journal, clock
        self.log = structlog.get_logger().bind(agent=config.agent.id, place=place)
        self._topics = topics = Topics("live", config.agent.id)
        self.link = Link(
            connect, self, topics.of("executor"), [topics.of("orders")], session=f"ota-executor-{topics.agent}"
        )
        period = config.executor.period or config.horizon.length or "7d"
        # A horizon that is given by its end has no length to roll by, so its cap is for all time.
        self._period_us = NEVER if config.horizon.end and not config.executor.period else parse_duration(period)
        self._alerts = PerSecond(ALERTS_A_SECOND)
        # With assumed settlement nothing asks again for a report that a crash kept from the broker.
        recent = journal.reported_since(clock.now_us() - HOUR)[-20:] if config.orders.settlement == "assumed" else []
        self._waiting = deque((Outgoing(topics.of("fills"), record.report or b"") for record in recent), MAX_WAITING)

    def on_message(self, message: Received) -> None:
        """What is not a real order gets no report: a report is final, and would speak for the real one."""
        if not message.payload:
            return
        try:
            order = decode(message.payload, OrderMessage)
            self._check_genuine(order, message.retained)
        except ValueError as error:
            return self.alert(f"Ignored a message on {message.topic}: {error}.")
        if known := self.journal.find(order.id):
            if decode(known.payload, OrderMessage) != order:
                self.alert("Ignored an order that has an old id and new content.", order.id)
            elif known.report:
                self._send(Outgoing(self._topics.of("fills"), known.report))
            return
        record = Record(order.id, message.payload, self.place, "queued", self.clock.now_us(), Decimal(order.quantity))
        if not self.refuses(record, order):
            self.accept(record, order)

    def refuses(self, record: Record, order: OrderMessage) -> bool:
        """The executor's own limits. An order that breaks one gets its final report here."""
        now_us, config, cap = self.clock.now_us(), self.config, self.config.executor.max_quantity
        used = self.journal.exposure(self.place, now_us - self._period_us, order.id) if cap else ZERO
        if (order.symbol, order.side) != (config.market.symbol, config.position.side):
            self.reject(record, f"this executor may only {config.position.side} {config.market.symbol}")
        elif order.expires_at and parse_time(order.expires_at) <= now_us:
            self.finish(record, reason="it expired before it could be placed")
        elif cap and used + record.exposure > cap:
            self.reject(record, f"it would pass max_quantity: {plain(used)} of {plain(cap)} is used in this period")
        else:
            return False
        return True

    def reject(self, record: Record, reason: str, dust: bool = False) -> None:
        self.finish(record, reason=reason, rejected=True, dust=dust)
        if not dust:
            self.alert(f"Rejected an order: {reason}.", record.id)

    def finish(
        self,
        record: Record,
        quantity: Decimal = ZERO,
        price: Decimal = ZERO,
        fee: Decimal = ZERO,
        *,
        reason: str | None = None,
        rejected: bool = False,
        dust: bool = False,
    ) -> None:
        """Gives the order its one final report, which is stored before it is sent."""
        ensure(0 <= quantity <= record.exposure, "a report is never for more than was ordered")
        report = FillMessage(
            order_id=record.id,
            status="rejected" if rejected else _status(quantity, record.exposure),
            quantity=plain(quantity),
            price=plain(price),
            fee=plain(fee),
            time=iso(self.clock.now_us()),
            reason=reason,
            dust=dust,
            paper=self.place == PAPER,
        )
        payload = encode(report)
        self.journal.advance(record._replace(exposure=quantity, report=payload), "reported")

        def acknowledged() -> None:
            self.log.info(
                "fill", id=record.id, status=report.status, quantity=report.quantity, price=report.price, reason=reason
            )

        self._send(Outgoing(self._topics.of("fills"), payload, acknowledged=acknowledged))

    def alert(self, message: str, order_id: str | None = None) -> None:
        if self._alerts.allows(now_us := self.clock.now_us()):
            self.log.error("alert", message=message, id=order_id)
            self._send(
                Outgoing(
                    self._topics.of("alerts"),
                    encode(AlertMessage(time=iso(now_us), message=message, order_id=order_id)),
                )
            )

    def next_message(self) -> Outgoing | None:
        if not self._waiting:
            return None
        first = self._waiting[0]

        def acknowledged() -> None:
            if self._waiting[0] is first:
                self._waiting.popleft()
            if first.acknowledged:
                first.acknowledged()

        return first._replace(acknowledged=acknowledged)

    def on_connected(self) -> None:
        """Nothing to restore: what is unacknowledged is still waiting."""

    def _send(self, message: Outgoing) -> None:
        self._waiting.append(message)
        self.link.wake()

    def _check_genuine(self, order: OrderMessage, retained: bool) -> None:
        if retained:
            raise ValueError("it is retained")
        if order.mode != "live" or order.synthetic or order.agent != self._topics.agent:
            raise ValueError("it comes from a replay or another agent")
        for moment in filter(None, (order.time, order.horizon_start, order.expires_at)):
            parse_time(moment)
        if not all(Decimal(amount) for amount in (order.quantity, order.price, order.limit_price or 1)):
            raise ValueError("its quantity or a price is 0")
        if order.reason not in ("deadline", "finish") and not (order.limit_price and order.expires_at):
            raise ValueError("it lacks its limit or its expiry")
