"""aiohttp through a SOCKS proxy."""

from typing import Any

import aiohttp
import aiohttp_socks
from aiohttp.connector import Connection

_FAILURES = (aiohttp_socks.ProxyError, aiohttp_socks.ProxyConnectionError, aiohttp_socks.ProxyTimeoutError, EOFError)


class _Connector(aiohttp_socks.ProxyConnector):
    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        """Connects, and fails as aiohttp does, so that no caller needs to know of the proxy."""
        try:
            return await super().connect(*arguments, **options)
        except _FAILURES as error:
            raise aiohttp.ClientConnectionError(f"the SOCKS proxy failed: {error}") from None


def socks_connector(proxy: str, **options: Any) -> aiohttp.BaseConnector:
    """A connector for aiohttp that goes through a SOCKS proxy. With socks5h and socks4a, the proxy looks up the host's
    name."""
    scheme, address = proxy.split("://", 1)
    scheme = scheme.lower()
    return _Connector.from_url(f"{scheme.rstrip('ha')}://{address}", rdns=scheme[-1] in "ha", **options)
