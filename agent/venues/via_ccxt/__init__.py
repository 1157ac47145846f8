"""Prices and candles from any spot exchange that ccxt streams. ccxt is imported only when such a venue is loaded."""

from agent.venues.via_ccxt.names import PREFIX, name_problem, refuse_trading
from agent.venues.via_ccxt.venue import CcxtVenue

__all__ = ["PREFIX", "CcxtVenue", "name_problem", "refuse_trading"]
