"""OKX and Bybit through real ccxt, on their recorded frames and lists of markets."""

import asyncio
import contextlib
import gzip
import itertools
import json
import os
import re
import sys
import time
from decimal import Decimal
from pathlib import Path

import pytest
from aiohttp import web

from agent.cli.execute import execute
from agent.core.errors import InputError
from agent.core.times import SECOND
from agent.venues import load_venue
from agent.venues.base import UnknownSymbol
from agent.venues.candles import Blocked, CandleError, Unreachable, candle_client
from agent.venues.http import Frame, Reply
from tests.support import config, free_port, ota_json, shared, shared_json, write_config
from tests.support.processes import Process
from tests.support.quiet import QuietVenue, following, soon

BOTH = pytest.mark.parametrize("name", ["okx", "bybit"])
HOUR_S, FIRST_S = 3600, 1_600_000_000 // 86400 * 86400
GUARD = """
import socket
_look_up = socket.getaddrinfo
def getaddrinfo(host, *rest, **options):
    if host not in ("127.0.0.1", "localhost"):
        with open(ESCAPES, "a") as file:
            print(host, file=file)
        raise socket.gaierror("only loopback can be reached")
    return _look_up(host, *rest, **options)
"""


@pytest.fixture(autouse=True)
def fenced(monkeypatch, tmp_path):
    """Neither this process nor its children can look up a host, and a test in which one tries fails."""
    (folder := tmp_path / "guard").mkdir()
    source = f"ESCAPES = {str(folder / 'escapes')!r}{GUARD}"
    (folder / "sitecustomize.py").write_text(f"{source}socket.getaddrinfo = getaddrinfo\n")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")])))
    exec(source, guard := {})
    monkeypatch.setattr("socket.getaddrinfo", guard["getaddrinfo"])
    yield
    assert not (folder / "escapes").exists()


def recording(name):
    return gzip.decompress(shared(f"exchanges/frames/{name}-spot.jsonl.gz").read_bytes()).decode().splitlines()


def book_frames(name):
    return [frame for frame in recording(name) if '"action"' in frame or '"orderbook.' in frame]


def best_prices(name):
    """After each frame of the book, worked out without ccxt."""
    bids, asks, tops = {}, {}, []
    for frame in map(json.loads, book_frames(name)):
        data = frame["data"][0] if name == "okx" else {"bids": frame["data"]["b"], "asks": frame["data"]["a"]}
        for side, levels in ((bids, data["bids"]), (asks, data["asks"])):
            side.update({float(level[0]): float(level[1]) for level in levels})
        tops.append((max(p for p, size in bids.items() if size), min(p for p, size in asks.items() if size)))
    return tops


class Exchange(QuietVenue):
    def __init__(self, name, frames=()):
        super().__init__(name, frames)
        self.starts, self.most = range(0), 1000  # its hourly bars, and how many it puts in an answer
        markets = "/api/v5/public/instruments" if name == "okx" else "/v5/market/instruments-info"
        self.replies = {
            markets: shared_json(f"exchanges/replies/{name}_instruments_spot.json"),
            "/api/v5/market/candles": self._okx_bars,
            "/api/v5/market/history-candles": self._okx_bars,
            "/v5/market/kline": self._bybit_bars,
        }

    def _rows(self, starts):
        return [[str(start * 1000), "100", "102", "99", "101", "1", "1"] for start in reversed(starts)]

    def _okx_bars(self, query):
        """It keeps the newest."""
        starts = [start for start in self.starts if int(query["before"]) < start * 1000 < int(query["after"])]
        return {"code": "0", "data": self._rows(starts[-min(self.most, int(query["limit"])) :])}

    def _bybit_bars(self, query):
        starts = [start for start in self.starts if start * 1000 >= int(query["start"])]
        return {"retCode": 0, "result": {"list": self._rows(starts[: min(self.most, int(query["limit"]))])}}


def follow(server, symbol="BTC/USDT", rest=True, **options):
    return following(f"ccxt:{server.venue}", symbol, server.ws_url, server.url if rest else None, **options)


def stamped_now(frame):
    frame = json.loads(frame)
    (frame["data"][0] if "arg" in frame else frame)["ts"] = time.time_ns() // 10**6
    return frame


@BOTH
@pytest.mark.parametrize("rest", [True, False])
async def test_every_recorded_update_of_a_burst_gives_its_quote_and_a_new_socket_subscribes_again(name, rest):
    frames, tops = recording(name), best_prices(name)[1:]  # as on any feed, a lone old quote is not believed
    with Exchange(name, frames) as server:
        async with follow(server, rest=rest) as ears:
            await soon(lambda: len(ears.quotes) >= len(tops) or ears.losses)
            assert [quote[:2] for quote in ears.quotes] == tops and not ears.losses
            server.frames = []
            await asyncio.to_thread(server.call, server.sockets[0].close())
            await soon(lambda: len(server.sockets) == 2)
    path, market_id = ("/ws/v5/public", "BTC-USDT") if name == "okx" else ("/v5/public/spot", "BTCUSDT")
    assert all(asked == path and market_id in said for asked, said in server.said) and len(ears.losses) == 1
    assert sum("instruments" in each for each in server.requests) == rest and (rest or not server.requests)
    assert [each.data.decode() for each in ears.tapped if isinstance(each, Frame)] == frames
    assert rest == any(isinstance(each, Reply) and "instruments" in each.path for each in ears.tapped)
    assert ears.clock.witnessed


async def test_a_quiet_book_stands_and_silence_or_repeats_end_the_connection():
    async def check(name, fault, cause):
        with Exchange(name) as server:
            async with follow(server, rest=False, stale_s=2) as ears:
                await soon(lambda: server.sockets)
                server.send(frame := stamped_now(book_frames(name)[0]))
                past_us = ears.clock.now_us() + 2.5 * SECOND
                await soon(lambda: ears.losses or max(ears.standing, default=0) > past_us)
                assert not ears.losses
                server.alive = fault != "silence"
                if fault == "repeats":
                    server.send(frame)
                await soon(lambda: ears.losses)
        assert len(ears.quotes) == 1 and cause in str(ears.losses[0])

    faults = [("silence", "sign of life"), ("repeats", "repeats")]
    await asyncio.gather(*(check(name, *fault) for name in ("okx", "bybit") for fault in faults))


async def test_the_book_is_asked_for_when_the_socket_gives_no_price():
    with Exchange("okx") as server:
        book = {"bids": [["99", "1", "0", "1"]], "asks": [["100", "1", "0", "1"]], "ts": "1"}
        server.replies["/api/v5/market/books"] = {"code": "0", "data": [book]}
        async with follow(server) as ears:
            await soon(lambda: ears.quotes)
    assert ears.quotes == [(99, 100, None)]


async def test_a_frame_that_ccxt_cannot_read_ends_the_connection():
    with Exchange("okx", ['{"arg": broken}']) as server:
        async with follow(server) as ears:
            await soon(lambda: len(server.sockets) == 2)
    assert ears.losses and not ears.quotes


@BOTH
async def test_an_unknown_symbol_and_a_blocked_country_are_named(name):
    with Exchange(name) as server:
        async with follow(server, "BTC/USDX") as ears:
            await soon(lambda: ears.losses)
        assert isinstance(ears.losses[0], UnknownSymbol) and "BTC/USDT" in str(ears.losses[0])
        server.refusal = 451
        for rest in (True, False):
            async with follow(server, rest=rest) as ears:
                await soon(lambda: ears.losses)
            assert isinstance(ears.losses[0], Blocked)


async def test_an_exchange_that_wants_a_key_for_its_book_is_named():
    with QuietVenue("luno") as server:
        async with follow(server, rest=False) as ears:
            await soon(lambda: ears.losses)
    assert isinstance(ears.losses[0], Blocked) and "key" in str(ears.losses[0])


async def test_a_redirect_leads_no_request_away_from_the_address_in_the_config():
    with Exchange("okx") as server, Exchange("okx") as other:
        away = {"Location": f"{other.url}/api/v5/public/instruments"}
        server.replies["/api/v5/public/instruments"] = lambda _: web.Response(status=302, headers=away)
        assert await load_venue("ccxt:okx", "BTC/USDT").limits(server.url) is None
    assert server.requests and not other.requests


@pytest.mark.parametrize(
    ("name", "limits"), [("okx", ("0.00000001", "0.00001", "0")), ("bybit", ("0.000001", "0.000001", "5"))]
)
async def test_steps_and_minimums_come_from_the_list_of_markets(name, limits):
    with Exchange(name) as server:
        assert await load_venue(f"ccxt:{name}", "BTC/USDT").limits(server.url) == tuple(map(Decimal, limits))


@BOTH
async def test_no_bar_is_lost_to_a_short_page_or_a_hole(name):
    venue = load_venue(f"ccxt:{name}", "BTC/USDT")
    with Exchange(name) as server:
        hours = itertools.chain(range(320, 500), range(520, 700))
        server.starts, server.most = [FIRST_S + hour * HOUR_S for hour in hours], 70
        async with candle_client(venue, server.url, 1) as client:
            bars = await client.page(HOUR_S, FIRST_S, FIRST_S + 649 * HOUR_S)
    assert bars == [(start * SECOND, 100, 102, 99, 101) for start in server.starts[:-50]]


async def test_failures_of_bars_are_told_apart():
    async def page(url, name="okx"):
        async with candle_client(load_venue(f"ccxt:{name}", "BTC/USDT"), url, 1) as client:
            await client.page(HOUR_S, FIRST_S, FIRST_S)

    with pytest.raises(Unreachable, match=r"127\.0\.0\.1"):
        await page(f"http://127.0.0.1:{free_port()}")
    with Exchange("okx") as server:
        with pytest.raises(CandleError, match="has no bars"):
            await page(server.url, "coincheck")
        for server.refusal, cause in [(451, "blocks the country"), (403, "firewall"), (503, "gave no bars")]:
            with pytest.raises(CandleError, match=cause):
                await page(server.url)


@pytest.mark.parametrize(
    ("name", "cause"), [("okxx", "did you mean ccxt:okx"), ("zaif", "cannot stream"), ("ok+x", "small letters")]
)
def test_a_config_with_an_exchange_that_cannot_serve_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        config(f'market.venue = "ccxt:{name}"')


def test_an_exchange_without_spot_markets_and_a_missing_ccxt_are_named(monkeypatch):
    with pytest.raises(InputError, match="spot"):
        load_venue("ccxt:krakenfutures", "BTC/USD")
    monkeypatch.setitem(sys.modules, "ccxt", None)
    monkeypatch.setitem(sys.modules, "ccxt.pro", None)
    assert config('market.venue = "ccxt:okx"').market.venue == "ccxt:okx"  # a replay needs no ccxt
    with pytest.raises(InputError, match='"live" extra'):
        load_venue("ccxt:okx", "BTC/USDT")


@pytest.mark.parametrize("flag", ["live", "check"])
def test_live_trading_is_refused_with_the_reason(flag):
    write_config('market.venue = "ccxt:okx"; market.symbol = "BTC/USDT"')
    with pytest.raises(InputError, match="placed twice"):
        execute(**{flag: True})


def test_fetch_keeps_the_bars_under_a_name_that_any_system_allows():
    with Exchange("okx") as server:
        server.starts = range(FIRST_S, FIRST_S + 1000 * HOUR_S, HOUR_S)
        span = "--start", "2020-09-13", "--end", "2020-10-13", "--bar", "1h"
        found = ota_json("fetch", "--source", "ccxt:okx", *span, "--url", server.url)
    assert found["ticks"] == 720 and Path(found["path"]).name.startswith("ccxt-okx-BTC-USDT-1h")


def test_the_daemon_warms_up_and_sells_on_paper_at_a_recorded_price(mosquitto):
    heard = mosquitto.subscribe()
    with Exchange("bybit", recording("bybit")) as server, contextlib.ExitStack() as stack:
        now_s = int(time.time()) // 60 * 60
        server.starts = range(now_s - 600, now_s, 60)
        market = f'market.venue = "ccxt:bybit"; market.symbol = "BTC/USDT"; market.ws_url = "{server.ws_url}"'
        own = f'market.rest_url = "{server.url}"; mqtt.url = "{mosquitto.url}"; orders.settlement = "confirmed"'
        write_config(f'{market}; {own}; horizon.length = "1h"')
        _, daemon = (stack.enter_context(Process(command)) for command in ("execute", "run"))
        heard.wait("events", event="horizon_opened")
        heard.wait("executor", state="online")
        mosquitto.publish("ota/live/btc/commands", '{"command": "finish"}')
        fill, order = heard.wait("fills", status="filled"), heard.wait("orders")
        assert daemon.stop() == 0 and re.search(r'"candles": [1-9]', daemon.log)
    assert float(order["price"]) in dict(best_prices("bybit")) and Decimal(fill["quantity"]) > 0
