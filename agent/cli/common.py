"""Options and output that commands share."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.core.errors import InputError, OtaError

ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Default: ./config.toml, else the built-in settings.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were set, as overrides for a section of the config."""
    return {key: value for key, value in flags.items() if value is not None}


def number_flag(text: str) -> float:
    """A `parser` for a flag, which takes the numbers that a config takes."""
    from agent.config.numbers import read_number

    try:
        return float(read_number(text))
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def share_flag(text: str) -> float:
    """The same, and also a percentage."""
    from agent.config.numbers import read_percentage

    with contextlib.suppress(ValueError):
        if (share := read_percentage(text)) is not None:
            return float(share)
    return number_flag(text)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is set left and the others right. Cells are plain text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 120).print(table)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Draws on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task(escape(label), total=None)
        yield lambda share: progress.update(task, total=1, completed=share)


def check_writable(path: Path | None, inputs: Iterable[Path] = ()) -> None:
    """Refuses an output file before the work starts."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"will not overwrite {path}: it is also an input")


def write_file(path: Path, data: bytes) -> None:
    try:
        path.write_bytes(data)
    except OSError as error:
        raise OtaError(f"cannot write {path}: {error.strerror}") from None
