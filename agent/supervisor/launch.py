"""The way from the command line to the supervisor. It refuses what cannot work, and leaves the keys behind."""

import asyncio
import os
import sys
from collections.abc import Sequence

from msgspec.structs import replace

from agent.config import Config
from agent.config.percentages import refuse_likely_percentages
from agent.core.errors import InputError, OtaError
from agent.daemon.capacity import make_room_for
from agent.daemon.startup import StartFlags
from agent.executor.main import executor_broker
from agent.executor.preflight import require_cap
from agent.mqtt.settings import EMBEDDED, UnreadableSecret
from agent.plumbing.child_process import module_command
from agent.plumbing.logs import configure_logs, drain_logs, last_words
from agent.plumbing.notices import warn
from agent.supervisor.broker import names_a_port
from agent.supervisor.job import Job
from agent.supervisor.journals import has_begun
from agent.supervisor.main import supervise
from agent.supervisor.process import MODULE
from agent.supervisor.secrets import environment_without_keys, executors_variables, pack, pack_settings, unpack
from agent.venues.via_ccxt import refuse_trading

FILES_FOR_EACH = 10  # for a position, in the process that needs most. The parts inherit the limit.


def launch(configs: Sequence[Config], live: bool, flags: StartFlags, stay: bool, where: str = "") -> None:
    """Checks the configs, and runs the supervisor. If the environment holds keys, this process is replaced by a fresh
    one that has never seen them. It keeps its process id, and holds them only in a socket that it does not read."""
    make_room_for(configs, FILES_FOR_EACH)
    confirmed = [config.with_sections(orders=replace(config.orders, settlement="confirmed")) for config in configs]
    job = Job(confirmed, live, flags._replace(executes_live=live), stay, where=where)
    job = job.keeping(lambda config: _check(config, live))
    _report_ignored(configs)
    if not (variables := executors_variables(*configs)):
        return asyncio.run(supervise(job))
    if not live:  # on paper the executor needs at most its passwords for the brokers
        passwords = {config.mqtt.password_env for config in configs}
        variables = {name: value for name, value in variables.items() if name in passwords}
    keys = pack(variables)
    drain_logs()
    try:
        for number in (keys, packed_job := pack_settings(job._replace(keys=keys))):
            os.set_inheritable(number, True)
        os.execve(
            sys.executable, [*module_command(MODULE), "ota-run", str(packed_job)], environment_without_keys(*configs)
        )
    except OSError as error:
        raise InputError(f"cannot start {sys.executable}: {error.strerror}") from None


def _check(config: Config, live: bool) -> None:
    if live:
        refuse_trading(config.market.venue)
        refuse_likely_percentages(config)
        require_cap(config)
    try:
        executor_broker(config, live)
    except UnreadableSecret:  # the part that needs it meets this again, and keeps trying
        if not has_begun(config, live):
            raise


def go_on(parcel: int) -> None:
    """Runs the supervisor in the fresh process."""
    configure_logs(in_background=True)
    try:
        asyncio.run(supervise(unpack(parcel)))
    except OtaError as error:
        last_words(f"ota: {error}")
        sys.exit(error.exit_status)


def _report_ignored(configs: Sequence[Config]) -> None:
    if any(each.orders.settlement == "assumed" and "orders.settlement" in each.stated for each in configs):
        warn('[orders] settlement = "assumed" is ignored, since --execute counts only what the executor reports.')
    if any(each.mqtt.url == EMBEDDED and (each.mqtt.username or each.executor.mqtt_username) for each in configs):
        warn(
            "The user names for the broker are ignored, since the embedded broker of --execute has a login of its own."
        )
    if len(set(ports := [each.mqtt.embedded_port for each in configs if names_a_port(each)])) > 1:
        warn(f"The configs name several ports, but they share one embedded broker, which takes the first, {ports[0]}.")
