"""Brokers that are set up in other ways than the manual's: with limits on retained messages, with a queue of states, or
with a certificate authority of the owner's. Their addresses are also pasted in other forms."""

import asyncio
import contextlib
import json
import signal
import ssl
import subprocess
import time

import pytest

from agent.core.times import iso
from agent.mqtt import client
from agent.mqtt.acl_check import round_trip
from agent.mqtt.client import Broker, BrokerError, Will
from agent.mqtt.session import MqttSession, Outgoing
from agent.mqtt.settings import MqttSettings
from tests.support import PATIENCE_S, program, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto
from tests.support.orders import ORDERS, order
from tests.support.processes import Process

STATE, STATUS = "ota/live/btc/state", "ota/live/btc/status"
OPEN = "allow_anonymous true\nset_tcp_nodelay true\n"
CONNECT, PUBLISH = 1, 3


@contextlib.asynccontextmanager
async def filtered(broker, judge):
    """Yields the URL of a proxy for a broker. `judge` gets each packet's first byte and body, and says whether to
    "pass" it on, to "drop" it or to "hang up"."""

    async def answers(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def requests(reader, writer):
        with contextlib.suppress(ConnectionError, EOFError), contextlib.closing(writer):
            while True:
                head = await reader.readexactly(2)
                while head[-1] & 128:
                    head += await reader.readexactly(1)
                body = await reader.readexactly(sum((byte & 127) << 7 * n for n, byte in enumerate(head[1:])))
                if (verdict := judge(head[0], body)) == "hang up":
                    return
                if verdict == "pass":
                    writer.write(head + body)

    async def serve(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", broker.port)
        await asyncio.gather(requests(reader, far_writer), answers(far_reader, writer))

    with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


# A broker that refuses retained messages


@pytest.mark.parametrize("role", ["agent", "executor"])
async def test_the_check_fails_a_broker_that_refuses_retained_messages(tmp_path, role):
    with Mosquitto(tmp_path, f"{OPEN}retain_available false") as broker:
        findings = await round_trip(MqttSettings(url=broker.url), "btc", role)
    (failure,) = [finding.text for finding in findings if finding.verdict == "failed"]
    assert "refuses retained messages" in failure and "retain_available" in failure


async def test_a_daemon_that_such_a_broker_hangs_up_on_blames_no_firewall(tmp_path):
    with Mosquitto(tmp_path, f"{OPEN}retain_available false") as broker, pytest.raises(BrokerError) as failure:
        async with Broker(MqttSettings(url=broker.url))(will=Will(STATUS, b"offline")):
            pass
    assert "retained messages" in str(failure.value) and "firewall" not in str(failure.value)


@pytest.mark.parametrize(("admitted", "verdict"), [(b"ota/live/btc/", "unknown"), (b"no topic", "failed")])
async def test_a_broker_that_judges_a_will_by_its_topic_fails_only_if_it_refuses_ours(mosquitto, admitted, verdict):
    def judge(first, body):
        return "hang up" if first >> 4 == CONNECT and body[7] & 4 and admitted not in body else "pass"

    async with filtered(mosquitto, judge) as url:
        findings = await round_trip(MqttSettings(url=url), "btc", "agent")
    assert [finding.verdict for finding in findings if "last will" in finding.text] == [verdict]


# A broker that takes one retained message a second on a topic


class RetainLimit:
    """A judge that drops a retained message which comes within a second of the last on its topic."""

    def __init__(self):
        self.taken_s, self.dropped = {}, []

    def __call__(self, first, body):
        if first >> 4 == PUBLISH and first & 1:
            topic, now_s = body[2 : 2 + int.from_bytes(body[:2])].decode(), time.monotonic()
            if now_s - self.taken_s.get(topic, -1) < 1:
                self.dropped.append(topic)
                return "drop"
            self.taken_s[topic] = now_s
        return "pass"


async def test_the_daemon_keeps_to_a_limit_on_retained_messages_and_its_connection(mosquitto, venue):
    heard, limit = mosquitto.subscribe(), RetainLimit()

    def trade():
        with Process("run") as agent:
            heard.wait("events", event="horizon_opened")
            for price in (130, 132, 134, 136):
                venue.price = price
                heard.wait("orders", price=str(price))
            agent.process.send_signal(signal.SIGTERM)
            agent.wait()
        return agent.log

    async with filtered(mosquitto, limit) as url:
        write_config(f'agent.state_dir = "a"; mqtt.url = "{url}"; {venue.settings}{FIXED}{BLIND}feed.max_jump = 0.5')
        venue.price = 101
        log = await asyncio.to_thread(trade)
    assert limit.dropped == [STATE] and log.count("broker_connected") == 1
    last = mosquitto.subscribe(STATE).wait("state")
    assert last["claim"]["orders"] == heard.json("orders")[-1]["context"]["number"]


async def test_under_such_a_limit_an_order_waits_for_a_pause_but_not_for_any_other_state(mosquitto, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 1)
    heard = mosquitto.subscribe()

    class Agent:
        def __init__(self):
            self.outbox = [Outgoing(STATE, b"first", True), Outgoing(STATE, b"pause", True), Outgoing(ORDERS, b"1")]
            self.routine = [Outgoing(STATE, b"routine", True)]

        def next_message(self):
            if self.outbox:
                return self.outbox.pop(0)
            return self.routine.pop() if self.routine and session.may_retain(STATE) else None

        def on_connected(self):
            pass

    async def work():
        while agent.outbox:
            await asyncio.sleep(0.01)
        agent.outbox.append(Outgoing(ORDERS, b"2"))

    async with filtered(mosquitto, RetainLimit()) as url, asyncio.timeout(20):
        session = MqttSession(Broker(MqttSettings(url=url)), agent := Agent(), STATUS)
        await session.around(work, None)
    until(lambda: len(heard.raw("status")) >= 2)
    sent = [payload for _, topic, _, payload in heard.received if topic != STATUS]
    assert sent == [b"first", b"pause", b"1", b"2", b"routine"]


async def test_a_broker_that_has_fallen_silent_is_not_taken_for_one_with_a_limit(mosquitto, monkeypatch):
    verdict = "pass"
    async with filtered(mosquitto, lambda *_: verdict) as url, Broker(MqttSettings(url=url))() as connection:
        monkeypatch.setattr(client, "TIMEOUT_S", 0.1)
        verdict = "drop"
        with pytest.raises(BrokerError, match="no answer in time"):
            await connection.publish(STATE, b"state", retain=True)


# A broker that queues states for an executor that is away


def state(paused):
    fields = {"mode": "live", "agent": "btc", "time": iso(time.time_ns() // 1000), "symbol": "BTC/USD", "side": "sell"}
    fields |= {"strategy": "threshold", "quantity": "1", "unit": "BTC", "phase": "converting", "paused": paused}
    fields |= {"feed": "healthy", "price": "100", "price_time": None, "next_horizon_start": None}
    return fields | {"settlement": "confirmed", "awaited_orders": 1, "settling_horizons": 0}


@pytest.mark.parametrize("count", [1, 25])  # Mosquitto sends 20 orders at a time, and the retained state in between
def test_old_states_from_the_brokers_queue_do_not_lift_a_pause(tmp_path, count):
    async def while_it_is_away(connect):
        async with connect() as agent:
            for _ in range(count):
                await agent.publish(STATE, json.dumps(state(paused=False)).encode(), retain=True)
                await agent.publish(ORDERS, json.dumps(order(quantity="0.01")).encode())
            await agent.publish(STATE, json.dumps(state(paused=True)).encode(), retain=True)

    with Mosquitto(tmp_path, f"{OPEN}queue_qos0_messages true") as broker:
        write_config(f'agent.state_dir = "a"; mqtt.url = "{broker.url}"')
        heard = broker.subscribe()
        with Process("execute"):
            heard.wait("executor", state="online")
        heard.wait("executor", state="offline")
        asyncio.run(while_it_is_away(Broker(MqttSettings(url=broker.url))))
        with Process("execute") as executor:
            executor.logged("broker_connected")
            broker.publish(ORDERS, b"the end of the queue")
            until(lambda: heard.raw("alerts"))
            assert heard.raw("fills") == []
            broker.publish(STATE, state(paused=False), "-r")
            until(lambda: heard.raw("fills"))  # not all: with this setting, Mosquitto 2.0.11 loses some of a long queue


async def test_a_queue_of_states_cannot_crowd_out_an_order(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "MAX_QUEUED", 5)
    with Mosquitto(tmp_path, f"{OPEN}queue_qos0_messages true") as broker:
        connect = Broker(MqttSettings(url=broker.url), glance_at=[STATE])
        async with connect([ORDERS, STATE], session="s"):
            pass
        async with connect() as agent:
            for number in range(10):
                await agent.publish(STATE, b"%d" % number, retain=True)
            await agent.publish(ORDERS, b"order")
        async with asyncio.timeout(PATIENCE_S), connect([ORDERS, STATE], session="s") as executor:
            messages = executor.messages()
            assert [(await anext(messages)).payload for _ in range(2)] == [b"order", b"9"]


# A certificate authority of the owner's


async def test_an_authority_without_key_usage_is_trusted_though_python_is_strict(tmp_path, monkeypatch):
    """From 3.13 on, Python's default context is strict. An older one is made so here."""
    default_context = ssl.create_default_context

    def strict_context(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for command in (
        f"req -x509 {key} -subj /CN=mine -keyout ca.key -out ca.crt",
        f"req -x509 {key} -subj /CN=mine -keyout other.key -out other.crt",
        f"req {key} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run([program("openssl"), *command.split()], check=True, capture_output=True)
    with Mosquitto(tmp_path, f"{OPEN}certfile server.crt\nkeyfile server.key") as broker:
        async with Broker(MqttSettings(url=f"mqtts://localhost:{broker.port}", ca_file="ca.crt"))():
            pass
        for host, authority in [("localhost", "other.crt"), ("127.0.0.1", "ca.crt")]:
            with pytest.raises(BrokerError, match="its certificate was refused"):
                async with Broker(MqttSettings(url=f"mqtts://{host}:{broker.port}", ca_file=authority))():
                    pass


# An address as other programs write it


@pytest.mark.parametrize(
    ("pasted", "address"),
    [
        ("tcp://host:1883", "mqtt://host:1883"),
        ("ssl://host", "mqtts://host:8883"),
        ("TLS://Host:1", "mqtts://host:1"),
        ("mqtt+ssl://host", "mqtts://host:8883"),
        (" <mqtts://host:8883> ", "mqtts://host:8883"),
        ("\u201cwss://host/mqtt\u201d\u00a0", "wss://host:443/mqtt"),
    ],
)
def test_an_address_that_has_one_meaning_is_read(pasted, address):
    assert str(MqttSettings(url=pasted).address) == address


@pytest.mark.parametrize(
    ("pasted", "advice"),
    [
        ("host.invalid:8883", "mqtts://host:port"),
        ("https://host/mqtt", "wss://host:port/path"),
        ("mqtt://mqtts://host", "mqtt://host:port"),
        ("mqtt://host -p 1883", "mqtt://host:port"),
        ("mqtt://host,other", "mqtt://host:port"),
        ("mqtt://me:secret@host", "set username"),
    ],
)
def test_any_other_is_refused_with_what_to_write(pasted, advice):
    with pytest.raises(ValueError, match=advice):
        MqttSettings(url=pasted)


async def test_a_daemon_that_is_hung_up_on_is_told_of_the_scheme_too(mosquitto):
    """A listener for TLS or WebSockets hangs up on plain MQTT."""
    async with filtered(mosquitto, lambda *_: "hang up") as url:
        with pytest.raises(BrokerError, match="mqtts://"):
            async with Broker(MqttSettings(url=url))(will=Will(STATUS, b"offline")):
                pass
