"""Messages and the statement give the same figures, and only those that the account and the prices bear out."""

import re
from decimal import Decimal

import pytest

from agent.mqtt.messages import CommandMessage
from tests.reports.test_statement import DAILY, a_day
from tests.support.engine import CONFIRMED
from tests.support.newsroom import Newsroom

SHORT = CONFIRMED + 'horizon.length = "100s"; horizon.repeat = false; orders.give_up_after = "40s"; '
BUYER = "market.fee = 0.008; position.side = 'buy'; position.quantity = 100; position.fee_included = true; "


def opened(text, price):
    room = Newsroom(SHORT + text)
    room.executor()
    room.quote(price)
    return room


@pytest.mark.parametrize(
    ("text", "first", "last", "worst"),
    [(BUYER + "position.min_order = 20", 149.99, 149.99, "150"), ("position.min_order = 0.2", 100.01, 100.01, "100")],
)
async def test_the_floor_holds_for_a_horizon_that_leaves_dust(text, first, last, worst):
    room = opened(text, first)
    room.price = last
    room.wait(100, step=10)
    (order,) = room.unreported
    room.fill(status="partial", quantity=f"{Decimal(order.quantity) * Decimal('0.96'):.8f}", price=worst, fee="0")
    (result,) = room.journal.results()
    assert result.outcome == "converted" and result.dust
    assert Decimal("0.9") * result.proceeds < room.letters[0].news.outlook.worst <= result.proceeds


@pytest.mark.parametrize("text", ["position.quantity = 456.789", BUYER + "position.min_order = 2"])
async def test_the_floor_is_the_same_on_the_phone_and_in_the_status(text):
    room = opened(text, 123.45)
    floor = re.search(r"The floor is (\S+ \w+),", room.letters[0].body)[1]
    assert f"brings at least {floor} if" in room.runtime.state_message().plan.after_costs


async def test_a_cancelled_horizon_is_called_so_and_has_no_comparison_and_no_guarantee(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105, fee="1.05")
    room.quote(130)
    room.fill()
    room.hear("commands", CommandMessage(command="cancel"))
    assert "TWAP" not in room.letters[-1].body and room.letters[-1].news.lead is None
    text, (_, cancelled) = run("report"), run("report", "--json")["horizons"]
    assert re.search(r"7 Jan 2026 00:00 UTC +cancelled .*( +–){4} +does not apply", text)
    assert "The closed horizons that can be compared brought 103.95 USD: 0.99 USD" in text
    assert (cancelled["outcome"], cancelled["twap_received"]) == ("short", None)


async def test_twap_ends_where_a_horizon_was_finished_early(run):
    room = opened("", 101)
    room.wait(20, step=10)
    room.hear("commands", CommandMessage(command="finish"))
    room.fill()
    assert "(TWAP) until the horizon was finished early, and the rest then, would" in room.letters[-1].body
    assert "was finished early, so TWAP converts its rest at that moment too" in run("report")


async def test_twap_is_said_to_rest_on_the_prices_seen_after_a_late_deadline_order(run):
    room = opened("", 101)
    room.wait(300, step=300)
    room.fill()
    assert all("only on the prices that the agent saw" in each for each in (room.letters[-1].body, run("report")))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("position.limit_price = 125", "bring about 125.00 USD"),
        ("position.side = 'buy'; position.quantity = 220; position.limit_price = 110", "bring about 2 BTC"),
        ("position.limit_price = 125; position.target = 50", "take about 0.4 BTC"),
    ],
)
async def test_the_estimate_is_at_the_limit_while_that_forbids_the_price(text, said):
    letter = opened(text, 120).letters[0]
    assert f"{said} before fees (an estimate, at your limit, if the price gets there)" in letter.body
    assert f"{said} if the price reaches your limit" in letter.news.brief


async def test_a_buyer_with_the_fee_included_is_told_what_has_left_the_account(run):
    room = opened(BUYER + "position.min_order = 20", 110)
    room.fill(status="partial", quantity="40", fee="0.16")
    room.price = 149
    room.wait(20, step=10)
    assert "40.16 USD was spent.\nThis horizon has now converted 40.16 USD of 100.00 USD" in room.letters[-1].body
    assert "it has 59.84 USD left" in run("report")
    room.wait(80, step=10)
    room.fill(status="partial", quantity="59", fee="0.47")
    assert "99.63 USD was spent" in room.letters[-1].body and "0.37 USD is too little" in room.letters[-1].body


async def test_a_short_horizon_names_the_limit_and_claims_no_guarantee(run):
    room = opened("position.limit_price = 125", 101)
    room.second += 0.001
    room.wait(200)
    assert "Its guarantee does not apply, since your limit held an order back." in run("report")
    said = " ".join(each.body for each in room.letters)
    assert re.search(r"which is in \d+s: the price is 101.00 USD, and nothing is sold below 125.00 USD", said)


async def test_a_price_outside_the_bounds_has_its_unit():
    room = opened("", 101)
    room.quote(99)
    assert "The price, 99.00 USD, is below the lower bound of 100.00 USD." in room.letters[-1].body


async def test_the_total_is_the_last_row(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105)
    room.quote(101)
    assert re.search(r"7 Jan 2026 00:00 UTC +open .*\n +total ", run("report"))


async def test_the_lead_over_twap_is_the_difference_of_the_figures_that_are_shown(run):
    room = Newsroom(DAILY)
    a_day(room, 101.008, 105.006, fee="0")  # 105.006 against 104.0065
    a_day(room, 101.016, 105, fee="0", price="105.006")  # 105.006 against 104.004
    assert "104.00 USD. You got 1.01 USD more" in room.letters[-1].body
    assert re.search(r"105.01 +104.00 +101.02 +\+1.01 USD", run("report"))


async def test_a_digest_that_the_close_would_repeat_is_left_out():
    room = opened("", 101)
    room.wait(100, step=10)
    room.fill()
    assert room.titles == ["A horizon has opened", "The horizon is converted"]
