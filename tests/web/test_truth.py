"""The dashboard and the statement never mislead, as a browser shows them."""

import io
import json
import re
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib.image import imread
from msgspec.structs import replace
from playwright.sync_api import expect

from agent.output.amounts import amount
from agent.reports import page as statement_page
from tests.reports.test_statement import DAILY, a_day
from tests.support import PATIENCE_S, free_port, ota, until, write_config
from tests.support.command import Command, Stall
from tests.support.engine import CONFIRMED, SINGLE
from tests.web.dashboard import Dashboard, cell, command
from tests.web.test_dashboard import CLIPPED, Site

expect.set_options(timeout=PATIENCE_S * 1000)


def sell_a_part(room):
    room.executor()
    room.quote(130)
    room.fill()


def open_statement(page, folder="."):
    """Gives the same statement's JSON."""
    made = ota("report", f"{folder}/config.toml", "--json", "--out", "statement.html")
    page.goto(Path("statement.html").absolute().as_uri())
    return json.loads(made.stdout)


def test_an_ended_horizon_shows_its_rest_until_it_is_settled(page):
    with Dashboard(btc=DAILY) as site:
        site.do("btc", lambda room: (room.executor(), a_day(room, 101, 105, status="partial", quantity="0.25")))
        page.goto(site.url)
        expect(cell(page, "results", "outcome")).to_have_text(["not settled"])
        expect(page.locator("#converted-more")).to_have_text("0.25 BTC; 0.75 BTC is not converted yet")
        site.do("btc", lambda room: room.quote(105))  # the next horizon opens
        expect(page.locator("#converted-more")).to_have_text("0 of 1 BTC")
        expect(page.locator("#alerts")).to_contain_text("6 Jan 2026 00:00 UTC has ended. 0.75 BTC is not converted")
        open_statement(page, "btc")
        assert page.locator("td[data-name=outcome]").all_inner_texts() == ["not settled", "open", ""]
        assert page.locator("td[data-name=guarantee]").nth(1).inner_text() == "86.2%"
        page.goto(site.url)
        site.do("btc", lambda room: (room.wait(3), room.fill()))
        expect(cell(page, "results", "outcome")).to_have_text(["converted"])
        expect(page.locator("#alerts")).not_to_contain_text("has ended")


def test_a_price_is_called_guaranteed_only_while_it_is_and_only_a_fault_is_red(page):
    with Dashboard(noted=CONFIRMED, paused=CONFIRMED, void=CONFIRMED, alone=CONFIRMED) as site:
        for name in ("noted", "paused", "void", "alone"):
            site.do(name, sell_a_part)
        site.do("noted", lambda room: room.alert("An order was cut down."))
        site.do("paused", lambda room: command(room, "pause"))
        site.do("void", lambda room: (command(room, "pause"), room.wait(1), command(room, "resume")))
        site.do("alone", lambda room: (room.executor(state="offline"), room.wait(30)))
        page.goto(site.url)
        expect(page.locator("#overview .attention a")).to_have_text(["paused", "void", "alone"])
        notes = cell(page, "overview", "note")
        expect(notes.nth(1)).to_contain_text("Attention: the guarantee is void, since you paused")
        expect(notes.last).to_contain_text("An order was cut down.")
        colours = notes.evaluate_all("(cells) => cells.map((each) => getComputedStyle(each).color)")
        assert colours[0] == colours[1] == colours[2] != colours[3]
        expect(page.locator("#secured")).to_have_text(re.compile(r"^1\d\d\.\d+ USD$"))
        for name, why in {"paused": "since you paused", "alone": "no executor", "void": "since you paused"}.items():
            page.click(f"#overview a:text-is('{name}')")
            expect(page.locator("#title")).to_contain_text(name)
            assert why in (card := page.inner_text("#secured-card")) and not re.search(r"\d", card)
        assert page.inner_text("#promise") == "The guarantee is void, since you paused."


def test_both_pages_have_the_same_horizons_with_the_lead_in_money_and_those_that_were_skipped(page):
    def four_days(room):
        room.executor()
        a_day(room, 104.99, 105, fee="0")  # TWAP has 104.9975, which is the same share to any digit that is shown
        room.wait(2 * 86400, step=86400)
        room.restart()
        room.executor()
        for _ in range(3):  # a first price has to be confirmed
            room.quote(105)
        command(room, "pause")
        command(room, "resume")
        a_day(room, 105, 104, fee="0")
        room.restart()

    berlin = 'horizon.every = "day"; horizon.at = "01:00"; horizon.timezone = "Europe/Berlin"; position.quantity = 1000'
    with Dashboard(btc=CONFIRMED + berlin) as site:
        site.do("btc", four_days)
        page.goto(site.url)
        names = ["9 Jan 2026 01:00 CET", "7 Jan 2026 01:00 CET to 8 Jan 2026 01:00 CET", "6 Jan 2026 01:00 CET"]
        expect(cell(page, "results", "deadline")).to_have_text(names)
        expect(cell(page, "results", "outcome")).to_have_text(["converted", "2 skipped", "converted"])
        leads = ["-250.00 USD", "", "+2.50 USD"]
        expect(cell(page, "results", "against TWAP")).to_have_text(leads)
        expect(cell(page, "results", "note").first).to_have_text("The guarantee was void, since you paused.")
        expect(cell(page, "results", "note").nth(1)).to_contain_text("That left 2,000 BTC unconverted.")
        guarantees = cell(page, "results", "guarantee").all_inner_texts()
        assert [each.partition("%, ")[2] for each in guarantees] == ["void", "", "kept"]
    document = open_statement(page, "btc")
    assert page.locator("td[data-name=deadline]").all_inner_texts() == [names[2], names[0], "total", names[1]]
    assert page.locator("td[data-name='against TWAP']").all_inner_texts() == [leads[2], leads[0], "-247.50 USD"]
    assert page.locator("td[data-name=guarantee]").all_inner_texts() == [guarantees[2], guarantees[0], ""]
    text = page.inner_text("main")
    assert "REAL prices from gemini." in text and "was void, since you paused." in text
    assert re.search(r"It was made on \d+ \w+ \d{4} \d\d:\d\d", text)
    assert [(each["count"], each["unconverted"]) for each in document["skipped_horizons"]] == [(2, 2000)]
    assert len(document["horizons"]) == 2
    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate(CLIPPED) == []
    for scheme, is_light in (("light", True), ("dark", False)):
        page.emulate_media(color_scheme=scheme)
        assert (imread(io.BytesIO(page.locator("img").first.screenshot()))[..., :3].mean() > 0.5) == is_light


@pytest.mark.parametrize(
    ("value", "text"), [(39999.7, "39,999.7"), (40000.0, "40,000"), (-2.7e-17, "0"), (1.25e-7, "0.000000125")]
)
def test_no_axis_shows_the_error_of_a_float(value, text):
    assert statement_page.axis_label(value) == text


def test_a_buyer_reads_the_amount_with_the_fee_and_an_expectation_from_the_table_is_marked(page):
    def from_the_table(room):
        room.executor()
        room.quote(149)
        horizon = room.engine.state.horizon
        horizon.plan = replace(horizon.plan, expected=0.9, coverage=0.87, table_days=1)

    buyer = 'position.side = "buy"; position.quantity = 100; position.fee_included = true; market.fee = 0.004'
    with Dashboard(btc=DAILY + buyer) as site:
        site.do("btc", from_the_table)
        page.goto(site.url)
        expect(page.locator("#title")).to_have_text("btc: buying BTC with 100.00 USD")
        expect(page.locator("#converted-more")).to_have_text("0.00 of 100.00 USD with the fee")
        expect(page.locator("#average-more")).to_have_text("best so far 149.00 USD")
        expect(page.locator("#promise")).to_contain_text("between 100.00 and 150.00 USD")
        expect(page.locator("#expected")).to_contain_text("coins")
        site.do("btc", lambda room: a_day(room, 149, 140))
        expect(cell(page, "results", "expected")).to_have_text(["90% (table)"])
        expect(page.locator("#from-table")).to_be_visible()
        expect(cell(page, "results", "against TWAP")).to_have_text(re.compile(r"^\+0\.01\d+ BTC \(\+1\.\d\d USD\)$"))


def test_a_finished_position_shows_what_it_sold_and_no_fault(page, venue, mosquitto):
    site, venue.price = Site(venue, mosquitto, CONFIRMED), 101
    Path("all").mkdir()
    write_config(f'{site.text}agent.id = "once"; {SINGLE}', "all/once.toml")
    write_config(f'{site.text}agent.id = "weekly"', "all/weekly.toml")
    with Command("run", "all") as daemon, Command("execute", "all"):
        daemon.logged("horizon_opened", 2)
        page.goto(f"{site.url}#position=once")
        expect(page.locator("#executor")).to_have_text("✓ executor online")
        ota("ctl", "finish", "--yes", "--config", "all/once.toml")
        until(lambda: json.loads(site.get("/api/positions/once")[1])["broker"] is False, what="its end")
        expect(page.locator(".lamps li:visible")).to_have_text(["finished"])
        expect(page.locator("#cards b")).to_have_text(["100.0%", "101.00 USD", "101.00 USD", "converted"])
        expect(cell(page, "overview", "progress")).to_have_text(["finished", "0.0%"])
        expect(cell(page, "overview", "received").first).to_have_text("101.00 USD")
        assert page.locator("#problems").is_hidden() and page.locator("#overview .attention").count() == 0


@pytest.mark.parametrize(
    ("text", "badge", "kind"),
    [("", "REAL trades, with real money", "real"), ("executor.sandbox = true", "SANDBOX trades", "pretend")],
    ids=["real", "sandbox"],
)
def test_the_badge_and_a_fee_in_a_third_coin_are_the_exchanges(page, text, badge, kind):
    port = free_port()
    with Stall(f'web.listen = "{port}"; feed.max_jump = "40%"; {text}', 130, "binance") as stall:
        stall.book.charged_in, stall.book.balances["BNB"] = [["BNB"]], Decimal(5)
        stall.start("live").logged("horizon_opened")
        page.goto(f"http://127.0.0.1:{port}/")
        expect(cell(page, "recent", "fee").first).to_contain_text("BNB")
        fee, (trade,) = amount(5 - stall.book.balances["BNB"], "BNB"), stall.book.trades
        expect(page.locator("#received-more")).to_have_text(f"fees: {fee}")
        expect(page.locator("#received")).to_have_text(amount(trade.cost, "USD"))
        expect(page.locator(f"#real-trades.{kind}")).to_contain_text(badge)
        expect(page.locator("#real-prices.pretend")).to_contain_text("TEST prices")
        open_statement(page)
    assert badge.split(",")[0] in page.inner_text("h2") and "TEST prices from THIS MACHINE" in page.inner_text("main")
    assert page.locator("td[data-name=fees]").first.inner_text() == fee


def test_the_demo_begins_with_past_prices_and_without_a_warning(page):
    port = free_port()
    with Command("demo", "--port", port) as demo:
        demo.logged("horizon_opened")
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.locator("#promise")).to_contain_text("such bounds held in")
        expect(page.locator("#setting")).to_contain_text("guarded")
        assert page.locator("#alerts li").count() == 0 and "Warm-up failed" not in demo.log
        demo.stop()


def test_a_position_that_waits_for_its_balance_names_no_amount(page):
    with Dashboard(btc=DAILY + 'position.quantity = "balance"') as site:
        site.do("btc", lambda room: (room.executor(), room.quote(101)))
        page.goto(site.url)
        expect(page.locator("#title")).to_have_text("btc: selling the BTC balance")
        expect(page.locator("#promise")).to_contain_text("It waits for the executor to report the balance.")


def test_no_price_is_called_guaranteed_while_contact_is_lost(page):
    with Dashboard(btc=CONFIRMED) as site:
        site.do("btc", sell_a_part)
        page.goto(site.url)
        expect(page.locator("#secured")).to_contain_text("USD")
        page.route("**/api/**", lambda route: route.abort())
        expect(page.locator("#lost")).to_be_visible()
        assert not re.search(r"\d", page.inner_text("#secured-card"))
        page.unroute("**/api/**")
        expect(page.locator("#secured")).to_contain_text("USD")
