"""From paths to bytes: folders, gzip, zip and text encodings."""

import codecs
import io
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import IO

from zlib_ng import gzip_ng, zlib_ng

from agent.core.errors import InputError, excerpt

MAX_BYTES = 4 << 30  # of one file, unpacked
MAX_PACKING = 400  # unpacked over packed size, once past SMALL_BYTES. Price files reach about 30.
SMALL_BYTES = 64 << 20
SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".json",
    ".jsonl",
    ".ndjson",
    ".parquet",
    ".feather",
    ".arrow",
    ".ipc",
    ".gz",
    ".zip",
}
_FOREIGN = {
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"%PDF": "PDF",
}


def unpack(paths: Sequence[Path]) -> Iterator[tuple[str, bytes]]:
    """The name and content of each price file. A file named twice comes once."""
    for path in {file.resolve(): file for given in paths for file in _files(given)}.values():
        try:
            if path.stat().st_size > MAX_BYTES:
                raise _too_big(str(path))
            with path.open("rb") as file:
                data = file.read() if path.is_file() else _read_limited(str(path), file, MAX_BYTES)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        yield from _members(str(path), data, 0)


def _wanted(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden and path.stem.lower() not in ("readme", "license")


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if files := sorted(file for file in path.rglob("*") if file.is_file() and _wanted(file.relative_to(path))):
        return files
    raise InputError(f"the folder {path} holds no price files ({', '.join(sorted(SUFFIXES))})")


def _too_big(name: str) -> InputError:
    return InputError(
        f"{name} is past the limit: {MAX_BYTES >> 30} GiB unpacked, and {MAX_PACKING} times its packed size"
    )


def _read_limited(name: str, file: IO[bytes], limit: int) -> bytes:
    buffer = io.BytesIO()
    while chunk := file.read(1 << 20):
        if buffer.write(chunk) and buffer.tell() > limit:
            raise _too_big(name)
    return buffer.getvalue()


def _members(name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    limit = min(MAX_BYTES, max(SMALL_BYTES, MAX_PACKING * len(data)))
    packed = data.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06"))
    if packed and depth > 1:
        raise InputError(f"{name} is packed more than twice; unpack it first")
    try:
        if data.startswith(b"\x1f\x8b"):
            with gzip_ng.open(io.BytesIO(data)) as file:  # type: ignore[no-untyped-call]
                data = _read_limited(name, file, limit)
            yield from _members(name, data, depth + 1)
        elif packed:
            yield from _zip_members(name, data, limit, depth)
        elif kind := next((kind for magic, kind in _FOREIGN.items() if data.startswith(magic)), None):
            raise InputError(f"{name} is in the {kind} format, which is not read; unpack it, or save it as CSV")
        else:
            yield name, data
    except (EOFError, OSError, zlib.error, zlib_ng.error, zipfile.BadZipFile, RuntimeError) as error:  # type: ignore[misc]
        raise InputError(f"{name} is cut off or damaged: {excerpt(error)}") from None


def _zip_members(name: str, data: bytes, limit: int, depth: int) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            raise InputError(f"{name} is an Excel workbook, which is not read; save it as CSV")
        files = sorted((entry for entry in archive.infolist() if not entry.is_dir()), key=lambda entry: entry.filename)
        entries = files if len(files) == 1 else [entry for entry in files if _wanted(PurePath(entry.filename))]
        if not entries:
            raise InputError(f"{name} holds no price files")
        if sum(entry.file_size for entry in entries) > limit:
            raise _too_big(name)
        for entry in entries:
            yield from _members(f"{name}/{excerpt(entry.filename)}", archive.read(entry), depth + 1)


def as_utf8(data: bytes) -> bytes:
    """With lines that end in LF or CRLF. Digits read the same in every code page, so a wrong guess costs only names."""
    head = data[:64]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
        data = data.removeprefix(codecs.BOM_UTF8)
    if encoding != "utf-8" or not data.isascii():
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
        data = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").encode()
    if b"\r" in data[:65536] and b"\n" not in data[: min(65536, len(data) - 1)]:
        data = data.replace(b"\r", b"\n")
    return data.replace(b"\r\r\n", b"\r\n") if b"\r\r\n" in data[:65536] else data
