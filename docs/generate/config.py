"""The tables of docs/config.md: each section's keys, and the shares that are doubted."""

import json

from msgspec.structs import fields

from agent.config import Config
from agent.config.percentages import DOUBTED_FROM
from agent.core.money import plain
from docs.generate.docstrings import docstring_under

# The one key that is no field, since a config with it is read as several configs without it.
_SPLIT = (
    "| `position.split` | not set | When buying, the markets of a basket and their shares, in place of "
    '`market.symbol`, as in `{ "BTC/EUR" = "70%", "ETH/EUR" = "30%" }`. |'
)


def _default(value: object) -> str:
    return "not set" if value is None else f"`{json.dumps(value, default=plain)}`"


def _keys(name: str, section: type) -> str:
    rows = [
        f"| `{name}.{key.name}` | {_default(key.default)} | {docstring_under(section, key.name)} |"
        for key in fields(section)
    ]
    return "\n".join(["| key | default | meaning |", "|---|---|---|", *rows, *[_SPLIT] * (name == "position")])


def _doubted() -> str:
    rows = [f"| {least} | `{key}` |" for key, least in DOUBTED_FROM.items()]
    return "\n".join(["| doubted from | key |", "|---|---|", *rows])


def blocks() -> dict[str, str]:
    return {section.name: _keys(section.name, section.type) for section in fields(Config)} | {"doubted": _doubted()}
