"""Whether prices and trades are real. The dashboard, `ota status` and the messages all say it in these words."""

from typing import NamedTuple
from urllib.parse import urlsplit

from agent.core.terms import MarketTerms
from agent.mqtt.messages import PriceSource, StateMessage
from agent.plumbing.hosts import is_loopback


class ModeLabel(NamedTuple):
    """Whether something is real, and the words that say so."""

    is_real: bool | None  # None if we cannot tell
    text: str


def price_source(market: MarketTerms) -> PriceSource:
    """Where a daemon's prices come from."""
    return source_of(market.ws_url)


def source_of(ws_url: str | None) -> PriceSource:
    """Where prices come from with this [market] ws_url."""
    if not ws_url:
        return "venue"
    try:
        return "this machine" if is_loopback(urlsplit(ws_url).hostname) else "another address"
    except ValueError:
        return "another address"


def of_prices(source: PriceSource | None, venue: str | None) -> ModeLabel:
    return {
        "venue": ModeLabel(True, f"REAL prices from {venue}"),
        "this machine": ModeLabel(False, "TEST prices from THIS MACHINE, not from an exchange"),
        "another address": ModeLabel(None, "Prices from an address in the config, not from the venue's own feed"),
        "history": ModeLabel(False, "REPLAY of past prices"),
        "synthetic": ModeLabel(False, "REPLAY of SYNTHETIC prices, which are made up"),
        None: ModeLabel(None, "This version of the agent does not say where its prices come from"),
    }[source]


def of_trades(state: StateMessage) -> ModeLabel:
    if state.mode == "replay":
        return ModeLabel(False, "NO trades: a replay only simulates")
    if state.fills is None and state.executor:
        return ModeLabel(None, "The executor has not said whether its trades are real")
    return {
        "live": ModeLabel(True, "REAL trades, with real money"),
        "exchange": ModeLabel(None, "Trades on an exchange, which are REAL unless the executor uses a sandbox"),
        "sandbox": ModeLabel(False, "SANDBOX trades, with no real money"),
        "paper": ModeLabel(False, "PAPER trades, with no real money"),
        None: ModeLabel(None, "No trade is known: orders are published, and no executor has been seen"),
    }[state.fills]
