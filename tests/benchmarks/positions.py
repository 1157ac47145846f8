"""Many positions in one daemon, on one feed and one Mosquitto."""

import asyncio
import resource
import time
from pathlib import Path

from agent.core.times import SECOND, iso
from tests.benchmarks import Figure
from tests.benchmarks.daemon import feed_server, flood, frame, memory_mb
from tests.support import write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process

FRAMES = {10: 100_000, 100: 20_000, 1000: 4_000}  # a few seconds of work at each size


async def one_size(broker, count):
    """Memory in MB, seconds a frame, and the seconds from the deadline to the last order."""
    folder, deadline_s = Path(f"positions-{count}"), int(time.time()) + 15 + count // 25
    folder.mkdir()
    heard = broker.subscribe("ota/live/+/orders")
    async with feed_server() as (port, clients):
        for number in range(count):
            write_config(
                f'agent.id = "p{count}-{number}"; agent.state_dir = "state"; mqtt.url = "{broker.url}"; {FIXED}{BLIND}'
                f'market.ws_url = "ws://127.0.0.1:{port}"; horizon.start = '
                f'{iso((deadline_s - 86400) * SECOND)}; horizon.length = "1d"',
                folder / f"{number}.toml",
            )
        with Process("run", folder, quiet=True) as daemon:
            client = await clients.get()
            while daemon.log.count("horizon_opened") < count or daemon.log.count("broker_connected") < count:
                await client.send(frame(101))
                await asyncio.sleep(0.3)
            began = time.perf_counter()
            await flood(client, FRAMES[count])
            await client.send("the end")
            await asyncio.to_thread(daemon.logged, "frame_not_understood")
            tick_s, memory = (time.perf_counter() - began) / FRAMES[count], memory_mb(daemon.process.pid)
            assert clients.empty() and time.time() < deadline_s, "the feed was not shared, or the machine is too slow"
            while len(heard.received) < count:  # prices go on, so the next horizons open at the same moment
                assert time.time() < deadline_s + 60
                await client.send(frame(101))
                await asyncio.sleep(0.2)
    return memory, tick_s, heard.received[count - 1][0] - deadline_s


def measure():
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))  # Mosquitto inherits it
    with Mosquitto(Path.cwd()) as broker:
        sizes = {count: asyncio.run(one_size(broker, count)) for count in FRAMES}
    base_memory, base_tick_s, _ = sizes[10]
    for count in (100, 1000):
        memory, tick_s, _ = sizes[count]
        yield Figure(
            f"{count:,} / 10 positions, memory",
            f"{memory:.0f} MB",
            f"{base_memory:.0f} MB",
            memory / base_memory,
            at_most=count / 10,
        )
        yield Figure(
            f"{count:,} / 10 positions, a tick",
            f"{tick_s * 1e6:,.0f} µs",
            f"{base_tick_s * 1e6:.0f} µs",
            tick_s / base_tick_s,
            at_most=count / 10,
        )
    yield Figure("1,000 deadlines, the last order", "", "", sizes[1000][2], at_most=5, unit=" s")
