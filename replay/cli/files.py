"""`ota inspect` and `ota fetch`."""

import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import JsonOption, check_writable, given, print_json, write_file
from agent.core.errors import InputError, excerpt
from agent.plumbing.notices import warn
from replay.cli.loading import (
    DepositColumnOption,
    PredictionColumnOption,
    Reading,
    fetched,
    read,
    time_flag,
    with_reading_flags,
)

FILES_SHOWN = 3


class Kind(StrEnum):
    PRICES = "prices"
    DEPOSITS = "deposits"
    PREDICTIONS = "predictions"


@with_reading_flags
def inspect(
    files: Annotated[list[str], typer.Argument(help="Files or folders of prices, or one of another kind.")],
    as_json: JsonOption = False,
    kind: Annotated[Kind, typer.Option("--as", help="What the file holds.", case_sensitive=False)] = Kind.PRICES,
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="With --as deposits: for the position's coin.")
    ] = None,
    prediction_column: PredictionColumnOption = None,
    deposit_column: DepositColumnOption = None,
    *,
    reading: Reading,
) -> None:
    """Show how a file of prices, deposits or predictions is read."""
    columns = {Kind.PREDICTIONS: prediction_column, Kind.DEPOSITS: deposit_column}
    for own, column in columns.items():
        if column and kind != own:
            raise InputError(f"--{own.removesuffix('s')}-column goes with --as {own}")
    reading = reading | {"price_column": columns.get(kind) or reading["price_column"]}
    if kind == Kind.DEPOSITS:
        _inspect_deposits(files, config, reading, as_json)
    else:
        _inspect_series(files, reading | {"forecasts": kind == Kind.PREDICTIONS}, as_json)


def _inspect_deposits(files: list[str], path: Path | None, reading: Reading, as_json: bool) -> None:
    from dataclasses import replace

    from agent.config import load_positions
    from agent.config.loading import DEFAULT_PATH
    from agent.core.times import iso
    from agent.executor.paper_account import deposit_options
    from agent.tables.deposits import read_deposit_file
    from agent.tables.options import ReadOptions
    from agent.tables.table import rows_in_words

    if len(files) > 1:
        raise InputError("--as deposits takes one file")
    config = load_positions(path)[0] if path or DEFAULT_PATH.exists() else None
    coin = (reading["symbol"] or "").partition("/")[0] or (config.terms.units.given if config else None)
    options = replace(deposit_options(config) if config else ReadOptions(), **given(**reading), borrowed=False)
    file = read_deposit_file(Path(files[0]), coin, options)
    times, amounts = zip(*file.deposits, strict=True)
    ends = {"first": amounts[0], "last": amounts[-1], "min": min(amounts), "max": max(amounts)}
    if as_json:
        about = ("name", "format", "time_column", "time_format", "zone", "amount_column", "remarks", "skipped")
        return print_json(
            {
                "schema": 1,
                "ticks": len(amounts),
                "first_time": iso(times[0]),
                "last_time": iso(times[-1]),
                **{f"{name}_price": float(amount) for name, amount in ends.items()},
                "total": float(file.total),
                "exact_total": f"{file.total:f}",
                "coin": file.coin,
                "skipped": file.skipped,
                "files": [{name: getattr(file, name) for name in about}],
            }
        )
    print(f"{excerpt(file.name, 200)}: {file.format}")
    print(f"  time     {excerpt(file.time_column)} ({file.time_format})")
    print(f"  zone     {file.zone}")
    print(f"  amount   {'; '.join([excerpt(file.amount_column), *file.remarks])}")
    print(f"deposits   {len(amounts):,}, from {iso(times[0])} to {iso(times[-1])}")
    print("amounts    " + ", ".join(f"{name} {amount:f}" for name, amount in ends.items()))
    print(f"total      {file.total:f} {file.coin or 'of a coin that the file does not name'}")
    print(f"skipped    {rows_in_words(file.skipped) or 'no rows'}")


def _inspect_series(files: list[str], reading: Reading, as_json: bool) -> None:
    from agent.core.money import plain
    from agent.core.times import format_duration
    from agent.tables.table import rows_in_words

    _, survey = read(files, reading, download=False)
    found = survey.document()
    if as_json:
        return print_json(found)
    for file in survey.readings[:FILES_SHOWN]:
        print(
            f"{excerpt(file.name, 200)}: {file.format}, "
            f"{file.order}{f', {excerpt(file.symbol)}' if file.symbol else ''}"
        )
        print(f"  time     {excerpt(file.time_column)} ({file.time_format})")
        print(f"  zone     {file.zone}")
        print(
            f"  {'forecast' if reading['forecasts'] else 'price':9}{excerpt(file.price_column)} ({file.price_format})"
        )
    if len(survey.readings) > FILES_SHOWN:
        print(f"and {len(survey.readings) - FILES_SHOWN} more files, which --json lists")
    print(f"ticks      {found['ticks']:,}, from {found['first_time']} to {found['last_time']}")
    print(
        "prices     " + ", ".join(f"{name} {plain(found[f'{name}_price'])}" for name in ("first", "last", "min", "max"))
    )
    print(f"bar size   {format_duration(survey.bar_us) if survey.bar_us else 'none: the ticks are irregular'}")
    print(f"skipped    {rows_in_words(survey.skipped) or 'no rows'}")
    print(f"holes      {found['holes']:,}")
    for hole in found["longest_holes"]:
        print(f"           {hole['from']} to {hole['to']}")
    print(f"jumps      {found['jumps']:,} suspicious (up by 25% or down by 20% in one tick)")
    for jump in found["largest_jumps"]:
        print(f"           {jump['time']}: {plain(jump['from'])} to {plain(jump['to'])}")
    if found["checksum"]:
        print(f"checksum   {found['checksum']}")


def _bar_us(text: str) -> int:
    from agent.config.durations import read_duration
    from agent.core.times import parse_duration

    try:
        return parse_duration(read_duration(text, in_config=False), "it")
    except ValueError as error:
        raise InputError(f"--bar: {error}") from None


def fetch(
    name: Annotated[str | None, typer.Argument(help="A named set: btc-2015-2020. Or give --start.")] = None,
    source: Annotated[
        str | None,
        typer.Option(help="bitfinex (the default), bitstamp, coinbase, binance, binanceus, or such as ccxt:okx."),
    ] = None,
    symbol: Annotated[str | None, typer.Option(help="Default: BTC/USD, or through ccxt mostly BTC/USDT.")] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="The first bar, such as 2021-01-01.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Left out. Default: the start of today.")] = None,
    bar: Annotated[str | None, typer.Option(metavar="SIZE", help="Such as 1m, 1h or 1d. Default: 5m.")] = None,
    url: Annotated[str | None, typer.Option(help="Another server with the source's API.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also copy the Parquet file here.")] = None,
    again: Annotated[bool, typer.Option("--again", help="Download it even if it is kept already.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Download price history, and keep it for replays."""
    from agent.config.market_names import read_venue, symbol_flag
    from agent.config.normalize import read_choice
    from agent.core.times import DAY
    from replay.fetch.download import make_request
    from replay.fetch.request import NAMED_SETS
    from replay.fetch.sources import usual_symbol

    check_writable(out)
    name = name and read_choice(name, NAMED_SETS)
    if name in NAMED_SETS and not any((source, symbol, start, end, bar)):
        request = NAMED_SETS[name]
    elif name is None and start:
        now_us = time.time_ns() // 1000
        span = time_flag("--start", start), time_flag("--end", end) if end else now_us // DAY * DAY
        source, step_us = read_venue(source or "bitfinex"), _bar_us(bar or "5m")
        try:
            request = make_request(source, symbol_flag(symbol or usual_symbol(source)), step_us, *span, now_us)
        except ValueError as error:
            raise InputError(str(error)) from None
    else:
        raise InputError(f"give either a named set ({', '.join(NAMED_SETS)}), or --start and the flags that go with it")
    if url and request.path.exists() and not again:
        warn("--url is ignored, since these bars are kept already; --again downloads them anew.")
    path = fetched(request, url, again)
    try:
        history, survey = read([str(path)], {})
    except InputError as error:
        raise InputError(f"{error}. --again replaces it") from None
    if out:
        write_file(out, path.read_bytes())
    found = survey.document()
    if as_json:
        return print_json({"path": str(out or path), **found})
    print(f"{len(history):,} bars, from {found['first_time']} to {found['last_time']}.", *history.notes, sep="\n")
    print(f"Replay them with: ota replay {name or out or path}")
