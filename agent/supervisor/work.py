"""What the two parts run. Each function is called in the part's own process, and imports only what that one needs."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import StartFlags
from agent.mqtt.settings import UnreadableSecret
from agent.plumbing.process import hide_memory
from agent.supervisor.child import Work
from agent.supervisor.secrets import unpack


def agent(config: Config, flags: StartFlags, is_first_live_start: bool, warnings: Sequence[str] = ()) -> Work:
    from agent.daemon.main import run_daemon
    from agent.daemon.startup import SecondDaemon
    from agent.journal.database import JournalInUse

    async def work() -> None:
        with _refusing(SecondDaemon, JournalInUse):
            await run_daemon([config], flags, preview=is_first_live_start, warnings=warnings)

    return work


def executor(config: Config, live: bool, keys: int | None, is_first_live_start: bool, with_agent: bool) -> Work:
    """The executor's work. `keys` is the socket with its variables. They are set only now, so /proc shows them in no
    environment."""
    from agent.executor.main import run_executors
    from agent.executor.session_lock import SecondExecutor

    if live:
        hide_memory()
    if keys is not None:
        os.environ.update(unpack(keys))

    async def work() -> None:
        with _refusing(SecondExecutor):
            try:
                await run_executors(
                    [config], live, with_agent=with_agent, first_starts=[config.agent.id] * is_first_live_start
                )
            except UnreadableSecret as error:  # it is no refusal, so the supervisor starts the executor again
                raise OtaError(str(error)) from None

    return work


@contextlib.contextmanager
def _refusing(*rivals: type[OtaError]) -> Iterator[None]:
    """Turns the error about a second process into a refusal. Starting again would only fight that process."""
    try:
        yield
    except rivals as error:
        raise InputError(str(error)) from None
