"""From the files and folders that a user names to the bytes of each price file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from agent.core.errors import InputError
from agent.tables.unpack import SUFFIXES, may_hold_a_table, unpack_file


def unpack(paths: Sequence[Path]) -> Iterator[tuple[str, bytes]]:
    """The name and content of each price file. A file named twice comes once."""
    for path in {file.resolve(): file for given in paths for file in _files(given)}.values():
        yield from unpack_file(path)


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if files := sorted(file for file in path.rglob("*") if file.is_file() and may_hold_a_table(file.relative_to(path))):
        return files
    raise InputError(f"the folder {path} holds no price files ({', '.join(sorted(SUFFIXES))})")
