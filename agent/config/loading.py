"""The reader of a config file, which explains what is wrong with it."""

import difflib
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from agent.config.characters import named, odd_one
from agent.config.decoding import decode, is_binary, is_on_disk, reads_one_way
from agent.config.ignored import KIND, ignored
from agent.config.normalize import as_meant, key_types, with_known_names
from agent.config.percentages import percent_warnings
from agent.config.sections import Config
from agent.config.split import parts_of
from agent.config.syntax import explain_syntax, line_of
from agent.config.toml import PastLimit, parse_toml
from agent.core.errors import InputError, excerpt
from agent.core.terms import Section
from agent.mqtt.settings import EMBEDDED
from agent.plumbing.files import read_bytes
from agent.plumbing.notices import warn

DEFAULT_PATH = Path("config.toml")
MAX_BYTES = 1 << 20
Table = dict[str, Any]
S = TypeVar("S", bound=Section)  # for programs that annotate their own sections
_PATHS = ("_dir", "file")
_KEY = re.compile(r"\[(\w+)\] (?:unknown key ')?([\w-]+)")  # how a message about one key begins


def load_config(path: Path | None = None, overrides: Mapping[str, Table] | None = None) -> Config:
    """Reads the config of one position from a file. It does so as `load_positions` does, but refuses a basket."""
    first, *others = load_positions(path, overrides)
    if others:
        raise InputError(
            f"{path or DEFAULT_PATH}: [position] split makes {1 + len(others)} positions, and this takes one at a "
            f"time. Choose a part by its market, as with --set market.symbol={first.market.symbol}, or write a config "
            "with [market] symbol in place of split"
        )
    return first


def load_positions(path: Path | None = None, overrides: Mapping[str, Table] | None = None) -> list[Config]:
    """Reads `path`, else ./config.toml, else the defaults, and gives a config for each position in it. An override of
    None removes its key, and one of market.symbol chooses a part of a basket.

    Within a command, it warns of shares that look like a slip, and of keys that have no effect.
    """
    if path is None and DEFAULT_PATH.exists():
        path = DEFAULT_PATH
    text, guessed = _read(path) if path else ("", False)
    written = _parse(text, path)
    flagged = {f"{section}.{key}" for section, changes in (overrides or {}).items() for key in changes}
    try:
        document = with_known_names(written)
        if path:
            _anchor_paths(document, path)
        for section, changes in (overrides or {}).items():
            if isinstance(table := document.setdefault(section, {}), dict):
                document[section] = {key: value for key, value in (table | changes).items() if value is not None}
        configs = parse_positions(document, flagged)
        if guessed:
            _check_names(configs[0], with_known_names(written), path)
    except InputError as error:
        if path is None:
            raise
        place = _KEY.match(str(error))
        line = line_of(text, *place.groups()) if place and ".".join(place.groups()) not in flagged else None
        where = f", line {line}" if line else ""
        raise InputError(f"{path}{where}{' with the flags' if flagged else ''}: {error}") from None
    if path and not text.strip():
        warn("the file is empty, so every key has its default.", path)
    warn_of_slips(configs[0], path, flagged)
    return configs


def warn_of_slips(config: Config, path: Path | None = None, flagged: Collection[str] = ()) -> None:
    for sentence in percent_warnings(config):
        warn(sentence, path, "shares that may be meant as percentages")
    for sentence in ignored(config, flagged):
        warn(sentence, path, KIND)
    if config.mqtt.home_assistant and config.mqtt.url == EMBEDDED:
        warn(
            "[mqtt] home_assistant is on, but Home Assistant is unlikely to reach the embedded broker, which listens "
            "only on this machine, and with --execute has a new password at every start. Set [mqtt] url to the broker "
            "that Home Assistant uses.",
            path,
            "home_assistant with the embedded broker",
        )


def parse_positions(document: Table, flagged: Collection[str] = ()) -> list[Config]:
    """The config that the tables state, or those of a basket's parts."""
    if _has_split(document):
        return parts_of(with_known_names(document), parse_config, flagged)
    return [parse_config(document)]


def parse_config(document: Table) -> Config:
    """A config from tables as TOML gives them, with values as people type them."""
    if _has_split(document):
        raise InputError(
            "[position] split makes several positions, and this takes one; set [market] symbol in its place"
        )
    document, percentages = as_meant(document)
    try:
        config = msgspec.convert(document, Config)
    except msgspec.ValidationError as error:
        problem = _explain(str(error))
        place = _KEY.match(problem)
        table = document.get(place[1]) if place else None
        value = table.get(place[2]) if place and isinstance(table, dict) else None
        raise InputError(problem + (odd_one(value) if isinstance(value, str) else "")) from None
    stated = frozenset(f"{section}.{key}" for section, table in document.items() for key in _keys(table))
    vars(config).update(percentages=percentages, stated=stated)
    if config.strategy.consistency and config.bounds.method == config.prediction.method == "fixed":
        from agent.core.planning import check_fixed_band  # which loads NumPy

        check_fixed_band(config)
    return config


def template() -> str:
    """The commented defaults. A wheel has them inside the package, and a checkout at its top."""
    package = Path(__file__).parents[1]
    folder = package if (package / DEFAULT_PATH).exists() else package.parent
    return (folder / DEFAULT_PATH).read_text("utf-8")


def _has_split(document: Table) -> bool:
    return "split" in _keys(with_known_names(document).get("position"))


def _keys(table: object) -> list[str]:
    return list(table) if isinstance(table, dict) else []


def _read(path: Path) -> tuple[str, bool]:
    data = read_bytes(path, MAX_BYTES, "the config")
    if data.startswith((b"{\\rtf", b"PK\x03\x04")):
        raise InputError(f"{path} is a word processor's document; save it as plain text")
    try:
        text, guessed = decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} cannot be read as text; save the file as UTF-8") from None
    if is_binary(text) or set(data) == {0}:
        raise InputError(f"{path} is no config: it holds binary data")
    return text, guessed


def _parse(text: str, path: Path | None) -> Table:
    try:
        return parse_toml(text)
    except PastLimit as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None
    except (ValueError, ArithmeticError) as error:
        problem = "a number is too large" if isinstance(error, ArithmeticError) else explain_syntax(text, str(error))
        raise InputError(f"{path} is not valid TOML: {problem}") from None


def _anchor_paths(document: Table, path: Path) -> None:
    """Makes paths count from the config's folder, so that a daemon finds its state wherever it is started."""
    for section, table in document.items():
        for key in _keys(table):
            if not (key.endswith(_PATHS) and isinstance(value := table[key], str)):
                continue
            escape = re.search(r"[\x00-\x1f]", value)  # TOML has made a tab of the \t in "C:\temp"
            table[key] = value if "\0" in value else str((path.parent / os.path.expanduser(value)).absolute())
            if escape:
                problem = (
                    f"[{excerpt(section)}] {excerpt(key)}: a backslash between double quotes begins an escape, so this "
                    f"path holds the character {named(escape[0])}"
                )
                if not os.path.exists(table[key]):
                    raise InputError(f"{problem}; put it in single quotes, or write / for each backslash")
                warn(f"{problem}. It is used, since it exists under that name.", path)


def _check_names(config: Config, written: Table, path: Path | None) -> None:
    """Refuses a value that reads differently in each code page, and warns of the others that are not ASCII. A path or
    an id that is read in the wrong code page names another journal, which knows of no order."""
    for section, table in written.items():
        for key, value in table.items():
            kept = getattr(getattr(config, section), key, None)
            if str(value).isascii() or not isinstance(kept, str | tuple) or str(kept).isascii():
                continue
            if not (reads_one_way(str(value)) or (key.endswith(_PATHS) and is_on_disk(str(kept)))):
                raise InputError(
                    f"[{section}] {key}: the file is not UTF-8, and this value reads differently in each Windows code "
                    "page; save the file as UTF-8"
                )
            taken = "in the Western code page" if key.endswith("url") else f'as "{excerpt(value)}"'
            warn(f"[{section}] {key} is read {taken}. The file is not UTF-8; save it as UTF-8 to be sure.", path)


def _explain(problem: str) -> str:
    """msgspec's complaint, with the key named as the user wrote it."""
    text, _, place = problem.partition(" - at `$.")
    section, _, key = place.rstrip("`").partition(".")
    known: Any = msgspec.inspect.type_info(Config)
    for name in filter(None, (section, key)):
        known = next((entry.type for entry in getattr(known, "fields", ()) if entry.name == name), None)
    if unknown := re.match(r"Object contains unknown field `(.*)`", text, re.DOTALL):
        names = list(key_types().get(section) or (entry.name for entry in known.fields))
        near = difflib.get_close_matches(unknown[1], names, 1)
        hint = f"did you mean {near[0]}?" if near else f"the known ones are {', '.join(names)}"
        homes = [f"[{name}]" for name, keys in key_types().items() if unknown[1] in keys]
        hint = f"it belongs under {' or '.join(homes)}" if homes else hint
        text = f"unknown {'key' if section else 'section or key'} {excerpt(unknown[1])!r}; {hint}"
        text += odd_one(unknown[1])
    elif text.startswith("Invalid enum value"):
        choices = [value for kind in getattr(known, "types", [known]) for value in getattr(kind, "values", ())]
        number = " a number or" if hasattr(known, "types") else ""
        text = f"{excerpt(text.removeprefix('Invalid enum value '))} is not{number} one of: {', '.join(choices)}"
    if key:
        text = f"{key}: {text}"
    return f"[{section}] {text}" if section else text
