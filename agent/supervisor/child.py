"""A supervised process's own side: it tells its supervisor how it is doing, and never outlives it."""

import asyncio
import contextlib
import os
import socket
import sys
import threading
from collections.abc import Awaitable, Callable

from agent.core.errors import OtaError
from agent.plumbing.child_process import connect_to_supervisor, report_status
from agent.plumbing.process import die_with_parent
from agent.plumbing.tasks import alongside

BEAT_S = 0.5

Work = Callable[[], Awaitable[None]]
Loader = Callable[[], Work]  # imports what the work needs. It may run before the work is allowed to begin.


def run_part(role: str, parcel: int, line_number: int) -> None:
    """Loads and runs the work that waits in the socket `parcel`. `line_number` is that of the socket to the
    supervisor."""
    die_with_parent()
    may_begin = threading.Event()
    listening = connect_to_supervisor(line_number), may_begin
    threading.Thread(target=_listen, args=listening, name="supervisor", daemon=True).start()

    from agent.plumbing.logs import configure_logs
    from agent.supervisor.secrets import unpack

    configure_logs(in_background=True, part=role)
    try:
        load: Loader = unpack(parcel)
        work = load()
        report_status("loaded")
        asyncio.run(_when_allowed(work, may_begin))
    except OtaError as error:
        report_status("failed", message=str(error), exit_status=error.exit_status)
        sys.exit(error.exit_status)


def _listen(supervisor: socket.socket, may_begin: threading.Event) -> None:
    """Waits for leave to begin, and then for the supervisor's end. Ending at once is then as safe as a crash, and frees
    the journal for the next start."""
    with contextlib.suppress(OSError):
        while supervisor.recv(64):
            may_begin.set()
    os._exit(1)


async def _when_allowed(work: Work, may_begin: threading.Event) -> None:
    async def beat() -> None:
        """Gives signs of life from the event loop, so that one that hangs falls silent."""
        while True:
            report_status("alive")
            await asyncio.sleep(BEAT_S)

    async with alongside(beat()):
        while not may_begin.is_set():
            await asyncio.sleep(0.05)
        await work()
