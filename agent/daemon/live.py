"""The runtime on a real clock: quotes come in, the deadline is watched, and outside messages are obeyed."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from decimal import Decimal

from agent.config import Config
from agent.core.engine import LATE_US, Engine
from agent.core.modes import may_settle
from agent.core.outputs import Event, Output
from agent.core.ticks import TickSummary
from agent.core.times import NEVER, SECOND, parse_duration
from agent.core.trigger import TriggerBand
from agent.daemon import control
from agent.daemon.crowd import Crowd
from agent.daemon.identity import Identity
from agent.daemon.outbound import Outbound
from agent.daemon.quotes import Heard
from agent.daemon.recorder import Recorder
from agent.daemon.start import Start, StartFlags
from agent.daemon.timekeeper import POLL_S as POLL_S
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Connector, Received
from agent.mqtt.messages import ExecutorStatus, FillMessage, decode
from agent.mqtt.topics import Channel, Topics
from agent.notify.desk import Desk
from agent.plumbing.backoff import PerSecond
from agent.plumbing.clock import Clock, SystemClock
from agent.plumbing.jitter import random_name
from agent.venues.base import Quote, UnknownSymbol
from agent.venues.candles import Blocked
from agent.venues.feed import Listener
from agent.venues.web import in_words

NAP_S = 4.0  # a position that dozes looks after itself at least this often
REFUSALS_A_SECOND = 10
FIRST_PRICE_US = 3 * SECOND  # a deadline that passed while we were down waits this long for a fresh price
LAST_REPORTS_S = 15  # how long a daemon that is done stays for an executor's missing reports
MAX_DEFERRED, COMMAND_PATIENCE_S = 1000, 4.0  # for messages that come before the start is over
_CHANNELS: tuple[Channel, ...] = ("commands", "predictions", "pace", "fills", "executor", "status", "alerts")


class LiveRuntime(Outbound):
    def __init__(
        self,
        config: Config,
        engine: Engine,
        journal: SqliteJournal,
        clock: Clock,
        connect: Connector,
        checkpoint_us: int,
        recorder: Recorder | None = None,
        *,
        identity: Identity | None = None,
        flags: StartFlags | None = None,
        desk: Desk | None = None,
        crowd: Crowd | None = None,
    ) -> None:
        """In a `crowd`, it dozes while no price concerns it, and shares its commits. Alone, it needs neither."""
        topics = Topics("live", config.agent.id)
        identity = identity or Identity(topics, clock.now_us())
        connect = identity.after_a_look(connect, self._on_retained)
        subscribe = [topics.of(channel) for channel in _CHANNELS]
        self._audience = crowd and crowd.audience(engine.terms, config.feed.max_jump)
        super().__init__(
            config, engine, journal, clock, connect, subscribe, checkpoint_us, recorder, identity, desk, crowd
        )
        if engine.state.journal_id is None:
            engine.name_journal(random_name())
        self.start = Start(engine, clock, identity, flags or StartFlags(), config.agent.journal_path)
        self.order_refused = asyncio.Event()
        self.on_account_fee: Callable[[Decimal], None] = lambda fee: None
        self._stale_us = parse_duration(engine.terms.market.stale_after)
        self._began_us = clock.now_us()
        self._priced = self._told_stale = False
        self._hold_until_us = 0
        self._early_quote: Quote | None = None
        self._deferred: deque[tuple[float, Received]] = deque(maxlen=MAX_DEFERRED)
        self._balance_request: str | None = None  # as last published
        self._clock_alerts = len(clock.alerts) if isinstance(clock, SystemClock) else 0
        self._refusals = PerSecond(REFUSALS_A_SECOND)
        engine.note_feed(stale=True)

    # Dozing: see `audience`

    @property
    def engine(self) -> Engine:
        """Whoever asks for it finds it up to date, and what they do to it is seen before the position dozes again."""
        self._wake()
        return self._engine

    @engine.setter
    def engine(self, engine: Engine) -> None:
        self._engine = engine

    def _wake(self) -> None:
        if self._audience:
            self._audience.wake(self)

    @contextlib.contextmanager
    def listener(self) -> Iterator[Listener]:
        """What the feed is to talk to, for as long as the block lasts."""
        with self._audience.joined_by(self) if self._audience else contextlib.nullcontext():
            yield self._audience or self

    def watch_from(self, quote: Quote, time_us: int) -> TriggerBand | None:
        engine = self._engine
        needs_every_quote = self.recorder or engine.feed_stale or engine.state.provisional or not self._acting
        is_in_step = engine.state.last_us == time_us and self._quotes.rests_on(quote)
        with self._keeping_failures():
            if is_in_step and not (needs_every_quote or self._failure) and (watch := engine.watch()):
                above = self._best_price.wakes_at(time_us) if self._best_price else watch.above
                return watch._replace(above=min(above, watch.above))
        return None

    def catch_up(self, ticks: TickSummary | None, heard: Heard, stood_us: int | None) -> None:
        with self._keeping_failures():
            self._quotes.catch_up(heard)
            if ticks:
                self._engine.on_stretch(ticks)
            if stood_us:
                self._engine.note_standing(stood_us)

    @property
    def is_between_horizons(self) -> bool:
        return self._engine.state.horizon is None

    # Time

    async def keep_time(self) -> None:
        """Returns when the engine has no more to do, or this run is void."""
        while True:
            if self._failure:
                raise self._failure
            self._wake()
            now_us = self.clock.now_us()
            self._advance_start(now_us)
            self.on_clock(now_us)
            if self.engine.done or self.start.void:
                return
            if self._acting:
                self._do_chores(now_us)
            if now_us - self._began_us > self._stale_us and self.engine.price_is_old(now_us):
                self._turn_stale(now_us, self._quotes.why_no_price)
            self.news.look(now_us)
            if now_us >= self._next_checkpoint_us(now_us):
                self.checkpoint_if_needed()
            await self._rest()

    async def _rest(self) -> None:
        engine, now_us = self.engine, self.clock.now_us()
        due_us = max(engine.due_us, self._hold_until_us) if self._acting else NEVER
        if not (self._crowd and self._audience):
            wait_s = min(POLL_S, max(0.001, (due_us - now_us) / SECOND))
            return await asyncio.sleep(wait_s if self._acting else POLL_S / 5)
        wait_s = POLL_S
        if self._audience.let_doze(self):
            stale_us = engine.priced_us + self._stale_us
            chore_us = min(self._next_checkpoint_us(now_us), stale_us, self._executor.next_chore_us)
            wait_s = min(NAP_S, max(POLL_S, (chore_us - now_us) / SECOND))
        await self._crowd.timekeeper.rest(self, wait_s, due_us, self._meet_time)

    def _meet_time(self) -> None:
        with self._keeping_failures():
            self.on_clock(self.clock.now_us())

    async def wait_for_late_reports(self, executor_s: float) -> None:
        """Before the daemon ends. An executor that is about to connect gets `executor_s` to do so."""
        loop = asyncio.get_running_loop()
        began_s = loop.time()
        while self.engine.state.unconfirmed and not self._failure:
            if loop.time() - began_s > (LAST_REPORTS_S if self.executor_online else executor_s):
                return
            await asyncio.sleep(POLL_S / 5)
            self._advance_start(self.clock.now_us())

    def on_clock(self, now_us: int) -> None:
        if self._acting and now_us >= self._hold_until_us:
            super().on_clock(now_us)
            self._commit_any([])

    def _do_chores(self, now_us: int) -> None:
        for price in self._quotes.waited(now_us):
            self.engine.note_doubt(False)
            self._tick(price, now_us)
        self._commit_any(self._executor.pace_orders(now_us))
        if (request := self.engine.balance_request) != self._balance_request:
            self._balance_request = request
            self.publish_state()
        if self.link and self.link.connected and self._executor.repeat_due(now_us):
            self.link.wake()

    def _advance_start(self, now_us: int) -> None:
        """Until the start is over, the engine gets no price, no time and no message but a pause."""
        if isinstance(self.clock, SystemClock):
            alerts, self._clock_alerts = self.clock.alerts[self._clock_alerts :], len(self.clock.alerts)
            self._commit_any([Event("warning", now_us, alert) for alert in alerts])
        if self._acting and not self.engine.state.provisional:
            return
        was_provisional = self.engine.state.provisional
        outputs = self.start.advance(now_us)
        if outputs or was_provisional != self.engine.state.provisional:
            self.commit(outputs)
        if self.start.void:
            self._acting = False
        elif self.start.over and not self._acting:
            self._begin_acting(now_us)
        waited_s = asyncio.get_running_loop().time() - COMMAND_PATIENCE_S
        for deferred in [each for each in self._deferred if each[0] < waited_s and self._is("commands", each[1])]:
            self._deferred.remove(deferred)
            cause = "the daemon is still waiting for the exchange to confirm the time. Try again shortly"
            self._refuse(now_us, control.id_in(deferred[1].payload), f"Refused a command: {cause}.")

    def _begin_acting(self, now_us: int) -> None:
        self._acting, horizon = True, self.engine.state.horizon
        if horizon and now_us - min(horizon.end_us, horizon.forced_from_us) > LATE_US:
            self._hold_until_us = now_us + FIRST_PRICE_US
        self._commit_any(self._executor.on_status(now_us))
        while self._deferred:
            self.on_message(self._deferred.popleft()[1])
        if self._early_quote:
            self.on_quote(self._early_quote, now_us)

    # Prices

    def on_quote(self, quote: Quote, now_us: int) -> None:
        try:
            if not self._acting or self.engine.state.provisional:
                self._early_quote = None
                self._advance_start(now_us)
                if not self._acting:
                    self._early_quote = quote
                    return
            prices = self._quotes.accept(quote, now_us)
            self.engine.note_doubt(self._quotes.in_doubt)
            for price in prices:
                self._tick(price, now_us)
        except Exception as error:  # noqa: BLE001  as `_keeping_failures` does, without its cost on every quote
            self._failure = self._failure or error

    def on_quiet(self, now_us: int, vouched: bool) -> None:
        """A price that only stands causes no order. But one that the venue vouches for may open a horizon."""
        engine = self.engine
        if not self._acting or engine.feed_stale or self._quotes.in_doubt:
            return
        engine.note_standing(now_us)
        with self._keeping_failures():
            if vouched and engine.state.horizon is None and not engine.state.provisional:
                self._tick(engine.state.last_price, now_us)

    def on_feed_lost(self, cause: Exception) -> None:
        with self._keeping_failures():
            self._early_quote = None
            if isinstance(cause, UnknownSymbol | Blocked) and not self.engine.state.horizons and not self._priced:
                raise cause
            self._turn_stale(self.clock.now_us(), in_words(cause, 200).rstrip("."))

    def _tick(self, price: float, now_us: int) -> None:
        """The engine needs times that rise, and a deadline that has passed must be met before the price counts."""
        engine, outputs = self.engine, list[Output]()
        if (last_us := engine.state.last_us) is not None and now_us <= last_us:
            now_us = last_us + 1
        if engine.feed_stale:
            self._priced, self._told_stale, self._hold_until_us = True, False, 0
            outputs.append(Event("feed_healthy", now_us, "Fresh prices are arriving."))
        if now_us >= engine.due_us:
            if now_us - engine.due_us > LATE_US:  # we were down or asleep, so this price is the one to convert at
                engine.note_price(now_us, price)
                engine.note_feed(stale=False)
            self.on_clock(now_us)
        if outputs:
            engine.note_feed(stale=False)
        if self.recorder:
            self.recorder.add(now_us, price)
        if outputs := engine.on_tick(now_us, price) + outputs:
            self.commit(outputs)

    def _turn_stale(self, now_us: int, cause: str) -> None:
        self.engine.note_feed(stale=True)
        if self._told_stale:
            return
        self._told_stale, state = True, self.engine.state
        if state.horizon is None and self.engine.abandonable:
            outlook = "What an ended horizon has left is still pursued."
        elif state.horizon is None:
            outlook = "No horizon is open, and none opens until a price comes."
        else:
            outlook = "The pause holds the deadline too." if state.paused else "The deadline still holds."
        self.commit([Event("feed_stale", now_us, f"The feed is stale: {cause}. {outlook}")])

    # Messages in

    def on_message(self, message: Received) -> None:
        if not message.payload:  # someone is clearing a retained message
            return
        self._wake()
        now_us = self.clock.now_us()
        self.on_clock(now_us)
        try:
            if self._is("status", message):
                self._on_own_status(message)
            elif self._is("executor", message):
                self._on_executor(decode(message.payload, ExecutorStatus), now_us)
            elif self._is("alerts", message):
                self.news.on_alert(message)
            elif not self._acting and not (self._is("commands", message) and control.is_pause(message.payload)):
                self._deferred.append((asyncio.get_running_loop().time(), message))
            elif self._is("fills", message):
                outputs, report = self._executor.on_report(message, now_us)
                if report:
                    self.commit(outputs, report)
                    if decode(report.payload, FillMessage).status == "rejected":
                        self.order_refused.set()
            else:
                self._on_request(message, now_us)
        except ValueError as error:
            self._refuse(now_us, control.id_in(message.payload), f"Refused a message on {message.topic}: {error}.")

    def _is(self, channel: Channel, message: Received) -> bool:
        return message.topic == self.wire.topics.of(channel)

    def _on_request(self, message: Received, now_us: int) -> None:
        was_paused = self.engine.state.paused
        outputs = control.handle(self.engine, message, now_us)
        if was_paused and not self.engine.state.paused:
            self._executor.repeat_all(now_us)
        self.commit(outputs)

    def _on_own_status(self, message: Received) -> None:
        with contextlib.suppress(ValueError):
            if self.identity.must_answer(message):
                self._status_due = True
                self.publish_state()

    def _on_executor(self, status: ExecutorStatus, now_us: int) -> None:
        self._executor.status = status
        self.executor_online = self._executor.online and may_settle(status.mode or "exchange", self.engine.state.mode)
        self.news.note_executor(status.mode)
        self.start.note_executor(status)
        self._check_claims(now_us)
        if status.fee and Decimal(status.fee) < 1:
            self.on_account_fee(Decimal(status.fee))
        if self._acting:
            self.commit(self._executor.on_status(now_us))

    def _on_retained(self, messages: list[Received]) -> None:
        """What the broker knew of this id before we published anything."""
        for message in messages:
            if self._is("state", message):
                self.start.note_state(message.payload)
            elif self._is("executor", message):
                with contextlib.suppress(ValueError):
                    self._executor.status = decode(message.payload, ExecutorStatus)
                    self.start.note_executor(self._executor.status)
        self._check_claims(self.clock.now_us())

    def _check_claims(self, now_us: int) -> None:
        self._wake()
        try:
            self._commit_any(self.start.check_claims(now_us))
        except Exception as error:  # nothing more may be decided or published while the position winds down
            self._failure = self._failure or error
            raise
        self._acting &= not self.start.void

    def _refuse(self, now_us: int, command_id: str | None, message: str) -> None:
        if self._refusals.allows(now_us):
            self.commit([control.reply(now_us, command_id, False, message)])
