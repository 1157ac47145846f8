"""No order is lost between a broker's queue and the executor's journal, and no retained one is traded."""

import asyncio
import contextlib
import itertools
import json
from pathlib import Path

import aiomqtt
import pytest

from agent.executor.journal import ExecutorJournal
from agent.mqtt.client import Broker, BrokerError, withhold
from agent.mqtt.embedded import embedded_broker
from agent.mqtt.patched_broker import PatchedBroker
from agent.mqtt.settings import MqttSettings
from tests.mqtt.brokers import broker_of
from tests.safety.desk import first_on_the_path
from tests.support import PATIENCE_S, until, write_config
from tests.support.orders import ORDERS, order
from tests.support.processes import Process

SESSION = "ota-executor-btc"
# Each kills the executor with SIGKILL at its moment: before any order is stored, or before any is judged.
KILLS = {"storing": "inbox.Inbox.put", "judging": "gateway.PositionGateway._on_order"}


def configure(broker, state="state", path="config.toml"):
    return write_config(f'agent.state_dir = "{state}"; mqtt.url = "{broker.url}"; mqtt.username = "someone"', path)


def connector(broker):
    return Broker(MqttSettings(url=broker.url, username="someone"))


def queue(broker, orders):
    """As if an executor had been there before, and these had come in its absence."""

    async def run():
        async with connector(broker)([ORDERS], session=SESSION):
            pass
        async with connector(broker)() as connection:
            for each in orders:
                await connection.publish(ORDERS, json.dumps(each).encode())

    asyncio.run(run())
    return orders


def killed_while(moment):
    Path("kill").mkdir()
    Path("kill/sitecustomize.py").write_text(
        "import os\nfrom agent.executor import gateway, inbox\n"
        f"{KILLS[moment]} = lambda *_, **__: os.kill(os.getpid(), 9)\n"
    )
    return first_on_the_path(Path("kill").absolute())


def reported(heard):
    return [fill["order_id"] for fill in heard.json("fills")]


@pytest.mark.parametrize(
    ("kind", "moment"),
    [("mosquitto", "storing"), ("amqtt", "judging")],
)
def test_a_kill_after_receipt_loses_none_of_more_orders_than_may_be_in_flight(kind, moment):
    with broker_of(kind) as broker:
        configure(broker)
        orders, heard = queue(broker, [order(quantity="0.01") for _ in range(45)]), broker.subscribe()
        with Process("execute", env=killed_while(moment)) as executor:
            assert executor.wait() == -9 and reported(heard) == []
        with Process("execute") as executor:
            heard.wait("fills", order_id=orders[-1]["id"])
            assert reported(heard) == [each["id"] for each in orders] and heard.json("alerts") == []
            assert executor.stop() == 0
    with contextlib.closing(ExecutorJournal(Path("state/btc+executor.sqlite"))) as journal:
        assert journal.note_names("inbox") == []


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
async def test_a_session_gets_again_what_was_withheld_or_not_seen_through_and_nothing_else(kind):
    with broker_of(kind) as broker:
        connect = connector(broker)
        with pytest.raises(ZeroDivisionError):
            async with asyncio.timeout(PATIENCE_S), connect([ORDERS], session=SESSION) as connection:
                for payload in (b"withheld", b"taken", b"failed"):
                    await connection.publish(ORDERS, payload)
                async for message in connection.messages():
                    if message.payload == b"withheld":
                        withhold(message)
                    if message.payload == b"failed":
                        await connection.publish("ota/sync", b"")  # by now the broker has the acknowledgements
                        raise ZeroDivisionError
        async with asyncio.timeout(PATIENCE_S), connect([ORDERS], session=SESSION) as connection:
            messages = connection.messages()
            assert [(await anext(messages))[1:] for _ in range(2)] == [(b"withheld", False), (b"failed", False)]


async def test_a_connection_that_the_embedded_broker_cannot_end_does_not_lock_its_session_out(monkeypatch):
    stop, calls = PatchedBroker._stop_handler, itertools.count()

    async def hang(broker, handler):
        await (stop(broker, handler) if next(calls) else asyncio.Event().wait())

    async with embedded_broker() as address:
        connect = Broker(MqttSettings(url=str(address), username="someone"))
        monkeypatch.setattr(PatchedBroker, "_stop_handler", hang)
        async with connect([ORDERS], session=SESSION):
            pass
        async with connect([ORDERS], session=SESSION) as connection:
            await connection.publish(ORDERS, b"still served")
            assert (await anext(connection.messages())).payload == b"still served"


@pytest.mark.parametrize("turns", range(8))
async def test_the_embedded_broker_stops_whenever_a_client_is_in_the_middle_of_connecting(turns, monkeypatch, caplog):
    arrived, initialize = asyncio.Event(), PatchedBroker._initialize_client_session

    async def note(*arguments):
        found = await initialize(*arguments)
        arrived.set()
        return found

    async def visit(address):
        with contextlib.suppress(BrokerError):
            async with Broker(MqttSettings(url=str(address)))([ORDERS]):
                await asyncio.Event().wait()

    monkeypatch.setattr(PatchedBroker, "_initialize_client_session", note)
    async with asyncio.timeout(PATIENCE_S / 10), embedded_broker() as address:
        visitor = asyncio.create_task(visit(address))
        await arrived.wait()
        for _ in range(turns):
            await asyncio.sleep(0)
    visitor.cancel()
    await asyncio.wait([visitor])
    assert "Exception in callback" not in caplog.text


def test_amqtt_flags_what_it_has_queued_as_retained():
    """If this fails, amqtt has been mended, and the client can stop making up for it."""

    async def first(port):
        async with aiomqtt.Client("127.0.0.1", port, username="x", identifier=SESSION, clean_session=False) as client:
            return await asyncio.wait_for(anext(client.messages), PATIENCE_S)

    with broker_of("amqtt") as broker:
        queue(broker, [order()])
        assert asyncio.run(first(broker.port)).retain


@pytest.mark.parametrize(("kind", "journals"), [("amqtt", ["first", "new"]), ("mosquitto", ["first"])])
def test_queued_orders_are_traded_and_a_retained_one_among_them_never_is(kind, journals):
    with broker_of(kind) as broker:
        (before,), retained, after = queue(broker, [order()]), order(), order()
        broker.publish(ORDERS, retained, "-r")
        broker.publish(ORDERS, after)
        heard = broker.subscribe()
        for state in journals:
            configure(broker, state)
            with Process("execute") as executor:
                executor.logged("it is retained")
                broker.publish(ORDERS, last := order())
                heard.wait("fills", order_id=last["id"])
                assert executor.stop() == 0
        assert reported(heard)[:2] == [before["id"], after["id"]] and retained["id"] not in reported(heard)


@pytest.mark.parametrize("kind", ["embedded", "amqtt"])
def test_a_second_executor_is_refused_and_the_first_still_gets_orders(kind):
    with broker_of(kind) as broker, Process("execute", "--config", configure(broker)) as first:
        heard = broker.subscribe()
        heard.wait("executor", state="online")
        with Process("execute", "--config", configure(broker, "b", "b.toml")) as second:
            until(lambda: first.process.poll() or second.process.poll() or "broker_connected" in second.log)
            assert second.process.poll() == 1 and "another executor is already running" in second.log
        broker.publish(ORDERS, sent := order())
        heard.wait("fills", order_id=sent["id"], status="filled")
        assert heard.json("alerts") == []
        first.kill()
        if kind == "embedded":
            until(lambda: heard.json("executor")[-1]["state"] == "offline", what="the will")
            assert broker.subscribe().wait("executor")["state"] == "offline"


def test_the_embedded_broker_gives_a_subscriber_only_what_it_asked_for():
    with broker_of("embedded") as broker:
        broker.subscribe("ota/#")
        for channel in ("state", "executor"):
            broker.publish(f"ota/live/btc/{channel}", {}, "-r")
        orders, state = broker.subscribe(ORDERS), broker.subscribe("ota/live/btc/state")
        for channel in ("orders", "state"):
            broker.publish(f"ota/live/btc/{channel}", {"last": True})
        orders.wait("orders"), state.wait("state", last=True)
        assert [topic for _, topic, _, _ in orders.received] == [ORDERS]
        assert [(topic[-5:], retained) for _, topic, retained, _ in state.received] == [
            ("state", True),
            ("state", False),
        ]
