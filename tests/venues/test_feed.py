import asyncio
import contextlib
import gzip
import itertools
import time

import pytest
from aiohttp import web

from agent.core.times import HOUR, SECOND, WEEK
from agent.daemon.warmup import fetch_bars
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside
from agent.venues import load_venue
from agent.venues.base import UnknownSymbol
from agent.venues.feed import Feed
from tests.support import PATIENCE_S, shared, until
from tests.support.venue import VENUES, FakeVenue, quote_frame


class Listener:
    def __init__(self):
        self.bids, self.losses = [], []

    def on_quote(self, quote, now_us):
        self.bids.append(quote.bid)

    def on_feed_lost(self, cause):
        self.losses.append(cause)


@contextlib.asynccontextmanager
async def following(server, symbol="BTC/USD", stale_s=10 * PATIENCE_S, url=None):
    """By default no wait of a test lasts until the feed turns stale, so staleness explains no reconnect."""
    venue, listener = load_venue(server.venue, symbol), Listener()
    venue.retry_s = 0.1
    feed = Feed(venue, url or server.ws_url, int(stale_s * SECOND), SystemClock())
    feed.listeners = (listener,)
    async with alongside(feed.run()):
        yield listener


async def soon(condition):
    await asyncio.to_thread(until, condition)


@pytest.mark.parametrize("name", VENUES)
async def test_quotes_arrive_and_subscriptions_are_restored(name):
    """Fault 4."""
    with FakeVenue(name) as server:
        async with following(server) as listener:
            await soon(lambda: server.subscribed)
            for junk in ("not json", "[1]", '{"B": 1, "channel": "ticker", "event": "data"}', quote_frame(name, 9, 8)):
                server.send(junk)
            server.quote(100, 101)
            await asyncio.to_thread(server.drop)
            await soon(lambda: server.subscriptions == 2)
            server.quote(102)
            await soon(lambda: listener.bids == [100, 101, 102])
            assert len(listener.losses) == 1


@pytest.mark.parametrize("name", VENUES)
async def test_an_unknown_symbol_is_named(name):
    silent = name in ("binance", "bitstamp")  # these accept any subscription, and then send nothing
    with FakeVenue(name) as server:
        async with following(server, "BTX/USD", stale_s=0.5 if silent else PATIENCE_S) as listener:
            await soon(lambda: listener.losses)
    assert "BTX/USD" in str(listener.losses[0])
    assert isinstance(listener.losses[0], UnknownSymbol) == (not silent)


async def test_a_socket_that_goes_silent_is_replaced(venue):
    """Fault 1."""
    venue.price = 100
    async with following(venue, stale_s=1) as listener:
        await soon(lambda: listener.bids)
        venue.price, subscriptions = None, venue.subscriptions
        await soon(lambda: venue.subscriptions > subscriptions)
    assert any("no price has come" in str(loss) for loss in listener.losses)


@pytest.mark.parametrize("name", VENUES)
async def test_one_frame_for_ever_is_not_a_live_feed(name):
    """Fault 2."""
    subscription = earlier = 0
    with FakeVenue(name) as server:
        async with following(server, stale_s=1) as listener, asyncio.timeout(PATIENCE_S):
            await soon(lambda: server.subscriptions)
            while not listener.bids or server.subscriptions == subscription or len(listener.losses) < earlier + 2:
                # A frame that is a second old on arrival is never believed. The next connection then gets a new one.
                if not listener.bids and server.subscriptions > subscription:
                    subscription, earlier = server.subscriptions, len(listener.losses)
                    frame = quote_frame(name, 100, 101)
                with contextlib.suppress(ConnectionError):
                    server.send(frame)
                await asyncio.sleep(0.05)
    assert listener.bids == [100] and "repeats" in str(listener.losses[earlier])


async def test_a_network_that_stops_without_closing(venue):
    """Fault 3."""
    venue.price, forwarding = 100, asyncio.Event()
    forwarding.set()

    async def pipe(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while (data := await reader.read(65536)) and await forwarding.wait():
                writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", venue.port)
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    async with following(venue, stale_s=1, url=f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}") as listener:
        await soon(lambda: listener.bids)
        forwarding.clear()
        earlier = len(listener.losses)
        await soon(lambda: len(listener.losses) > earlier)
        seen = len(listener.bids)
        forwarding.set()
        await soon(lambda: len(listener.bids) > seen)
    server.close()


async def test_a_five_megabyte_frame_is_taken():
    """Fault 5."""
    frame = gzip.decompress(shared("exchanges/frames/coinbase-advanced-oversize.jsonl.gz").read_bytes()).decode()
    with FakeVenue("coinbase") as server:
        async with following(server) as listener:
            await soon(lambda: server.subscribed)
            await asyncio.to_thread(server.send, frame)
            server.quote(100)
            await soon(lambda: listener.bids)
    assert not listener.losses


async def test_429_and_quick_closes_back_off(venue):
    """Faults 6 and 7."""
    venue.price, venue.handshakes = 100, [web.Response(status=429, headers={"Retry-After": "1"}), *["close"] * 3]
    async with following(venue) as listener:
        await soon(lambda: listener.bids)
    waits = [later - earlier for earlier, later in itertools.pairwise(venue.attempts)]
    assert all(wait >= least for wait, least in zip(waits, [1, 0.2, 0.4, 0.8], strict=True))


async def test_a_refused_subscription_is_reported_and_retried():
    """Fault 8."""
    with FakeVenue("kraken") as server:
        server.price, server.handshakes = 100, [{"method": "subscribe", "success": False, "error": "Exceeded msg rate"}]
        async with following(server) as listener:
            await soon(lambda: listener.bids)
    assert "Exceeded msg rate" in str(listener.losses[0])


@pytest.mark.parametrize(
    ("name", "notice"),
    [
        ("binance", {"stream": "!serverShutdown", "data": {"e": "serverShutdown"}}),
        ("bitstamp", {"event": "bts:request_reconnect", "data": None}),
        ("kraken", {"channel": "status", "data": [{"system": "maintenance"}]}),
    ],
)
async def test_shutdown_notices(name, notice):
    with FakeVenue(name) as server:
        async with following(server):
            await soon(lambda: server.subscribed)
            server.send(notice)
            await soon(lambda: server.subscriptions == 2)


@pytest.mark.parametrize("name", VENUES)
async def test_warm_up_bars(name):
    now_us = time.time_ns() // 1000
    with FakeVenue(name) as server:
        bars = await fetch_bars(load_venue(name, "BTC/USD"), server.url, WEEK, None, now_us)
    assert len(bars) >= 719 and {bar[2:] for bar in bars} == {(100, 102, 99, 100)}
    assert {later.start_us - earlier.start_us for earlier, later in itertools.pairwise(bars[-700:])} == {HOUR}
    assert now_us - HOUR < bars[-1].last_us < now_us


async def test_a_stop_is_not_lost_when_the_connection_fails_at_the_same_moment(venue, monkeypatch):
    """Before Python 3.13, a task group that has a failure to raise drops a cancellation from outside."""
    connections, settled = [], asyncio.Event()

    async def watch(self, watchdog):
        connections.append(watchdog)
        if len(connections) > 1:
            return settled.set()
        running.cancel()
        raise ConnectionError

    monkeypatch.setattr(Feed, "_watch", watch)
    source = load_venue(venue.venue, "BTC/USD")
    source.retry_s = 0.1
    running = asyncio.create_task(Feed(source, venue.ws_url, PATIENCE_S * SECOND, SystemClock()).run())
    running.add_done_callback(lambda _: settled.set())
    await settled.wait()
    assert running.cancelled() and len(connections) == 1
