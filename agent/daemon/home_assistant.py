"""A position's connection for Home Assistant, which announces the device and passes on the presses of its buttons.

It is apart from the connection that carries the orders, because some brokers hang up on a topic that they deny. Its
last will makes the buttons unavailable, so none can be pressed in vain, even after the key has been turned off.
"""

import asyncio

from agent.daemon.runner import REFUSALS_A_SECOND, LiveRuntime
from agent.mqtt.client import BrokerError, Connection, Connector, Received, Will, named
from agent.mqtt.home_assistant import PRESSES, buttons_topic, discovery_messages, press_topic
from agent.mqtt.session import OFFLINE, ONLINE
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER
from agent.plumbing.repeats import PerSecond

POLL_S = 0.2
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 60.0


async def serve_home_assistant(runtime: LiveRuntime, connect: Connector) -> None:
    """Keeps the connection until it is cancelled, and announces the device anew each time that it is made."""
    topics, terms = runtime.wire.topics, runtime.engine.terms
    connect = named(connect, "homeassistant", topics.agent)
    retained = discovery_messages(topics, terms.market.symbol, terms.position.side) | {buttons_topic(topics): ONLINE}
    waits, told = backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S, JITTER), None
    while True:
        while not (runtime.link and runtime.link.connected):  # a second daemon, which is refused, must leave no trace
            await asyncio.sleep(POLL_S)
        try:
            async with connect([press_topic(topics)], Will(buttons_topic(topics), OFFLINE)) as connection:
                for topic, payload in retained.items():
                    await connection.publish(topic, payload, retain=True)
                waits, told = backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S, JITTER), None
                await _pass_on_presses(connection, runtime)
        except BrokerError as error:
            if str(error) != told:
                message = "Home Assistant's connection is tried again. If this lasts, check the broker's access rules."
                runtime.log.warning("home_assistant_away", cause=(told := str(error)), message=message)
        await asyncio.sleep(next(waits))


async def _pass_on_presses(connection: Connection, runtime: LiveRuntime) -> None:
    refusals = PerSecond(REFUSALS_A_SECOND)
    async for press in connection.messages():
        if press.payload in PRESSES.values() and not press.retained:
            runtime.on_message(Received(runtime.wire.topics.of("commands"), press.payload, retained=False))
        elif press.payload and refusals.allows(runtime.clock.now_us()):
            cause = "a retained press is never obeyed" if press.retained else "it takes only the buttons' own messages"
            runtime.log.warning("press_refused", message=f"Refused a message on {press.topic}: {cause}.")
