"""The [mqtt] section: where the broker is, and how to be let in."""

import os
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from agent.core.errors import InputError, excerpt
from agent.core.terms import Section, require

EMBEDDED, NONE = "embedded", "none"


class Address(NamedTuple):
    host: str
    port: int
    tls: bool = False

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}://{host}:{self.port}"


class MqttSettings(Section, frozen=True):
    url: str = EMBEDDED
    embedded_port: int = 1883
    username: str | None = None
    password_env: str = "OTA_MQTT_PASSWORD"
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        require(
            "@" not in self.url, "url must hold no user or password: set username, and password_env or password_file"
        )
        require(0 < self.embedded_port < 65536, "embedded_port must be from 1 to 65535")
        require(self.cert_file or not self.key_file, "key_file needs cert_file")
        self.address  # noqa: B018

    @property
    def address(self) -> Address:
        if self.url in (EMBEDDED, NONE):
            return Address("127.0.0.1", self.embedded_port)
        problem = f"url must be embedded, mqtt://host:port or mqtts://host:port, not {excerpt(self.url)!r}"
        try:
            parts = urlsplit(self.url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise ValueError(problem) from None
        require(parts.scheme in ("mqtt", "mqtts") and host and parts.path in ("", "/") and port != 0, problem)
        return Address(host, port or (8883 if parts.scheme == "mqtts" else 1883), parts.scheme == "mqtts")

    def password(self) -> str | None:
        return read_secret(self.password_env, self.password_file) if self.username else None

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.address.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file)
        except OSError as error:
            files = ", ".join(filter(None, (self.ca_file, self.cert_file, self.key_file)))
            raise InputError(f"[mqtt] cannot load the TLS files ({files}): {error.strerror}") from None
        return context


def read_secret(variable: str, file: str | None) -> str | None:
    """From the file if one is named, else from the environment."""
    if file is None:
        return os.environ.get(variable)
    try:
        return Path(file).read_text("utf-8-sig").strip("\r\n")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the secret in {file}: {getattr(error, 'strerror', 'it is not UTF-8')}") from None
