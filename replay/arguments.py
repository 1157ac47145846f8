"""What a program passes to `backtest` and `compare`: a config and prices, each in several forms."""

import os
import re
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from agent.config import Config, load_config, parse_config
from agent.config.loading import warn_of_slips
from agent.config.overrides import merged
from agent.core.errors import InputError, excerpt
from agent.core.terms import BALANCE, PredictionTerms
from replay.fetch.request import NAMED_SETS
from replay.forecasts import AS_SOURCE
from replay.history import History
from replay.read import ReadOptions, read_history
from replay.read.memory import read_memory

Sections = dict[str, Any]


class Settings(NamedTuple):
    """A config, and the class or object that a program has put in place of the name of its strategy or pace."""

    config: Config
    own: Any = None


def settings_from(config: Any, has_forecasts: bool, changes: Mapping[str, Any] | None = None) -> Settings:
    """The settings from a dictionary of sections, a `Config` or a path. A change to None brings back the default."""
    source = {"prediction": AS_SOURCE} if has_forecasts else {}
    varied = _as_sections(changes or {})
    if isinstance(config, str | os.PathLike):
        objects = _take_objects(varied)
        return _with_object(load_config(Path(config), merged(source, varied)), objects)
    if not (config is None or isinstance(config, Mapping | Config)):
        raise InputError(f"config must be a dictionary of sections, a Config or a path, not a {type(config).__name__}")
    objects = {}
    if varied or not isinstance(config, Config):
        sections = _as_sections(_stated(config) if isinstance(config, Config) else config or {})
        for name, table in varied.items():
            sections[name] = (old if isinstance(old := sections.get(name), dict) else {}) | table
        objects = _take_objects(sections)
        config = parse_config({name: _without_none(table) for name, table in sections.items()})
    warn_of_slips(config)
    if has_forecasts and "method" not in varied.get("prediction", {}):
        config = replace(config, prediction=PredictionTerms("mqtt"))
    return _with_object(config, objects)


def _stated(config: Config) -> dict[str, Any]:
    values = {name: getattr(getattr(config, name.split(".")[0]), name.split(".")[1]) for name in config.stated}
    return {name: "balance" if value is BALANCE else value for name, value in values.items()}


def _without_none(table: Any) -> Any:
    return {key: value for key, value in table.items() if value is not None} if isinstance(table, dict) else table


def _as_sections(config: Mapping[str, Any]) -> Sections:
    """A program's config as tables by section.

    A key may also be written as "strategy.name", and a value may be one of NumPy's or pandas', or a path.
    """
    sections: Sections = {}
    for name, table in config.items():
        section, dot, key = str(name).partition(".")
        if dot or isinstance(table, Mapping):
            values = {key: _plain(value) for key, value in ({key: table} if dot else table).items()}
            sections[section] = {**sections.get(section, {}), **values}
        else:
            sections[section] = table
    return sections


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}s"
    if hasattr(value, "to_pydatetime"):
        return value.to_pydatetime()
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _take_objects(sections: Sections) -> dict[str, Any]:
    """The objects that stand for a strategy and a pace, by their role. Each leaves its class's name in its place."""
    objects = {}
    strategy = table if isinstance(table := sections.get("strategy"), dict) else {}
    for role, key, file in (("strategy", "name", "file"), ("pace", "pace", "pace_file")):
        if isinstance(given := strategy.get(key), str | int | float | None):
            continue
        if not callable(getattr(given, "target", None)):
            raise InputError(
                f"[strategy] {key}: it must be a name, or a class or an object with a method target(view), not "
                f"{excerpt(given)}"
            )
        kind = given if isinstance(given, type) else type(given)
        objects[role] = given
        strategy |= {key: re.sub(r"[^\w.:]", "", f"{kind.__module__}:{kind.__name__}"), file: None}
    return objects


def _with_object(config: Config, objects: Mapping[str, Any]) -> Settings:
    own = config.strategy.own_class
    given = objects.get(own.role) if own else None
    if config.strategy.parameters and not isinstance(given, type | None):
        raise InputError("[strategy] parameters are for a class, and an object has been made already. Pass its class")
    return Settings(config, given)


def is_pair(data: Any) -> bool:
    """Whether it is a tuple of times and values."""
    return isinstance(data, tuple) and len(data) == 2 and not _paths(data)


def _paths(data: Any) -> list[Path]:
    named = data if isinstance(data, list | tuple) else [data]
    return [Path(each) for each in named] if all(isinstance(each, str | os.PathLike) for each in named) else []


def history_from(name: str, data: Any, times: Any, options: ReadOptions) -> History:
    if isinstance(data, History):
        return data
    if times is not None or not (paths := _paths(data)):
        return read_memory(name, data, times, options)
    for index, path in enumerate(paths):
        if (request := NAMED_SETS.get(str(path))) and not path.exists():
            if not request.path.exists():
                raise InputError(f"{path} is not downloaded yet; run `ota fetch {path}`")
            paths[index] = request.path
    return read_history([path.expanduser() for path in paths], options)


def in_python(message: str) -> str:
    """A message with arguments in place of the command's flags."""
    for flag, words in (
        ("--predictions FILE", "predictions="),
        ("--deposits FILE", "[paper] deposits_file"),
        ("--paper", '[orders] settlement = "confirmed"'),
        ("--start", "[horizon] start"),
    ):
        message = message.replace(flag, words)
    message = re.sub(r"(--date-order|--decimal) (dmy|mdy|ymd|point|comma)\b", r'\1"\2"', message)
    flags = r"--(symbol|date-order|time-unit|decimal|timezone|price-scale|sheet|\w+-column)\b"
    return re.sub(flags, lambda flag: f"{flag[1].replace('-', '_')}=", message)
