"""The session, which keeps a connection to the broker, and sends an outbox through it in order."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, NamedTuple, Protocol

import structlog

from agent.mqtt.client import BrokerError, Connection, Connector, Received, RetainDropped, Will
from agent.mqtt.messages import StatusMessage, encode
from agent.mqtt.topics import agent_in
from agent.plumbing.backoff import backoff_s
from agent.plumbing.child_process import report_status
from agent.plumbing.jitter import JITTER
from agent.plumbing.tasks import task_group

ONLINE, OFFLINE = encode(StatusMessage(state="online")), encode(StatusMessage(state="offline"))
RETAIN_GAP_S = 1.1  # on a broker that takes one retained message a second on each topic, as AWS IoT does

log = structlog.get_logger()


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    acknowledged: Callable[[], None] | None = None


class SessionHandler(Protocol):
    """The user of a session, which gives it messages to send and takes those that come."""

    def next_message(self) -> Outgoing | None:
        """The next message to send, if there is one. A message that is lost with its connection must be offered again,
        until it is acknowledged."""

    def on_message(self, message: Received) -> None: ...

    def on_connected(self) -> None: ...


class MqttSession:
    """A lasting connection to the broker, which sends its handler's messages in order. One message is in flight at a
    time, so that a reconnect cannot reorder them."""

    def __init__(
        self,
        connect: Connector,
        party: SessionHandler,
        status_topic: str,
        subscribe: Sequence[str] = (),
        session: str | None = None,
        patience_s: float | None = None,
        presence: Callable[[bool], bytes] | None = None,
    ) -> None:
        """Prepares a session, which `around` then runs. With `patience_s`, a broker that is away at first, or for that
        long later on, is an error. `presence` makes the status message, for being online or not."""
        self._presence = presence or (lambda online: ONLINE if online else OFFLINE)
        self.connected = False
        self._connect, self._handler, self._status_topic = connect, party, status_topic
        self._agent = agent_in(status_topic)
        self._subscribe, self._session, self._patience_s = subscribe, session, patience_s
        self._work, self._drained = asyncio.Event(), asyncio.Event()
        self._closing = self._is_suspect = False
        self._limits_retained = False  # whether the broker has been seen to drop a retained message
        self._retained_s: dict[str, float] = {}  # from then on, when each topic last had one
        self._put_off_s: float | None = None  # how long a message that `may_retain` has turned away must wait

    def wake(self) -> None:
        """Notes that there is something new to send."""
        self._drained.clear()
        self._work.set()

    def may_retain(self, topic: str) -> bool:
        """Whether a retained message would go out at once. If not, the handler is asked again when it would.

        A handler asks this for a message that others may overtake. Any other holds up those behind it.
        """
        if not (wait_s := self._wait_to_retain_s(topic)):
            return True
        self._put_off_s = wait_s
        return False

    def reconnect(self) -> None:
        """Connects anew, since the connection may have been lost without our knowing."""
        self._is_suspect = True
        self.wake()

    async def drained(self) -> None:
        """Waits until the broker has acknowledged everything."""
        await self._drained.wait()

    async def around(self, work: Callable[[], Coroutine[Any, Any, None]], flush_s: float | None) -> None:
        """Stays connected during `work`, then waits up to `flush_s` for the broker to acknowledge the rest."""
        async with task_group() as group:
            connection = group.create_task(self._run())
            await work()
            self._closing = True
            self.wake()
            await asyncio.wait([connection], timeout=flush_s)
            connection.cancel()

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        waits = backoff_s(0.1, 1, JITTER)
        up_at, told = None, None
        while True:
            try:
                self._is_suspect = False
                will = Will(self._status_topic, self._presence(False))
                async with self._connect(self._subscribe, will, self._session) as connection:
                    await self._retain(connection, self._status_topic, self._presence(True))
                    self.connected, told, up_at = True, None, loop.time()
                    log.info("broker_connected")
                    report_status("online", position=self._agent)
                    self._handler.on_connected()
                    await self._converse(connection)
                    await self._retain(connection, self._status_topic, self._presence(False))
                    self.connected = False
                return
            except BrokerError as error:
                if self.connected and up_at is not None:
                    if loop.time() - up_at > 5:
                        waits = backoff_s(0.1, 1, JITTER)
                    self.connected, up_at = False, loop.time()
                self._drained.clear()
                if self._patience_s is not None and (up_at is None or loop.time() - up_at > self._patience_s):
                    raise
                report_status("offline", position=self._agent)
                if str(error) != told:
                    log.warning("broker_away", cause=(told := str(error)))
            await asyncio.sleep(next(waits))

    async def _converse(self, connection: Connection) -> None:
        tasks = [asyncio.create_task(self._send(connection)), asyncio.create_task(self._receive(connection))]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        for task in sorted(ended, key=lambda task: isinstance(task.exception(), BrokerError)):
            task.result()

    async def _send(self, connection: Connection) -> None:
        while True:
            self._work.clear()
            self._put_off_s = None
            if self._is_suspect:
                raise BrokerError("this process was suspended, so it connects anew")
            while message := self._handler.next_message():
                if message.retain:
                    await self._retain(connection, message.topic, message.payload)
                else:
                    await connection.publish(message.topic, message.payload, False)
                if message.acknowledged:
                    message.acknowledged()
            if self._put_off_s is not None:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._put_off_s):
                        await self._work.wait()
                continue
            self._drained.set()
            if self._closing:
                return
            await self._work.wait()

    async def _retain(self, connection: Connection, topic: str, payload: bytes) -> None:
        """Publishes a retained message. Once the broker has dropped one, they are spaced out. They are not before,
        since a pause is one of them."""
        if not self._limits_retained:
            try:
                return await connection.publish(topic, payload, True)
            except RetainDropped as error:
                self._limits_retained = True
                message = f"From now on, each topic gets at most one retained message in {RETAIN_GAP_S} s."
                log.warning("broker_limits_retained", cause=str(error), message=message)
        await asyncio.sleep(self._wait_to_retain_s(topic))
        try:
            await connection.publish(topic, payload, True)
        finally:
            self._retained_s[topic] = asyncio.get_running_loop().time()

    def _wait_to_retain_s(self, topic: str) -> float:
        if topic not in self._retained_s:
            return 0
        return max(0, self._retained_s[topic] + RETAIN_GAP_S - asyncio.get_running_loop().time())

    async def _receive(self, connection: Connection) -> None:
        async for message in connection.messages():
            self._handler.on_message(message)
