"""What the engine gives back."""

from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.plan import Plan

Reason = Literal["threshold", "pace", "deadline", "finish"]
EventKind = Literal[
    "horizon_opened",
    "horizon_closed",
    "horizons_skipped",
    "bounds_left",
    "deadline_held",
    "feed_stale",
    "feed_healthy",
    "config_waiting",
    "config_applied",
    "warning",
    "reply",
]


class Order(msgspec.Struct, frozen=True, gc=False):
    horizon_start_us: int
    sequence: int  # from 1 in each horizon
    time_us: int
    symbol: str
    buying: bool
    quantity: Decimal
    cumulative_quantity: Decimal
    price: Decimal
    reason: Reason
    stale: bool = False  # the price is too old to set a limit by
    late: bool = False


class Fill(msgspec.Struct, frozen=True, gc=False):
    """An order's final outcome. The fee is in the quote currency."""

    horizon_start_us: int
    sequence: int
    quantity: Decimal
    price: Decimal
    fee: Decimal
    dust: bool = False  # what did not fill is too small for the exchange


def check_size(filled: Decimal, ordered: Decimal) -> None:
    """Raises ValueError for a report that cannot be true of its order."""
    if not 0 <= filled <= ordered:
        raise ValueError(f"it reports {filled:f} for an order of {ordered:f}")


class Event(msgspec.Struct, frozen=True):
    kind: EventKind
    time_us: int
    message: str
    horizon_start_us: int | None = None
    command_id: str | None = None
    ok: bool | None = None
    dust: Decimal | None = None


class Result(msgspec.Struct, frozen=True):
    """A closed horizon. Ratios compare prices before fees, which would cancel; `proceeds` is after them."""

    start_us: int
    end_us: int
    plan: Plan
    in_bounds: bool
    interrupted: bool  # paused or converted late, so the guarantee did not apply
    complete: bool  # it ran to its deadline
    best_price: float
    orders: int
    converted: Decimal
    dust: Decimal
    proceeds: Decimal
    fees: Decimal
    average_price: float
    ratio: float
    twap_ratio: float
    at_once_ratio: float
    at_deadline_ratio: float
    at_once_promise: float  # the share of the best price that converting at once ensured, within the bounds


Output = Order | Fill | Event | Result
