"""The config's sections: the terms that decide what is ordered, and the settings of everything around them."""

import re
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import platformdirs
from msgspec import field
from msgspec.structs import astuple, fields, replace

from agent.config.notify import NotifySettings
from agent.config.trading import ExecutorSettings, PaperSettings
from agent.core.errors import excerpt
from agent.core.terms import Section, Terms, require
from agent.core.times import parse_duration
from agent.mqtt.settings import MqttSettings
from agent.venues import venue_problem

LONGEST_ID = 64
_BESIDE_THE_KEYS = ("stated", "percentages", "basket", "share")  # what a config knows of the file that it came from


class Basket(NamedTuple):
    """A config with `[position] split`, as its parts know it."""

    id: str
    quantity: Decimal  # of all parts together
    shares: tuple[tuple[str, Decimal], ...]  # by symbol


def part_id(basket_id: str, symbol: str) -> str:
    """The id of a basket's part. It names the part's journal, so this rule must never change."""
    return f"{basket_id}_{symbol.replace('/', '-')}"


class AgentSettings(Section, frozen=True):
    """The [agent] section: a position's id, and where and how often its state is stored."""

    id: str = "btc"
    """The position's name, in its MQTT topics and its journals' file names. It may have up to 64 letters, digits, `_`,
    `-` and `.`."""
    state_dir: str | None = None
    """The folder for the journals. By default it is `ota-agent` in the user's state folder."""
    checkpoint_every: str = "1s"
    """How often the agent publishes its `state`, and looks for something to store. If you set this key, the last price
    is stored that often too. Orders are always stored at once."""

    @property
    def journal_path(self) -> Path:
        return Path(self.state_dir or platformdirs.user_state_dir("ota-agent")) / f"{self.id}.sqlite"

    @property
    def executor_journal_path(self) -> Path:
        return self.journal_path.with_name(f"{self.id}+executor.sqlite")  # no id holds a '+'

    def __post_init__(self) -> None:
        parse_duration(self.checkpoint_every, "checkpoint_every")
        require(
            re.fullmatch(r"\w[\w.-]{0,63}", self.id),
            f"id is one MQTT topic level: up to 64 letters, digits, '_', '-' and '.', with no wildcard (+ or #) "
            f"and no '/', not {excerpt(self.id)!r}",
        )


class FeedSettings(Section, frozen=True):
    """The [feed] section: when a jump in the price must be confirmed."""

    max_jump: float = 0.03
    """The largest change from one live price to the next that is accepted at once, as a share."""
    confirm_after: str = "1s"
    """How long a larger jump must last before it is accepted."""

    def __post_init__(self) -> None:
        require(self.max_jump > 0, f"max_jump must be a share above 0, such as 0.03 for 3%, not {self.max_jump:g}")
        parse_duration(self.confirm_after, "confirm_after")


class RecordSettings(Section, frozen=True):
    """The [record] section: where ticks are recorded, and how much room they may take."""

    ticks_dir: str | None = None
    """The folder in which live prices are recorded. Without it, none are."""
    max_mb: float = 1000
    """The most space that recordings may take, in MB. Beyond that, the oldest files are deleted."""

    def __post_init__(self) -> None:
        require(0.01 <= self.max_mb <= 1e6, "max_mb must be from 0.01 to 1000000")


class WebSettings(Section, frozen=True):
    """The [web] section: the dashboard's address, and the host names that it answers to."""

    listen: str | None = None
    """The `host:port` of the dashboard. A port alone means 127.0.0.1. Without it, there is no dashboard."""
    hosts: tuple[str, ...] = ()
    """Further host names that the dashboard answers to, such as your proxy's."""

    def __post_init__(self) -> None:
        self.address  # noqa: B018

    @property
    def address(self) -> tuple[str, int]:
        match = re.fullmatch(r"(?:(?:\[([\da-fA-F:]+)\]|([\w.-]*)):)?(\d{1,5})", self.listen or "8080", re.ASCII)
        if not (match and 0 < int(match[3]) < 65536):
            raise ValueError(f'listen must be a host and a port, like "127.0.0.1:8080", not {excerpt(self.listen)!r}')
        return match[1] or match[2] or "127.0.0.1", int(match[3])

    @property
    def url(self) -> str:
        host, port = self.address
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


class Config(Terms, frozen=True, dict=True):
    """A whole config: the terms, and the settings of everything around them."""

    agent: AgentSettings = field(default_factory=AgentSettings)
    mqtt: MqttSettings = field(default_factory=MqttSettings)
    feed: FeedSettings = field(default_factory=FeedSettings)
    record: RecordSettings = field(default_factory=RecordSettings)
    web: WebSettings = field(default_factory=WebSettings)
    executor: ExecutorSettings = field(default_factory=ExecutorSettings)
    paper: PaperSettings = field(default_factory=PaperSettings)
    notify: NotifySettings = field(default_factory=NotifySettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.paper.slippage <= self.orders.slippage,
            "paper.slippage must not pass orders.slippage, which sets the limit",
        )
        problem = venue_problem(self.market.venue)
        require(not problem, f"[market] venue: {problem}")

    @cached_property
    def stated(self) -> frozenset[str]:
        """The keys that were set, even to their default, as "market.fee". The reader of a file names them. In a config
        that a program has built, they are those whose value is not the default object."""
        return frozenset(
            f"{section}.{key.name}"
            for section in self.__struct_fields__
            for key in fields(getattr(self, section))
            if getattr(getattr(self, section), key.name) is not key.default
        )

    @cached_property
    def percentages(self) -> frozenset[str]:
        """The keys that were written with a percent sign."""
        return frozenset()

    @cached_property
    def basket(self) -> Basket | None:
        """The basket that this config is a part of, if any."""
        return None

    @cached_property
    def share(self) -> Decimal:
        """Its share of its basket, or 1. Stated amounts are shared out already, and a balance is not."""
        return Decimal(1)

    def with_sections(self, **sections: Section) -> "Config":
        """A copy with other sections, which still knows what the owner has set."""
        changed = replace(self, **sections)
        vars(changed).update({name: getattr(self, name) for name in _BESIDE_THE_KEYS})
        return changed

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), astuple(self), {name: getattr(self, name) for name in _BESIDE_THE_KEYS}

    @property
    def terms(self) -> Terms:
        return Terms(**{name: getattr(self, name) for name in Terms.__struct_fields__})
