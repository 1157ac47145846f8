"""One position's life in the daemon, from opening its journal to its last order."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from agent.config import Config
from agent.core.bars import Bar
from agent.core.currencies import Units
from agent.core.engine import Engine
from agent.core.errors import InputError, OtaError
from agent.core.events import failure_in_words
from agent.core.outputs import Event, Result
from agent.core.terms import StrategyTerms
from agent.core.ticks import Ticks
from agent.core.times import HOUR, SECOND, iso, parse_duration
from agent.daemon import refusals
from agent.daemon.baskets import Overlap
from agent.daemon.group import PositionGroup
from agent.daemon.home_assistant import serve_home_assistant
from agent.daemon.market_limits import LimitsSource, LimitsUpdater
from agent.daemon.recorder import Recorder
from agent.daemon.resume import Resumed, resume, with_venue_minimums
from agent.daemon.runner import LiveRuntime
from agent.daemon.services import Services
from agent.daemon.startup import LOOK_S, InstanceGuard, StartFlags
from agent.daemon.warmup import past_ticks
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Connector
from agent.mqtt.run_lock import forget_login
from agent.mqtt.settings import EMBEDDED
from agent.mqtt.topics import Topics
from agent.notify.alerts import STILL_PAUSED
from agent.notify.notifier import Notifier
from agent.plumbing.child_process import report_status
from agent.plumbing.clock import Clock
from agent.plumbing.tasks import alongside, first_of
from agent.runtime.pace_thread import PaceThread
from agent.runtime.wiring import Runtime
from agent.strategy.conformal import least_scores
from agent.venues.base import UnknownSymbol
from agent.venues.candles import CandleError

ENOUGH_PERIODS = 21  # to calibrate the bounds
EXECUTOR_S = 3.0  # for one that was started together with the daemon
LOAD_S, HURRIED_LOAD_S = 300, 2  # for a user's pace
T = TypeVar("T")


class Position:
    """One config in the daemon, with its journal and, while it runs, its runtime."""

    journal: SqliteJournal  # once it is open

    def __init__(
        self,
        config: Config,
        least_checkpoint_s: float = 0,
        flags: StartFlags | None = None,
        limits: LimitsSource | None = None,
        group: PositionGroup | None = None,
        *,
        is_first_live_start: bool = False,
    ) -> None:
        """Makes a position, whose journal is not open yet. Without `limits`, the exchange is not asked for the market's
        steps and minimums. A first live start is a first start, whatever has been practised with the journal."""
        self._flags, self._limits, self._group = flags or StartFlags(), limits, group
        self._is_first_live_start = is_first_live_start
        self._has_journal = self.has_begun = False
        self.warnings: list[str] = []  # of the start, to be told once the engine runs
        self.overlap: Overlap | None = None  # with other journals of its config
        self._instance_guard: InstanceGuard | None = None
        self._pace: PaceThread | None = None
        self.config, self.name = config, config.agent.id
        self.runtime: Runtime | None = None
        self.failure: str | None = None
        self._recovered_from: str | None = None  # the last failure, until its end has been told
        self.notifier: Notifier | None = None
        self.is_over = False  # its single horizon has closed
        self._terms = with_venue_minimums(config.terms)
        self._checkpoint_us = max(parse_duration(config.agent.checkpoint_every), int(least_checkpoint_s * SECOND))
        record = config.record
        self._recorder = Recorder(Path(record.ticks_dir), int(record.max_mb * 1e6)) if record.ticks_dir else None

    def __enter__(self) -> "Position":
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> None:
        """Opens the journal and takes its lock, so that a second daemon is refused before it does anything.

        After a failure, call it again. The position then starts as it would in a new process, from what is on disk and
        with a new look for a second daemon. --take-over holds only until one such look is over, or it would hide the
        next loss of the journal.
        """
        if self._instance_guard and self._instance_guard.is_cleared:
            self._flags = self._flags._replace(take_over=False)
        self._instance_guard = self.runtime = None
        if self._has_journal:
            self.journal.reopen()
        else:
            commits = self._group.commits if self._group else None
            self.journal, self._has_journal = SqliteJournal(self.config.agent.journal_path, group=commits), True
        if self.notifier:
            self.notifier.forget_unstored()
        self.has_begun |= not self._is_first_live_start and refusals.has_begun(self.journal, self._terms)
        if self.failure:
            self._recovered_from, self.failure = self.failure.rstrip("."), None

    def close(self) -> None:
        if self._has_journal:
            self.journal.close()
        if self._pace:
            self._pace.close()

    def is_well(self) -> bool:
        """Whether the position is well enough for the heartbeat to be sent."""
        if self.failure:
            return False
        return self.is_over or (isinstance(self.runtime, LiveRuntime) and self.runtime.notifications.is_well)

    async def run(self, services: Services, stop: asyncio.Event) -> None:
        try:
            while await self._run_terms(services, stop) and not stop.is_set():
                pass
        except OtaError as error:
            if not self.has_begun and refusals.is_refusal(error, has_begun=False):
                refusals.note_refusal(self.journal)
            raise

    async def _run_terms(self, services: Services, stop: asyncio.Event) -> bool:
        """Runs under one set of terms. True if it must run again, as when others were waiting."""
        clock = services.clock
        connect = await services.broker(self.config.mqtt)
        forget_login(self.config.agent.journal_path)
        await first_of(services.subscribers_back(self.config.mqtt), stop.wait())
        if (runtime := await self._start(clock, connect, stop)) is None:
            return False
        runtime.raise_failure()  # of its first commit
        engine = runtime.engine
        self.warnings, self._recovered_from = [], None
        if engine.state.paused:
            runtime.announce("warning", STILL_PAUSED)

        watch = LimitsUpdater(self._limits, runtime, self.config.stated) if self._limits else None

        async def live() -> None:
            async with alongside(
                self._follow(runtime, services, watch),
                *([watch.run()] if watch else []),
                *([serve_home_assistant(runtime, connect)] if self.config.mqtt.home_assistant else []),
            ):
                await first_of(runtime.keep_time(), stop.wait())
                runtime.cancel_resting()
                if not (engine.last_horizon or runtime.start.void):  # the embedded broker will go when we do
                    executor_s = EXECUTOR_S if self.config.mqtt.url == EMBEDDED else 0.5
                    await first_of(runtime.wait_for_late_reports(executor_s), stop.wait())
            runs_again = engine.last_horizon or runtime.start.void
            if runtime.link and not stop.is_set() and not runs_again:  # nothing else will send the rest
                await first_of(runtime.link.drained(), stop.wait())

        try:
            await runtime.run(live)
        finally:
            self.has_begun = runtime.has_begun
        runtime.checkpoint()
        if not (engine.last_horizon or runtime.start.void):
            runtime.notifications.wind_up()
        if engine.last_horizon or runtime.start.void:
            return True
        if engine.done:
            runtime.log.info("done", message="The horizon is over. For another, set a later [horizon] start.")
            report_status("done", position=self.name)
            self.is_over = True
            _require_converted(runtime.last_result, engine.terms.units)
        return False

    async def _in_turn(self, step: Callable[[], T], *, connects: bool = False) -> T:
        """Runs a heavy step of the start. In a group, it waits in the queue for that."""
        return await self._group.start_queue.run(step, connects=connects) if self._group else step()

    async def _start(self, clock: Clock, connect: Connector, stop: asyncio.Event) -> LiveRuntime | None:
        """Resumes from the journal, unless the daemon is stopped first. The runtime is made in the same step, since
        only it notices a correction of the clock. But a user's pace has to load in between."""

        def step() -> Resumed | LiveRuntime | None:
            if stop.is_set():
                return None
            journal = self.journal
            if self.overlap:
                self.warnings += self.overlap.apply(journal.state)
            resumed = resume(self._terms, journal.terms, journal.state, clock.now_us(), load_pace=self._load_pace)
            return resumed if self._pace else self._make_runtime(*resumed, clock, connect)

        outcome = await self._in_turn(step, connects=True)
        if not isinstance(outcome, Resumed):
            return outcome
        assert self._pace
        await first_of(self._wait_for_pace(self._pace), stop.wait())
        return self._make_runtime(*outcome, clock, connect)

    def _make_runtime(self, engine: Engine, events: list[Event], clock: Clock, connect: Connector) -> LiveRuntime:
        """Makes the runtime, and commits the state with the events and the warnings of this start."""
        self._instance_guard = self._instance_guard or InstanceGuard(Topics("live", self.name), clock.now_us())
        self.runtime = runtime = LiveRuntime(
            self.config,
            engine,
            self.journal,
            clock,
            connect,
            self._checkpoint_us,
            self._recorder,
            instance_guard=self._instance_guard,
            flags=self._flags,
            notifier=self.notifier,
            group=self._group,
            has_begun=self.has_begun,
        )
        refusals.forget_refusal(self.journal)
        warnings = list(dict.fromkeys(self.warnings))
        if self._recovered_from:
            warnings.append(f"The position has been started again. It had stopped: {self._recovered_from}.")
        runtime.commit([*events, *(Event("warning", clock.now_us(), warning) for warning in warnings)])
        return runtime

    def _load_pace(self, strategy: StrategyTerms) -> PaceThread | None:
        if self._pace:
            self._pace.close()
        self._pace = PaceThread(strategy) if strategy.own_class else None
        return self._pace

    async def _wait_for_pace(self, pace: PaceThread) -> None:
        """Waits for the pace to load. One that cannot stops a first start, and later horizons do without it."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HURRIED_LOAD_S if self.has_begun else LOAD_S):
                while not pace.loaded.done():
                    await asyncio.sleep(0.02)
        if self.has_begun:
            if pace.loaded.done() and (error := pace.loaded.exception()):
                self.warnings.append(
                    f"The agent goes on without its {pace.own.role}, and tries again to load it: {error}."
                )
            return
        if not pace.loaded.done():
            raise InputError(f"[strategy] the {pace.own.role} {pace.own.name} did not load within {LOAD_S} s")
        pace.loaded.result()

    async def _follow(self, runtime: LiveRuntime, services: Services, watch: LimitsUpdater | None) -> None:
        """Follows the market. Past prices and its limits come first, since the first plan needs them, and then live
        prices."""
        await self._warm_up(runtime, services)
        if watch and not runtime.engine.state.horizons:
            await watch.asked.wait()
        if runtime.link and runtime.engine.terms.prediction.method == "mqtt":
            with contextlib.suppress(TimeoutError):  # a retained prediction should be here before the first price
                async with asyncio.timeout(3):
                    await runtime.link.drained()
                    await asyncio.sleep(0.2)
        with contextlib.suppress(TimeoutError):  # so that the first prices find the start over, and all count
            async with asyncio.timeout(LOOK_S):
                await runtime.instance_guard.looked.wait()
        with runtime.listener() as listener:
            await services.listen(runtime.engine.terms.market, listener)

    async def _warm_up(self, runtime: LiveRuntime, services: Services) -> None:
        candles = await _fetch_candles(runtime.engine, self.journal, services, has_begun=runtime.has_begun)
        if candles.bars or candles.has_stored:
            await self._in_turn(lambda: self._warm(runtime, candles))
        else:  # there are no past prices, so there is nothing heavy to wait for
            self._warm(runtime, candles)
        runtime.raise_failure()

    def _warm(self, runtime: LiveRuntime, candles: "_Candles") -> None:
        engine = runtime.engine
        past = _with_stored_bars(candles, engine, self.journal, runtime.clock)
        if past.failure:
            rest = "the stored prices alone" if past.stored else "no history, and so with no prediction"
            runtime.announce("warning", f"Warm-up failed: {past.failure}. Starting with {rest}.")
        ticks = self._group.pasts.give(engine, past.ticks) if self._group else past.ticks
        engine.warm(ticks, saved_until_us=past.stored_until_us)
        if past.fetched:  # or else all that it has learned follows from what is stored already
            runtime.commit([])
        runtime.log.info(
            "warmed_up", stored_bars=past.stored, candles=past.fetched, start=iso(engine.state.start_us or 0)
        )
        if self._recorder and self._recorder.empty:
            for time_us, price in zip(*past.ticks, strict=True):
                if time_us < (engine.state.start_us or 0):
                    self._recorder.add(time_us, price)


class _Candles(NamedTuple):
    bars: list[Bar]
    asked_us: int
    since_us: int  # from when they were asked for, or 0 for as far back as they reach
    has_stored: bool  # whether the journal has bars of its own
    failure: str | None


class PastPrices(NamedTuple):
    ticks: Ticks
    stored_until_us: int
    stored: int  # bars
    fetched: int  # candles
    failure: str | None


async def past_prices(engine: Engine, journal: SqliteJournal, services: Services) -> PastPrices:
    """The journal's own bars, and the venue's candles for the time that those do not cover."""
    return _with_stored_bars(await _fetch_candles(engine, journal, services), engine, journal, services.clock)


async def _fetch_candles(
    engine: Engine, journal: SqliteJournal, services: Services, *, has_begun: bool = False
) -> _Candles:
    now_us, span, fetched, failure = services.clock.now_us(), journal.bar_span(), [], None
    since_us = span[1] if span else None
    # Just after a restart there is no gap to fill, and a crash loop must not hammer the exchange.
    is_needed = engine.terms.needs_history
    if (is_needed or _lacks_experience(engine)) and (since_us is None or now_us - since_us > 60 * SECOND):
        if span and now_us - span[0] < ENOUGH_PERIODS * engine.length_us:
            since_us = None  # an earlier warm-up may have failed
        try:
            fetched = await services.candles(engine.terms.market, engine.length_us, since_us)
        except (CandleError, UnknownSymbol) as error:
            if is_needed and isinstance(error, UnknownSymbol) and not (has_begun or engine.state.horizons):
                raise
            failure = str(error) if is_needed else None
    return _Candles(fetched, now_us, since_us or 0, span is not None, failure)


def _with_stored_bars(candles: _Candles, engine: Engine, journal: SqliteJournal, clock: Clock) -> PastPrices:
    stored = journal.bar_rows()
    ticks = past_ticks(stored, candles.bars, engine.start_of(candles.asked_us), clock.now_us())
    return PastPrices(ticks, candles.since_us, len(stored), len(candles.bars), candles.failure)


def _lacks_experience(engine: Engine) -> bool:
    """Whether candles would give it `expected`. No order needs that, so they are fetched only where there is time."""
    state, terms = engine.state, engine.terms
    is_short = len(state.experience.scores) < least_scores(terms.bounds.coverage)
    return is_short and terms.can_be_rehearsed and not state.horizons and engine.length_us >= HOUR


def _require_converted(result: Result | None, units: Units) -> None:
    """Raises if the horizon has not converted, so that a script which waits for the daemon does not take a failure for
    a sale."""
    if result and result.needs_a_person and result.cause != "abandon":
        raise OtaError(failure_in_words(result, units))
