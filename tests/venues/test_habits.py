"""Habits of single exchanges: their names for markets, and their refusals."""

import contextlib
import json
import sqlite3
import sys
import tomllib
from pathlib import Path

import pytest
from aiohttp import web

from agent.cli.daemon import init
from agent.journal.database import Database
from agent.venues import load_venue
from agent.venues.base import UnknownSymbol
from agent.venues.candles import Blocked, CandleError, candle_client
from agent.venues.http import Reply
from replay.fetch.sources import Bitfinex
from tests.support import free_port, ota, shared, write_config
from tests.support.quiet import QuietVenue, following, soon
from tests.support.venue import VENUES, quote_frame


def test_coinbase_answers_for_usdc_with_the_recorded_frames_of_usd():
    frames = [json.loads(line) for line in shared("exchanges/frames/coinbase-advanced.jsonl").read_text().splitlines()]
    usd, usdc, eur = (
        [quote for frame in frames for quote in load_venue("coinbase", f"BTC/{name}").parse(frame)]
        for name in ("USD", "USDC", "EUR")
    )
    assert usdc == usd != [] == eur


@pytest.mark.parametrize("base", ["USDT", "EURC"])
def test_coinbase_markets_with_a_usdc_book_of_their_own_take_no_other(base):
    venue, frame = load_venue("coinbase", f"{base}/USDC"), json.dumps(quote_frame("coinbase", 1, 2))
    assert not venue.parse(json.loads(frame.replace("BTC-USD", f"{base}-USD")))
    assert venue.parse(json.loads(frame.replace("BTC-USD", f"{base}-USDC")))


@pytest.mark.parametrize("name", VENUES)
async def test_a_blocked_country_is_named_and_not_the_symbol(name):
    with QuietVenue(name) as server:
        server.refusal, tapped = 451, []
        async with following(name, "BTC/USD", server.ws_url) as ears:
            await soon(lambda: ears.losses)
        async with candle_client(load_venue(name, "BTC/USD"), server.url, 7, tap=tapped.append) as client:
            with pytest.raises(Blocked, match="country") as refusal:
                await client.page(60, 0, 60)
    assert isinstance(ears.losses[0], Blocked) and "symbol" not in str(refusal.value)
    assert [reply[1:] for reply in tapped] == [(451, b"no")] and isinstance(tapped[0], Reply)


@pytest.mark.parametrize(("status", "advice"), [(403, "firewall"), (418, "banned"), (404, "symbol")])
async def test_other_refusals_get_advice_that_fits(status, advice):
    with QuietVenue("binance") as server:
        server.refusal = status
        async with candle_client(load_venue("binance", "BTC/USDT"), server.url, 7) as client:
            with pytest.raises(CandleError, match=advice):
                await client.page(60, 0, 60)


def test_a_new_daemon_in_a_blocked_country_ends_and_says_what_to_do():
    with QuietVenue("binance") as server:
        server.refusal = 451
        market = f'market.venue = "binance"; market.ws_url = "{server.ws_url}"; market.rest_url = "{server.url}"'
        write_config(f"mqtt.embedded_port = {free_port()}; {market}")
        last_line = ota("run", status=1).stderr.splitlines()[-1]
    assert "HTTP 451" in last_line and 'venue = "binanceus"' in last_line


@pytest.mark.parametrize(
    ("symbol", "pair"),
    [
        ("BTC/USDT", "BTCUST"),
        ("USDC/USD", "UDCUSD"),
        ("DASH/BTC", "DSHBTC"),
        ("DSH/USD", "DSHUSD"),
        ("BCH/USD", "BCHN:USD"),
    ],
)
def test_bitfinex_is_asked_by_its_own_names(symbol, pair):
    assert Bitfinex(symbol).candle_request(60, 0, 60)[0] == f"/v2/candles/trade:1m:t{pair}/hist"


async def test_a_bad_symbol_that_bitfinex_names_with_status_500_is_asked_for_once():
    with QuietVenue("bitfinex") as server:
        refusal = ["error", 10020, "symbol: invalid"]
        server.replies["/v2/candles/trade:1m:tBTXUSD/hist"] = lambda _: web.json_response(refusal, status=500)
        async with candle_client(Bitfinex("BTX/USD"), server.url, 2) as client:
            with pytest.raises(UnknownSymbol):
                await client.page(60, 0, 60)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("venue", "given", "symbol"),
    [
        ("binance", None, "BTC/USDT"),
        ("binance", "ETH/EUR", "ETH/EUR"),
        ("kraken", None, "BTC/USD"),
        ("ccxt:okx", None, "BTC/USDT"),
    ],
)
def test_init_writes_a_market_that_the_venue_has(venue, given, symbol):
    init(venue=venue, symbol=given)
    assert tomllib.loads(Path("config.toml").read_text())["market"]["symbol"] == symbol


def test_a_journal_is_flushed_through_the_cache_of_the_drive():
    with contextlib.closing(sqlite3.connect(":memory:")) as plain:
        assert plain.execute("PRAGMA fullfsync").fetchall() == [(0,)]
    with contextlib.closing(Database(Path("a.sqlite"), "CREATE TABLE a (b)", 1)) as database:
        assert (database.query("PRAGMA fullfsync"), database.query("PRAGMA synchronous")) == ([(1,)], [(2,)])


async def test_mexc_without_protobuf_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "google.protobuf", None)
    with QuietVenue("mexc", ["{}"]) as server:
        async with following("ccxt:mexc", "BTC/USDT", server.ws_url) as ears:
            await soon(lambda: ears.losses or server.said)
    assert not server.said and isinstance(ears.losses[0], Blocked) and "pip install" in str(ears.losses[0])
