"""The combinations of the values that the `--vary` flags give."""

import itertools
import math
from collections.abc import Mapping, Sequence

from agent.config.overrides import split_setting
from agent.core.errors import InputError, excerpt

MOST_SETTINGS = 200
Setting = dict[str, str]  # values as they were typed, by key


def settings_of(flags: Sequence[str]) -> list[Setting]:
    choices: dict[str, list[str]] = {}
    for flag in flags:
        key, text = split_setting("--vary", flag)
        known = choices.get(key, [])
        choices[key] = list(dict.fromkeys([*known, *(value.strip() for value in text.split(","))]))
    if not choices:
        raise InputError("say what to compare, as in --vary strategy.name=guarded,one-way")
    return combinations(choices, "--vary")


def combinations(choices: Mapping[str, Sequence[str]], source: str) -> list[Setting]:
    if (count := math.prod(map(len, choices.values()))) > MOST_SETTINGS:
        raise InputError(f"{source} makes {count:,} combinations, and the limit is {MOST_SETTINGS}")
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def name_of(setting: Setting) -> str:
    """A setting's name. It is without the sections, where the keys can be told apart without them."""
    keys = [key.split(".")[-1] for key in setting]
    names = keys if len(set(keys)) == len(keys) else list(setting)
    return ", ".join(f"{name}={excerpt(text) or 'default'}" for name, text in zip(names, setting.values(), strict=True))
