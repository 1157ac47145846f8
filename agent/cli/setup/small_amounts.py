"""The smallest order that `ota init` chooses for a small amount, since every trade is a row in a tax return."""

from decimal import ROUND_CEILING, Context, Decimal

from msgspec.structs import replace

from agent.config import Config
from agent.core.money import percent_down
from agent.core.planning import plan_horizon
from agent.journal.past import stored_past
from agent.output.config_summary import amount_in_words
from agent.strategy.forecast import ASSUMED_VOLATILITY
from agent.venues.minimums import DOLLAR_LIKE

MOST_TRADES = 5
SMALL = {"BTC": Decimal("0.01"), "ETH": Decimal("0.3")} | dict.fromkeys(DOLLAR_LIKE, Decimal(1000))


def smallest_order_for(config: Config) -> Decimal | None:
    """A fifth of a small quantity, or None. A balance, and what a target takes, are not known yet."""
    position = config.position
    if position.reads_balance or config.orders.max_order or position.quantity > SMALL.get(config.units.given, 0):
        return None
    return Context(3, ROUND_CEILING).divide(position.quantity, MOST_TRADES)


def cost_in_words(least: Decimal, parts: list[Config]) -> list[str]:
    """Sentences on that choice, and on what it takes from the guarantee while no past prices are known."""
    costs = [
        f"from {_guarantee(part, None)} to {_guarantee(part, part.position.min_order)}"
        + f" for {part.units.obtained}" * (len(parts) > 1)
        for part in parts
    ]
    best = "best price that lasts" if parts[0].orders.min_gap else "best price"
    return [
        f"So that a small amount makes at most about {MOST_TRADES} trades a horizon, and few rows for the tax return, "
        f"no order is under {amount_in_words(least, parts[0])}. That lowers the proven share of the {best} "
        f"{', and '.join(costs)}. To undo it, remove [position] min_order.",
        f"Those figures assume a volatility of {ASSUMED_VOLATILITY:.0%} a year, as `ota plan` does while it has no "
        "past prices. `ota plan --today` and the daemon measure the volatility, so their figure is the one that "
        "counts. It is higher in a calmer market.",
    ]


def _guarantee(config: Config, min_order: Decimal | None) -> str:
    terms = replace(config.terms, position=replace(config.position, min_order=min_order))
    past = stored_past(terms, None)
    plan, _ = plan_horizon(terms, 100.0, past.forecaster, past.learner)
    return percent_down((plan.lasting or plan).guarantee)
