"""Reads the price files that people have. What is ambiguous or damaged is refused, never guessed."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import InputError, excerpt
from agent.core.times import SECOND, iso
from replay.history import History
from replay.read.file import Empty, Reading, read_file, symbol_key
from replay.read.options import ReadOptions
from replay.read.survey import Survey, bar_size_us
from replay.read.unpack import unpack

__all__ = ["ReadOptions", "read_history", "read_surveyed"]
Part = tuple[Reading, NDArray[np.int64], NDArray[np.float64]]


def read_history(paths: Sequence[Path], options: ReadOptions | None = None) -> History:
    """Files and folders as one history. Raises InputError with the file, the line and the cause."""
    return read_surveyed(paths, options)[0]


def read_surveyed(paths: Sequence[Path], options: ReadOptions | None = None) -> tuple[History, Survey]:
    parts, empty = [], []
    for name, data in unpack(paths):
        try:
            parts.append(read_file(name, data, options or ReadOptions()))
        except Empty as error:
            empty.append(error)
    if empty and (not parts or not (any(path.is_dir() for path in paths) or (options and options.symbol))):
        raise empty[0]
    source = ", ".join(excerpt(path.name or path) for path in paths) if len(paths) < 4 else f"{len(parts)} files"
    return joined(parts, source, len(empty))


def joined(parts: list[Part], source: str, empty_files: int = 0) -> tuple[History, Survey]:
    readings = [reading for reading, _, _ in parts]
    if len(symbols := {symbol_key(reading.symbol) for reading in readings if reading.symbol}) > 1:
        raise InputError(
            f"the files hold several symbols ({excerpt(', '.join(sorted(symbols)))}); choose one with --symbol"
        )
    times, prices = parts[0][1:] if len(parts) == 1 else _merge(parts)
    skipped = sum((Counter(reading.skipped) for reading in readings), Counter[str]())
    skipped["repeated in another file"] += sum(len(part[1]) for part in parts) - len(times)
    history = History(times, prices, source, checksum=readings[0].checksum if len(readings) == 1 else None)
    survey = Survey(history, readings, dict(+skipped), empty_files)
    return replace(history, notes=survey.notes()), survey


def _evenly_spaced(times: NDArray[np.int64]) -> bool:
    """As bars are. A few trades can be a second apart by chance."""
    step_us = bar_size_us(times) if (np.diff(times) > 0).all() else None
    return step_us is not None and (step_us > SECOND or len(times) > 10)


def _check_same_market(earlier: Part, later: Part) -> None:
    (first, times, prices), (second, later_times, later_prices) = earlier, later
    start, end = np.searchsorted(times, later_times[0], "right"), np.searchsorted(later_times, times[-1])
    if start < len(times) and end:
        one, other = (
            np.median(prices[start:]),
            np.median(later_prices[np.searchsorted(later_times, times[0]) : end + 1]),
        )
        if not 0.5 < one / other < 2:
            raise InputError(
                f"{first.name} and {second.name} disagree where they overlap: about {one:g} and {other:g}. "
                "They may be of different markets; give only one of them."
            )


def _merge(parts: list[Part]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    parts = sorted(parts, key=lambda part: (part[1][-1], part[1][0]))
    bars = all(reading.bars or _evenly_spaced(times) for reading, times, _ in parts)
    for earlier, later in itertools.pairwise(parts):
        _check_same_market(earlier, later)
    frame = pl.concat(
        pl.DataFrame({"time": times, "price": prices}).with_columns(file=index)
        for index, (_, times, prices) in enumerate(parts)
    )
    if bars:
        # A download's last bar is often unfinished, so the file that goes on longer wins.
        kept = frame.filter(pl.col("file") == pl.col("file").max().over("time"))
        clashes = frame.join(kept.unique("time"), on="time").filter(
            pl.col("file") != pl.col("file_right"), (pl.col("price") / pl.col("price_right") - 1).abs() > 1e-6
        )
        for time_us, price, file, other, other_file in clashes.iter_rows():
            if time_us != parts[file][1][-1] or not 0.8 < price / other < 1.25:
                raise InputError(
                    f"{parts[file][0].name} and {parts[other_file][0].name} disagree at {iso(time_us)}: "
                    f"{price} and {other}. "
                    "They may be of different markets or bar sizes; give only one of them."
                )
        frame = kept
    elif any(later[1][0] < earlier[1][-1] for earlier, later in itertools.pairwise(parts)):
        nth = pl.int_range(pl.len()).over("file", "time", "price")
        frame = frame.with_columns(nth=nth).unique(["time", "price", "nth"], keep="first", maintain_order=True)
    frame = frame.sort("time", maintain_order=True)
    return frame["time"].to_numpy(), frame["price"].to_numpy()
