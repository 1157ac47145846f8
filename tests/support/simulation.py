"""The real daemon and its real journal on a fake clock, with a fake broker and feed that misbehave by a seed."""

import asyncio
import collections
import contextlib
import json
import math
import random
import selectors
import sqlite3
import tempfile
from pathlib import Path

from agent.core.times import SECOND, parse_time
from agent.daemon.position import Position
from agent.mqtt.client import BrokerError, Received
from agent.plumbing.jitter import JITTER
from agent.plumbing.tasks import alongside, first_of
from agent.venues.base import Quote, Reconnect
from agent.venues.candles import CandleError
from tests.support import config

EPOCH_US = parse_time("2026-01-05")


class VirtualLoop(asyncio.SelectorEventLoop):
    """Instead of waiting, it moves its clock."""

    def __init__(self):
        self._now, loop = 0.0, self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "deadlock"
                loop._now += timeout
                return []

        super().__init__(Selector())

    def time(self):
        return self._now


class Crash(BaseException):
    """kill -9: nothing in the product can catch it."""


class Mortal:
    """One run of a process, with no network but its broker. After its crash it can neither write nor publish."""

    def __init__(self, world):
        self.world, self.dead = world, asyncio.Event()

    def point(self, name):
        world = self.world
        if not self.dead.is_set():
            world.points += 1
            if world.points == world.crash_at or (world.faulty and world.random.random() < world.crash_chance):
                world.faults[f"crash {name}"] += 1
                self.dead.set()
        if self.dead.is_set():
            raise Crash

    def watch(self, database):
        real = database.transaction

        @contextlib.contextmanager
        def transaction():
            self.point("before write")
            with real() as db:
                yield db
                self.point("during write")
            self.point("after write")

        database.transaction = transaction

    async def broker(self, settings):
        return self.connect

    async def subscribers_back(self, settings):
        pass

    async def candles(self, market, length_us, since_us):
        raise CandleError("there is no network")


class Life(Mortal):
    """All that the daemon takes from the world."""

    def __init__(self, world):
        super().__init__(world)
        self.clock = world

    async def listen(self, market, listener):
        world = self.world
        while True:
            await asyncio.sleep(world.random.expovariate(2))
            if world.happens("feed gap", 0.02):
                listener.on_feed_lost(Reconnect("gone"))
                await asyncio.sleep(world.random.uniform(1, 25))
            world.price *= math.exp(world.random.gauss(0, 0.008) + (120 - world.price) / 2000)
            if world.quoting:
                listener.on_quote(Quote(round(world.price, 2), round(world.price + 0.05, 2), None), world.now_us())

    @contextlib.asynccontextmanager
    async def connect(self, subscribe=(), will=None, session=None):
        await asyncio.sleep(0.01)
        if not self.world.broker_up:
            raise BrokerError("refused")
        connection = Connection(self, subscribe)
        self.world.connections.append(connection)
        try:
            yield connection
        finally:
            self.world.connections.remove(connection)


class Connection:
    def __init__(self, life, topics):
        self.life, self.topics, self.inbox, self.lost = life, topics, asyncio.Queue(), False

    def cut(self):
        self.lost = True
        self.inbox.put_nowait(None)

    async def publish(self, topic, payload, retain=False):
        world = self.life.world
        self.life.point("before publish")
        await asyncio.sleep(0.002)
        if not self.lost:
            world.publish(topic, payload)
            self.life.point("after publish")
            if world.happens("lost acknowledgement", 0.02):
                self.cut()
        if self.lost:
            raise BrokerError("lost")

    async def messages(self):
        while message := await self.inbox.get():
            yield message
        raise BrokerError("lost")


class World:
    FAULTY_S, CALM_S = 60, 20

    def __init__(self, seed, folder, settings="", crash_at=None, crash_chance=0.01):
        self.random, self.crash_at, self.crash_chance = random.Random(seed), crash_at, crash_chance
        self.config = config(
            f'agent.state_dir = "{folder}"; agent.checkpoint_every = "4s"; horizon.length = "15s"; '
            f'position.min_order = 0.03; bounds.method = "relative"; bounds.low = 0.95; bounds.high = 1.06; {settings}'
        )
        self.faulty = self.broker_up = self.quoting = True
        self.points, self.price, self.faults = 0, 120.0, collections.Counter()
        self.connections, self.published, self.position = [], collections.defaultdict(list), None

    def now_us(self):
        return EPOCH_US + round(asyncio.get_running_loop().time() * SECOND)

    def happens(self, fault, chance):
        if happened := self.faulty and self.random.random() < chance:
            self.faults[fault] += 1
        return happened

    def publish(self, topic, payload):
        if topic.endswith("/orders"):
            with contextlib.closing(sqlite3.connect(self.config.agent.journal_path)) as db:
                row = db.execute("SELECT payload FROM orders WHERE id = ?", (json.loads(payload)["id"],)).fetchone()
            assert row and row[0].endswith(payload), "published, but not in the journal"
        for _ in range(1 + self.happens("repeat", 0.1)):
            self.published[topic.rsplit("/", 1)[1]].append(payload)
            for connection in self.connections:
                if topic in connection.topics and not connection.lost:
                    connection.inbox.put_nowait(Received(topic, payload, False))

    def command(self, name):
        self.publish("ota/live/btc/commands", json.dumps({"command": name, "id": str(self.random.random())}).encode())

    async def supervise(self, run):
        """Starts a process again after every crash."""
        while True:
            life = Life(self)
            with contextlib.suppress(Crash):
                await first_of(run(life), life.dead.wait())
            assert life.dead.is_set(), "the process ended by itself"
            await asyncio.sleep(self.random.choice([0.1, 1, 3, 20 if self.faulty else 1]))

    async def agent(self, life):
        self.position = Position(self.config)
        with self.position:
            life.watch(self.position.journal._db)
            await self.position.run(life, asyncio.Event())

    def processes(self):
        return [self.supervise(self.agent)]

    async def run(self):
        async with alongside(*self.processes()):
            for _ in range(self.FAULTY_S):
                await asyncio.sleep(1)
                self.broker_up = self.random.random() < 0.3 if not self.broker_up else not self.happens("outage", 0.04)
                for connection in self.connections if not self.broker_up else ():
                    connection.cut()
                if self.happens("command", 0.05):
                    self.command(self.random.choice(["pause", "resume", "resume", "finish"]))
            self.faulty, self.broker_up, self.crash_at = False, True, None
            await asyncio.sleep(25)
            self.command("resume")
            await asyncio.sleep(5)
            self.quoting = False  # so that no further horizon opens
            for _ in range(self.CALM_S // 5):
                await asyncio.sleep(5)
                if not (self.position.runtime.engine.state.horizons or self.position.journal.first_unsent()):
                    break
            self.journalled = self.position.journal.last_orders()
            self.results = self.position.journal.results()
            self.state = self.position.runtime.engine.state


def simulate(seed, kind=World, **options):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
        JITTER.seed(seed)
        world = kind(seed, folder, **options)
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(world.run())
    return world
