"""The owner's limit on the price, and carrying over."""

from decimal import Decimal

import pytest

from agent.core.times import SECOND
from tests.support.engine import BUYING, CONFIRMED, SINGLE, Driver

LIMIT, CARRY = "position.limit_price = 130; ", "position.carry = true; "


def warnings(agent):
    return [each.message for each in agent.events("warning")]


def test_the_first_order_that_is_held_back_is_told_once_and_goes_when_the_price_allows():
    agent = Driver(LIMIT)
    assert not agent.ticks((0, 101), (10, 125), (11, 129.99))
    (told,) = warnings(agent)
    assert "holding an order back" in told and "nothing is sold below 130" in told
    (order,) = agent.ticks((12, 130))
    assert order.limit == 130 and not agent.state.horizon.guarantee_holds


def test_the_opening_says_what_it_does_to_the_guarantee_unless_the_bounds_keep_it_idle():
    for limit, is_said in ((130, True), (100, False)):
        agent = Driver(f"position.limit_price = {limit}")
        agent.ticks((0, 101))
        assert ("the guarantee is void" in agent.events("horizon_opened")[0].message) == is_said


def test_a_deadline_that_it_would_spoil_is_told_well_before():
    agent = Driver(LIMIT)
    agent.ticks((0, 101), (74, 101))
    assert not warnings(agent)
    agent.ticks((75, 101), (80, 101), (90, 101))
    assert ["would spoil the deadline, which is in 25s" in each for each in warnings(agent)] == [True]


@pytest.mark.parametrize(
    ("text", "bad", "good"), [(LIMIT, 101, 131), (BUYING + "position.limit_price = 120; ", 149, 119)]
)
def test_it_wins_over_the_deadline_and_finish_and_the_rest_goes_once_the_price_is_back(text, bad, good):
    for end in (lambda agent: agent.clock(100), lambda agent: agent.command("finish", 99.5)):
        agent = Driver(text + SINGLE)
        agent.ticks((0, bad), (99, bad))
        assert not end(agent) and not agent.ticks((120, bad), (150, bad)) and not agent.results
        (order,) = agent.ticks((160, good), (162, good))
        assert order.price == good and agent.results[0].outcome == "converted"


def test_live_without_a_price_the_deadlines_order_goes_out_with_the_limit_in_it():
    agent = Driver(LIMIT + CONFIRMED, live=True)
    agent.ticks((0, 101))
    agent.engine.note_feed(stale=True)
    (order,) = agent.clock(100)
    assert (order.stale, order.limit) == (True, 130)


def test_without_carry_a_held_rest_is_given_up_after_one_more_horizon():
    agent = Driver(LIMIT)
    agent.ticks(*((second, 101) for second in range(0, 210, 5)))
    first = agent.results[0]
    assert (first.outcome, first.cause, first.carried_out, agent.state.horizon.quantity) == ("short", "limit", 0, 1)


def test_a_held_rest_is_carried_and_not_pursued():
    agent = Driver(LIMIT + CARRY)
    agent.ticks((0, 101), (99, 101), (100, 101))
    assert (agent.results[0].carried_out, agent.state.settling, agent.state.carried) == (1, [], 0)
    assert "do not convert it by hand" in warnings(agent)[-1]
    agent.ticks((150, 150), (200, 101))
    assert [(each.converted, each.carried_in) for each in agent.results] == [(0, 0), (2, 1)]


def test_no_more_than_three_quantities_pile_up_and_the_rest_is_said_to_be_dropped():
    agent = Driver(LIMIT + CARRY)
    agent.ticks(*((second, 101) for second in range(0, 601, 10)))
    assert [each.carried_out for each in agent.results] == [1, 2, 3, 3, 3, 3] and agent.state.horizon.quantity == 4
    assert "the other 1 BTC is dropped" in warnings(agent)[-1]


def test_what_the_cap_has_no_room_for_waits():
    agent = Driver(LIMIT + CARRY)
    agent.engine.note_cap(Decimal("1.5"))
    agent.ticks((0, 101), (99, 101), (100, 101))
    assert (agent.state.horizon.quantity, agent.state.carried) == (Decimal("1.5"), Decimal("0.5"))
    agent.restart()
    agent.ticks((150, 150), (200, 150), (300, 150))
    assert [each.converted for each in agent.results] == [0, Decimal("1.5"), Decimal("1.5")]


def test_what_an_empty_account_leaves_joins_a_horizon_that_has_opened_already():
    agent = Driver(CARRY + CONFIRMED)
    order = agent.deadline_order()
    agent.ticks((100.5, 101))
    assert agent.state.horizon.quantity == 1
    agent.report(order, 101, "0.25", exhausted=True)
    assert (agent.state.horizon.quantity, agent.state.horizon.carried_in) == (Decimal("1.75"), Decimal("0.75"))
    assert "0.75 BTC has joined" in agent.events("horizon_changed")[0].message and not agent.state.settling


def test_dust_is_carried():
    agent = Driver(CARRY + CONFIRMED + "market.min_quantity = 0.01")
    agent.report(agent.deadline_order(), 100.1, "0.995")
    agent.ticks((101, 101))
    assert agent.results[0].outcome == "converted" and agent.state.horizon.quantity == Decimal("1.005")


def test_what_is_unconfirmed_is_never_carried_not_even_by_its_late_report():
    agent = Driver(CARRY + CONFIRMED)
    order = agent.deadline_order()
    agent.ticks((101, 101), (160, 101))
    assert (agent.results[0].outcome, agent.results[0].carried_out) == ("unconfirmed", 0)
    agent.report(order, 170, 0)
    assert (agent.state.carried, agent.state.horizon.quantity) == (0, 1)


@pytest.mark.parametrize("command", ["cancel", "abandon"])
def test_what_the_owner_gives_up_is_not_carried(command):
    agent = Driver(CARRY + CONFIRMED)
    if command == "abandon":
        agent.report(agent.deadline_order(), 100.1, 0)
    else:
        agent.ticks((0, 101))
    agent.command(command, 100.2 if command == "abandon" else 50)
    agent.ticks((101, 101))
    assert (agent.results[0].carried_out, agent.state.horizon.quantity) == (0, 1)


def test_what_practice_has_left_is_not_converted_for_real():
    agent = Driver(LIMIT + CARRY + CONFIRMED, live=True)
    agent.executor(0, "paper")
    agent.report(agent.ticks((0, 131))[0], 1, mode="paper")
    agent.ticks((99, 101), (100, 101))
    assert agent.state.horizon.quantity > 1
    agent.executor(110, "live")
    assert agent.state.horizon.quantity == 1 and any("is dropped" in each for each in warnings(agent))


def test_lifting_the_limit_sends_a_held_rest_at_once():
    agent = Driver(LIMIT + SINGLE)
    agent.ticks((0, 101), (99, 101), (105, 101))
    agent.take(agent.engine.amend_limit(None, 105 * SECOND))
    (order,) = agent.clock(105)
    assert (order.quantity, order.limit) == (1, None)
