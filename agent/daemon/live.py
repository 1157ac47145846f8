"""The runtime on a real clock: quotes come in, the deadline is watched, and outside messages are obeyed."""

import asyncio
import random

from agent.config import Config
from agent.core.engine import Engine
from agent.core.errors import excerpt
from agent.core.outputs import Event, EventKind, Order, Output
from agent.core.times import SECOND, parse_duration
from agent.daemon import control
from agent.daemon.recorder import Recorder
from agent.daemon.settlement import Repeats, as_fill
from agent.journal.base import Entry
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Connector, Received
from agent.mqtt.link import Outgoing
from agent.mqtt.messages import (
    CommandMessage,
    FillMessage,
    OrderMessage,
    PaceMessage,
    PredictionMessage,
    StatusMessage,
    decode,
)
from agent.mqtt.topics import Topics
from agent.mqtt.wire import Wire, order_id
from agent.plumbing.backoff import PerSecond
from agent.plumbing.clock import Clock
from agent.runtime.wiring import Runtime
from agent.venues.base import Quote, UnknownSymbol
from agent.venues.filters import JumpFilter

POLL_S = 0.25  # the clock is read this often, since a long sleep would not notice a step or a suspension
REFUSALS_A_SECOND = 10
_WARNINGS = {"bounds_left", "horizons_skipped", "deadline_held", "feed_stale", "config_waiting", "warning"}


class LiveRuntime(Runtime):
    journal: SqliteJournal

    def __init__(
        self,
        config: Config,
        engine: Engine,
        journal: SqliteJournal,
        clock: Clock,
        connect: Connector,
        checkpoint_us: int,
        recorder: Recorder | None = None,
    ) -> None:
        topics = Topics("live", config.agent.id)
        subscribe = [topics.of(channel) for channel in ("commands", "predictions", "pace", "fills", "executor")]
        super().__init__(engine, Wire(engine.terms, topics), journal, clock, connect, subscribe)
        self.recorder = recorder
        self._repeats = Repeats()
        self._checkpoint_us = checkpoint_us
        known = engine.state.last_price if engine.state.horizon else None
        self._jumps = JumpFilter(config.feed.max_jump, parse_duration(config.feed.confirm_after), known)
        self._stale_us = parse_duration(engine.terms.market.stale_after)
        self._buying = engine.terms.buying
        self._began_us = clock.now_us()
        # Positions that start together must not all write in the same moment.
        self._saved_us = self._began_us - int(random.Random(config.agent.id).random() * checkpoint_us)
        self._saved_tick_us = engine.state.last_us
        self._told_stale = False
        self._failure: Exception | None = None
        self._refusals = PerSecond(REFUSALS_A_SECOND)
        engine.note_feed(stale=True)

    async def keep_time(self) -> None:
        """Returns when the engine has no more to do."""
        while True:
            if self._failure:
                raise self._failure
            now_us = self.clock.now_us()
            self.on_clock(now_us)
            if self.engine.done:
                return
            for price in self._jumps.waited(now_us):
                self._tick(price, now_us)
                self.engine.note_doubt(False)
            if now_us - max(self._began_us, self.engine.state.last_us or 0) > self._stale_us:
                self._turn_stale(now_us, "no fresh price has come")
            self._repeat_orders(now_us)
            if abs(now_us - self._saved_us) >= self._checkpoint_us:
                self.checkpoint()
            await asyncio.sleep(min(POLL_S, max(0.001, (self.engine.due_us - self.clock.now_us()) / SECOND)))

    def checkpoint(self) -> None:
        """Stores the last price and the acknowledgements, which no order has brought to disk."""
        self._saved_us = self.clock.now_us()
        if self.engine.state.last_us != self._saved_tick_us:
            self._saved_tick_us = self.engine.state.last_us
            self.commit([])
        elif self.journal.untidy and not self._failure:
            self.journal.commit(self.engine, [], [])

    def on_quote(self, quote: Quote, now_us: int) -> None:
        try:
            for price in self._jumps.accept(quote.ask if self._buying else quote.bid, now_us):
                self._tick(price, now_us)
            self.engine.note_doubt(self._jumps.in_doubt)
        except Exception as error:  # noqa: BLE001  `keep_time` raises it; a feed may serve other positions too
            self._failure = self._failure or error

    def on_feed_lost(self, cause: Exception) -> None:
        try:
            if isinstance(cause, UnknownSymbol) and self.engine.state.horizon is None and self._never_priced:
                raise cause
            self._turn_stale(self.clock.now_us(), excerpt(str(cause) or repr(cause), 200))
        except Exception as error:  # noqa: BLE001  as above
            self._failure = self._failure or error

    def commit(self, outputs: list[Output], report: Entry | None = None) -> None:
        if self._failure:  # the engine may be ahead of the journal, so nothing that it says can be trusted
            raise self._failure
        try:
            if self.recorder:
                self.recorder.flush()
            super().commit(outputs, report)
        except Exception as error:
            self._failure = error
            raise
        if outputs:
            asyncio.get_running_loop().call_later(0.002, self._log, outputs)  # after the order has left

    def announce(self, kind: EventKind, message: str) -> None:
        self.commit([Event(kind, self.clock.now_us(), message)])

    def on_message(self, message: Received) -> None:
        now_us, command_id = self.clock.now_us(), None
        if not message.payload:  # someone is clearing a retained message
            return
        self.on_clock(now_us)
        try:
            if message.topic == self.wire.topics.of("fills"):
                return self._on_report(message, now_us)
            if message.topic == self.wire.topics.of("executor"):
                self.executor_online = decode(message.payload, StatusMessage).state == "online"
                return self._repeat_orders(now_us, hurry=self.executor_online)
            if message.topic == self.wire.topics.of("predictions"):
                prediction = decode(message.payload, PredictionMessage)
                command_id = prediction.id
                outputs = control.note_prediction(self.engine, prediction, message.retained, now_us)
            elif message.topic == self.wire.topics.of("pace"):
                pace = decode(message.payload, PaceMessage)
                command_id = pace.id
                outputs = control.note_pace(self.engine, pace, message.retained, now_us)
            elif message.retained:
                raise control.Refused("a retained command is never obeyed")
            else:
                command = decode(message.payload, CommandMessage)
                command_id = command.id
                outputs = control.obey(self.engine, command, now_us)
        except ValueError as error:
            return self._refuse(now_us, command_id, f"Refused a message on {message.topic}: {error}.")
        self.commit(outputs)

    def next_message(self) -> Outgoing | None:
        if self._failure:
            return None
        if self._repeats.queue and not self.journal.first_unsent():
            ((payload, _),) = self.journal.orders_and_fills(order_id(self.wire.topics, *self._repeats.queue.popleft()))
            return Outgoing(self.wire.topics.of("orders"), payload)
        return super().next_message()

    def _repeat_orders(self, now_us: int, hurry: bool = False) -> None:
        """A broker may lose an order, so each is sent again until its report comes. A pause holds repeats too."""
        if self.link and self.link.connected and not self.engine.state.paused:
            self._repeats.schedule(self.engine.state, now_us, hurry)
            if self._repeats.queue:
                self.link.wake()

    def _on_report(self, message: Received, now_us: int) -> None:
        """The first sound report for an order stands. It is stored in the same transaction as what follows from it."""
        report = decode(message.payload, FillMessage)
        if not (known := self.journal.orders_and_fills(report.order_id)):
            raise control.Refused(f"no order has the id {excerpt(report.order_id)}")
        ((payload, earlier),) = known
        order = decode(payload, OrderMessage)
        fill = as_fill(report, order)
        if earlier is None:
            self.commit(self.engine.on_fill(fill, now_us), Entry(message.topic, message.payload, order.id))
        elif as_fill(decode(earlier, FillMessage), order) != fill:
            raise control.Refused(f"order {order.id} has had a different final report, which stands. Check the account")

    @property
    def _never_priced(self) -> bool:
        return (self.engine.state.last_us or 0) < self._began_us

    def _refuse(self, now_us: int, command_id: str | None, message: str) -> None:
        if self._refusals.allows(now_us):
            self.commit([control.reply(now_us, command_id, False, message)])

    def _tick(self, price: float, now_us: int) -> None:
        """The engine needs times that rise, and a deadline that has passed must be met before the price counts."""
        engine = self.engine
        if (last_us := engine.state.last_us) is not None and now_us <= last_us:
            now_us = last_us + 1
        if now_us >= engine.due_us:
            self.on_clock(now_us)
        if self.recorder:
            self.recorder.add(now_us, price)
        outputs = engine.on_tick(now_us, price)
        if engine.feed_stale:
            engine.note_feed(stale=False)
            self._told_stale = False
            outputs.append(Event("feed_healthy", now_us, "Fresh prices are arriving."))
        if outputs:
            self.commit(outputs)

    def _turn_stale(self, now_us: int, cause: str) -> None:
        self.engine.note_feed(stale=True)
        if not self._told_stale:
            self._told_stale = True
            self.commit([Event("feed_stale", now_us, f"The feed is stale: {cause}. The deadline still holds.")])

    def _log(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Order):
                order = self.wire.order(output)
                self.log.info(
                    "order",
                    id=order.id,
                    quantity=order.quantity,
                    price=order.price,
                    reason=order.reason,
                    late=order.late,
                )
            elif isinstance(output, Event):
                is_trouble = output.kind in _WARNINGS or output.ok is False
                write = self.log.warning if is_trouble else self.log.info
                write(output.kind, message=output.message)
