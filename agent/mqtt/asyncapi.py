"""The MQTT interface as an AsyncAPI document. `python -m agent.mqtt.asyncapi` prints it."""

import json
from typing import Any, NamedTuple

import msgspec

from agent.mqtt import messages
from agent.mqtt.topics import Channel, Topics


class Use(NamedTuple):
    payload: type[messages.Message]
    sender: str
    retained: bool = False


CHANNELS: dict[Channel, Use] = {
    "orders": Use(messages.OrderMessage, "agent"),
    "state": Use(messages.StateMessage, "agent", retained=True),
    "status": Use(messages.AgentStatus, "agent", retained=True),
    "events": Use(messages.EventMessage, "agent"),
    "fills": Use(messages.FillMessage, "executor"),
    "executor": Use(messages.ExecutorStatus, "executor", retained=True),
    "alerts": Use(messages.AlertMessage, "executor"),
    "commands": Use(messages.CommandMessage, "operator"),
    "predictions": Use(messages.PredictionMessage, "model"),
    "pace": Use(messages.PaceMessage, "model"),
}


def document() -> dict[str, Any]:
    payloads, schemas = msgspec.json.schema_components(
        [use.payload for use in CHANNELS.values()], ref_template="#/components/schemas/{name}"
    )
    # Programs have been generated from the released document, so a schema keeps its name there.
    schemas = json.loads(json.dumps(schemas).replace("OrderWatermark", "Claim"))
    parameters = {"mode": {"enum": ["live", "replay"]}, "id": {"description": "The agent's id."}}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "ota-agent",
            "version": "1",
            "description": "Orders, their fills, and the agent's controls, over MQTT 3.1.1.",
        },
        "defaultContentType": "application/json",
        "channels": {
            name: {
                "address": Topics("live", "{id}").of(name).replace("live", "{mode}"),
                "parameters": parameters,
                "messages": {name: {"payload": payload}},
            }
            for name, payload in zip(CHANNELS, payloads, strict=True)
        },
        "operations": {
            name: {
                "action": "send" if use.sender in ("agent", "executor") else "receive",
                "summary": f"From the {use.sender}.",
                "channel": {"$ref": f"#/channels/{name}"},
                "bindings": {"mqtt": {"qos": 1, "retain": use.retained}},
            }
            for name, use in CHANNELS.items()
        },
        "components": {"schemas": schemas},
    }


if __name__ == "__main__":
    print(json.dumps(document(), indent=1))
