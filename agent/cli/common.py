"""Options and output that commands share."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agent.core.errors import InputError, OtaError, excerpt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from agent.config import Config, Table

ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Default: ./config.toml, else the built-in settings.")
]
ConfigsArgument = Annotated[
    list[Path] | None, typer.Argument(metavar="[CONFIG]...", help="Configs, or folders of them.")
]
ConfigsOption = Annotated[
    list[Path] | None, typer.Option("--config", metavar="FILE", help="The same. Default: ./config.toml.")
]
SymbolOption = Annotated[
    str | None, typer.Option(metavar="MARKET", help="Only the positions in this market, such as one part of a basket.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any config key, as in strategy.name=guarded. May be repeated."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def config_paths(named: Iterable[Path]) -> list[Path]:
    """The config files that the paths name. A folder stands for the .toml files in it."""
    paths = []
    for path in named:
        if not (found := sorted(path.glob("*.toml")) if os.path.isdir(path) else [path]):
            raise InputError(f"the folder {path} holds no .toml file")
        paths += found
    return paths


def load_configs(named: Iterable[Path], overrides: "Mapping[str, Table] | None" = None) -> "list[Config]":
    """One config for each position that the paths name. With no path, those of the default config."""
    from agent.config import load_positions

    paths: Sequence[Path | None] = config_paths(named)
    return [config for path in paths or [None] for config in load_positions(path, overrides)]


def chosen_configs(
    flagged: Iterable[Path] | Path | None,
    more: Iterable[Path] | None,
    symbol: str | None = None,
    unread: dict[Path, InputError] | None = None,
) -> "tuple[list[Config], bool]":
    """The positions that --config, the arguments and --symbol name, and whether to answer in the form for several.
    A folder gets that form even if it holds one, so that a script reads the same fields whatever is in it.

    With `unread`, the error of a file goes there and is not raised, provided that another file can be read.
    """
    from agent.config.market_names import symbol_flag

    named = [*([flagged] if isinstance(flagged, Path) else flagged or ()), *(more or ())]
    configs = load_configs(named) if unread is None or not named else _readable_configs(named, unread)
    if symbol is not None:
        markets = ", ".join(dict.fromkeys(each.market.symbol for each in configs))
        if not (configs := [each for each in configs if each.market.symbol == symbol_flag(symbol)]):
            raise InputError(f"--symbol: no position is in {excerpt(symbol)!r}; there is {excerpt(markets, 300)}")
    return configs, len(configs) > 1 or len(named) > 1 or any(map(os.path.isdir, named))


def _readable_configs(named: Iterable[Path], unread: dict[Path, InputError]) -> "list[Config]":
    configs = []
    for path in config_paths(named):
        try:
            configs += load_configs([path])
        except InputError as error:
            unread[path] = error
    if not configs:
        raise next(iter(unread.values()))
    return configs


def paths_in_words(named: Sequence[Path]) -> str:
    """The configs and folders that a command was given, as somebody in another folder can find them."""
    return ", ".join(str(path.absolute()) for path in named or [Path("config.toml")])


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
    """A `parser` for a flag, which takes a number or a percentage."""
    from agent.config.numbers import read_percentage

    with contextlib.suppress(ValueError):
        if (share := read_percentage(text)) is not None:
            return float(share)
    return number_flag(text)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, whole: bool = False) -> None:
    """Prints a table.

    The first column is set left and the others right. Cells are plain text, never markup.

    With `whole`, no figure is ever broken: a table that is wider than the terminal is printed as a block for each row.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console, rows = Console(width=None if sys.stdout.isatty() else 400 if whole else 120), list(rows)
    if whole and sum(max(map(len, column)) + 3 for column in zip(header, *rows, strict=True)) > console.width:
        return _print_blocks(header, rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console.print(table)


def _print_blocks(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    width = max(map(len, header[1:]))
    for first, *cells in rows:
        print(
            first,
            *(f"  {name:<{width}}  {cell}" for name, cell in zip(header[1:], cells, strict=True) if cell),
            sep="\n",
        )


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
    exists = os.path.exists(path)
    if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path if exists else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")
    if exists and any(os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"will not overwrite {path}: it is also an input")


def check_plot(path: Path | None, inputs: Iterable[Path] = ()) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError("--plot must name a .png, .svg or .pdf file")
    check_writable(path, inputs)


def write_plot(path: Path, figure: "Figure") -> None:
    from agent.output.plots import render

    write_file(path, render(figure, path.suffix[1:].lower()))


def own_files(path: Path | None, config: "Config") -> list[Path]:
    """The config, the journals and the secrets, none of which an output may overwrite."""
    executor, notify = config.executor, config.notify
    secrets = (
        executor.key_file,
        executor.secret_file,
        config.mqtt.password_file,
        notify.urls_file,
        notify.heartbeat_file,
    )
    journals = (config.agent.journal_path, config.agent.executor_journal_path)
    return [
        path or Path("config.toml"),
        *(Path(f"{journal}{ending}") for journal in journals for ending in ("", "-wal", "-shm")),
        *(Path(name) for name in secrets if name),
    ]


def write_file(path: Path, data: bytes) -> None:
    try:
        path.write_bytes(data)
    except OSError as error:
        raise OtaError(f"cannot write {path}: {error.strerror}") from None


def confirm(question: str) -> None:
    """Asks on standard error, and raises unless the answer is yes."""
    print(question, "[y/N] ", end="", file=sys.stderr, flush=True)
    if not sys.stdin or sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise OtaError("not confirmed, so nothing was sent; --yes skips the question")
