"""The reader of the price files that people have. What is ambiguous or damaged is refused, never guessed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from agent.core.errors import InputError, excerpt
from agent.core.times import SECOND as SECOND
from agent.core.times import iso as iso
from agent.plumbing.notices import warn
from agent.tables.options import ReadOptions
from replay.history import History
from replay.read.columns import symbol_key
from replay.read.file import read_file
from replay.read.merge import merge
from replay.read.ranges import aligned
from replay.read.reading import Empty, Part
from replay.read.reading import Reading as Reading
from replay.read.survey import Survey
from replay.read.survey import bar_size_us as bar_size_us
from replay.read.unpack import unpack

__all__ = ["ReadOptions", "read_history", "read_surveyed"]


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
    whole = [reading.name for reading, _, _ in parts if not reading.chose_symbol]
    if options and options.symbol and whole and not options.borrowed:
        warn(f"--symbol is ignored for {excerpt(', '.join(whole), 200)}, where no column names a symbol.")
    if options and options.sheet and not any(reading.format.startswith("Excel") for reading, _, _ in parts):
        warn("--sheet is ignored, since no file is an Excel workbook.")
    source = ", ".join(excerpt(path.name or path) for path in paths) if len(paths) < 4 else f"{len(parts)} files"
    return joined(parts, source, len(empty), bool(options and options.forecasts))


def joined(parts: list[Part], source: str, empty_files: int = 0, forecasts: bool = False) -> tuple[History, Survey]:
    readings = [reading for reading, _, _ in parts]
    if len(symbols := {symbol_key(reading.symbol) for reading in readings if reading.symbol}) > 1:
        raise InputError(
            f"the files hold several symbols ({excerpt(', '.join(sorted(symbols)))}); choose one with --symbol"
        )
    times, prices = parts[0][1:] if len(parts) == 1 else merge(parts)
    skipped = sum((Counter(reading.skipped) for reading in readings), Counter[str]())
    skipped["repeated in another file"] += sum(len(part[1]) for part in parts) - len(times)
    history = History(times, prices, source, checksum=readings[0].checksum if len(readings) == 1 else None)
    if ranges := [each for reading in readings for each in reading.ranges]:
        highs, lows = aligned(ranges, times, prices)
        history = replace(history, highs=highs, lows=lows)
    survey = Survey(history, readings, dict(+skipped), empty_files)
    if forecasts:
        return replace(history, reading=survey.taken_as_forecasts()), survey
    return replace(history, notes=survey.notes(), reading=survey.taken_as()), survey
