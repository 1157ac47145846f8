"""The real daemon between a loopback feed and Mosquitto."""

import asyncio
import contextlib
import json
import multiprocessing
import socket
import sqlite3
import statistics
import time
from pathlib import Path

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.frames import Frame, Opcode

from agent.mqtt.client import Broker
from agent.mqtt.settings import MqttSettings
from tests.benchmarks import Figure
from tests.support import free_port, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process
from tests.support.venue import quote_frame

ROUNDS, FRAMES, CHUNK = 600, 5_000_000, 2_000


def synced_commits(path):
    """A function that does the least that a journal must."""
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE log (payload)")
    return lambda payload: db.execute("INSERT INTO log VALUES (?)", (payload,))


def bare_relay(port, url):
    async def relay():
        commit = synced_commits("floor.sqlite")
        async with Broker(MqttSettings(url=url))() as broker, connect(f"ws://127.0.0.1:{port}") as feed:
            await feed.send("subscribe")
            async for frame in feed:
                commit(frame)
                await broker.publish("ota/live/floor/orders", frame.encode())

    asyncio.run(relay())


@contextlib.contextmanager
def spawned(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.kill()


@contextlib.asynccontextmanager
async def feed_server():
    """Yields the port, and a queue of the clients that have subscribed."""
    clients = asyncio.Queue()

    async def handle(client):
        await client.recv()
        clients.put_nowait(client)
        await client.wait_closed()

    async with serve(handle, "127.0.0.1", 0, family=socket.AF_INET, ping_interval=None, close_timeout=0.1) as server:
        yield server.sockets[0].getsockname()[1], clients


def frame(price):
    return json.dumps(quote_frame("gemini", price, price + 0.5))


def latency_figures(name, ours, floor):
    for label, rank, limit in (("median", 49, 2), ("99th percentile", 98, None)):
        mine, bare = (statistics.quantiles(times, n=100)[rank] * 1000 for times in (ours, floor))
        yield Figure(f"{name}, {label}", f"{mine:.2f} ms", f"{bare:.2f} ms", mine / bare, at_most=limit)


async def latency(broker):
    subscriber = Broker(MqttSettings(url=broker.url))(["ota/live/btc/orders", "ota/live/floor/orders"])
    async with feed_server() as (port, clients), subscriber as connection:
        write_config(
            f'agent.state_dir = "a"; mqtt.url = "{broker.url}"; market.ws_url = "ws://127.0.0.1:{port}"; '
            f"position.min_order = 0; {FIXED}{BLIND}"
        )
        orders, times = connection.messages(), {}
        with Process("run", quiet=True):
            daemon = await clients.get()
            with spawned(bare_relay, port, broker.url):
                relay = await clients.get()
                await daemon.send(frame(120))
                await anext(orders)
                for step in range(1, ROUNDS):
                    for client in (daemon, relay):
                        await asyncio.sleep(0.01)
                        text, began = frame(120 + step / 100), time.perf_counter()
                        await client.send(text)
                        await anext(orders)
                        times.setdefault(client, []).append(time.perf_counter() - began)
    return times[daemon], times[relay]


def memory_mb(pid, field="VmRSS"):
    return (
        next(
            int(line.split()[1])
            for line in Path(f"/proc/{pid}/status").read_text().splitlines()
            if line.startswith(field)
        )
        * 1024
        / 1e6
    )


def cpu_s(pid):
    """Of all its threads."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


async def flood(client, count):
    """Sends as fast as the client reads. The pong shows that it is at most a buffer behind."""
    for _ in range(max(1, count // CHUNK)):
        now_ns = time.time_ns()
        texts = (
            f'{{"u":{n},"E":{now_ns + 1000 * n},"s":"btcusd",'
            f'"b":"{101 + n % 89 / 100:.2f}","B":"0.51","a":"151.00","A":"1.25"}}'
            for n in range(min(count, CHUNK))
        )
        client.transport.write(b"".join(Frame(Opcode.TEXT, text.encode()).serialize(mask=False) for text in texts))
        await client.drain()
    await (await client.ping())


async def throughput():
    async with feed_server() as (port, clients):
        write_config(
            f'agent.state_dir = "b"; mqtt.embedded_port = {free_port()}; market.ws_url = "ws://127.0.0.1:{port}"'
        )
        with Process("run", quiet=True) as daemon:
            client = await clients.get()
            began = time.perf_counter()
            await flood(client, FRAMES // 10)
            early = memory_mb(daemon.process.pid)
            await flood(client, FRAMES - FRAMES // 10)
            return (
                FRAMES / (time.perf_counter() - began),
                early,
                memory_mb(daemon.process.pid),
                memory_mb(daemon.process.pid, "VmHWM"),
            )


def measure():
    with Mosquitto(Path.cwd()) as broker:
        yield from latency_figures("frame to order", *asyncio.run(latency(broker)))
    rate, early, late, peak = asyncio.run(throughput())
    yield Figure("daemon, frames a second", "", "", rate, at_least=30_000, unit="")
    yield Figure("daemon, peak memory", "", "", peak, at_most=150, unit=" MB")
    yield Figure("memory at 5M / 0.5M frames", f"{late:.0f} MB", f"{early:.0f} MB", late / early, at_most=1.05)
