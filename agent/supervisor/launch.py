"""The way from the command line to the supervisor. It refuses what cannot work, and leaves the keys behind."""

import asyncio
import os
import sys

from msgspec.structs import replace

from agent.config import Config
from agent.config.percentages import refuse_likely_percentages
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import StartFlags
from agent.executor.main import executor_broker
from agent.executor.preflight import require_cap
from agent.mqtt.settings import EMBEDDED, UnreadableSecret
from agent.plumbing.child_process import module_command
from agent.plumbing.logs import configure_logs, drain_logs, last_words
from agent.plumbing.notices import warn
from agent.supervisor.journals import has_begun
from agent.supervisor.main import Job, supervise
from agent.supervisor.process import MODULE
from agent.supervisor.secrets import environment_without_keys, executors_variables, pack, unpack
from agent.venues.via_ccxt import refuse_trading


def launch(config: Config, live: bool, flags: StartFlags, stay: bool) -> None:
    """Checks the config, and runs the supervisor. If the environment holds keys, this process is replaced by a fresh
    one that has never seen them. It keeps its process id, and holds them only in a socket that it does not read."""
    if live:
        refuse_trading(config.market.venue)
        refuse_likely_percentages(config)
        require_cap(config)
    try:
        executor_broker(config, live)
    except UnreadableSecret:  # the part that needs it meets this again, and keeps trying
        if not has_begun(config, live):
            raise
    _report_ignored(config)
    job = Job(config.with_sections(orders=replace(config.orders, settlement="confirmed")), live, flags, stay)
    if not (variables := executors_variables(config)):
        return asyncio.run(supervise(job))
    if not live:  # on paper the executor needs at most its password for the broker
        variables = {name: value for name, value in variables.items() if name == config.mqtt.password_env}
    keys = pack(variables)
    for number in (keys, packed_job := pack(job._replace(keys=keys))):
        os.set_inheritable(number, True)
    drain_logs()
    try:
        os.execve(
            sys.executable, [*module_command(MODULE), "ota-run", str(packed_job)], environment_without_keys(config)
        )
    except OSError as error:
        raise InputError(f"cannot start {sys.executable}: {error.strerror}") from None


def go_on(parcel: int) -> None:
    """Runs the supervisor in the fresh process."""
    configure_logs(in_background=True)
    try:
        asyncio.run(supervise(unpack(parcel)))
    except OtaError as error:
        last_words(f"ota: {error}")
        sys.exit(error.exit_status)


def _report_ignored(config: Config) -> None:
    if config.orders.settlement == "assumed" and "orders.settlement" in config.stated:
        warn('[orders] settlement = "assumed" is ignored, since --execute counts only what the executor reports.')
    if config.mqtt.url == EMBEDDED and (config.mqtt.username or config.executor.mqtt_username):
        warn(
            "The user names for the broker are ignored, since the embedded broker of --execute has a login of its own."
        )
