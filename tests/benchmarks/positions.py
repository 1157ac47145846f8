"""Many positions in one daemon, on one feed and one Mosquitto."""

import asyncio
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from agent.core.times import SECOND, iso
from agent.journal.group_commit import THREADS
from agent.mqtt.client import Broker
from agent.mqtt.settings import MqttSettings
from tests.benchmarks import Figure
from tests.benchmarks.daemon import cpu_s, feed_server, flood, frame, memory_mb, synced_commits
from tests.support import until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.fleet import allow_open_files
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process

FRAMES, CALM_S, CALM_RATE = 200_000, 8, 20


class Size(NamedTuple):
    memory_mb: float
    peak_mb: float
    tick_s: float
    tick_cpu_s: float
    calm_share: float  # of a core
    last_order_s: float | None


async def one_size(broker, count, to_the_deadline=False):
    folder = Path(f"positions-{count}")
    folder.mkdir()
    deadline_s = int(time.time()) + (25 + count // 20 if to_the_deadline else 3600)
    async with feed_server() as (port, clients):
        for number in range(count):
            write_config(
                f'agent.id = "p{count}-{number}"; agent.state_dir = "state"; mqtt.url = "{broker.url}"; {FIXED}{BLIND}'
                f'market.ws_url = "ws://127.0.0.1:{port}"; horizon.start = '
                f'{iso((deadline_s - 86400) * SECOND)}; horizon.length = "1d"',
                folder / f"{number}.toml",
            )
        with Process("run", folder, quiet=True) as daemon:
            client, pid = await clients.get(), daemon.process.pid
            while daemon.log.count("horizon_opened") < count or daemon.log.count("broker_connected") < count:
                await client.send(frame(101))
                await asyncio.sleep(0.3)
            await quote_calmly(client, 2)
            began, began_cpu = time.perf_counter(), cpu_s(pid)
            await flood(client, FRAMES)
            await client.send("the end")
            await asyncio.to_thread(daemon.logged, "frame_not_understood")
            tick_s, tick_cpu_s = (time.perf_counter() - began) / FRAMES, (cpu_s(pid) - began_cpu) / FRAMES
            began, began_cpu = time.perf_counter(), cpu_s(pid)
            await quote_calmly(client, CALM_S)
            calm_share = (cpu_s(pid) - began_cpu) / (time.perf_counter() - began)
            assert clients.empty() and time.time() < deadline_s, "the feed was not shared, or the machine is too slow"
            memory = memory_mb(pid)
            last_order_s = await last_order(broker, client, count, deadline_s) if to_the_deadline else None
            return Size(memory, memory_mb(pid, "VmHWM"), tick_s, tick_cpu_s, calm_share, last_order_s)


async def quote_calmly(client, seconds):
    for step in range(seconds * CALM_RATE):
        await client.send(frame(101 + step % 7 / 10))
        await asyncio.sleep(1 / CALM_RATE)


async def last_order(broker, client, count, deadline_s):
    """Prices go on, so the next horizons open at the same moment."""
    heard = broker.subscribe("ota/live/+/orders")
    while len(heard.received) < count:
        assert time.time() < deadline_s + 60
        await quote_calmly(client, 1)
    await quote_calmly(client, 4)
    assert len({topic for _, topic, _, _ in heard.received[:count]}) == count
    return heard.received[count - 1][0] - deadline_s


async def bare_deadline_s(broker, count):
    """The least that any program must do: a synced commit in each of as many files, and then as many publishes."""
    commits, order = [synced_commits(f"floor-{number}.sqlite") for number in range(count)], b"x" * 700
    heard, connect = broker.subscribe("floor/+"), Broker(MqttSettings(url=broker.url))
    async with contextlib.AsyncExitStack() as stack:
        connections = [await stack.enter_async_context(connect()) for _ in range(count)]
        began = time.time()
        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(lambda first: [commit(order) for commit in commits[first::THREADS]], range(THREADS)))
        await asyncio.gather(*(each.publish(f"floor/{number}", order) for number, each in enumerate(connections)))
        await asyncio.to_thread(until, lambda: len(heard.received) == count)
    return heard.received[-1][0] - began


def measure():
    allow_open_files()
    with Mosquitto(Path.cwd()) as broker:
        two, ten, many, most = (asyncio.run(one_size(broker, n, n == 1000)) for n in (2, 10, 200, 1000))
        bare_s = asyncio.run(bare_deadline_s(broker, 1000))
    for name, ours, floor, limit in (
        ("CPU for a tick, 200 / 2 positions", many.tick_cpu_s, two.tick_cpu_s, 2),
        ("time for a tick, 1,000 / 10 positions", most.tick_s, ten.tick_s, 3),
    ):
        yield Figure(name, f"{ours * 1e6:.1f} µs", f"{floor * 1e6:.1f} µs", ours / floor, at_most=limit)
    for count, size in ((200, many), (1000, most)):
        name = f"CPU at {CALM_RATE} ticks a second, {count:,} / 2 positions"
        yield Figure(name, f"{size.calm_share:.1%}", f"{two.calm_share:.1%}", size.calm_share / two.calm_share)
    floor = f"{ten.memory_mb:.0f} MB (10 positions)"
    yield Figure("memory, 1,000 positions", "", floor, most.memory_mb, at_most=300, unit=" MB")
    yield Figure("the same, at its peak over their deadline", "", "", most.peak_mb, unit=" MB")
    floor = f"{bare_s:.2f} s (the bare steps)"
    yield Figure("1,000 deadlines, the last order", "", floor, most.last_order_s, at_most=1, unit=" s")
