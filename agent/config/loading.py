"""Reads a config file, and explains what is wrong with it."""

import difflib
import os
import re
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from agent.config.sections import Config
from agent.config.spelling import as_meant, with_known_names
from agent.core.errors import InputError, excerpt
from agent.core.planning import check_fixed_band
from agent.core.terms import Section

DEFAULT_PATH = Path("config.toml")
MAX_BYTES = 1 << 20
Table = dict[str, Any]
S = TypeVar("S", bound=Section)  # for programs that annotate their own sections


def load_config(path: Path | None = None, overrides: dict[str, Table] | None = None) -> Config:
    """Reads `path`, else ./config.toml, else the defaults. An override of None removes its key."""
    if path is None and DEFAULT_PATH.exists():
        path = DEFAULT_PATH
    document = with_known_names(_read(path)) if path else {}
    if path:
        _anchor_paths(document, path.parent)
    for section, changes in (overrides or {}).items():
        if isinstance(table := document.setdefault(section, {}), dict):
            document[section] = {key: value for key, value in (table | changes).items() if value is not None}
    try:
        return parse_config(document)
    except InputError as error:
        if path is None:
            raise
        flags = " with the flags" if any((overrides or {}).values()) else ""
        raise InputError(f"{path}{flags}: {error}") from None


def parse_config(document: Table) -> Config:
    """A config from tables as TOML gives them, with values as people type them."""
    document, percentages = as_meant(document)
    try:
        config = msgspec.convert(document, Config)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error))) from None
    vars(config)["percentages"] = percentages
    if config.strategy.consistency and config.bounds.method == config.prediction.method == "fixed":
        check_fixed_band(config)
    return config


def template() -> str:
    """The commented defaults. A wheel has them inside the package, and a checkout at its top."""
    package = Path(__file__).parents[1]
    folder = package if (package / DEFAULT_PATH).exists() else package.parent
    return (folder / DEFAULT_PATH).read_text("utf-8")


def _read(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: a config may be at most 1 MiB")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text, parse_float=Decimal)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {excerpt(error, 200)}") from None


def _anchor_paths(document: Table, folder: Path) -> None:
    """Paths count from the config's folder, so that a daemon finds its state wherever it is started."""
    for table in document.values():
        if not isinstance(table, dict):
            continue
        for key, value in table.items():
            if key.endswith(("_dir", "_file")) and isinstance(value, str):
                table[key] = str((folder / os.path.expanduser(value)).absolute())


def _explain(problem: str) -> str:
    """msgspec's complaint, with the key named as the user wrote it."""
    text, _, place = problem.partition(" - at `$.")
    section, _, key = place.rstrip("`").partition(".")
    known: Any = msgspec.inspect.type_info(Config)
    for name in filter(None, (section, key)):
        known = next((entry.type for entry in getattr(known, "fields", ()) if entry.name == name), None)
    if unknown := re.match(r"Object contains unknown field `(.*)`", text, re.DOTALL):
        names = [entry.name for entry in known.fields]
        near = difflib.get_close_matches(unknown[1], names, 1)
        hint = f"did you mean {near[0]}?" if near else f"the known ones are {', '.join(names)}"
        text = f"unknown {'key' if section else 'section or key'} {excerpt(unknown[1])!r}; {hint}"
    elif text.startswith("Invalid enum value"):
        choices = [value for kind in getattr(known, "types", [known]) for value in getattr(kind, "values", ())]
        number = " a number or" if hasattr(known, "types") else ""
        text = f"{excerpt(text.removeprefix('Invalid enum value '))} is not{number} one of: {', '.join(choices)}"
    if key:
        text = f"{key}: {text}"
    return f"[{section}] {text}" if section else text
