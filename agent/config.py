"""The config file: its sections, and how it is read."""

import difflib
import os
import re
import tomllib
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import platformdirs
from msgspec import field

from agent.core.terms import Section, Terms, require
from agent.core.times import parse_duration
from agent.errors import InputError, excerpt
from agent.mqtt.settings import MqttSettings
from agent.trading import ExecutorSettings, PaperSettings
from agent.venues import venue_names

DEFAULT_PATH = Path("config.toml")
MAX_BYTES = 1 << 20
Table = dict[str, Any]
S = TypeVar("S", bound=Section)


class AgentSettings(Section, frozen=True):
    id: str = "btc"
    state_dir: str | None = None
    checkpoint_every: str = "1s"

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
    max_jump: float = 0.03
    confirm_after: str = "1s"

    def __post_init__(self) -> None:
        require(self.max_jump > 0, f"max_jump must be a share above 0, such as 0.03 for 3%, not {self.max_jump:g}")
        parse_duration(self.confirm_after, "confirm_after")


class RecordSettings(Section, frozen=True):
    ticks_dir: str | None = None
    max_mb: float = 1000

    def __post_init__(self) -> None:
        require(0.01 <= self.max_mb <= 1e6, "max_mb must be from 0.01 to 1000000")


class WebSettings(Section, frozen=True):
    listen: str | None = None
    hosts: tuple[str, ...] = ()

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


class Config(Terms, frozen=True):
    agent: AgentSettings = field(default_factory=AgentSettings)
    mqtt: MqttSettings = field(default_factory=MqttSettings)
    feed: FeedSettings = field(default_factory=FeedSettings)
    record: RecordSettings = field(default_factory=RecordSettings)
    web: WebSettings = field(default_factory=WebSettings)
    executor: ExecutorSettings = field(default_factory=ExecutorSettings)
    paper: PaperSettings = field(default_factory=PaperSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.paper.slippage <= self.orders.slippage,
            "paper.slippage must not pass orders.slippage, which sets the limit",
        )
        known = venue_names()
        require(
            self.market.venue in known,
            f"[market] venue: {excerpt(self.market.venue)!r} is not one of: {', '.join(known)}",
        )

    @property
    def terms(self) -> Terms:
        return Terms(**{name: getattr(self, name) for name in Terms.__struct_fields__})


def load_config(path: Path | None = None, overrides: dict[str, Table] | None = None) -> Config:
    """Reads `path`, else ./config.toml, else the defaults. An override of None removes its key."""
    if path is None and DEFAULT_PATH.exists():
        path = DEFAULT_PATH
    document = _read(path) if path else {}
    if path:
        _anchor_paths(document, path.parent)
    for section, changes in (overrides or {}).items():
        if isinstance(table := document.setdefault(section, {}), dict):
            document[section] = {key: value for key, value in (table | changes).items() if value is not None}
    try:
        return parse_config(document)
    except InputError as error:
        source = f"{path}{' with the flags' if any((overrides or {}).values()) else ''}: " if path else ""
        raise InputError(f"{source}{error}") from None


def parse_config(document: Table) -> Config:
    """A config from tables as TOML gives them."""
    if isinstance(horizon := document.get("horizon"), dict):
        days = {
            key: datetime(day.year, day.month, day.day, tzinfo=UTC) for key, day in horizon.items() if type(day) is date
        }
        document = document | {"horizon": horizon | days}
    try:
        config = msgspec.convert(document, Config)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error))) from None
    if config.strategy.consistency and config.bounds.method == config.prediction.method == "fixed":
        from agent.core.plan import check_fixed_band

        check_fixed_band(config)
    return config


def template() -> str:
    """The commented defaults. A wheel has them inside the package, and a checkout at its top."""
    folder = Path(__file__).parent
    return next(path for path in (folder / DEFAULT_PATH, folder.parent / DEFAULT_PATH) if path.exists()).read_text(
        "utf-8"
    )


def _read(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: a config may be at most 1 MiB")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text, parse_float=Decimal)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {excerpt(error, 200)}") from None


def _anchor_paths(document: Table, folder: Path) -> None:
    """Paths count from the config's folder, so that a daemon finds its state wherever it is started."""
    for table in document.values():
        for key, value in table.items() if isinstance(table, dict) else ():
            if key.endswith(("_dir", "_file")) and isinstance(value, str):
                table[key] = str((folder / os.path.expanduser(value)).absolute())


def _explain(problem: str) -> str:
    """msgspec's complaint, with the key named as the user wrote it."""
    text, _, place = problem.partition(" - at `$.")
    section, _, key = place.rstrip("`").partition(".")
    known: Any = msgspec.inspect.type_info(Config)
    for name in filter(None, (section, key)):
        known = next((entry.type for entry in getattr(known, "fields", ()) if entry.name == name), None)
    if unknown := re.match(r"Object contains unknown field `(.*)`", text, re.DOTALL):
        names = [entry.name for entry in known.fields]
        near = difflib.get_close_matches(unknown[1], names, 1)
        hint = f"did you mean {near[0]}?" if near else f"the known ones are {', '.join(names)}"
        text = f"unknown {'key' if section else 'section or key'} {excerpt(unknown[1])!r}; {hint}"
    elif text.startswith("Invalid enum value"):
        choices = [value for kind in getattr(known, "types", [known]) for value in getattr(kind, "values", ())]
        number = " a number or" if hasattr(known, "types") else ""
        text = f"{excerpt(text.removeprefix('Invalid enum value '))} is not{number} one of: {', '.join(choices)}"
    return f"[{section}] {key}{': ' if key else ''}{text}" if section else text
