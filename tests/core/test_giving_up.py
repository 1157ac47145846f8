"""Every horizon ends: its rest is pursued for a while, with few orders, and then given up."""

from decimal import Decimal

import pytest

from agent.core.engine import Engine
from agent.core.times import DAY, NEVER, SECOND
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, FIXED, SINGLE, Driver


def stuck(text=""):
    """An agent whose deadline order, at 100 s, has been rejected."""
    agent = Driver(CONFIRMED + text, live=True)
    agent.report(agent.deadline_order(), 100, 0)
    return agent


def reject_everything(agent, until_us):
    while (due_us := agent.engine.due_us) <= until_us:
        for order in agent.clock(due_us / SECOND):
            agent.report(order, due_us / SECOND, 0)
        assert agent.engine.due_us > due_us


def endings(agent):
    return [(result.outcome, result.cause, result.unconverted) for result in agent.results]


def closing_seconds(agent):
    return [event.time_us / SECOND for event in agent.events("horizon_closed")]


@pytest.mark.parametrize(
    ("text", "second"),
    [("", 200), ('orders.give_up_after = "70s"', 170), (SINGLE + 'orders.give_up_after = "2m"', 220)],
)
def test_a_rest_is_pursued_for_its_time_and_then_closes_short_with_an_alert(text, second):
    agent = stuck(text)
    reject_everything(agent, DAY)
    assert [order.time_us / SECOND for order in agent.orders] == [100, 102, 106, 114, 130, 162]
    assert [(order.quantity, order.reason, order.late) for order in agent.orders[1:]] == [(1, "deadline", True)] * 5
    assert endings(agent) == [("short", "time", 1)] and closing_seconds(agent) == [second]
    (alert,) = agent.events("warning")
    assert alert.time_us == second * SECOND and "1 BTC" in alert.message and "give_up_after" in alert.message
    assert agent.state.given_up == [0] and agent.engine.due_us == NEVER


def test_a_single_horizon_is_pursued_without_limit():
    agent = stuck(SINGLE)
    assert agent.engine.give_up_us(agent.state.settling[0]) is None and not agent.engine.done
    agent.report(agent.clock(10**8)[0], 10**8)
    assert endings(agent) == [("converted", None, 0)] and agent.engine.done


def test_a_retry_that_falls_due_at_the_limit_is_not_ordered():
    agent = stuck('orders.give_up_after = "2s"')
    assert agent.clock(102) == [] and endings(agent) == [("short", "time", 1)]


def test_each_ended_horizon_keeps_its_own_times():
    agent = stuck('orders.give_up_after = "150s"')
    agent.ticks((101, 101))
    _, second = agent.clock(200)
    agent.report(second, 200, 0)
    assert [order.horizon_start_us for order in agent.clock(202)] == [100 * SECOND]
    agent.clock(250)
    assert [result.start_us for result in agent.results] == [0] and len(agent.state.settling) == 1


def test_a_deadline_that_is_met_late_still_gets_its_attempts():
    agent = Driver(CONFIRMED, live=True)
    agent.ticks((0, 101))
    agent.report(agent.clock(1000)[0], 1000, 0)
    assert agent.engine.give_up_us(agent.state.settling[0]) == 1100 * SECOND and len(agent.clock(1002)) == 1


def test_a_changed_limit_applies_at_once():
    agent = stuck(SINGLE)
    agent.restart(CONFIRMED + SINGLE + 'orders.give_up_after = "10s"')
    assert agent.clock(110) == [] and endings(agent) == [("short", "time", 1)]


@pytest.mark.parametrize(("old", "new", "limit_us"), [("", SINGLE, 200 * SECOND), (SINGLE, "", None)])
def test_the_default_limit_is_that_of_the_schedule_under_which_the_horizon_ended(old, new, limit_us):
    agent = stuck(old)
    agent.restart(CONFIRMED + new)
    assert agent.engine.give_up_us(agent.state.settling[0]) == limit_us


@pytest.mark.parametrize(("text", "limit_us"), [("", 200 * SECOND), (SINGLE, None)])
def test_a_horizon_that_an_older_release_ended_is_pursued_from_its_deadline(text, limit_us):
    agent = stuck(text)
    (horizon,) = agent.state.settling
    horizon.pursued_from_us = horizon.repeats = None
    assert agent.engine.give_up_us(horizon) == limit_us


@pytest.mark.parametrize(("resumed", "limit"), [(199, 200), (200, 300), (900, 1000)])
def test_a_pause_that_outlasts_the_limit_does_not_cost_the_rest_its_attempts(resumed, limit):
    agent = stuck()
    agent.engine.pause()
    assert agent.clock(resumed) == [] and agent.results == []
    assert len(agent.command("resume", resumed)) == 1
    assert agent.engine.give_up_us(agent.state.settling[0]) == limit * SECOND


def test_a_resume_without_a_pause_puts_nothing_off():
    agent = stuck()
    assert agent.command("resume", 900) == [] and endings(agent) == [("short", "time", 1)]


@pytest.mark.parametrize("ending", ["on_clock", "finish"])
def test_an_empty_account_closes_the_horizon_so_that_a_later_deposit_is_left_alone(ending):
    agent = Driver(CONFIRMED + SINGLE, live=True)
    agent.ticks((0, 101))
    agent.report(agent.command(ending, 100)[0], 101, "0.4", exhausted=True)
    assert endings(agent) == [("short", "balance", Decimal("0.6"))] and closing_seconds(agent) == [101]
    assert agent.clock(10**6) == [] and agent.engine.done


def test_an_account_that_the_last_order_empties_has_converted_everything():
    agent = Driver(CONFIRMED, live=True)
    agent.report(agent.deadline_order(), 100, exhausted=True)
    assert endings(agent) == [("converted", None, 0)]


@pytest.mark.parametrize("reported", [1, 101])
def test_an_account_that_was_empty_before_the_deadline_ends_nothing(reported):
    agent = Driver(CONFIRMED, live=True)
    (early,) = agent.ticks((0, 150))
    agent.clock(reported)
    agent.report(early, reported, 0, exhausted=True)
    assert [order.quantity for order in agent.clock(103)] == [1] and agent.results == []


def test_abandon_gives_up_what_has_ended_and_leaves_the_open_horizon_alone():
    agent = stuck()
    agent.ticks((101, 101))
    assert agent.command("abandon", 101.5) == [] and endings(agent) == [("short", "abandon", 1)]
    assert closing_seconds(agent) == [101.5] and agent.engine.due_us == 200 * SECOND
    assert [order.horizon_start_us for order in agent.ticks((102, 150))] == [100 * SECOND]


def test_abandon_ends_a_deadline_that_a_pause_holds():
    agent = Driver(CONFIRMED, live=True)
    agent.ticks((0, 101))
    agent.engine.pause()
    agent.clock(100)
    agent.command("abandon", 101)
    assert endings(agent) == [("short", "abandon", 1)] and agent.command("resume", 102) == []


@pytest.mark.parametrize(
    ("length", "cause", "patience"), [(100, "abandon", 5), (100, "time", 100), (1000, "time", 180), (2, "time", 5)]
)
def test_an_order_that_is_still_out_is_waited_for_and_then_the_horizon_closes_unconfirmed(length, cause, patience):
    schedule = f'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "{length}s"; '
    agent = Driver(CONFIRMED + schedule, FIXED + BLIND, live=True)
    agent.executor(0)
    agent.ticks((0, 101))
    agent.clock(length)
    agent.command("abandon" if cause == "abandon" else "on_clock", 2 * length)
    agent.engine.pause()
    assert agent.results == agent.engine.abandonable == [] and agent.state.given_up == [0]
    assert agent.engine.due_us == (2 * length + patience) * SECOND
    agent.clock(2 * length + patience)
    assert endings(agent) == [("unconfirmed", cause, 1)] and closing_seconds(agent) == [2 * length + patience]
    assert "check the account" in agent.events("warning")[0].message


@pytest.mark.parametrize(("quantity", "outcome"), [(1, "converted"), (0, "short")])
@pytest.mark.parametrize("online", [True, False])
def test_a_report_after_giving_up_still_counts_and_causes_no_order(online, quantity, outcome):
    agent = Driver(CONFIRMED, live=True)
    agent.executor(0, online=online)
    order = agent.deadline_order()
    agent.command("abandon", 101)
    assert endings(agent) == ([] if online else [("unconfirmed", "abandon", 1)])
    agent.report(order, 102, quantity, exhausted=True)
    assert endings(agent)[-1] == (outcome, "abandon", 1 - quantity) and closing_seconds(agent)[-1] == 102
    assert agent.clock(150) == []


def test_without_an_executor_no_report_is_waited_for():
    agent = Driver(CONFIRMED, live=True)
    agent.deadline_order()
    agent.clock(200)
    assert endings(agent) == [("unconfirmed", "time", 1)] and closing_seconds(agent) == [200]


def test_a_journal_that_takes_over_drops_all_that_it_had_in_hand():
    agent = stuck()
    agent.executor(100, journal=None)
    agent.ticks((101, 130), (101.2, 99))
    agent.state.skipped_until_us = 1
    assert agent.take(agent.engine.take_over(450 * SECOND, "new", 102 * SECOND)) == []
    assert endings(agent) == [("unconfirmed", "journal", 1)] * 2 and closing_seconds(agent) == [102, 102]
    assert agent.results[1].at_deadline_ratio == 130 / 99
    state = agent.state
    assert (state.horizons, state.unconfirmed, state.given_up) == ([], [], [0, 100 * SECOND])
    assert (state.journal_id, state.orders_given, state.given_up_through_us) == ("new", 2, 450 * SECOND - 1)
    assert state.is_given_up(400 * SECOND) and not state.is_given_up(450 * SECOND)  # it never knew of the first
    assert state.start_us is state.skipped_until_us is None
    agent.restart()
    assert agent.ticks((499, 150)) == [] and agent.ticks((500, 150))[0].horizon_start_us == 500 * SECOND


def test_taking_over_keeps_an_earlier_cause_and_frees_no_time_that_was_used():
    agent = Driver(CONFIRMED, live=True)
    agent.executor(0)
    agent.deadline_order()
    agent.command("abandon", 101)
    agent.engine.take_over(50 * SECOND, "new", 102 * SECOND)
    agent.clock(106)
    assert endings(agent) == [("unconfirmed", "abandon", 1)]
    assert agent.state.used_until_us == 100 * SECOND


@pytest.mark.parametrize("until", [20, 30, 500])
def test_a_new_journal_that_takes_over_a_single_horizon_does_not_open_another(until):
    agent = Driver(SINGLE + 'horizon.length = "100s"', FIXED + BLIND, live=True)
    agent.state.prepare(None, agent.terms)
    agent.engine.begin(30 * SECOND)
    agent.engine.take_over(until * SECOND, "new", 30 * SECOND)
    agent.restart(SINGLE + 'horizon.length = "100s"')
    assert agent.engine.done and agent.ticks((40, 150), (600, 150)) == []
    assert agent.state.orders_given == 1  # a journal that has given no orders would have no claim on that time


def test_giving_up_many_horizons_at_once_covers_them_all_and_no_later_one():
    agent = Driver(CONFIRMED + 'orders.give_up_after = "1d"', live=True)
    agent.ticks(*((100 * index, 101) for index in range(25)))
    assert not agent.state.is_given_up(0)
    agent.command("abandon", 2401)
    agent.state.given_up = []
    assert [agent.state.is_given_up(100 * index * SECOND) for index in range(25)] == [True] * 24 + [False]


def test_giving_up_another_journals_time_never_takes_back_what_was_given_up():
    agent = Driver(CONFIRMED, live=True)
    for until_s in (200, 100):
        agent.engine.give_up_before(until_s * SECOND)
    assert (agent.state.given_up_through_us, agent.state.used_until_us) == (200 * SECOND - 1, 200 * SECOND)


def test_a_position_that_another_journal_traded_live_is_live():
    agent = Driver(CONFIRMED, live=True)
    assert agent.engine.note_traded_live(0) == [] and agent.state.mode == "live"


@pytest.mark.parametrize("other", [None, "repeats", "has a start", "gave earlier orders", "has taken over"])
def test_only_a_single_horizon_that_began_with_this_journal_is_its_sole_one(other):
    start = "horizon.start = 1970-01-01T00:00:00Z; " * (other == "has a start")
    settings = config(f"{FIXED}{BLIND}{start}horizon.repeat = {str(other == 'repeats').lower()}")
    engine = Engine(settings.terms, live=True)
    engine.begin(0)
    assert engine.on_tick(0, 130) and engine.state.orders_given == 1
    engine.state.orders_given += other == "gave earlier orders"
    engine.state.given_up_through_us = -1 if other == "has taken over" else None
    assert engine.is_in_sole_horizon == (other is None)
