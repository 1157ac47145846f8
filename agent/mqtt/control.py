"""The operator's side of the conversation: asking a daemon for its state, and giving it commands."""

import asyncio
import contextlib
import uuid

from msgspec.structs import replace

from agent.core.errors import OtaError, excerpt
from agent.mqtt.client import Connector, named
from agent.mqtt.messages import (
    BadMessage,
    CommandMessage,
    EventMessage,
    PredictionMessage,
    StateMessage,
    StatusMessage,
    decode,
    encode,
)
from agent.mqtt.topics import Topics

PATIENCE_S = 5


async def read_state(connect: Connector, topics: Topics) -> tuple[StatusMessage, StateMessage]:
    status = state = None
    connect = named(connect, "status", topics.agent)
    async with connect([topics.of("status"), topics.of("state")]) as connection:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S), contextlib.aclosing(connection.messages()) as messages:
                async for message in messages:
                    with contextlib.suppress(BadMessage):
                        if message.topic == topics.of("status"):
                            status = decode(message.payload, StatusMessage)
                        else:
                            state = decode(message.payload, StateMessage)
                    if status and state:
                        break
    if status and state:
        return status, state
    raise OtaError(f"the broker knows no agent {topics.agent!r}. Is `ota run` running with this config?")


async def request(connect: Connector, topics: Topics, body: CommandMessage | PredictionMessage) -> EventMessage:
    """Sends a command, and gives the agent's reply. A refusal is an error."""
    body, answer = replace(body, id=str(uuid.uuid4())), None
    async with named(connect, "ctl", topics.agent)([topics.of("events")]) as connection:
        await connection.publish(
            topics.of("commands" if isinstance(body, CommandMessage) else "predictions"), encode(body)
        )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S), contextlib.aclosing(connection.messages()) as messages:
                async for message in messages:
                    with contextlib.suppress(BadMessage):
                        if (event := decode(message.payload, EventMessage)).command_id == body.id:
                            answer = event
                            break
    if answer is None:
        raise OtaError(
            f"agent {topics.agent!r} did not answer within {PATIENCE_S} s. It may be down, or the broker's "
            "access rules "
            "may bar this user; `ota status` shows where it stands."
        )
    if not answer.ok:
        raise OtaError(excerpt(answer.message, 400))
    return answer
