"""The daemon as a process, with one position or many."""

import asyncio
import contextlib
import resource
from collections import Counter
from collections.abc import Sequence

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.daemon.group import PositionGroup
from agent.daemon.market_limits import LimitsSource
from agent.daemon.position import Position
from agent.daemon.preview import show_preview
from agent.daemon.services import Services
from agent.daemon.startup import StartFlags
from agent.notify.service import NotificationService
from agent.plumbing.clock import SystemClock
from agent.plumbing.process import service
from agent.plumbing.tasks import first_of
from agent.strategy.solvers import load_solvers

MAX_POSITIONS = 2000
CHECKPOINTS_A_SECOND = 20  # over all positions; beyond that each stores its last price less often

log = structlog.get_logger()


async def run_daemon(configs: Sequence[Config], flags: StartFlags | None = None, *, preview: bool = False) -> None:
    """Returns on a stop signal, or when every position has ended. A failure is raised only then.

    With `preview`, each position first prints how much it will convert at once.
    """
    _check(configs)
    if any(config.strategy.kind.solves for config in configs):
        load_solvers()
    limits, clock = LimitsSource(), SystemClock()
    group = PositionGroup(clock, len(configs)) if len(configs) > 1 else None
    positions = [Position(config, len(configs) / CHECKPOINTS_A_SECOND, flags, limits, group) for config in configs]
    errors: list[Exception] = []

    def failed(position: Position, error: Exception) -> None:
        errors.append(error)
        position.failure = excerpt(error, 400)
        if len(positions) > 1:
            log.error(
                "position_failed", agent=position.name, cause=position.failure, exc_info=not isinstance(error, OtaError)
            )

    async def tend(position: Position, stop: asyncio.Event) -> None:
        try:
            if preview:
                await first_of(show_preview(position, services, limits, flags or StartFlags()), stop.wait())
            await position.run(services, stop)
        except Exception as error:  # noqa: BLE001  one position failing must not stop the rest
            failed(position, error)
            if position.notifier and not position.is_over:  # a horizon that closed short has had its message
                notifications.report_failure(
                    position.config, position.notifier, position.journal, position.failure or ""
                )

    async with contextlib.AsyncExitStack() as stack:
        if group:
            stack.callback(group.close)
        for position in positions:
            try:
                stack.enter_context(position)
            except OtaError as error:
                failed(position, error)
        if running := [position for position in positions if not position.failure]:
            notifications = await stack.enter_async_context(NotificationService(configs, clock))
            for position in positions:
                mistakes = notifications.watch(position.config, position.is_well)
                if not position.failure:
                    position.notifier = notifications.notifier_for(position.config, position.journal, mistakes)
            services = await stack.enter_async_context(Services(clock))
            for web in {config.web.address: config.web for config in configs if config.web.listen}.values():
                from agent.web.server import serve_web

                await stack.enter_async_context(serve_web(web, positions))
            for position in running:  # so that an embedded broker listens before readiness is announced
                with contextlib.suppress(OtaError):  # `run` meets it again, and reports it
                    await services.broker(position.config.mqtt)
            async with service() as stop:
                await asyncio.gather(*(tend(position, stop) for position in running))
                notifications.is_stopping = stop.is_set()
    if errors:
        names = ", ".join(position.name for position in positions if position.failure)
        raise errors[0] if len(positions) == 1 else OtaError(f"positions that failed: {excerpt(names, 400)}")


def _check(configs: Sequence[Config]) -> None:
    if len(configs) > MAX_POSITIONS:
        raise InputError(f"one process runs at most {MAX_POSITIONS:,} positions; start several")
    ids = Counter(config.agent.id for config in configs)
    folders = Counter(config.record.ticks_dir for config in configs if config.record.ticks_dir)
    for key, counts in (("[agent] id", ids), ("[record] ticks_dir", folders)):
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"two configs have the same {key}, {excerpt(twice[0], 200)}; each needs its own")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < (needed := 100 + 6 * len(configs)):
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        except (ValueError, OSError):
            raise InputError(f"{len(configs)} positions need {needed} open files, and the limit is {hard}") from None
