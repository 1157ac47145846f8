"""The agent's side of settlement: what its executor is, which orders that still has, and what it reports of them."""

from collections import deque
from collections.abc import Iterable
from decimal import Decimal

from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.errors import excerpt
from agent.core.modes import PRETEND, in_words, is_more_real, may_settle
from agent.core.money import SMALLEST_AMOUNT
from agent.core.outputs import Event, Fill, Order, Output, check_size
from agent.core.state import State
from agent.core.times import NEVER, SECOND, parse_duration, parse_time
from agent.daemon.commands import Refused
from agent.journal.base import Entry
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import ExecutorStatus, FillMessage, OrderMessage, decode
from agent.mqtt.topics import Topics, order_id
from agent.plumbing.repeats import RepeatFilter

FIRST_REPEAT_US, LONGEST_REPEAT_US = 3 * SECOND, 60 * SECOND
NEARLY_ALL = Decimal("0.98")  # an order that is filled this far was only rounded down, or sized at its limit
OrderKey = tuple[int, int]  # a horizon's start, and a sequence


def as_fill(report: FillMessage, order: OrderMessage) -> Fill:
    """The engine's fill for a report. Raises ValueError for a report that cannot be true. Its order then stays
    reserved."""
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
    details = report.trade or None
    return Fill(
        parse_time(order.horizon_start),
        order.sequence,
        quantity,
        price,
        fee,
        report.dust,
        complete=report.status == "filled" or quantity >= NEARLY_ALL * Decimal(order.quantity),
        exhausted=report.exhausted or (says_empty and report.mode is None),
        maker=bool(report.maker),
        fee_saved=Decimal(report.fee_saved or 0),
        deducted=Decimal(details.fees.get(order.units.obtained, 0)) if details else None,
        fees_known=details.fees_known if details else report.fee is not None or not quantity,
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
        "threshold" if order.reason == "recovered" else order.reason,
        order.limit_price is None,
        order.late,
        parse_time(order.expires_at) if order.post_only and order.expires_at else None,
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


class ResendQueue:
    """The queue of orders to send again. The older an order, the longer between its repeats, so that an absent executor
    finds no flood on its return."""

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


MOST_IN_FLIGHT = 2  # an executor places one order at a time, so a longer queue would only grow stale


class ExecutorClient:
    """The agent's view of its executor: its status, its reports, and the orders that it still owes a report for."""

    def __init__(self, engine: Engine, journal: SqliteJournal, topics: Topics) -> None:
        self._engine, self._journal, self._topics = engine, journal, topics
        self.status: ExecutorStatus | None = None  # the last that it has published
        self._repeats = ResendQueue()
        self._expire_us = parse_duration(engine.terms.orders.expire_after)
        self._in_flight: dict[OrderKey, int] = {}  # unreported orders that have not expired, and when each was given
        self._backlog = False
        self._warnings = RepeatFilter()

    @property
    def online(self) -> bool:
        return self.status is not None and self.status.state == "online"

    def on_status(self, now_us: int) -> list[Output]:
        """Acts on `status`. An executor announces itself whenever it wants the orders that it lacks."""
        engine, status = self._engine, self.status or ExecutorStatus(state="offline")
        outputs = engine.note_executor(self.online, status.mode, status.journal, now_us)
        if not self.online:
            return outputs
        engine.note_cap(Decimal(status.cap) if status.cap else None)
        outputs += engine.note_executor_rests(status.rests, now_us)
        self.repeat_all(now_us)
        if (balance := status.balance) and status.mode and balance.unit == engine.terms.units.given:
            outputs += engine.note_balance(balance.request, Decimal(balance.amount), status.mode, now_us)
        if status.mode and engine.state.mode and not may_settle(status.mode, engine.state.mode):
            outputs += self._warn_once(
                (status.mode, engine.state.mode),
                now_us,
                f"The executor trades {in_words(status.mode)}, but this position has traded "
                f"{in_words(engine.state.mode)}. Its fills are refused, and the orders wait for the right executor.",
            )
        elif status.mode == "paper" and engine.state.first_executor:
            outputs += self._warn_once(
                "on paper",
                now_us,
                "The executor trades on paper, but the one before it traded on an exchange. Nothing will really be "
                "converted. If that is a mistake, start it again with --live before the deadline.",
            )
        elif status.mode not in (None, "paper"):
            outputs += self._warn_of_assuming(now_us)
        return outputs

    def on_report(self, message: Received, now_us: int) -> tuple[list[Output], Entry | None]:
        """Books a report, and gives the outputs and the entry to store. The first sound report for an order stands. It
        must be stored together with what follows from it."""
        engine, report = self._engine, decode(message.payload, FillMessage)
        if not (known := self._journal.orders_and_fills(report.order_id)):
            raise Refused(f"no order has the id {excerpt(report.order_id)}")
        ((payload, earlier),) = known
        order, mode = decode(payload, OrderMessage), report.filled_in
        fill = as_fill(report, order)
        if earlier is not None:
            first = decode(earlier, FillMessage)
            if fill.quantity and first.filled_in in PRETEND and is_more_real(mode, first.filled_in):
                outputs = engine.on_real_report(as_order(order), fill, mode, now_us)
                return outputs, Entry(message.topic, message.payload, order.id)
            is_same = replace(as_fill(first, order), deducted=fill.deducted, fees_known=fill.fees_known) == fill
            if is_same or (first.filled_in != mode and not fill.quantity) or not may_settle(mode, first.filled_in):
                return [], None
            raise Refused(f"order {order.id} has had a different final report, which stands. Check the account")
        if engine.state.mode and not may_settle(mode, engine.state.mode):
            raise Refused(
                f"a fill {in_words(mode)} cannot settle a position that has traded {in_words(engine.state.mode)}"
            )
        self._in_flight.pop((fill.horizon_start_us, fill.sequence), None)
        outputs = engine.on_report(as_order(order), fill, mode, now_us)
        if mode != "paper":
            outputs += self._warn_of_assuming(now_us)
        return outputs, Entry(message.topic, message.payload, order.id)

    def note_recovery(self) -> None:
        """Notes that recovered trades may have taken the place of orders, which are then owed no report."""
        owed = unreported(self._engine.state, given_up_too=True)
        self._in_flight = {key: time_us for key, time_us in self._in_flight.items() if key in owed}

    def note_orders(self, outputs: list[Output]) -> None:
        for order in outputs:
            if isinstance(order, Order) and order.rests_until_us is None:
                self._in_flight[order.horizon_start_us, order.sequence] = order.time_us

    def pace_orders(self, now_us: int) -> list[Output]:
        """Keeps a burst of small orders from queueing behind a slow exchange until they expire."""
        while self._in_flight and now_us - self._in_flight[oldest := next(iter(self._in_flight))] >= self._expire_us:
            del self._in_flight[oldest]
        on_exchange = self.online and self.status is not None and self.status.mode in ("sandbox", "live")
        backlog = on_exchange and len(self._in_flight) >= MOST_IN_FLIGHT
        if backlog == self._backlog:
            return []
        self._backlog = backlog
        return self._engine.note_backlog(backlog, now_us)

    @property
    def next_chore_us(self) -> int:
        """When `pace_orders` or `repeat_due` must next be called, if nothing else happens."""
        return min(self._repeats.next_us, next(iter(self._in_flight.values()), NEVER) + self._expire_us)

    def repeat_due(self, now_us: int) -> bool:
        """Queues the repeats that are due, and says whether any is waiting. A broker may lose an order, so each is sent
        again until its report comes."""
        if not self._engine.state.paused:
            self._repeats.schedule(self._engine.state, now_us)
        return bool(self._repeats.queue)

    def repeat_all(self, now_us: int) -> None:
        """Queues the unreported orders to be sent again at once. With assumed settlement, an older order that no
        executor was there for may have been traded by hand."""
        if not self._engine.state.paused:
            self._repeats.schedule(self._engine.state, now_us, hurry=True)
            if self.online:
                self._repeats.add(self._owed())

    def next_repeat(self) -> bytes | None:
        """The next order to send again, if any. Whether an order may still go out is asked as it leaves, since a pause
        or a report may have come since."""
        queue = self._repeats.queue
        if self._engine.state.paused:
            queue.clear()
        while queue:
            if (key := queue.popleft()) in self._owed():
                ((payload, _),) = self._journal.orders_and_fills(order_id(self._topics, *key))
                return payload
        return None

    def holds_back(self, payload: bytes) -> bool:
        """Whether an order that has not left the outbox yet should stay behind: for good, or until it is repeated."""
        state = self._engine.state
        if not (state.paused or state.given_up):
            return False
        order = decode(payload, OrderMessage)
        start_us = parse_time(order.horizon_start)
        return state.is_given_up(start_us) or (state.paused and (start_us, order.sequence) in unreported(state, False))

    def _owed(self) -> list[OrderKey]:
        state = self._engine.state
        fresh = [key for key in self._in_flight if not state.is_given_up(key[0])]
        return [*unreported(state, self.status is not None and self.status.hears_state), *fresh]

    def _warn_of_assuming(self, now_us: int) -> list[Output]:
        if self._engine.terms.orders.settlement != "assumed":
            return []
        return self._warn_once(
            "assumed",
            now_us,
            "An executor is trading on an exchange, but settlement is assumed: an order that it never receives is not "
            'ordered again. Its reports are used when they come. Set [orders] settlement = "confirmed".',
        )

    def _warn_once(self, key: object, now_us: int, message: str) -> list[Output]:
        return [Event("warning", now_us, message)] if self._warnings.allows(key) else []
