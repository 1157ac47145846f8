"""The smallest orders that a venue is known to need, without asking it."""

from decimal import Decimal

from agent.core.money import ZERO
from agent.core.terms import MarketTerms
from agent.venues import load_venue

_DOLLAR_LIKE = {"USD", "USDT", "USDC", "GUSD", "EUR", "GBP"}


def known_minimums(market: MarketTerms) -> tuple[Decimal, Decimal]:
    """In the coin, and in cash. Each is 0 where none is known."""
    venue = load_venue(market.venue, market.symbol)
    return (
        venue.min_bitcoin if venue.base == "BTC" else ZERO,
        venue.min_dollars if venue.quote in _DOLLAR_LIKE else ZERO,
    )
