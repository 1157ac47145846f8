"""The daemon as a process, with one position or many."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Collection, Coroutine, Iterator, Sequence
from typing import Any

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.daemon.baskets import overlaps
from agent.daemon.capacity import MAX_POSITIONS as MAX_POSITIONS
from agent.daemon.capacity import make_room_for
from agent.daemon.group import PositionGroup
from agent.daemon.market_limits import LimitsSource
from agent.daemon.position import Position
from agent.daemon.preview import show_preview
from agent.daemon.refusals import is_refusal
from agent.daemon.services import Services
from agent.daemon.startup import SecondDaemon, StartFlags
from agent.journal.database import JournalInUse
from agent.mqtt.position_lock import position_lock
from agent.notify.service import NotificationService
from agent.plumbing.backoff import backoff_s
from agent.plumbing.child_process import report_status
from agent.plumbing.clock import SystemClock
from agent.plumbing.jitter import JITTER
from agent.plumbing.ports import RETRY_S, when_port_is_free
from agent.plumbing.process import service
from agent.plumbing.tasks import first_of
from agent.strategy.solvers import load_solvers

CHECKPOINTS_A_SECOND = 20  # over all positions; beyond that each stores its last price less often
FIRST_WAIT_S, LONGEST_WAIT_S = 1, 10  # before a position that has failed is started again
STEADY_S = 60  # one that has run for this long gets the shortest wait again

Permit = Callable[[str], Coroutine[Any, Any, None]]  # returns once the position with this id may begin
NAMED = 10  # of the positions that have no journal to tell of their own failure by

log = structlog.get_logger()


async def run_daemon(
    configs: Sequence[Config],
    flags: StartFlags | None = None,
    *,
    preview: bool | Collection[str] = False,
    warnings: Sequence[str] = (),
    restarted: Collection[str] = (),
    permit: Permit | None = None,
) -> None:
    """Runs the positions until a stop signal, or until none of them runs any more. A failure is raised only then.

    The keywords are for a supervisor. `preview` has the ids whose live start is a first one, or is True for all. Each
    of those first prints how much it will convert at once. `warnings` are the caller's own about this start, which
    reach the owner as those of a position do. --take-over does not hold for the ids that are `restarted`: it is for the
    loss that the owner knows of, and would hide the next one.
    """
    make_room_for(configs)
    if any(config.strategy.kind.solves for config in configs):
        load_solvers()
    ids, flags = [config.agent.id for config in configs], flags or StartFlags()
    flags_by_id = {name: flags._replace(take_over=False) if name in restarted else flags for name in ids}
    await _Daemon(configs, flags_by_id, set(ids if preview is True else preview or ()), permit).run(warnings)


class _Daemon:
    """The positions of one process, what they share, and what is done when one fails."""

    def __init__(
        self, configs: Sequence[Config], flags: dict[str, StartFlags], first_starts: set[str], permit: Permit | None
    ) -> None:
        self._flags, self._first_starts, self._permit = flags, first_starts, permit
        self._limits, clock = LimitsSource(), SystemClock()
        self._group = PositionGroup(clock, len(configs)) if len(configs) > 1 else None
        checkpoint_s = len(configs) / CHECKPOINTS_A_SECOND
        self._positions = [
            Position(
                config,
                checkpoint_s,
                flags[config.agent.id],
                self._limits,
                self._group,
                is_first_live_start=config.agent.id in first_starts,
            )
            for config in configs
        ]
        found = overlaps(configs, clock.now_us())
        for position in self._positions:
            position.overlap = found.get(position.name)
        self._locks, self._locked = contextlib.ExitStack(), set[Position]()
        self._services, self._notifications = Services(clock), NotificationService(configs, clock)
        self._errors: dict[Position, Exception] = {}  # what last stopped each
        self._mistakes: dict[Position, list[str]] = {}  # in the settings for its heartbeat
        self._running: set[Position] = set()
        self._gives_up = False

    async def run(self, warnings: Sequence[str]) -> None:
        positions = self._positions
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(self._locks)
            if self._group:
                stack.callback(self._group.close)
            for position in positions:
                stack.callback(position.close)
                try:
                    self._open(position)
                    self._running.add(position)
                except OtaError as error:
                    self._note_failure(position, error)
            if running := [position for position in positions if position in self._running]:
                unopened = [f"The position {it.name} cannot start: {it.failure}" for it in positions if it.failure]
                max(running, key=lambda position: position.has_begun).warnings += [*warnings, *unopened[:NAMED]]
                await stack.enter_async_context(self._notifications)
                for position in positions:
                    self._mistakes[position] = self._notifications.watch(position.config, position.is_well)
                await stack.enter_async_context(self._services)
                await self._start_dashboards()
                await self._start_brokers()
                async with service() as stop:
                    await asyncio.gather(*(self._keep_running(position, stop) for position in positions))
                    self._notifications.is_stopping = stop.is_set() and not self._gives_up
        if failed := [position for position in positions if position.failure]:
            if len(positions) == 1:
                raise self._errors[positions[0]]
            raise OtaError(f"positions that failed: {excerpt(', '.join(each.name for each in failed), 400)}")

    def _open(self, position: Position) -> None:
        """Opens a position's journal, and then takes its position lock, which it keeps over later failures."""
        position.open()
        if position not in self._locked:
            self._locks.enter_context(position_lock(position.config.mqtt, position.name))
            self._locked.add(position)

    async def _start_dashboards(self) -> None:
        """Starts a server for each address. Once any position has begun, a port that is taken is waited for."""
        positions = self._positions
        for web in {each.config.web.address: each.config.web for each in positions if each.config.web.listen}.values():
            from agent.web.server import serve_web

            dashboard = functools.partial(serve_web, web, positions)
            try:
                await self._services.enter_async_context(dashboard())
            except OtaError as error:
                if not (begun := [position for position in positions if position.has_begun]):
                    raise
                await self._services.enter_async_context(when_port_is_free(dashboard))
                begun[0].warnings.append(f"The agent goes on, and tries again every {RETRY_S:g} s, but {error}.")

    async def _start_brokers(self) -> None:
        """Starts the embedded brokers, so that they listen before readiness is announced."""
        for position in [each for each in self._positions if not each.failure]:
            with contextlib.suppress(OtaError):  # `run` meets it again, and reports it
                if warning := await self._services.start_embedded_broker(position.config.mqtt, position.has_begun):
                    position.warnings.append(warning)

    async def _keep_running(self, position: Position, stop: asyncio.Event) -> None:
        """Runs a position, and starts it again after a failure. If no other runs, the daemon ends in its place, so that
        a service manager sees the failure and restarts the process."""
        now_s, waits = asyncio.get_running_loop().time, _waits()
        while True:
            began_s = now_s()
            if position in self._running:
                await self._attempt(position, stop)
            self._running.discard(position)
            if not position.failure or is_refusal(error := self._errors[position], position.has_begun):
                return
            if not (self._running or stop.is_set() or isinstance(error, InputError)):  # status 2 is never restarted
                self._gives_up = True
                stop.set()
            if now_s() - began_s >= STEADY_S:
                waits = _waits()
            await first_of(asyncio.sleep(next(waits)), stop.wait())
            if stop.is_set():
                return
            self._running.add(position)

    async def _attempt(self, position: Position, stop: asyncio.Event) -> None:
        """Runs a position until it ends, fails or is stopped."""
        config, notifications = position.config, self._notifications
        try:
            if position.failure:
                self._open(position)
            position.notifier = position.notifier or notifications.notifier_for(
                config, position.journal, self._mistakes[position]
            )
            if self._permit:
                await first_of(self._permit(position.name), stop.wait())
            if position.name in self._first_starts:
                prefix = f"{position.name}: " if len(self._positions) > 1 else ""
                preview = show_preview(position, self._services, self._limits, self._flags[position.name], prefix)
                await first_of(preview, stop.wait())
            await position.run(self._services, stop)
        except Exception as error:  # noqa: BLE001  one position failing must not stop the rest
            self._note_failure(position, error)
            if position.notifier and not position.is_over:  # a horizon that closed short has had its message
                notifications.report_failure(config, position.notifier, position.journal, position.failure or "")

    def _note_failure(self, position: Position, error: Exception) -> None:
        """Marks the position as failed. That is logged unless the daemon ends with it, or the cause is as before."""
        cause, is_retried = excerpt(error, 400), not is_refusal(error, position.has_begun)
        ends_daemon = len(self._positions) == 1 and not (is_retried and isinstance(error, InputError))
        if not ends_daemon and cause != position.failure:
            is_bug = not isinstance(error, OtaError)
            log.error("position_failed", agent=position.name, cause=cause, is_retried=is_retried, exc_info=is_bug)
        if not (ends_daemon or is_retried or position.is_over):
            is_mistake = isinstance(error, InputError | SecondDaemon | JournalInUse)
            status = (InputError if is_mistake else OtaError).exit_status
            report_status("refused", position=position.name, message=excerpt(error, 1000), exit_status=status)
        position.failure, self._errors[position] = cause, error


def _waits() -> Iterator[float]:
    return backoff_s(FIRST_WAIT_S, LONGEST_WAIT_S, JITTER)
