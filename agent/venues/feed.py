"""The one connection loop that every venue shares."""

import asyncio
import contextlib
from typing import Literal, Protocol
from urllib.parse import urlsplit

import msgspec
import structlog
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.http11 import Response

from agent.core.errors import excerpt
from agent.core.times import SECOND
from agent.plumbing.backoff import backoff_s, retry_after_s
from agent.plumbing.clock import SystemClock
from agent.plumbing.hosts import is_loopback
from agent.plumbing.jitter import JITTER
from agent.plumbing.tasks import alongside, task_group
from agent.venues.base import MALFORMED, Quote, Reconnect, UnknownSymbol, Venue
from agent.venues.candles import http_date
from agent.venues.filters import Freshness

MAX_FRAME_BYTES = 16 << 20
TURN_US = 5000
ASK_AFTER_US = 3 * SECOND // 2  # by then, a feed that stamps its quotes has given the clock its witness
LONGEST_WAIT_S = 30
STEADY_S = 30  # a connection that gave prices for this long starts the backoff anew

log = structlog.get_logger()
_decode = msgspec.json.Decoder().decode


class Listener(Protocol):
    def on_quote(self, quote: Quote, now_us: int) -> None: ...

    def on_feed_lost(self, cause: Exception) -> None: ...


class Feed:
    """Connects, subscribes and reconnects for ever. Listeners get only fresh, sound quotes of the one symbol."""

    def __init__(
        self, venue: Venue, url: str | None, stale_us: int, clock: SystemClock, *, rest_url: str | None = None
    ) -> None:
        """`rest_url` may be asked for the time, if the clock needs a witness and the socket is down."""
        self._rest_url, self._connected = rest_url, False
        self.listeners: tuple[Listener, ...] = ()
        self._venue, self._url, self._stale_us, self._clock = (
            venue,
            venue.socket_url(url or venue.ws_url),
            stale_us,
            clock,
        )
        self._log = log.bind(venue=venue.name, symbol=venue.symbol)
        self._last_frame = b""
        self._opened_us = self._fresh_us = self._old_us = 0  # by the steady clock

    async def run(self) -> None:
        self._clock.expect_witness()
        async with alongside(self._find_witnesses()):
            await self._keep_connected()

    async def _keep_connected(self) -> None:
        waits = backoff_s(self._venue.retry_s, LONGEST_WAIT_S, JITTER)
        while True:
            self._opened_us = self._clock.steady_us()
            try:
                await self._connection()
            except (Reconnect, UnknownSymbol, WebSocketException, OSError, ValueError) as error:
                if self._fresh_us - self._opened_us > STEADY_S * SECOND:
                    waits = backoff_s(self._venue.retry_s, LONGEST_WAIT_S, JITTER)
                wait_s = max(next(waits), _asked_wait_s(error) * JITTER.uniform(1, 1.2))
                self._log.warning(
                    "feed_lost", cause=excerpt(str(error) or repr(error), 200), retry_in_s=round(wait_s, 1)
                )
                for listener in self.listeners:
                    listener.on_feed_lost(error)
            await asyncio.sleep(wait_s)

    async def _connection(self) -> None:
        socket = await self._handshake()
        try:
            self._connected = True
            self._opened_us = self._clock.steady_us()
            for frame in self._venue.subscriptions():
                await socket.send(msgspec.json.encode(frame), text=True)
            async with task_group() as group:
                group.create_task(self._watch())
                await self._read(socket)
        finally:
            self._connected = False
            socket.transport.abort()  # a goodbye could wait for a peer that is gone

    async def _handshake(self) -> ClientConnection:
        """Its reply tells the exchange's time, even if it is a refusal."""
        proxy: Literal[True] | None = None if is_loopback(urlsplit(self._url).hostname) else True
        try:
            socket = await connect(self._url, max_size=MAX_FRAME_BYTES, compression=None, close_timeout=1, proxy=proxy)
        except InvalidStatus as refusal:
            self._clock.witness_date(_header(refusal.response, "Date"))
            raise
        self._clock.witness_date(_header(socket.response, "Date"))
        return socket

    async def _find_witnesses(self) -> None:
        """Asks for the time when quotes do not bring it: Binance stamps none, and a market can be quiet or cut off."""
        while True:
            await asyncio.sleep(0.25)
            if self._clock.doubted_us < ASK_AFTER_US:
                continue
            with contextlib.suppress(WebSocketException, OSError, ValueError):
                if self._connected:
                    (await self._handshake()).transport.abort()
                elif self._rest_url:
                    self._clock.witness_date(await http_date(self._rest_url))
            await asyncio.sleep(max(2, self._venue.retry_s))

    async def _read(self, socket: ClientConnection) -> None:
        clock, freshness, complained = self._clock, Freshness(self._stale_us), False
        turn_us = 0
        while True:
            frame = await socket.recv(decode=False)
            try:
                quotes = self._venue.parse(_decode(frame))
            except MALFORMED:
                if not complained:
                    self._log.warning("frame_not_understood", frame=excerpt(frame[:200].decode(errors="replace")))
                complained = True
                continue
            for quote in quotes:
                steady_us, now_us = clock.steady_us(), clock.now_us()
                if frame == self._last_frame or not freshness.fresh(quote.time_us, now_us, steady_us):
                    self._old_us = steady_us
                    continue
                if quote.time_us is not None:
                    clock.witness(quote.time_us)
                    if self._fresh_us < self._opened_us and abs(now_us - quote.time_us) > 5 * SECOND:
                        self._log.warning("clock_differs_from_exchange", by_s=round((now_us - quote.time_us) / SECOND))
                self._fresh_us = steady_us
                for listener in self.listeners:
                    listener.on_quote(quote, now_us)
            if quotes:
                self._last_frame = frame
                if (
                    steady_us - turn_us > TURN_US
                ):  # recv does not yield while frames are queued, and orders must get out
                    await asyncio.sleep(0)
                    turn_us = clock.steady_us()

    async def _watch(self) -> None:
        while self._clock.steady_us() - max(self._fresh_us, self._opened_us) < self._stale_us:
            await asyncio.sleep(0.2)
        seconds = f"{self._stale_us / SECOND:g} s"
        if self._old_us > max(self._fresh_us, self._opened_us):
            raise Reconnect(f"for {seconds}, quotes have only been repeats or had an old time")
        if self._fresh_us < self._opened_us:
            venue = self._venue
            raise Reconnect(
                f"no price came within {seconds} of subscribing; is {venue.symbol} a symbol on {venue.name}?"
            )
        raise Reconnect(f"no price has come for {seconds}")


def _header(response: Response | None, name: str) -> str | None:
    return next(iter(response.headers.get_all(name)), None) if response else None


def _asked_wait_s(error: Exception) -> float:
    if isinstance(error, InvalidStatus):
        header = _header(error.response, "Retry-After")
        return retry_after_s(header, 10 if error.response.status_code in (418, 429) else 0)
    return error.wait_s if isinstance(error, Reconnect) else 0
