"""From the command line to the supervisor: refuses what cannot work, and leaves the keys behind."""

import asyncio
import os
import sys

from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.daemon.start import StartFlags
from agent.executor.main import executor_broker
from agent.executor.startup import require_cap
from agent.plumbing.logs import configure_logs, last_words
from agent.supervisor.keys import environment_without_keys, executors_variables
from agent.supervisor.main import Job, supervise
from agent.supervisor.parcel import pack, unpack
from agent.supervisor.part import COMMAND
from agent.venues.via_ccxt import refuse_trading


def launch(config: Config, live: bool, flags: StartFlags, stay: bool) -> None:
    """If the environment holds keys, this process is replaced by a fresh one that has never seen them. It keeps its
    process id, and holds them only as a parcel that it does not read."""
    if live:
        refuse_trading(config.market.venue)
        require_cap(config)
    executor_broker(config, live)
    job = Job(replace(config, orders=replace(config.orders, settlement="confirmed")), live, flags, stay)
    if not (variables := executors_variables(config)):
        return _supervise(job)
    if not live:  # on paper the executor needs at most its password for the broker
        variables = {name: value for name, value in variables.items() if name == config.mqtt.password_env}
    keys = pack(variables)
    for number in (keys, parcel := pack(job._replace(keys=keys))):
        os.set_inheritable(number, True)
    sys.stdout.flush()
    sys.stderr.flush()
    try:
        os.execve(COMMAND[0], [*COMMAND, "ota-run", str(parcel)], environment_without_keys(config))
    except OSError as error:
        raise InputError(f"cannot start {COMMAND[0]}: {error.strerror}") from None


def go_on(parcel: int) -> None:
    """In the fresh process."""
    try:
        _supervise(unpack(parcel))
    except OtaError as error:
        last_words(f"ota: {error}")
        sys.exit(error.exit_status)


def _supervise(job: Job) -> None:
    configure_logs(in_background=True)
    asyncio.run(supervise(job))
