"""A module of ours run as a process of its own, and the socket over which it and its parent exchange lines of JSON."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Self

LAST_REPORTS_S = 5

_supervisor: socket.socket | None = None
_unsent: dict[bytes, None] = {}  # reports in their order, each only once


def module_command(module: str) -> list[str]:
    """The command that runs a module. -P keeps the working folder's files from being imported."""
    return [sys.executable, "-P", "-m", module]


class ChildProcess:
    """A running child, as its parent sees it. The child gets the number of its socket as its last argument."""

    def __init__(
        self, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._process, self._reader, self._writer = process, reader, writer
        self.pid = process.pid

    @classmethod
    async def start(
        cls,
        module: str,
        arguments: Sequence[object],
        environment: Mapping[str, str],
        *,
        inherits: Sequence[int] = (),
        is_silent: bool = False,
    ) -> Self:
        """Starts the child in a session of its own, so that Ctrl-C reaches only its parent. Raises OSError."""
        ours, theirs = socket.socketpair()
        reader, writer = await asyncio.open_connection(sock=ours)
        output = asyncio.subprocess.DEVNULL if is_silent else None
        with theirs, contextlib.ExitStack() as unless_started:
            unless_started.callback(writer.close)
            process = await asyncio.create_subprocess_exec(
                *module_command(module),
                *map(str, (*arguments, theirs.fileno())),
                env=environment,
                pass_fds=(theirs.fileno(), *inherits),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            unless_started.pop_all()
        return cls(process, reader, writer)

    def send(self, message: object) -> None:
        self._writer.write(_line(message))

    async def receive(self) -> Any:
        """The child's next message, or None once it has ended."""
        with contextlib.suppress(OSError, ValueError):
            return json.loads(await self._reader.readline())
        return None

    def signal(self, number: int) -> None:
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    async def wait(self) -> int:
        """The exit status, once the child has ended. It is negative for a signal."""
        return await self._process.wait()

    async def aclose(self) -> None:
        """Kills the child if it still runs, and closes the socket."""
        self.signal(signal.SIGKILL)
        self._writer.close()
        await self.wait()


def connect_to_supervisor(number: int) -> socket.socket:
    """The child's end of the socket. From now on, `report_status` writes to it."""
    global _supervisor
    _supervisor = socket.socket(fileno=number)
    _supervisor.set_inheritable(False)
    return _supervisor


def report_status(status: str, **details: object) -> None:
    """Tells this process's supervisor how it is doing, if it has one. It never waits, since a supervisor that is
    suspended reads nothing. What does not fit into the socket goes with a later report."""
    if _supervisor:
        _unsent.pop(line := _line({"status": status, **details}), None)
        _unsent[line] = None
        _send_reports(socket.MSG_DONTWAIT)


def finish_reports() -> None:
    """Waits a little for the supervisor to take the reports that are left, before this process ends."""
    sending = threading.Thread(target=_send_reports, name="reports", daemon=True)
    sending.start()
    sending.join(LAST_REPORTS_S)


def _send_reports(flags: int = 0) -> None:
    with contextlib.suppress(OSError):
        while _supervisor and _unsent:
            _supervisor.send(line := next(iter(_unsent)), flags)
            del _unsent[line]


def _line(message: object) -> bytes:
    return json.dumps(message).encode() + b"\n"
