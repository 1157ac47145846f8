"""A broker inside the process, on loopback, so that a first run needs no set-up."""

import asyncio
import contextlib
import enum
import functools
import socket
from collections.abc import AsyncIterator

from agent.core.errors import InputError, OtaError
from agent.mqtt.settings import Address
from agent.plumbing.failures import listen_failure
from agent.plumbing.ports import when_port_is_free

HOST = "127.0.0.1"
ANSWER_S = 3.0  # for whatever listens on a taken port to show that it is a broker
_CONNECT = b"\x10\x15\x00\x04MQTT\x04\x02\x00\x0a\x00\x09otaprobe0"  # MQTT 3.1.1, with no login and no session
_CONNECT_5 = b"\x10\x16\x00\x04MQTT\x05\x02\x00\x0a\x00\x00\x09otaprobe0"  # the same in MQTT 5
_CONNACK, _ACCEPTED, _NOT_AUTHORIZED = b"\x20\x02", b"\x20\x02\x00\x00", b"\x20\x02\x00\x05"
_UNKNOWN_VERSION = b"\x20\x02\x00\x01"


class PortHolder(enum.Enum):
    """What has a port, as far as a client without a password can tell."""

    NO_BROKER = enum.auto()
    OPEN_BROKER = enum.auto()
    CLOSED_BROKER = enum.auto()
    OLD_COMMAND = enum.auto()  # the `ota run --execute` of a version that takes no position lock


@contextlib.asynccontextmanager
async def embedded_broker(
    port: int = 0, *, password: str | None = None, also_on: int | None = None
) -> AsyncIterator[Address]:
    """Runs a broker for as long as the block lasts. Port 0 takes a free one. Without a `password`, any program on the
    machine can use it. `also_on` is a port that is taken now, and on which it listens too once that is free."""
    from amqtt.errors import BrokerError

    from agent.mqtt.patched_broker import PatchedBroker

    try:
        with socket.socket() as probe:  # it does not listen, or a client would take it for the broker
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((HOST, port))
            port = probe.getsockname()[1]
        broker = PatchedBroker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
                "session_expiry_interval": 60,
            },
            password,
        )
        await broker.start()
    except (OSError, BrokerError) as error:
        problem = f"the embedded broker cannot listen on {HOST}:{port} ({listen_failure(error)})."
        if password:
            raise InputError(
                f"{problem} If another `ota run` is there for this position, stop it, since two would convert it "
                "twice. If it serves another position, or is some other program, choose another [mqtt] embedded_port."
            ) from None
        raise OtaError(
            f'{problem} If another `ota run` or a broker is there, set [mqtt] url = "mqtt://{HOST}:{port}", so that a '
            "second daemon for one position is noticed. Only if it is some other program, or an `ota run --execute` "
            "for another position, choose another embedded_port."
        ) from None

    @contextlib.asynccontextmanager
    async def second_listener() -> AsyncIterator[None]:
        admit = functools.partial(broker.stream_connected, listener_name="default")
        with contextlib.closing(await asyncio.start_server(admit, HOST, also_on)):
            yield

    try:
        async with when_port_is_free(second_listener) if also_on else contextlib.nullcontext():
            yield Address(HOST, port)
    finally:
        await broker.shutdown()


async def is_broker(port: int) -> bool:
    """Whether an MQTT broker listens on this port of loopback, even one that refuses us. It may be a second daemon's.
    It is given no password."""
    return (await _answer(port, _CONNECT)).startswith(_CONNACK)


async def holder_of(port: int) -> PortHolder:
    """What listens on this port of loopback.

    Our own broker refuses this probe for its client id. That of an earlier version refuses it for having no password,
    as other brokers do, but unlike them it does not speak MQTT 5.
    """
    if not (answer := await _answer(port, _CONNECT)).startswith(_CONNACK):
        return PortHolder.NO_BROKER
    if answer == _ACCEPTED:
        return PortHolder.OPEN_BROKER
    if answer == _NOT_AUTHORIZED and await _answer(port, _CONNECT_5) == _UNKNOWN_VERSION:
        return PortHolder.OLD_COMMAND
    return PortHolder.CLOSED_BROKER


async def _answer(port: int, packet: bytes) -> bytes:
    """The start of the answer to a packet, or nothing if none comes."""
    with contextlib.suppress(OSError, EOFError):
        async with asyncio.timeout(ANSWER_S):
            reader, writer = await asyncio.open_connection(HOST, port)
            with contextlib.closing(writer):
                writer.write(packet)
                return await reader.readexactly(len(_ACCEPTED))
    return b""
