"""The smallest orders that a venue is known to need, without asking it."""

from agent.core.limits import Limits
from agent.core.money import ZERO
from agent.core.terms import MarketTerms
from agent.venues import load_venue

DOLLAR_LIKE = {"USD", "USDT", "USDC", "GUSD", "EUR", "GBP"}


def assumed_limits(market: MarketTerms) -> Limits:
    """The limits to go by until the exchange has given its own: the config's, raised to the venue's known minimums."""
    venue = load_venue(market.venue, market.symbol)
    coins = venue.min_bitcoin if venue.base == "BTC" else ZERO
    cash = venue.min_dollars if venue.quote in DOLLAR_LIKE else ZERO
    return Limits(market.lot_size, ZERO, max(market.min_quantity, coins), max(market.min_notional, cash))
