"""Child orders, which are our requests to an exchange, and the table of their states.

An order from the agent is a *parent*. It gets one final report, and the journal keeps it as an `OrderRecord`. Each
request that is made for it is a `ChildOrder`. A child is stored whole, as `pending_new`, before it leaves, and a parent
has at most one child that has not ended.

A child whose request has had no clear answer is `unknown`, and so is one that was `pending_new` at a crash or that
another executor may have sent. It is only ever looked up, and only evidence takes it out of that state: see `evidence`.
A child stays `open` or `partially_filled` until its figures are final, whatever the exchange calls it. So a child that
has ended can no longer trade, and all that it has traded is known.
"""

from decimal import Decimal
from typing import Literal

import msgspec
from msgspec.structs import replace

from agent.core.currencies import pair_of, units_of
from agent.core.lifecycle import LifeCycle
from agent.core.money import ZERO
from agent.executor.client_ids import client_id_of
from agent.executor.exchange import Execution, OrderRequest, Provisional, Working, charges_of, details_of
from agent.mqtt.messages import OrderMessage

ChildState = Literal[
    "none",
    "pending_new",
    "unknown",
    "open",
    "partially_filled",
    "pending_cancel",
    "filled",
    "cancelled",
    "expired",
    "rejected",
]
ChildEvent = Literal[
    "send",
    "adopt",
    "withhold",
    "no answer",
    "never arrived",
    "accepted",
    "part filled",
    "cancel",
    "filled",
    "cancelled",
    "rejected",
]
ENDED = ("filled", "cancelled", "expired", "rejected")

CHILD_STATES: LifeCycle[ChildState, ChildEvent] = LifeCycle(
    "a child order",
    {
        ("none", "send"): "pending_new",
        ("none", "adopt"): "unknown",  # another executor, or a journal that is lost, may have sent it
        ("pending_new", "withhold"): "none",  # the request never left, so there is nothing to keep
        ("pending_new", "no answer"): "unknown",
        ("pending_new", "accepted"): "open",
        ("pending_new", "part filled"): "partially_filled",
        ("pending_new", "filled"): "filled",
        ("pending_new", "cancelled"): "cancelled",  # as the unfilled part of an immediate-or-cancel order is
        ("pending_new", "rejected"): "rejected",
        ("unknown", "never arrived"): "expired",
        ("unknown", "accepted"): "open",
        ("unknown", "part filled"): "partially_filled",
        ("unknown", "filled"): "filled",
        ("unknown", "cancelled"): "cancelled",
        ("unknown", "rejected"): "rejected",
        ("open", "accepted"): "open",
        ("open", "part filled"): "partially_filled",
        ("open", "filled"): "filled",
        ("open", "cancelled"): "cancelled",
        ("open", "rejected"): "rejected",
        ("partially_filled", "part filled"): "partially_filled",
        ("partially_filled", "filled"): "filled",
        ("partially_filled", "cancelled"): "cancelled",
        ("open", "cancel"): "pending_cancel",
        ("partially_filled", "cancel"): "pending_cancel",
        ("pending_cancel", "accepted"): "pending_cancel",
        ("pending_cancel", "part filled"): "pending_cancel",  # a cancel can race a fill
        ("pending_cancel", "filled"): "filled",
        ("pending_cancel", "cancelled"): "cancelled",
        ("pending_cancel", "rejected"): "rejected",
    },
)


class ChildOrder(msgspec.Struct, frozen=True, kw_only=True):
    """One request to an exchange, with all that is known of it. Its fields are the keys of the journal."""

    parent_id: str
    number: int = 0  # among its parent's children, from 1. The journal gives it.
    client_id: str
    symbol: str
    side: str
    sent_us: int
    state: ChildState = "none"
    # What was asked for. It is not known of an order that was adopted, or that an earlier release has sent.
    amount: Decimal | None = None  # of the coin
    limit: Decimal | None = None
    time_in_force: Literal["ioc", "post_only"] = "ioc"
    is_whole: bool = False  # nothing has cut it down from its parent's quantity
    collar_binds: bool = False  # the collar, and not its parent's own limit, is what may keep it from filling
    balance: Decimal | None = None  # what was free before it, in the currency that it spends
    most_spent: Decimal = ZERO  # of that currency, with any fee that comes on top
    # What the exchange has said.
    exchange_id: str | None = None
    filled: Decimal = ZERO
    cost: Decimal = ZERO
    fee: Decimal = ZERO  # the worth of `charges` in the quote currency
    charges: dict[str, Decimal] = {}  # by the currency that each was charged in
    fees_known: bool = True
    note: str | None = None
    ended_us: int | None = None

    @classmethod
    def of(cls, order: OrderMessage, sent_us: int) -> "ChildOrder":
        """A child with no terms yet. Its client id follows from its parent, so that any executor can find it."""
        client_id = client_id_of(order)
        child = cls(parent_id=order.id, client_id=client_id, symbol=order.symbol, side=order.side, sent_us=sent_us)
        return replace(child, time_in_force="post_only") if order.post_only else child

    @property
    def request(self) -> OrderRequest:
        assert self.amount and self.limit
        return OrderRequest(self.client_id, self.side, self.amount, self.limit)

    @property
    def is_post_only(self) -> bool:
        return self.time_in_force == "post_only"

    @property
    def is_resting(self) -> bool:
        """Whether it is a post-only order that the exchange has accepted, and that is not known to have ended."""
        return self.is_post_only and self.state in ("open", "partially_filled", "pending_cancel")

    @property
    def currency(self) -> str:
        """The currency that it spends."""
        return units_of(self.symbol, self.side == "buy").given

    @property
    def has_ended(self) -> bool:
        return self.state in ENDED

    @property
    def is_full(self) -> bool:
        """Whether all of it has traded, so that no figure but the fee can grow."""
        return self.amount is not None and self.filled >= self.amount

    @property
    def traded(self) -> Decimal:
        """What it has traded, in its parent's unit."""
        return self.cost if self.side == "buy" else self.filled

    @property
    def spent(self) -> Decimal:
        """The most that it has taken out of the account, or may yet take, in the currency that it spends."""
        if not (self.has_ended and self.fees_known):
            return max(self.most_spent, self.traded)
        return self.traded + self.charges.get(self.currency, ZERO)

    def with_answer(self, answer: Execution | Working, *, take_figures: bool) -> "ChildOrder":
        """The child with the exchange's id from an answer, and perhaps with its figures. The state stays."""
        if isinstance(answer, Working):
            return replace(self, exchange_id=self.exchange_id or answer.reference)
        details = details_of(answer)
        child = replace(self, exchange_id=self.exchange_id or details.exchange_id)
        if details.is_post_only:  # which is news only of an order that we have found on the account
            child = replace(child, time_in_force="post_only")
        if not take_figures:
            return child
        return replace(
            child,
            amount=self.amount or (answer.amount if details.is_filled else None),
            filled=answer.amount,
            cost=answer.cost,
            fee=answer.fee,
            charges=charges_of(answer, pair_of(self.symbol).cash),
            fees_known=not isinstance(answer, Provisional),
            note=answer.note,
        )
