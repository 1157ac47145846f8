"""A lock by name for the whole machine, which ends with its process and depends on no folder, user or variable.

On Linux it is a socket in the abstract namespace, which reaches as far as loopback does. Elsewhere it is a locked file.
"""

import asyncio
import contextlib
import errno
import fcntl
import hashlib
import os
import socket
import sys

from agent.core.errors import OtaError

HAS_ABSTRACT_SOCKETS = sys.platform == "linux"
FOLDER = "/tmp"  # TMPDIR would not do, since it differs from user to user
NOTE_BYTES, NOTE_S = 2000, 1.0


class MachineLock:
    """One process's claim to a name. Its holder can leave a note, which every user of the machine can read."""

    def __init__(self, name: str) -> None:
        self._name = f"ota-agent-{hashlib.sha256(name.encode()).hexdigest()[:32]}"
        self._held = contextlib.ExitStack()

    def take(self, note: str = "") -> bool:
        """Takes the lock, unless another has it. A `note` is given out by the running event loop."""
        data = note.encode(errors="replace")[:NOTE_BYTES]
        with contextlib.ExitStack() as stack:
            try:
                (self._bind if HAS_ABSTRACT_SOCKETS else self._lock_file)(stack, data)
            except OSError as error:
                if error.errno in (errno.EADDRINUSE, errno.EWOULDBLOCK):
                    return False
                raise OtaError(f"cannot take the lock {self._name}: {error.strerror}") from None
            self._held.push(stack.pop_all())
        return True

    def close(self) -> None:
        self._held.close()

    async def holders_note(self) -> str:
        """The note of whoever has the lock, or "" if there is none to be had. Any program can have written it."""
        with contextlib.suppress(OSError):
            if not HAS_ABSTRACT_SOCKETS:
                with open(self._open_file(), "rb") as file:
                    return file.read(NOTE_BYTES).decode(errors="replace")
            async with asyncio.timeout(NOTE_S):
                reader, writer = await asyncio.open_unix_connection(f"\0{self._name}")
                with contextlib.closing(writer):
                    return (await reader.read(NOTE_BYTES)).decode(errors="replace")
        return ""

    def _bind(self, stack: contextlib.ExitStack, note: bytes) -> None:
        server = stack.enter_context(socket.socket(socket.AF_UNIX))
        server.bind(f"\0{self._name}")

        def give_note() -> None:
            with contextlib.suppress(OSError), server.accept()[0] as asker:
                asker.send(note, socket.MSG_DONTWAIT)

        if note:
            server.setblocking(False)
            server.listen()
            (loop := asyncio.get_running_loop()).add_reader(server, give_note)
            stack.callback(loop.remove_reader, server)

    def _lock_file(self, stack: contextlib.ExitStack, note: bytes) -> None:
        stack.callback(os.close, number := self._open_file())
        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with contextlib.suppress(OSError):  # another user's file can be locked, but not written
            os.fchmod(number, 0o644)
            os.ftruncate(number, 0)
            os.write(number, note)

    def _open_file(self) -> int:
        path, flags = f"{FOLDER}/{self._name}.lock", os.O_NOFOLLOW | os.O_NONBLOCK
        try:
            return os.open(path, flags | os.O_RDWR | os.O_CREAT, 0o644)
        except PermissionError:
            return os.open(path, flags | os.O_RDONLY)
