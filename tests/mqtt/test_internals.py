"""What `aiomqtt_internals` assumes of the two libraries, and that no other file assumes anything."""

import ast
import asyncio
import tomllib
from importlib.metadata import version

import pytest

from agent.mqtt import aiomqtt_internals as internals
from agent.mqtt.client import Broker, Will
from agent.mqtt.settings import MqttSettings
from tests.support import PATIENCE_S, ROOT


@pytest.mark.parametrize("library", ["aiomqtt", "paho-mqtt"])
def test_the_version_under_test_is_the_one_that_is_pinned(library):
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert f"{library}=={version(library)}" in needed


def test_no_other_file_that_imports_them_reaches_into_a_client():
    def reaches_in(node):
        is_private = isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_"
        return is_private and ast.unparse(node.value).endswith(("client", "paho"))

    users = [path for path in (ROOT / "agent").rglob("*.py") if "import aiomqtt" in path.read_text("utf-8")]
    found = [path.name for path in users if any(map(reaches_in, ast.walk(ast.parse(path.read_text("utf-8")))))]
    assert found == ["aiomqtt_internals.py"] and len(users) > 2


@pytest.mark.parametrize("acknowledges", [False, True])
async def test_a_message_comes_again_unless_it_is_acknowledged_by_hand(mosquitto, acknowledges):
    broker, seen = Broker(MqttSettings(url=mosquitto.url)), []
    async with asyncio.timeout(PATIENCE_S):
        for payload in (b"first", b"second"):
            client = broker.client(session="kept")
            internals.acknowledge_by_hand(client, lambda message: seen.append(message.payload), lambda: seen.append(0))
            async with broker.logged_in(client):
                await client.subscribe("topic", qos=1)
                await client.publish("topic", payload, qos=1)
                while (message := await anext(client.messages)).payload != payload:
                    pass
                if acknowledges:
                    internals.acknowledge(client, message.mid, message.qos)
    assert (seen[:2], seen.count(b"first")) == ([0, b"first"], 1 if acknowledges else 2)


async def test_a_dropped_socket_makes_the_broker_send_the_will_and_a_failure_reaches_the_reader(mosquitto):
    heard, broker = mosquitto.subscribe(), Broker(MqttSettings(url=mosquitto.url))
    client = broker.client(Will("ota/live/btc/status", b'{"state": "offline"}'))
    await internals.open_socket(client)
    assert not internals.ending(client).done()
    internals.end_with(client, OSError("made up"))
    with pytest.raises(Exception, match="Disconnected"):
        await anext(client.messages)
    internals.drop_socket(client)
    assert await asyncio.to_thread(heard.wait, "status", state="offline")
