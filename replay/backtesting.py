"""`backtest`: what `ota replay` does, as a function. Its imports wait for the call, since every command loads this."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace as changed
from typing import TYPE_CHECKING, Any

from agent.core.errors import InputError

if TYPE_CHECKING:
    from agent.config import Config
    from replay.outcome import Backtest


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
    prediction_column: str | None = None,
    deposit_column: str | None = None,
) -> "Backtest":
    """Runs the agent's engine on past prices, without a broker or an event loop.

    `prices` is a path or a list of paths, a pandas Series, a pandas or polars frame, or an array with `times` beside
    it. `config` is a dictionary of sections, a `Config`, or a config file's path; what it leaves out has its default.
    In a dictionary, the strategy's `name` or `pace` may be a class of your own, or an object of one.
    `predictions` are forecasts of each horizon's best price with the times at which they were known, in any form that
    `prices` takes or as a pair of times and values. The other arguments are the flags of `ota replay` for reading.

    Raises InputError for anything that the command would refuse, and gives its warnings as Python warnings. So it
    does with what it took from a file of forecasts or deposits.
    """
    from agent.config.dates import read_zone
    from agent.config.ignored import report_ignored
    from agent.plumbing.notices import shown_by
    from replay.arguments import history_from, in_python, is_pair, settings_from
    from replay.book import rests
    from replay.deposits import with_deposit_options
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
            settings, own = settings_from(config, has_forecasts=predictions is not None)
            report_ignored(settings, "replay")
            history, forecasts = history_from("prices", prices, times, changed(options, ranges=rests(settings))), None
        if predictions is not None:
            when, values = predictions if is_pair(predictions) else (None, predictions)
            forecasts = read_forecasts(
                lambda reading: history_from("predictions", values, when, reading), options, prediction_column
            )
        done = replay_now(with_deposit_options(settings, options, deposit_column), history, forecasts, own=own)
    except InputError as error:
        raise InputError(in_python(str(error))) from None
    for text in (*said, *done.history.notes[len(history.notes) :], *done.warnings):
        warnings.warn(in_python(text), stacklevel=2)
    return Backtest(done)
