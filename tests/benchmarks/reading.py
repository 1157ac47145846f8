import time
from pathlib import Path

import numpy as np
import polars as pl

from replay.read import read_history
from tests.benchmarks import Figure, best_times, run
from tests.support import BTC, OTA, shared

ROWS = 2_630_000  # five years of minutes
SCHEMA = {"timestamp": pl.Int64, **dict.fromkeys(["open", "high", "low", "close", "volume"], pl.Float64)}


def minutes(rows):
    close = (10_000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 3e-4, rows)))).round(2)
    frame = pl.DataFrame(
        {"timestamp": 1_000_000_020 + 60 * np.arange(rows), "open": np.roll(close, 1), "high": close, "low": close}
    )
    return frame.with_columns(close=close, volume=(close % 7).round(8))


def measure():
    frame = minutes(ROWS)
    frame.write_csv("minutes.csv")
    frame.write_parquet("minutes.parquet")
    frame.with_columns(pl.from_epoch("timestamp")).write_csv("dates.csv", datetime_format="%Y-%m-%d %H:%M:%S")
    for name, path, polars in [
        ("the BTC history", shared(BTC), lambda path: pl.read_csv(path, schema=SCHEMA)),
        ("2.6M rows of CSV", Path("minutes.csv"), lambda path: pl.read_csv(path, schema=SCHEMA)),
        (
            "2.6M rows with dates",
            Path("dates.csv"),
            lambda path: pl.read_csv(path, schema=SCHEMA | {"timestamp": pl.Datetime}),
        ),
        ("2.6M rows of Parquet", Path("minutes.parquet"), pl.read_parquet),
    ]:
        floor, ours = best_times(lambda path=path, polars=polars: polars(path), lambda path=path: read_history([path]))
        yield Figure(f"reading {name} / polars", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor, at_most=2)

    minutes(10 * ROWS).write_csv("tenfold.csv")
    costs = []
    for name in ("minutes.csv", "tenfold.csv"):
        began = time.perf_counter()
        costs.append((run(OTA, "replay", name, "--broker", "none"), time.perf_counter() - began))
    (memory, seconds), (more_memory, more_seconds) = costs
    yield Figure("replaying 2.6M rows, memory", "", "", memory, at_most=600, unit=" MB")
    yield Figure(
        "26M / 2.6M rows, memory", f"{more_memory:.0f} MB", f"{memory:.0f} MB", more_memory / memory, at_most=10
    )
    yield Figure(
        "26M / 2.6M rows, time", f"{more_seconds:.1f} s", f"{seconds:.1f} s", more_seconds / seconds, at_most=10
    )
