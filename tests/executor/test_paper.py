import csv
import json
from decimal import Decimal
from pathlib import Path

import pytest

from tests.support import ota, ota_json, until, write_config
from tests.support.orders import ORDERS, order
from tests.support.processes import Process


def test_it_acts_once_on_real_orders_and_never_on_others(mosquitto):
    """Fault 24, and the others that a subscriber meets."""
    write_config(f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; paper.fee = 0.01; paper.slippage = 0.002')
    good, old = order(unit="=1+1"), order(expires_at="2026-01-05T00:00:00Z")
    strangers = [order(symbol="ETH/USD"), order(side="buy")]
    mosquitto.publish(ORDERS, order(), "-r")
    heard = mosquitto.subscribe()
    with Process("execute") as executor:
        assert "retained" in heard.wait("alerts")["message"]
        malformed = [
            b"{",
            order(quantity="-1"),
            order(quantity="NaN"),
            order(quantity=0.5),
            order(quantity="0"),
            order(schema=2),
        ]
        malformed += [
            order(mode="replay"),
            order(limit_price=None),
            order(expires_at="2026-13-45T00:00:00Z"),
            order(pad="x" * 20_000),
        ]
        for message in [good, good, good | {"quantity": "9"}, *malformed, old, *strangers]:
            mosquitto.publish(ORDERS, message)
        heard.wait("fills", order_id=strangers[-1]["id"])
        assert [fill["status"] for fill in heard.json("fills")] == [
            "filled",
            "filled",
            "expired",
            "rejected",
            "rejected",
        ]
        assert (heard.json("fills")[0]["price"], heard.json("fills")[0]["fee"]) == ("99.8", "0.499")
        first = heard.raw("fills")[0]
        executor.kill()
        write_config(f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; orders.settlement = "confirmed"')
        heard.received.clear()
        for message in (good, away := order()):  # the broker keeps these for it
            mosquitto.publish(ORDERS, message)
        executor.start()
        heard.wait("fills", order_id=away["id"], status="filled")
        assert heard.raw("fills")[0] == first
        assert "already running" in ota("execute", status=1).stderr
        assert executor.stop() == 0
    rows = list(csv.DictReader(ota("ledger", "--executor").stdout.splitlines()))
    assert len(rows) == 5 and (rows[0]["unit"], rows[0]["fill_quantity"], rows[0]["paper"]) == ("'=1+1", "0.5", "True")


def test_a_replay_with_paper_fills_is_deterministic_and_after_costs():
    write_config('mqtt.url = "none"; paper.fee = 0.01; paper.slippage = 0.002; paper.partial_chance = 0.4')
    paper = ota_json("replay", "--paper", "--orders", "a")
    again = ota_json("replay", "--paper", "--orders", "b", env={"PYTHONHASHSEED": "1"})
    assert paper == again and Path("a").read_bytes() == Path("b").read_bytes()
    assert sum(Decimal(json.loads(line)["quantity"]) for line in Path("a").read_text().splitlines()) > 27
    assert [horizon["converted"] + horizon["dust"] for horizon in paper["horizons"]] == pytest.approx([1] * 26)
    write_config('mqtt.url = "none"; paper.fee = 0.01; paper.slippage = 0.002')
    costly, free = (ota_json("replay", *flags)["horizons"] for flags in (["--paper"], []))
    assert [week["proceeds"] for week in costly] == pytest.approx([week["proceeds"] * 0.99 * 0.998 for week in free])


def test_a_replay_publishes_its_paper_fills(mosquitto):
    heard = mosquitto.subscribe()
    count = ota_json("replay", "--paper", "--broker", mosquitto.url)["orders"]
    until(lambda: len(heard.raw("fills")) == count)
    assert [fill["order_id"] for fill in heard.json("fills")] == [each["id"] for each in heard.json("orders")]
