"""Resting orders on the dashboard, in `ota status` and in the metrics."""

import re
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from agent.cli.status import _describe
from agent.output.overview import overview_row
from agent.web.metrics import _samples
from agent.web.view import problems, snapshot
from tests.reports.makers import Makers
from tests.support import ota
from tests.support.engine import BUYING, CONFIRMED
from tests.support.processes import Process
from tests.web.test_dashboard import CLIPPED, Site


def watched(room):
    return SimpleNamespace(name="btc", runtime=room.runtime, failure=None)


@pytest.mark.parametrize(
    ("text", "price", "offer", "saved"),
    [("", 105, "0.5 BTC at 105.0", "saved 0.21 USD"), (BUYING, 145, "300.00 USD at 14", "saved about 1.20 USD")],
)
async def test_an_order_in_the_book_awaits_no_report_until_it_is_cancelled(text, price, offer, saved):
    room = Makers(text + 'orders.expire_after = "1s"')
    room.quote(price)
    room.until(89)
    room.end("0.5")
    room.until(93)
    rows, samples = dict(_describe(state := room.runtime.state_message())), _samples(watched(room))
    assert rows["resting"].startswith(offer) and saved in rows["fees"] and "unsettled" not in rows
    assert offer in overview_row("btc", state, [])[4] and problems(watched(room)) == []
    assert (samples["ota_awaited_orders"], samples["ota_maker_ratio"]) == (0, 1)
    assert samples["ota_resting_price"] == pytest.approx(price, rel=1e-3)
    assert samples["ota_fees_saved"] == pytest.approx(1.2 if text else 0.21, rel=1e-3)
    room.wait(4)
    rows, samples = dict(_describe(room.runtime.state_message())), _samples(watched(room))
    assert "resting" not in rows and rows["unsettled"] == "orders that await a report: 1"
    assert (samples["ota_awaited_orders"], samples["ota_resting_quantity"]) == (1, 0)


async def test_orders_that_nobody_took_bury_no_trade():
    room = Makers()
    room.quote(130)
    room.end("0.5")
    for _ in range(20):
        room.end()
        room.engine.state.horizon.resting.retry_us = 0
        room.wait(0.1, step=0.1)
    view = snapshot(watched(room))
    assert [row["status"] for row in view["recent_orders"]] == ["resting at 130.00", "partial as maker"]
    assert [quantity for _, _, quantity, _ in view["orders"]] == [view["state"]["sold_quantity"]]


async def test_a_past_promise_goes_by_the_prices_between_the_windows():
    (result,) = snapshot(watched(Makers().after_a_peak()))["results"]
    assert result["ratio"] * result["guarantee"] > 1 and result["promise"] == "kept"


def test_the_page_shows_what_rests_and_what_that_has_saved(page, venue, mosquitto):
    fees = "market.fee = 0.008; market.maker_fee = 0.004; orders.resting = true"
    site = Site(venue, mosquitto, f'{CONFIRMED}{fees}; strategy.name = "guarded"')
    with Process("execute"), Process("run"):
        site.ails("feed is stale")
        page.goto(site.url)
        expect(page.locator("#executor")).to_have_text("✓ executor online")  # without one, no order rests
        venue.price = 130
        expect(page.locator("#resting-more")).to_contain_text("at 130")
        expect(page.locator("#recent td[data-name=status]").first).to_contain_text("resting at 130")
        assert "awaits" not in page.inner_text("#converted-more") and page.locator("svg .order").count() == 0
        assert page.locator("svg .resting").count() == 1 and "resting    0." in ota("status").stdout
        venue.price = 131
        expect(page.locator("#received-more")).to_contain_text("100% traded as a maker, which saved 0.")
        ota("ctl", "finish", "--yes")
        expect(page.locator("#results td.note")).to_contain_text(re.compile(r"maker, which saved 0\.\d\d USD"))
        expect(page.locator("#windows")).to_be_visible()
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate(CLIPPED) == []
