"""`ota inspect` and `ota fetch`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import JsonOption, check_writable, print_json, write_file
from agent.core.errors import InputError, excerpt
from agent.plumbing.notices import warn
from replay.cli.loading import Reading, fetched, read, time_flag, with_reading_flags

FILES_SHOWN = 3


@with_reading_flags
def inspect(
    files: Annotated[list[str], typer.Argument(help="Price files or folders.")],
    as_json: JsonOption = False,
    *,
    reading: Reading,
) -> None:
    """Show how a price file is read."""
    from agent.core.money import plain
    from agent.core.times import format_duration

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
        print(f"  price    {excerpt(file.price_column)} ({file.price_format})")
    if len(survey.readings) > FILES_SHOWN:
        print(f"and {len(survey.readings) - FILES_SHOWN} more files, which --json lists")
    print(f"ticks      {found['ticks']:,}, from {found['first_time']} to {found['last_time']}")
    print(
        "prices     " + ", ".join(f"{name} {plain(found[f'{name}_price'])}" for name in ("first", "last", "min", "max"))
    )
    print(f"bar size   {format_duration(survey.bar_us) if survey.bar_us else 'none: the ticks are irregular'}")
    print("skipped    " + ("; ".join(f"{count:,} rows: {why}" for why, count in survey.skipped.items()) or "no rows"))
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
