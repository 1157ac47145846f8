import json
import typing

import jsonschema
import pytest

from agent.mqtt.asyncapi import CHANNELS, document
from agent.mqtt.topics import Channel
from tests.support import ROOT, ota, write_config
from tests.support.orders import ORDERS, order
from tests.support.processes import Process

PUBLISHED = json.loads((ROOT / "docs/asyncapi.json").read_text())


def validator(channel):
    """Stricter than the document: it also refuses fields that the document leaves out."""
    schemas = {
        name: schema | {"additionalProperties": False} for name, schema in PUBLISHED["components"]["schemas"].items()
    }
    return jsonschema.Draft7Validator(
        PUBLISHED["channels"][channel]["messages"][channel]["payload"] | {"components": {"schemas": schemas}}
    )


def test_the_document_has_not_drifted():
    assert json.loads(json.dumps(document())) == PUBLISHED, "run: python -m agent.mqtt.asyncapi > docs/asyncapi.json"
    assert set(CHANNELS) == set(typing.get_args(Channel))


def test_the_schemas_can_refuse():
    validator("orders").validate(order())
    with pytest.raises(jsonschema.ValidationError):
        validator("orders").validate(order(quantity=0.5))


def test_real_traffic_is_valid(venue, mosquitto):
    write_config(
        f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; {venue.settings}orders.settlement = "confirmed"; '
        'strategy.name = "guarded"; strategy.pace = "mqtt"; prediction.method = "mqtt"'
    )
    venue.price, heard = 101, mosquitto.subscribe("ota/#", "-V", "5", "--retain-as-published")
    with Process("run"), Process("execute"):
        heard.wait("events", event="horizon_opened")
        heard.wait("executor", state="online")
        mosquitto.publish("ota/live/btc/pace", {"share": "0.5"})
        mosquitto.publish(ORDERS, order(symbol="ETH/USD"))
        ota("ctl", "predict", "105")
        ota("ctl", "finish", "--yes")
        heard.wait("events", event="horizon_closed")
        heard.wait("alerts")
    ota("replay", "--paper")
    mosquitto.publish("ota/end", {"end": True})
    heard.wait("end")
    received = [message for message in heard.received if message[1] != "ota/end"]
    validators = {channel: validator(channel) for channel in CHANNELS}
    for _, topic, retained, payload in received:
        _, mode, agent, channel = topic.split("/")
        assert PUBLISHED["channels"][channel]["address"].format(mode=mode, id=agent) == topic
        assert retained == PUBLISHED["operations"][channel]["bindings"]["mqtt"]["retain"]
        validators[channel].validate(json.loads(payload))
    assert {topic.rsplit("/", 1)[1] for _, topic, _, _ in received} == set(CHANNELS)
