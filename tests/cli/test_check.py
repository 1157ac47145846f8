"""`ota check` against a venue, an exchange and a broker on loopback."""

import contextlib
import json
import re
from decimal import Decimal
from pathlib import Path

import pytest

from agent.check import Capture, run_checks
from agent.config import load_config
from tests.support import ROOT, free_port, ota, ota_json, write_config
from tests.support.engine import CONFIRMED
from tests.support.exchange import ACCOUNT, EXCHANGES, FakeExchange
from tests.support.newsroom import Newsroom
from tests.support.playback import Playback
from tests.support.venue import FakeVenue

EVERY_CHECK = [
    "feed",
    "clock",
    "market",
    "candles",
    "broker",
    "journal",
    "messages",
    "keys",
    "rights",
    "balance",
    "fee",
    "depth",
    "cap",
]
OWN = f'agent.state_dir = "state/deeper"; mqtt.embedded_port = {free_port()}; '


class Everything(FakeVenue):
    """Its REST side has the exchange's limits too, as a real one has."""

    async def handle(self, request):
        if re.search(r"details|products/BTC-USD$|AssetPairs|exchangeInfo", request.path):
            return await self.exchange.handle(request)
        return await super().handle(request)


@contextlib.contextmanager
def set_up(name, monkeypatch, text="executor.max_quantity = 2", places_orders=False):
    with Everything(name) as venue, FakeExchange(name) as exchange:
        venue.exchange, venue.price = exchange, 100
        exchange.book.balances |= {"BTC": Decimal("7.31415"), "DOGE": Decimal(4242)}
        for variable, value in exchange.env.items():
            monkeypatch.setenv(variable, value)
        write_config(f"{OWN}{venue.settings}{exchange.settings}{text}")
        yield venue, exchange
        assert places_orders or exchange.book.trades == []


async def findings():
    config = load_config()
    return {each.name: each for each in await run_checks(config, Capture(config.market), lambda _: None)}


async def faults():
    return {name: each.message for name, each in (await findings()).items() if each.verdict in ("failed", "warning")}


@pytest.mark.parametrize("name", EXCHANGES)
def test_a_good_set_up_passes_and_its_traffic_holds_no_secret_and_plays_back(name, monkeypatch):
    with set_up(name, monkeypatch) as (_, exchange):
        document = ota_json("check", "--save", "traffic.json")
    assert [check["name"] for check in document["checks"]] == EVERY_CHECK
    assert all(check["ok"] and check["message"].endswith(".") for check in document["checks"])
    assert "7.31415" in json.dumps(document) and not Path("state").exists()
    saved = Path("traffic.json").read_text()
    for private in (exchange.key, exchange.secret[30:50] or exchange.secret, ACCOUNT, ".31415", "DOGE", "123456.78"):
        assert private not in saved
    assert "signature" not in saved.lower() and "127.0.0.1" not in saved
    with Playback("traffic.json") as playback:
        write_config(f"{OWN}{playback.settings}executor.max_quantity = 2")
        again = {check["name"]: check for check in ota_json("check", status=1)["checks"]}
    assert [name for name, check in again.items() if not check["ok"]] == ["balance"]
    first = {check["name"]: check for check in document["checks"]}
    assert all(again[name] == first[name] for name in ("feed", "market", "rights", "fee", "depth"))


async def test_the_sample_of_format_1_plays_back(monkeypatch):
    for variable, value in FakeExchange("kraken").env.items():
        monkeypatch.setenv(variable, value)
    with Playback(ROOT / "tests/formats/check-1.json") as playback:
        write_config(f"{OWN}{playback.settings}executor.max_quantity = 2")
        found = await findings()
    assert "is 100.00, and the ask 100.50" in found["feed"].message and "0.2%" in found["fee"].message


async def test_each_fault_of_the_account_is_named_with_what_to_do(monkeypatch):
    with set_up("gemini", monkeypatch, "position.quantity = 60; executor.max_quantity = 59") as (_, exchange):
        exchange.can_withdraw = True
        found, said = await findings(), await faults()
    assert [name for name in found if not found[name].ok] == ["balance", "depth", "cap"]
    assert "can withdraw" in said["rights"] and "Pay in 52.68585 BTC" in said["balance"]
    assert "takes 50" in said["depth"] and 'max_quantity = "120"' in said["cap"]


async def test_a_buyers_balance_and_depth_are_in_cash(monkeypatch):
    with set_up(
        "kraken", monkeypatch, 'position.side = "buy"; position.quantity = 5000; executor.max_quantity = 5000'
    ) as (_, exchange):
        exchange.book.balances["USD"] = Decimal(5001)
        found = await findings()
    assert [found[name].verdict for name in ("balance", "depth", "cap")] == ["warning", "ok", "warning"]
    assert "5,002.50 USD" in found["depth"].message


async def test_faults_of_the_market_and_the_clock(monkeypatch):
    with set_up("binance", monkeypatch) as (venue, exchange):
        venue.skew_s, venue.rest_status, exchange.book.minimum, exchange.can_trade = -40, 500, Decimal(3), False
        said = await faults()
    assert set(said) == {"clock", "market", "candles", "rights"}
    assert "ahead of the exchange's" in said["clock"] and "raise [position] quantity" in said["market"]
    assert "cannot trade" in said["rights"] and "rest_url" in said["candles"]


def test_with_nothing_reachable_every_failure_is_reported_and_the_status_is_1(monkeypatch):
    nowhere = f"127.0.0.1:{free_port()}"
    Path("file").touch()
    write_config(
        f'market.ws_url = "ws://{nowhere}"; market.rest_url = "http://{nowhere}"; mqtt.url = "mqtt://{nowhere}"; '
        f'agent.state_dir = "file/state"; executor.api_url = "http://{nowhere}"'
    )
    done = ota("check", status=1, env={"OTA_API_KEY": "", "OTA_API_SECRET": ""})
    failed = re.findall(r"^FAILED +([\w' ]+):", done.stdout, re.MULTILINE)
    assert failed == ["feed", "candles", "broker", "executor's broker", "journal", "keys", "cap"]
    assert "OTA_API_KEY" in done.stdout and "Nothing was traded" in done.stdout and "feed, candles" in done.stderr


async def test_a_config_with_its_own_socket_alone_asks_no_other_address(monkeypatch, venue):
    with FakeExchange() as real:
        monkeypatch.setattr("agent.venues.exchanges.gemini.Gemini.rest_url", real.url)
        monkeypatch.setattr("agent.executor.exchanges.gemini.Gemini.url", real.url)
        for variable, value in real.env.items():
            monkeypatch.setenv(variable, value)
        venue.price = 100
        write_config(f'{OWN}market.ws_url = "{venue.ws_url}"; executor.max_quantity = 2')
        found = await findings()
    assert real.requests == [] and found["feed"].verdict == "ok"
    assert [name for name in found if found[name].verdict == "skipped"] == ["market", "candles", "messages", "keys"]


def test_the_traffic_is_not_written_over_the_config():
    write_config(f'market.ws_url = "ws://127.0.0.1:{free_port()}"')
    assert "also an input" in ota("check", "--save", "config.toml", status=2).stderr


@pytest.mark.parametrize(
    "body",
    [
        '{"error": ["EOrder:Insufficient funds: you have 7.31415 at 203.0.113.9, bob@example.org"]}',
        '{"accounts": [{"uuid": "7-31415", "name": "bob", "currency": "BTC", "hold": {"value": 7.31415}}]}',
        '{"result": {"closed": {"OQCLML-31415-BUCMWZ": {"descr": "bob"}}, "XETH": {"balance": "7.31415"}}}',
        '{"orders": [{"order_id": "bob", "filled_size": "7.31415"}], "cursor": "bob"}',
        "<html>Blocked: 203.0.113.9, 7.31415</html>",
    ],
)
def test_a_reply_about_the_account_keeps_nothing_that_is_not_known_to_be_harmless(body):
    capture = Capture(load_config().market)
    capture.of_account("POST", "https://host/private?signature=31415", 400, body, mask=lambda text: text)
    assert not re.search(r"31415|bob|203\.0|XETH", capture.document([]).decode())


BUYER = 'position.side = "buy"; executor.max_quantity = 500; '


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        (f"{BUYER}position.quantity = 0.1", "market", "under the smallest order"),
        ("position.target = 3000; executor.max_quantity = 2", "target", "may miss the target"),
        ("position.limit_price = 101; executor.max_quantity = 2", "feed", "at this price nothing trades"),
        ("position.limit_price = 0.1; executor.max_quantity = 2", "feed", "so far from that"),
        ("position.carry = true; executor.max_quantity = 1", "cap", "no room for what is carried"),
    ],
)
async def test_a_job_in_money_that_cannot_work_as_meant(text, name, words, monkeypatch):
    with set_up("kraken", monkeypatch, text):
        assert words in (await faults())[name]


async def test_a_changed_quantity_names_the_command_that_applies_it(monkeypatch):
    Newsroom(CONFIRMED + "position.quantity = 5").quote(101)
    with set_up("kraken", monkeypatch, "position.quantity = 3; executor.max_quantity = 6"):
        Path("config.toml").write_text(Path("config.toml").read_text().replace("state/deeper", "state"))
        found = await findings()
    assert "`ota ctl amend --quantity 3`" in found["changes"].message and "earlier cap" in found["cap"].message
