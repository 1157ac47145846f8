"""Why a connection failed, in a user's words and with the likely cause."""

import errno
import re
import socket
import ssl
from collections.abc import Iterator
from urllib.parse import urlsplit

from agent.core.errors import excerpt
from agent.plumbing.hosts import is_loopback

_NO_ROUTE = "there is no route to it; is this machine online?"
_SILENT = "no answer in time; it may be down, or a firewall may be in the way"
_CUT = "the other end cut the connection; it may be restarting, or expect another protocol on that port"
_FORBIDDEN = "this machine forbids the connection; a firewall may be in the way"
_BY_NUMBER = {
    **dict.fromkeys((errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.EHOSTDOWN), _NO_ROUTE),
    **dict.fromkeys((errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT), _NO_ROUTE),
    **dict.fromkeys((errno.ECONNRESET, errno.ECONNABORTED, errno.EPIPE), _CUT),
    **dict.fromkeys((errno.EACCES, errno.EPERM), _FORBIDDEN),
    errno.ETIMEDOUT: _SILENT,
    errno.EMFILE: "this process has too many open files; raise its limit, as with `ulimit -n`",
}


def origin(url: str) -> str:
    """The scheme, host and port. The rest of an address may hold a password or a key."""
    start = re.sub(r"//.*@", "//", "/".join(re.split("[/?#]", url)[:3]))
    return excerpt(re.sub(r"(//[^:\[]*):(?!\d+$).*", r"\1", start))  # what is no port is the start of a password


def connect_failure(error: BaseException, url: str = "", proxy: str | None = None, starter: str = "") -> str | None:
    """Why a connection failed, or None if the error is of no usual kind.

    `starter` is the command that would serve `url` on this machine.
    """
    through = f" (through the proxy at {origin(proxy)})" if proxy else ""
    for each in _chain(error):
        if isinstance(each, ssl.SSLError):
            return _tls_failure(each) + through
        # For a host with several addresses, asyncio gives the numbers only in its text.
        numbers = [getattr(each, "errno", None), *map(int, re.findall(r"\[Errno (\d+)\]", str(each)))]
        unknown = isinstance(each, socket.gaierror)
        refused = isinstance(each, ConnectionRefusedError) or errno.ECONNREFUSED in numbers
        if proxy and (unknown or refused):
            what = "is not known by that name" if unknown else "refused the connection"
            return f"the proxy at {origin(proxy)} {what}; start it, or mend HTTPS_PROXY or ALL_PROXY"
        if unknown:
            return "its name cannot be looked up; check the spelling, and that this machine is online"
        if refused and is_loopback(urlsplit(url).hostname):
            return f"the connection was refused, so nothing listens on that port; is {starter or 'the server'} running?"
        if refused:
            return "the connection was refused; the server may be down, the port wrong, or a firewall in the way"
        if cause := next((_BY_NUMBER[number] for number in numbers if number in _BY_NUMBER), None):
            return cause + through
        if isinstance(each, TimeoutError | ConnectionResetError):
            return (_SILENT if isinstance(each, TimeoutError) else _CUT) + through
    return None


def listen_failure(error: BaseException) -> str:
    """Why a server cannot have its address."""
    if isinstance(error, socket.gaierror):
        return "that host name is not known"
    return {
        errno.EADDRINUSE: "the port is in use, by another ota or some other program",
        errno.EADDRNOTAVAIL: "that is not an address of this machine",
        errno.EACCES: "this user may not listen there; ports under 1024 are for root",
    }.get(getattr(error, "errno", 0)) or excerpt(getattr(error, "strerror", None) or error, 160)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """An error and its causes, the innermost first.

    Libraries wrap the system's error, and some hide it with `from None`.
    """
    found: list[BaseException] = []
    while isinstance(error, Exception) and error not in found:
        found.append(error)
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    return reversed(found)


def _tls_failure(error: ssl.SSLError) -> str:
    reason = getattr(error, "reason", None) or "no reason given"
    if isinstance(error, ssl.SSLCertVerificationError):
        said = excerpt(getattr(error, "verify_message", "")).rstrip(".")
        if "expired" in said or "not yet valid" in said:
            advice = "check this machine's clock"
        else:
            advice = "use a host that it names" if "mismatch" in said else "its authority is not trusted here"
        return f"its certificate was refused ({reason}: {said}); {advice}"
    if "CERTIFICATE" in reason or "UNKNOWN_CA" in reason:
        return f"it wants a client certificate that it trusts ({reason})"
    return f"the TLS handshake failed ({reason}); that port may not speak TLS"
