"""What the messages say of resting orders."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.notify.joint import Part, joint_message
from tests.reports.makers import Makers
from tests.support import doc_block


async def test_the_opening_message_names_the_prices_that_count_and_promises_nothing_of_the_first():
    room = Makers()
    room.quote(105)
    (opened,) = room.letters
    assert "counts are those from 5 Jan 2026 00:00:12 UTC to 5 Jan 2026 00:01:28 UTC." in opened.body
    assert "one-way rests only its next order" in opened.body and "With a first price" not in opened.body


async def test_the_closing_message_has_the_maker_share_and_the_saving():
    closed = Makers().convert(share=1).letters[-1]
    assert doc_block("docs/messages.md", "Of the 1 BTC") in closed.body
    assert "as if its orders had rested too" in closed.body and "Outside the first" not in closed.body


async def test_a_peak_in_a_window_breaks_no_promise_and_unfilled_orders_make_no_message():
    room = Makers().after_a_peak()
    assert room.titles == ["A horizon has opened", "Sold 1 BTC", "The horizon is converted"]
    assert room.journal.results()[0].orders > 1 and room.alerts == []
    assert room.letters[-1].body.endswith(
        "The best price was 149.00 USD, and you got 67.7% of what that would have brought. Outside the first and the "
        "last 12s, which the promise leaves out, it was 101.00 USD, and you got 100%. The promise of 86.2% was kept."
    )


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
    assert body.splitlines()[1] == "25% of the USD traded as a maker, which saved 0.42 USD in fees."
