"""Exchanges as sources of prices. Each module of `exchanges` is one venue, found by its file name.

A name such as `ccxt:okx` stands for an exchange that is reached through ccxt.
"""

import importlib
import pkgutil

from agent.core.errors import excerpt
from agent.venues import exchanges
from agent.venues.base import Venue
from agent.venues.via_ccxt import PREFIX, CcxtVenue, name_problem


def venue_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(exchanges.__path__))


def venue_problem(name: str) -> str | None:
    """Why `name` is no venue, as far as that can be told without loading it."""
    if name.startswith(PREFIX):
        return name_problem(name)
    known = venue_names()
    if name in known:
        return None
    return f"{excerpt(name)!r} is not one of: {', '.join(known)}. For another exchange, write it like {PREFIX}okx"


def load_venue(name: str, symbol: str) -> Venue:
    if name.startswith(PREFIX):
        return CcxtVenue(name, symbol)
    kind: type[Venue] = importlib.import_module(f"{exchanges.__name__}.{name}").VENUE
    return kind(symbol)
