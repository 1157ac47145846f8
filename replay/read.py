"""Reads a CSV of bars with `timestamp` in UTC seconds and `close`."""

import gzip
import zlib
from pathlib import Path

import polars as pl

from agent.daemon.recorder import TITLE
from agent.errors import InputError, excerpt
from replay.history import History


def read_history(paths: list[Path]) -> History:
    frames = []
    for path in [file for given in paths for file in (sorted(given.iterdir()) if given.is_dir() else [given])]:
        try:
            data = path.read_bytes()
            data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
            if not data.strip():
                raise InputError(f"{path} is empty")
            schema = {"timestamp": pl.Int64, "close": pl.Float64}
            if data.startswith(TITLE):
                frames.append(pl.read_csv(data, skip_rows=1, new_columns=list(schema), schema_overrides=schema))
                continue
            frame = pl.read_csv(data, columns=list(schema), schema_overrides=schema)
        except (EOFError, zlib.error):
            raise InputError(f"{path} is cut off or damaged") from None
        except (OSError, pl.exceptions.PolarsError) as error:
            raise InputError(f"cannot read {path}: {excerpt(getattr(error, 'strerror', None) or error)}") from None
        if frame.is_empty() or frame["close"].has_nulls():
            raise InputError(f"{path} is empty or cut off")
        frames.append(frame.with_columns(pl.col("timestamp") * 1_000_000))
    frame = pl.concat(frames).sort("timestamp", maintain_order=True)
    return History(frame["timestamp"].to_numpy(), frame["close"].to_numpy(), ", ".join(p.name for p in paths))
