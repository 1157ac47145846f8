"""Hands a value to a process that is about to start, by a way that no command line, environment or file shows.

A parcel is a socket with the value waiting in its buffer. Only a process that inherits the socket can read it, since a
socket cannot be opened again through /proc. Reading leaves it in place, so one parcel serves every restart.
"""

import copyreg
import functools
import io
import pickle
import socket
from typing import Any

from agent.core.errors import InputError
from agent.core.limits import SIZING_KEYS, stated_keys
from agent.core.terms import MarketTerms

MAX_BYTES = 100_000


def pack(value: object) -> int:
    """Gives the parcel's file number, which the caller must close."""
    pickler = pickle.Pickler(data := io.BytesIO())
    pickler.dispatch_table = {**copyreg.dispatch_table, MarketTerms: _reduce_market}
    pickler.dump(value)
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


def _reduce_market(market: MarketTerms) -> Any:
    """A key that the config leaves to the exchange must arrive as left out, and not as set to its default."""
    left_out = set(SIZING_KEYS) - stated_keys(market)
    values = {key: getattr(market, key) for key in market.__struct_fields__ if key not in left_out}
    return functools.partial(MarketTerms, **values), ()
