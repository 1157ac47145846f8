"""What the messages about horizons and trades say, and when they are written."""

import re
from decimal import Decimal

import pytest

from agent.journal.database import JournalError
from agent.mqtt.messages import TradeDetails
from agent.notify import templates
from agent.output.amounts import figure
from tests.support import doc_block
from tests.support.engine import BUYING, CONFIRMED
from tests.support.newsroom import START, Newsroom

SHORT = CONFIRMED + 'horizon.length = "100s"; horizon.repeat = false; '


def one_horizon(text="", mode="live", **report):
    """The price is 101 for a quarter of the time and 105 after it, so TWAP's is 104."""
    room = Newsroom(SHORT + text)
    room.executor(mode)
    room.quote(101)
    room.wait(24)
    room.price = 105
    room.wait(76)
    room.fill(mode, **report)
    return room


async def test_a_sellers_horizon_from_what_it_should_bring_to_its_result_beside_twap():
    opened, closed = one_horizon("market.fee = 0.001").letters
    assert opened.title == "btc: A horizon has opened"
    assert opened.body.splitlines() == [
        "Selling 1 BTC for USD by 5 Jan 2026 00:01:40 UTC.",
        "It should bring about 100.89 USD after fees (an estimate, at the price now).",
        "The floor is 99.40 USD, unless the price falls below 100.00 USD.",
    ]
    account = (
        "Sold 1 BTC for 105.00 USD, in 1 trade at 105.00 USD. Fees: 0.10 USD. After them, 104.90 USD was received."
    )
    assert (closed.title, closed.tone, closed.is_alert) == ("btc: The horizon is converted", "success", False)
    assert closed.body.splitlines() == [
        account,
        "Selling as much evenly until 5 Jan 2026 00:01:40 UTC (TWAP) would have brought 103.90 USD. "
        "You got 1.00 USD more (0.96%).",
    ]
    shown = "\n".join(f"{letter.title}\n{letter.body}\n" for letter in (opened, closed))
    assert doc_block("docs/manual/6-operating.md", "btc: ") == shown


async def test_it_says_so_when_twap_has_won():
    assert "You got 2.00 USD less (1.92%)" in one_horizon(price="102").letters[-1].body


@pytest.mark.parametrize(
    ("fees", "said"),
    [
        ({"USD": "1.2"}, "Fees: 1.20 USD. With them, 601.20 USD was spent."),
        ({"BTC": "0.012"}, "Fees: 0.012 BTC. After them, 5.988 BTC was received."),
        ({"BNB": "0.003"}, "Fees: 0.003 BNB."),
    ],
)
async def test_a_buyers_fee_is_told_in_the_currency_that_it_was_charged_in(fees, said):
    room = Newsroom(SHORT + BUYING)
    room.executor()
    room.quote(100)
    room.fill(trade=TradeDetails(venue="binance", time=START, coins="6", cash="600", fees=fees))
    room.wait(16)
    assert room.letters[0].body.startswith("Buying BTC for 600.00 USD by")
    assert room.letters[1].body.splitlines() == [
        f"Bought 6 BTC for 600.00 USD, in 1 trade at 100.00 USD. {said}",
        "This horizon has now converted 600.00 USD of 600.00 USD.",
    ]


async def test_a_fee_that_is_not_known_is_not_called_nothing():
    body = one_horizon(fee=None).letters[1].body
    assert body.splitlines()[0].endswith("Fees: not known.")


@pytest.mark.parametrize("mode", ["paper", "sandbox"])
async def test_practice_is_marked_in_every_title_and_text(mode):
    letters = one_horizon(mode=mode).letters
    assert len(letters) == 2
    assert all(each.title.startswith(f"[{mode}] btc: ") and "no real money" in each.body for each in letters)


async def test_an_order_that_nobody_has_confirmed_is_never_called_a_sale():
    room = Newsroom('horizon.length = "100s"; horizon.repeat = false')
    room.quote(101)
    room.wait(101)
    assert room.titles == ["A horizon has opened", "Ordered 1 BTC", "The horizon closed unconfirmed"]
    assert not [each for each in room.letters if re.search("Sold|received|TWAP|is converted", each.body)]


async def test_a_short_horizon_is_one_alert_that_says_what_is_left_and_why():
    room = one_horizon('notify.level = "alerts"', status="rejected", quantity="0", exhausted=True)
    (letter,) = room.letters
    assert (letter.title, letter.tone, letter.is_alert) == ("btc: The horizon closed SHORT", "failure", True)
    assert "1 BTC stays unconverted" in letter.body and "The account had nothing left to trade." in letter.body
    assert ["closed short" in alert for alert in room.alerts] == [True]


async def test_a_late_report_takes_back_the_alert_of_an_unconfirmed_horizon():
    room = Newsroom(SHORT + 'notify.level = "alerts"; orders.give_up_after = "5s"')
    room.quote(101)
    room.executor()
    room.wait(100)
    room.executor(state="offline")
    room.wait(6)
    assert room.titles == ["The horizon closed unconfirmed"] and room.alerts
    room.fill()
    assert room.titles[1:] == ["The horizon is converted"] and not room.alerts


@pytest.mark.parametrize(("level", "count"), [("alerts", 0), ("horizons", 2), ("trades", 3)])
async def test_the_user_chooses_the_level(level, count):
    room = Newsroom(f'{SHORT}notify.level = "{level}"')
    room.executor()
    room.quote(150)
    room.fill()
    room.wait(100, step=10)
    assert len(room.letters) == count


async def climb(room, fills, pause_s):
    for _ in range(fills):
        room.quote(room.price + 0.3)
        assert len(room.unreported) == 1
        room.fill()
        room.wait(pause_s)


@pytest.mark.parametrize("pause_s", [0, 1, 8])
async def test_thirty_small_fills_make_one_digest_which_outlasts_a_restart(pause_s):
    room = Newsroom()
    room.executor()
    room.quote(101)
    room.price = 120
    await climb(room, 15, pause_s)
    room.restart()
    room.executor()
    await climb(room, 15, pause_s)
    room.wait(16)
    _, digest = room.letters
    sold = figure(room.engine.state.horizon.converted, "BTC")
    assert digest.title == f"btc: Sold {sold} BTC" and "in 30 trades" in digest.body and "Fees: 3.00 USD" in digest.body
    state = room.runtime.state_message()
    assert float(state.received) == pytest.approx(float(room.engine.state.horizon.gross) - 3)
    assert state.fees == {"USD": "3"}


async def test_later_trades_wait_for_the_next_digest_and_steady_trading_does_not_put_it_off():
    room = Newsroom()
    room.executor()
    room.quote(101)
    room.price = 120
    await climb(room, 35, 10)
    assert len(room.letters) == 2
    room.wait(800, step=10)
    assert len(room.letters) == 2
    room.wait(100, step=10)
    assert sum(int(re.search(r"in (\d+) trades", each.body)[1]) for each in room.letters[1:]) == 35


async def test_paper_fills_stop_counting_when_real_trading_begins():
    room = Newsroom()
    room.executor("paper")
    room.quote(130)
    room.fill("paper")
    assert Decimal(room.runtime.state_message().received) > 0
    room.executor("live")
    assert (room.runtime.state_message().received, room.runtime.state_message().fills) == ("0", "live")
    room.wait(1)
    room.fill()
    room.wait(16)
    digests = [each.title.partition("Sold")[0] for each in room.letters if "Sold" in each.title]
    assert digests == ["[paper] btc: ", "btc: "]
    assert float(room.runtime.state_message().received) == pytest.approx(float(room.engine.state.horizon.gross) - 0.1)


async def test_what_could_not_be_stored_is_never_told():
    room = Newsroom(SHORT)
    room.executor()
    room.quote(101)
    room.wait(100)
    room.journal._db.query("PRAGMA query_only = ON")
    with pytest.raises(JournalError):
        room.fill()
    room.journal._db.query("PRAGMA query_only = OFF")
    room.runtime.notifications.wind_up()
    assert room.titles == ["A horizon has opened"]
    room.restart()
    assert room.titles == ["A horizon has opened"]


async def test_a_fault_in_a_messages_wording_stops_no_order(monkeypatch):
    monkeypatch.setattr(templates, "opened", None)
    room = Newsroom()
    room.quote(130)
    assert len(room.unreported) == 1 and room.letters == []


async def test_without_a_service_nothing_is_kept_but_the_alerts():
    room = Newsroom(marks=())
    room.quote(130)
    room.wait(25)
    room.restart()
    assert room.letters == [] and ["No executor is connected" in alert for alert in room.alerts] == [True]


@pytest.mark.parametrize(
    ("value", "unit", "shown"),
    [
        ("1234567.891", "USD", "1,234,567.89"),
        ("0.00412", "EUR", "0.00412"),
        ("0", "EUR", "0.00"),
        ("68.859532802", "EUR", "68.86"),
        ("0.999", "USD", "1.00"),
        ("0.0123", "USDT", "0.01"),
        ("12.3456", "PLN", "12.35"),
        ("1234.56", "JPY", "1,235"),
        ("1.23456", "KWD", "1.235"),
        ("100", "BTC", "100"),
        ("0.123456789", "BTC", "0.12345679"),
        ("0.00000000123", "BTC", "0.00000000123"),
        ("-25", "USD", "-25.00"),
    ],
)
def test_amounts(value, unit, shown):
    assert figure(Decimal(value), unit) == shown


async def test_a_digest_across_a_deadline_says_which_trades_are_the_old_horizons():
    room = Newsroom(CONFIRMED + 'horizon.length = "100s"')
    room.executor()
    room.quote(101)
    room.wait(100)
    room.quote(130)
    room.fill(status="partial", quantity="0.5")
    room.wait(1)
    room.fill(status="expired", quantity="0")
    room.desk.send_digest(room.engine.state.horizon, room.now_us())
    room.wait(1)
    old, new = (letter.body.splitlines()[1] for letter in room.letters if "Sold" in letter.title)
    assert (old, new) == (
        "That is for an earlier horizon, which has ended.",
        "This horizon has now converted 0.5 BTC of 1 BTC.",
    )
