"""What the daemon writes while a weekly position waits, with the default config and a price that wanders.

Each second with a new high costs a write. Those crowd into a horizon's first minutes, and are a few hundred in a whole
day, so two minutes from the start would say little of a day. So the price begins at a high, and wanders below it.
"""

import asyncio
import random
import time
from pathlib import Path

from tests.benchmarks import Figure
from tests.benchmarks.daemon import feed_server, frame
from tests.support import write_config
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process

SECONDS, SETTLING_S = 125, 5  # long enough for two of the writes that come each minute


def written(pid):
    return int(Path(f"/proc/{pid}/io").read_text().split("write_bytes:")[1].split()[0])


async def megabytes_a_day(broker, name, text):
    draw, price = random.Random(0), 40_000.0
    async with feed_server() as (port, clients):
        settings = f'agent.id = "{name}"; agent.state_dir = "state"; mqtt.url = "{broker.url}"; {text}'
        path = write_config(f'{settings}market.ws_url = "ws://127.0.0.1:{port}"', f"{name}.toml")
        with Process("run", path, quiet=True) as daemon:
            client, marks = await clients.get(), []
            for seconds, factor in ((SETTLING_S, 1), (SECONDS, 0.99)):
                price *= factor
                until_s = time.monotonic() + seconds
                while time.monotonic() < until_s:
                    await client.send(frame(round(price, 2)))
                    price *= 1 + draw.gauss(0, 5e-5)  # a yearly volatility of 60%
                    await asyncio.sleep(0.2)
                marks.append(written(daemon.process.pid))
    return (marks[1] - marks[0]) / SECONDS * 86_400 / 1e6


async def both(broker):
    texts = {"default": "", "each-second": 'agent.checkpoint_every = "1s"; '}
    return await asyncio.gather(*(megabytes_a_day(broker, name, text) for name, text in texts.items()))


def measure():
    with Mosquitto(Path.cwd()) as broker:
        ours, floor = asyncio.run(both(broker))
    yield Figure(
        "written in a day of waiting", "", f"{floor:,.0f} MB (storing each second)", ours, at_most=100, unit=" MB"
    )
