import asyncio
import json
import statistics
import tempfile
import time
from pathlib import Path

from agent.mqtt.client import Broker
from agent.mqtt.settings import MqttSettings
from tests.benchmarks import Figure
from tests.benchmarks.daemon import ROUNDS, latency_figures, spawned, synced_commits
from tests.executor.unit.exchange import InformativeExchange
from tests.executor.unit.rig import BUYING, Rig, Side
from tests.support import write_config
from tests.support.mosquitto import Mosquitto
from tests.support.orders import order
from tests.support.processes import Process

EARLIER_ORDERS = 10_000


def bare_executor(url):
    async def relay():
        commit = synced_commits("floor.sqlite")
        async with Broker(MqttSettings(url=url))(["ota/live/floor/orders"]) as broker:
            await broker.publish("ota/live/floor/fills", b"ready")
            async for message in broker.messages():
                commit(message.payload)
                await broker.publish("ota/live/floor/fills", message.payload)

    asyncio.run(relay())


async def round_trips(url):
    times = {"btc": [], "floor": []}
    async with Broker(MqttSettings(url=url))([f"ota/live/{name}/fills" for name in times]) as connection:
        fills = connection.messages()
        with spawned(bare_executor, url):
            await anext(fills)
            for _ in range(ROUNDS):
                for name, taken in times.items():
                    await asyncio.sleep(0.01)
                    payload, began = json.dumps(order()).encode(), time.perf_counter()
                    await connection.publish(f"ota/live/{name}/orders", payload)
                    await anext(fills)
                    taken.append(time.perf_counter() - began)
    return times.values()


def one_order(rig):
    """The time of a live purchase with a budget, which is checked against every total that the executor keeps."""
    sent = rig.order("0.02", context={"horizon_quantity": "90000", "budget": "91000"})
    began = time.perf_counter()
    rig.send(sent)
    taken = time.perf_counter() - began
    assert rig.reports(sent)[0]["status"] == "filled"
    rig.broker.published.clear()
    return taken


def cost_after_many_orders():
    """The journals are in memory where the system offers that, so that the wait for the disk hides nothing."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
        busy, _ = rigs = [Rig(Path(folder, name), Side("buy")) for name in ("busy", "new")]
        for rig in rigs:
            rig.exchange = InformativeExchange(rig)
            rig.start(BUYING.replace("5000", "100000"))
        for _ in range(EARLIER_ORDERS):
            one_order(busy)
        after_many, after_none = map(statistics.median, zip(*(map(one_order, rigs) for _ in range(100)), strict=True))
        for rig in rigs:
            rig.kill()
            rig.loop.close()
    times = f"{after_many * 1000:.2f} ms", f"{after_none * 1000:.2f} ms"
    return Figure(f"an order after {EARLIER_ORDERS:,} in its period", *times, after_many / after_none, at_most=2)


def measure():
    yield cost_after_many_orders()
    with Mosquitto(Path.cwd()) as broker:
        write_config(f'agent.state_dir = "state"; mqtt.url = "{broker.url}"')
        with Process("execute", quiet=True) as executor:
            executor.logged("broker_connected")
            yield from latency_figures("order to paper fill", *asyncio.run(round_trips(broker.url)))
