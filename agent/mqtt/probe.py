"""A connection that learns what the broker's access rules allow, and sends nothing that anyone could act on.

It only ever publishes empty messages that are not retained, which every version of the daemon and the executor
ignores. A right to write is tried at QoS 2 under MQTT 5. The broker then says whether it would take the message, and
Mosquitto passes it on only when the sender releases it, which the probe never does.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Any, cast

import aiomqtt

from agent.core.errors import excerpt
from agent.mqtt.client import TIMEOUT_S, Broker, BrokerError

_NOT_AUTHORIZED, _FIRST_FAILURE = 0x87, 0x80


class Probe:
    def __init__(self, client: aiomqtt.Client, mqtt5: bool) -> None:
        self._client, self.mqtt5 = client, mqtt5
        self.heard: set[str] = set()  # the topics on which anything has come
        self.passes_on_at_once = False  # the broker does not wait for the release, so no further write is tried
        self._tried: set[str] = set()
        self._answers: dict[int, asyncio.Future[int]] = {}
        paho = cast(Any, client._client)
        paho.on_message, paho._handle_pubrec = self._on_message, self._on_answer

    def _on_message(self, _paho: Any, _userdata: Any, message: Any) -> None:
        self.heard.add(message.topic)
        self.passes_on_at_once |= message.topic in self._tried and not message.payload

    def _on_answer(self) -> int:
        """In place of paho's own, which drops the reason and releases the message."""
        packet = self._client._client._in_packet["packet"]
        if (answer := self._answers.pop(int.from_bytes(packet[:2]), None)) and not answer.done():
            answer.set_result(packet[2] if len(packet) > 2 else 0)
        return 0

    async def listen(self, topics: Sequence[str]) -> set[str]:
        """Gives the topics that were refused outright. The retained messages of the others have come by then."""
        answers = await self._client.subscribe([(topic, 0) for topic in topics])
        await self.catch_up()
        pairs = zip(topics, answers, strict=False)
        return {topic for topic, answer in pairs if getattr(answer, "is_failure", answer == _FIRST_FAILURE)}

    async def catch_up(self) -> None:
        await self._client.unsubscribe("ota/none")

    async def may_write(self, topic: str) -> bool | None:
        """None where the broker does not tell."""
        if not self.mqtt5 or self.passes_on_at_once or self._client._disconnected.done():
            return None
        self._tried.add(topic)
        answer = asyncio.get_running_loop().create_future()
        self._answers[self._client._client.publish(topic, b"", qos=2).mid] = answer
        either = [answer, self._client._disconnected]
        await asyncio.wait(either, timeout=TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            return None
        return False if answer.result() == _NOT_AUTHORIZED else answer.result() < _FIRST_FAILURE or None

    async def send(self, topic: str) -> None:
        """This one is passed on."""
        self._tried.discard(topic)
        await self._client.publish(topic, b"", qos=1)


@contextlib.asynccontextmanager
async def probing(broker: Broker) -> AsyncIterator[Probe]:
    """It logs in first as the daemon and the executor do, and then with MQTT 5 if the broker knows that."""
    async with broker():
        pass
    async with contextlib.AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(broker.logged_in(client := broker.client(mqtt5=True)))
            probe = Probe(client, mqtt5=True)
        except BrokerError:
            await stack.enter_async_context(broker.logged_in(client := broker.client()))
            probe = Probe(client, mqtt5=False)
        try:
            yield probe
        except aiomqtt.MqttError as error:
            raise BrokerError(f"lost the MQTT broker at {broker.address}: {excerpt(error, 200)}") from None
