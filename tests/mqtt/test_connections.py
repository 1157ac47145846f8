"""Ways to a broker, client ids, and processes that share one."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import ssl
from decimal import Decimal
from pathlib import Path

import pytest
import trustme
from websockets.asyncio.server import serve

from agent.core.errors import InputError
from agent.daemon.startup import InstanceGuard, SecondDaemon
from agent.executor.main import executor_broker
from agent.mqtt.client import Broker, BrokerError, Will
from agent.mqtt.settings import MqttSettings
from agent.mqtt.topics import Topics
from agent.plumbing import network
from tests.mqtt.brokers import Amqtt, is_listening
from tests.safety.test_released_counterpart import released  # noqa: F401
from tests.support import PATIENCE_S, config, free_port, ota, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import FakeExchange
from tests.support.mosquitto import Mosquitto
from tests.support.orders import ORDERS, order_id_of
from tests.support.processes import Process
from tests.support.venue import FakeVenue


async def echo(**settings):
    async with asyncio.timeout(PATIENCE_S), Broker(MqttSettings(**settings))([ORDERS], session="s") as connection:
        await connection.publish(ORDERS, b"x" * 5000)
        return (await anext(connection.messages())).payload == b"x" * 5000


@pytest.fixture
def authority():
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    authority.cert_pem.write_to_path("ca.pem")
    return authority


async def test_websockets_on_mosquitto_with_and_without_tls(tmp_path, authority):
    plain, secure = free_port(), free_port()
    listeners = "".join(f"listener {p} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n" for p in (plain, secure))
    with Mosquitto(tmp_path, f"allow_anonymous true\n{listeners}certfile server.pem\nkeyfile server.pem") as broker:
        until(lambda: is_listening(secure))
        assert await echo(url=f"ws://127.0.0.1:{plain}/mqtt")
        assert await echo(url=f"wss://127.0.0.1:{secure}/mqtt", ca_file="ca.pem")
        with pytest.raises(BrokerError, match="CERTIFICATE"):
            await echo(url=f"wss://127.0.0.1:{secure}/mqtt")
        with pytest.raises(BrokerError, match="WebSocket handshake"):
            await echo(url=f"ws://127.0.0.1:{broker.port}/mqtt")


async def test_websockets_on_amqtt():
    with Amqtt(web={"type": "ws", "bind": f"127.0.0.1:{(port := free_port())}"}):
        until(lambda: is_listening(port))
        assert await echo(url=f"ws://127.0.0.1:{port}", username="someone")


async def test_the_path_is_asked_for_and_a_strict_servers_ping_is_answered():
    answered = asyncio.get_running_loop().create_future()

    async def attend(client):
        await client.recv()
        await client.send(b"\x20\x02\x00\x00")  # CONNACK
        await asyncio.sleep(0.2)
        await asyncio.gather(pong := await client.ping(), return_exceptions=True)
        answered.set_result((client.request.path, pong.exception()))

    async with serve(attend, "127.0.0.1", port := free_port(), subprotocols=["mqtt"]):
        broker = Broker(MqttSettings(url=f"ws://127.0.0.1:{port}/a/b?token=secret"))
        async with broker():
            assert await answered == ("/a/b?token=secret", None)
    assert str(broker.address) == f"ws://127.0.0.1:{port}/a/b"


def test_live_trading_takes_websockets_only_on_loopback_or_with_tls():
    for url in ("ws://127.0.0.1/mqtt", "wss://broker.invalid/mqtt"):
        assert executor_broker(config(f'mqtt.url = "{url}"'), live=True).address.port in (80, 443)
    with pytest.raises(InputError, match="neither on loopback nor behind TLS"):
        executor_broker(config('mqtt.url = "ws://broker.invalid/mqtt"'), live=True)


@pytest.mark.parametrize("text", ['url = "mqtt://x/path"', 'url = "ws://x/a b"', 'client_id = ""', 'client_id = "a/#"'])
def test_a_bad_address_or_client_id_is_refused(text):
    with pytest.raises(InputError, match=text.split()[0]):
        config(f"mqtt.{text}")


@pytest.mark.parametrize("certificate", [{}, {"cert_file": "server.pem"}])
async def test_tls_needs_no_roots_on_the_system(tmp_path, monkeypatch, authority, certificate):
    monkeypatch.setattr(ssl.SSLContext, "load_default_certs", lambda *_: None)
    monkeypatch.setattr("certifi.where", lambda: "ca.pem")
    monkeypatch.setattr(network, "_tls_context", network._tls_context.__wrapped__)
    with Mosquitto(tmp_path, "allow_anonymous true\ncertfile server.pem\nkeyfile server.pem") as broker:
        assert await echo(url=f"mqtts://127.0.0.1:{broker.port}", **certificate)


def test_with_a_client_id_every_connection_has_a_known_one_and_second_processes_are_refused(tmp_path, venue):
    with Mosquitto(tmp_path, "allow_anonymous true\nlog_dest file broker.log") as broker:
        text = f'mqtt.url = "{broker.url}"; mqtt.client_id = "desk"; {venue.settings}{FIXED}{BLIND}'
        write_config(f'{text}agent.state_dir = "a"'), write_config(f'{text}agent.state_dir = "b"', "b.toml")
        venue.price = 101
        with Process("run") as agent, Process("execute") as executor:
            agent.logged("horizon_opened"), executor.logged("broker_connected")
            with Process("run", "b.toml") as daemon, Process("execute", "--config", "b.toml") as rival:
                ota("status"), ota("ctl", "pause")
                assert daemon.wait() == 1 and "another ota daemon" in daemon.log
                assert rival.wait() == 1 and "another executor" in rival.log
            assert agent.log.count("broker_connected") == 1 and executor.process.poll() is None
    ids = set(re.findall(r" as (\S+) \(", Path("broker.log").read_text()))
    assert ids == {f"desk-{each}-btc" for each in ("agent", "look", "executor", "trial", "return", "status", "ctl")}


async def test_of_two_daemons_that_got_past_the_look_under_one_client_id_the_older_stays(mosquitto):
    topic, lost = "ota/live/btc/status", []

    async def daemon(since_us, connected):
        identity = InstanceGuard(Topics("live", "btc"), since_us)
        identity.is_cleared = True
        connect = identity.after_a_look(Broker(MqttSettings(url=mosquitto.url, client_id="desk")), lambda _: None)
        while True:
            with contextlib.suppress(BrokerError):
                async with connect([topic], Will(topic, identity.presence(False))) as connection:
                    await connection.publish(topic, identity.presence(True), retain=True)
                    connected.set()
                    async for message in connection.messages():
                        if identity.must_answer(message):
                            await connection.publish(topic, identity.presence(True), retain=True)
            lost.append(since_us)
            await asyncio.sleep(0.1)

    older = asyncio.create_task(daemon(1, connected := asyncio.Event()))
    await connected.wait()
    with pytest.raises(SecondDaemon):
        await asyncio.wait_for(daemon(2, asyncio.Event()), PATIENCE_S)
    assert not older.done() and set(lost) == {1, 2}
    older.cancel()


def test_an_executor_that_a_released_one_pushes_out_says_why_before_it_stops(mosquitto, released):  # noqa: F811
    text, heard = f'mqtt.url = "{mosquitto.url}"; agent.state_dir = ', mosquitto.subscribe()
    with Process("execute", "--config", write_config(f'{text}"a"')) as executor:
        heard.wait("executor", state="online")
        with Process("execute", "--config", write_config(f'{text}"b"', "b.toml"), env=released):
            assert executor.wait() == 1 and "keeps pushing it out" in executor.log
            assert "keeps pushing it out of its session, ota-executor-btc" in heard.wait("alerts")["message"]


def test_an_executor_with_a_copy_of_the_running_ones_journal_is_refused(mosquitto):
    text, heard = f'mqtt.url = "{mosquitto.url}"; agent.state_dir = ', mosquitto.subscribe()
    with Process("execute", "--config", write_config(f'{text}"a"')) as first:
        heard.wait("executor", state="online")
        shutil.copytree("a", "b")
        with Process("execute", "--config", write_config(f'{text}"b"', "b.toml")) as copy:
            assert copy.wait() == 1 and "another executor is already running" in copy.log
        assert first.process.poll() is None


def test_a_restart_of_both_on_the_embedded_broker_loses_no_order():
    """The order is given while no executor is there, with assumed settlement, and the broker dies with the daemon."""
    with FakeExchange("binance") as exchange, FakeVenue("binance") as venue:
        write_config(
            f'agent.state_dir = "a"; mqtt.embedded_port = {free_port()}; {venue.settings}{FIXED}{BLIND}'
            f"{exchange.settings_with(PATIENCE_S)}executor.max_quantity = 10"
        )
        venue.price, exchange.book.bid = 101, Decimal(101)
        with Process("run") as agent, Process("execute", "--live", env=os.environ | exchange.env) as executor:
            agent.logged("horizon_opened"), agent.logged("settlement is assumed")
            executor.kill()
            ota("ctl", "finish", "--yes")
            ota("ctl", "resume")  # a later commit, in which the journal notes that the order has left
            agent.kill()
            agent.start(), executor.start()
            agent.logged("horizon_closed")
        assert [(order_id_of(trade), trade.amount) for trade in exchange.book.trades] == [(first_order(agent.log), 1)]


def first_order(log):
    return next(line["id"] for line in map(json.loads, log.splitlines()) if line["event"] == "order")
