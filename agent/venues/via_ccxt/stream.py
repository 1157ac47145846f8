"""One connection through ccxt.

`watch_order_book` merges a burst into one update, hides signs of life and can reconnect by itself. So it only keeps
the subscription going, and the frames, the book after each of them and the end are taken from ccxt's socket client.
"""

import asyncio
import contextlib
import importlib
from collections.abc import AsyncIterator
from typing import Any

import structlog
from aiohttp import WSMessage, WSMsgType
from ccxt.async_support.base.ws.order_book import OrderBook

from agent.plumbing.tasks import alongside
from agent.venues.base import MALFORMED, Quote, Reconnect, top_of
from agent.venues.candles import Blocked
from agent.venues.http import Frame, TrafficRecorder, Witness
from agent.venues.stream import BOOK_TIMEOUT_S, NoBook, ParsedFrame, Stream, handshake
from agent.venues.via_ccxt.client import CcxtError, Client, open_client
from agent.venues.via_ccxt.market import CcxtMarket

CONNECT_TIMEOUT_S = 30


@contextlib.asynccontextmanager
async def open_stream(
    venue: CcxtMarket, url: str | None, rest_url: str | None, witness: Witness, tap: TrafficRecorder | None
) -> AsyncIterator[Stream]:
    if venue.id == "mexc":
        _require_protobuf(venue)
    try:
        async with open_client(venue, url, rest_url, witness, tap) as client:
            await _find_market(client)
            stream = _CcxtStream(client, witness, tap)
            async with alongside(stream.follow()):
                async with asyncio.timeout(CONNECT_TIMEOUT_S):
                    await stream.opened.wait()
                yield stream
    except CcxtError as failure:
        raise Blocked(venue) if failure.status == 451 else Reconnect(str(failure), failure.wait_s) from None


def _require_protobuf(venue: CcxtMarket) -> None:
    """Raises Blocked if ccxt cannot decode MEXC's frames. Its candles and limits need no decoder."""
    try:
        importlib.import_module("ccxt.protobuf.mexc.PushDataV3ApiWrapper_pb2")
    except Exception:  # noqa: BLE001  a protobuf of the wrong version raises an error of its own
        advice = 'Install it beside this program, as in pip install "protobuf==5.29.5".'
        raise Blocked(venue, "streams prices in a form that needs the package protobuf", advice) from None


async def _find_market(client: Client) -> None:
    try:
        await client.load_market()
    except CcxtError as failure:
        if failure.status == 451 or failure.wait_s:
            raise
        client.assume_market()
        market_id = client.exchange.market_id(client.venue.symbol)
        structlog.get_logger().warning(
            "markets_not_loaded", venue=client.venue.name, cause=str(failure), assumed_id=market_id
        )


class _CcxtStream:
    def __init__(self, client: Client, witness: Witness, tap: TrafficRecorder | None) -> None:
        self._client, self._witness, self._recorder = client, witness, tap
        self._heard: asyncio.Queue[ParsedFrame | Exception] = asyncio.Queue()
        self._sockets: list[Any] = []
        self._frame = b""  # the one that ccxt is reading
        self._spoke = asyncio.Event()
        self.opened = asyncio.Event()  # or failed, which `receive` then tells
        self._make_socket, client.exchange.client = client.exchange.client, self._socket

    async def follow(self) -> None:
        try:
            while True:
                # ccxt cancels its futures when a socket closes, which must not look as if we were cancelled.
                watch = asyncio.ensure_future(self._client.exchange.watch_order_book(self._client.venue.symbol))
                try:
                    await asyncio.wait([watch])
                finally:
                    watch.cancel()
                if watch.cancelled():
                    return self._end(ConnectionError("the connection was closed"))
                if error := watch.exception():
                    return self._end(error)
        finally:
            self._client.exchange.client = self._make_socket

    async def receive(self) -> ParsedFrame:
        if isinstance(heard := await self._heard.get(), Exception):
            raise heard
        return heard

    async def ping(self) -> None:
        """Pings the exchange, and returns when it has answered. Some exchanges answer only a ping of their own kind."""
        self._spoke.clear()
        for socket in self._sockets:
            if not socket.closed():
                with self._client.errors():
                    await socket.connection.ping()
                    if socket.ping and (message := socket.ping(socket)):
                        await socket.send(message)
        await self._spoke.wait()

    async def book(self) -> list[Quote]:
        client = self._client
        try:
            with client.errors():
                async with asyncio.timeout(BOOK_TIMEOUT_S):
                    quotes = top_of(await client.exchange.fetch_order_book(client.venue.symbol))
        except CcxtError as failure:
            raise NoBook(str(failure), failure.wait_s) from None
        if client.session.cached:
            raise NoBook("the answer came from a cache")
        return quotes

    async def ask_time(self) -> None:
        if url := self._client.session.socket_url:
            (await handshake(url, self._witness)).transport.abort()

    def _end(self, error: BaseException) -> None:
        self._heard.put_nowait(self._client.failure(error))
        self.opened.set()

    def _socket(self, url: str) -> Any:
        """ccxt's client for a socket, with our handlers attached."""
        socket = self._make_socket(url)
        if socket in self._sockets:
            return socket
        self._sockets.append(socket)
        handle, resolve = socket.handle_message, socket.resolve

        def on_message(message: WSMessage) -> None:
            self._spoke.set()
            if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                self._frame = message.data.encode() if message.type is WSMsgType.TEXT else message.data
                if self._recorder:
                    self._recorder(Frame(self._frame))
            try:
                handle(message)
            except Exception as error:  # noqa: BLE001  the book may now lack an update, so it cannot be used any more
                self._end(error)
            self._frame = b""

        def on_result(result: object, topic: str) -> object:
            if isinstance(result, OrderBook):
                self._on_book(result)
            return resolve(result, topic)

        socket.handle_message, socket.resolve = on_message, on_result
        socket.on_error_callback = lambda _, error: self._end(error)
        socket.on_close_callback = lambda _, code: self._end(
            ConnectionError(f"the exchange closed the socket ({code})")
        )
        socket.connected.add_done_callback(lambda _: self.opened.set())
        return socket

    def _on_book(self, book: Any) -> None:
        if book.get("symbol") not in (None, self._client.venue.symbol):
            return
        try:
            quotes = top_of(book, time_us=int(book["timestamp"] * 1000) if book.get("timestamp") else None)
        except MALFORMED:
            quotes = []
        # A frame that changes the book twice is no repeat of itself.
        self._heard.put_nowait(ParsedFrame(self._frame + repr(quotes).encode(), quotes, "book"))
