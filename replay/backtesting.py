"""`backtest`: what `ota replay` does, as a function. Its imports wait for the call, since every command loads this."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace as changed
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent.core.errors import InputError

if TYPE_CHECKING:
    from agent.config import Config
    from replay.history import History
    from replay.outcome import Backtest
    from replay.read import ReadOptions


def backtest(
    prices: Any,
    config: "Mapping[str, Any] | Config | str | os.PathLike[str] | None" = None,
    *,
    times: Any = None,
    predictions: Any = None,
    time_column: str | None = None,
    price_column: str | None = None,
    symbol: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    price_scale: float | None = None,
    sheet: str | None = None,
) -> "Backtest":
    """Runs the agent's engine on past prices, without a broker or an event loop.

    `prices` is a path or a list of paths, a pandas Series, a pandas or polars frame, or an array with `times` beside
    it. `config` is a dictionary of sections, a `Config`, or a config file's path; what it leaves out has its default.
    `predictions` are forecasts of each horizon's best price with the times at which they were known, in any form that
    `prices` takes or as a pair of times and values. The other arguments are the flags of `ota replay` for price files.

    Raises InputError for anything that the command would refuse, and gives its warnings as Python warnings.
    """
    from agent.config.dates import read_zone
    from agent.config.ignored import report_ignored
    from agent.plumbing.notices import shown_by
    from replay.book import rests
    from replay.forecasts import read_forecasts
    from replay.outcome import Backtest
    from replay.read import ReadOptions
    from replay.run import replay_now

    zone, said = timezone and read_zone(str(timezone)), list[str]()
    try:
        options = ReadOptions(
            time_column, price_column, symbol, date_order, time_unit, decimal, zone, price_scale, sheet
        )
        with shown_by(said.append):
            settings = _settings(config, has_forecasts=predictions is not None)
            report_ignored(settings, "replay")
            history, forecasts = _read("prices", prices, times, changed(options, ranges=rests(settings))), None
        if predictions is not None:
            when, values = predictions if _is_pair(predictions) else (None, predictions)
            forecasts = read_forecasts(lambda own: _read("predictions", values, when, own), options)
        done = replay_now(settings, history, forecasts)
    except InputError as error:
        raise InputError(_in_python(str(error))) from None
    for text in (*said, *done.warnings):
        warnings.warn(_in_python(text), stacklevel=2)
    return Backtest(done)


def _settings(config: Any, has_forecasts: bool) -> "Config":
    from msgspec.structs import replace

    from agent.config import Config, load_config, parse_config
    from agent.config.loading import warn_of_slips
    from agent.core.terms import PredictionTerms
    from replay.forecasts import AS_SOURCE

    if isinstance(config, str | os.PathLike):
        return load_config(Path(config), {"prediction": AS_SOURCE} if has_forecasts else None)
    if config is None or isinstance(config, Mapping):
        config = parse_config(_as_sections(config or {}))
    elif not isinstance(config, Config):
        raise InputError(f"config must be a dictionary of sections, a Config or a path, not a {type(config).__name__}")
    made: Config = config
    warn_of_slips(made)
    return replace(made, prediction=PredictionTerms("mqtt")) if has_forecasts else made


def _as_sections(config: Mapping[str, Any]) -> dict[str, Any]:
    """A program's config as tables by section.

    A key may also be written as "strategy.name", and a value may be one of NumPy's or pandas', or a path.
    """
    sections: dict[str, Any] = {}
    for name, table in config.items():
        section, dot, key = str(name).partition(".")
        if dot or isinstance(table, Mapping):
            values = {
                key: _plain(value) for key, value in ({key: table} if dot else table).items() if value is not None
            }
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


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple) and len(data) == 2 and not _paths(data)


def _paths(data: Any) -> list[Path]:
    named = data if isinstance(data, list | tuple) else [data]
    return [Path(each) for each in named] if all(isinstance(each, str | os.PathLike) for each in named) else []


def _read(name: str, data: Any, times: Any, options: "ReadOptions") -> "History":
    from replay.fetch.request import NAMED_SETS
    from replay.history import History
    from replay.read import read_history
    from replay.read.memory import read_memory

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


def _in_python(message: str) -> str:
    """A message with arguments in place of the command's flags."""
    for flag, words in (
        ("--predictions FILE", "predictions="),
        ("--deposits FILE", "[paper] deposits_file"),
        ("--paper", '[orders] settlement = "confirmed"'),
        ("--start", "[horizon] start"),
    ):
        message = message.replace(flag, words)
    message = re.sub(r"(--date-order|--decimal) (dmy|mdy|ymd|point|comma)\b", r'\1"\2"', message)
    flags = r"--(time-column|price-column|symbol|date-order|time-unit|decimal|timezone|price-scale|sheet)\b"
    return re.sub(flags, lambda flag: f"{flag[1].replace('-', '_')}=", message)
