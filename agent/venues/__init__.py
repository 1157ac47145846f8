"""Exchanges as sources of prices. Each module of `exchanges` is one venue, found by its file name."""

import importlib
import pkgutil

from agent.venues import exchanges
from agent.venues.base import Venue


def venue_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(exchanges.__path__))


def load_venue(name: str, symbol: str) -> Venue:
    kind: type[Venue] = importlib.import_module(f"{exchanges.__name__}.{name}").VENUE
    return kind(symbol)
