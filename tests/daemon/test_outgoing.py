"""What the daemon would publish, given quotes and commands, on a clock that the test sets and with no broker."""

import contextlib
import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.times import SECOND, iso
from agent.daemon.runner import LiveRuntime
from agent.daemon.startup import StartFlags
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import OrderWatermark, encode
from agent.plumbing.clock import SimulatedClock
from agent.venues.base import Quote
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, FIXED, SHORT, SINGLE


class Daemon:
    def __init__(self, journal, flags=None, horizon=SHORT):
        settings, self.clock = config(FIXED + horizon + BLIND + CONFIRMED), SimulatedClock()
        engine = Engine(settings.terms, live=True)
        self.runtime = LiveRuntime(settings, engine, journal, self.clock, None, SECOND, flags=flags)
        self.runtime.instance_guard.looked.set()

    def find_on_the_broker(self, **fields):
        """The state that the daemon before this one has left there."""
        self.runtime.start.note_state(encode(replace(self.runtime.state_message(), **fields)))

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
    daemon.find_on_the_broker(trades_in=before)
    daemon.quote(0, 130), daemon.quote(1, 130)
    assert daemon.runtime.state_message().trades_in == stored_state().mode == now
    (order,) = daemon.orders()
    daemon.hear("fills", order_id=order["id"], status="filled", quantity=order["quantity"], price="130", paper=True)
    assert bool(daemon.runtime.engine.state.horizon.awaited) == (now == "live")


def lost(until_s):
    return OrderWatermark(journal="lost", orders=2, until=iso(until_s * SECOND))


def warned(daemon, text):
    return sum(text in warning for warning in daemon.runtime.warnings)


@pytest.mark.parametrize("take_over", [False, True])
async def test_a_take_over_after_the_lost_journals_deadline_still_ends_its_orders(daemon, take_over):
    daemon = Daemon(daemon.runtime.journal, StartFlags(take_over=take_over))
    daemon.runtime.engine.begin(100 * SECOND)
    daemon.find_on_the_broker(claim=lost(100))
    daemon.quote(110, 130), daemon.quote(111, 130)
    assert stored_state().is_given_up(0) == take_over
    assert (warned(daemon, "has taken over"), warned(daemon, "--take-over")) == (take_over, not take_over)
    assert [order["horizon_start"] for order in daemon.orders()] == [iso(100 * SECOND)]


@pytest.mark.parametrize("claim", [None, lost(0), lost(100)])
async def test_a_pause_outlasts_the_loss_of_the_journal(daemon, claim):
    daemon = Daemon(daemon.runtime.journal, StartFlags(take_over=True))
    daemon.runtime.engine.begin(0)
    daemon.find_on_the_broker(claim=claim, paused=True)
    daemon.quote(0, 130), daemon.quote(1, 130)
    assert stored_state().paused and daemon.orders() == [] and warned(daemon, "ota ctl resume")
    daemon.hear("commands", command="resume")
    daemon.hear("executor", state="online", mode="live")
    assert stored_state().paused == daemon.runtime.start.void  # a void run obeys only a pause


async def test_a_pause_that_our_own_journal_lacks_is_only_reported(daemon):
    """The journal may be a backup, or the daemon may have crashed just after a resume."""
    daemon.find_on_the_broker(
        claim=OrderWatermark(journal=daemon.runtime.engine.state.journal_id, orders=0, until=iso(0)), paused=True
    )
    daemon.quote(0, 130), daemon.quote(1, 130)
    assert len(daemon.orders()) == warned(daemon, "ota ctl pause") == 1


@pytest.mark.parametrize(("mode", "shown"), [("live", "online"), ("paper", "offline")])
async def test_an_executor_that_may_not_trade_the_position_is_not_shown_as_online(daemon, mode, shown):
    daemon.find_on_the_broker(trades_in="live")
    daemon.quote(0, 110)
    daemon.hear("executor", state="online", mode=mode)
    assert daemon.runtime.state_message().executor == shown


@pytest.mark.parametrize(
    ("text", "is_sole"),
    [('horizon.length = "100s"; ', False), (SINGLE, True), (SHORT + SINGLE, False)],
)
async def test_a_single_horizon_stops_when_an_executor_that_was_down_turns_out_to_have_had_it(daemon, text, is_sole):
    """A last will is written when the executor connects, so it can lack what was served since."""
    daemon = Daemon(daemon.runtime.journal, horizon=text)
    daemon.runtime.engine.begin(0)
    daemon.quote(0, 110)
    daemon.hear("executor", state="offline", mode="live", journal="e")
    daemon.quote(1, 130), daemon.quote(1.1, 130), daemon.quote(5, 130)
    assert [order["context"]["sole"] for order in daemon.orders()] == [is_sole]
    with pytest.raises(InputError, match="--take-over") if is_sole else contextlib.nullcontext():
        daemon.hear("executor", state="online", mode="live", journal="e", serves=json.loads(encode(lost(0))))
