"""Where messages and the heartbeat go. A URL is a secret, so it is never shown, logged or stored."""

import hashlib
import os
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from agent.config.characters import CURLY_QUOTES, plain_character
from agent.config.notify import NotifySettings
from agent.core.errors import InputError
from agent.plumbing.files import read_bytes

MAX_URLS, MAX_BYTES = 10, 32_768
_QUOTES = f"\"'{CURLY_QUOTES}"
_BEFORE_THE_FIRST = r"^(?:[-*] |(?:export |set )?[A-Z][A-Z0-9_]* ?= ?)"  # a list's dash, or a variable's name
_BEFORE_THE_NEXT = rf"[ ,;]{{1,8}}(?=[{_QUOTES}<(\[]{{0,2}}\w{{1,32}}://)"
# A password or a sender's name. Elsewhere, a stray word that was joined on could become one more receiver.
_MAY_HOLD_SPACES = r"^\w+://[^ /?:]*:[^/?@]*@|[?&](?:pass|password|from|name)=[^&]*"


class Service(NamedTuple):
    """A messaging service that the owner has named by its URL."""

    url: str
    name: str  # safe to show

    @property
    def mark(self) -> str:
        """A mark that tells it from the other services in the journal, and is too short to give the URL away."""
        return hashlib.sha256(self.url.encode(errors="replace")).hexdigest()[:8]

    @property
    def logs_in(self) -> bool:
        """Whether each new sender would log in as a new device. A server allows that only a few times in a row."""
        return self.url.lower().startswith(("matrix://", "matrixs://"))

    def __repr__(self) -> str:
        return self.name


def services(settings: NotifySettings) -> list[Service]:
    text, source = _secret(settings.urls_env, settings.urls_file)
    urls = _urls_in(text)
    if len(urls) > MAX_URLS:
        raise InputError(f"{source} holds {len(urls):,} URLs, and the limit is {MAX_URLS}")
    if settings.urls_file and not urls:
        raise InputError(f"{source} holds no URL")
    return [Service(url, f"URL {number} in {source}{_scheme(url)}") for number, url in enumerate(urls, 1)]


def heartbeat_url(settings: NotifySettings) -> Service | None:
    text, source = _secret(settings.heartbeat_env, settings.heartbeat_file)
    if not (urls := _urls_in(text)) and not settings.heartbeat_file:
        return None
    try:
        (url,) = urls
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound:
        raise InputError(f"{source} must hold one URL that begins with https:// or http://")
    return Service(url, f"the URL in {source}")


def _urls_in(text: str) -> list[str]:
    """The URLs in a text, each once. A word that belongs to none is given too, so that the owner hears of it."""
    words = []
    for line in text.splitlines():
        line = " ".join("".join(each for each in line if plain_character(each)).split())
        line = re.sub(_BEFORE_THE_FIRST, "", line.partition(" #")[0])
        for piece in map(_unwrapped, re.split(_BEFORE_THE_NEXT, line)):
            words += re.sub(_MAY_HOLD_SPACES, lambda part: part[0].replace(" ", "%20"), piece).split()
    return list(dict.fromkeys(url for word in words if (url := word.strip("\"',"))))


def _unwrapped(url: str) -> str:
    """A URL without the quotes, brackets and escapes that a mail, a web page, a shell or JSON has added."""
    url = re.sub(rf"^\[?[{_QUOTES}]+|[{_QUOTES}][\],;]{{0,2}}$", "", url)
    if bracketed := re.fullmatch(r"<(.*)>[.,;]?|(?:\[[^]]*\])?\((.*)\)[.,;]?", url):
        url = bracketed[1] or bracketed[2] or ""
    if r"\?" in url or r":\/\/" in url:
        url = re.sub(r"\\([?=&/#!])", r"\1", url)
    return url.replace("&amp;", "&")


def _scheme(url: str) -> str:
    return f" ({match[1]})" if (match := re.match(r"([a-zA-Z0-9]{2,12})://", url)) else ""


def _secret(variable: str, file: str | None) -> tuple[str, str]:
    """A secret's text, with a name for where it is from. In a file, a line that begins with # is a comment."""
    source = file or variable
    try:
        data = read_bytes(file, MAX_BYTES) if file else os.fsencode(os.environ.get(variable, ""))
        if len(data) > MAX_BYTES:
            raise InputError(f"{source} is longer than {MAX_BYTES:,} bytes, so it is no list of URLs")
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeError:
        raise InputError(f"{source} is not text in UTF-8") from None
    if "\0" in text:
        raise InputError(f"{source} is not text in UTF-8")
    return "\n".join(line for line in text.splitlines() if not line.lstrip().startswith("#")), source
