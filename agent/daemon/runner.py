"""A live position: quotes, the time and messages come in, and what its engine gives is stored and then published."""

import asyncio
import contextlib
import random
from collections import deque
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial

from agent.config import Config
from agent.core.engine import LATE_US, Engine
from agent.core.modes import may_settle
from agent.core.outputs import Event, EventKind, Order, Output, Result
from agent.core.ticks import TickSummary
from agent.core.times import NEVER, SECOND, parse_duration
from agent.core.trigger import TriggerBand
from agent.daemon import commands
from agent.daemon.checkpoints import BestPrice, Checkpoints
from agent.daemon.group import POLL_S as POLL_S
from agent.daemon.group import PositionGroup
from agent.daemon.notifications import NotificationHooks
from agent.daemon.quotes import MissedQuotes, Quotes
from agent.daemon.recorder import Recorder
from agent.daemon.recovery import TradeRecovery
from agent.daemon.settlement import ExecutorClient
from agent.daemon.startup import InstanceGuard, StartFlags, StartupCheck
from agent.journal.base import Entry
from agent.journal.group_commit import Commit
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Connector, Received
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import ExecutorStatus, FillMessage, OrderMessage, StateMessage, decode, encode
from agent.mqtt.session import Outgoing
from agent.mqtt.topics import Channel, Topics
from agent.notify.notifier import Notifier
from agent.plumbing.clock import Clock, SystemClock
from agent.plumbing.jitter import random_name
from agent.plumbing.repeats import PerSecond
from agent.runtime.wiring import Runtime
from agent.venues.base import Quote, UnknownSymbol
from agent.venues.candles import Blocked
from agent.venues.feed import Listener
from agent.venues.http import in_words

_WARNINGS = {"bounds_left", "horizons_skipped", "deadline_held", "feed_stale", "config_waiting", "warning"}
SUSPENDED_S = 4.0  # a suspended position looks after itself at least this often
REFUSALS_A_SECOND = 10
FIRST_PRICE_US = 3 * SECOND  # a deadline that passed while we were down waits this long for a fresh price
LAST_REPORTS_S = 15  # how long a daemon that is done stays for an executor's missing reports
MAX_DEFERRED, COMMAND_PATIENCE_S = 1000, 4.0  # for messages that come before the start is over
_CHANNELS: tuple[Channel, ...] = ("commands", "predictions", "pace", "fills", "executor", "status", "alerts")


class LiveRuntime(Runtime):
    """The runtime of one position on a real clock."""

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
        *,
        instance_guard: InstanceGuard | None = None,
        flags: StartFlags | None = None,
        notifier: Notifier | None = None,
        group: PositionGroup | None = None,
        has_begun: bool = False,
    ) -> None:
        """Makes the runtime of one run of an engine. In a `group`, it is suspended while no price concerns it, and
        shares its commits."""
        topics = Topics("live", config.agent.id)
        instance_guard = instance_guard or InstanceGuard(topics, clock.now_us())
        connect = instance_guard.after_a_look(connect, self._on_retained)
        subscribe = [topics.of(channel) for channel in _CHANNELS]
        self._dispatcher = group and group.dispatcher(engine.terms, config.feed.max_jump)
        self._group = group
        self._acting = self._status_due = self._has_listened = False
        super().__init__(
            engine, MessageEncoder(engine.terms, topics), journal, clock, connect, subscribe, instance_guard.presence
        )
        self.instance_guard, self.recorder = instance_guard, recorder
        self.notifications = NotificationHooks(self, journal, notifier or Notifier(config, journal, ()))
        if flags and flags.executes_live is not None and (config.executor.sandbox or not flags.executes_live):
            # Practice is marked as such even if a horizon opens before the executor has connected.
            self.notifications.note_executor("sandbox" if flags.executes_live else "paper")
        self.last_result: Result | None = None
        self._executor, self._recovery = ExecutorClient(engine, journal, topics), TradeRecovery(engine, journal, topics)
        known = engine.state.last_price if engine.state.horizon else None
        self._quotes = Quotes(
            engine.terms.buying, config.feed.max_jump, parse_duration(config.feed.confirm_after), known
        )
        engine.read_spread_from(self._quotes.spread)
        self._checkpoint_us = checkpoint_us
        self._checkpoints = Checkpoints(engine, always="agent.checkpoint_every" in config.stated)
        # Positions that start together must not all write in the same moment.
        phase = random.Random(config.agent.id).random()
        self._saved_us = clock.now_us() - int(phase * checkpoint_us)
        best_us = max(parse_duration(config.agent.checkpoint_every), group.best_price_us) if group else checkpoint_us
        self._best_price = BestPrice(engine, best_us, phase) if best_us < checkpoint_us else None
        self._saved_tick_us = self._published_tick_us = engine.state.last_us
        self._told_executor: object = None  # the `_standing` that was last published
        self._stored_standing = self._standing
        self._unfinished: tuple[Commit, list[Output]] | None = None  # a commit that the group has yet to finish
        self._failure: Exception | None = None
        if engine.state.journal_id is None:
            engine.name_journal(random_name())
        self.start = StartupCheck(engine, clock, instance_guard, flags or StartFlags(), config.agent.journal_path)
        self.market_in_doubt = asyncio.Event()  # an order has been refused, or the prices have stopped
        self.on_account_fee: Callable[[Decimal], None] = lambda fee: None
        self._stale_us = parse_duration(engine.terms.market.stale_after)
        self._began_us = clock.now_us()
        self.has_begun = has_begun or bool(engine.state.horizons)  # a first start ends with its first price
        self._told_stale = self._told_denial = False
        self._hold_until_us = 0
        self._early_quote: Quote | None = None
        self._deferred: deque[tuple[float, Received]] = deque(maxlen=MAX_DEFERRED)
        self._balance_request: str | None = None  # as last published
        self._clock_alerts = len(clock.alerts) if isinstance(clock, SystemClock) else 0
        self._refusals = PerSecond(REFUSALS_A_SECOND)
        engine.note_feed(stale=True)

    # Suspension: see `QuoteDispatcher`

    @property
    def engine(self) -> Engine:
        """The engine, brought up to date. Whatever is done to it is seen before the position is suspended again."""
        self._wake()
        return self._engine

    @engine.setter
    def engine(self, engine: Engine) -> None:
        self._engine = engine

    @property
    def _awaits_its_feed(self) -> bool:
        """Whether it acts, but is still warming up. No price reaches it yet, so it rests as a suspended position does,
        and the scheduler wakes it when it is due."""
        return self._acting and not self._has_listened

    def _wake(self) -> None:
        if self._dispatcher:
            self._dispatcher.wake(self)
        if self._group and self._awaits_its_feed:
            self._group.scheduler.wake(self)

    @contextlib.contextmanager
    def listener(self) -> Iterator[Listener]:
        """What the feed is to talk to, for as long as the block lasts."""
        self._wake()
        self._has_listened = True
        with self._dispatcher.joined_by(self) if self._dispatcher else contextlib.nullcontext():
            yield self._dispatcher or self

    def watch_from(self, quote: Quote, time_us: int) -> TriggerBand | None:
        engine = self._engine
        needs_every_quote = self.recorder or engine.feed_stale or engine.state.provisional or not self._acting
        is_in_step = engine.state.last_us == time_us and self._quotes.rests_on(quote)
        with self._keeping_failures():
            if is_in_step and not (needs_every_quote or self._failure) and (watch := engine.watch()):
                above = self._best_price.wakes_at(time_us) if self._best_price else watch.above
                return watch._replace(above=min(above, watch.above))
        return None

    def catch_up(self, ticks: TickSummary | None, heard: MissedQuotes, stood_us: int | None) -> None:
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
        """Acts on the clock until the engine has no more to do, or this run is void."""
        while True:
            self.raise_failure()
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
            self.notifications.look(now_us)
            if now_us >= self._next_checkpoint_us(now_us):
                self.checkpoint_if_needed()
            await self._rest()

    async def _rest(self) -> None:
        engine, now_us = self.engine, self.clock.now_us()
        due_us = max(engine.due_us, self._hold_until_us) if self._acting else NEVER
        if not (self._group and self._dispatcher):
            wait_s = min(POLL_S, max(0.001, (due_us - now_us) / SECOND))
            return await asyncio.sleep(wait_s if self._acting else POLL_S / 5)
        wait_s = POLL_S
        if self._awaits_its_feed or self._dispatcher.suspend(self):
            stale_us = max(engine.priced_us, self._began_us) + self._stale_us
            chore_us = min(self._next_checkpoint_us(now_us), stale_us, self._executor.next_chore_us)
            wait_s = min(SUSPENDED_S, max(POLL_S, (chore_us - now_us) / SECOND))
        await self._group.scheduler.rest(self, wait_s, due_us, self._meet_time)

    def _meet_time(self) -> None:
        with self._keeping_failures():
            self.on_clock(self.clock.now_us())

    async def wait_for_late_reports(self, executor_s: float) -> None:
        """Waits for missing reports before the daemon ends. An executor that is about to connect gets `executor_s` to
        do so."""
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
        """Takes the start a step further, and passes on the clock's alerts. Until the start is over, the engine gets no
        price, no time and no message but a pause."""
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
            self._refuse(now_us, commands.id_in(deferred[1].payload), f"Refused a command: {cause}.")

    def _begin_acting(self, now_us: int) -> None:
        self._acting, horizon = True, self.engine.state.horizon
        if horizon and now_us - min(horizon.end_us, horizon.forced_from_us) > LATE_US:
            self._hold_until_us = now_us + FIRST_PRICE_US
        self._commit_any(self._executor.on_status(now_us))
        if self.engine.state.recovered:
            self.commit(self.engine.book_recovered(now_us))
        self._finish_recovery(now_us)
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
        """Notes that the last price stands. A price that only stands causes no order. But one that the venue vouches
        for may open a horizon."""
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
            is_denial, words = isinstance(cause, UnknownSymbol | Blocked), in_words(cause, 200).rstrip(".")
            if is_denial and not self.has_begun:
                raise cause
            self._turn_stale(self.clock.now_us(), words)
            if isinstance(cause, UnknownSymbol):
                if not self.notifications.market.denial:
                    self.log.warning("market_closed", cause=words)
                self.notifications.market.denial = words
            elif is_denial and not self._told_denial:
                self._told_denial = True
                self.announce("warning", f"The exchange gives no prices: {words}. The agent keeps trying.")

    @property
    def is_silent(self) -> bool:
        """Whether the feed has turned stale, which it has not while a start is still waiting for its first price."""
        return self._told_stale

    def _tick(self, price: float, now_us: int) -> None:
        """Gives the engine a price. The engine needs times that rise, and a deadline that has passed must be met before
        the price counts."""
        engine, outputs = self.engine, list[Output]()
        if (last_us := engine.state.last_us) is not None and now_us <= last_us:
            now_us = last_us + 1
        if engine.feed_stale:
            self.has_begun |= not self._failure  # a start that has just been refused stays a first one
            self._told_stale, self._told_denial, self._hold_until_us = False, False, 0
            self.notifications.market.denial = None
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
        self.market_in_doubt.set()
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
                self.notifications.on_alert(message)
            elif not self._acting and not (self._is("commands", message) and commands.is_pause(message.payload)):
                self._deferred.append((asyncio.get_running_loop().time(), message))
            elif self._is("fills", message):
                self._on_report(message, now_us)
            else:
                self._on_request(message, now_us)
        except ValueError as error:
            asker = commands.id_in(message.payload)  # whoever waits for this answer knows what was sent, and where
            what = "" if asker and isinstance(error, commands.Refused) else f" a message on {message.topic}"
            self._refuse(now_us, asker, f"Refused{what}: {error}.")

    def _is(self, channel: Channel, message: Received) -> bool:
        return message.topic == self.wire.topics.of(channel)

    def _on_report(self, message: Received, now_us: int) -> None:
        report = decode(message.payload, FillMessage)
        if report.recovered:
            self._recovery.on_report(report)
            return self._finish_recovery(now_us)
        outputs, entry = self._executor.on_report(message, now_us)
        if entry:
            self.commit(outputs, entry)
            if report.status == "rejected":
                self.market_in_doubt.set()

    def _finish_recovery(self, now_us: int) -> None:
        """Stores the trades of a recovery that is complete, and then books them, so that a horizon which closes by them
        finds them in the journal."""
        if (outputs := self._recovery.store(self._executor.status, now_us)) is not None:
            self.commit(outputs)
            if self.proceeds:
                self.proceeds.forget()
            outputs = self.engine.book_recovered(now_us)
            self._executor.note_recovery()
            self.commit(outputs)

    def _on_request(self, message: Received, now_us: int) -> None:
        was_paused = self.engine.state.paused
        outputs = commands.handle(self.engine, message, now_us, self._executor.status)
        if was_paused and not self.engine.state.paused:
            self._executor.repeat_all(now_us)
        self.commit(outputs)

    def _on_own_status(self, message: Received) -> None:
        with contextlib.suppress(ValueError):
            if self.instance_guard.must_answer(message):
                self._status_due = True
                self.publish_state()

    def _on_executor(self, status: ExecutorStatus, now_us: int) -> None:
        self._executor.status = status
        self.executor_online = self._executor.online and may_settle(status.mode or "exchange", self.engine.state.mode)
        self.notifications.note_executor(status.mode)
        self.start.note_executor(status, self._recovery.foreign_trades(status))
        self._check_claims(now_us)
        if status.fee and Decimal(status.fee) < 1:
            self.on_account_fee(Decimal(status.fee))
        if self._acting:
            self.commit(self._executor.on_status(now_us))
            self._finish_recovery(now_us)

    def _on_retained(self, messages: list[Received]) -> None:
        """Takes in what the broker knew of this id before we published anything."""
        for message in messages:
            if self._is("state", message):
                self.start.note_state(message.payload)
            elif self._is("executor", message):
                with contextlib.suppress(ValueError):
                    self._executor.status = status = decode(message.payload, ExecutorStatus)
                    self.start.note_executor(status, self._recovery.foreign_trades(status))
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
            self.commit([commands.reply(now_us, command_id, False, message)])

    # Storing

    def _next_checkpoint_us(self, now_us: int) -> int:
        if now_us <= self._saved_us - self._checkpoint_us:  # the clock has been set back
            return now_us
        best_us = self._best_price.due_us(now_us) if self._best_price else NEVER
        return min(self._saved_us + self._checkpoint_us, best_us)

    def checkpoint_if_needed(self) -> None:
        """Writes a checkpoint if one is due. `state` goes out with each new price, even if that is not worth a
        write."""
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
        self.raise_failure()  # the engine may be ahead of the journal, so nothing that it says can be trusted
        try:
            if self.recorder:
                self.recorder.flush()
            self.notifications.before_commit(outputs, report)
            super().commit(outputs, report)
            self._stored_standing = self._standing
            if self._best_price:
                self._best_price.note_stored()
            if self._group and (commit := self.journal.take_unfinished()):
                self._unfinished = commit, outputs
                self._group.commits.afterwards(self._finish_commit)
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

    def raise_failure(self) -> None:
        """Raises a failure that has been kept, such as that of a commit which was left to the group."""
        if self._failure:
            raise self._failure

    @contextlib.contextmanager
    def _keeping_failures(self) -> Iterator[None]:
        """Keeps a failure from a caller that serves other positions too. It is raised in this position's own task, and
        nothing is stored or published meanwhile."""
        try:
            yield
        except Exception as error:  # noqa: BLE001
            self._failure = self._failure or error

    def _on_stored(self, outputs: list[Output]) -> None:
        self.notifications.after_commit()
        if outputs:
            log = partial(asyncio.get_running_loop().call_later, 0.002, self._log, outputs)  # after the order has left
            if self._group and (batch := self._group.scheduler.batch):
                batch.add_done_callback(lambda _: log())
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
        orders = self.wire.cancellations(state), self.wire.limit_price(state)
        return state.paused, state.given_up, state.given_up_through_us, state.mode, state.first_executor, *orders

    def cancel_resting(self) -> None:
        """Has the executor take our resting order off the book, since nobody will be there to move it."""
        if not self._failure:
            self._commit_any(self.engine.cancel_resting(self.clock.now_us()))

    def announce(self, kind: EventKind, message: str) -> None:
        self.commit([Event(kind, self.clock.now_us(), message)])

    # Publishing

    def _order_message(self, order: Order, outputs: list[Output]) -> OrderMessage:
        later = sum(isinstance(each, Order) for each in outputs[outputs.index(order) + 1 :])
        recent = self._quotes.recent
        return self.wire.live_order(order, self.engine, later, recent and (recent.bid, recent.ask))

    def state_message(self) -> StateMessage:
        return self.notifications.added_to(self.wire.state(self.engine, self.clock.now_us()))

    def recent_orders(self, count: int) -> list[tuple[bytes, bytes | None]]:
        return self.journal.last_orders_and_fills(count)

    def on_connected(self) -> None:
        super().on_connected()
        self._told_executor = None

    def next_message(self) -> Outgoing | None:
        """The next message to publish. A state that tells the executor to hold or drop orders goes before them, and
        before the reply to it."""
        topics = self.wire.topics
        if self._failure:
            return None
        if self._status_due:
            self._status_due = False
            return Outgoing(topics.of("status"), self.instance_guard.presence(True), retain=True)
        if self._standing != self._told_executor:
            self._told_executor = self._standing
            if self.journal.first_unsent() is None:  # so the state that follows all other messages would repeat this
                self._state_due = False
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
                    **({"rests_until": order.expires_at} if order.post_only else {}),
                )
            elif isinstance(output, Event):
                is_trouble = output.kind in _WARNINGS or output.ok is False
                write = self.log.warning if is_trouble else self.log.info
                write(output.kind, message=output.message)
