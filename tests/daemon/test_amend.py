"""The commands `amend` and `cancel`, and a config that has changed under an open horizon."""

from decimal import Decimal

import pytest

from agent.core.planning import horizon_cautions
from agent.core.times import SECOND
from agent.daemon.commands import obey
from agent.daemon.resume import resume
from agent.mqtt.messages import CommandMessage, ExecutorStatus
from agent.output.waiting_changes import OpenTerms, waiting_changes
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, FIXED, SHORT, Driver

TREASURY = CONFIRMED + "position.quantity = 25; "
EXECUTOR = ExecutorStatus(state="online", cap="30", limit_price="100")


def opened(text="", price=125):
    agent = Driver(TREASURY + text)
    agent.ticks((0, price))
    return agent


def send(agent, second, command="amend", **fields):
    agent.take(obey(agent.engine, CommandMessage(command=command, **fields), second * SECOND, EXECUTOR))
    return agent.events("reply")[-1].message


def finish(agent, price=101):
    agent.ticks((99, price))
    for order in agent.clock(100):
        agent.report(order, 100.1)
    return agent.results[0]


def test_a_lower_quantity_counts_what_has_traded_survives_a_restart_and_is_for_one_horizon():
    agent = opened()
    agent.report(agent.orders[0], 1)
    assert "The horizon's quantity is 15 BTC" in send(agent, 2, quantity="15")
    agent.restart()
    assert (finish(agent).outcome, agent.results[0].converted) == ("converted", 15)
    agent.ticks((101, 101))
    assert agent.state.horizon.quantity == 25


@pytest.mark.parametrize(("filled", "in_all"), [(None, None), (0, 2), (1, 2)])
def test_an_order_that_is_out_may_still_trade_and_what_it_misses_is_not_ordered_again(filled, in_all):
    agent = opened()
    (order,) = agent.orders
    assert "may still trade" in send(agent, 2, quantity="2")
    agent.report(order, 3, filled)
    assert (finish(agent).outcome, agent.results[0].converted) == ("converted", in_all or order.quantity)


def test_a_higher_quantity_joins_as_a_deposit_does():
    agent = opened()
    agent.report(agent.orders[0], 1)
    agent.ticks((1.5, 101))
    assert "closes short" in send(agent, 2, quantity="30")
    result = finish(agent)
    assert result.converted == 30 and result.best_price == pytest.approx((25 * 125 + 5 * 101) / 30)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"quantity": "31"}, "no command can raise that"),
        ({"quantity": "0"}, "cancel it"),
        ({"quantity": "1.000000001"}, "whole number of lots"),
        ({"limit_price": "99"}, "no command can loosen that"),
        ({"limit_price": None}, "no command can loosen that"),
        ({"quantity": "10", "limit_price": "99"}, "no command can loosen that"),
        ({}, "needs a quantity or a limit_price"),
    ],
)
def test_what_cannot_be_done_changes_nothing(fields, cause):
    agent = opened("position.limit_price = 100")
    with pytest.raises(ValueError, match=cause):
        send(agent, 2, **fields)
    assert (agent.state.horizon.quantity, agent.state.horizon.limit.price) == (25, 100)


def test_a_tighter_limit_holds_at_once():
    agent = opened(price=101)
    assert "Nothing is sold below 140" in send(agent, 2, limit_price="140")
    assert not agent.ticks((3, 139)) and agent.ticks((4, 140))


def test_cancel_waits_for_the_report_keeps_the_trade_and_raises_no_alarm():
    agent = opened()
    (order,) = agent.orders
    agent.executor(1)
    send(agent, 2, "cancel")
    assert not agent.results and not agent.ticks((3, 150))
    agent.report(order, 4)
    (result,) = agent.results
    assert (result.cause, result.converted, result.needs_a_person) == ("cancel", order.quantity, False)
    assert not agent.ticks((99, 150)) and agent.ticks((100, 150))


def test_a_changed_quantity_waits_and_names_its_command_until_that_is_given():
    agent, lowered = opened(), config(FIXED + SHORT + BLIND + CONFIRMED + "position.quantity = 15")
    (said,) = waiting_changes(lowered, OpenTerms.of(agent.state.horizon))
    assert "keeps its 25 BTC" in said and "`ota ctl amend --quantity 15`" in said
    send(agent, 2, quantity="15")
    for terms in (lowered, agent.terms):
        assert not waiting_changes(terms, OpenTerms.of(agent.state.horizon))


def test_a_changed_limit_applies_from_the_next_start_of_the_agent():
    agent = opened(price=101)
    wanted = config(FIXED + SHORT + BLIND + TREASURY + "position.limit_price = 140").terms
    engine = resume(wanted, agent.terms, agent.state, 2 * SECOND, load_pace=lambda _: None).engine
    assert engine.state.horizon.limit.price == Decimal(140) and not engine.last_horizon


def test_a_budget_that_is_lowered_under_what_is_spent_and_raised_again_is_that_budget():
    agent = Driver(
        CONFIRMED + 'position.side = "buy"; position.quantity = 25; position.fee_included = true; market.fee = 0.25'
    )
    agent.report(agent.ticks((0, 115))[0], 1)
    send(agent, 2, quantity="1")
    send(agent, 3, quantity="20")
    assert (agent.state.horizon.budget, agent.state.horizon.quantity) == (20, 16)


def test_a_limit_that_the_config_puts_in_place_of_an_amended_one_is_told():
    agent = opened(price=101)
    send(agent, 2, limit_price="120")
    wanted = config(FIXED + SHORT + BLIND + TREASURY + "position.limit_price = 110").terms
    (event,) = resume(wanted, agent.terms, agent.state, 3 * SECOND, load_pace=lambda _: None).events
    assert "nothing is sold below 110" in event.message and "in place of 120" in event.message


def test_a_single_horizon_is_not_told_to_wait_for_a_next():
    once = f"{FIXED}{BLIND}{CONFIRMED}horizon.start = 1970-01-01T00:00:00Z; horizon.end = 1970-01-01T01:00:00Z; "
    agent = Driver("position.quantity = 25", once)
    agent.ticks((0, 101))
    wanted = config(f"{once}position.quantity = 15").terms
    (event,) = resume(wanted, agent.terms, agent.state, 2 * SECOND, load_pace=lambda _: None).events
    assert "amend --quantity 15" in event.message and "next" not in event.message and "finish" not in event.message


def test_a_target_is_not_given_so_little_that_all_goes_at_once_and_it_is_missed():
    agent = opened("position.target = 2000", price=110)
    with pytest.raises(ValueError, match=r"needs 18\.5\d* BTC in all.*cancel"):
        send(agent, 2, quantity="18")
    assert "may not be enough for the target" in send(agent, 3, quantity="19")
    assert "may not be enough" not in send(agent, 4, quantity="24") and not agent.ticks((5, 110))


def test_the_notes_on_a_plan_name_the_amended_limit():
    agent = opened("position.limit_price = 101")
    send(agent, 2, limit_price="120")
    (note,) = horizon_cautions(agent.state.horizon, agent.terms)
    assert "Nothing is sold below 120" in note
