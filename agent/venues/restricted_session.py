"""A stand-in for ccxt's HTTP session, so that every request and socket of ccxt's goes where the config says.

Changing ccxt's table of URLs would not be enough: some exchanges take addresses from replies, or from their code.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partialmethod
from typing import Any

import aiohttp
from yarl import URL

from agent.venues.http import MAX_FRAME_BYTES, NO_ANSWER, Reply, TrafficRecorder, Witness, cannot_reach, open_session


class RestrictedSession:
    """An HTTP session for ccxt that reaches only the addresses that the config allows."""

    def __init__(
        self,
        ws_url: str | None,
        rest_url: str | None,
        may_request: bool,
        witness: Witness | None,
        tap: TrafficRecorder | None,
    ) -> None:
        """Makes a session for these addresses. An address that is None stays as ccxt has it."""
        self._ws_url, self._rest_url, self._may_request = ws_url, rest_url, may_request
        self._witness, self._recorder = witness, tap
        self._sessions: dict[URL, aiohttp.ClientSession] = {}
        self._closed = False
        self.headers: dict[str, str] = {}  # ccxt expects these two of a session
        self.cookie_jar = aiohttp.DummyCookieJar()
        self.socket_url: str | None = None  # the last that was opened
        self.answered = False
        self.status, self.cached = 0, False  # of the last reply
        self.retry_after: str | None = None
        self.trouble: str | None = None  # why the last request got none; ccxt's error would not say

    @contextlib.asynccontextmanager
    async def request(self, method: str, url: URL, **options: Any) -> AsyncIterator[aiohttp.ClientResponse]:
        if not self._may_request:
            self.forget()
            self.trouble = "ws_url is set and rest_url is not, so no request is made"
            raise aiohttp.ClientConnectionError(self.trouble)
        with self._noting_trouble(self._rest_url or str(url)):
            if self._rest_url:
                own, options["allow_redirects"] = URL(self._rest_url), False
                prefix = own.raw_path.rstrip("/")
                path = url.raw_path_qs if _is_under(url, own) else prefix + url.raw_path_qs
                url = URL(f"{own.scheme}://{own.raw_authority}{path}", encoded=True)
            async with self._session(url).request(method, url, **options) as response:
                body = await response.read()
                if self._recorder:
                    self._recorder(Reply(url.raw_path_qs, response.status, body))
                yield response

    get = partialmethod(request, "GET")
    post = partialmethod(request, "POST")
    delete = partialmethod(request, "DELETE")

    def ws_connect(self, address: str, **options: Any) -> "_Opening":
        return _Opening(lambda: self._open_socket(URL(address), options))

    async def _open_socket(self, url: URL, options: dict[str, Any]) -> object:
        if self._ws_url:
            own = URL(self._ws_url)
            url = URL(f"{own.scheme}://{own.raw_authority}{url.raw_path_qs}") if _is_under(url, own) else own
        self.socket_url, options["max_msg_size"] = str(url), MAX_FRAME_BYTES
        with self._noting_trouble(str(url)):
            return await self._session(url).ws_connect(url, **options)

    def forget(self) -> None:
        """Forgets what became of the last request, so that it does not explain a later failure."""
        self.status, self.retry_after, self.trouble = 0, None, None

    async def close(self) -> None:
        """Cuts every connection, without a goodbye."""
        self._closed = True
        await asyncio.gather(*(session.close() for session in self._sessions.values()))

    def _session(self, url: URL) -> aiohttp.ClientSession:
        if self._closed:
            raise aiohttp.ClientConnectionError("the connection has been closed")
        if (origin := url.origin()) not in self._sessions:
            trace = aiohttp.TraceConfig()
            trace.on_request_end.append(self._on_reply)
            timeout = aiohttp.ClientTimeout(total=60, connect=10)
            self._sessions[origin] = open_session(str(url), timeout, trace_configs=[trace])
        return self._sessions[origin]

    async def _on_reply(self, _session: object, _context: object, ended: aiohttp.TraceRequestEndParams) -> None:
        headers = ended.response.headers
        self.answered, self.status, self.retry_after = True, ended.response.status, headers.get("Retry-After")
        self.cached = headers.get("Age", "0") not in ("0", "1")
        if self._witness and "Age" not in headers:
            self._witness(headers.get("Date"))

    @contextlib.contextmanager
    def _noting_trouble(self, url: str) -> Iterator[None]:
        self.forget()
        try:
            yield
        except NO_ANSWER as error:
            self.trouble = cannot_reach(error, url)
            raise


class _Opening:
    """A WebSocket that is being opened. ccxt enters what `ws_connect` returns, and never leaves it."""

    def __init__(self, start: Callable[[], Any]) -> None:
        self._start = start

    async def __aenter__(self) -> Any:
        return await self._start()


def _is_under(url: URL, own: URL) -> bool:
    """Whether our address has no path, or one that the exchange's begins with."""
    return not own.query_string and f"{url.raw_path}/".startswith(own.raw_path.rstrip("/") + "/")
