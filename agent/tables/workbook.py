"""Excel workbooks. Each sheet becomes CSV text, so that titles, headers and totals are treated as they are there."""

import io
import re
import zipfile
from collections.abc import Iterator

import polars as pl

from agent.core.errors import excerpt
from agent.tables.options import Unreadable

OLD_FORMAT = b"\xd0\xcf\x11\xe0"
MAX_CELLS = 50_000_000  # of a sheet, from A1 to its last row and column with a value
_DAY_ZERO = r"^(?:1899-12-3[01]|1904-01-01) "  # a cell that holds only a time of day comes with this date


def is_workbook(data: bytes) -> bool:
    return data.startswith((OLD_FORMAT, b"PK\x03\x04"))


def sheets(data: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and text of each visible sheet that holds anything. A line's number is that of its row."""
    import fastexcel

    if not data.startswith(OLD_FORMAT):
        _check_size(data)
    try:
        book = fastexcel.read_excel(data)
        for name in book.sheet_names:
            as_text = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if as_text.visible == "visible" and as_text.width and as_text.height:
                as_numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float")
                columns = map(_exact, as_text.to_polars().get_columns(), as_numbers.to_polars().get_columns())
                yield name, pl.DataFrame(list(columns)).write_csv(include_header=False, separator="|").encode()
    except BaseException as error:
        if not isinstance(error, fastexcel.FastExcelError) and type(error).__name__ != "PanicException":
            raise  # the class of a panic in its Rust code cannot be imported
        raise Unreadable(
            f"it is no Excel workbook, or one that is damaged or has a password: {excerpt(error)}"
        ) from None


def _exact(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """A column as text, with all the digits of its numbers. As text, a number comes rounded to nine decimals."""
    lost = (numbers - text.cast(pl.Float64, strict=False)).abs().is_between(0, 1e-9, "right").fill_null(False)
    text = numbers.cast(pl.String).zip_with(lost, text).str.replace(_DAY_ZERO, "")
    return text.str.replace_all(r"[\r\n|\"]", " ").rename(numbers.name)


def _check_size(data: bytes) -> None:
    """Refuses a workbook with a sheet that spans too many cells.

    A sheet is held as a full grid, so one value in a far corner would take all the memory.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in (name for name in archive.namelist() if re.search(r"worksheets/[^/]+$", name)):
            xml = archive.read(name)
            rows = max((int(row) for row in re.findall(rb'r="[A-Z]+(\d{4,9})"[^<>/]*>', xml)), default=1000)
            wide = set(re.findall(rb'r="([A-Z]{2,3})\d+"[^<>/]*>', xml))
            width = max(
                (sum((letter - 64) * 26**at for at, letter in enumerate(each[::-1])) for each in wide), default=26
            )
            if rows * width > MAX_CELLS:
                raise Unreadable(f"a sheet spans {rows * width:,} cells, which is past the limit of {MAX_CELLS:,}")
