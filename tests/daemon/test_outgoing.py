"""What the daemon would publish, given quotes and commands, on a clock that the test sets and with no broker."""

import contextlib
import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.times import SECOND
from agent.daemon.live import LiveRuntime
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import encode
from agent.plumbing.clock import SimulatedClock
from agent.venues.base import Quote
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, FIXED, SHORT


class Daemon:
    def __init__(self, journal):
        settings, self.clock = config(FIXED + SHORT + BLIND + CONFIRMED), SimulatedClock()
        self.runtime = LiveRuntime(settings, Engine(settings.terms, live=True), journal, self.clock, None, SECOND)
        self.runtime.identity.looked.set()

    def quote(self, second, bid, ask=None):
        self.clock.time_us = round(second * SECOND)
        self.runtime.on_quote(Quote(bid, ask or bid, None), self.clock.time_us)

    def hear(self, channel, **fields):
        self.runtime.on_message(Received(self.runtime.wire.topics.of(channel), json.dumps(fields).encode(), False))

    def orders(self):
        sent = []
        while message := self.runtime.next_message():
            if message.acknowledged:
                message.acknowledged()
            if message.topic.endswith("/orders"):
                sent.append(json.loads(message.payload))
        return sent


@pytest.fixture
async def daemon():
    journal = SqliteJournal(Path("agent.sqlite"))
    yield Daemon(journal)
    journal.close()


@pytest.mark.parametrize(("bid", "ask", "limit"), [(110, 110, "109.45"), (80, 80, None), (55, 110, None)])
async def test_a_deadline_order_has_no_limit_while_the_last_price_is_in_doubt(daemon, bid, ask, limit):
    for second in (0, 1, 99):
        daemon.quote(second, 110)
    daemon.quote(99.9, bid, ask)
    daemon.runtime.on_clock(100 * SECOND)
    assert [(order["price"], order["limit_price"]) for order in daemon.orders()] == [("110", limit)]


async def test_the_first_price_after_a_sleep_is_the_one_that_a_late_order_carries(daemon):
    for second, bid in [(0, 110), (1, 110), (150, 108)]:
        daemon.quote(second, bid)
    assert [(order["price"], order["late"]) for order in daemon.orders()] == [("108", True)]


@pytest.mark.parametrize("was_sent", [False, True])
async def test_no_order_leaves_during_a_pause_and_each_leaves_once_on_resume(daemon, was_sent):
    daemon.quote(0, 130), daemon.quote(1, 130)
    assert not was_sent or len(daemon.orders()) == 1
    daemon.hear("executor", state="online", mode="live")  # this queues a repeat
    daemon.hear("commands", command="pause")
    assert daemon.orders() == []
    daemon.hear("executor", state="online", mode="live")
    assert daemon.orders() == []
    daemon.hear("commands", command="resume")
    assert [order["sequence"] for order in daemon.orders()] == [1]


def stored_state():
    with contextlib.closing(SqliteJournal(Path("agent.sqlite"), read_only=True)) as journal:
        return journal.state


async def test_a_horizon_is_stored_as_given_up_before_the_broker_can_be_told(daemon):
    """Otherwise a crash would leave a journal that looks like an old copy, and the daemon would refuse to start."""
    daemon.quote(0, 110), daemon.quote(1, 110)
    daemon.hear("executor", state="online", mode="live")
    for second in (110, 200, 210):  # at the last of these it gives up, and nothing else happens
        daemon.runtime.on_clock(second * SECOND)
    assert daemon.runtime.state_message().given_up == ["1970-01-01T00:00:00Z"]
    assert stored_state().given_up == [0]


@pytest.mark.parametrize(("before", "now"), [("live", "live"), ("sandbox", None), ("paper", None), (None, None)])
async def test_a_new_journal_learns_from_the_broker_that_the_position_has_traded_live(daemon, before, now):
    retained = replace(daemon.runtime.state_message(), trades_in=before)
    daemon.runtime.start.note_state(encode(retained))
    daemon.quote(0, 130), daemon.quote(1, 130)
    assert daemon.runtime.state_message().trades_in == stored_state().mode == now
    (order,) = daemon.orders()
    daemon.hear("fills", order_id=order["id"], status="filled", quantity=order["quantity"], price="130", paper=True)
    assert bool(daemon.runtime.engine.state.horizon.awaited) == (now == "live")
