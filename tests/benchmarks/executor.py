import asyncio
import json
import time
from pathlib import Path

from agent.mqtt.client import Broker
from agent.mqtt.settings import MqttSettings
from tests.benchmarks.daemon import ROUNDS, latency_figures, spawned, synced_commits
from tests.support import write_config
from tests.support.mosquitto import Mosquitto
from tests.support.orders import order
from tests.support.processes import Process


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


def measure():
    with Mosquitto(Path.cwd()) as broker:
        write_config(f'agent.state_dir = "state"; mqtt.url = "{broker.url}"')
        with Process("execute", quiet=True) as executor:
            executor.logged("broker_connected")
            yield from latency_figures("order to paper fill", *asyncio.run(round_trips(broker.url)))
