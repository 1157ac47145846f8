"""A position whose every order is rejected makes a bounded number of them."""

from agent.core.times import DAY, HOUR, SECOND, WEEK, YEAR
from tests.support.engine import BLIND, CONFIRMED, FIXED, SINGLE, Driver

WEEKLY = 'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "7d"; '
# The first 35 waits are 2, 4, ... 256 s, then sixteen of 5 minutes, then 5, 10, ... 55 minutes. The others are an hour.
FIRST_WAITS_US = (510 + 16 * 300 + 66 * 300) * SECOND


def attempts_within(length_us):
    return 1 + 35 + (length_us - FIRST_WAITS_US) // HOUR


def run(text, until_us):
    agent = Driver(CONFIRMED + WEEKLY + text, FIXED + BLIND, live=True)
    tick_us = 0
    while (now_us := min(tick_us, agent.engine.due_us)) <= until_us:
        second = now_us / SECOND
        orders = agent.clock(second)
        if now_us == tick_us:
            orders, tick_us = orders + agent.ticks((second, 101)), tick_us + DAY
        for order in orders:
            agent.report(order, second, 0)
    return agent


def test_a_single_horizon_that_is_stuck_for_a_year_orders_about_once_an_hour():
    agent = run(SINGLE, WEEK + YEAR)
    assert len(agent.orders) == attempts_within(YEAR) == 8789 and agent.results == []


def test_weekly_horizons_that_are_stuck_for_a_year_do_not_pile_up():
    agent = run("", 53 * WEEK)
    assert [result.orders for result in agent.results] == [attempts_within(WEEK)] * 52
    assert {result.outcome for result in agent.results} == {"short"} and len(agent.state.settling) == 1
