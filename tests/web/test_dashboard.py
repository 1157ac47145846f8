import http.client
import json
import re
import socket

import pytest
import yaml
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from agent.core.money import readable
from agent.web.metrics import HELP
from tests.support import PATIENCE_S, doc_block, free_port, ota, until, write_config
from tests.support.engine import FIXED
from tests.support.processes import Process

expect.set_options(timeout=PATIENCE_S * 1000)

OVERLAPS = """() => {
  const texts = [...document.querySelectorAll("svg text, .key li")].map((each) => [each, each.getBoundingClientRect()]);
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return texts.filter(([one, box]) => texts.some(([other, its]) => one !== other && meet(box, its)))
    .map(([label]) => label.textContent);
}"""
CLIPPED = """() => [...document.querySelectorAll("td")]
  .filter((cell) => cell.getBoundingClientRect().right > innerWidth || cell.scrollWidth > cell.clientWidth)
  .map((cell) => cell.textContent)"""


class Site:
    def __init__(self, venue, broker, text=""):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.text = (
            f'agent.state_dir = "state"; mqtt.url = "{broker.url}"; web.listen = "{self.port}"; {venue.settings}{FIXED}'
            f'feed.max_jump = 1; prediction.method = "fixed"; prediction.value = 135; {text}'
        )
        write_config(self.text)

    def get(self, path, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except ConnectionError:
            return None, ""
        finally:
            connection.close()

    def ails(self, problem):
        until(lambda: (answer := self.get("/healthz"))[0] == 503 and problem in answer[1], what=problem)

    def well(self):
        until(lambda: self.get("/healthz") == (200, "ok\n"))


def test_the_page_follows_the_daemon_and_says_when_it_has_lost_it(page, venue, mosquitto):
    site, venue.price = Site(venue, mosquitto, 'orders.settlement = "confirmed"'), 101
    with Process("run") as daemon, Process("execute") as executor:
        site.well()
        page.goto(site.url)
        for name, text in {
            "converted": "0.0%",
            "secured": "100.00 USD",
            "deadline": "6 d 23 h",
            "executor": "✓ executor online",
        }.items():
            expect(page.locator(f"#{name}")).to_have_text(text)
        venue.price = 130
        expect(page.locator("#average")).to_have_text("130.00 USD")
        state = json.loads(site.get("/api/positions/btc")[1])["state"]
        assert float(page.inner_text("#secured").removesuffix(" USD")) == pytest.approx(
            100 + 30 * state["sold_share"], abs=1e-3
        )
        assert page.inner_text("#next") == f"{readable(float(state['next_trigger_price']))} USD"
        assert [page.locator(f"svg .{kind}").count() for kind in ("bound", "prediction", "trigger", "order")] == [
            2,
            1,
            1,
            1,
        ]
        expect(page.locator("#real-prices")).to_contain_text("TEST prices")
        expect(page.locator("#real-trades")).to_contain_text("PAPER trades")
        assert "Live" not in page.inner_text("main")
        expect(page.locator("#received")).to_have_text(f"{130 * state['sold_share']:.2f} USD")
        expect(page.locator("#recent td[data-name=status]")).to_have_text(["filled (paper)"])
        for width in (1200, 700, 360):
            page.set_viewport_size({"width": width, "height": 700})
            expect(page.locator("svg")).to_have_attribute("viewBox", re.compile(f"^0 0 {width - 32} "))
            assert page.evaluate(OVERLAPS) == []
        ota("ctl", "finish", "--yes")
        expect(page.locator("#results tr")).to_have_count(1)
        expect(page.locator("#results td[data-name=received]")).to_have_text("130.00 USD")
        assert page.evaluate(CLIPPED) == []
        mosquitto.publish("ota/live/btc/alerts", {"time": state["time"], "message": "<img src=x> Look."})
        expect(page.locator("#alerts li")).to_contain_text("img src=x")
        executor.kill()
        expect(page.locator("#executor")).to_have_text("✗ executor offline")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        daemon.kill()
        expect(page.locator("#lost")).to_contain_text("Lost contact")
        expect(page.locator("#feed")).to_contain_text("unknown")
        daemon.start()
        expect(page.locator("#lost")).to_be_hidden()


def test_a_paced_replay_serves_it_too(page):
    port = free_port()
    with Process("replay", "--speed", 300_000, "--listen", port, "--broker", "none") as replay:
        replay.logged("Dashboard at")
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.locator("#mode")).to_contain_text("SYNTHETIC")
        expect(page.locator("#results tr").nth(1)).to_be_visible()


def test_health_names_each_problem(venue, mosquitto):
    site = Site(venue, mosquitto, 'orders.settlement = "confirmed"; orders.expire_after = "1s"')
    with Process("run"):
        site.ails("feed is stale")
        venue.price = 101
        site.well()
        mosquitto.stop()
        site.ails("broker is away")
        mosquitto.start()
        site.well()
        venue.price = 140
        site.ails("overdue")
        samples = {
            s.name: s.value
            for family in text_string_to_metric_families(site.get("/metrics")[1])
            for s in family.samples
        }
    of_resting = {"ota_resting_quantity", "ota_resting_price", "ota_maker_ratio", "ota_fees_saved"}
    assert set(HELP) - set(samples) == {
        "ota_expected_ratio",
        "ota_expected_from_table",
        *of_resting,
    }  # it lacks history
    assert samples["ota_overdue_seconds"] > 0.5
    assert [samples[f"ota_{name}"] for name in ("healthy", "price", "awaited_orders", "orders_total")] == [0, 140, 1, 1]


def test_the_alert_rules_in_the_docs_use_real_metrics():
    rules = yaml.safe_load(doc_block("docs/commands.md", "groups:"))["groups"][0]["rules"]
    assert set() < {name for rule in rules for name in re.findall(r"ota_\w+", rule["expr"])} <= set(HELP)
    assert 'up{job="ota"} == 0' in rules[0]["expr"]  # `absent` alone is silent while any other daemon lives


def test_it_is_read_only_checks_the_host_and_outlasts_a_stalled_browser(venue, mosquitto):
    site, venue.price, heard = Site(venue, mosquitto), 101, mosquitto.subscribe()
    with Process("run"), socket.socket() as stalled:
        site.well()
        assert [
            site.get("/", Host=host)[0]
            for host in ("localhost:1", "[::1]", "evil.example", "127.0.0.1.evil.example", "")
        ] == [200, 200, 403, 403, 403]
        assert [site.get(*request)[0] for request in (("/api/positions/btc", "POST"), ("/static/..%2Fserver.py",))] == [
            405,
            404,
        ]
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", site.port))
        stalled.sendall(b"GET /static/dashboard.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
        venue.price = 140
        assert heard.wait("orders")["price"] == "140"


def test_several_positions_share_a_feed_have_an_overview_and_outlive_one_that_fails(page, venue, mosquitto, tmp_path):
    site, venue.price, heard = Site(venue, mosquitto), 101, mosquitto.subscribe()
    (tmp_path / "all").mkdir()
    for name, more in {
        "a": "",
        "b": "position.quantity = 2",
        "damaged": "",
        "unknown": 'market.symbol = "BTX/USD"',
    }.items():
        write_config(f'{site.text}agent.id = "{name}"; {more}', f"all/{name}.toml")
    (tmp_path / "all/state").mkdir()
    (tmp_path / "all/state/damaged.sqlite").write_text("rubbish")
    assert "same [agent] id" in ota("run", "--config", "all/a.toml", "--config", "all/a.toml", status=2).stderr
    with Process("run", "all") as daemon:
        site.ails("damaged: it has failed")
        site.ails("unknown: it has failed")
        daemon.logged("horizon_opened", 2)
        venue.price = 150
        assert [heard.wait("orders", agent=name)["quantity"] for name in "ab"] == ["1", "2"]
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(site.url)
        expect(page.locator("#overview a")).to_have_text(["damaged", "unknown", "a", "b"])  # a only tells of damaged
        expect(page.locator("#overview tr").last).to_contain_text("100.0% ordered")
        assert page.evaluate(CLIPPED) == []
        page.click("#overview a:text-is('b')")
        expect(page.locator("#title")).to_have_text("b: selling 2 BTC")
        expect(page.locator("#real-trades")).to_contain_text("No trade is known")
        overview = ota("status", "all/a.toml", "all/b.toml").stdout
        assert re.search(r"b +sell 2 BTC for USD +TEST +none known +100.0% ordered", overview)
        assert venue.subscriptions == 1 and daemon.stop() == 1
    assert "positions that failed: damaged, unknown" in daemon.log
