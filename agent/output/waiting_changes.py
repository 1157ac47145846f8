"""Where a config differs from the horizon that is open, and the command that applies the difference now."""

from decimal import Decimal
from typing import NamedTuple

from agent.config import Config
from agent.core.currencies import Money
from agent.core.horizon import Horizon
from agent.core.money import plain
from agent.core.terms import Terms
from agent.mqtt.messages import StateMessage


class OpenTerms(NamedTuple):
    """What an open horizon converts. Quantities are as its owner states them, and None for a balance."""

    symbol: str
    buying: bool
    quantity: Decimal
    configured: Decimal | None  # in the config that it began under
    target: Decimal | None
    limit_price: Decimal | None

    @classmethod
    def of(cls, horizon: Horizon) -> "OpenTerms":
        amounts = horizon.stated_quantity, horizon.configured_quantity, horizon.target_amount
        return cls(horizon.symbol, horizon.buying, *amounts, horizon.limit.price if horizon.limit else None)

    @classmethod
    def in_state(cls, state: StateMessage) -> "OpenTerms | None":
        if state.stated_quantity is None:
            return None
        amounts = (state.configured_quantity, state.target, state.limit_price)
        optional = (None if each is None else Decimal(each) for each in amounts)
        return cls(state.symbol, state.side == "buy", Decimal(state.stated_quantity), *optional)


def waiting_changes(config: Config | Terms, now: OpenTerms) -> list[str]:
    """A sentence for each change of the money's terms that the open horizon does not follow."""
    position, (given, obtained) = config.position, config.units
    if (config.market.symbol, config.buying) != (now.symbol, now.buying):
        side = "buys" if now.buying else "sells"
        return [f"The open horizon still {side} {now.symbol}, as it began. To end it now, run `ota ctl cancel`."]
    said = []
    if not position.from_balance and position.quantity not in (now.configured, now.quantity):
        said.append(
            f"The config says {Money(position.quantity, given).exactly}, but the open horizon keeps its "
            f"{Money(now.quantity, given).exactly}, and the cap that it began under. To apply the change now, run "
            f"`ota ctl amend --quantity {plain(position.quantity)}`."
        )
    if position.target != now.target:
        kept = f"its target of {Money(now.target, obtained).exactly}" if now.target else "its quantity, with no target"
        said.append(
            f"The config's target applies from the next horizon, and the open one keeps {kept}. To end it now, run "
            "`ota ctl cancel`."
        )
    if position.limit_price != now.limit_price:
        stated, own = (plain(each) if each else "none" for each in (position.limit_price, now.limit_price))
        said.append(
            f"The config's limit_price is {stated}, but that of the open horizon is {own}. To apply the config's now, "
            f"run `ota ctl amend --limit-price {stated}`."
        )
    return said
