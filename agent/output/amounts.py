"""Amounts, prices and times as they are shown to a position's owner."""

from collections.abc import Mapping
from datetime import UTC, tzinfo
from decimal import Decimal

from agent.core.errors import excerpt
from agent.core.horizon_terms import HorizonTerms
from agent.core.money import readable
from agent.core.times import to_datetime

# These are shown in hundredths. Any other currency gets up to eight decimals.
_CASH = {"USD", "EUR", "GBP", "CHF", "CAD", "AUD", "SGD", "BRL", "TRY", "JPY", "USDT", "USDC", "GUSD", "EURC", "DAI"}


def figure(value: Decimal, unit: str) -> str:
    """A small amount keeps three digits, so that it never reads as nothing."""
    least = 2 if unit in _CASH else 0
    most = max(least or 8, 2 - value.adjusted() if value else 0)
    whole, _, fraction = f"{value or Decimal(0):,.{min(most, 18)}f}".partition(".")
    return f"{whole}.{fraction.rstrip('0').ljust(least, '0')}".rstrip(".")


def amount(value: Decimal, unit: str) -> str:
    return f"{figure(value, unit)} {excerpt(unit, 20)}"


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


def moment(time_us: int, zone: tzinfo) -> str:
    """As "5 Jan 2026 17:00 CET", with seconds only where there are some."""
    there = to_datetime(time_us).astimezone(zone)
    return f"{there.day} {there:%b %Y} {f'{there:%H:%M:%S}'.removesuffix(':00')} {there.tzname()}"
