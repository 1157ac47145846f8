"""Config keys that are given on the command line, as in `--set strategy.name=guarded`."""

import difflib
from collections.abc import Iterable
from typing import Any

from agent.config.loading import Table
from agent.config.normalize import key_types, read_choice
from agent.config.parameters import is_parameter
from agent.config.toml import PastLimit, parse_toml
from agent.core.errors import InputError, excerpt

Overrides = dict[str, Table]


def split_setting(flag: str, text: str) -> tuple[str, str]:
    """The key in its own spelling, as "strategy.name", and the text of its value."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} needs a key and a value, as in strategy.name=guarded, not {excerpt(text)!r}")
    return known_key(flag, name), value.strip()


def known_key(source: str, name: str) -> str:
    """A key in its own spelling. `source` is the flag or the argument that has named it."""
    if is_parameter(name := name.strip()):
        return name
    known = [f"{section}.{key}" for section, keys in key_types().items() for key in keys]
    if (name := read_choice(name, known)) not in known:
        near = [each for each in known if each.endswith(f".{name}")] or difflib.get_close_matches(name, known, 1)
        hint = f"did you mean {' or '.join(near)}?" if near else "keys are written like strategy.name"
        raise InputError(f"{source}: {excerpt(name)!r} is no key of the config; {hint}")
    return name


def as_overrides(settings: Iterable[tuple[str, str]]) -> Overrides:
    """Settings as tables by section.

    Of two values for one key the last counts, and an empty value brings back the key's default.
    """
    overrides: Overrides = {}
    for name, text in settings:
        section, key = name.split(".", 1)
        overrides.setdefault(section, {})[key] = _value(name, text)
    return overrides


def with_settings(flags: Overrides, settings: Iterable[str] | None) -> Overrides:
    """What a command's own flags override, together with its `--set`."""
    wanted = as_overrides(split_setting("--set", text) for text in settings or ())
    for section, table in wanted.items():
        if both := table.keys() & flags.get(section, {}).keys():
            raise InputError(f"{section}.{min(both)} is given by --set and by a flag of its own; give one of them")
    return merged(flags, wanted)


def merged(*layers: Overrides) -> Overrides:
    """Several layers of overrides as one. A later layer wins."""
    overrides: Overrides = {}
    for layer in layers:
        for section, table in layer.items():
            overrides[section] = overrides.get(section, {}) | table
    return overrides


def _value(name: str, text: str) -> Any:
    """A setting's value. Only quotes and lists are read as TOML: the config's reader makes the rest from text. It
    cannot know the type of a parameter, so that is always tried as TOML."""
    if text.startswith(("[", '"', "'")) or (text and is_parameter(name)):
        try:
            return parse_toml(f"value = {text}")["value"]
        except PastLimit as error:
            raise InputError(f"the value of {name}: {error}") from None
        except (ValueError, ArithmeticError):
            return text
    return text or None
