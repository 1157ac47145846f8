"""One connection to a venue, as the feed sees it, and the kind that our own parsers serve."""

import contextlib
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol

import aiohttp
import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidMessage, InvalidStatus, ProxyError
from websockets.http11 import Response

from agent.core.errors import excerpt
from agent.plumbing.backoff import retry_after_s
from agent.plumbing.failures import connect_failure, origin
from agent.plumbing.network import tls_context
from agent.venues.base import MALFORMED, FrameKind, Quote, Reconnect, Venue
from agent.venues.candles import Blocked
from agent.venues.http import (
    MAX_FRAME_BYTES,
    NO_ANSWER,
    Frame,
    TrafficRecorder,
    Unreached,
    Witness,
    cannot_reach,
    open_session,
    read_body,
    usable_proxy,
)

BOOK_TIMEOUT_S = 4

_decode = msgspec.json.Decoder().decode


class NoBook(Exception):
    """The error for a book that could not be had over REST."""

    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class ParsedFrame(NamedTuple):
    frame: bytes
    quotes: list[Quote]
    kind: FrameKind


class Stream(Protocol):
    """One open connection to a venue."""

    async def receive(self) -> ParsedFrame: ...

    async def ping(self) -> None:
        """Pings the other end, and returns when it has answered."""

    async def book(self) -> list[Quote]:
        """The top of the book over REST, or nothing if a side is empty. Raises NoBook or UnknownSymbol."""

    async def ask_time(self) -> None:
        """Gets the witness another Date."""


Opener = Callable[[], AbstractAsyncContextManager[Stream]]


def asked_wait_s(status: int, retry_after: str | None) -> float:
    return retry_after_s(retry_after, 10 if status in (418, 429) else 0)


async def handshake(url: str, witness: Witness) -> ClientConnection:
    """Opens a WebSocket. Its reply tells the exchange's time, even if it is a refusal."""
    proxy = usable_proxy(url)
    tls: dict[str, Any] = {"ssl": tls_context()} if url.startswith("wss") else {}
    if proxy and proxy.startswith("https"):
        tls["proxy_ssl"] = tls_context()
    try:
        socket = await connect(url, max_size=MAX_FRAME_BYTES, compression=None, close_timeout=1, proxy=proxy, **tls)
    except InvalidStatus as refusal:
        witness(_header(refusal.response, "Date"))
        raise
    except (OSError, ProxyError) as error:
        raise Unreached(cannot_reach(error, url)) from None
    except InvalidMessage as error:
        cause = (
            connect_failure(error) or "it gave no HTTP answer; is that the port of a price feed, and is wss:// needed?"
        )
        raise Unreached(f"cannot reach {origin(url)}: {cause}") from None
    witness(_header(socket.response, "Date"))
    return socket


@contextlib.asynccontextmanager
async def open_stream(
    venue: Venue, url: str | None, rest_url: str | None, witness: Witness, tap: TrafficRecorder | None
) -> AsyncIterator[Stream]:
    url = venue.socket_url(url or venue.ws_url)
    try:
        socket = await handshake(url, witness)
    except InvalidStatus as refusal:
        status = refusal.response.status_code
        if status == 451:
            raise Blocked(venue) from None
        raise Reconnect(
            f"{origin(url)}: {refusal}", asked_wait_s(status, _header(refusal.response, "Retry-After"))
        ) from None
    try:
        for frame in venue.subscriptions():
            await socket.send(msgspec.json.encode(frame), text=True)
        yield _OwnStream(venue, socket, url, rest_url, witness, tap)
    finally:
        socket.transport.abort()  # a goodbye could wait for a peer that is gone


class _OwnStream:
    def __init__(
        self,
        venue: Venue,
        socket: ClientConnection,
        url: str,
        rest_url: str | None,
        witness: Witness,
        tap: TrafficRecorder | None,
    ) -> None:
        self._venue, self._socket, self._url, self._rest_url = venue, socket, url, rest_url
        self._witness, self._recorder = witness, tap

    async def receive(self) -> ParsedFrame:
        frame = await self._socket.recv(decode=False)
        if self._recorder:
            self._recorder(Frame(frame))
        try:
            decoded = _decode(frame)
            return ParsedFrame(frame, self._venue.parse(decoded), self._venue.kind_of(decoded))
        except MALFORMED:
            return ParsedFrame(frame, [], "unreadable")

    async def ping(self) -> None:
        await (await self._socket.ping())

    async def ask_time(self) -> None:
        (await handshake(self._url, self._witness)).transport.abort()

    async def book(self) -> list[Quote]:
        if not (self._rest_url and (request := self._venue.book_request())):
            raise NoBook("there is no address to ask")
        url, timeout = self._rest_url.rstrip("/") + request[0], aiohttp.ClientTimeout(total=BOOK_TIMEOUT_S)
        try:
            async with (
                open_session(url, timeout, headers={"Cache-Control": "no-cache"}) as session,
                session.get(url, params=request[1], allow_redirects=False) as response,
            ):
                body = await read_body(response, self._recorder)
        except NO_ANSWER as error:
            raise NoBook(cannot_reach(error, url)) from None
        text = body[:1000].decode(errors="replace")
        if response.status == 451:
            raise NoBook(str(Blocked(self._venue)))
        if response.status != 200:
            self._venue.check_refusal(text)
            wait_s = asked_wait_s(response.status, response.headers.get("Retry-After"))
            raise NoBook(f"HTTP {response.status}: {excerpt(text)}", wait_s)
        if response.headers.get("Age", "0") not in ("0", "1"):
            raise NoBook("the answer came from a cache")
        try:
            return self._venue.book(_decode(body))
        except MALFORMED:
            raise NoBook(f"the answer is no book: {excerpt(text)}") from None


def _header(response: Response | None, name: str) -> str | None:
    return next(iter(response.headers.get_all(name)), None) if response else None
