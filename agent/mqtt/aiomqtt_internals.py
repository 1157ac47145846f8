"""What aiomqtt and paho leave undone about a client's socket."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Any, cast

import aiomqtt


class _OpenSocketsOnly:
    """The event loop, as one client sees it. aiomqtt asks to watch its socket one turn of the loop late. If the broker
    has gone by then, that would log a traceback, or watch another connection that has been given the same number."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._loop, self._paho = client._loop, client._client
        self._thread = threading.get_ident()

    def add_reader(self, number: int, callback: Callable[[], None]) -> None:
        if self._paho.socket() is not None:
            self._loop.add_reader(number, callback)

    def add_writer(self, number: int, callback: Callable[[], None]) -> None:
        """A socket nearly always has room, so trying at once saves a turn of the loop and two system calls."""
        if self._paho.socket() is not None:
            callback()
        if self._paho.socket() is not None and self._paho.want_write():
            self._loop.add_writer(number, callback)

    def call_soon_threadsafe(self, callback: Callable[..., None], *arguments: Any) -> None:
        """aiomqtt calls this for every message, though only its connecting is done in another thread."""
        is_home = threading.get_ident() == self._thread
        (self._loop.call_soon if is_home else self._loop.call_soon_threadsafe)(callback, *arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)


async def open_socket(client: aiomqtt.Client) -> None:
    """Connects, and logs in. Whatever comes of it, `drop_socket` must follow."""
    client._loop = cast(asyncio.AbstractEventLoop, _OpenSocketsOnly(client))
    await client.__aenter__()
    if create_frame := getattr(websocket := cast(Any, client._client.socket()), "_create_frame", None):
        # aiomqtt sets no options on a WebSocket, so small messages would wait for each other.
        websocket._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # paho answers a ping without the mask that a client must use, and a strict server then hangs up.
        websocket._create_frame = lambda opcode, data, _mask=1: create_frame(opcode, data, 1)


def drop_socket(client: aiomqtt.Client) -> None:
    """Closes the socket without a goodbye, so that the broker sends the will. aiomqtt has no call for it, and leaks
    the socket of a connection that timed out."""
    with contextlib.suppress(OSError, ValueError):
        client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()
