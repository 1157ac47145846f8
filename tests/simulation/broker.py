"""An MQTT broker with retained messages, last wills and sessions, which can lose its memory."""

import asyncio
import collections
import contextlib
import json
from typing import NamedTuple

from agent.mqtt.client import BrokerError, Received


class Heard(NamedTuple):
    time_us: int
    sender: object
    body: dict


class Connection:
    def __init__(self, broker, life, topics, session):
        self.broker, self.life, self.topics, self.session = broker, life, topics, session
        self.inbox, self.lost = asyncio.Queue(), False

    def cut(self):
        self.lost = True
        self.inbox.put_nowait(None)

    async def publish(self, topic, payload, retain=False):
        self.life.point("before publish")
        await asyncio.sleep(0.002)
        if not self.lost:
            self.broker.publish(topic, payload, retain, self.life)
            self.life.point("after publish")
            if self.broker.world.happens("lost acknowledgement", 0.01):
                self.cut()
        if self.lost:
            raise BrokerError("lost")

    async def messages(self):
        while message := await self.inbox.get():
            yield message
        raise BrokerError("lost")


class Broker:
    def __init__(self, world, old_rules):
        self.world, self.old_rules, self.up = world, old_rules, True
        self.connections, self.retained, self.sessions, self._topics_of = [], {}, {}, {}
        self.heard = collections.defaultdict(list)  # everything that was published, by the topic's last level

    def stop(self, forget):
        self.up = False
        for connection in self.connections:
            connection.cut()
        if forget:
            self.retained, self.sessions = {}, {}

    def publish(self, topic, payload, retain=False, sender=None):
        if not self.up:
            return
        channel = topic.rsplit("/", 1)[1]
        self.heard[channel].append(Heard(self.world.now_us(), sender, json.loads(payload)))
        if retain:
            self.retained[topic] = payload
        listening = [each for each in self.connections if topic in each.topics and not each.lost]
        for _ in range(1 + self.world.happens("repeat", 0.05)):
            for connection in listening:
                self._deliver(connection, Received(topic, payload, False))
        if channel == "orders":  # the one topic that a session takes at QoS 1
            for session, queue in self.sessions.items():
                if topic in self._topics_of[session] and not any(
                    connection.session == session for connection in listening
                ):
                    queue.append(Received(topic, payload, False))

    def connector(self, life):
        @contextlib.asynccontextmanager
        async def connect(subscribe=(), will=None, session=None):
            await asyncio.sleep(0.01)
            if not self.up:
                raise BrokerError("refused")
            connection = self._accept(life, subscribe, session)
            try:
                yield connection
                will = None
            finally:
                self.connections.remove(connection)
                if will:
                    self.publish(will.topic, will.payload, retain=True)

        return connect

    def _accept(self, life, topics, session):
        if self.old_rules:
            topics = [topic for topic in topics if not topic.endswith(life.hidden_by_old_rules)]
        connection = Connection(self, life, topics, session)
        if session:
            for other in self.connections:
                if other.session == session:
                    other.cut()
            for message in self.sessions.get(session, []):
                self._deliver(connection, message)
            self.sessions[session], self._topics_of[session] = [], topics
        for topic in topics:
            if topic in self.retained:
                self._deliver(connection, Received(topic, self.retained[topic], True))
        self.connections.append(connection)
        return connection

    def _deliver(self, connection, message):
        connection.inbox.put_nowait(message)
        if message.topic.endswith("/state"):
            connection.life.states.append(Heard(self.world.now_us(), None, json.loads(message.payload)))
