"""The lock that makes one process the owner of a journal. The system releases the lock when that process dies."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

# The bytes that SQLite locks. Earlier versions hold this lock through a connection of SQLite's, and must see ours.
_FIRST_BYTE, _BYTES = 0x4000_0000, 512
_held: set[tuple[int, int]] = set()  # by device and inode


class Taken(Exception):
    """The error for a lock that another owner has."""


@contextlib.contextmanager
def owning(path: Path) -> Iterator[None]:
    """Holds a file's lock for the block, or raises Taken. The system's lock does not keep out its own process, and
    closing any handle on the file would release it. So a file that this process holds is refused without being
    opened."""
    if path.exists() and _identity(path.stat()) in _held:
        raise Taken
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, handle := os.open(path, os.O_RDWR | os.O_CREAT, 0o644))
        try:
            fcntl.lockf(handle, fcntl.LOCK_EX | fcntl.LOCK_NB, _BYTES, _FIRST_BYTE)
        except OSError as error:
            raise Taken if error.errno in (errno.EACCES, errno.EAGAIN) else error from None
        _held.add(identity := _identity(os.fstat(handle)))
        stack.callback(_held.remove, identity)
        yield


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
