"""One `ota run --execute live` on a folder of positions that share a key and a deadline.

The exchange is Gemini's face on loopback, and it refuses requests beyond its rate limits. Each order needs at least one
private request, so those limits force the last of N orders to wait (N - burst) / rate after the deadline.
"""

import collections
import os
import time
from decimal import Decimal
from pathlib import Path

from agent.core.times import SECOND, iso
from tests.benchmarks import Figure
from tests.benchmarks.daemon import memory_mb
from tests.support import free_port, write_config
from tests.support.command import Command
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import FakeExchange
from tests.support.venue import FakeVenue

# Requests a second, from Gemini's 600 and 120 a minute, and a burst of one second's worth and five more.
RATES, BURSTS = {"private": 10, "public": 2}, {"private": 15, "public": 7}
RUNS = [(10, 260, 25), (200, 400, 90)]  # positions, the most memory in MB, and the seconds from start to deadline
LONGEST_S = 900


class LimitedExchange(FakeExchange):
    """It counts requests in two buckets, and notes when each order has come."""

    def __init__(self):
        super().__init__("gemini")
        self.placed_s, self.throttled = [], 0
        self._levels = dict.fromkeys(RATES, (0.0, 0.0))

    async def _gemini(self, request, body):
        kind, now_s = "private" if request.method == "POST" else "public", time.time()
        level, since_s = self._levels[kind]
        if (level := max(0, level - (now_s - since_s) * RATES[kind]) + 1) > BURSTS[kind]:
            self.throttled += 1
            self._fail("throttle")
        self._levels[kind] = level, now_s
        if request.path == "/v1/order/new":
            self.placed_s.append(now_s)
        return await super()._gemini(request, body)


def family_mb(pid):
    """The resident memory of a process and all its descendants. Pages that they share count once for each."""
    try:
        children = [each for path in Path(f"/proc/{pid}/task").glob("*/children") for each in path.read_text().split()]
        return memory_mb(pid) + sum(map(family_mb, children))
    except (OSError, StopIteration):  # it has just ended
        return 0


def write_folder(folder, count, settings, deadline_s):
    """Gives the quantities, which differ, so that a trade on the account shows whose it is."""
    folder.mkdir()
    quantities, port = [Decimal(100 + number) / 1000 for number in range(count)], free_port()
    for number, quantity in enumerate(quantities):
        write_config(
            f'agent.id = "p{number}"; agent.state_dir = "state"; mqtt.embedded_port = {port}; {settings}{FIXED}{BLIND}'
            f"position.quantity = {quantity}; executor.max_quantity = 10; market.lot_size = 0.00001; "
            f"horizon.end = {iso(deadline_s * SECOND)}",
            folder / f"p{number}.toml",
        )
    return quantities


def one_run(count, most_mb, lead_s):
    with FakeVenue() as venue, LimitedExchange() as exchange:
        venue.price = exchange.book.bid = 101  # at which all waits for the deadline
        began_s, folder, peak_mb, opened_s, asked_before = time.time(), Path(f"jobs-{count}"), 0, None, 0
        deadline_s = int(began_s) + lead_s
        quantities = write_folder(folder, count, venue.settings + exchange.settings_with(10), deadline_s)
        with Command("run", "--execute", "live", folder, env=os.environ | exchange.env, quiet=True) as command:
            while command.process.poll() is None:
                now_s = time.time()
                assert now_s < began_s + LONGEST_S, "the command has not ended"
                peak_mb = max(peak_mb, family_mb(command.process.pid))
                if now_s < deadline_s:
                    asked_before = len(exchange.requests)
                    if opened_s is None and command.log.count('"event": "horizon_opened"') == count:
                        opened_s = now_s - began_s
                time.sleep(0.25)
            assert opened_s, f"the horizons had not opened by their deadline: {command.log[-2000:]}"
            assert command.wait() == 0, command.log[-2000:]
        assert sorted(trade.amount for trade in exchange.book.trades) == quantities, "not each exactly once"
    name, last_s = f"{count} live positions, one command", exchange.placed_s[-1] - deadline_s
    yield Figure(f"{name}: peak memory of all processes", "", "", peak_mb, at_most=most_mb, unit=" MB")
    yield Figure(f"{name}: first start", "", "", opened_s, unit=" s")
    if (forced_s := (count - BURSTS["private"]) / RATES["private"]) > 0:
        times = f"{last_s:.1f} s", f"{forced_s:.1f} s (the rate limit)"
        yield Figure(f"{name}: deadline to last order", *times, last_s / forced_s, at_most=2)
        asked = collections.Counter(exchange.requests[asked_before:])
        words = ", ".join(f"{number} {purpose}" for purpose, number in asked.most_common())
        refused = f"{exchange.throttled} refused"
        yield Figure(f"{name}: requests for each order", words, refused, asked.total() / count, unit="")


def measure():
    for run in RUNS:
        yield from one_run(*run)
