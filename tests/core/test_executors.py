"""What the engine makes of its executor: whether one is there, where it trades, and whether it keeps up."""

from decimal import Decimal

import pytest

from agent.core.modes import is_more_real, may_settle
from agent.core.times import SECOND
from tests.support.engine import CONFIRMED, SINGLE, Driver

MODES = ("paper", "sandbox", "exchange", "live")


@pytest.mark.parametrize(
    ("position", "settling", "more_real"),
    [
        (None, MODES, MODES),
        ("paper", MODES, MODES[1:]),
        ("sandbox", MODES[1:], ("live",)),
        ("exchange", MODES[1:], ("live",)),
        ("live", ("exchange", "live"), ()),  # an executor of version 0.1.0 cannot say more than "exchange"
    ],
)
def test_a_position_only_moves_towards_real_money(position, settling, more_real):
    assert tuple(mode for mode in MODES if may_settle(mode, position)) == settling
    assert tuple(mode for mode in MODES if is_more_real(mode, position)) == more_real


@pytest.mark.parametrize(("online", "mode"), [(True, "live"), (False, None)])
def test_a_position_takes_the_mode_of_the_executor_that_is_there_for_its_first_order(online, mode):
    agent = Driver(CONFIRMED, live=True)
    agent.ticks((0, 101))
    agent.executor(1, online=online)
    assert agent.state.mode is None
    agent.ticks((2, 130), (3, 140))
    assert (agent.state.mode, agent.state.orders_given) == (mode, 2)


def test_a_live_executor_that_comes_after_an_order_may_be_trading_it():
    agent = Driver(CONFIRMED, live=True)
    agent.ticks((0, 130))
    agent.executor(1)
    assert agent.state.mode == "live"


def test_a_paper_executor_does_not_take_a_live_position_back_to_paper():
    agent = Driver(CONFIRMED, live=True)
    agent.report(agent.ticks((0, 130))[0], 1, "0.1")
    agent.executor(2, "paper")
    assert len(agent.ticks((5, 140))) == 1
    assert (agent.state.mode, agent.state.horizon.converted) == ("live", Decimal("0.1"))


def test_the_first_executor_is_the_first_that_said_it_trades_on_an_exchange():
    agent = Driver(live=True)
    for mode in (None, "paper", "sandbox", "live"):
        agent.executor(0, mode, journal=f"journal of {mode}")
    assert agent.state.first_executor == "journal of sandbox"


def test_the_latest_executor_is_not_displaced_by_the_last_will_of_the_one_before():
    agent, latest = Driver(live=True), []
    for journal, online in [("first", False), ("second", True), ("first", False)]:
        agent.executor(0, online=online, journal=journal)
        latest.append(agent.state.last_executor)
    assert latest == ["first", "second", "second"]


@pytest.mark.parametrize(("pretend", "words"), [("paper", "on paper"), ("sandbox", "in a sandbox")])
def test_pretend_fills_are_converted_again_once_the_position_trades_live(pretend, words):
    agent = Driver(CONFIRMED, live=True)
    agent.report(agent.ticks((0, 150))[0], 1, mode=pretend)
    agent.executor(2)
    (warning,) = agent.events("warning")
    assert warning.time_us == 2 * SECOND and "now trades live" in warning.message
    assert f"1 BTC that this horizon converted {words}" in warning.message
    (again,) = agent.ticks((3, 150))
    agent.report(again, 4, price=149)
    agent.clock(100)
    (result,) = agent.results
    assert (result.converted, result.proceeds, result.mode, result.interrupted) == (1, 149, "live", True)


def test_a_live_report_drops_the_paper_fills_of_an_ended_horizon_too():
    agent = Driver(CONFIRMED, live=True)
    (first,) = agent.ticks((0, 130))
    agent.report(first, 1, mode="paper")
    agent.report(agent.clock(100)[0], 101)
    assert agent.results == [] and [order.quantity for order in agent.clock(101)] == [first.quantity]


def test_the_fills_of_a_released_executor_still_count_after_its_upgrade():
    agent = Driver(CONFIRMED, live=True)
    agent.report(agent.ticks((0, 150))[0], 1, mode="exchange")
    agent.executor(2)
    assert agent.state.mode == "live" and agent.ticks((3, 150)) == agent.events("warning") == []


def test_an_order_that_paper_never_answered_is_not_left_for_the_live_executor():
    agent = Driver(live=True)
    agent.executor(0, "paper")
    agent.deadline_order()
    agent.executor(101, "paper", online=False)
    assert [result.outcome for result in agent.results] == ["unconfirmed"]
    assert agent.events("horizon_closed")[0].time_us == 101 * SECOND
    agent.executor(102)
    assert (agent.state.given_up, agent.state.unconfirmed) == ([0], [])


@pytest.mark.parametrize("mode", ["live", None])
def test_assumed_settlement_waits_for_an_executors_report_and_orders_a_rejected_sale_again(mode):
    agent = Driver(live=True)
    agent.executor(0, mode)
    order = agent.deadline_order()
    agent.executor(100, mode)
    assert agent.results == [] and agent.state.settling[0].expecting == [1]
    agent.report(order, 101, 0)
    assert agent.engine.due_us == 103 * SECOND
    agent.report(agent.clock(103)[0], 104, price=100)
    assert [(result.outcome, result.proceeds) for result in agent.results] == [("converted", 100)]
    assert agent.events("horizon_closed")[0].time_us == 104 * SECOND


def test_assumed_settlement_waits_for_a_live_executor_that_is_away():
    agent = Driver(live=True)
    agent.executor(0)
    agent.restart()
    order = agent.deadline_order()
    agent.executor(101, online=False)
    assert agent.results == []
    agent.report(order, 102, 0, exhausted=True)
    assert [(result.outcome, result.cause) for result in agent.results] == [("short", "balance")]


def test_what_paper_misses_under_assumed_settlement_is_not_ordered_again():
    """A subscriber of the user's own may have traded the order for real."""
    agent = Driver(live=True)
    agent.executor(0, "paper")
    agent.report(agent.deadline_order(), 101, "0.99", mode="paper")
    assert agent.clock(150) == []
    assert [(result.outcome, result.unconverted) for result in agent.results] == [("short", Decimal("0.01"))]


def test_a_report_for_a_horizon_that_is_no_longer_kept_changes_nothing():
    agent = Driver(CONFIRMED, live=True)
    order = agent.deadline_order()
    agent.report(order, 101)
    before = list(agent.outputs)
    agent.report(order, 102, 0)
    assert agent.outputs == before


@pytest.mark.parametrize(
    ("was_online", "online", "wait", "due"),
    [(False, True, 61, 0), (False, True, 60, 60), (True, True, 61, 61), (False, False, 61, 61)],
)
def test_an_executor_that_comes_back_cuts_a_long_wait_short(was_online, online, wait, due):
    agent = Driver(CONFIRMED + SINGLE, live=True)
    agent.executor(0, online=was_online)
    agent.report(agent.deadline_order(), 100, 0)
    agent.state.settling[0].retry_us = (200 + wait) * SECOND
    agent.executor(200, online=online)
    assert agent.engine.due_us == (200 + due) * SECOND


def behind():
    """An agent whose executor has been behind while the price rose to 140."""
    agent = Driver(CONFIRMED, live=True)
    agent.ticks((0, 101))
    agent.engine.note_backlog(True, SECOND)
    assert agent.ticks((80, 120), (85, 130), (90, 140)) == []
    return agent


def test_what_the_rule_wanted_during_a_backlog_comes_as_one_order():
    (merged,) = behind().engine.note_backlog(False, 91 * SECOND)
    (at_once,) = Driver().ticks((0, 140))
    assert (merged.quantity, merged.price, merged.time_us) == (at_once.quantity, 140, 91 * SECOND)


def test_a_backlog_does_not_hold_the_deadline():
    assert [order.quantity for order in behind().clock(100)] == [1]


def test_there_is_no_catching_up_at_a_doubtful_price_or_after_the_deadline():
    assert behind().engine.note_backlog(False, 100 * SECOND) == []
    agent = behind()
    agent.engine.note_doubt(True)
    assert agent.engine.note_backlog(False, 91 * SECOND) == []
    agent.engine.note_doubt(False)
    assert agent.engine.note_backlog(False, 92 * SECOND) == []  # the backlog had ended already
    assert len(agent.ticks((93, 140))) == 1
