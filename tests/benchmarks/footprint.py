"""The daemon with its default strategy and a year of candles, and the commands that only look at it."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from tests.benchmarks import Figure, best_times, run
from tests.benchmarks.daemon import cpu_s, memory_mb
from tests.support import OTA, ROOT, missing, program, write_config
from tests.support.candle_venue import DeepVenue
from tests.support.fleet import allow_open_files
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process

LIBRARIES = "import aiohttp, aiomqtt, msgspec, scipy.special, sqlite3, structlog, typer, websockets.asyncio.client"
MANY, RELEASE = 1000, "b49882a"


class Start(NamedTuple):
    seconds: float
    cpu_s: float
    memory_mb: float

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.cpu_s:.0f} s of CPU, {self.memory_mb:.0f} MB"


class Venue(DeepVenue):
    async def handle(self, request):
        """It has candles and prices, and does not state its limits."""
        return web.Response(status=404) if "/symbols/" in request.path else await super().handle(request)


def one_position(settings):
    write_config(settings)
    with Process("run", quiet=True) as daemon:
        daemon.logged('"event": "order"')
        time.sleep(3)
        assert "Warm-up failed" not in daemon.log and "no prediction" not in daemon.log
        ours, floor = memory_mb(daemon.process.pid), run(sys.executable, "-c", LIBRARIES)
        yield Figure("memory, one position", "", f"{floor:.0f} MB (its libraries)", ours, at_most=105, unit=" MB")
        commands = [sys.executable, "-c", "import numpy"], [OTA, "ledger"], [OTA, "status"]
        floor, *times = best_times(
            *(lambda each=each: subprocess.run(each, capture_output=True, check=True) for each in commands), rounds=9
        )
        for name, ours in zip(("ledger", "status"), times, strict=True):
            yield Figure(f"ota {name} / import numpy", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor, at_most=3)


def released():
    """An environment in which `ota` is version 0.2.0."""
    archive = subprocess.run([program("git"), "-C", ROOT, "archive", RELEASE, "agent", "replay"], capture_output=True)
    if archive.returncode:
        missing(f"the release's commit, {RELEASE},")
    (folder := Path("release").absolute()).mkdir()
    subprocess.run([program("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    return os.environ | {"PYTHONPATH": str(folder)}


def starts(name, settings, env=None):
    """A first start and a restart, each until every position has had a price."""
    (folder := Path(name)).mkdir()
    for number in range(MANY):
        text = f'agent.id = "{name}{number}"; horizon.every = "week"; position.quantity = {1 + number}; {settings}'
        write_config(text, folder / f"{number}.toml")
    for event in ("horizon_opened", "feed_healthy"):
        for log in Path().glob("run-*.log"):  # a new process can get the name of an old one's log
            log.unlink()
        began = time.perf_counter()
        with Process("run", folder, quiet=True, env=env) as daemon:
            while daemon.log.count(f'"event": "{event}"') < MANY:
                assert time.perf_counter() - began < 600
                time.sleep(0.2)
            start = Start(time.perf_counter() - began, cpu_s(daemon.process.pid), memory_mb(daemon.process.pid))
        yield start


def many_positions(settings):
    ours, floors = list(starts("today", settings)), list(starts("released", settings, released()))
    for kind, start, floor, target in zip(("first start", "restart"), ours, floors, (8, 4), strict=True):
        name = f"{MANY:,} with history, {kind}: 0.2.0 / today"
        yield Figure(name, str(start), str(floor), floor.seconds / start.seconds, at_least=target)
    disk = sum(path.stat().st_size for path in Path("today/state").iterdir()) / MANY / 1e6
    yield Figure(f"{MANY:,} with history, disk for each", "", "", disk, unit=" MB")


def measure():
    allow_open_files()
    with Mosquitto(Path.cwd()) as broker, Venue("gemini") as venue:
        venue.price = round(venue.market.rows("gemini", 3600, 0, venue.now_s, venue.now_s)[-1][4], 2)
        settings = f'{venue.settings}agent.state_dir = "state"; mqtt.url = "{broker.url}"'
        yield from one_position(settings)
        yield from many_positions(settings)
