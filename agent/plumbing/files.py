"""The reading of a file that a user names. A path may name anything, so its kind and its size are checked first."""

import contextlib
import io
import os
import select
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from agent.core.errors import InputError, excerpt
from agent.plumbing.notices import warn

HEAD_BYTES = 1 << 20
PIPE_WAIT_S = 5
_KINDS = {stat.S_IFDIR: "a folder", stat.S_IFIFO: "a pipe", stat.S_IFSOCK: "a socket"}


def read_bytes(path: Path | str, most: int, what: str = "", check_head: Callable[[bytes], None] | None = None) -> bytes:
    """The content of a file, a pipe or the terminal, of at most `most` bytes. `what` precedes the path in an error.

    `check_head` is shown the first `HEAD_BYTES` of a longer content, and may refuse it before the rest is read.
    """
    with _explained(path, what):
        status = _checked(path, most, streams=True)
        with io.BytesIO() as content:
            for chunk in _pipe_chunks(path) if stat.S_ISFIFO(status.st_mode) else _file_chunks(path):
                if content.write(chunk) and content.tell() > most:
                    raise _past_limit(most)
                if check_head and content.tell() > HEAD_BYTES:
                    check_head(content.getvalue()[:HEAD_BYTES])
                    check_head = None
            return content.getvalue()


def require_file(path: Path | str, most: int | None = None, what: str = "") -> None:
    """Refuses all but a regular file. It is for one that a library opens, and reads more than once."""
    with _explained(path, what):
        _checked(path, most, streams=False)


@contextlib.contextmanager
def as_regular_file(path: str, most: int, what: str = "") -> Iterator[str]:
    """A path that a library can safely read to its end: the file's own, or that of a nameless copy of a pipe."""
    if os.path.isfile(path):
        with _explained(path, what):
            _checked(path, most, streams=False)
            open(path, "rb").close()
        yield path
        return
    content = read_bytes(path, most, what)
    with open(os.memfd_create("copy"), "w+b") if hasattr(os, "memfd_create") else tempfile.TemporaryFile() as copy:
        copy.write(content)
        copy.seek(0)
        yield f"/dev/fd/{copy.fileno()}"


def size_in_words(count: int) -> str:
    """A number of bytes, as "20 MiB"."""
    shift, unit = (30, "GiB") if count >> 30 else (20, "MiB") if count >> 20 else (10, "KiB")
    return f"{count / (1 << shift):g} {unit}"


@contextlib.contextmanager
def _explained(path: Path | str, what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError) as error:
        cause = error.strerror or error if isinstance(error, OSError) else "it does not fit in memory"
        raise InputError(f"cannot read {what} ".rstrip() + f" {excerpt(path, 300)}: {cause}") from None


def _checked(path: Path | str, most: int | None, streams: bool) -> os.stat_result:
    try:
        status = os.stat(path)
    except ValueError:
        raise OSError("its name has a character that no path can hold") from None
    if not (stat.S_ISREG(status.st_mode) or (streams and _is_stream(status))):
        raise OSError(f"it is {_KINDS.get(stat.S_IFMT(status.st_mode), 'a device')}, not a file")
    if most is not None and status.st_size > most:
        raise _past_limit(most)
    return status


def _is_stream(status: os.stat_result) -> bool:
    """Whether it is a pipe, or one of the devices that end: the null device and the terminal."""
    devices = [os.stat(name) for name in (os.devnull, "/dev/tty") if os.path.exists(name)]
    devices += [os.fstat(0)] if os.isatty(0) else []
    return stat.S_ISFIFO(status.st_mode) or any(os.path.samestat(status, device) for device in devices)


def _past_limit(most: int) -> OSError:
    return OSError(f"it is longer than the limit of {size_in_words(most)}")


def _file_chunks(path: Path | str) -> Iterator[bytes]:
    with open(path, "rb", buffering=0) as file:
        while chunk := file.read(HEAD_BYTES):
            yield chunk


def _pipe_chunks(path: Path | str) -> Iterator[bytes]:
    """What a pipe gives until it ends. It is opened without blocking, which would wait for ever for a writer."""
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as pipe:
        poller = select.poll()
        poller.register(pipe, select.POLLIN)
        while True:
            is_ready = poller.poll(PIPE_WAIT_S * 1000)
            if chunk := pipe.read(1 << 16):
                yield chunk
            elif chunk is None:
                warn(f"{excerpt(path, 300)} is a pipe that has been silent for {PIPE_WAIT_S} s. Still waiting for it.")
            elif is_ready:
                return
            else:
                raise OSError(f"it is a pipe, and no program has opened it for writing in {PIPE_WAIT_S} s")
