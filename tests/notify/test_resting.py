"""What the messages say of resting orders."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.notify.joint import Part, joint_message
from tests.reports.makers import Makers


async def test_the_opening_message_has_a_floor_that_does_not_count_on_the_first_price():
    room = Makers()
    room.quote(140)
    (opened,) = room.letters
    assert opened.body.endswith("The floor is 99.50 USD, unless the price falls below 100.00 USD.")


async def test_the_closing_message_has_the_maker_share_and_the_saving():
    closed = Makers().convert(share=1).letters[-1]
    assert "Of the 1 BTC, 100% traded as a maker, which saved 0.42 USD in fees." in closed.body
    assert "as if its orders had rested too" in closed.body


async def test_a_peak_in_a_window_breaks_no_promise_and_unfilled_orders_make_no_message():
    room = Makers().after_a_peak()
    assert room.titles == ["A horizon has opened", "The horizon is converted"]
    assert room.journal.results()[0].orders > 1 and room.alerts == []
    assert room.journal.results()[0].best_price == 149 and "guarantee" not in room.letters[-1].body


@pytest.mark.parametrize("has_crossed", [False, True])
async def test_only_an_order_that_should_have_filled_is_the_last_miss(has_crossed):
    room = Makers()
    room.quote(105)
    room.until(100 if has_crossed else 97)
    if has_crossed:
        room.reject("the market is closed")
    assert room.runtime.notifications._observer._last_miss == "the market is closed" * has_crossed


async def test_a_joint_message_weighs_the_shares_by_cash():
    room = Makers().convert(share=1)
    letter = room.letters[-1]
    trades = letter.news.trades
    taker = replace(trades, symbol="ETH/USD", cash=3 * trades.cash, given_as_maker=Decimal(0), cash_saved=Decimal(0))
    other = replace(letter, news=replace(letter.news, agent="eth", trades=taker))
    _, body = joint_message([Part(room.desk.queue, letter), Part(room.desk.queue, other)])
    assert body.splitlines()[2] == "25% of the USD traded as a maker, which saved 0.42 USD in fees."
