"""What the engine gives back."""

from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.modes import TradeMode
from agent.core.money import ZERO
from agent.core.plan import ExpectedFrom, Plan
from agent.core.void import VoidCause, clause

Reason = Literal["threshold", "pace", "deadline", "finish"]
# converted: all of it is known to have traded, but for dust. short: some is known not to have.
# unconfirmed: an order has had no report, so only the account can tell.
Outcome = Literal["converted", "short", "unconfirmed"]
"""How a horizon has closed: `converted`, `short` or `unconfirmed`."""
# Why a rest was given up: give_up_after ran out, the balance did, the price stayed beyond the owner's limit, the owner
# abandoned or cancelled it, or the journal was replaced.
Cause = Literal["time", "balance", "abandon", "journal", "limit", "cancel"]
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
    "horizon_empty",
    "horizon_changed",
]


class Order(msgspec.Struct, frozen=True, gc=False):
    """An instruction to convert a quantity now, or to offer it in the book at its price."""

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
    rests_until_us: int | None = None  # set for a post-only order
    limit: Decimal | None = None  # the owner's own, on the price


class Cancel(msgspec.Struct, frozen=True, gc=False):
    """An instruction to take a resting order off the book. The order's final report follows."""

    horizon_start_us: int
    sequence: int


class Fill(msgspec.Struct, frozen=True, gc=False):
    """An order's final outcome. The fee is in the quote currency."""

    horizon_start_us: int
    sequence: int
    quantity: Decimal
    price: Decimal
    fee: Decimal
    dust: bool = False  # what did not fill is too small for the exchange
    complete: bool = False  # the market took all that was placed; only rounding or a better price left a remainder
    exhausted: bool = False  # the account has nothing left that could be traded
    maker: bool = False
    fee_saved: Decimal = ZERO  # against the taker's fee
    time_us: int | None = None  # of the end of a resting order in a replay
    deducted: Decimal | None = None  # the fees that the exchange has taken from what was obtained, if it has said
    fees_known: bool = True


class RecoveredTrade(msgspec.Struct, frozen=True):
    """A trade that the account shows and the agent's journal lacked. One of nothing says that its sequence is used."""

    fill: Fill
    time_us: int = 0
    symbol: str = ""
    buying: bool = False
    replaces: Order | None = None  # an order without a report that has the same id, and so will never be placed


def check_size(filled: Decimal, ordered: Decimal) -> None:
    """Raises ValueError for a report that cannot be true of its order."""
    if not 0 <= filled <= ordered:
        raise ValueError(f"it reports {filled:f} for an order of {ordered:f}")


class Event(msgspec.Struct, frozen=True):
    """Something to tell a person, or the reply to a command."""

    kind: EventKind
    time_us: int
    message: str
    horizon_start_us: int | None = None
    command_id: str | None = None
    ok: bool | None = None
    dust: Decimal | None = None
    outcome: Outcome | None = None
    unconverted: Decimal | None = None
    expected: float | None = None
    maker_share: float | None = None
    result: "Result | None" = None  # of the horizon that has closed
    expected_from: ExpectedFrom | None = None


class Result(msgspec.Struct, frozen=True):
    """A closed horizon. Ratios compare prices before fees, which would cancel; `proceeds` is after them.

    `converted`, `proceeds` and `fees` are what is known to have traded. If the outcome is unconfirmed, `average_price`
    and `ratio` also count unreported orders at their own prices. Both are 0 where there is nothing to work from.
    """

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
    outcome: Outcome = "converted"
    unconverted: Decimal = ZERO  # the quantity, less what is known to be converted
    cause: Cause | None = None
    mode: TradeMode | None = None  # where its fills came from; None in a replay, and before the first report
    maker_share: float = 0.0  # of what was converted
    fees_saved: Decimal = ZERO  # against the taker's fee, in the unit of `fees`
    counted_ratio: float | None = None  # `ratio` against the best price between the windows, where there were any
    target: Decimal | None = None  # if set, `proceeds` is what has arrived towards it
    carried_in: Decimal = ZERO
    carried_out: Decimal = ZERO  # what joins a later horizon
    voided_by: VoidCause | None = None
    unconverted_with_fee: Decimal | None = None  # set where the quantity was stated with the fee

    @property
    def rest(self) -> Decimal:
        """`unconverted` as its owner means it, and as messages tell it."""
        return self.unconverted if self.unconverted_with_fee is None else self.unconverted_with_fee

    @property
    def can_be_compared(self) -> bool:
        """Whether TWAP says anything of it. That of a cancelled horizon would need prices that had not come."""
        return self.cause != "cancel"

    @property
    def void_cause(self) -> str | None:
        """The first thing that voided its guarantee, as a clause, or None if nothing did."""
        if self.in_bounds and not self.interrupted:
            return None
        return clause(self.voided_by or ("other" if self.in_bounds else "bounds"))

    @property
    def shortfall(self) -> Decimal:
        """What is not known to have arrived of a target."""
        return ZERO if self.target is None or self.outcome == "converted" else max(ZERO, self.target - self.proceeds)

    @property
    def promised_ratio(self) -> float:
        """The ratio that the guarantee speaks of."""
        return self.ratio if self.counted_ratio is None else self.counted_ratio

    @property
    def needs_a_person(self) -> bool:
        """Whether something is left that its owner has not cancelled, or was given up without a report."""
        if self.outcome == "short":
            return self.cause != "cancel"
        return self.outcome == "unconfirmed" and self.cause is not None


Output = Order | Cancel | Fill | Event | Result
