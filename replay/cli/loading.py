"""The loading of the history that a command's arguments name, and the flags that settle an ambiguous file."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agent.cli.common import progress_bar
from agent.core.errors import InputError
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.config.overrides import Overrides
    from replay.fetch.request import Request
    from replay.history import History
    from replay.read.survey import Survey

HistoryArgument = Annotated[
    list[str] | None, typer.Argument(help="Price files, folders, or btc-2015-2020. Default: a synthetic market.")
]
StartOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="Of the first horizon. Default: [horizon] start.")
]
PaperOption = Annotated[bool, typer.Option("--paper", help="Fill orders as [paper] says, with its costs.")]
PredictionsOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Your own forecasts of the best price, each with its time.")
]
PredictionColumnOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The column of forecasts: its name, or its number from 1.")
]
DepositColumnOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The column of the deposits' amounts: its name, or its number from 1."),
]
Reading = dict[str, Any]

_FLAGS: dict[str, tuple[Any, str]] = {
    "time_column": (str, "The column of times: its name, or its number from 1."),
    "price_column": (str, "The column of prices, likewise."),
    "symbol": (str, "The symbol to take from a file that holds several."),
    "date_order": (StrEnum("DateOrder", "dmy mdy ymd"), "How to read 01/02/2024."),
    "decimal": (StrEnum("DecimalMark", "point comma"), "The decimal mark, which settles 1,234."),
    "time_unit": (StrEnum("TimeUnit", "s ms us ns days"), "The unit of numeric times. Days are a spreadsheet's."),
    "timezone": (str, "The zone of times without an offset. Default: the file's, else UTC."),
    "price_scale": (float, "A factor on every price, such as 1e-8 for fixed-point numbers."),
    "sheet": (str, "The sheet to take from an Excel workbook."),
}
_ONLY_FOR_PRICES = ("price_column", "price_scale", "sheet")


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags above in place of its `reading` parameter."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        reading = {name: str(value) if isinstance(value := arguments.pop(name), str) else value for name in _FLAGS}
        if zone := reading["timezone"]:
            from agent.config.dates import read_zone

            reading["timezone"] = read_zone(zone)
        command(**arguments, reading=reading)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(help=text, case_sensitive=False)],
        )
        for name, (kind, text) in _FLAGS.items()
    ]
    wrapper.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *flags)}
    return wrapper


def start_override(start: str | None) -> dict[str, Any]:
    from agent.core.times import to_datetime

    try:
        return {} if start is None else {"start": to_datetime(time_flag("--start", start))}
    except OverflowError as error:
        raise InputError(f"--start: {error}") from None


def replay_overrides(
    flags: "Overrides", settings: list[str] | None, start: str | None, paper: bool, predictions: Path | None
) -> "Overrides":
    """A command's own `flags`, with those that every replay takes."""
    from agent.config.overrides import merged, with_settings
    from replay.forecasts import AS_SOURCE

    flags = merged(flags, {"orders": {"settlement": "confirmed"} if paper else {}, "horizon": start_override(start)})
    return merged({"prediction": AS_SOURCE} if predictions else {}, with_settings(flags, settings))


def load_forecasts(path: Path | None, reading: Reading, column: str | None = None) -> "History | None":
    from replay.forecasts import read_forecasts
    from replay.read import ReadOptions, read_history

    if column and not path:
        raise InputError("--prediction-column needs --predictions FILE")
    return read_forecasts(functools.partial(read_history, [path]), ReadOptions(**reading), column) if path else None


def time_flag(flag: str, text: str) -> int:
    """Reads a flag's time: any date that a config takes, and also a time without a zone, which is UTC."""
    from agent.config.dates import read_moment
    from agent.core.times import parse_time

    with contextlib.suppress(ValueError):
        return parse_time(text)
    try:
        return parse_time(str(read_moment(text)))
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def fetched(request: "Request", url: str | None = None, again: bool = False) -> Path:
    if request.path.exists() and not again:
        return request.path
    import asyncio

    from replay.fetch.download import download

    print(f"Downloading {request.symbol} from {request.source}; it is kept for next time.", file=sys.stderr)
    with progress_bar("Downloading") as progress:
        return asyncio.run(download(request, url or os.environ.get("OTA_FETCH_URL"), progress))


def read(names: list[str], reading: Reading, download: bool = True) -> tuple["History", "Survey"]:
    from replay.fetch.request import NAMED_SETS
    from replay.read import ReadOptions, read_surveyed

    sets = {name: NAMED_SETS[name] for name in names if name in NAMED_SETS and not Path(name).exists()}
    for name, request in sets.items():
        if not download and not request.path.exists():
            raise InputError(f"{name} is not downloaded yet; run `ota fetch {name}`")
    paths = [fetched(sets[name]) if name in sets else Path(name) for name in names]
    try:
        with progress_bar("Reading"):
            return read_surveyed(paths, ReadOptions(**reading))
    except InputError as error:
        hint = next(
            (f". `ota fetch {name} --again` replaces it" for name in sets if sets[name].path.name in str(error)), ""
        )
        raise InputError(f"{error}{hint}") from None


def load_history(
    names: list[str] | None, reading: Reading, seed: int, ranges: bool = False, has_other_files: bool = False
) -> "History":
    """The prices that a command names. With `ranges`, they come with the highs and lows that their files have.

    `has_other_files` says that there are deposits or forecasts, which some of the flags for reading reach too.
    """
    from replay.synthetic import synthetic_history

    if names:
        if seed:
            warn("--seed is ignored, since it shapes only the synthetic market, and prices were given.")
        return read(names, reading | {"ranges": ranges})[0]
    for name in filter(reading.get, _ONLY_FOR_PRICES if has_other_files else reading):
        warn(f"--{name.replace('_', '-')} is ignored, since it says how to read a price file, and none was given.")
    return synthetic_history(seed)
