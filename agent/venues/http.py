"""What the sockets and the requests to a venue share: proxies, TLS, and the recording of their traffic."""

import importlib.util
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import aiohttp

from agent.core.errors import excerpt
from agent.plumbing.failures import connect_failure, origin
from agent.plumbing.network import is_socks, proxy_for, tls_context

MAX_FRAME_BYTES = 16 << 20
MAX_ANSWER_BYTES = 16 << 20
NO_ANSWER = (aiohttp.ClientError, OSError)  # what a request can raise; a timeout is an OSError
_PROXY_SCHEMES = ("http", "https", "socks4", "socks4a", "socks5", "socks5h")


class Frame(NamedTuple):
    """A message from the venue's socket, as it came."""

    data: bytes


class Reply(NamedTuple):
    """The answer to a request."""

    path: str  # with the query
    status: int
    body: bytes


TrafficRecorder = Callable[[Frame | Reply], None]
Witness = Callable[[str | None], None]  # is given the Date header of a reply


class BadProxy(OSError):
    """The error for a proxy in the environment that cannot be used. Going round it would show an address that is to be
    hidden."""


def usable_proxy(url: str) -> str | None:
    """The proxy for an address, as `proxy_for` gives it. It raises BadProxy where a library would fail obscurely, or
    print the proxy's password."""
    if not (proxy := proxy_for(url)):
        return None
    try:
        parts = urlsplit(proxy)
        sound = parts.scheme in _PROXY_SCHEMES and parts.hostname and (parts.port or not is_socks(proxy))
        sound = sound and not (parts.path.strip("/") or parts.query or parts.fragment)
    except ValueError:
        sound = False
    if not sound:
        raise BadProxy(
            "the proxy in the environment must look like http://host:port or socks5h://host:port; "
            "mend HTTPS_PROXY or ALL_PROXY, or list the exchange in NO_PROXY"
        )
    if is_socks(proxy) and not importlib.util.find_spec("aiohttp_socks"):
        raise BadProxy("a SOCKS proxy needs the package aiohttp-socks; install it, or use an HTTP proxy")
    return proxy


def open_session(url: str, timeout: aiohttp.ClientTimeout, **options: Any) -> aiohttp.ClientSession:
    """Opens an HTTP session for requests to the host of `url` only, since the proxy is chosen for it."""
    proxy = usable_proxy(url)
    tls = {"ssl": tls_context()} if url.startswith(("https", "wss")) or (proxy or "").startswith("https") else {}
    if proxy and is_socks(proxy):
        from agent.venues.socks import socks_connector

        return aiohttp.ClientSession(connector=socks_connector(proxy, **tls), timeout=timeout, **options)
    connector = aiohttp.TCPConnector(ssl=tls.get("ssl", True))
    return aiohttp.ClientSession(connector=connector, timeout=timeout, proxy=proxy, **options)


async def read_body(response: aiohttp.ClientResponse, tap: TrafficRecorder | None) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > MAX_ANSWER_BYTES:
            raise aiohttp.ClientPayloadError(f"an answer of more than {MAX_ANSWER_BYTES >> 20} MiB")
    if tap:
        tap(Reply(response.url.raw_path_qs, response.status, bytes(body)))
    return bytes(body)


class Unreached(OSError):
    """The error for a socket that could not be opened. The message names the address and the likely cause."""


def why_unreached(error: BaseException, url: str) -> str:
    """The likely cause of a failed request to `url`, or of a failed connection."""
    proxy = proxy_for(url)
    cause = connect_failure(error, url, proxy, "`ota feed`" if url.startswith("ws") else "")
    if cause or not proxy or isinstance(error, BadProxy):
        return cause or in_words(error)
    return f"{in_words(error)} (through the proxy at {origin(proxy)})"


def cannot_reach(error: BaseException, url: str) -> str:
    return f"cannot reach {origin(url)}: {why_unreached(error, url)}"


def in_words(error: BaseException, length: int = 160) -> str:
    """An error as a short text, without the password that a proxy's address may hold."""
    if isinstance(error, OSError) and error.errno and (cause := connect_failure(error)):
        return cause
    text = str(error) or ("no answer in time" if isinstance(error, TimeoutError) else repr(error))
    return excerpt(re.sub(r"//[^/\s]*@", "//", text), length)
