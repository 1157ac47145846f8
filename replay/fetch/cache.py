"""A fetched history on disk: Parquet, with its format, source, range and checksum in the file's metadata."""

import hashlib
import io
import json
import os
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.core.errors import InputError
from agent.core.times import SECOND, iso
from replay.fetch.request import Request

FORMAT = 1
_KEY = "ota-agent"


def checksum(times_us: NDArray[np.int64], closes: NDArray[np.float64]) -> str:
    """A checksum of what a replay uses, so that it does not depend on how Parquet was written."""
    return f"sha256:{hashlib.sha256(times_us.astype('<i8').tobytes() + closes.astype('<f8').tobytes()).hexdigest()}"


def write_whole(path: Path, frame: pl.DataFrame, metadata: dict[str, str] | None = None) -> None:
    """Writes a Parquet file, which appears complete or not at all."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    frame.write_parquet(content := io.BytesIO(), metadata=metadata)
    try:
        with draft.open("wb") as file:
            file.write(content.getvalue())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_history(request: Request, url: str, bars: pl.DataFrame) -> None:
    about = {
        "format": FORMAT,
        "source": request.source,
        "url": url,
        "symbol": request.symbol,
        "bar_seconds": request.step_s,
        "start": iso(request.start_s * SECOND),
        "end": iso(request.end_s * SECOND),
        "checksum": checksum(bars["time"].to_numpy(), bars["close"].to_numpy()),
    }
    write_whole(
        request.path, bars.with_columns(pl.col("time").cast(pl.Datetime("us", "UTC"))), {_KEY: json.dumps(about)}
    )


def verified_checksum(name: str, data: bytes, times_us: NDArray[np.int64], closes: NDArray[np.float64]) -> str | None:
    """A fetched file's checksum, once it is verified. None for a Parquet file that is not ours."""
    text = pl.read_parquet_metadata(io.BytesIO(data)).get(_KEY)
    if text is None:
        return None
    try:
        about = json.loads(text)
        if about["format"] > FORMAT:
            raise InputError(
                f"{name} has format {about['format']}, and this release reads up to {FORMAT}: upgrade ota-agent"
            )
        if about["checksum"] == (found := checksum(times_us, closes)):
            return found
    except (ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{name} is damaged: it fails its checksum")
