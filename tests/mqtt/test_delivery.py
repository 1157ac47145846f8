import asyncio
import json
import select
import shlex
import socket
import socketserver
import subprocess
import sys
import threading
import uuid
from pathlib import Path

import pytest
import trustme

from agent.mqtt.client import Broker
from agent.mqtt.encoder import order_id
from agent.mqtt.messages import CommandMessage, decode
from agent.mqtt.settings import MqttSettings
from agent.mqtt.topics import Topics
from tests.support import BTC, OTA, PATIENCE_S, doc_block, free_port, ota, program, shared, until, write_config
from tests.support.mosquitto import Mosquitto


def test_a_stock_subscriber_gets_every_order_of_five_years(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true") as broker:
        subscriber = broker.subscribe("ota/replay/btc/orders")
        ota("replay", shared(BTC), "--broker", broker.url, "--orders", "orders.jsonl")
        sent = Path("orders.jsonl").read_bytes().splitlines()
        until(lambda: len(subscriber.received) >= len(sent) > 1000)
        assert subscriber.raw("orders") == sent


def test_only_state_and_status_are_retained(mosquitto):
    early = mosquitto.subscribe()
    ota("replay", "--broker", mosquitto.url)
    early.wait("status", state="offline")
    assert [message["state"] for message in early.json("status")] == ["online", "offline"]
    assert {"horizon_opened", "horizon_closed"} <= {message["event"] for message in early.json("events")}
    assert early.wait("state", phase="converting")["plan"]["promise"].startswith("you get at least")
    late = mosquitto.subscribe()
    mosquitto.publish("ota/end", {"end": True})
    late.wait("end")
    assert {topic for _, topic, _, _ in late.received} == {"ota/replay/btc/state", "ota/replay/btc/status", "ota/end"}


def test_the_last_will_reports_a_killed_agent(mosquitto):
    subscriber = mosquitto.subscribe()
    process = subprocess.Popen([OTA, "replay", "--broker", mosquitto.url, "--speed", "1"])
    try:
        subscriber.wait("status", state="online")
    finally:
        process.kill()
        process.wait()
    assert subscriber.wait("status", state="offline") == {"schema": 1, "state": "offline"}


def test_an_unreachable_broker_is_a_clear_error():
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert f"cannot connect to the MQTT broker at {url}" in ota("replay", "--broker", url, status=1).stderr


def test_a_replay_whose_broker_dies_does_not_claim_success(mosquitto):
    subscriber = mosquitto.subscribe()
    command = [OTA, "replay", "--broker", mosquitto.url, "--speed", "1000000"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    subscriber.wait("orders")
    mosquitto.stop(kill=True)
    out, err = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, out) == (1, "") and "MQTT broker" in err


@pytest.mark.parametrize(
    ("password", "trusted", "problem"),
    [("sesame", True, None), ("wrong", True, "uthorized"), ("sesame", False, "CERTIFICATE")],
)
def test_tls_and_passwords(tmp_path, password, trusted, problem):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    (authority if trusted else trustme.CA()).cert_pem.write_to_path("ca.pem")
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", "passwords", "agent", "sesame"], check=True)
    with Mosquitto(tmp_path, "certfile server.pem\nkeyfile server.pem\npassword_file passwords") as broker:
        write_config(f'mqtt.url = "mqtts://127.0.0.1:{broker.port}"; mqtt.username = "agent"; mqtt.ca_file = "ca.pem"')
        done = ota("replay", env={"OTA_MQTT_PASSWORD": password}, status=1 if problem else 0)
    assert problem in done.stderr if problem else "acknowledged by mqtts://" in done.stdout
    assert password not in done.stderr + done.stdout


def test_the_subscriber_in_the_docs(mosquitto):
    Path("subscriber.py").write_text(doc_block("docs/mqtt.md", "import aiomqtt"))
    command = [sys.executable, "-u", "subscriber.py", str(mosquitto.port), "replay"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "waiting" in process.stdout.readline()
            ota("replay", "--broker", mosquitto.url, "--orders", "orders.jsonl")
            orders = [json.loads(line) for line in Path("orders.jsonl").read_text().splitlines()]
            mosquitto.publish("ota/replay/btc/orders", orders[0])
            mosquitto.publish("ota/replay/btc/orders", orders[0] | {"id": "new", "quantity": "77"})
            for order in [*orders, {"quantity": "77"}]:
                assert process.stdout.readline().split()[2] == order["quantity"]
        finally:
            process.kill()


def test_a_lost_acknowledgement_is_followed_by_the_same_bytes(mosquitto):
    """Fault 22: a relay cuts the link between an order's PUBLISH and its PUBACK."""
    heard, cut = mosquitto.subscribe(), []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", mosquitto.port)) as broker:
                other = {broker: self.request, self.request: broker}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[source].sendall(data)
                    if b"/orders" in data and not cut:
                        return cut.append(heard.wait("orders"))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        ota("replay", "--broker", f"mqtt://127.0.0.1:{relay.server_address[1]}", "--orders", "orders.jsonl")
        relay.shutdown()
    sent = Path("orders.jsonl").read_bytes().splitlines()
    until(lambda: heard.raw("orders") == [sent[0], *sent])


def test_the_broker_config_in_the_docs_takes_the_example_of_a_command_and_nothing_from_a_reader(tmp_path):
    authority, port = trustme.CA(), free_port()
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path("server.crt")
    certificate.private_key_pem.write_to_path("server.key")
    authority.cert_pem.write_to_path("ca.pem")
    Path("acl").write_text(doc_block("docs/mqtt.md", "user reader"))
    Path("passwords").touch()
    for user in ("agent", "operator", "reader"):
        subprocess.run([program("mosquitto_passwd"), "-b", "passwords", user, user], check=True)
    settings = doc_block("docs/mqtt.md", "acl_file").replace("listener 8883", f"listener {port} 127.0.0.1")
    settings = settings.replace("/etc/mosquitto", str(tmp_path)).replace("/var/lib/mosquitto", str(tmp_path))

    def login(user):
        return "--cafile", "ca.pem", "-u", user, "-P", user

    with Mosquitto(tmp_path, settings, port, whole=True) as broker:
        agent, reader = (broker.subscribe("ota/#", *login(user)) for user in ("agent", "reader"))
        for user in ("reader", "operator", "agent"):
            for channel in ("commands", "orders"):
                broker.publish(f"ota/live/btc/{channel}", {"from": user}, *login(user))
        broker.publish("ota/live/btc/commands", {"from": "operator", "last": True}, *login("operator"))
        agent.wait("commands", last=True)
        assert {command["from"] for command in agent.json("commands")} == {"operator"}
        assert reader.wait("orders") == {"from": "agent"}
        filled_in = {"HOST": "127.0.0.1", "8883": str(port), "ca.crt": "ca.pem", "PASSWORD": "operator"}
        name, *example = shlex.split(doc_block("docs/mqtt.md", "mosquitto_pub"))
        subprocess.run([program(name), *(filled_in.get(word, word) for word in example)], check=True)
        agent.wait("commands", command="pause")
        assert decode(agent.raw("commands")[-1], CommandMessage) == CommandMessage(command="pause")
        with pytest.raises(subprocess.CalledProcessError):
            broker.publish("ota/live/btc/orders", {}, "--cafile", "ca.pem")


def test_an_id_is_the_uuid_that_the_docs_describe():
    namespace = uuid.UUID("6f74612d-6167-456e-b42d-6f7264657273")
    for sequence in range(50):
        expected = uuid.uuid5(namespace, f"btc/live/1767571200000000/{sequence}")
        assert order_id(Topics("live", "btc"), 1767571200000000, sequence) == str(expected)


async def test_a_connection_that_dies_as_we_publish_logs_no_traceback(mosquitto):
    loop, errors = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: errors.append(context))
    async with Broker(MqttSettings(url=mosquitto.url))() as connection:
        paho = connection._client._client
        paho.publish("ota/live/btc/state", b"{}", qos=1)
        paho._sock_close()
        await asyncio.sleep(0)
        paho._do_on_disconnect(packet_from_broker=False, v1_rc=0)
    assert errors == []
