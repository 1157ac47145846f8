"""The half of a live position that stores what its engine gives, and then publishes it."""

import asyncio
import contextlib
import random
from collections.abc import Iterator, Sequence
from functools import partial

from agent.config import Config
from agent.core.engine import Engine
from agent.core.outputs import Event, EventKind, Order, Output, Result
from agent.core.times import NEVER, parse_duration
from agent.daemon.checkpoints import BestPrice, Checkpoints
from agent.daemon.counterpart import Counterpart
from agent.daemon.crowd import Crowd
from agent.daemon.identity import Identity
from agent.daemon.news import News
from agent.daemon.quotes import Quotes
from agent.daemon.recorder import Recorder
from agent.journal.base import Entry
from agent.journal.group import Commit
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Connector
from agent.mqtt.link import Outgoing
from agent.mqtt.messages import OrderMessage, StateMessage, encode
from agent.mqtt.topics import Topics
from agent.mqtt.wire import Wire
from agent.notify.desk import Desk
from agent.plumbing.clock import Clock
from agent.runtime.wiring import Runtime

_WARNINGS = {"bounds_left", "horizons_skipped", "deadline_held", "feed_stale", "config_waiting", "warning"}


class Outbound(Runtime):
    """`LiveRuntime` is the other half, which brings prices, the time and messages in."""

    journal: SqliteJournal

    def __init__(
        self,
        config: Config,
        engine: Engine,
        journal: SqliteJournal,
        clock: Clock,
        connect: Connector,
        subscribe: Sequence[str],
        checkpoint_us: int,
        recorder: Recorder | None,
        identity: Identity,
        desk: Desk | None,
        crowd: Crowd | None,
    ) -> None:
        topics = Topics("live", config.agent.id)
        super().__init__(engine, Wire(engine.terms, topics), journal, clock, connect, subscribe, identity.presence)
        self.identity, self.recorder, self._crowd = identity, recorder, crowd
        self.news = News(self, journal, desk or Desk(config, journal, ()))
        self.last_result: Result | None = None
        self._executor = Counterpart(engine, journal, topics)
        known = engine.state.last_price if engine.state.horizon else None
        self._quotes = Quotes(
            engine.terms.buying, config.feed.max_jump, parse_duration(config.feed.confirm_after), known
        )
        self._checkpoint_us = checkpoint_us
        self._checkpoints = Checkpoints(engine, always=config.agent.states_checkpoints)
        # Positions that start together must not all write in the same moment.
        phase = random.Random(config.agent.id).random()
        self._saved_us = clock.now_us() - int(phase * checkpoint_us)
        best_us = max(parse_duration(config.agent.checkpoint_every), crowd.best_price_us) if crowd else checkpoint_us
        self._best_price = BestPrice(engine, best_us, phase) if best_us < checkpoint_us else None
        self._saved_tick_us = self._published_tick_us = engine.state.last_us
        self._acting = self._status_due = False
        self._told_executor: object = None  # the `_standing` that was last published
        self._stored_standing = self._standing
        self._unfinished: tuple[Commit, list[Output]] | None = None  # a commit that the crowd has yet to finish
        self._failure: Exception | None = None

    # Storing

    def _next_checkpoint_us(self, now_us: int) -> int:
        if now_us <= self._saved_us - self._checkpoint_us:  # the clock has been set back
            return now_us
        best_us = self._best_price.due_us(now_us) if self._best_price else NEVER
        return min(self._saved_us + self._checkpoint_us, best_us)

    def checkpoint_if_needed(self) -> None:
        """`state` goes out with each new price, even if that is not worth a write."""
        now_us = self.clock.now_us()
        if self._failure or self.journal.untidy or self._checkpoints.are_due(now_us):
            return self.checkpoint()
        self._saved_us = now_us
        if self.recorder:
            self.recorder.flush()
        if self.engine.state.last_us != self._published_tick_us:
            self._published_tick_us = self.engine.state.last_us
            self.publish_state()

    def checkpoint(self) -> None:
        """Stores the last price and the acknowledgements, which no order has brought to disk."""
        self._saved_us = self.clock.now_us()
        if self.engine.state.last_us != self._saved_tick_us:
            self._saved_tick_us = self._published_tick_us = self.engine.state.last_us
            self.commit([])
            self._checkpoints.note_stored(self._saved_us)
        elif self.journal.untidy and not self._failure:
            self.journal.commit(self.engine, [], [])

    def commit(self, outputs: list[Output], report: Entry | None = None) -> None:
        self._finish_commit()
        if self._failure:  # the engine may be ahead of the journal, so nothing that it says can be trusted
            raise self._failure
        try:
            if self.recorder:
                self.recorder.flush()
            self.news.before_commit(outputs, report)
            super().commit(outputs, report)
            self._stored_standing = self._standing
            if self._best_price:
                self._best_price.note_stored()
            if self._crowd and (commit := self.journal.take_unfinished()):
                self._unfinished = commit, outputs
                self._crowd.commits.afterwards(self._finish_commit)
            else:
                self._on_stored(outputs)
        except Exception as error:
            self._failure = error
            raise
        if outputs:
            self._executor.note_orders(outputs)
            self.last_result = next((each for each in reversed(outputs) if isinstance(each, Result)), self.last_result)
        if self._acting and (outputs or report):
            self._commit_any(self._executor.pace_orders(self.clock.now_us()))

    def _finish_commit(self) -> None:
        if not self._unfinished:
            return
        (commit, outputs), self._unfinished = self._unfinished, None
        with self._keeping_failures():
            commit.require()
            self._on_stored(outputs)

    @contextlib.contextmanager
    def _keeping_failures(self) -> Iterator[None]:
        """For a caller that serves other positions too. The failure is raised in this position's own task, and nothing
        is stored or published meanwhile."""
        try:
            yield
        except Exception as error:  # noqa: BLE001
            self._failure = self._failure or error

    def _on_stored(self, outputs: list[Output]) -> None:
        self.news.after_commit()
        if outputs:
            log = partial(asyncio.get_running_loop().call_later, 0.002, self._log, outputs)  # after the order has left
            if self._crowd and (rush := self._crowd.timekeeper.rush):
                rush.add_done_callback(lambda _: log())
            else:
                log()

    def _commit_any(self, outputs: list[Output]) -> None:
        if outputs or self._standing != self._stored_standing:
            self.commit(outputs)

    @property
    def _standing(self) -> object:
        """What the executor must hear of before any further order. It can change without any output, and must be
        stored even then: after a crash, a journal that is behind the published state is taken for an old copy."""
        state = self.engine.state
        return state.paused, state.given_up, state.given_up_through_us, state.mode, state.first_executor

    def announce(self, kind: EventKind, message: str) -> None:
        self.commit([Event(kind, self.clock.now_us(), message)])

    # Publishing

    def _order_message(self, order: Order, outputs: list[Output]) -> OrderMessage:
        later = sum(isinstance(each, Order) for each in outputs[outputs.index(order) + 1 :])
        recent = self._quotes.recent
        return self.wire.live_order(order, self.engine, later, recent and (recent.bid, recent.ask))

    def state_message(self) -> StateMessage:
        return self.news.added_to(self.wire.state(self.engine, self.clock.now_us()))

    def recent_orders(self, count: int) -> list[tuple[bytes, bytes | None]]:
        return self.journal.last_orders_and_fills(count)

    def on_connected(self) -> None:
        super().on_connected()
        self._told_executor = None

    def next_message(self) -> Outgoing | None:
        """A state that tells the executor to hold or drop orders goes before them, and before the reply to it."""
        topics = self.wire.topics
        if self._failure:
            return None
        if self._status_due:
            self._status_due = False
            return Outgoing(topics.of("status"), self.identity.presence(True), retain=True)
        if self._standing != self._told_executor:
            self._told_executor = self._standing
            return Outgoing(topics.of("state"), encode(self.state_message()), retain=True)
        while (entry := self.journal.first_unsent()) and entry.topic == topics.of("orders"):
            if not self._executor.holds_back(entry.payload):
                break
            self.journal.mark_sent()
        if entry is None and (payload := self._executor.next_repeat()):
            return Outgoing(topics.of("orders"), payload)
        return super().next_message()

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
