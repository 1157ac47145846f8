"""The dashboard is easy to use: addresses, all of a horizon's orders, and a refresh that disturbs nobody."""

import re
from decimal import Decimal

from playwright.sync_api import expect

from tests.reports.test_statement import DAILY
from tests.support import PATIENCE_S
from tests.web.dashboard import Dashboard, cell, command
from tests.web.test_dashboard import CLIPPED

expect.set_options(timeout=PATIENCE_S * 1000)


def sell_at(room, prices):
    room.executor()
    for price in prices:
        room.quote(price)
        room.fill()


def figures(cells):
    return [Decimal(text.split()[0]) for text in cells.all_inner_texts()]


def test_each_position_has_an_address_and_a_tap_brings_it_into_view(page):
    page.set_viewport_size({"width": 360, "height": 600})
    with Dashboard(**dict.fromkeys("abcdef", DAILY)) as site:
        page.goto(site.url)
        title = page.locator("#title")
        expect(title).to_have_text("a: selling 1 BTC")
        expect(title).not_to_be_in_viewport()
        for name in "bbc":
            page.click(f"#overview a:text-is('{name}')")
            expect(title).to_have_text(f"{name}: selling 1 BTC")
            expect(title).to_be_in_viewport()
            page.evaluate("scrollTo(0, 0)")
        page.go_back()
        expect(title).to_have_text("b: selling 1 BTC")
        assert page.url == f"{site.url}#position=b"
        page.reload()
        expect(title).to_have_text("b: selling 1 BTC")
        expect(title).to_be_in_viewport()
        page.goto(f"{site.url}#position=<i>gone")
        expect(page.locator("#problems")).to_contain_text("no such position")
        assert title.inner_text() == "<i>gone" and page.locator("#cards div").count() == 0


def test_all_of_one_horizons_orders_can_be_seen_and_add_up_to_the_cards(page):
    def two_horizons(room):
        sell_at(room, (130, 140))
        command(room, "finish")
        room.fill()
        room.price = None
        room.wait(86400, step=86400)
        sell_at(room, range(120, 140))

    with Dashboard(btc=DAILY) as site:
        site.do("btc", two_horizons)
        page.goto(site.url)
        expect(page.locator("#orders-title")).to_have_text("Orders of the horizon of 7 Jan 2026 00:00 UTC")
        expect(page.locator("#orders-count")).to_have_text("These are only its latest 8 orders.")
        page.click("#all-orders")
        expect(page.locator("#recent tr")).to_have_count(20)
        assert sum(figures(cell(page, "recent", "traded"))) == figures(page.locator("#converted-more"))[0]
        assert page.inner_text("#received-more") == f"fees: {sum(figures(cell(page, 'recent', 'fee')))} USD"
        assert abs(sum(figures(cell(page, "recent", "received"))) - figures(page.locator("#received"))[0]) < 0.1
        page.click("#results a")
        expect(cell(page, "recent", "price")).to_have_text(["140.00 USD", "140.00 USD", "130.00 USD"])
        expect(page.locator("#orders-title")).to_be_in_viewport()
        assert sum(figures(cell(page, "recent", "traded"))) == 1
        for width in (1200, 980, 360):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate(CLIPPED) == []
        assert [
            page.request.get(f"{site.url}api/positions/btc/orders?horizon={each}").status
            for each in ("soon", "2020-01-01T00:00:00Z")
        ] == [400, 404]


def test_a_refresh_keeps_selected_text_and_the_focus(page):
    with Dashboard(a=DAILY, b=DAILY) as site:
        site.do("a", lambda room: sell_at(room, [120]))
        page.goto(site.url)
        expect(page.locator("#recent tr")).to_have_count(1)
        places = ("#promise", "#recent tr:last-child td[data-name=price]", ".key .is-bound", "#deadline-more")
        for orders, place in enumerate(places, 2):
            page.focus("#overview a:text-is('b')")
            selected = page.locator(place).first.evaluate(
                "(node) => (getSelection().selectAllChildren(node), getSelection().toString())"
            )
            site.do("a", lambda room, price=120 + orders: sell_at(room, [price]))
            site.do("b", lambda room, name=("pause", "resume")[orders % 2]: command(room, name))  # its row moves
            expect(page.locator("#recent tr")).to_have_count(orders)
            assert re.search(r"\d", selected) and page.evaluate("getSelection().toString()") == selected
            expect(page.locator("#overview a:text-is('b')")).to_be_focused()
