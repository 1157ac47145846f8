"""A pause holds the orders that are already queued, on an exchange and on paper."""

import pytest

from agent.core.times import SECOND, iso
from agent.executor.exchange import Throttled
from tests.executor.unit.exchange import RateLimitedExchange
from tests.executor.unit.rig import DEADLINE, RELEASED, day, horizon, outcome

everywhere = pytest.mark.parametrize("mode", ["live", "paper"])


def statuses(rig):
    return [report["status"] for report in rig.reports()]


def test_a_pause_holds_what_is_queued_behind_a_slow_exchange(rig, side):
    rig.exchange.delay_s["place"] = 1
    orders = [rig.start().send(), rig.send(), rig.send(**DEADLINE)]
    rig.tell(paused=True)
    rig.wait(20)
    assert (len(rig.exchange.tickets), len(rig.exchange.times("balance"))) == (1, 1)
    rig.tell(paused=False)
    rig.await_report(orders[-1])
    assert [ticket.client_id for ticket in rig.exchange.tickets] == [order["id"] for order in orders]


@pytest.mark.parametrize("slow", ["book", "balance", "place"])
def test_a_pause_stops_an_order_up_to_the_moment_that_it_leaves(rig, slow):
    rig.exchange = RateLimitedExchange(rig)
    rig.exchange.delay_s[slow] = 1
    order = rig.start().send(**DEADLINE)
    rig.tell(paused=True)
    rig.wait(40)
    assert (rig.exchange.tickets, rig.reports(), len(rig.exchange.times("place"))) == ([], [], slow == "place")
    rig.tell(paused=False)
    rig.wait(1.1)
    assert [outcome(report) for report in rig.reports(order)] == [("filled", "1")]


@everywhere
@pytest.mark.parametrize("version", [{}, RELEASED])
def test_neither_a_repeat_nor_a_restart_lifts_a_pause(rig, mode, version):
    journal = None if version else "A"
    rig.start(mode=mode).tell(paused=True, journal=journal)
    order = rig.send(**version)
    rig.send(order)
    rig.start(mode=mode).wait(10)
    assert rig.reports() == []
    rig.tell(paused=False, journal=journal)
    assert statuses(rig) == ["filled"]


@everywhere
def test_a_held_order_is_reported_when_it_expires(rig, mode):
    rig.start(mode=mode).tell(paused=True)
    rig.send()
    rig.wait(59.9)
    assert rig.reports() == []
    rig.wait(1.1)
    rig.tell(paused=False)
    assert (statuses(rig), rig.exchange.tickets) == (["expired"], [])


@everywhere
@pytest.mark.parametrize("news", [{"given_up": [day(0)]}, {"given_up_through": day(0)}])
def test_a_held_order_is_dropped_when_its_horizon_is_abandoned(rig, mode, news):
    rig.start(mode=mode).tell(paused=True)
    abandoned, _ = rig.send(**DEADLINE), rig.send(**DEADLINE, **horizon(7, 14))
    rig.tell(paused=True, **news)
    assert [(report["order_id"], report["status"]) for report in rig.reports()] == [(abandoned["id"], "expired")]
    assert "given up" in rig.reports()[0]["reason"]


@everywhere
@pytest.mark.parametrize(("left_us", "status"), [(0, "expired"), (SECOND, "filled")])
def test_an_order_is_placed_only_before_it_expires_and_before_its_horizon_is_given_up(rig, mode, left_us, status):
    rig.start(mode=mode).send(expires_at=iso(rig.now_us() + left_us))
    rig.send(**DEADLINE, context={"give_up_at": iso(rig.now_us() + left_us)})
    assert statuses(rig) == [status, status]


@everywhere
def test_a_stray_daemon_cannot_lift_a_pause(rig, mode):
    rig.start(mode=mode).tell(paused=True)
    rig.send()
    rig.tell(journal="B", paused=False)
    rig.wait(5)
    assert rig.reports() == []


@everywhere
def test_orders_that_the_broker_kept_wait_for_the_state_that_follows_them(rig, mode):
    rig.start(mode=mode).kill()
    rig.send()
    rig.tell(paused=True)
    rig.start(mode=mode).wait(5)
    assert rig.reports() == []
    rig.tell(paused=False)
    assert statuses(rig) == ["filled"]


@everywhere
@pytest.mark.parametrize("overtakes", [False, True])
def test_old_states_that_the_broker_kept_lift_no_pause(rig, mode, overtakes):
    """The retained state may come after the broker's queue, or overtake it."""
    rig.start(mode=mode).kill()
    old, order = rig.state(), rig.order()
    rig.wait(1)
    rig.tell(paused=True)
    rig.wait(1)
    if overtakes:
        rig.start(mode=mode)
    rig.broker.deliver("state", old)
    rig.send(order)
    if not overtakes:
        rig.start(mode=mode)
    rig.wait(5)
    assert (rig.reports(), rig.exchange.tickets) == ([], [])
    rig.tell(paused=False)
    assert statuses(rig) == ["filled"]


def test_an_agent_whose_clock_was_set_back_can_pause_at_once_and_resume_soon(rig):
    rig.start().tell(paused=True, time=day(-1))
    rig.send(**DEADLINE)
    rig.wait(30)
    assert rig.reports() == []
    rig.tell(paused=False, time=day(-1))
    assert statuses(rig) == ["filled"]


def test_after_a_reconnect_a_queued_order_waits_for_a_pause_that_was_missed(rig):
    rig.exchange.delay_s["balance"] = 0.5
    rig.start().send()
    rig.broker.state = None
    rig.broker.cut()
    rig.wait(0.9)
    rig.tell(paused=True)
    rig.wait(5)
    assert rig.exchange.tickets == []


def test_nothing_is_placed_after_a_start_until_the_broker_has_been_reached(rig):
    rig.exchange.script["place"] = [Throttled("slow down")]
    order = rig.start().send(**RELEASED)
    rig.broker.is_up, asked = False, len(rig.exchange.requests)
    rig.start().wait(10)
    assert len(rig.exchange.requests) == asked
    rig.broker.is_up = True
    assert rig.await_report(order)["status"] == "filled"


# The released access rules do not let the executor read the agent's state.


def test_without_the_state_orders_wait_for_it_about_a_second_and_no_longer(rig):
    rig.broker.delay_s = 0.05
    rig.start(mode="paper", hears_state=False, wait_s=0.1).send(**RELEASED)
    rig.wait(0.85)
    assert rig.reports() == []
    rig.wait(0.5)
    assert statuses(rig) == ["filled"]


@everywhere
def test_without_the_state_an_order_straight_from_the_agent_is_placed(rig, mode):
    rig.start(mode=mode, hears_state=False).send()
    assert (statuses(rig), rig.alerts) == (["filled"], [])


@everywhere
def test_without_the_state_an_order_that_the_broker_kept_is_placed_only_when_the_agent_repeats_it(rig, mode):
    rig.start(mode=mode, hears_state=False).kill()
    order = rig.send()
    rig.start(mode=mode, hears_state=False).wait(5)
    assert (rig.reports(), rig.alerted("read ota/live/btc/state")) == ([], [None])
    rig.send(order)
    assert statuses(rig) == ["filled"]


@pytest.mark.parametrize(("delay_s", "placed"), [(4.9, 1), (5.1, 0)])
def test_without_the_state_an_order_may_wait_five_seconds(rig, delay_s, placed):
    rig.exchange.delay_s["balance"] = delay_s
    rig.start(hears_state=False).send()
    rig.wait(20)
    assert len(rig.exchange.tickets) == placed


def test_without_the_state_the_executor_asks_for_a_held_order_every_ten_seconds_and_alerts_once(rig):
    rig.send(**DEADLINE)
    rig.start(mode="paper", hears_state=False)
    counts = [len(rig.statuses)]
    for _ in range(3):
        rig.wait(10.25)
        counts.append(len(rig.statuses))
    assert (counts, len(rig.alerts)) == ([counts[0] + number for number in range(4)], 1)
    assert counts[0] >= 2


def test_an_order_of_the_released_agent_is_not_held_for_a_repeat(rig):
    rig.exchange.delay_s["balance"] = 10
    assert rig.start(hears_state=False).report(**RELEASED)["status"] == "filled"


@everywhere
def test_a_journal_that_takes_over_ends_the_orders_that_wait_from_the_one_before(rig, mode):
    """Its owner is told to convert the rest by hand, so placing them later would sell it twice."""
    rig.start(mode=mode).tell(paused=True)
    rig.send(**DEADLINE)
    rig.tell(journal="B", given_up_through=day(0))
    assert (statuses(rig), rig.exchange.tickets) == (["expired"], [])


@everywhere
def test_what_a_stray_daemon_gave_up_no_longer_counts_once_the_right_one_has_spoken(rig, mode):
    rig.start(mode=mode).tell(journal="B", given_up_through=day(0))
    rig.tell()
    assert rig.report(**DEADLINE)["status"] == "filled"


@everywhere
@pytest.mark.parametrize(
    ("news", "status"), [({}, "filled"), ({"journal": "B", "given_up_through": day(0)}, "expired")]
)
def test_an_executor_that_starts_with_its_agent_places_nothing_on_the_word_of_the_daemon_before(
    rig, mode, news, status
):
    rig.start(mode=mode, with_agent=True).send(**DEADLINE)
    rig.wait(20)
    assert rig.reports() == []
    rig.tell(**news)
    rig.wait(2)
    assert statuses(rig) == [status]
