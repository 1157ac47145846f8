"""The price files among the files and folders that a user names."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from agent.core.errors import InputError
from agent.tables.unpack import SUFFIXES, may_hold_a_table, unpack_file


def unpack(paths: Sequence[Path]) -> Iterator[tuple[str, bytes]]:
    """The name and content of each price file. A file named twice comes once."""
    for path in {_real_path(file): file for given in paths for file in _files(given)}.values():
        yield from unpack_file(path)


def _real_path(path: Path) -> str:
    return os.path.realpath(path) if os.path.exists(path) else str(path)


def _files(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    if files := sorted(
        file for file in path.rglob("*") if may_hold_a_table(file.relative_to(path)) and os.path.isfile(file)
    ):
        return files
    raise InputError(f"the folder {path} holds no price files ({', '.join(sorted(SUFFIXES))})")
