"""A supervised process's own side: it tells its supervisor how it is doing, and never outlives it."""

import asyncio
import contextlib
import json
import os
import socket
import sys
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable

from agent.core.errors import OtaError
from agent.plumbing.child_process import connect_to_supervisor, finish_reports, report_status
from agent.plumbing.process import die_with_parent
from agent.plumbing.tasks import alongside

BEAT_S = 0.5

Work = Callable[[], Awaitable[None]]
Loader = Callable[[], Work]  # imports what the work needs. It may run before the work is allowed to begin.

_permits: defaultdict[str | None, asyncio.Event] = defaultdict(asyncio.Event)  # by position, and None for the process


def run_part(role: str, parcel: int, line_number: int) -> None:
    """Loads and runs the work that waits in `parcel`. `line_number` is that of the socket to the supervisor."""
    die_with_parent()
    runner = asyncio.Runner()
    listening = connect_to_supervisor(line_number), runner.get_loop()
    threading.Thread(target=_listen, args=listening, name="supervisor", daemon=True).start()

    from agent.plumbing.logs import configure_logs
    from agent.supervisor.secrets import unpack

    configure_logs(in_background=True, part=role)
    try:
        with runner:
            load: Loader = unpack(parcel)
            work = load()
            report_status("loaded")
            runner.run(_when_allowed(work))
    except OtaError as error:
        report_status("failed", message=str(error), exit_status=error.exit_status)
        sys.exit(error.exit_status)
    finally:
        finish_reports()


async def wait_for_permit(position: str | None) -> None:
    """Waits until the supervisor lets a position begin."""
    await _permits[position].wait()


def _listen(supervisor: socket.socket, loop: asyncio.AbstractEventLoop) -> None:
    """Takes the supervisor's permits until it ends. Ending at once is then as safe as a crash, and frees the journals
    for the next start."""
    with contextlib.suppress(OSError, ValueError):
        for line in supervisor.makefile("rb"):
            with contextlib.suppress(RuntimeError):  # the work is over
                loop.call_soon_threadsafe(_permit, json.loads(line))
    os._exit(1)


def _permit(position: str | None) -> None:
    """Lets a position begin. The process begins with the first."""
    _permits[position].set()
    _permits[None].set()


async def _when_allowed(work: Work) -> None:
    async def beat() -> None:
        """Gives signs of life from the event loop, so that one that hangs falls silent."""
        while True:
            report_status("alive")
            await asyncio.sleep(BEAT_S)

    async with alongside(beat()):
        await wait_for_permit(None)
        await work()
