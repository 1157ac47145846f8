"""How a connection leaves this machine: which certificates it trusts, and which proxy it goes through."""

import functools
import os
import ssl
from urllib.parse import urlsplit

from agent.plumbing.hosts import is_loopback

# The proxy settings that apply to a kind of URL, the best first. "socks" is what macOS and Windows call theirs.
_SETTINGS = {
    "http": ("http", "all", "socks"),
    "https": ("https", "all", "socks"),
    "ws": ("ws", "socks", "https", "http", "all"),
    "wss": ("wss", "socks", "https", "all"),
}


def tls_context() -> ssl.SSLContext:
    """The TLS context of outgoing connections.

    It trusts the system's roots, or those that SSL_CERT_FILE names, and certifi's too, since some Pythons have none.

    The context is shared, because reading the roots is slow. Do not change it.
    """
    return _tls_context(os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR"))


@functools.lru_cache(maxsize=1)
def _tls_context(*_read_by_openssl: str | None) -> ssl.SSLContext:
    import certifi

    context = ssl.create_default_context()
    context.load_verify_locations(certifi.where())
    return context


def proxy_for(url: str) -> str | None:
    """The proxy that the environment names for `url`, with a scheme. Loopback and the hosts in NO_PROXY have none."""
    import urllib.request  # slow to load, and every command imports this module with the config

    parts = urlsplit(url)
    if is_loopback(parts.hostname) or urllib.request.proxy_bypass(parts.netloc.rpartition("@")[2]):
        return None
    proxies = urllib.request.getproxies()
    for setting in _SETTINGS.get(parts.scheme, ("all", "socks")):
        if proxy := proxies.get(setting):
            scheme, _, address = proxy.rpartition("://")
            if scheme == "socks" or (setting == "socks" and scheme in ("", "http")):
                scheme = "socks5h"
            return f"{scheme or 'http'}://{address}"
    return None


def is_socks(proxy: str) -> bool:
    return proxy.lower().startswith("socks")
