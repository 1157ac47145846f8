"""Amounts, prices and times as they are shown to a position's owner."""

from collections.abc import Mapping
from datetime import UTC, tzinfo
from decimal import Decimal

from agent.core.money import amount as amount
from agent.core.money import figure as figure
from agent.core.money import readable
from agent.core.terms import HorizonTerms
from agent.core.times import moment as moment


def signed(value: Decimal, unit: str) -> str:
    return f"{'+' if value > 0 else ''}{amount(value, unit)}"


def listed(amounts: Mapping[str, Decimal], known: bool = True) -> str:
    """Fees, as in "0.40 EUR and 0.0001 BNB"."""
    text = " and ".join(amount(value, unit) for unit, value in amounts.items())
    if known:
        return text or "none"
    return f"at least {text}" if text else "not known"


def price_in(price: float, symbol: str) -> str:
    return f"{readable(price)} {symbol.split('/')[1]}"


def zone_of(horizon: HorizonTerms) -> tzinfo:
    """The calendar's time zone, or else UTC."""
    return deadlines.zone if (deadlines := horizon.deadlines) else UTC
