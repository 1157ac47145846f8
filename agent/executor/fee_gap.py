"""Whether resting orders pay on an account, which goes by the gap between its taker's fee and its maker's."""

from decimal import Decimal

from agent.config import Config
from agent.core.money import plain

LEAST_GAP = Decimal("0.001")  # a resting order fills when the market moves against it, which costs up to this much


def why_not_resting(config: Config, taker: Decimal | None = None, maker: Decimal | None = None) -> str | None:
    """Says so if resting would not pay. `taker` and `maker` are the account's own fees, where it has told them.

    A maker's fee in the config stands in for the account's, but cannot make a gap that the account does not have.
    """
    market = config.market
    makers = [fee for fee in (maker, market.maker_fee) if fee is not None]
    if not makers:
        return "the maker's fee is not known; set [market] maker_fee"
    takers = [market.fee if taker is None else taker]
    if market.maker_fee is not None and "market.fee" in config.stated and maker is not None:
        takers.append(market.fee)
    if min(takers) - max(makers) > LEAST_GAP:
        return None
    return (
        f"the maker's fee, {plain(100 * max(makers))}%, is not more than {plain(100 * LEAST_GAP)} percentage points "
        f"under the taker's, {plain(100 * min(takers))}%, so waiting would cost more than it saves"
    )
