"""The runtime, which connects feed, engine, journal and MQTT. Live and replay differ only in the feed, the clock and
the journal."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import structlog
from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.money import bounded
from agent.core.outputs import Cancel, Fill, Order, Output, Result
from agent.core.ticks import Ticks
from agent.journal.base import Entry, Journal
from agent.mqtt.client import Connector, Received
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import OrderMessage, StateMessage, encode
from agent.mqtt.session import MqttSession, Outgoing
from agent.plumbing.clock import Clock
from agent.runtime.proceeds import ProceedsCache

FLUSH_S = 3.0  # how long a stopping daemon waits for the broker
REPLAY_PATIENCE_S = 10.0


class Runtime:
    """One position. Whatever the engine gives is committed to the journal, and only then published."""

    def __init__(
        self,
        engine: Engine,
        wire: MessageEncoder,
        journal: Journal,
        clock: Clock,
        connect: Connector | None,
        subscribe: Sequence[str] = (),
        presence: Callable[[bool], bytes] | None = None,
    ) -> None:
        self.engine, self.wire, self.journal, self.clock = engine, wire, journal, clock
        self.live = wire.topics.mode == "live"
        self.log = structlog.get_logger().bind(agent=wire.topics.agent)
        patience_s = None if self.live else REPLAY_PATIENCE_S
        status = wire.topics.of("status")
        self.link = MqttSession(connect, self, status, subscribe, None, patience_s, presence) if connect else None
        self.executor_online: bool | None = None  # None if none has ever been seen
        self.orders_given = 0
        self.proceeds: ProceedsCache | None = None  # a replay has none
        self.short_horizons: set[int] = set()  # their starts
        self.warnings: dict[str, None] = {}  # the first few that differ, in order
        self._state_due = True
        self._last_order: Order | None = None  # in a replay, a fill is always that one's

    async def run(self, feed: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs the feed, with the broker connected if there is one. Returns when the feed does. A replay then waits
        until the broker has acknowledged everything."""
        if self.link is None:
            return await feed()
        await self.link.around(feed, FLUSH_S if self.live else None)

    def on_ticks(self, ticks: Ticks) -> None:
        if outputs := self.engine.on_ticks(ticks):
            self.commit(outputs)

    def on_clock(self, now_us: int) -> None:
        if outputs := self.engine.on_clock(now_us):
            self.commit(outputs)

    def commit(self, outputs: list[Output], report: Entry | None = None) -> None:
        topics, entries, results = self.wire.topics, [], []
        orders_topic = topics.of("orders")
        for output in outputs:
            if isinstance(output, Order):
                self.orders_given, self._last_order = self.orders_given + 1, output
                message = self._order_message(output, outputs)
                entries.append(Entry(orders_topic, encode(message), message.id))
            elif isinstance(output, Fill):
                if self.link and (order := self._last_order):
                    entries.append(Entry(topics.of("fills"), encode(self.wire.paper_fill(output, order))))
            elif isinstance(output, Result):
                results.append(output)
                if output.needs_a_person:
                    self.short_horizons.add(output.start_us)
            elif not isinstance(output, Cancel):  # that goes out in the state
                if output.kind == "warning" and len(self.warnings) < 5:
                    self.warnings[output.message] = None
                if self.link:
                    entries.append(Entry(topics.of("events"), encode(self.wire.event(output))))
        self.journal.commit(self.engine, entries, results, report)
        self.publish_state()

    def _order_message(self, order: Order, outputs: list[Output]) -> OrderMessage:
        """The message for an order. `outputs` are all that are committed with it."""
        return self.wire.order(order)

    def publish_state(self) -> None:
        self._state_due = True
        if self.link:
            self.link.wake()

    def next_message(self) -> Outgoing | None:
        if entry := self.journal.first_unsent():
            return Outgoing(entry.topic, entry.payload, acknowledged=self.journal.mark_sent)
        if self._state_due and (not self.link or self.link.may_retain(self.wire.topics.of("state"))):
            self._state_due = False
            return Outgoing(self.wire.topics.of("state"), encode(self.state_message()), retain=True)
        return None

    def state_message(self) -> StateMessage:
        """The state as a replay has it, where the books are the only account."""
        terms, state = self.engine.terms, self.wire.state(self.engine, self.clock.now_us())
        state = replace(state, venue=terms.market.venue, prices_from="synthetic" if state.synthetic else "history")
        if horizon := self.engine.state.horizon:
            fees = {terms.units.obtained: bounded(horizon.fees)} if horizon.fees else {}
            return replace(state, received=bounded(horizon.gross - horizon.fees), fees=fees)
        return state

    def recent_orders(self, count: int) -> list[tuple[bytes, bytes | None]]:
        """The latest orders, the newest first, each with its report. A replay keeps no reports."""
        return [(payload, None) for payload in reversed(self.journal.last_orders(count))]

    def on_connected(self) -> None:
        self._state_due = True

    def on_message(self, message: Received) -> None:
        """Ignores the message. A replay subscribes to nothing, so that nothing outside can change it."""
