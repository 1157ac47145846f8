"""A new user's daemon has the expected share from its first horizon, and shows it everywhere."""

import pytest
from playwright.sync_api import expect

from agent.core.money import percent_down
from tests.support import PATIENCE_S, free_port, ota, ota_json, write_config
from tests.support.candle_venue import DeepVenue
from tests.support.phone import Phone
from tests.support.processes import Process

NEEDS_NO_HISTORY = 'bounds.method = "relative"; prediction.method = "none"'


@pytest.mark.parametrize("text", ['strategy.name = "guarded"', NEEDS_NO_HISTORY])
def test_in_status_plan_messages_and_the_dashboard(text, mosquitto, page, monkeypatch):
    with DeepVenue("kraken") as venue, Phone() as phone:
        monkeypatch.setenv("OTA_NOTIFY", phone.json_url)
        venue.price, port = round(float(venue.market.hours[-1, 4]), 2), free_port()
        write_config(
            f'agent.state_dir = "s"; mqtt.url = "{mosquitto.url}"; web.listen = {port}; {venue.settings}{text}'
        )
        with Process("run") as daemon:
            daemon.logged("horizon_opened")
            message = phone.wait("A horizon has opened")
            plan = ota_json("status")["plan"]
            said = f"in about 95% of weeks you get at least {percent_down(plan['expected'])} of the best price"
            is_over_the_floor = plan["expected"] > plan["guarantee"] or not plan["beats_twap"]
            basis = "met 95 times in 100" if is_over_the_floor else "at the price now"
            assert 0.5 < plan["expected"] < 1 and f"before fees (an estimate, {basis})" in message
            assert f"a statistic, not proven: {said}" in ota("status").stdout
            page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator("#expected")).to_contain_text(said, timeout=PATIENCE_S * 1000)
            assert (
                f'ota_expected_ratio{{agent="btc"}} {plan["expected"]}'
                in page.request.get(f"http://127.0.0.1:{port}/metrics").text()
            )
            assert daemon.stop() == 0
    assert ota_json("plan")["expected"] == pytest.approx(plan["expected"], abs=0.02)
    assert ota_json("plan", "--set", "bounds.coverage=0.7")["expected"] not in (None, ota_json("plan")["expected"])
