"""What the two parts run. Each function is called in the part's own process, and imports only what that one needs."""

import contextlib
import os
from collections.abc import Collection, Iterator, Sequence

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import StartFlags
from agent.mqtt.settings import UnreadableSecret
from agent.plumbing.process import hide_memory
from agent.supervisor import lean_ccxt
from agent.supervisor.child import Work, wait_for_permit
from agent.supervisor.secrets import unpack


def agent(
    configs: Sequence[Config],
    flags: StartFlags,
    first_starts: Collection[str] = (),
    restarted: Collection[str] = (),
    warnings: Sequence[str] = (),
) -> Work:
    """The agent's work. `first_starts` are the ids whose live start is a first one, and `restarted` those that have
    been on the broker before in this command."""
    from agent.daemon.main import run_daemon
    from agent.daemon.startup import SecondDaemon
    from agent.journal.database import JournalInUse

    async def work() -> None:
        with _refusing(SecondDaemon, JournalInUse):
            await run_daemon(
                configs, flags, preview=first_starts, warnings=warnings, restarted=restarted, permit=wait_for_permit
            )

    return work


def executor(
    configs: Sequence[Config],
    live: bool,
    keys: int | None,
    first_starts: Collection[str],
    with_agent: bool,
    where: str = "",
) -> Work:
    """The executor's work. `keys` is the socket with its variables. They are set only now, so /proc shows them in no
    environment."""
    if live:
        lean_ccxt.load_only({config.market.venue for config in configs})

    from agent.executor.main import run_executors
    from agent.executor.session_lock import SecondExecutor

    if live:
        hide_memory()
    if keys is not None:
        os.environ.update(unpack(keys))

    async def work() -> None:
        with _refusing(SecondExecutor):
            try:
                await run_executors(configs, live, with_agent=with_agent, first_starts=first_starts, where=where)
            except UnreadableSecret as error:
                if len(first_starts) == len(configs):
                    raise
                raise OtaError(str(error)) from None  # it is no refusal, so the supervisor starts the executor again

    return work


@contextlib.contextmanager
def _refusing(*rivals: type[OtaError]) -> Iterator[None]:
    """Turns the error about a second process into a refusal. Starting again would only fight that process."""
    try:
        yield
    except rivals as error:
        raise InputError(str(error)) from None
