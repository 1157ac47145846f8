"""Quiet markets on real sockets. The venues of one test run side by side, since each mostly waits."""

import asyncio
import json
import time

import pytest
from aiohttp import web

from agent.core.times import MINUTE, SECOND
from agent.venues import load_venue
from agent.venues.base import UnknownSymbol
from agent.venues.http import Frame, Reply
from tests.support import shared, shared_json, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.processes import Process
from tests.support.quiet import QuietVenue, following, soon
from tests.support.venue import VENUES, quote_frame

STALE_S = 2


def recorded_book(name):
    """Its path, the reply, and the best bid in that."""
    if name == "bitstamp":
        return "/api/v2/ticker/btcusd/", {"bid": "99", "ask": "100", "last": "1"}, 99
    path, file, bid = {
        "gemini": ("/v1/book/btcusd", "gemini_book", None),
        "coinbase": ("/api/v3/brokerage/market/product_book", "coinbase_product_book", 68923.66),
        "kraken": ("/0/public/Depth", "kraken_order_book", 105944.2),
        "binance": ("/api/v3/depth", "binance_depth", 32085.65),
    }[name]
    reply = shared_json(f"exchanges/replies/{file}.json")
    return path, reply, bid or max(float(level["price"]) for level in reply["bids"])


async def on_every_venue(check):
    async def run(name):
        with QuietVenue(name) as server:
            await check(name, server)

    await asyncio.gather(*map(run, VENUES))


async def first_quote(server, ears):
    await soon(lambda: server.sockets)
    server.send(quote_frame(server.venue, 100, 101))
    await soon(lambda: ears.quotes)


async def test_a_quiet_market_keeps_its_socket_until_the_signs_of_life_stop():
    async def check(name, server):
        async with following(name, "BTC/USD", server.ws_url, stale_s=STALE_S) as ears:
            await first_quote(server, ears)
            past_us = ears.clock.now_us() + 1.25 * STALE_S * SECOND
            await soon(lambda: ears.losses or max(ears.standing, default=0) > past_us)
            assert (ears.bids, ears.losses, len(server.sockets), server.requests) == ([100], [], 1, [])
            server.alive = False
            await soon(lambda: ears.losses)
        assert "nor any sign of life" in str(ears.losses[0])

    await on_every_venue(check)


async def test_an_emptied_book_leaves_no_price_standing():
    async def check(name, server):
        async with following(name, "BTC/USD", server.ws_url, stale_s=STALE_S) as ears:
            await first_quote(server, ears)
            server.send(quote_frame(name, "", 101))
            await soon(lambda: ears.losses)
        assert "empty" in str(ears.losses[0])

    await on_every_venue(check)


async def test_the_book_gives_a_first_price_where_the_socket_sends_none():
    async def check(name, server):
        path, server.replies[path], bid = recorded_book(name)
        async with following(name, "BTC/USD", server.ws_url, server.url) as ears:
            await soon(lambda: ears.quotes)
        (reply,) = [each for each in ears.tapped if isinstance(each, Reply)]
        assert ears.bids == [bid] and not ears.losses
        assert (reply.path, reply.status, json.loads(reply.body)) == (server.requests[0], 200, server.replies[path])

    await on_every_venue(check)


async def test_a_move_that_the_socket_does_not_tell_of_is_heard_all_the_same():
    async def check(name, server):
        async with following(name, "BTC/USD", server.ws_url, server.url, STALE_S) as ears:
            await first_quote(server, ears)
            path, server.replies[path], bid = recorded_book(name)
            if name == "coinbase":  # silence is no fault there, as long as nothing trades
                await soon(lambda: ears.bids.count(bid) >= 4)
                assert not ears.losses
            else:
                await soon(lambda: ears.losses)
                assert bid in ears.bids and "subscription" in str(ears.losses[0])

    await on_every_venue(check)


async def test_a_refused_book_is_not_asked_for_again_before_the_time_that_was_named():
    with QuietVenue("binance") as server:
        server.replies["/api/v3/depth"] = lambda _: web.Response(status=429, headers={"Retry-After": "600"})
        async with following("binance", "BTC/USD", server.ws_url, server.url, stale_s=0.5) as ears:
            await soon(lambda: server.requests and len(ears.losses) >= 2)
    assert len(server.requests) == 1


async def test_the_book_names_a_symbol_that_the_socket_accepts_in_silence():
    with QuietVenue("binance") as server:
        server.replies["/api/v3/depth"] = lambda _: web.json_response({"code": -1121}, status=400)
        async with following("binance", "BTC/USD", server.ws_url, server.url) as ears:
            await soon(lambda: ears.losses)
    assert isinstance(ears.losses[0], UnknownSymbol)


@pytest.mark.parametrize("with_book", [False, True])
async def test_a_snapshot_with_the_time_of_an_old_change_counts_unless_the_book_knows_better(with_book):
    snapshot = quote_frame("kraken", 100, 101, time.time_ns() // 1000 - 10 * MINUTE) | {"type": "snapshot"}
    with QuietVenue("kraken", [snapshot]) as server:
        path, server.replies[path], bid = recorded_book("kraken")
        async with following("kraken", "BTC/USD", server.ws_url, server.url if with_book else None, 15) as ears:
            await soon(lambda: ears.standing)
    assert ears.bids == [bid if with_book else 100] and not ears.clock.alerts


async def test_the_recorded_quiet_pair_stands_while_other_pairs_are_busy():
    frames = shared("exchanges/frames/binance-spot.jsonl").read_text().splitlines()
    bids = [float(json.loads(frame)["data"]["b"]) for frame in frames if "btcaud@bookTicker" in frame]
    with QuietVenue("binance", frames) as server:
        async with following("binance", "BTC/AUD", server.ws_url, stale_s=STALE_S) as ears:
            await soon(lambda: len(ears.tapped) == len(frames) or ears.losses)
            past_us = ears.clock.now_us() + 1.25 * STALE_S * SECOND
            await soon(lambda: ears.losses or max(ears.standing, default=0) > past_us)
    assert (ears.bids, ears.losses, len(bids)) == (bids, [], 57)
    assert ears.tapped == [Frame(frame.encode()) for frame in frames]


@pytest.mark.parametrize(("name", "file"), [("kraken", "kraken-v2"), ("coinbase", "coinbase-advanced")])
def test_recorded_heartbeats_are_known_and_other_frames_end_no_price(name, file):
    venue = load_venue(name, "BTC/USD")
    frames = map(json.loads, shared(f"exchanges/frames/{file}.jsonl").read_text().splitlines())
    kinds = {(frame.get("channel"), venue.kind_of(frame)) for frame in frames}
    assert {channel.rstrip("s") for channel, kind in kinds if kind == "heartbeat"} == {"heartbeat"}
    assert {channel for channel, kind in kinds if kind in ("book", "snapshot")} == {"ticker"}


def test_horizons_on_a_quiet_market_open_and_end_with_a_limit(mosquitto):
    heard = mosquitto.subscribe()
    snapshot = quote_frame("kraken", 101, 102) | {"type": "snapshot"}
    with QuietVenue("kraken", [snapshot]) as server:
        market = f'market.venue = "kraken"; market.ws_url = "{server.ws_url}"; market.stale_after = "{STALE_S}s"'
        write_config(f'mqtt.url = "{mosquitto.url}"; {market}; {FIXED}{BLIND}horizon.length = "3s"')
        with Process("run"):
            first = heard.wait("orders")
            second = heard.wait("orders", horizon_start=first["time"])
    assert first["limit_price"] and second["limit_price"] and (len(server.sockets), server.requests) == (1, [])
