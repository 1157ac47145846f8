"""One connection to a broker. A new client is made for each, because aiomqtt's cannot be reused after a failure."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol, cast

import aiomqtt
import structlog

from agent.core.errors import OtaError, excerpt
from agent.mqtt.settings import Address, MqttSettings

TIMEOUT_S = 5
KEEPALIVE_S = 10
MAX_QUEUED = 20_000


class BrokerError(OtaError):
    """The broker cannot be reached, refused us, or went away."""


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Will(NamedTuple):
    topic: str
    payload: bytes


class Connection(Protocol):
    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Returns once the broker has acknowledged it."""

    def messages(self) -> AsyncGenerator[Received, None]:
        """Raises BrokerError when the connection is lost, even an idle one."""


class Connector(Protocol):
    def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AbstractAsyncContextManager[Connection]:
        """With `session`, the broker is asked to keep messages under that name while we are away."""


class Broker:
    """A `Connector` to a real broker. Secrets and certificates are read at once, so that a mistake shows at start."""

    def __init__(
        self,
        settings: MqttSettings,
        address: Address | None = None,
        *,
        deaf_is_fine: bool = False,
        glance_at: Sequence[str] = (),
    ) -> None:
        """With `deaf_is_fine`, a refused subscription is only a warning: orders must go out all the same.

        Of the topics in `glance_at`, only the newest message matters. They are taken at QoS 0, so that they do not
        crowd orders out of the broker's queue while we are away, and they too may be refused.
        """
        self._deaf_is_fine, self._glance_at = deaf_is_fine, glance_at
        self.address = address or settings.address
        self._username, self._password, self._tls = settings.username, settings.password(), settings.tls_context()

    @contextlib.asynccontextmanager
    async def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AsyncIterator[Connection]:
        client = aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self._username,
            password=self._password,
            identifier=session or f"ota-{secrets.token_hex(9)}",
            clean_session=session is None,
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True) if will else None,
            tls_context=self._tls,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=MAX_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client._loop = cast(asyncio.AbstractEventLoop, _OpenSocketsOnly(client))
        try:
            with _failing(lambda cause: f"cannot connect to the MQTT broker at {self.address}: {cause}"):
                await client.__aenter__()
            connection = _Connection(client, self.address, subscribe)
            for topic in await connection.subscribe(self._glance_at):
                if not (self._deaf_is_fine or topic in self._glance_at):
                    raise BrokerError(f"the MQTT broker at {self.address} refused the subscription to {topic}")
                structlog.get_logger().warning("subscription_refused", topic=topic)
            yield connection
            with contextlib.suppress(aiomqtt.MqttError):
                await client.__aexit__(None, None, None)
        finally:
            _drop(client)


class _OpenSocketsOnly:
    """The event loop, as one client sees it. aiomqtt asks to watch its socket one turn of the loop late. If the broker
    has gone by then, that would log a traceback, or watch another connection that has been given the same number."""

    def __init__(self, client: aiomqtt.Client) -> None:
        self._loop, self._paho = client._loop, client._client

    def add_reader(self, number: int, callback: Callable[[], None]) -> None:
        if self._paho.socket() is not None:
            self._loop.add_reader(number, callback)

    def add_writer(self, number: int, callback: Callable[[], None]) -> None:
        if self._paho.socket() is not None:
            self._loop.add_writer(number, callback)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)


def _drop(client: aiomqtt.Client) -> None:
    """Closes the socket without a goodbye, so that the broker sends the will. aiomqtt has no call for it, and leaks
    the socket of a connection that timed out."""
    with contextlib.suppress(OSError, ValueError):
        client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()


@contextlib.contextmanager
def _failing(describe: Callable[[str], str]) -> Iterator[None]:
    try:
        yield
    except (aiomqtt.MqttError, OSError) as error:
        raise BrokerError(describe(excerpt(error, 200))) from None
    # Before Python 3.12, aiomqtt's waits can swallow a cancellation that arrives together with their answer.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class _Connection:
    def __init__(self, client: aiomqtt.Client, address: Address, topics: Sequence[str]) -> None:
        self._client, self._address, self._topics = client, address, topics

    def _lost(self, cause: str) -> str:
        return f"lost the MQTT broker at {self._address}: {cause}"

    async def subscribe(self, glance_at: Sequence[str]) -> list[str]:
        """Gives the topics that were refused. The retained messages of the others have arrived by then."""
        if not self._topics:
            return []
        with _failing(self._lost):
            answers = await self._client.subscribe([(topic, int(topic not in glance_at)) for topic in self._topics])
            await self._client.unsubscribe("ota/none")  # its answer comes after the retained messages
        return [
            topic
            for topic, answer in zip(self._topics, answers, strict=False)
            if getattr(answer, "is_failure", answer == 128)
        ]

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        with _failing(self._lost):
            await self._client.publish(topic, payload, qos=1, retain=retain)

    async def messages(self) -> AsyncGenerator[Received, None]:
        incoming = self._client.messages
        while True:
            with _failing(self._lost):
                message = await anext(incoming)
            if message.topic.value in self._topics:  # amqtt also hands over retained messages never asked for
                yield Received(message.topic.value, message.payload, bool(message.retain))
