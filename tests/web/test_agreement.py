"""The dashboard, the overview, `ota status` and Home Assistant say the same of a position, and it is true."""

from types import SimpleNamespace

import msgspec
import pytest

from agent.cli.status import _describe
from agent.web.view import overview, snapshot
from tests.mqtt.test_home_assistant import shown
from tests.reports.test_statement import DAILY
from tests.support.newsroom import Newsroom
from tests.web.dashboard import command

DAY_S = 86400
LIMIT = "position.limit_price = 120; "
BUYER = 'position.side = "buy"; position.quantity = 100; position.fee_included = true; market.fee = 0.008; '


def opened(price, text=""):
    room = Newsroom(DAILY + text)
    room.executor()
    room.quote(price)
    return room


def seen(room):
    """What each surface says. A card is one string of its name, its figure and its remark."""
    position, state = SimpleNamespace(name="btc", runtime=room.runtime, failure=None), room.runtime.state_message()
    page = snapshot(position)["page"]
    return SimpleNamespace(
        **page | {"cards": {card["id"]: "{name} | {value} | {more}".format(**card) for card in page["cards"]}},
        row=overview([position])["positions"][0],
        status=dict(_describe(state)),
        home=shown(msgspec.to_builtins(state)),
    )


async def test_orders_that_only_await_their_reports_raise_no_alarm():
    room = opened(130)
    for price in (133, 136, 139, 142, 145):
        room.price = price
        room.wait(0.1, step=0.1)
    room.engine.state.horizon.seen.high = 149  # the next order waits for the reports
    said = seen(room)
    assert room.unreported and room.runtime.state_message().guarantee_holds is False
    assert not (said.concerns or said.row["needs_attention"] or said.row["note"] or "behind" in said.status)
    assert said.status["guarantee"].startswith("proven") and said.home["guarantee"] == "86.2% of the best price"
    assert "void" not in str([said.cards, said.sentences])


async def test_a_missed_fill_leaves_it_behind_for_now_and_not_void():
    room = opened(140)
    room.reject()
    said, words = seen(room), "behind its guarantee for now, since orders went unfilled or got worse prices"
    assert room.engine.state.horizon.void_cause is None and not said.concerns
    assert words in said.sentences["promise"] and words in said.status["behind"] and words in said.row["note"]
    assert said.status["guarantee"].startswith("proven") and said.home["guarantee"].startswith("Behind for now")
    room.wait(5)
    room.fill()
    assert "behind" not in str(seen(room))


async def test_no_price_is_guaranteed_while_the_limit_can_keep_the_rest():
    room = opened(130, LIMIT)
    room.fill()
    for has_held in (False, True):  # an order of the pace, which voids nothing
        room.engine.state.horizon.limit.has_held = has_held
        card = seen(room).cards["secured"]
        assert card == "Already guaranteed | nothing now | your limit can keep the rest from being sold"
    room.quote(150)
    room.fill()
    assert seen(room).cards["secured"].endswith("USD | all is converted")


async def test_a_limit_outside_the_bounds_hides_no_price():
    assert "| 100.00 USD |" in seen(opened(101, "position.limit_price = 100")).cards["secured"]


async def test_a_rest_that_the_limit_holds_names_the_limit():
    room = opened(101, LIMIT)
    room.wait(DAY_S - 1, step=DAY_S - 1)
    room.wait(2)
    said = seen(room)
    for text in (said.notices[0]["text"], said.horizons[0]["note"], said.status["unsettled"]):
        assert "1 BTC is not converted yet. Your limit holds it back: nothing is sold below 120.00 USD." in text
        assert "not known" not in text and "ota ctl abandon" in text


async def test_an_order_that_awaits_its_report_is_unknown_and_is_not_to_be_abandoned():
    room = opened(101)
    room.wait(DAY_S, step=DAY_S / 4)
    said = seen(room)
    for text in (said.notices[0]["text"], said.status["unsettled"]):
        assert "1 BTC is ordered, and is not known to be converted" in text and "abandon" not in text


async def test_after_a_cancel_the_cards_and_the_row_agree():
    room = opened(101)
    command(room, "cancel")
    said = seen(room)
    assert (said.horizons[0]["outcome"], said.horizons[0]["note"]) == ("cancelled", "1 BTC was left unconverted.")
    assert "| cancelled |" in said.cards["deadline"] and said.cards["converted"].endswith("1 BTC was left unconverted")


@pytest.mark.parametrize(
    ("text", "is_paused", "price", "cause"),
    [
        ("", True, 101, "you paused"),
        ("", False, None, "no price was seen"),
        ('position.quantity = "balance"', False, None, "no price was seen"),
        ('position.quantity = "balance"', False, 101, "the balance was not known"),
    ],
)
async def test_a_skipped_horizon_has_one_cause_and_the_name_that_the_pages_give_it(text, is_paused, price, cause):
    room = Newsroom(DAILY + text)
    room.executor()
    if is_paused:
        command(room, "pause")
    room.price = price
    room.wait(DAY_S - 1, step=(DAY_S - 1) / 4)
    room.price = 101
    room.wait(6, step=2)
    (row,) = seen(room).horizons
    assert row["note"].startswith(f"Nothing was converted, since {cause}.")
    assert any(f"The horizon of 6 Jan 2026 00:00 UTC was skipped, since {cause}." in each for each in room.alerts)


async def test_progress_is_rounded_alike_and_prices_have_their_unit():
    room = opened(130)
    room.fill(status="partial", quantity="0.1119")
    room.wait(1)
    said = seen(room)
    assert "| 11.1% |" in said.cards["converted"] and said.row["progress"] == "11.1%"
    assert said.status["progress"] == "0.1119 of 1 BTC (11.1%) is converted at an average of 130.00 USD"
    assert said.status["feed"].endswith("last at 130.00 USD")
    assert seen(room).home["progress"] == "11.1"


async def test_the_costs_have_their_own_paragraph_and_the_next_order_its_unit():
    said = seen(opened(101, "market.fee = 0.008"))
    assert said.sentences["costs"].startswith("After the configured fee") and "After" not in said.sentences["expected"]
    assert list(said.sentences) == ["promise", "costs", "expected"] and said.status["next order"].endswith(" USD")


async def test_a_target_is_reached_and_not_sold():
    card = seen(opened(101, "position.target = 50")).cards["converted"]
    assert card == "Target reached | 0.0% | 0.00 of 50.00 USD, for 0 BTC"


async def test_a_buyer_reads_what_has_left_the_account():
    room = opened(101, BUYER)
    room.fill(status="partial", quantity="40", fee="0.16")
    said = seen(room)
    assert "40.16 of 100.00 USD with the fee" in said.cards["converted"]
    assert said.status["progress"].startswith("40.16 of 100.00 USD with the fee")
    command(room, "cancel")
    assert "| 40.16 USD with the fee;" in seen(room).cards["converted"]
