"""The account's two fees, whether orders will rest, and what that is worth in money."""

from decimal import Decimal
from typing import TYPE_CHECKING

from agent.check.finding import Finding, found
from agent.config import Config
from agent.core.currencies import pair_of
from agent.core.money import ZERO, amount, plain
from agent.core.times import DAY
from agent.executor.fee_gap import LEAST_GAP, why_not_resting

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MAKER_SHARE = Decimal("0.95")  # that `guarded` reaches without a limit on the rate
_IN_A_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4}
_ASSUMED = (
    'With [orders] settlement = "assumed", orders rest only under `ota run --execute`. For a separate `ota execute`, '
    'set it to "confirmed", or nothing rests'
)
_HEARTBEAT = (
    'Turn on "Require Heartbeat" for this key on Gemini\'s site, so that Gemini cancels our orders if this machine '
    "fails. That setting cannot be read from here"
)


def check_fee(config: Config, exchange: "Adapter", fees: str, cash: Decimal, price: Decimal = ZERO) -> Finding:
    """The account's fees, and without resting orders what those would save. `cash` is the worth of one horizon."""
    advice: list[str] = []
    if not config.orders.resting and exchange.known_fee is not None:
        if cause := _why_not(config, exchange):
            advice = [f"Resting orders are off, and none would rest: {cause}"]
        else:
            advice = [
                f"Resting orders are off, and would save {_saving(config, exchange, cash, price)}",
                "To turn them on, add `resting = true` under [orders]",
            ]
    return found("fee", "warning" if exchange.known_fee is None else "ok", f"The account's fee: {fees}", *advice)


def check_resting(config: Config, exchange: "Adapter", cash: Decimal, price: Decimal = ZERO) -> list[Finding]:
    """Whether the orders of a config that asks for it will rest on this account."""
    if not config.orders.resting:
        return []
    if cause := _why_not(config, exchange):
        is_the_configs = not exchange.cannot_rest and not why_not_resting(
            Config(), exchange.known_fee, exchange.known_maker_fee
        )
        advice = "The account's own fees are far enough apart, so remove [market] fee and maker_fee" * is_the_configs
        return [found("resting", "warning", f"No order will rest, and each pays the taker's fee: {cause}", advice)]
    if not _share_that_can_rest(config, exchange, cash, price):
        return [found("resting", "warning", "No order will rest, since the amount is under twice the smallest order")]
    saving = f"Orders will rest in the book, which saves {_saving(config, exchange, cash, price)}"
    return [found("resting", "ok", saving, _settlement(config), _HEARTBEAT * (config.market.venue == "gemini"))]


def check_resting_on_paper(config: Config) -> list[Finding]:
    """The same for a config that has no account, and so only the fees that it states."""
    if not config.orders.resting:
        return []
    if cause := why_not_resting(config, config.paper.fee):
        live = "Live, the account's own fees decide"
        return [found("resting", "skipped", f"On paper, no order will rest: {cause}", live, _settlement(config))]
    return [found("resting", "ok", "On paper, orders will rest in the book", _settlement(config))]


def _settlement(config: Config) -> str:
    return _ASSUMED * (config.orders.settlement == "assumed")


def _why_not(config: Config, exchange: "Adapter") -> str | None:
    return exchange.cannot_rest or why_not_resting(config, exchange.known_fee, exchange.known_maker_fee)


def _share_that_can_rest(config: Config, exchange: "Adapter", cash: Decimal, price: Decimal) -> Decimal:
    """The share of a horizon that is not the one smallest order which stays out of the book."""
    if not (cash and price and (limits := exchange.known_limits)):
        return Decimal(1)
    own = (config.position.min_order or ZERO) * (1 if config.buying else price)
    least = max(limits.min_notional, limits.min_quantity * price, own)
    return 1 - least / cash if cash >= 2 * least else ZERO


def _saving(config: Config, exchange: "Adapter", cash: Decimal, price: Decimal) -> str:
    """The gap between the fees on what trades as a maker, less what waiting costs in price."""
    market, orders, horizon = config.market, config.orders, config.horizon
    taker = market.fee if exchange.known_fee is None else exchange.known_fee
    maker = (market.maker_fee or ZERO) if exchange.known_maker_fee is None else exchange.known_maker_fee
    made = min(MAKER_SHARE, _share_that_can_rest(config, exchange, cash, price))
    share = max(ZERO, made * (taker - maker) - LEAST_GAP)
    is_less = not config.strategy.kind.paced or orders.max_order or orders.min_gap
    about, unit = "at most about" if is_less else "about", pair_of(market.symbol).cash
    basis = f"the gap between the fees on {made:.0%} of it, less {LEAST_GAP:.1%} for the worse prices of waiting"
    if not cash:
        return f"{about} {plain(round(100 * share, 2))}% of what is converted. That is {basis}"
    if horizon.repeats:
        cash *= _IN_A_YEAR[horizon.every] if horizon.every else Decimal(365 * DAY) / (horizon.cycle_us or DAY)
    saved, whole = (amount(Decimal(f"{each:.3g}"), unit) for each in (cash * share, cash))
    each_time = ", if each horizon has today's balance" * (config.position.from_balance and horizon.repeats)
    when = "a year" if horizon.repeats else "in this horizon"
    return f"{about} {saved} {when}, of about {whole} that is converted{each_time}. That is {basis}"
