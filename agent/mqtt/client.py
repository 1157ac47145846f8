"""One connection to a broker. A new client is made for each, because aiomqtt's cannot be reused after a failure."""

import asyncio
import contextlib
import copy
import math
import secrets
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol, Self

import aiomqtt
from paho.mqtt.client import MQTTMessage

from agent.core.errors import OtaError, excerpt
from agent.mqtt import aiomqtt_internals as internals
from agent.mqtt.settings import Address, MqttSettings, Purpose
from agent.plumbing.failures import connect_failure
from agent.plumbing.jitter import JITTER

TIMEOUT_S = 5
SIGN_OF_LIFE_S = 1  # for the answer that tells a dropped message from a lost connection
KEEPALIVE_S = 10
MAX_QUEUED = 20_000
TURN_S = 6.0  # twice as long as a look or a trial takes


class BrokerError(OtaError):
    """The error for a broker that cannot be reached, refused us, or went away."""


class RetainDropped(BrokerError):
    """The error for a retained message that the broker has not acknowledged, although it still answers."""


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class _Unacknowledged(Received):
    """A message that the broker keeps in our session until we acknowledge it."""

    withheld = False


def withhold(message: Received) -> None:
    """Leaves a message that has just come unacknowledged, so that whoever has the session next gets it again."""
    if isinstance(message, _Unacknowledged):
        message.withheld = True


class Will(NamedTuple):
    topic: str
    payload: bytes


class Connection(Protocol):
    """One connection to a broker."""

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Publishes a message, and returns once the broker has acknowledged it."""

    def messages(self) -> AsyncGenerator[Received, None]:
        """The messages as they come. Raises BrokerError when the connection is lost, even an idle one.

        In a session, a message is acknowledged only when the next is asked for, or the connection is left in good
        order. So whatever must outlast a crash has to be stored by then.
        """


class Connector(Protocol):
    """Something that makes connections to a broker."""

    def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AbstractAsyncContextManager[Connection]:
        """Connects for the length of a block. With `session`, the broker is asked to keep messages under that name
        while we are away."""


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
        """Takes the settings, and connects to nothing yet. With `deaf_is_fine`, a refused subscription is only a
        warning: orders must go out all the same.

        Of the topics in `glance_at`, only the newest message matters. They are taken at QoS 0, which most brokers do
        not queue while we are away, and they too may be refused.
        """
        self._settings, self._deaf_is_fine, self._glance_at = settings, deaf_is_fine, glance_at
        self.address = address or settings.address
        self._username, self._password, self._tls = settings.username, settings.password(), settings.tls_context()
        self._agent: str | None = None
        self.client_id: str | None = None  # of connections without a session. None gives each a random one.
        self._was_cut = False

    def named(self, purpose: Purpose, agent: str) -> Self:
        """The same broker, for connections that have the client id of this purpose, if the settings fix one."""
        other = copy.copy(self)
        other._agent, other.client_id, other._was_cut = agent, self._settings.client_id_for(purpose, agent), False
        return other

    @contextlib.asynccontextmanager
    async def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AsyncIterator[Connection]:
        takes_turns = self.client_id is not None and will is None and session is None
        if takes_turns and self._was_cut:  # two processes that look under one id would cut each other off for ever
            self._was_cut = False
            await asyncio.sleep(JITTER.uniform(0, TURN_S))
        client = self.client(will, session)
        connection = _Connection(client, self.address, subscribe, self._glance_at, in_session=session is not None)
        async with self.logged_in(client):
            subscribing = asyncio.create_task(self._subscribe(connection))
            try:
                if await connection.gets_flagged_before(subscribing):
                    connection.retained = await self._retained([t for t in subscribe if t not in self._glance_at])
                yield connection
            except BrokerError:
                self._was_cut |= takes_turns
                raise
            finally:
                subscribing.cancel()
            connection.acknowledge()

    def client(
        self, will: Will | None = None, session: str | None = None, *, mqtt5: bool = False, retain_will: bool = True
    ) -> aiomqtt.Client:
        """A client that has yet to be `logged_in`."""
        path = self.address.websocket_path
        return aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self._username,
            password=self._password,
            identifier=session or self.client_id or f"{self._settings.client_id or 'ota'}-{secrets.token_hex(9)}",
            protocol=aiomqtt.ProtocolVersion.V5 if mqtt5 else aiomqtt.ProtocolVersion.V311,
            clean_session=None if mqtt5 else session is None,
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=retain_will) if will else None,
            transport="websockets" if path else "tcp",
            websocket_path=path,
            tls_context=self._tls,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=MAX_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    @contextlib.asynccontextmanager
    async def logged_in(self, client: aiomqtt.Client) -> AsyncIterator[None]:
        """Logs a client in for the block, and says goodbye only if the block ends well. Otherwise the broker sends the
        will."""

        def describe(cause: str) -> str:
            if "identifier" in cause or "authorized" in cause:
                cause += f" (the client id was {client.identifier}; [mqtt] client_id sets it)"
            elif "hung up" in cause:
                cause += "; write mqtts:// for a port with TLS, and ws:// or wss:// for one with WebSockets"
                if internals.has_will(client):
                    cause += ". It may also refuse retained messages or a last will, which `ota check` can tell"
            return f"cannot connect to the MQTT broker at {self.address}: {cause}"

        try:
            with _failing(describe, str(self.address)):
                await internals.open_socket(client)
            yield
            with contextlib.suppress(aiomqtt.MqttError):
                await client.__aexit__(None, None, None)
        finally:
            internals.drop_socket(client)

    async def _subscribe(self, connection: "_Connection") -> None:
        for topic in await connection.subscribe():
            if not (self._deaf_is_fine or topic in self._glance_at):
                raise BrokerError(f"the MQTT broker at {self.address} refused the subscription to {topic}")
            import structlog  # slow to load, and `ota status` logs nothing

            structlog.get_logger().warning("subscription_refused", topic=topic)

    async def _retained(self, topics: Sequence[str]) -> set[bytes]:
        """What a new subscriber gets on these topics."""
        client = (self.named("peek", self._agent) if self._agent else self).client()
        async with self.logged_in(client):
            await self._subscribe(_Connection(client, self.address, topics, self._glance_at))
            return {(await anext(client.messages)).payload for _ in range(len(client.messages))}


def named(connect: Connector, purpose: Purpose, agent: str) -> Connector:
    """The connector with the client id of this purpose. Only a real broker has client ids."""
    return connect.named(purpose, agent) if isinstance(connect, Broker) else connect


@contextlib.contextmanager
def _failing(describe: Callable[[str], str], url: str = "") -> Iterator[None]:
    try:
        yield
    except (aiomqtt.MqttError, OSError) as error:
        starter = "the broker, or the `ota run` that holds it,"
        raise BrokerError(describe(connect_failure(error, url, starter=starter) or excerpt(error, 200))) from None
    # Before Python 3.12, aiomqtt's waits can swallow a cancellation that arrives together with their answer.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class _Connection:
    """A `Connection` through aiomqtt. amqtt flags what it has queued for a session as retained. Such a message comes
    before the subscription is confirmed, and is not among those that a new subscriber gets, which are in `retained`."""

    def __init__(
        self,
        client: aiomqtt.Client,
        address: Address,
        topics: Sequence[str],
        glance_at: Sequence[str],
        in_session: bool = False,
    ) -> None:
        self._client, self._address, self._topics, self._in_session = client, address, topics, in_session
        self._glance_at = glance_at
        self.retained: set[bytes] = set()
        self._flagged: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._is_subscribed = not topics
        self._owed: tuple[aiomqtt.Message, Received] | None = None
        if in_session:
            internals.acknowledge_by_hand(client, self._on_message, self._on_subscribed, self._is_superseded)

    def _on_subscribed(self) -> None:
        self._is_subscribed = True

    def _is_superseded(self, message: MQTTMessage) -> bool:
        """Whether a message was only glanced at, and has waited in the broker's queue, as it does in EMQX. The newest
        on its topic is retained, and comes with the subscription."""
        return not (self._is_subscribed or message.qos or message.retain) and message.topic in self._glance_at

    def _on_message(self, message: MQTTMessage) -> None:
        if message.qos and message.retain:
            if self._is_subscribed or message.dup:  # really retained, so that acknowledging it can lose nothing
                internals.acknowledge(self._client, message.mid, message.qos)
                message.qos = 0
            elif not self._flagged.done():
                self._flagged.set_result(None)

    async def gets_flagged_before(self, subscribing: asyncio.Task[None]) -> bool:
        """Waits for the subscription, unless a flagged message comes first. amqtt then answers only once all of them
        are acknowledged, so they must be read meanwhile."""
        subscribing.add_done_callback(self._end_if_failed)
        await asyncio.wait([subscribing, self._flagged], return_when=asyncio.FIRST_COMPLETED)
        if subscribing.done():
            subscribing.result()
        return self._flagged.done()

    def _end_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            internals.end_with(self._client, error)

    def _lost(self, cause: str) -> str:
        return f"lost the MQTT broker at {self._address}: {cause}"

    async def subscribe(self) -> list[str]:
        """Subscribes, and gives the topics that were refused. The retained messages of the others have arrived by
        then."""
        if not self._topics:
            return []
        wanted = [(topic, int(topic not in self._glance_at)) for topic in self._topics]
        with _failing(self._lost):
            answers = await self._client.subscribe(wanted)
            await self._client.unsubscribe("ota/none")  # its answer comes after the retained messages
        return [
            topic
            for topic, answer in zip(self._topics, answers, strict=False)
            if getattr(answer, "is_failure", answer == 128)
        ]

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        with _failing(self._lost):
            try:
                async with asyncio.timeout(TIMEOUT_S):  # aiomqtt's own would cost a task for every message
                    await self._client.publish(topic, payload, qos=1, retain=retain, timeout=math.inf)
            except TimeoutError:
                if not retain:
                    raise
                async with asyncio.timeout(SIGN_OF_LIFE_S):
                    await self._client.unsubscribe("ota/none")
                raise RetainDropped(
                    f"the MQTT broker at {self._address} answers, but has dropped a retained message on {topic}"
                ) from None

    async def messages(self) -> AsyncGenerator[Received, None]:
        incoming = self._client.messages
        while True:
            self.acknowledge()
            with _failing(self._lost):
                message = await anext(incoming)
            topic, payload = message.topic.value, message.payload
            received = Received(topic, payload, bool(message.retain))
            if self._in_session and message.qos:
                # amqtt never sends a flagged message again, so that one cannot be withheld.
                flagged = Received(topic, payload, payload in self.retained)
                received = flagged if message.retain else _Unacknowledged(*received)
                self._owed = message, received
            if topic in self._topics:  # amqtt also hands over retained messages never asked for
                yield received

    def acknowledge(self) -> None:
        """Acknowledges the message that was given out last."""
        if self._owed:
            (message, received), self._owed = self._owed, None
            if not getattr(received, "withheld", False):
                internals.acknowledge(self._client, message.mid, message.qos)
