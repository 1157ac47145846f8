"""Targets, carried amounts, and horizons that are open or cancelled, in the statement and on the phone."""

import pytest

from agent.mqtt.messages import CommandMessage
from tests.reports.test_statement import DAILY, a_day
from tests.support.newsroom import Newsroom


async def test_the_trades_of_an_open_horizon_are_in_the_total_and_stay_there_when_it_is_cancelled(run):
    room = Newsroom(DAILY + "position.quantity = 25")
    room.quote(130)
    (order,) = room.unreported
    room.fill()
    for is_cancelled in (False, True):
        if is_cancelled:
            room.hear("commands", CommandMessage(command="cancel"))
        (total,) = run("report", "--json")["totals"]
        assert total["converted"] == float(order.quantity)
        assert total["proceeds"] == pytest.approx(130 * float(order.quantity) - 0.1)
    assert "was cancelled" in run("report") and room.titles[-1] == "The horizon is cancelled" and not room.alerts


async def test_a_target_is_told_by_what_has_arrived(run):
    room = Newsroom(DAILY + "position.quantity = 40; position.target = 3000")
    a_day(room, 101, 110, fee="0")
    (horizon,) = run("report", "--json")["horizons"]
    assert (horizon["target"], horizon["outcome"], horizon["unconverted"]) == (3000, "converted", 0)
    assert horizon["proceeds"] == pytest.approx(3000.3, abs=0.001)
    assert "Getting 3,000.00 USD for at most 40 BTC" in room.letters[0].body and "30.61 BTC" in room.letters[0].body
    for text in (run("report"), room.letters[-1].body):
        assert "The target of 3,000.00 USD is met: 3,000.30 USD has arrived" in text


async def test_what_is_carried_counts_as_unconverted_only_where_it_ends_up(run):
    room = Newsroom(DAILY + "position.limit_price = 105; position.carry = true")
    a_day(room, 101, 101)
    a_day(room, 101, 110)
    statement = run("report", "--json")
    assert [(each["carried_in"], each["converted"]) for each in statement["horizons"]] == [(0, 0), (1, 2)]
    assert statement["totals"][0]["unconverted"] == 0 and "1 BTC was carried over" in run("report")
    assert any("do not convert it by hand" in each.body for each in room.letters)
