"""The owner's limit on the price. No order is given beyond it, not even at the deadline."""

from collections.abc import Callable
from decimal import Decimal

from agent.core.currencies import pair_of
from agent.core.horizon import Horizon, PriceLimit
from agent.core.money import readable
from agent.core.outputs import Event, Output, Reason
from agent.core.times import DAY, MINUTE, NEVER, SECOND, format_duration

WARNING_US = 3 * DAY  # before the deadline, or a quarter of the horizon if that is less
# How its warnings begin.
HOLDING, SPOILING = "Your limit is holding an order back", "Your limit would spoil the deadline"


def set_limit(horizon: Horizon, price: Decimal | None, now_us: int) -> None:
    """Sets a horizon's limit, or with None lifts it. What the last one held back is tried again."""
    if horizon.ended and is_holding(horizon) and not horizon.given_up:
        horizon.retry_us = now_us
    warning_us = max(now_us + 1, horizon.end_us - min(WARNING_US, horizon.length_us // 4))
    horizon.limit = PriceLimit(price, warning_us) if price else None


def beyond(price: Decimal, buying: bool) -> str:
    """What a limit forbids, in words that follow "nothing is"."""
    return f"{'bought above' if buying else 'sold below'} {readable(float(price))}"


def is_holding(horizon: Horizon) -> bool:
    """Whether the limit has held back the last attempt at its compulsory conversion."""
    return bool(horizon.limit and horizon.limit.retry_us)


def holds_back(
    horizon: Horizon, now_us: int, price: float, reason: Reason, emit: Callable[[Output], None], is_blind: bool = False
) -> bool:
    """Whether the limit forbids an order that is about to be given. The owner is told the first time.

    A live deadline that `is_blind` has no price to go by. Its order goes out, and the limit in it leaves the decision
    to the exchange. That is not done where an order is assumed to fill.
    """
    if (limit := horizon.limit) is None:
        return False
    if horizon.is_within_limit(price) or (is_blind and not horizon.assumed):
        limit.retry_us = 0
        return False
    if reason != "pace":
        horizon.interrupt("limit")
    if reason in ("deadline", "finish"):
        limit.retry_us = now_us + _look_every_us(horizon)
    if not limit.has_held:
        limit.has_held = True
        message = (
            f"{HOLDING}: {_standing(horizon, price)}. {horizon.stated_rest(assuming=True)} "
            "waits for a better price, even past the deadline, so the guarantee may no longer hold."
        )
        emit(Event("warning", now_us, message, horizon.start_us))
    return True


def look_ahead(horizon: Horizon, now_us: int, price: float) -> Event | None:
    """The warning that the limit would spoil the deadline at this price, if it would. It is given once."""
    assert horizon.limit
    if horizon.is_within_limit(price) or not horizon.has_rest or now_us >= horizon.end_us:
        is_last = (next_us := now_us + _look_every_us(horizon)) >= horizon.end_us
        horizon.limit.warning_us = NEVER if is_last else next_us
        return None
    horizon.limit.warning_us = NEVER
    seconds = max(1, round((horizon.end_us - now_us) / SECOND))
    message = (
        f"{SPOILING}, which is in {format_duration(seconds * SECOND)}: "
        f"{_standing(horizon, price)}. Unless the price comes back, {horizon.stated_rest(assuming=True)} stays "
        "unconverted. To change the limit, edit [position] limit_price and start again, or run `ota ctl amend "
        "--limit-price PRICE`."
    )
    return Event("warning", now_us, message, horizon.start_us)


def _look_every_us(horizon: Horizon) -> int:
    return max(1, min(MINUTE, horizon.length_us // 100))


def _standing(horizon: Horizon, price: float) -> str:
    assert horizon.limit
    cash = pair_of(horizon.symbol).cash
    forbidden = beyond(horizon.limit.price, horizon.buying)
    return f"the price is {readable(price)} {cash}, and nothing is {forbidden} {cash}"
