"""What `ota init` checks and says about the parts of a basket. It goes by the minimums that are known without asking
the exchange."""

import math
from decimal import Decimal

from agent.config import Config
from agent.config.split import percent
from agent.core.errors import InputError
from agent.core.money import plain, readable
from agent.output.config_summary import amount_in_words
from agent.venues.minimums import assumed_limits

HIGHEST_PRICE = 1_000_000  # a minimum in coins that a part meets up to this price is not worth a word


def check_minimums(parts: list[Config]) -> None:
    """Raises InputError if a part of a basket, or its largest order, is under its market's minimum."""
    for part in sorted((each for each in parts if each.basket), key=lambda each: each.share):
        least, position = assumed_limits(part.market).min_notional, part.position
        smallest = f"the smallest order on {part.market.venue}, which is {amount_in_words(least, part)}"
        enough = amount_in_words(Decimal(math.floor(least / part.share) + 1), part)
        if position.quantity < least or (position.quantity == least and position.fee_included):
            raise InputError(
                f"{_coin(part)} would get {amount_in_words(position.quantity, part)}, and that is not over {smallest}. "
                f"Spend at least {enough}, or give {_coin(part)} a larger share"
            )
        if (largest := part.orders.max_order) and largest < least:
            raise InputError(
                f"the largest order is shared out too, and that for {_coin(part)}, {amount_in_words(largest, part)}, "
                f"would be under {smallest}. Allow at least {enough}"
            )


def shares_in_words(parts: list[Config]) -> list[str]:
    """Sentences on what each part gets. An ordinary config has none."""
    if parts[0].basket is None:
        return []
    lines = ["Each coin is a position of its own, with its share of the cash and of the limits on amounts:"]
    for part in parts:
        amount = "" if part.position.from_balance else f", which is {amount_in_words(part.position.quantity, part)}"
        lines.append(f"  {_coin(part)} gets {percent(part.share)}{amount}")
    return lines


def minimum_cautions(parts: list[Config]) -> list[str]:
    """Sentences on the minimums that only a price, a balance or the exchange can settle."""
    if parts[0].basket is None:
        return []
    said, smallest = [], min(parts, key=lambda each: each.share)
    if smallest.position.from_balance and (least := assumed_limits(smallest.market).min_notional):
        enough = amount_in_words(Decimal(math.ceil(least / smallest.share)), smallest)
        said.append(f"With less than {enough} to spend, the share of {_coin(smallest)} is too small to order.")
    for part in parts:
        coins = assumed_limits(part.market).min_quantity
        if coins and (price := part.position.quantity / coins) < HIGHEST_PRICE:
            said.append(
                f"The smallest order on {part.market.venue} is {plain(coins)} {_coin(part)}, which its share buys only "
                f"up to a price of {readable(float(price))}."
            )
    return [
        *said,
        "Each coin also has a smallest order of its own. `ota check` asks the exchange, and tries each part.",
    ]


def _coin(part: Config) -> str:
    return part.units.obtained
