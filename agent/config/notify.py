"""The config's [notify] section."""

import re
from typing import Literal

from agent.core.terms import Section, require
from agent.core.times import parse_duration

Level = Literal["alerts", "horizons", "trades"]  # each includes those before it


class NotifySettings(Section, frozen=True):
    """The [notify] section: where messages and the heartbeat go, and which messages are sent."""

    urls_env: str = "OTA_NOTIFY"
    """The variable that holds the Apprise URLs. Messages are on as soon as there is one."""
    urls_file: str | None = None
    """A file that holds them, of at most 32 KiB. It may have `#` comments."""
    heartbeat_env: str = "OTA_HEARTBEAT"
    """The variable that holds a URL which is fetched each minute while all is well."""
    heartbeat_file: str | None = None
    """A file that holds that URL."""
    level: Level = "trades"
    """`alerts` tells only what needs you. `horizons` adds openings, closings, broken bounds and waiting changes, and
    `trades` adds digests of what has traded or joined."""
    digest_every: str = "15m"
    """The least time between two digests. `"1s"` gives about one for each trade."""

    def __post_init__(self) -> None:
        parse_duration(self.digest_every, "digest_every")
        for name in ("urls", "heartbeat"):  # the message leaves the value out, since it may be the secret itself
            require(
                re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", getattr(self, f"{name}_env")),
                f"{name}_env is the name of a variable. A URL is a secret, so it goes in that variable or in "
                f"{name}_file",
            )
            require(
                not re.search(r"\w\w:/", getattr(self, f"{name}_file") or ""),
                f"{name}_file is the path of a file. A URL is a secret, so it goes in that file or in the variable",
            )
