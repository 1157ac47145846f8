"""Every use of the private attributes of aiomqtt and paho, for what their public calls do not offer.

Both libraries are pinned to exact versions because of this file. Before raising a pin, run tests/mqtt, where
test_internals.py checks what is assumed here.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Any, cast

import aiomqtt
from paho.mqtt.client import MQTTMessage


class HungUp(aiomqtt.MqttError):
    """The error for a broker that has closed the connection in place of answering the login."""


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
        """Writes now, and waits for the socket only if more is left. A socket nearly always has room, so trying at once
        saves a turn of the loop and two system calls."""
        if self._paho.socket() is not None:
            callback()
        if self._paho.socket() is not None and self._paho.want_write():
            self._loop.add_writer(number, callback)

    def call_soon_threadsafe(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Schedules a callback, in the quicker way if this is the loop's own thread. aiomqtt calls this for every
        message, though only its connecting is done in another thread."""
        is_home = threading.get_ident() == self._thread
        (self._loop.call_soon if is_home else self._loop.call_soon_threadsafe)(callback, *arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)


async def open_socket(client: aiomqtt.Client) -> None:
    """Connects, and logs in. Whatever comes of it, `drop_socket` must follow."""

    def disconnected(*arguments: Any) -> None:
        if not client._connected.done():  # aiomqtt would wait on for the answer, and then report a timeout
            client._connected.set_exception(HungUp("it hung up without answering the login"))
            client._connected.exception()
        client._on_disconnect(*arguments)

    client._loop = cast(asyncio.AbstractEventLoop, _OpenSocketsOnly(client))
    client._client.on_disconnect = disconnected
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


def has_will(client: aiomqtt.Client) -> bool:
    return client._client._will


def ending(client: aiomqtt.Client) -> asyncio.Future[Any]:
    """The future that is done once the connection has ended."""
    return client._disconnected


def end_with(client: aiomqtt.Client, error: BaseException) -> None:
    """Makes whoever reads the client's messages fail, as if the connection had been lost."""
    if not client._disconnected.done():
        client._disconnected.set_exception(error)
        client._disconnected.exception()


def acknowledge_by_hand(
    client: aiomqtt.Client,
    on_message: Callable[[MQTTMessage], None],
    on_subscribed: Callable[[], None],
    is_unwanted: Callable[[MQTTMessage], bool] = lambda _: False,
) -> None:
    """Leaves each message's acknowledgement to `acknowledge`. The callbacks run in the order of the packets, before
    aiomqtt sees them. It never sees a message that `is_unwanted`."""

    def message(paho: Any, userdata: Any, received: MQTTMessage) -> None:
        if not is_unwanted(received):
            on_message(received)
            client._on_message(paho, userdata, received)

    def subscribed(*arguments: Any) -> None:
        on_subscribed()
        client._on_subscribe(*arguments)

    client._client.manual_ack_set(True)
    client._client.on_message, client._client.on_subscribe = message, subscribed


def acknowledge(client: aiomqtt.Client, message_id: int, qos: int) -> None:
    client._client.ack(message_id, qos)


def intercept(
    client: aiomqtt.Client, on_message: Callable[[MQTTMessage], None], on_pubrec: Callable[[bytes], None]
) -> None:
    """Takes over the client's messages, and the broker's first answer to a message at QoS 2. paho would drop that
    answer's reason and release the message."""
    paho = cast(Any, client._client)

    def pubrec() -> int:
        on_pubrec(bytes(paho._in_packet["packet"]))
        return 0

    paho.on_message, paho._handle_pubrec = lambda _paho, _userdata, message: on_message(message), pubrec


def begin_publishing(client: aiomqtt.Client, topic: str) -> int:
    """Sends an empty message at QoS 2 without waiting for it to be complete, and gives its id."""
    return client._client.publish(topic, b"", qos=2).mid
