"""What a weekly position with the default config writes in its first day, with a price that wanders.

Each second with a new high costs a write, and those crowd into a horizon's first minutes, so a short run would say
little of a day. The real runtime and journal therefore run on a clock that is moved by hand, and the system counts the
bytes.
"""

import asyncio
import random
from contextlib import closing
from pathlib import Path

from agent.core.engine import Engine
from agent.core.times import SECOND, parse_time
from agent.daemon.runner import LiveRuntime
from agent.journal.store import SqliteJournal
from agent.plumbing.clock import SimulatedClock
from agent.venues.base import Quote
from tests.benchmarks import Figure
from tests.support import config

DAY_S, DAYS = 86_400, 5


def written():
    return int(Path("/proc/self/io").read_text().split("write_bytes:")[1].split()[0])


async def megabytes(seed, seconds, text=""):
    settings, clock = config(text), SimulatedClock(parse_time("2026-01-05"))
    draw, price = random.Random(seed), 40_000.0
    with closing(SqliteJournal(Path(f"{seed}-{seconds}.sqlite"))) as journal:
        engine = Engine(settings.terms, journal.state, live=True)
        engine.begin(clock.time_us).keep_bars(0)
        runtime = LiveRuntime(settings, engine, journal, clock, print, SECOND)
        runtime._acting, before = True, written()
        for _ in range(seconds):
            clock.time_us += SECOND
            price *= 1 + draw.gauss(0, 1.07e-4)  # a yearly volatility of 60%
            runtime.on_quote(Quote(round(price, 2), round(price, 2) + 0.5, None), clock.time_us)
            while journal.first_unsent():
                journal.mark_sent()
            runtime.checkpoint_if_needed()
        assert engine.state.horizon and journal.bars()
        return (written() - before) / 1e6


def measure():
    days = [asyncio.run(megabytes(seed, DAY_S)) for seed in range(DAYS)]
    floor = 24 * asyncio.run(megabytes(0, DAY_S // 24, 'agent.checkpoint_every = "1s"'))
    assert floor, "this file system does not count what is written; set TMPDIR to a folder on a disk"
    yield Figure(
        f"written in a day, the most of {DAYS}",
        f"mean {sum(days) / DAYS:.0f} MB",
        f"{floor:,.0f} MB (storing each second)",
        max(days),
        at_most=100,
        unit=" MB",
    )
