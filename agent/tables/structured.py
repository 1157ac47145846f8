"""JSON, JSON Lines, Parquet and Feather as tables."""

import io
import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any

import msgspec
import polars as pl

from agent.core.errors import excerpt
from agent.tables.options import NoPrices, Unreadable
from agent.tables.table import SAMPLE_ROWS, FrameTable
from agent.tables.time_forms import looks_like_time
from agent.tables.words import known_name, parse_name

MAX_JSON_BYTES = 512 << 20
MOST_FACTS = 200  # of its metadata that are looked at
MAX_ROWS = 100_000_000


def is_arrow(data: bytes) -> bool:
    """Whether it is a Parquet or Feather file, and not a text whose title begins with the same letters."""
    return data.startswith((b"PAR1", b"ARROW1")) and b"\0" in data[:4096]


def is_json(data: bytes) -> bool:
    return bool(re.match(rb'\s*(\{|\[\s*[\[{\]\d"])', data))


class ArrowTable(FrameTable):
    """A table in a Parquet or Feather file.

    Only the two ends are read to choose the columns, and then only those columns.
    """

    def __init__(self, data: bytes) -> None:
        self.kind = "Parquet" if data.startswith(b"PAR1") else "Feather"
        self._lazy = (pl.scan_parquet if self.kind == "Parquet" else pl.scan_ipc)(io.BytesIO(data))
        rows = self._collect(self._lazy.select(pl.len()))[0][0]
        if rows > MAX_ROWS:
            raise Unreadable(f"it is past the limit of {MAX_ROWS:,} rows")
        ends = [self._lazy.head(SAMPLE_ROWS), self._lazy.slice(max(SAMPLE_ROWS, rows - SAMPLE_ROWS), SAMPLE_ROWS)]
        columns = self._collect(pl.concat(ends))
        super().__init__(self.kind, [column.name for column in columns], columns)
        if self.kind == "Parquet":
            self.about = [
                f"{key}: {value}"
                for key, value in pl.read_parquet_metadata(io.BytesIO(data)).items()
                if len(value) < 200
            ]

    def load(self, wanted: Mapping[int, pl.DataType]) -> dict[int, pl.Series]:
        chosen = self._lazy.select(pl.selectors.by_name(self.names[index]) for index in wanted)
        return dict(zip(wanted, self._collect(chosen), strict=True))

    def _collect(self, lazy: pl.LazyFrame) -> list[pl.Series]:
        try:
            return [plain_column(column) for column in lazy.collect().get_columns() if not column.dtype.is_nested()]
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise Unreadable(f"this {self.kind} file is cut off or damaged: {excerpt(error)}") from None


def plain_column(column: pl.Series) -> pl.Series:
    """The column in a type that can be seen as text."""
    if column.dtype == pl.Duration:
        return column.dt.total_nanoseconds().cast(pl.Time, strict=False)
    if column.dtype == pl.Binary:
        try:
            return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            return ("0x" + column.bin.encode("hex")).rename(column.name)
    return column


def json_table(data: bytes, symbol: str | None, exact: bool = False) -> FrameTable:
    """The rows of a JSON document, as text. With `exact`, a number keeps its digits and is never made a float."""
    if len(data) > MAX_JSON_BYTES:
        raise Unreadable(f"it is past the limit of {MAX_JSON_BYTES >> 20} MiB for JSON; use CSV or Parquet")
    try:
        document, lines = _decode(data, partial(json.loads, parse_float=str) if exact else _loads)
        found = dict(_tables(document, ""))
    except RecursionError:
        raise Unreadable("its JSON is nested too deeply") from None
    asked = {path: rows for path, rows in found.items() if symbol and symbol.lower() in path.lower().split(".")}
    if len(found) > 1:
        named = {path: rows for path, rows in found.items() if known_name(path, "price")}
        found = asked or named or found
    if len(found) > 1:
        raise Unreadable(f"it holds several series ({excerpt(', '.join(found))}); choose one with --symbol")
    rows = next(iter(found.values()), [])
    if not rows:
        said = excerpt("; ".join(_scalars(document, "")), 200)
        if not re.search(rb"\d", data) and not said:
            raise NoPrices("it is empty: its JSON has no rows")
        raise NoPrices(f"its JSON holds no rows with a time and a price{f'. It says: {said}' * bool(said)}")
    if isinstance(rows[0], dict):
        if (odd := next((at for at, row in enumerate(rows) if not isinstance(row, dict)), None)) is not None:
            raise Unreadable(f"row {odd + 1} is not an object like the others")
        rows = [_flat(row) for row in rows]
        names = list({name: None for row in rows for name in row})
        cells = [[row.get(name) for row in rows] for name in names]
    else:
        width = len(rows[0])
        if (
            odd := next((at for at, row in enumerate(rows) if type(row) is not list or len(row) != width), None)
        ) is not None:
            raise Unreadable(f"row {odd + 1} does not have {width} values like the first")
        titled = any(isinstance(cell, str) and known_name(cell) for cell in rows[0])
        titled = titled and not any(looks_like_time(str(cell)) for cell in rows[0])
        names, lines = ([str(cell) for cell in rows[0]], lines[1:]) if titled else ([""] * width, lines)
        cells = [[row[index] for row in rows[titled:]] for index in range(width)]
    columns = [pl.Series([None if cell is None else str(cell) for cell in column], dtype=pl.String) for column in cells]
    table = FrameTable("JSON Lines" if lines else "JSON", names, columns, lines)
    table.about, table.chose_symbol = list(islice(_scalars(document, ""), MOST_FACTS)), bool(asked)
    return table


def _scalars(node: Any, key: str) -> Iterator[str]:
    """What a document says beside its rows, as "key: value"."""
    if isinstance(node, dict):
        if len(node) <= MOST_FACTS and not any(map(looks_like_time, islice(node, 1))):
            for name, value in node.items():
                yield from _scalars(value, name)
    elif isinstance(node, list):
        if len(node) == 1:
            yield from _scalars(node[0], key)
    elif node is not None:
        yield f"{key}: {node}"


def _loads(data: bytes) -> Any:
    try:
        return msgspec.json.decode(data)
    except msgspec.DecodeError:
        return json.loads(data)  # it knows NaN, and says where a fault is


def _decode(data: bytes, loads: Callable[[bytes], Any]) -> tuple[Any, list[int]]:
    try:
        return loads(data), []
    except ValueError as error:
        if getattr(error, "msg", "") != "Extra data":
            raise Unreadable(f"its JSON is cut off or damaged: {error}") from None
    rows, lines = [], []
    for number, line in enumerate(data.split(b"\n"), 1):
        if line.strip():
            try:
                rows.append(loads(line))
            except ValueError:
                raise Unreadable(f"line {number} is cut off or damaged: it is not JSON") from None
            lines.append(number)
    return rows, lines


def _flat(row: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in row.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
    return flat


def _is_series(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], list | dict)


def _all_series(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for name, value in node.items():
        inner = value[0] if isinstance(value, list) and len(value) == 1 else value
        if _is_series(value):
            yield prefix + name, value
        elif isinstance(inner, dict):
            yield from _all_series(inner, f"{prefix}{name}.")


def _rows(series: dict[str, list[Any]]) -> list[dict[str, Any]]:
    if len(set(map(len, series.values()))) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in series.items())
        raise Unreadable(f"its lists differ in length: {excerpt(lengths)}")
    return [dict(zip(series, row, strict=True)) for row in zip(*series.values(), strict=True)]


def _is_time_name(name: str) -> bool:
    return known_name(name, "time") or "year" in parse_name(name).roles


def _tables(node: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """Every part of a document that can be seen as rows with times."""
    if (
        isinstance(node, list)
        and len(node) == 1
        and isinstance(node[0], dict)
        and (inner := list(_tables(node[0], path)))
    ):
        yield from inner
    elif isinstance(node, list) and node and isinstance(node[0], list | dict):
        if (
            any(
                looks_like_time(str(cell))
                for row in node[:5]
                if isinstance(row, list | dict)
                for cell in (_flat(row).values() if isinstance(row, dict) else row)
            )
            or not path
            or (isinstance(node[0], dict) and sum(map(known_name, node[0])) > 1 and any(map(_is_time_name, node[0])))
        ):
            yield path, node
    elif isinstance(node, dict) and node:
        series = {name: value for name, value in node.items() if _is_series(value)}
        keyed = [value for value in node.values() if isinstance(value, dict) and value]
        names = series.get("columns") or series.get("column_names")
        timed = next((values for values in series.values() if looks_like_time(str(values[0]))), None)
        if looks_like_time(next(iter(node))) and all(map(_is_series, node.values())):
            yield path, [[at, *row] for at, row in node.items()]
        elif names and isinstance(data := node.get("data"), list):  # pandas, orient="split"
            rows = [row if isinstance(row, list) else [row] for row in data]
            if (odd := next((at for at, row in enumerate(rows) if len(row) != len(names)), None)) is not None:
                raise Unreadable(f"row {odd + 1} does not have a value for each of the {len(names)} columns")
            columns = {str(name): [row[at] for row in rows] for at, name in enumerate(names)}
            yield path, _rows({"index": series["index"], **columns} if "index" in series else columns)
        elif (
            timed
            and len(
                lists := {
                    name: values
                    for name, values in _all_series(node)
                    if len(values) == len(timed) or (name in series and known_name(name))
                }
            )
            > 1
        ):
            yield path, _rows(lists)
        elif len(series) > 1 and len(set(map(len, series.values()))) == 1:
            yield path, _rows(series)
        elif looks_like_time(next(iter(node))):
            yield path, [{"time": at, **(row if isinstance(row, dict) else {"price": row})} for at, row in node.items()]
        elif (
            len(keyed) == len(node)
            and all(row.keys() == keyed[0].keys() for row in keyed)
            and any(map(known_name, node))
            and all(at.isdigit() or looks_like_time(at) for at in keyed[0])
        ):
            yield path, [{"index": at, **{name: column[at] for name, column in node.items()}} for at in keyed[0]]
        elif len(keyed) == len(node) and all(map(str.isdigit, node)):  # pandas, orient="index"
            yield from _tables(keyed, path)
        else:
            for name, value in node.items():
                yield from _tables(value, f"{path}.{name}".lstrip("."))
