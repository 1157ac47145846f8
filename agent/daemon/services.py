"""What positions take from the world, and share where they can: the clock, brokers, feeds and candles."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Hashable, Sequence

import structlog

from agent.core.bars import Bar
from agent.core.errors import InputError, OtaError
from agent.core.terms import MarketTerms
from agent.core.times import MINUTE, parse_duration
from agent.daemon.warmup import fetch_bars
from agent.mqtt.client import Broker, Connection, Connector, Will
from agent.mqtt.embedded import embedded_broker, is_broker
from agent.mqtt.settings import EMBEDDED, NONE, MqttSettings
from agent.plumbing.clock import SystemClock
from agent.plumbing.ports import RETRY_S, when_port_is_free
from agent.venues import load_venue
from agent.venues.candles import CandleError
from agent.venues.feed import Feed, Listener

GRACE_S = 2.0  # more than a link's longest wait between attempts


def feed_key(market: MarketTerms) -> Hashable:
    """The key of a market's feed. Positions for which it is the same share a connection."""
    return market.venue, market.symbol, market.ws_url, market.rest_url, parse_duration(market.stale_after)


class Services(contextlib.AsyncExitStack):
    """The clock, brokers, feeds and candles of one process. They are closed when it is left."""

    def __init__(self, clock: SystemClock) -> None:
        super().__init__()
        self.clock = clock
        self._embedded: dict[int, float] = {}  # by port, when it started
        self._taken: dict[int, str] = {}  # the ports that it had to wait for, each with the warning about that
        self._brokers: dict[MqttSettings, Broker] = {}
        self._starting = asyncio.Lock()
        self._feeds: dict[Hashable, tuple[Feed, asyncio.Task[None], Counter[Listener]]] = {}
        self._fetching: dict[str, asyncio.Lock] = {}
        self._candles: dict[Hashable, tuple[int, list[Bar] | CandleError]] = {}

    async def broker(self, settings: MqttSettings) -> Connector:
        if settings.url == NONE:
            raise InputError('[mqtt] url = "none" is for replays; live orders need a broker')
        await self.start_embedded_broker(settings)
        if settings not in self._brokers:  # one can hold a megabyte of certificates
            self._brokers[settings] = Broker(settings, deaf_is_fine=True)
        broker = self._brokers[settings]

        @contextlib.asynccontextmanager
        async def after_subscribers(
            subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
        ) -> AsyncIterator[Connection]:
            await self.subscribers_back(settings)
            async with broker(subscribe, will, session) as connection:
                yield connection

        return after_subscribers if settings.url == EMBEDDED and settings.embedded_port in self._taken else broker

    async def start_embedded_broker(self, settings: MqttSettings, has_begun: bool = False) -> str | None:
        """Starts it, if the settings ask for one. For a position that `has_begun`, a taken port is waited for, and this
        gives a warning. A broker on that port may be a second daemon's, so that is always refused."""
        port = settings.embedded_port
        if settings.url != EMBEDDED:
            return None
        async with self._starting:
            try:
                if port not in self._embedded:
                    await self.enter_async_context(self._embedded_broker(port))
            except OtaError:
                if not has_begun or await is_broker(port):
                    raise
                await self.enter_async_context(when_port_is_free(lambda: self._embedded_broker(port)))
                self._embedded[port] = 0
                self._taken[port] = (
                    f"The embedded broker cannot have its port, {port}, which is tried again every {RETRY_S:g} s. "
                    "Orders are stored, and none goes out until then. Stop the program that has the port, or choose "
                    "another [mqtt] embedded_port."
                )
        return self._taken.get(port)

    @contextlib.asynccontextmanager
    async def _embedded_broker(self, port: int) -> AsyncIterator[None]:
        async with embedded_broker(port) as address:
            self._embedded[port] = asyncio.get_running_loop().time()
            structlog.get_logger().info("embedded_broker", url=str(address))
            try:
                yield
            finally:
                await asyncio.sleep(0.3)  # lets it hand over the last messages

    async def subscribers_back(self, settings: MqttSettings) -> None:
        """Gives subscribers a moment to connect to the embedded broker, which starts with us and queues nothing."""
        if settings.url == EMBEDDED:
            await asyncio.sleep(self._embedded[settings.embedded_port] + GRACE_S - asyncio.get_running_loop().time())

    async def listen(self, market: MarketTerms, listener: Listener) -> None:
        """Passes a market's quotes to a listener, until cancelled. A connection lives as long as it has a listener. One
        that listens for several positions is told everything once."""
        key = feed_key(market)
        if key not in self._feeds:
            venue = load_venue(market.venue, market.symbol)
            rest_url = market.rest_url or (None if market.ws_url else venue.rest_url)
            feed = Feed(venue, market.ws_url, parse_duration(market.stale_after), self.clock, rest_url=rest_url)
            self._feeds[key] = feed, asyncio.create_task(feed.run()), Counter()
        feed, task, listeners = self._feeds[key]
        listeners[listener] += 1
        feed.listeners = tuple(listeners)
        try:
            await asyncio.shield(task)
        finally:
            listeners -= Counter([listener])
            feed.listeners = tuple(listeners)
            if not feed.listeners:
                self._feeds.pop(key)[1].cancel()

    async def candles(self, market: MarketTerms, length_us: int, since_us: int | None) -> list[Bar]:
        """Fetches a market's past bars. There is one burst at a time for each venue, and one for all positions that
        want the same bars."""
        if market.ws_url and not market.rest_url:
            raise CandleError("ws_url is set and rest_url is not, so the real exchange was not asked for bars")
        since_us = since_us and since_us // (10 * MINUTE) * 10 * MINUTE
        key = (market.venue, market.symbol, market.rest_url, length_us, since_us)
        async with self._fetching.setdefault(market.venue, asyncio.Lock()):
            now_us = self.clock.now_us()
            self._candles = {other: kept for other, kept in self._candles.items() if now_us - kept[0] < MINUTE}
            if key not in self._candles:
                try:
                    venue = load_venue(market.venue, market.symbol)
                    self._candles[key] = now_us, await fetch_bars(venue, market.rest_url, length_us, since_us, now_us)
                except CandleError as error:
                    self._candles[key] = now_us, error
            answer = self._candles[key][1]
        if isinstance(answer, CandleError):
            raise answer.with_traceback(None)  # or it would keep the local variables of every caller
        return answer
