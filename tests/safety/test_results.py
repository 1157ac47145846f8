"""Every horizon ends, and what is said of it is what the account shows."""

import re
from decimal import Decimal

from playwright.sync_api import expect

from tests.safety.desk import CONFIRMED, SINGLE, Desk, journalled
from tests.support import PATIENCE_S, free_port, ota
from tests.web.dashboard import cell

expect.set_options(timeout=PATIENCE_S * 1000)


def with_dashboard(text):
    port = free_port()
    return f'web.listen = "{port}"; {text}', f"http://127.0.0.1:{port}/"


def check_the_only_result(page, outcome, left, average):
    """A horizon that is not known to have converted is not compared with TWAP or with its promise."""
    expect(cell(page, "results", "outcome")).to_have_text([outcome])
    names = ("against TWAP", "obtained", "guarantee", "expected", "average")
    assert [cell(page, "results", name).inner_text() for name in names] == ["", "", "", "", average]
    assert f"{left} BTC" in cell(page, "results", "note").inner_text()


def test_orders_that_nobody_reports_are_never_shown_as_a_sale(page):
    text, url = with_dashboard("")
    with Desk("gemini", text, quantity=4) as desk:
        desk.start("run")
        desk.move(130)
        desk.heard.wait("state", phase="converting")
        status = ota("status").stdout
        assert "is ordered, and reports confirm 0" in status and "average of" not in status
        page.goto(url)
        for name, words in {"converted-name": "Ordered", "average": "unconfirmed", "secured": "unconfirmed"}.items():
            expect(page.locator(f"#{name}")).to_have_text(words)

        desk.command("finish")
        assert not re.search("average|Converted", desk.check_closed("unconfirmed")["message"])
        check_the_only_result(page, outcome="unconfirmed", left="4", average="")


def test_assumed_settlement_warns_of_a_live_executor_and_closes_short_on_an_empty_account(page):
    text, url = with_dashboard("")
    with Desk("binance", text, coins="0.25") as desk:
        desk.start_both()
        desk.said("settlement is assumed")
        assert journalled() == [], "the warning must come before any order"

        desk.book.bid = Decimal("100.75")  # a little worse than the price that the order is assumed to get
        desk.command("finish")
        assert desk.check_closed("short")["unconverted"] == "0.75"
        desk.said("the account has nothing left to trade")
        state = desk.heard.wait("state", phase="closed", settling_horizons=0)
        assert state["unsettled_quantity"] == "0", "a later deposit would be sold"
        page.goto(url)
        check_the_only_result(page, outcome="short", left="0.75", average="100.75 USD")


def test_a_rest_that_the_exchange_keeps_refusing_is_given_up_and_the_daemon_says_that_it_failed():
    with Desk("coinbase", f'{SINGLE}orders.give_up_after = "3s"', side="buy", quantity=300) as desk:
        desk.exchange.faults = ["funds"] * 100
        agent, _ = desk.start_both()
        desk.command("finish")
        assert "Nothing was converted" in desk.check_closed("short")["message"]
        desk.said("it was not converted within give_up_after")
        assert agent.wait() == 1 and "the horizon closed short, and 300" in agent.log
        assert desk.book.trades == []


def test_abandon_ends_a_horizon_and_its_order_is_not_placed_when_the_executor_returns():
    with Desk("gemini", CONFIRMED, quantity=2) as desk:
        _, executor = desk.start_both()
        desk.trade_a_part()
        assert executor.stop() == 0
        sold = desk.traded
        assert "no horizon that has ended" in ota("ctl", "abandon", "--yes", status=1).stderr
        desk.command("finish")
        rest = desk.heard.wait("orders", reason="finish")
        desk.heard.wait("state", settling_horizons=1)

        asked = ota("ctl", "abandon", stdin="y\n")
        assert f"Give up the {rest['quantity']} BTC" in asked.stderr and "Abandoned" in asked.stdout
        desk.said("it was abandoned")
        assert desk.heard.wait("events", event="horizon_closed")["outcome"] == "unconfirmed"

        executor.start()  # the broker has kept the order for it
        assert desk.heard.wait("fills", order_id=rest["id"])["quantity"] == "0"
        assert Decimal(desk.heard.wait("events", outcome="short")["unconverted"]) == 2 - sold
        assert desk.traded == sold
