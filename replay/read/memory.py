"""Prices that a program holds already. They become a table, and are then read as a file's table is.

pandas is not imported. Its objects are known by their attributes, and are converted through NumPy.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from agent.core.errors import InputError, excerpt
from agent.tables.options import ReadOptions
from agent.tables.structured import plain_column
from agent.tables.table import FrameTable
from agent.tables.time_forms import LAST_SECOND
from replay.history import History
from replay.read import joined
from replay.read.file import read_table


def read_memory(name: str, data: Any, times: Any, options: ReadOptions) -> History:
    """Reads a history from a series, a frame or an array. `name` stands for the data in messages."""
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    if isinstance(data, dict) and times is None and all(map(np.isscalar, data.values())):  # prices by their times
        data, times = list(data.values()), list(data)
    if isinstance(data, dict):
        columns = [_column(values, str(key)) for key, values in data.items()]
    elif isinstance(data, pl.DataFrame):
        columns = [_column(column, column.name) for column in data.get_columns() if not column.dtype.is_nested()]
    elif hasattr(data, "iloc") and data.ndim == 2:
        columns = [*_index(data), *(_column(data.iloc[:, at], _label(key)) for at, key in enumerate(data.columns))]
    else:
        if times is None and not (hasattr(data, "iloc") and _index(data)):
            raise InputError(
                f"{name}: there are no times. Give a frame with a column of them, a pandas Series with them as its "
                "index, or times= beside an array of prices"
            )
        columns = [*(_index(data) if times is None else ()), _column(data, "price")]
        options = replace(options, price_column="price")
    if times is not None:
        columns.insert(0, moments := _column(times, "time"))
        options = replace(options, time_column="1", time_unit=options.time_unit or _unit(moments))
    if len(lengths := sorted({len(column) for column in columns})) > 1:
        raise InputError(f"{name}: the times and the prices differ in length: {lengths[0]:,} and {lengths[-1]:,}")
    table = FrameTable("a table in memory", [column.name for column in columns], columns)
    history = joined([read_table(name, table, options)], name, forecasts=options.forecasts)[0]
    return replace(history, reading=None) if options.forecasts and len(columns) == 2 else history  # nothing was chosen


def _unit(times: pl.Series) -> str | None:
    """The unit of numeric times.

    Numbers are seconds, even from 0 on. Those that are too large for that are left to the reader.
    """
    most: Any = times.max() if times.dtype.is_numeric() else None
    return "s" if most is not None and most < LAST_SECOND else None


def _label(key: Any) -> str:
    return " ".join(map(str, key)).strip() if isinstance(key, tuple) else str(key)


def _index(data: Any) -> list[pl.Series]:
    """A pandas object's index, unless it only numbers the rows."""
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    columns = [_column(level, "" if level.name is None else str(level.name)) for level in levels]
    return [
        column.rename(column.name or ("time" if column.dtype.is_temporal() else ""))
        for column in columns
        if not (column.dtype.is_integer() and not column.name and (column < 10**7).all())
    ]


def _column(values: Any, name: str) -> pl.Series:
    if isinstance(values, pl.Series):
        return plain_column(values).rename(name)
    values = getattr(values, "array", values)  # a pandas Series or index
    if hasattr(values, "to_timestamp"):  # of periods
        values = values.to_timestamp()
    if getattr(values, "tz", None) is not None:
        return _column(values.tz_convert("UTC").tz_localize(None), name).dt.replace_time_zone("UTC")
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{excerpt(name)} is no column of values: {excerpt(error)}") from None
    if array.ndim != 1:
        kind = f"an array of shape {array.shape}" if array.ndim else f"a {type(values).__name__}"
        raise InputError(f"{excerpt(name)} must be one column of values, and is {kind}")
    if array.dtype.kind == "M":
        return pl.Series(name, array.astype("datetime64[us]"))
    if array.dtype.kind in "iuf":
        return pl.Series(name, array.astype(array.dtype.newbyteorder("=")))
    cells = (None if cell is None or str(cell) == "<NA>" else str(cell) for cell in array.tolist())
    return pl.Series(name, cells, dtype=pl.String)
