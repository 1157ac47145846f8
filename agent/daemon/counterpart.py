"""The agent's dealings with its executor: what that is, which orders it still has, and what it reports of them."""

from decimal import Decimal

from agent.core.engine import Engine
from agent.core.errors import excerpt
from agent.core.modes import PRETEND, in_words, is_more_real, may_settle
from agent.core.outputs import Event, Order, Output
from agent.core.times import NEVER, parse_duration, parse_time
from agent.daemon.control import Refused
from agent.daemon.settlement import OrderKey, Repeats, as_fill, as_order, unreported
from agent.journal.base import Entry
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import ExecutorStatus, FillMessage, OrderMessage, decode
from agent.mqtt.topics import Topics
from agent.mqtt.wire import order_id

MOST_IN_FLIGHT = 2  # an executor places one order at a time, so a longer queue would only grow stale


class Counterpart:
    def __init__(self, engine: Engine, journal: SqliteJournal, topics: Topics) -> None:
        self._engine, self._journal, self._topics = engine, journal, topics
        self.status: ExecutorStatus | None = None  # the last that it has published
        self._repeats = Repeats()
        self._expire_us = parse_duration(engine.terms.orders.expire_after)
        self._in_flight: dict[OrderKey, int] = {}  # unreported orders that have not expired, and when each was given
        self._backlog = False
        self._warned: set[str] = set()

    @property
    def online(self) -> bool:
        return self.status is not None and self.status.state == "online"

    def on_status(self, now_us: int) -> list[Output]:
        """Acts on `status`. An executor announces itself whenever it wants the orders that it lacks."""
        engine, status = self._engine, self.status or ExecutorStatus(state="offline")
        outputs = engine.note_executor(self.online, status.mode, status.journal, now_us)
        if not self.online:
            return outputs
        self.repeat_all(now_us)
        if (balance := status.balance) and status.mode and balance.unit == engine.terms.units[0]:
            outputs += engine.note_balance(balance.request, Decimal(balance.amount), status.mode, now_us)
        if status.mode and engine.state.mode and not may_settle(status.mode, engine.state.mode):
            outputs += self._warn_once(
                now_us,
                f"The executor trades {in_words(status.mode)}, but this position has traded "
                f"{in_words(engine.state.mode)}. Its fills are refused, and the orders wait for the right executor.",
            )
        elif status.mode == "paper" and engine.state.first_executor:
            outputs += self._warn_once(
                now_us,
                "The executor trades on paper, but the one before it traded on an exchange. Nothing will really be "
                "converted. If that is a mistake, start it again with --live before the deadline.",
            )
        elif status.mode not in (None, "paper"):
            outputs += self._warn_of_assuming(now_us)
        return outputs

    def on_report(self, message: Received, now_us: int) -> tuple[list[Output], Entry | None]:
        """The first sound report for an order stands. It must be stored together with what follows from it."""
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
            is_same = as_fill(first, order) == fill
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

    def note_orders(self, outputs: list[Output]) -> None:
        for order in outputs:
            if isinstance(order, Order):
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
        """A broker may lose an order, so each is sent again until its report comes. True if any is waiting."""
        if not self._engine.state.paused:
            self._repeats.schedule(self._engine.state, now_us)
        return bool(self._repeats.queue)

    def repeat_all(self, now_us: int) -> None:
        """With assumed settlement, an older order that no executor was there for may have been traded by hand."""
        if not self._engine.state.paused:
            self._repeats.schedule(self._engine.state, now_us, hurry=True)
            if self.online:
                self._repeats.add(self._owed())

    def next_repeat(self) -> bytes | None:
        """Whether an order may still go out is asked as it leaves, since a pause or a report may have come since."""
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
            now_us,
            "An executor is trading on an exchange, but settlement is assumed: an order that it never receives is not "
            'ordered again. Its reports are used when they come. Set [orders] settlement = "confirmed".',
        )

    def _warn_once(self, now_us: int, message: str) -> list[Output]:
        if message in self._warned:
            return []
        self._warned.add(message)
        return [Event("warning", now_us, message)]
