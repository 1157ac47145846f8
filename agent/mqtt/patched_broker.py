"""amqtt's broker, made to follow MQTT 3.1.1 where orders depend on it.

As it comes, it hands a client that connects the retained messages of everybody's subscriptions. It does not properly
end the older of two connections with one client id. It keeps no session for a client without a password, forgets a
message that was not acknowledged, and flags queued messages as retained. And it goes through all subscriptions for
every message and connection, which is too slow for a command with hundreds of positions.
"""

import asyncio
import contextlib
import secrets
from collections import defaultdict
from typing import Any

from amqtt.broker import Broker, RetainedApplicationMessage
from amqtt.errors import AMQTTError, MQTTError
from amqtt.mqtt.connack import IDENTIFIER_REJECTED, NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.session import Session

LOGIN_S = 10  # for a connection to say who it is
SHUTDOWN_S = 2
PROBE_ID = "otaprobe0"  # the client id with which another command asks what has our port
ENDING_S = 1  # for a connection to end once its socket is gone


class _Connection:
    def __init__(self, writer: Any) -> None:
        self._writer, self._task, self.over = writer, asyncio.current_task(), asyncio.Event()

    async def end(self) -> None:
        """Ends the connection, by force if need be. amqtt can hang while it winds a connection down, which would lock
        that client id out for good."""
        self._writer._writer.transport.abort()
        try:
            async with asyncio.timeout(ENDING_S):
                await self.over.wait()
        except TimeoutError:
            if self._task:
                self._task.cancel()


class _Subscriptions(dict[str, list[tuple[Session, int]]]):
    """The subscribers of each topic filter, with their QoS."""

    def __repr__(self) -> str:
        """A short text, since amqtt makes one at every subscription, for a log line that is never written."""
        return f"{len(self)} topic filters"


class PatchedBroker(Broker):  # type: ignore[misc]
    """amqtt's broker, with its faults mended and an optional password."""

    def __init__(self, config: dict[str, Any], password: str | None = None) -> None:
        """Makes a broker that does not listen yet. With a `password`, it admits only clients that give it, under any
        user name."""
        super().__init__(config)
        self._password = password
        self._connections: dict[str, _Connection] = {}  # by client id
        self._subscriptions = _Subscriptions()
        self._filters = defaultdict[str, set[str]](set)  # by client id, what it has subscribed to
        self._wildcards: set[str] = set()  # the filters in `_subscriptions` that can match more than one topic

    async def _initialize_client_session(self, reader: Any, writer: Any, *_: Any) -> tuple[Any, Session]:
        """Admits a client, and gives it a session. Every connection gets a session object of its own, so that the end
        of one cannot touch the next."""
        try:
            async with asyncio.timeout(LOGIN_S):
                handler, session = await BrokerProtocolHandler.init_from_connect(reader, writer, self.plugins_manager)
                if not self._admits(session):  # before it can end a connection, take a session or leave a will
                    code = IDENTIFIER_REJECTED if session.client_id == PROBE_ID else NOT_AUTHORIZED  # see `holder_of`
                    await ConnackPacket.build(0, code).to_stream(writer)
                    raise MQTTError("not authorized")
        except Exception as error:  # what is not MQTT fails in amqtt's parser in many ways
            writer._writer.close()
            raise MQTTError("no login") from error
        while older := self._connections.get(session.client_id):
            await older.end()
        self._connections[session.client_id] = _Connection(writer)
        kept = self._sessions.get(session.client_id, (None,))[0]
        if kept is None or kept.clean_session or session.clean_session:
            await self._delete_session(session.client_id)
            return handler, session
        session.parent, session.retained_messages = 1, kept.retained_messages
        self._sessions[session.client_id] = session, handler
        for topic in self._filters[session.client_id]:
            subscribers = self._subscriptions.get(topic, [])
            subscribers[:] = [(session if each is kept else each, qos) for each, qos in subscribers]
        return handler, session

    async def stream_connected(self, *arguments: Any, **keywords: Any) -> None:
        """Serves one connection, and ends quietly when it is cancelled. Python 3.11 prints a traceback for a
        connection's task that ends by being cancelled."""
        with contextlib.suppress(asyncio.CancelledError):
            await super().stream_connected(*arguments, **keywords)

    async def shutdown(self) -> None:
        """Stops listening, and ends every connection. amqtt goes on listening until its last session has ended, and can
        wait for ever for one that is beginning."""
        for server in self._servers.values():
            server.instance.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(SHUTDOWN_S):
                await super().shutdown()
        await asyncio.gather(*(connection.end() for connection in list(self._connections.values())))

    def _admits(self, session: Session) -> bool:
        given = (session.password or "").encode(errors="replace")
        return self._password is None or secrets.compare_digest(given, self._password.encode())

    async def _handle_client_session(
        self, reader: Any, writer: Any, session: Session, handler: Any, *rest: Any
    ) -> None:
        """Serves a client that has been admitted. amqtt does not know its session as anonymous, and so keeps it."""
        unacknowledged: dict[object, RetainedApplicationMessage] = {}
        send = handler.mqtt_publish

        def publish(topic: str, data: bytes, qos: int, retain: bool) -> Any:
            key = object()
            if qos and not (retain or session.clean_session):
                unacknowledged[key] = RetainedApplicationMessage(None, topic, data, qos)

            async def deliver() -> None:
                with contextlib.suppress(TimeoutError, OSError, AMQTTError):
                    await send(topic, data, qos, retain)
                    unacknowledged.pop(key, None)

            return deliver()

        handler.mqtt_publish = publish
        try:
            session.transitions.connect()
            handler.attach(session, reader, writer)
            self._sessions[session.client_id] = session, handler
            await handler.mqtt_connack_authorize(True)
            await handler.start()
            await self._publish_session_retained_messages(session)
            await self._client_message_loop(session, handler)
        finally:
            session.transitions.to_disconnected()
            for message in [*unacknowledged.values(), *_emptied(session.retained_messages)]:
                session.retained_messages.put_nowait(message)
            writer._writer.close()
            self._connections.pop(session.client_id).over.set()

    async def _publish_session_retained_messages(self, session: Session) -> None:
        """Sends what was queued for a session. Nothing waits for the acknowledgements, which a client may give after it
        has subscribed."""
        publish = self._get_handler(session).mqtt_publish
        for message in _emptied(session.retained_messages):
            self._tasks_queue.append(asyncio.create_task(publish(message.topic, message.data, message.qos, False)))

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        code: int = await super().add_subscription(subscription, session)
        if (topic := subscription[0]) in self._subscriptions:
            self._filters[session.client_id].add(topic)
            if _has_wildcard(topic):
                self._wildcards.add(topic)
        return code

    async def _del_all_subscriptions(self, session: Session) -> None:
        for topic in self._filters.pop(session.client_id, ()):
            self._del_subscription(topic, session)
            if not self._subscriptions.get(topic):
                self._subscriptions.pop(topic, None)
                self._wildcards.discard(topic)

    async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Session) -> None:
        if _has_wildcard(subscription[0]):
            await super()._publish_retained_messages_for_subscription(subscription, session)
        elif retained := self._retained_messages.get(subscription[0]):
            qos, publish = (
                min(subscription[1], retained.qos or subscription[1]),
                self._get_handler(session).mqtt_publish,
            )
            await asyncio.wait([asyncio.create_task(publish(retained.topic, retained.data, qos, True))])

    async def _run_broadcast(self, running_tasks: Any) -> None:
        """Hands the next message to its subscribers, and queues it for those with a session that are away."""
        broadcast = await self._broadcast_queue.get()
        topic = broadcast["topic"]
        for topic_filter in {topic, *(each for each in self._wildcards if self._matches(topic, each))}:
            for session, wanted_qos in list(self._subscriptions.get(topic_filter, ())):
                qos = broadcast.get("qos", wanted_qos)
                if session.transitions.state != "connected":
                    if qos and not session.clean_session:
                        await self._retain_broadcast_message(broadcast, qos, session)
                elif handler := self._get_handler(session):
                    running_tasks.append(
                        asyncio.create_task(handler.mqtt_publish(topic, broadcast["data"], qos, False))
                    )


def _has_wildcard(topic_filter: str) -> bool:
    return "+" in topic_filter or "#" in topic_filter


def _emptied(queue: asyncio.Queue[Any]) -> list[Any]:
    return [queue.get_nowait() for _ in range(queue.qsize())]
