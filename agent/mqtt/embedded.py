"""A broker inside the process, on loopback, so that a first run needs no set-up."""

import contextlib
import socket
from collections.abc import AsyncIterator

from agent.core.errors import OtaError
from agent.mqtt.settings import Address

HOST = "127.0.0.1"


@contextlib.asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[Address]:
    """Port 0 takes a free one."""
    from amqtt.errors import BrokerError

    from agent.mqtt.mended import MendedBroker

    try:
        with socket.create_server((HOST, port)) as probe:
            port = probe.getsockname()[1]
        broker = MendedBroker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
                "session_expiry_interval": 60,
            }
        )
        await broker.start()
    except (OSError, BrokerError) as error:
        raise OtaError(
            f"the embedded broker cannot listen on {HOST}:{port} ({getattr(error, 'strerror', error)}). If another "
            f'`ota run` or a broker is there, set [mqtt] url = "mqtt://{HOST}:{port}", so that a second daemon for '
            "one position is noticed. Only if it is some other program, choose another embedded_port."
        ) from None
    try:
        yield Address(HOST, port)
    finally:
        await broker.shutdown()
