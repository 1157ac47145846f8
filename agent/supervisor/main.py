"""The supervisor of the agent and its executor: which starts when, what is restarted, and what ends the command."""

import asyncio
import contextlib
import functools
import os
import time
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.core.modes import in_words
from agent.daemon.startup import StartFlags
from agent.mqtt.embedded import embedded_broker, is_broker
from agent.mqtt.run_lock import RunLock
from agent.mqtt.settings import EMBEDDED, MqttSettings
from agent.output.config_summary import summarize_config
from agent.plumbing.logs import tell
from agent.plumbing.process import announce_ready, service
from agent.plumbing.tasks import alongside, first_of
from agent.supervisor import journals, work
from agent.supervisor.child import Loader
from agent.supervisor.process import ExitStatus, SupervisedProcess
from agent.supervisor.secrets import environment_without_keys

HEAD_START_S = 5  # for an executor to tell the broker what it has served, once the position has begun

log = structlog.get_logger()


class Job(NamedTuple):
    """What the supervisor is to run, and how."""

    config: Config
    live: bool
    flags: StartFlags = StartFlags()
    stay: bool = False  # after a single horizon, wait for a stop signal
    keys: int | None = None  # the socket with the executor's variables
    introduce: bool = True  # at a first start, say what the config means


async def supervise(job: Job, others: Sequence[tuple[str, Loader]] = ()) -> None:
    """Runs the agent and the executor until a stop signal, or until a single horizon has converted. `others` are
    further parts, by their roles."""
    config = job.config
    async with service(is_ready=False, on_hangup=True) as stop:
        async with contextlib.AsyncExitStack() as stack:
            run_lock = stack.enter_context(RunLock(config.agent.journal_path))
            await stack.enter_async_context(_telling_of_failure(config))
            if not job.live:
                journals.require_not_real(config)
            warnings: list[str] = []
            if config.mqtt.url == EMBEDDED:
                mqtt, warnings = await stack.enter_async_context(_private_broker(job, run_lock))
                config = config.with_sections(mqtt=mqtt, executor=replace(config.executor, mqtt_username=None))
            is_done = await _Pair(job._replace(config=config), warnings).run(others, stop)
        if not is_done:
            return _say_what_is_left(config)
        try:
            tell(journals.verdict(config, job.live))
        except OtaError as error:
            if not job.stay:
                raise
            log.error("not_converted", message=str(error))
        if job.stay:
            announce_ready()
            log.info("staying", message="The horizon is over, and nothing more is traded. Stop this command.")
            await stop.wait()


@contextlib.asynccontextmanager
async def _private_broker(job: Job, run_lock: RunLock) -> AsyncIterator[tuple[MqttSettings, list[str]]]:
    """Runs the embedded broker, and gives the settings that reach it, with any warning.

    For a position that has begun, it uses a spare port if the config's is taken. A broker on that one may be a second
    command's, so that is always refused. For the same reason it takes the config's port too, once that is free.
    """
    settings, password, warnings = job.config.mqtt, run_lock.new_password(), list[str]()
    port, spare_port = settings.embedded_port, None
    async with contextlib.AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(embedded_broker(port, password=password))
        except InputError:
            if not journals.has_begun(job.config, job.live) or await is_broker(port):
                raise
            spare_port = (await stack.enter_async_context(embedded_broker(password=password, also_on=port))).port
            settings = replace(settings, embedded_port=spare_port)
            warnings.append(
                f"The embedded broker cannot have its port, {port}, so it listens on {spare_port}. Trading goes on. A "
                "subscriber of your own must use that port, until the other is free again."
            )
        log.info("embedded_broker", url=str(settings.address), password_file=str(run_lock.password_path))
        run_lock.publish_password(spare_port)
        yield run_lock.login(settings), warnings


@contextlib.asynccontextmanager
async def _telling_of_failure(config: Config) -> AsyncIterator[None]:
    """Sends the owner a message about an error that ends the block. The agent tells of its own failures, but not of one
    that the executor or we have had."""
    try:
        yield
    except OtaError as error:
        from agent.notify.service import report_refusal

        await report_refusal(config, str(error))
        raise


def _say_what_is_left(config: Config) -> None:
    if count := journals.awaited_orders(config):
        message = "Orders without a report may have traded. The next start finds out, and trades none twice."
        log.warning("stopped", awaited_orders=count, message=message)
    else:
        log.info("stopped")


class _Pair:
    """The agent and the executor of one position. The agent passes the supervisor's `warnings` on to the owner."""

    def __init__(self, job: Job, warnings: Sequence[str] = ()) -> None:
        self._job, self._warnings, self._environment = job, warnings, environment_without_keys(job.config)
        self._agent = SupervisedProcess("agent", self._environment)
        self._executor = SupervisedProcess("executor", self._environment, () if job.keys is None else (job.keys,))
        self._had_begun = journals.has_begun(job.config, job.live)

    async def run(self, others: Sequence[tuple[str, Loader]], stop: asyncio.Event) -> bool:
        """Keeps the parts running, and says whether the agent is done. The executor stops first: trading ends at once,
        and the agent is still there to book its last reports."""
        config, live = self._job.config, self._job.live
        if self._job.introduce and not self._had_begun:
            mode = journals.mode_of(config, live)
            heading = "First start, with REAL MONEY." if mode == "live" else f"First start, {in_words(mode)}."
            tell(heading, *summarize_config(config, time.time_ns() // 1000))
        extras = {SupervisedProcess(role, self._environment): load for role, load in others}
        try:
            async with alongside(self._announce_ready()):
                await first_of(
                    stop.wait(),
                    self._executor.keep_running(self._load_executor, self._executor_is_over),
                    self._agent.keep_running(self._load_agent, self._agent_is_over, self._let_agent_begin),
                    *(part.keep_running(functools.partial(extras.__getitem__, part), _refuses) for part in extras),
                )
        finally:
            for part in (self._executor, self._agent, *extras):
                await part.stop()
            if self._job.keys is not None:
                os.close(self._job.keys)
        return self._agent.done

    def _load_executor(self) -> Loader:
        job = self._job
        is_first = job.live and not (self._had_begun or self._executor.was_online)
        return functools.partial(work.executor, job.config, job.live, job.keys, is_first, not self._agent.was_online)

    def _load_agent(self) -> Loader:
        """The loader for the agent's next start. --take-over is for the loss that its owner knows of. Kept for
        restarts, it would hide the next one."""
        job, config, was_online = self._job, self._job.config, self._agent.was_online
        if config.mqtt.url == EMBEDDED:  # to the agent, ours is a broker like any other
            config = config.with_sections(mqtt=replace(config.mqtt, url=str(config.mqtt.address)))
        flags = job.flags._replace(take_over=job.flags.take_over and not was_online)
        is_first = job.live and not (self._had_begun or was_online)
        return functools.partial(work.agent, config, flags, is_first, () if was_online else self._warnings)

    async def _let_agent_begin(self) -> None:
        """Waits until the agent may begin. A new position waits for an executor that can trade. One that has begun has
        deadlines to keep."""
        has_begun = journals.has_begun(self._job.config, self._job.live)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HEAD_START_S if has_begun else None):
                await self._executor.online.wait()

    async def _announce_ready(self) -> None:
        await self._agent.working.wait()
        announce_ready()

    def _agent_is_over(self, ending: ExitStatus) -> bool:
        """Whether the agent stays stopped. That of a position that has begun does only if it is done, or refuses."""
        return self._agent.done or _refuses(ending, is_starting=not (self._agent.working.is_set() or self._had_begun))

    def _executor_is_over(self, ending: ExitStatus) -> bool:
        """Whether the executor stays stopped. After a reboot the exchange may be out of reach for a while, so a
        position that has begun keeps trying."""
        return _refuses(ending, is_starting=not (self._executor.was_online or self._had_begun))


def _refuses(ending: ExitStatus, is_starting: bool = True) -> bool:
    """Raises for what a restart cannot mend: a refusal, or any failure of a part that has never got going."""
    if ending.status == InputError.exit_status:
        raise InputError(str(ending))
    if is_starting and ending.status > 0:
        raise OtaError(str(ending))
    return False
