"""What an exchange allows in one market, and how that shapes the agent's orders."""

from collections.abc import Collection
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from agent.core.money import plain
from agent.core.terms import MarketTerms, Terms

SIZING_KEYS = ("lot_size", "min_quantity", "min_notional", "fee")


class Limits(msgspec.Struct, frozen=True):
    """A market's steps and minimums, as its exchange tells them."""

    step: Decimal  # of an amount of the coin
    price_step: Decimal  # 0 if it is not known
    min_quantity: Decimal
    min_notional: Decimal
    max_quantity: Decimal | None = None
    max_notional: Decimal | None = None
    closed: str | None = None  # the market's status, if that takes no order of our kind

    def __str__(self) -> str:
        text = f"steps of {plain(self.step)}, at least {plain(self.min_quantity)}"
        text += f" and a value of {plain(self.min_notional)}" if self.min_notional else ""
        text += f", at most {plain(self.max_quantity)}" if self.max_quantity else ""
        return text + (f"; its status is {self.closed}" if self.closed else "")


class Sizing(msgspec.Struct, frozen=True):
    """The exchange's values for the keys of [market] that the config leaves out. None keeps the terms' own."""

    venue: str
    symbol: str
    lot_size: Decimal | None = None
    min_quantity: Decimal | None = None
    min_notional: Decimal | None = None
    fee: Decimal | None = None

    def updated(self, stated: Collection[str], limits: Limits | None = None, fee: Decimal | None = None) -> "Sizing":
        """A copy with the exchange's latest limits or fee, and without the keys that the config has `stated`."""
        sizing = self if fee is None else replace(self, fee=fee)
        if limits:
            sizing = replace(
                sizing, lot_size=limits.step, min_quantity=limits.min_quantity, min_notional=limits.min_notional
            )
        return replace(sizing, **{key: None for key in SIZING_KEYS if f"market.{key}" in stated})

    def is_for(self, market: MarketTerms) -> bool:
        return (self.venue, self.symbol) == (market.venue, market.symbol)


def smallest_order(terms: Terms, sizing: Sizing | None, price: float) -> Decimal:
    """The smallest order, in the position's unit. It heeds the exchange's minimum even where `sized` has left that out,
    as not fitting."""
    terms = sized(terms, sizing)
    least = terms.market_min_lots(price) * terms.lot
    if sizing is None or not sizing.is_for(terms.market):
        return least
    told = [sizing.min_notional] if terms.buying else [sizing.min_quantity, sizing.lot_size]
    return max([least, *filter(None, told)])


def sized(terms: Terms, sizing: Sizing | None) -> Terms:
    """The terms that a horizon opens under. Where the position does not fit the exchange's values, they stay as they
    are, since converting most of it is better than converting none."""
    if sizing is None or not sizing.is_for(terms.market):
        return terms
    changes = {key: value for key in SIZING_KEYS if (value := getattr(sizing, key)) is not None}
    if (step := sizing.lot_size) and terms.is_off_step(step):
        del changes["lot_size"]  # the executor then rounds each order down
        changes["min_quantity"] = max(step, changes.get("min_quantity", terms.market.min_quantity))
    try:
        changed = replace(terms, market=replace(terms.market, **changes))
        changed.__post_init__()
    except ValueError:
        return terms
    return changed
