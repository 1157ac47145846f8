"""The one embedded broker of `ota run --execute`, and the port that it takes."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import NamedTuple

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import InstanceGuard, SecondDaemon
from agent.mqtt.client import Broker, BrokerError
from agent.mqtt.embedded import PortHolder, embedded_broker, holder_of, is_broker
from agent.mqtt.position_lock import SecondCommand
from agent.mqtt.run_lock import RunLock, new_password
from agent.mqtt.settings import EMBEDDED, MqttSettings
from agent.mqtt.topics import Topics
from agent.supervisor import journals
from agent.supervisor.job import Job

ASKED_AT_ONCE = 50

log = structlog.get_logger()


class _Listening(NamedTuple):
    port: int
    awaited_port: int | None = None  # a program that is no broker has it, and we take it too once it is free
    warnings: Sequence[str] = ()


@contextlib.asynccontextmanager
async def private_broker(job: Job, run_locks: Mapping[str, RunLock]) -> AsyncIterator[tuple[Job, Sequence[str]]]:
    """Runs one broker for all the configs that ask for an embedded one. Gives the job with the settings that reach it,
    and any warning. `run_locks` are by id."""
    if not (users := [config for config in job.configs if config.mqtt.url == EMBEDDED]):
        yield job, []
        return
    password = new_password()
    async with _listening(job, users, password) as (port, awaited_port, warnings):
        elsewhere = [config for config in users if config.mqtt.embedded_port not in (port, awaited_port)]
        job = job.without(await _rivals(elsewhere))

        def publish_password(config: Config) -> None:
            if config.mqtt.url == EMBEDDED:
                spare_port = None if config.mqtt.embedded_port == port else port
                run_locks[config.agent.id].publish_password(spare_port, password)

        def logged_in(config: Config) -> Config:
            if config.mqtt.url != EMBEDDED:
                return config
            mqtt = run_locks[config.agent.id].login(replace(config.mqtt, embedded_port=port))
            return config.with_sections(mqtt=mqtt, executor=replace(config.executor, mqtt_username=None))

        configs = list(map(logged_in, (job := job.keeping(publish_password)).configs))
        if first := next((config.mqtt for config in configs if config.mqtt.url == EMBEDDED), None):
            log.info("embedded_broker", url=str(first.address), password_file=first.password_file)
        yield job._replace(configs=configs), warnings


def names_a_port(config: Config) -> bool:
    return config.mqtt.url == EMBEDDED and "mqtt.embedded_port" in config.stated


@contextlib.asynccontextmanager
async def _listening(job: Job, users: Sequence[Config], password: str) -> AsyncIterator[_Listening]:
    """Runs the broker on the first port that a config names, or else on the default.

    If the default is taken, any free port does as well, and the default is left to its holder, who may only be
    restarting when it is free. A port that was named is given up only once a position has begun. With one position, a
    broker there is refused even then.
    """
    chosen = next(filter(names_a_port, users), users[0])
    port = chosen.mqtt.embedded_port
    async with contextlib.AsyncExitStack() as stack:

        async def listen(on: int = 0, also_on: int | None = None) -> int:
            return (await stack.enter_async_context(embedded_broker(on, password=password, also_on=also_on))).port

        try:
            listening = _Listening(await listen(port))
        except InputError:
            if names_a_port(chosen):
                if not any(journals.has_begun(config, job.live) for config in job.configs):
                    raise
                awaited_port = None if await is_broker(port) else port
                if not (awaited_port or job.has_several):
                    raise
                spare_port = await listen(also_on=awaited_port)
                warning = (
                    f"The embedded broker cannot have its port, {port}, so it listens on {spare_port}. Trading goes "
                    "on. A subscriber of your own must use that port"
                ) + (", until the other is free again." if awaited_port else ".")
                listening = _Listening(spare_port, awaited_port, [warning])
            else:
                listening = _Listening(await listen())
        yield listening


async def _rivals(configs: Sequence[Config]) -> dict[str, OtaError]:
    """The refusals, by id, of those positions that a daemon may be running on the port in their config, which is not
    ours. Such a daemon holds no position lock if it is of an earlier version, or names that broker by its URL."""
    ports = list({config.mqtt.embedded_port for config in configs})
    holders = dict(zip(ports, await asyncio.gather(*map(holder_of, ports)), strict=True))
    turns = asyncio.Semaphore(ASKED_AT_ONCE)

    async def rival_of(config: Config) -> OtaError | None:
        port, name = config.mqtt.embedded_port, config.agent.id
        if holders[port] == PortHolder.OLD_COMMAND:
            return InputError(
                f"an `ota run --execute` of an earlier version seems to have port {port}, and it does not say which "
                "position it runs. If it is this one, stop it, since two would convert it twice. Otherwise start it "
                "again with this version, or give this config another [mqtt] embedded_port."
            )
        async with turns:
            is_taken = holders[port] == PortHolder.OPEN_BROKER and await _has_daemon(port, name)
        return InputError(str(SecondCommand(name))) if is_taken else None

    found = await asyncio.gather(*map(rival_of, configs))
    return {config.agent.id: error for config, error in zip(configs, found, strict=True) if error}


async def _has_daemon(port: int, agent: str) -> bool:
    """Whether a daemon with this id answers on the broker that has the port. Nothing is left on that broker."""
    guard = InstanceGuard(Topics("live", agent), time.time_ns() // 1000)
    try:
        async with guard.after_a_look(Broker(MqttSettings(embedded_port=port), deaf_is_fine=True), lambda _: None)():
            return False
    except BrokerError:
        return False
    except SecondDaemon:
        return True
