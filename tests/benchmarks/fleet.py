"""Four daemons share 1,000 positions on one Mosquitto. One is killed twice, and every position must convert once."""

import time
from pathlib import Path

from agent.core.times import SECOND
from tests.benchmarks import Figure
from tests.benchmarks.daemon import memory_mb
from tests.support import until, wait_past
from tests.support.fleet import Fleet, allow_open_files
from tests.support.mosquitto import Mosquitto
from tests.support.venue import FakeVenue

PROCESSES, EACH, SECONDS = 4, 250, 60
# A subscriber that hears 1,000 positions at once needs a longer queue than Mosquitto's usual 1,000 messages.
BROKER = "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000"


def ordered_at(fleet, price):
    """The positions that have given an order at this price."""
    return {name for name, payloads in fleet.orders().items() if any(b'"price":"%d"' % price in p for p in payloads)}


def measure():
    allow_open_files()
    count = PROCESSES * EACH
    with Mosquitto(Path.cwd(), BROKER) as broker, FakeVenue() as venue:
        venue.price, idle_mb = 120, memory_mb(broker._process.pid)
        with Fleet(broker, venue.port, PROCESSES, EACH, SECONDS) as fleet:
            victim, own = fleet.daemons[0], set(list(fleet.quantities)[::PROCESSES])
            until(lambda: len(ordered_at(fleet, 120)) == count, what="the first orders")
            memory = sum(memory_mb(daemon.process.pid) for daemon in fleet.daemons)
            broker_mb = memory_mb(broker._process.pid)
            venue.price = 125
            until(lambda: ordered_at(fleet, 125) & own, what="an order of the daemon that is to be killed")
            victim.kill()  # in the middle of sending
            venue.price, began = 130, time.perf_counter()
            victim.start()
            until(lambda: len(ordered_at(fleet, 130)) == count, what="the orders after the restart")
            back_s = time.perf_counter() - began
            assert time.time() < fleet.deadline_s, "the machine is too slow"
            wait_past(fleet.deadline_s * SECOND + SECOND // 5)
            victim.kill()  # in the middle of the deadline's commits
            victim.start()
            repeats = fleet.check_each_converted_once()
    name = f"{PROCESSES} daemons, two kills"
    yield Figure(f"{name}: converted exactly once", f"{repeats} repeats", "", len(fleet.quantities), unit=" positions")
    yield Figure(f"{name}: {EACH} trade again after", "", "", back_s, unit=" s")
    yield Figure(f"{name}: their memory", "", "", memory, unit=" MB")
    yield Figure(f"{name}: Mosquitto's memory", "", f"{idle_mb:.0f} MB (idle)", broker_mb, unit=" MB")
