"""Binance.US, against an exchange on loopback that has only the requests in Binance.US's own docs."""

import csv
import json
from decimal import Decimal
from pathlib import Path

import pytest
from aiohttp import web

from agent.core.errors import InputError
from agent.executor.exchanges import open_exchange
from agent.venues import load_venue
from agent.venues.candles import CandleError, candle_client
from agent.venues.limits import NoLimits, fetch_limits
from tests.exchanges.conftest import Desk
from tests.exchanges.test_probe import BELIEFS, probed
from tests.support import config, free_port, ota, ota_json, write_config
from tests.support.engine import BLIND, CONFIRMED, FIXED
from tests.support.exchange import FEE, FakeExchange
from tests.support.quiet import QuietVenue, following, soon
from tests.support.venue import FakeVenue

FEES = "/sapi/v1/asset/query/trading-fee"
SPOT = ("exchangeInfo", "depth", "account", "order", "order/test", "openOrders", "allOrders", "myTrades")
DOCUMENTED = {"/", FEES, "/sapi/v1/capital/withdraw/history", *(f"/api/v3/{name}" for name in SPOT)}


class FakeBinanceUS(FakeExchange):
    """Binance's face, less what Binance.US lacks. Any other request fails the test. `prices` gives the candles."""

    def __init__(self, prices=None):
        super().__init__("binance")
        self._prices = prices

    async def handle(self, request):
        if request.path == "/api/v3/klines" and request.query["interval"] != "1s":
            return await self._prices.handle(request)
        if request.path not in DOCUMENTED:
            self.errors.append(request.path_qs)
            return web.Response(status=404, text="Not found")
        return await super().handle(request)

    async def _binance(self, request, body):
        if request.path != FEES:
            return await super()._binance(request, body)
        assert "signature" in request.query
        return [
            {"symbol": "BTCUSDT", "makerCommission": "0.004", "takerCommission": "0.006"},
            {"symbol": "BTCUSD", "makerCommission": "0", "takerCommission": FEE},
        ]


def test_from_a_price_to_a_closed_horizon_and_its_tax_file():
    with FakeVenue("binance") as prices, FakeBinanceUS(prices) as exchange:
        prices.price, exchange.book.bid = 120, Decimal(120)
        write_config(
            f'agent.state_dir = "state"; mqtt.embedded_port = {free_port()}; market.venue = "Binance.US"; '
            f'market.ws_url = "{prices.ws_url}"; market.rest_url = "{exchange.url}"; {exchange.settings}'
            f'{FIXED}{BLIND}{CONFIRMED}horizon.length = "4s"; horizon.repeat = false; executor.max_quantity = 1'
        )
        checked = ota("check", env=exchange.env).stdout
        assert "on binanceus is 120" in checked and "0.2% of each trade" in checked and not exchange.book.trades
        ota("run", "--execute", "live", env=exchange.env)
        assert exchange.book.balances["BTC"] == 999
        matched = ota_json("reconcile", env=exchange.env)
    assert matched["ok"] and matched["matched"] == len(exchange.book.trades)
    rows = list(csv.DictReader(ota("ledger", "--format", "bittytax").stdout.splitlines()))
    assert {row["Wallet"] for row in rows} == {"Binance.US"}
    assert sum(Decimal(row["Sell Quantity"]) for row in rows) == 1


async def test_a_lost_reply_is_looked_up_and_the_fees_and_withdrawals_are_read(monkeypatch):
    with FakeBinanceUS() as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        desk = Desk(exchange)
        desk.text = desk.text.replace('"binance"', '"binanceus"')
        exchange.faults = ["unknown"]
        exchange.book.transfer("BTC", -2)
        async with desk.running():
            assert (await desk.report())["status"] == "filled" and len(exchange.book.trades) == 1
            assert (desk.adapter.known_fee, desk.adapter.known_maker_fee) == (FEE, 0)
            assert [each.amount for each in await desk.adapter.list_withdrawals("BTC", 0)] == [2]


async def test_the_probe_passes_with_only_its_own_requests(monkeypatch):
    with FakeBinanceUS() as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        done = await probed(Desk(exchange).text.replace('"binance"', '"binanceus"'))
    assert [each.verdict for each in done.findings] == ["ok"] * len(BELIEFS)
    assert [each.state for each in exchange.book.trades] == ["cancelled"]


async def test_its_own_hosts_and_no_sandbox(monkeypatch):
    """Nothing here makes a request."""
    monkeypatch.setenv("OTA_API_KEY", "k" * 64)
    monkeypatch.setenv("OTA_API_SECRET", "s" * 64)
    venue, real = load_venue("binanceus", "BTC/USD"), config('market.venue = "binanceus"')
    assert venue.socket_url(venue.ws_url) == "wss://stream.binance.us:9443/stream" and 1 not in venue.steps
    async with open_exchange(real.market, real.executor) as adapter:
        assert adapter.api.address == venue.rest_url == "https://api.binance.us"
        assert all(url.startswith(venue.rest_url) for url in adapter.client.urls["api"].values())
    with pytest.raises(InputError, match="binanceus has no sandbox"):
        async with open_exchange(real.market, config("executor.sandbox = true").executor):
            pass


def test_init_and_fetch_know_it():
    said = ota("init", "--venue", "binance us", "--once").stdout
    assert "--execute live" in said and "No order rests" in said
    assert 'venue = "binanceus"' in Path("config.toml").read_text()
    with FakeVenue("binance") as server:
        span = "--start", "2024-01-01", "--end", "2024-01-02", "--bar", "1h"
        fetched = ota_json("fetch", "--source", "Binance.US", *span, "--url", server.url)
    assert "binanceus-BTC-USD" in fetched["path"]


async def test_it_still_gives_prices_through_ccxt():
    assert config('market.venue = "ccxt:binanceus"').market.venue == "ccxt:binanceus"
    with QuietVenue("binance") as server:
        async with following("ccxt:binanceus", "BTC/USDT", server.ws_url):
            await soon(lambda: server.said)
    assert json.loads(server.said[0][1])["params"][0].startswith("btcusdt@depth")


@pytest.mark.parametrize("name", ["binance", "ccxt:binance", "binanceus"])
async def test_a_blocked_country_is_sent_from_binance_to_binance_us(name):
    with QuietVenue("binance") as server:
        server.refusal = 451
        async with following(name, "BTC/USDT", server.ws_url, server.url) as ears:
            await soon(lambda: ears.losses)
        with pytest.raises(NoLimits) as limits:
            await fetch_limits(name, "BTC/USDT", server.url)
        with pytest.raises(CandleError) as candles:
            async with candle_client(load_venue(name, "BTC/USDT"), server.url, 1) as client:
                await client.page(60, 0, 60)
    for said in map(str, (ears.losses[0], limits.value, candles.value)):
        assert "HTTP 451" in said
        assert ("Binance.US" in said and 'venue = "binanceus"' in said) == (name != "binanceus")
