"""The one connection loop that every venue shares."""

import asyncio
import contextlib
from typing import Protocol, runtime_checkable

import structlog
from websockets.exceptions import WebSocketException

from agent.core.errors import excerpt
from agent.core.times import HOUR, MINUTE, SECOND
from agent.plumbing.backoff import backoff_s
from agent.plumbing.clock import AGREE_US, SystemClock
from agent.plumbing.jitter import JITTER
from agent.plumbing.tasks import alongside
from agent.venues.base import Quote, Reconnect, UnknownSymbol, Venue
from agent.venues.candles import Blocked, http_date
from agent.venues.filters import Freshness
from agent.venues.http import MAX_FRAME_BYTES as MAX_FRAME_BYTES
from agent.venues.http import TrafficRecorder, in_words
from agent.venues.stream import NoBook, Stream, open_stream
from agent.venues.via_ccxt import CcxtVenue
from agent.venues.watchdog import EMPTY, OLD, FeedWatchdog

TURN_US = 5000
ASK_AFTER_US = 3 * SECOND // 2  # by then, a feed that stamps its quotes has given the clock its witness
MEASURE_US = HOUR  # the exchange is asked for its time when no quote has borne out our clock for this long
MEASURE_AGAIN_US = MINUTE  # the least time between two such requests
LONGEST_WAIT_S = 30
STEADY_S = 30  # a connection that gave prices for this long starts the backoff anew
BLOCKED_WAIT_S = 60
POLL_S = 0.2

log = structlog.get_logger()


class Listener(Protocol):
    """Whoever gets a feed's quotes, and hears when its connection is lost."""

    def on_quote(self, quote: Quote, now_us: int) -> None: ...

    def on_feed_lost(self, cause: Exception) -> None: ...


@runtime_checkable
class QuietListener(Protocol):
    """A listener that also hears when a quiet market's price stands."""

    def on_quiet(self, now_us: int, vouched: bool) -> None:
        """Hears that the connection lives, and the last quote stands. If `vouched`, the venue would have told of any
        change."""


class Feed:
    """One symbol's live prices. It connects, subscribes and reconnects for ever. Listeners get only fresh, sound quotes
    of that symbol."""

    def __init__(
        self,
        venue: Venue,
        url: str | None,
        stale_us: int,
        clock: SystemClock,
        *,
        rest_url: str | None = None,
        tap: TrafficRecorder | None = None,
    ) -> None:
        """Makes a feed that has not connected yet. `rest_url` may be asked for the book while the socket is quiet, and
        for the time while it is down. With `url` and no `rest_url`, no request is made. `tap` is shown every frame and
        every reply."""
        self.listeners: tuple[Listener, ...] = ()
        self._venue, self._url, self._rest_url, self._recorder = venue, url, rest_url, tap
        self._stale_us, self._clock = stale_us, clock
        self._log = log.bind(venue=venue.name, symbol=venue.symbol)
        self._stream: Stream | None = None
        self._last_frame = b""
        self._opened_us = self._good_us = self._next_book_us = 0  # by the steady clock
        self._book_tried = False  # on this connection
        self._stamp_agrees: bool | None = None  # whether the latest quote bore out our clock; None once that is noted

    async def run(self) -> None:
        self._clock.expect_witness()
        async with alongside(self._find_witnesses()):
            await self._keep_connected()

    async def _keep_connected(self) -> None:
        waits = backoff_s(self._venue.retry_s, LONGEST_WAIT_S, JITTER)
        while True:
            self._opened_us = self._clock.steady_us()
            try:
                await self._connection_apart()
            except (Reconnect, UnknownSymbol, Blocked, WebSocketException, OSError, ValueError) as error:
                if self._good_us - self._opened_us > STEADY_S * SECOND:
                    waits = backoff_s(self._venue.retry_s, LONGEST_WAIT_S, JITTER)
                wait_s = max(next(waits), _asked_wait_s(error) * JITTER.uniform(1, 1.2))
                self._log.warning("feed_lost", cause=in_words(error, 300), retry_in_s=round(wait_s, 1))
                for listener in self.listeners:
                    listener.on_feed_lost(error)
            await asyncio.sleep(wait_s)

    async def _connection_apart(self) -> None:
        """Runs one connection in a task of its own. Before Python 3.13, its task groups drop a cancellation that comes
        together with a failure, and the feed would then reconnect for ever when it is told to stop."""
        task = asyncio.create_task(self._connection())
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # a stop makes its failure moot
        try:
            await asyncio.wait([task])
        finally:
            if task.cancel():
                await asyncio.wait([task])
        task.result()

    async def _connection(self) -> None:
        venue, how = self._venue, (self._url, self._rest_url, self._clock.witness_date, self._recorder)
        async with venue.stream(*how) if isinstance(venue, CcxtVenue) else open_stream(venue, *how) as stream:
            self._stream, self._opened_us, self._book_tried = stream, self._clock.steady_us(), not self._rest_url
            watchdog = FeedWatchdog(venue, self._stale_us, self._opened_us)
            try:
                async with alongside(
                    self._watch(watchdog), self._ping(stream, watchdog), self._ask_book(stream, watchdog)
                ):
                    await self._read(stream, watchdog)
            finally:
                self._stream = None

    async def _find_witnesses(self) -> None:
        """Asks for the time while the clock is in doubt, when quotes disagree with it, and when none has borne it out
        for an hour. Binance stamps no quotes, and a market can be quiet or cut off. Quotes can lag, so those that
        disagree prove no drift by themselves."""
        clock = self._clock
        measured_us, next_request_us = clock.steady_us(), 0
        while True:
            await asyncio.sleep(0.25)
            steady_us, agrees, self._stamp_agrees = clock.steady_us(), self._stamp_agrees, None
            if agrees:
                measured_us = steady_us
            is_due = self._stream and (agrees is False or steady_us - measured_us >= MEASURE_US)
            if clock.doubted_us < ASK_AFTER_US and not (is_due and clock.settled and steady_us >= next_request_us):
                continue
            next_request_us = steady_us + MEASURE_AGAIN_US
            with contextlib.suppress(WebSocketException, OSError, ValueError):
                if self._stream:
                    await self._stream.ask_time()
                    measured_us = steady_us
                elif self._rest_url:
                    clock.witness_date(await http_date(self._rest_url))
            await asyncio.sleep(max(2, self._venue.retry_s))

    async def _read(self, stream: Stream, watchdog: FeedWatchdog) -> None:
        clock, freshness, complained = self._clock, Freshness(self._stale_us), False
        held: Quote | None = None  # a snapshot that looks old, as it would if it bore the time of the last change
        turn_us = 0
        while True:
            frame, quotes, kind = await stream.receive()
            steady_us = clock.steady_us()
            for quote in quotes:
                now_us = clock.now_us()
                if frame == self._last_frame or not freshness.fresh(quote.time_us, now_us, steady_us):
                    watchdog.on_flaw(OLD, steady_us, quote)
                    held = quote if kind == "snapshot" else None
                    continue
                if quote.time_us is not None and kind != "snapshot":
                    self._witness(quote.time_us, now_us, first=not watchdog.priced)
                watchdog.on_quote(quote, steady_us)
                self._hand_over(quote, now_us, steady_us)
            if quotes:
                self._last_frame = frame
            elif kind == "heartbeat":
                if held and self._book_tried and not watchdog.priced:
                    watchdog.on_quote(held, steady_us)
                    self._hand_over(held._replace(time_us=None), clock.now_us(), steady_us)
                self._on_life(watchdog)
            elif kind != "other":
                held = None
                watchdog.on_flaw(EMPTY, steady_us)
                if kind == "unreadable" and not complained:
                    complained = True
                    self._log.warning("frame_not_understood", frame=excerpt(frame[:200].decode(errors="replace")))
            if steady_us - turn_us > TURN_US:  # nothing yields while frames are queued, and orders must get out
                await asyncio.sleep(0)
                turn_us = clock.steady_us()

    def _witness(self, exchange_us: int, now_us: int, first: bool) -> None:
        self._clock.witness(exchange_us)
        self._stamp_agrees = agrees = -AGREE_US <= now_us - exchange_us <= AGREE_US
        if first and not agrees:
            self._log.warning("clock_differs_from_exchange", by_s=round((now_us - exchange_us) / SECOND))

    def _hand_over(self, quote: Quote, now_us: int, steady_us: int) -> None:
        self._good_us = steady_us
        for listener in self.listeners:
            listener.on_quote(quote, now_us)

    def _on_life(self, watchdog: FeedWatchdog) -> None:
        if watchdog.on_life(steady_us := self._clock.steady_us()):
            self._good_us = steady_us
            for listener in self.listeners:
                if isinstance(listener, QuietListener):
                    listener.on_quiet(self._clock.now_us(), watchdog.vouches)

    async def _watch(self, watchdog: FeedWatchdog) -> None:
        told = False
        while not (problem := watchdog.problem(steady_us := self._clock.steady_us())):
            if not (told or watchdog.priced) and steady_us - self._opened_us >= self._stale_us:
                told = True
                self._log.warning("no_price_yet", cause=watchdog.no_first_price(self._stale_us))
            await asyncio.sleep(POLL_S)
        raise Reconnect(problem)

    async def _ping(self, stream: Stream, watchdog: FeedWatchdog) -> None:
        """Pings a quiet socket for a sign of life. A venue that sends heartbeats is not pinged: if they stop, an answer
        would only hide it."""
        every_s = max(0.25, self._stale_us / SECOND / 4)  # Binance allows five messages a second
        while not self._venue.heartbeats:
            await asyncio.sleep(every_s)
            if self._clock.steady_us() - watchdog.quoted_us >= every_s * SECOND:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(2 * every_s):
                        await stream.ping()
                    self._on_life(watchdog)

    async def _ask_book(self, stream: Stream, watchdog: FeedWatchdog) -> None:
        clock, waits, complained = self._clock, backoff_s(2, LONGEST_WAIT_S, JITTER), False
        while self._rest_url:
            await asyncio.sleep(POLL_S)
            if not watchdog.book_due(asked_us := clock.steady_us()):
                continue
            if asked_us < self._next_book_us:
                self._book_tried = True
                continue
            try:
                if not (quotes := await stream.book()):
                    if watchdog.quoted_us < asked_us:
                        watchdog.on_flaw(EMPTY, asked_us)
                    raise NoBook("a side of it is empty")
            except (NoBook, UnknownSymbol) as error:
                if isinstance(error, UnknownSymbol) and not self._last_frame:
                    raise
                wait_s = max(next(waits), error.wait_s if isinstance(error, NoBook) else 0)
                self._next_book_us = clock.steady_us() + int(wait_s * SECOND)
                if not complained:
                    self._log.warning("book_not_available", cause=str(error))
                complained = self._book_tried = True
                continue
            waits, steady_us = backoff_s(2, LONGEST_WAIT_S, JITTER), clock.steady_us()
            # What the socket has said meanwhile may be newer, and an answer that we slept through is old.
            if watchdog.quoted_us < asked_us and steady_us - asked_us < self._stale_us:
                watchdog.on_book(quotes[0], steady_us)
                self._hand_over(quotes[0], clock.now_us(), steady_us)


def _asked_wait_s(error: Exception) -> float:
    if isinstance(error, Blocked):
        return BLOCKED_WAIT_S
    return error.wait_s if isinstance(error, Reconnect) else 0
