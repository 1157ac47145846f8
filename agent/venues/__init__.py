"""Exchanges as sources of prices. Each module of `exchanges` is one venue, found by its file name.

A name such as `ccxt:okx` stands for an exchange that is reached through ccxt.
"""

import difflib
import importlib
import pkgutil
import re

from agent.core.errors import excerpt
from agent.venues import exchanges
from agent.venues.base import Venue
from agent.venues.via_ccxt import PREFIX as PREFIX
from agent.venues.via_ccxt import CcxtVenue, name_problem
from agent.venues.via_ccxt.names import is_streamed

_NAMES = sorted(module.name for module in pkgutil.iter_modules(exchanges.__path__))


def venue_names() -> list[str]:
    return list(_NAMES)


def venue_problem(name: str) -> str | None:
    """Why `name` is no venue, as far as that can be told without loading it."""
    if name.startswith(PREFIX):
        return name_problem(name)
    known = venue_names()
    if name in known:
        return None
    return f"{excerpt(name)!r} is not one of: {', '.join(known)}. {_advice(name[:100], known)}"


def _advice(name: str, known: list[str]) -> str:
    letters = re.sub("[^a-z0-9]", "", name.lower())
    if re.search("sandbox|testnet|demo", letters):
        return "For a sandbox, write the exchange's own name, and set [executor] sandbox"
    if re.search("futures|perp|margin", letters):
        return "Only spot markets are traded"
    if is_streamed(letters):
        return f'For its prices and paper trading, write "{PREFIX}{letters}"'
    if near := [each for each in reversed(known) if each in letters] or difflib.get_close_matches(letters, known, 1):
        return f'Did you mean "{near[0]}"? For another exchange, write it like {PREFIX}okx'
    return f"For another exchange, write it like {PREFIX}okx"


def load_venue(name: str, symbol: str) -> Venue:
    if name.startswith(PREFIX):
        return CcxtVenue(name, symbol)
    kind: type[Venue] = importlib.import_module(f"{exchanges.__name__}.{name}").VENUE
    return kind(symbol)
