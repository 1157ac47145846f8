"""A broker inside the process, on loopback, so that a first run needs no set-up."""

import contextlib
import socket
from collections.abc import AsyncIterator

from agent.core.errors import InputError, OtaError
from agent.mqtt.settings import Address
from agent.plumbing.failures import listen_failure

HOST = "127.0.0.1"


@contextlib.asynccontextmanager
async def embedded_broker(port: int = 0, *, password: str | None = None) -> AsyncIterator[Address]:
    """Runs the broker for the length of a block. Port 0 takes a free one. Without a `password`, any program on the
    machine can use it."""
    from amqtt.errors import BrokerError

    from agent.mqtt.patched_broker import PatchedBroker

    try:
        with socket.create_server((HOST, port)) as probe:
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
    try:
        yield Address(HOST, port)
    finally:
        await broker.shutdown()
