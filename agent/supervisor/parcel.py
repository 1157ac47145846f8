"""Hands a value to a process that is about to start, by a way that no command line, environment or file shows.

A parcel is a socket with the value waiting in its buffer. Only a process that inherits the socket can read it, since a
socket cannot be opened again through /proc. Reading leaves it in place, so one parcel serves every restart.
"""

import functools
import io
import pickle
import socket
from typing import Any

import msgspec

from agent.core.errors import InputError
from agent.core.terms import Section

MAX_BYTES = 100_000


def pack(value: object) -> int:
    """Gives the parcel's file number, which the caller must close."""
    _Pickler(data := io.BytesIO()).dump(value)
    if data.tell() > MAX_BYTES:
        raise InputError(f"the settings or the keys are longer than {MAX_BYTES:,} bytes, which cannot be right")
    sender, parcel = socket.socketpair()
    with sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MAX_BYTES)
        sender.sendall(data.getvalue())
    return parcel.detach()


def unpack(number: int) -> Any:
    """Closes this process's copy of the parcel."""
    with socket.socket(fileno=number) as parcel:
        return pickle.loads(parcel.recv(MAX_BYTES, socket.MSG_PEEK))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A key that a config leaves out must arrive as left out, and not as set to its default: the exchange's own
        value takes the place of such a key."""
        if not isinstance(value, Section):
            return NotImplemented
        fields = msgspec.structs.fields(value)
        given = {
            each.name: getattr(value, each.name) for each in fields if getattr(value, each.name) is not each.default
        }
        return functools.partial(type(value), **given), ()
