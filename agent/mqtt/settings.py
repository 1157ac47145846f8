"""The [mqtt] section: where the broker is, and how to be let in."""

import contextlib
import os
import re
import ssl
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from agent.core.errors import InputError, excerpt
from agent.core.terms import Section, require
from agent.plumbing.files import as_regular_file, read_bytes
from agent.plumbing.network import tls_context

EMBEDDED, NONE = "embedded", "none"
MAX_SECRET_BYTES, MAX_TLS_BYTES = 1 << 20, 16 << 20
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_OTHER_SCHEMES = {"tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts", "mqtt+ssl": "mqtts"}  # as other clients write them
_AROUND_A_URL = " \t\r\n\u00a0\u200b\ufeff<>`\"'\u201c\u201d\u2018\u2019"

# What a connection is for. None holds a '-', so that the ids of two agents can never be the same.
Purpose = Literal[
    "agent", "look", "executor", "trial", "return", "peek", "status", "ctl", "check", "probe", "replay", "homeassistant"
]


class UnreadableSecret(InputError):
    """A file with a password, a key or a certificate cannot be read. That may pass, as when a disk is mounted late."""


class Address(NamedTuple):
    """Where a broker is."""

    host: str
    port: int
    tls: bool = False

    @property
    def websocket_path(self) -> str | None:
        return None

    def __str__(self) -> str:
        scheme = ("ws" if self.websocket_path else "mqtt") + ("s" if self.tls else "")
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}{(self.websocket_path or '').partition('?')[0]}"  # a query may be a key


class WebSocketAddress(Address):
    """The address of a broker that is reached over WebSocket. The path is no member of the tuple, because programs
    unpack an address."""

    path = "/"

    @property
    def websocket_path(self) -> str:
        return self.path


class MqttSettings(Section, frozen=True):
    """The [mqtt] section."""

    url: str = EMBEDDED
    """The broker: `mqtt://host:port`, `ws://host:port/path`, `mqtts` or `wss` for TLS, or `embedded` for the one that
    is built in. A replay also accepts `none`. The ports default to 1883, 80, 8883 and 443."""
    embedded_port: int = 1883
    """The embedded broker's port, on 127.0.0.1. If the key is not set and 1883 is taken, `--execute` takes a free port.
    A replay always does."""
    username: str | None = None
    """The login to the broker."""
    password_env: str = "OTA_MQTT_PASSWORD"
    """The variable that holds its password."""
    password_file: str | None = None
    """A file that holds its password."""
    ca_file: str | None = None
    """The only authority to trust for the broker's certificate. By default, the system's and certifi's are trusted."""
    cert_file: str | None = None
    """A client certificate, for a broker that requires one."""
    key_file: str | None = None
    """The private key of that certificate."""
    client_id: str | None = None
    """The beginning of every client id, for a broker with rules for each id. It may have up to 64 letters, digits, `_`,
    `-`, `.`, `:` and `@`."""
    home_assistant: bool = False
    """Whether the position appears as a device in Home Assistant."""

    def __post_init__(self) -> None:
        require(
            "@" not in self.url, "url must hold no user or password: set username, and password_env or password_file"
        )
        require(0 < self.embedded_port < 65536, "embedded_port must be from 1 to 65535")
        require(self.cert_file or not self.key_file, "key_file needs cert_file")
        require(
            self.client_id is None or re.fullmatch(r"[\w.:@-]{1,64}", self.client_id, re.ASCII),
            f"client_id is up to 64 letters, digits, '_', '-', '.', ':' and '@', not {excerpt(self.client_id)!r}",
        )
        self.address  # noqa: B018

    def client_id_for(self, purpose: Purpose, agent: str) -> str | None:
        """The client id for a purpose, or None without `client_id`: no fixed id is safe by default, as two connections
        with one id end each other."""
        return self.client_id and f"{self.client_id}-{purpose}-{agent}"

    def executor_session(self, agent: str) -> str:
        """The name under which the broker keeps orders for the executor."""
        return self.client_id_for("executor", agent) or f"ota-executor-{agent}"

    @property
    def address(self) -> Address:
        if self.url in (EMBEDDED, NONE):
            return Address("127.0.0.1", self.embedded_port)
        problem = (
            "url must be embedded, mqtt://host:port, mqtts://host:port, ws://host:port/path or wss://host:port/path, "
            f"not {excerpt(self.url.partition('?')[0])!r}"
        )
        try:
            parts = urlsplit(self.url.strip(_AROUND_A_URL))
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise ValueError(problem) from None
        scheme = _OTHER_SCHEMES.get(parts.scheme, parts.scheme)
        require(scheme in _PORTS and re.fullmatch(r"[\w.:%-]+", host) and port != 0, problem)
        port, tls = port or _PORTS[scheme], scheme in ("mqtts", "wss")
        if scheme in ("mqtt", "mqtts"):
            require(parts.path in ("", "/"), problem)
            return Address(host, port, tls)
        address = WebSocketAddress(host, port, tls)
        address.path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        require(
            re.fullmatch("[!-~]+", address.path), "the path in url must be ASCII without spaces; write those as %20"
        )
        return address

    def password(self) -> str | None:
        return read_secret(self.password_env, self.password_file) if self.username else None

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.address.tls:
            return None
        if not (self.ca_file or self.cert_file):
            return tls_context()
        try:
            with contextlib.ExitStack() as stack:
                ca, cert, key = (
                    name and stack.enter_context(as_regular_file(name, MAX_TLS_BYTES, "the TLS file"))
                    for name in (self.ca_file, self.cert_file, self.key_file)
                )
                context = ssl.create_default_context(cafile=ca)
                if ca:  # Python 3.13 would refuse an authority without key usage, as Mosquitto's manual makes it
                    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
                else:  # the shared context must not get our certificate, so its roots are copied
                    context.load_verify_locations(cadata=b"".join(tls_context().get_ca_certs(binary_form=True)))
                if cert:
                    context.load_cert_chain(cert, key)
        except InputError as error:
            raise UnreadableSecret(f"[mqtt] {error}") from None
        except OSError as error:
            files = ", ".join(filter(None, (self.ca_file, self.cert_file, self.key_file)))
            raise UnreadableSecret(f"[mqtt] cannot load the TLS files ({files}): {error.strerror}") from None
        return context


def read_secret(variable: str, file: str | None) -> str | None:
    """Reads a secret from the file if one is named, else from the environment."""
    if file is None:
        return os.environ.get(variable)
    try:
        if "\0" not in (text := read_bytes(file, MAX_SECRET_BYTES, "the secret in").decode("utf-8-sig")):
            return re.sub(r"\r\n?", "\n", text).strip("\n")
    except InputError as error:
        raise UnreadableSecret(str(error)) from None
    except UnicodeError:
        pass
    raise UnreadableSecret(f"cannot read the secret in {file}: it is not text in UTF-8")
