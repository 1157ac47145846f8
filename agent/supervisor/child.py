"""A part's own side: it tells its supervisor how it is doing, and never outlives it."""

import asyncio
import contextlib
import json
import os
import socket
import sys
import threading
from collections.abc import Awaitable, Callable

from agent.core.errors import OtaError
from agent.plumbing.process import die_with_parent
from agent.plumbing.tasks import alongside

BEAT_S = 0.5
REPORTED_EVENTS = ("broker_connected", "broker_away", "done")  # of the part's log

Work = Callable[[], Awaitable[None]]
Loader = Callable[[], Work]  # imports what the work needs. It may run before the work is allowed to begin.


class _Line:
    def __init__(self, number: int) -> None:
        self._socket, self.may_begin = socket.socket(fileno=number), threading.Event()
        self._socket.set_inheritable(False)
        threading.Thread(target=self._listen, name="supervisor", daemon=True).start()

    def say(self, event: str, **details: object) -> None:
        """Never waits, since a supervisor that is suspended reads nothing."""
        with contextlib.suppress(OSError):
            self._socket.send(json.dumps({"event": event, **details}).encode() + b"\n", socket.MSG_DONTWAIT)

    def _listen(self) -> None:
        """Ending at once is as safe as a crash, and frees the journal for the next start."""
        with contextlib.suppress(OSError):
            while self._socket.recv(1):
                self.may_begin.set()
        os._exit(1)


def run_part(role: str, parcel: int, line_number: int) -> None:
    die_with_parent()
    line = _Line(line_number)

    from agent.plumbing.logs import configure_logs
    from agent.supervisor.secrets import unpack

    def pass_on(event: str) -> None:
        if event in REPORTED_EVENTS:
            line.say(event)

    configure_logs(in_background=True, part=role, on_event=pass_on)
    try:
        load: Loader = unpack(parcel)
        work = load()
        line.say("loaded")
        asyncio.run(_when_allowed(work, line))
    except OtaError as error:
        line.say("failed", message=str(error), status=error.exit_status)
        sys.exit(error.exit_status)


async def _when_allowed(work: Work, line: _Line) -> None:
    async def beat() -> None:
        """From the event loop, so that one that hangs falls silent."""
        while True:
            line.say("beat")
            await asyncio.sleep(BEAT_S)

    async with alongside(beat()):
        while not line.may_begin.is_set():
            await asyncio.sleep(0.05)
        await work()
