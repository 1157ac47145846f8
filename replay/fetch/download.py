"""The download of a range, page by page.

Each page is kept as it comes, so an interrupted download goes on where it stopped.
"""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

import polars as pl

from agent.core.errors import InputError, OtaError, excerpt
from agent.core.times import SECOND, format_duration, iso
from agent.venues.base import doubt_symbol
from agent.venues.candles import Blocked, CandleError, Unreachable, candle_client
from replay.fetch.cache import write_history, write_whole
from replay.fetch.request import Request
from replay.fetch.sources import load_source

ATTEMPTS = 7
MAX_BARS = 50_000_000
_SCHEMA = {"time": pl.Int64, "open": pl.Float64, "high": pl.Float64, "low": pl.Float64, "close": pl.Float64}


def make_request(source: str, symbol: str, step_us: int, start_us: int, end_us: int, now_us: int) -> Request:
    """A request that is checked, on whole bars, and cut to those that have finished."""
    if not re.fullmatch(r"[A-Z0-9]{1,20}/[A-Z0-9]{1,20}", symbol := symbol.upper()):
        raise InputError(f"--symbol must look like BTC/USD, not {excerpt(symbol)!r}")
    if step_us / SECOND not in (steps := load_source(source, symbol).steps):
        sizes = ", ".join(format_duration(step * SECOND) for step in steps)
        raise InputError(f"--bar must be one of {sizes} for {source}")
    first, stop = -(-start_us // step_us), min(-(-end_us // step_us), now_us // step_us)
    if not 0 <= first < stop:
        raise InputError("the range holds no finished bar: --start must be after 1970, before --end, and in the past")
    if stop - first > MAX_BARS:
        raise InputError(f"that is {stop - first:,} bars, and the limit is {MAX_BARS:,}")
    return Request(source, symbol, step_us // SECOND, first * step_us // SECOND, stop * step_us // SECOND)


async def download(
    request: Request, url: str | None = None, progress: Callable[[float], None] = lambda share: None
) -> Path:
    source, step_s = load_source(request.source, request.symbol), request.step_s
    if url and not re.match(r"https?://[^/\s@]+(/|$)", url):
        raise InputError("the download's URL must look like https://host")
    pages, frames = request.path.with_suffix(".pages-1"), []
    firsts = range(request.start_s, request.end_s, source.page * step_s)
    try:
        pages.mkdir(parents=True, exist_ok=True)
        async with candle_client(source, url, ATTEMPTS) as client:
            for done, first_s in enumerate(firsts):
                progress(done / len(firsts))
                last_s = min(first_s + source.page * step_s, request.end_s) - step_s
                frame = _kept(page := pages / f"{first_s}-{last_s}.parquet")
                if frame is None:
                    frame = pl.DataFrame(await client.page(step_s, first_s, last_s), schema=_SCHEMA, orient="row")
                    write_whole(page, frame)
                frames.append(frame)
        bars = pl.concat(frames)
        if not bars.is_empty():
            write_history(request, url or source.rest_url, bars)
        shutil.rmtree(pages, ignore_errors=True)
    except Unreachable as error:
        raise OtaError(f"{error}. Without a network, give a price file instead: ota replay prices.csv") from None
    except Blocked as error:
        raise OtaError(f"{error} For a download, name it with --source.") from None
    except CandleError as error:
        raise OtaError(f"{error} What has arrived is kept; the same command goes on from there.") from None
    except OSError as error:
        raise OtaError(f"cannot write to {pages.parent}: {error.strerror}") from None
    if bars.is_empty():
        span = f"from {iso(request.start_s * SECOND)} to {iso(request.end_s * SECOND)}"
        raise InputError(f"{source.name} has no bars of {request.symbol} {span}. {doubt_symbol(request.symbol)}")
    return request.path


def _kept(page: Path) -> pl.DataFrame | None:
    try:
        return pl.read_parquet(page.read_bytes())
    except (FileNotFoundError, pl.exceptions.PolarsError):
        return None
