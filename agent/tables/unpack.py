"""The unpacking of plain files, compressed files and archives into bytes."""

import bz2
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from zlib_ng import gzip_ng, zlib_ng

from agent.core.errors import InputError, excerpt
from agent.plumbing.files import read_bytes, size_in_words
from agent.tables.encodings import as_text
from agent.tables.structured import is_arrow
from agent.tables.workbook import is_workbook

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_BYTES = 4 << 30  # of one file, unpacked
MAX_PACKING = 400  # unpacked over packed size, once past SMALL_BYTES. Price files reach about 30.
MAX_WORKBOOK_BYTES = 1 << 30
SMALL_BYTES = 64 << 20
SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".parquet", ".feather", ".arrow", ".ipc"),
    *(".xlsx", ".xlsm", ".xls", ".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz"),
}
# These two are by the bytes that such a file begins with, and the third by a member of its zip archive.
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip_ng.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # a frame to skip, which parallel compressors put first
}
_FOREIGN = {
    b"%PDF-": "PDF",
    b"7z\xbc\xaf": "7z",
    b"Rar!\x1a": "RAR",
    b"SQLite format 3\0": "SQLite",
    b"\x89HDF": "HDF5",
}
_FOREIGN_ZIPPED = {"xl/workbook.bin": "binary Excel", "content.xml": "OpenDocument", "Index/Document.iwa": "Numbers"}
_DAMAGE = (
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    zlib.error,
    zlib_ng.error,
    zipfile.BadZipFile,
    lzma.LZMAError,
    tarfile.TarError,
    zstd.ZstdError,
)


def unpack_file(path: Path, most: int = MAX_BYTES) -> Iterator[tuple[str, bytes]]:
    """The name and content of a file, or of each file that is packed in it. None may pass `most` bytes."""
    yield from _members(str(path), read_bytes(path, most, check_head=partial(_check_head, path)), most, 0)


def may_hold_a_table(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden and path.stem.lower() not in ("readme", "license")


def _check_head(path: Path, head: bytes) -> None:
    """Refuses a large file, or a pipe that may never end, whose beginning shows that it holds no table."""
    if kind := _foreign_kind(head):
        raise _foreign(str(path), kind)
    if head.startswith(tuple(_COMPRESSED)) or _is_tar(head) or is_workbook(head) or is_arrow(head):
        return
    text = as_text(head, "utf-8")
    if "\0" in text[:1000]:
        raise InputError(f"{path} holds no table: it begins with binary data")
    if not re.search(r"\d", text):
        raise InputError(f"{path} holds no table: there is no digit in its first {size_in_words(len(head))}")


def _is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" and b"\0" in data[:512]


def _foreign_kind(data: bytes) -> str | None:
    return next((kind for magic, kind in _FOREIGN.items() if data.startswith(magic)), None)


def _too_big(name: str, limit: int) -> InputError:
    if SMALL_BYTES <= limit < MAX_BYTES:
        return InputError(f"{name} is past the limit: it unpacks to more than {MAX_PACKING} times its packed size")
    return InputError(f"{name} is past the limit of {size_in_words(limit)}")


def _read_limited(name: str, file: IO[bytes], limit: int) -> bytes:
    buffer = io.BytesIO()
    while chunk := file.read(1 << 20):
        if buffer.write(chunk) and buffer.tell() > limit:
            raise _too_big(name, limit)
    return buffer.getvalue()


def _members(name: str, data: bytes, most: int, depth: int) -> Iterator[tuple[str, bytes]]:
    limit = min(most, max(SMALL_BYTES, MAX_PACKING * len(data)))
    opener = next((opener for magic, opener in _COMPRESSED.items() if data.startswith(magic)), None)
    is_zip, is_tar = data.startswith((b"PK\x03\x04", b"PK\x05\x06")), _is_tar(data)
    if (opener or is_zip or is_tar) and depth > 2:
        raise InputError(f"{name} is packed more than three times; unpack it first")
    try:
        if opener:
            with opener(io.BytesIO(data)) as file:
                data = _read_limited(name, file, limit)
            yield from _members(name, data, most, depth + 1)
        elif is_zip:
            yield from _zip_members(name, data, limit, most, depth)
        elif is_tar:
            yield from _tar_members(name, data, most, depth)
        elif kind := _foreign_kind(data):
            raise _foreign(name, kind)
        else:
            yield name, data
    except MemoryError:
        raise InputError(f"{name} does not fit in memory once it is unpacked") from None
    except _DAMAGE as error:  # type: ignore[misc]
        raise InputError(f"{name} is cut off or damaged: {excerpt(error)}") from None


def _foreign(name: str, kind: str) -> InputError:
    return InputError(f"{name} is in the {kind} format, which is not read; unpack it, or save it as CSV or .xlsx")


def _tar_members(name: str, data: bytes, most: int, depth: int) -> Iterator[tuple[str, bytes]]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        files = sorted(
            (entry for entry in archive if entry.isfile() and not entry.issparse()), key=lambda each: each.name
        )
        if not (
            entries := files
            if len(files) == 1
            else [entry for entry in files if may_hold_a_table(PurePath(entry.name))]
        ):
            raise InputError(f"{name} holds no price files")
        for entry in entries:
            content = data[entry.offset_data : entry.offset_data + entry.size]
            yield from _members(f"{name}/{excerpt(entry.name)}", content, most, depth + 1)


def _zip_members(name: str, data: bytes, limit: int, most: int, depth: int) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if kind := next((_FOREIGN_ZIPPED[each] for each in archive.namelist() if each in _FOREIGN_ZIPPED), None):
            raise _foreign(name, kind)
        if "xl/workbook.xml" in archive.namelist():
            if sum(entry.file_size for entry in archive.infolist()) > min(limit, MAX_WORKBOOK_BYTES):
                raise InputError(f"{name} is past the limit: 1 GiB unpacked, and {MAX_PACKING} times its packed size")
            if member := archive.testzip():
                raise zipfile.BadZipFile(member)
            yield name, data
            return
        files = sorted((entry for entry in archive.infolist() if not entry.is_dir()), key=lambda entry: entry.filename)
        entries = files if len(files) == 1 else [entry for entry in files if may_hold_a_table(PurePath(entry.filename))]
        if not entries:
            raise InputError(f"{name} holds no price files")
        if sum(entry.file_size for entry in entries) > limit:
            raise _too_big(name, limit)
        for entry in entries:
            yield from _members(f"{name}/{excerpt(entry.filename)}", archive.read(entry), most, depth + 1)
