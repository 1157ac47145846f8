"""`compare`: what `ota compare` does, as a function and over many assets."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from agent.config.dates import read_zone
from agent.config.ignored import report_ignored
from agent.config.overrides import known_key
from agent.core.errors import InputError, excerpt
from agent.plumbing.notices import shown_by, warn
from replay.arguments import Settings, history_from, in_python, is_pair, settings_from
from replay.book import rests
from replay.compare.grid import Setting, combinations, name_of
from replay.compare.rows import row_document, rows_of
from replay.compare.trials import trial_of
from replay.deposits import deposit_notes, with_deposit_options
from replay.forecasts import read_forecasts
from replay.read import ReadOptions


def compare(
    prices: Mapping[str, Any],
    vary: Mapping[str, Any],
    config: Any = None,
    *,
    predictions: Mapping[str, Any] | None = None,
    seed: int = 0,
    prediction_column: str | None = None,
    deposit_column: str | None = None,
    **reading: Any,
) -> pl.DataFrame:
    """Backtests every combination of some settings on each asset, and sets each beside TWAP with 95% intervals.

    `prices` has each asset's prices under its name, in any form that `backtest` takes, or as a pair of times and
    prices. `vary` has the values to try for each config key, as in {"strategy.name": ["guarded", MyRule()]}. `config`
    is what they all share, and `predictions` has forecasts by asset. `seed` is that of the resampling. Other keyword
    arguments say how to read the files, as for `backtest`.

    The frame has a row for each setting and for TWAP, with the column `asset` and the fields of `ota compare --json`.
    """
    if not (isinstance(prices, Mapping) and prices):
        raise InputError('prices must be a dictionary by asset, as in {"BTC": btc, "ETH": eth}')
    if not (predictions is None or (isinstance(predictions, Mapping) and predictions.keys() == prices.keys())):
        raise InputError("predictions must be a dictionary with the same assets as prices")
    said: list[str] = []
    try:
        zone = reading.pop("timezone", None)
        options = ReadOptions(**reading, timezone=zone and read_zone(str(zone)))
        with shown_by(said.append):
            grid = _grid(vary, config, has_forecasts=predictions is not None)
            grid = [(shown, _with_deposits(made, options, deposit_column)) for shown, made in grid]
            said += deposit_notes(made.config for _, made in grid)
            documents = [
                {"asset": str(asset), **document}
                for asset, data in prices.items()
                for document in _rows(
                    str(asset), data, predictions and predictions[asset], grid, options, seed, prediction_column
                )
            ]
    except InputError as error:
        raise InputError(in_python(str(error))) from None
    for document in documents:
        document["warnings"] = list(map(in_python, document["warnings"]))
        said += [f"{document['asset']}, with {document['name']}: {text}" for text in document["warnings"]]
    for text in dict.fromkeys(said):
        warnings.warn(in_python(text), stacklevel=2)
    return pl.DataFrame(documents, infer_schema_length=None).cast({"warnings": pl.List(pl.String)})


def _grid(vary: Mapping[str, Any], config: Any, has_forecasts: bool) -> list[tuple[Setting, Settings]]:
    """Each combination as it is shown, and its settings."""
    if not (isinstance(vary, Mapping) and vary):
        raise InputError('say what to compare, as in {"strategy.name": ["guarded", "one-way"]}')
    choices = {known_key("vary", str(key)): _by_label(key, values) for key, values in vary.items()}
    grid = []
    for setting in combinations({key: list(values) for key, values in choices.items()}, "vary"):
        try:
            made = settings_from(config, has_forecasts, {key: choices[key][label] for key, label in setting.items()})
        except InputError as error:
            raise InputError(f"with {name_of(setting)}: {error}") from None
        report_ignored(made.config, "replay")
        grid.append((setting, made))
    return grid


def _with_deposits(made: Settings, options: ReadOptions, column: str | None) -> Settings:
    return made._replace(config=with_deposit_options(made.config, options, column))


def _by_label(key: str, values: Any) -> dict[str, Any]:
    """A key's values, each under a text of its own. Objects that would read alike are numbered."""
    labelled: dict[str, Any] = {}
    for value in values if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else [values]:
        label = first = _label(value)
        while label in labelled and labelled[label] is not value and hasattr(value, "target"):
            label = f"{first} {sum(each.startswith(first) for each in labelled) + 1}"
        labelled[label] = value
    if not labelled:
        raise InputError(f"vary has no value for {excerpt(key)}")
    return labelled


def _label(value: Any) -> str:
    if isinstance(value, type):
        return value.__name__
    if repr(value) == object.__repr__(value):
        return type(value).__name__
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).split("<locals>.")[-1]


def _rows(
    asset: str,
    prices: Any,
    predictions: Any,
    grid: list[tuple[Setting, Settings]],
    options: ReadOptions,
    seed: int,
    column: str | None,
) -> list[dict[str, Any]]:
    try:
        times, values = prices if is_pair(prices) else (None, prices)
        ranges = any(rests(made.config) for _, made in grid)
        history, forecasts = history_from("prices", values, times, replace(options, ranges=ranges)), None
        if predictions is not None:
            when, told = predictions if is_pair(predictions) else (None, predictions)
            forecasts = read_forecasts(lambda own: history_from("predictions", told, when, own), options, column)
            if forecasts.reading:
                warn(f"{asset}: {forecasts.reading}")
        trials = [trial_of(name_of(shown), made.config, history, forecasts, _unused(made.own)) for shown, made in grid]
    except InputError as error:
        raise InputError(f"{excerpt(asset)}: {error}") from None
    return [row_document(row) for row in rows_of([shown for shown, _ in grid], trials, seed)]


def _unused(own: Any) -> Any:
    """A copy of an object for one run. What it has learned in another could be of later prices."""
    try:
        return copy.deepcopy(own)
    except Exception as error:  # noqa: BLE001  the user's class decides what is raised
        raise InputError(
            f"each run needs its own copy of {_label(own)}, and it cannot be copied ({excerpt(error)}). Pass its class"
        ) from None
