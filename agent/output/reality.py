"""Whether prices and trades are real. The dashboard, `ota status` and the messages all say it in these words."""

from typing import NamedTuple
from urllib.parse import urlsplit

from agent.core.terms import MarketTerms
from agent.mqtt.messages import PriceSource, StateMessage
from agent.plumbing.hosts import is_loopback


class Verdict(NamedTuple):
    is_real: bool | None  # None if we cannot tell
    text: str


def price_source(market: MarketTerms) -> PriceSource:
    """Of a daemon's prices."""
    if not market.ws_url:
        return "venue"
    try:
        return "this machine" if is_loopback(urlsplit(market.ws_url).hostname) else "another address"
    except ValueError:
        return "another address"


def of_prices(source: PriceSource | None, venue: str | None) -> Verdict:
    return {
        "venue": Verdict(True, f"REAL prices from {venue}"),
        "this machine": Verdict(False, "TEST prices from THIS MACHINE, not from an exchange"),
        "another address": Verdict(None, "Prices from an address in the config, not from the venue's own feed"),
        "history": Verdict(False, "REPLAY of past prices"),
        "synthetic": Verdict(False, "REPLAY of SYNTHETIC prices, which are made up"),
        None: Verdict(None, "This version of the agent does not say where its prices come from"),
    }[source]


def of_trades(state: StateMessage) -> Verdict:
    if state.mode == "replay":
        return Verdict(False, "NO trades: a replay only simulates")
    if state.fills is None and state.executor:
        return Verdict(None, "The executor has not said whether its trades are real")
    return {
        "live": Verdict(True, "REAL trades, with real money"),
        "exchange": Verdict(None, "Trades on an exchange, which are REAL unless the executor uses a sandbox"),
        "sandbox": Verdict(False, "SANDBOX trades, with no real money"),
        "paper": Verdict(False, "PAPER trades, with no real money"),
        None: Verdict(None, "No trade is known: orders are published, and no executor has been seen"),
    }[state.fills]
