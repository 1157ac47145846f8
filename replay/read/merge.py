"""Several files, or sheets, as one series."""

import itertools

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import InputError
from agent.core.times import DAY, SECOND, format_duration, iso
from replay.read.reading import Part
from replay.read.survey import bar_size_us


def _evenly_spaced(times: NDArray[np.int64]) -> bool:
    """Whether the times are evenly spaced, as those of bars are. A few trades can be a second apart by chance."""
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


def merge(parts: list[Part]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    parts = sorted(parts, key=lambda part: (part[1][-1], part[1][0]))
    bars = all(reading.bars or _evenly_spaced(times) for reading, times, _ in parts)
    for earlier, later in itertools.pairwise(parts):
        _check_same_market(earlier, later)
    _check_not_interleaved(parts)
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


def _check_not_interleaved(parts: list[Part]) -> None:
    """Refuses coarse bars that lie among finer prices.

    A day's bar is stamped with its start and holds its close. Among finer prices, it would show that close early.
    """
    firsts, lasts = (np.array([times[end] for _, times, _ in parts]) for end in (0, -1))
    for at, (reading, times, _) in enumerate(parts):
        others = np.flatnonzero((firsts < lasts[at] + DAY) & (lasts > firsts[at]))
        if len(others) < 2 or not (reading.bars or _evenly_spaced(times)) or not (step_us := _usual_step_us(times)):
            continue
        own = times
        if step_us == DAY and not times[-1] % DAY:  # a date is surely its bar's start, so the last bar lasts a day more
            times = np.append(times, times[-1] + DAY)
        for other, other_times, _ in (parts[index] for index in others if index != at):
            after = times.searchsorted(inside := other_times[(other_times > times[0]) & (other_times < times[-1])])
            is_within_a_bar = (times[after] != inside) & (times[after] - times[after - 1] < 1.5 * step_us)
            shared = own[(own >= other_times[0]) & (own <= other_times[-1])]
            if is_within_a_bar.any() and not (len(shared) and np.isin(shared, other_times).all()):
                raise InputError(
                    f"{other.name} has prices inside the {format_duration(step_us)} bars of {reading.name}, as at "
                    f"{iso(int(inside[is_within_a_bar][0]))}. They differ in bar size or time zone; give only one."
                )


def _usual_step_us(times: NDArray[np.int64]) -> int:
    return bar_size_us(times) or (int(np.median(np.diff(times))) if len(times) > 1 else 0)
