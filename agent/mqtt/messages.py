"""The payloads, as outside programs see them. Prices and amounts are decimal strings, and times are UTC."""

from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from agent.core.currencies import Units, units_of
from agent.core.errors import excerpt
from agent.core.modes import TradeMode
from agent.core.outputs import EventKind, Outcome, Reason
from agent.core.plan import ExpectedFrom
from agent.mqtt.topics import Mode

MAX_PAYLOAD_BYTES = 16_384

Amount = Annotated[str, Meta(pattern=r"^[0-9]{1,30}(\.[0-9]{1,60})?$", description="A decimal, without an exponent.")]
Time = Annotated[str, Meta(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$")]
Name = Annotated[str, Meta(min_length=1, max_length=128)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
PriceSource = Literal["venue", "this machine", "another address", "history", "synthetic"]


class Message(msgspec.Struct, frozen=True):
    """The base of all payloads. Readers ignore fields that they do not know, so that fields can be added."""


class Booked(Message, frozen=True, kw_only=True):
    """How far the agent's journal is known to hold the position's trades."""

    recovery: Name | None = None  # the id of the last recovery whose trades it has booked
    since: Time | None = None  # it has all trades of the horizons that began before this


class OrderContext(Message, frozen=True, kw_only=True):
    """What an executor needs to judge a live order. It travels in the order, which every executor may read."""

    journal: Name
    number: Count  # of this order among all that its journal has given
    horizon_end: Time
    horizon_quantity: Amount
    give_up_at: Time | None = None
    trades_in: TradeMode | None = None
    first_executor: Name | None = None
    executor: Name | None = None  # the journal of the one executor that may place it on an exchange
    recent_bid: Amount | None = None
    recent_ask: Amount | None = None
    keep: Amount | None = None  # the reserve that must stay in the account, if the quantity came from its balance
    budget: Amount | None = None  # what the horizon's purchases may cost in all, fees included
    min_gap_s: Annotated[float, Meta(ge=0, le=4e8)] | None = None  # since the last order that may have traded
    sole: bool = False  # its journal takes this for the only horizon that the position has ever had
    booked: Booked | None = None
    configured: Amount | msgspec.UnsetType = msgspec.UNSET  # the config's quantity, if the horizon's differs from that


class OrderMessage(Message, frozen=True, kw_only=True):
    """An order to convert `quantity` now, or with `post_only` to offer it in the book until `expires_at`. Delivery is
    at least once, and a repeat is the same bytes."""

    schema: Literal[1]
    id: Annotated[str, Meta(pattern=r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$")]
    mode: Mode
    agent: Name
    sequence: Annotated[int, Meta(ge=0)]
    horizon_start: Time
    time: Time
    expires_at: Time | None
    symbol: Name
    side: Literal["sell", "buy"]
    quantity: Amount
    cumulative_quantity: Amount
    price: Amount
    limit_price: Amount | None
    reason: Reason | Literal["recovered"]  # the latter only in a journal, for an order that is known by its trade
    unit: Name | None = None
    late: bool = False
    synthetic: bool = False
    context: OrderContext | msgspec.UnsetType = msgspec.UNSET
    post_only: bool | msgspec.UnsetType = msgspec.UNSET  # given only to an executor whose status says that it `rests`

    @property
    def compulsory(self) -> bool:
        return self.reason in ("deadline", "finish")

    @property
    def units(self) -> Units:
        return units_of(self.symbol, self.side == "buy")


class TradeDetails(Message, frozen=True, kw_only=True):
    """The exchange's own figures for an order that has traded. The fees stand apart from both legs."""

    venue: Name
    time: Time  # when the order was sent
    coins: Amount
    cash: Amount
    fees: dict[Name, Amount]  # by the currency that each was charged in
    fees_known: bool = True
    exchange_id: Name | None = None  # the exchange's own id of the order


class Recovered(Message, frozen=True, kw_only=True):
    """What a report needs beside its figures to stand alone, for an agent that may not know its order."""

    recovery: Name
    order: OrderMessage


class FillMessage(Message, frozen=True, kw_only=True):
    """An order's one final report. `quantity` is in the order's unit, and `fee` in the quote currency."""

    schema: Literal[1] = 1
    order_id: Name
    status: Literal["filled", "partial", "expired", "rejected"]
    quantity: Amount = "0"
    price: Amount | None = None
    fee: Amount | None = None
    time: Time | None = None
    reason: str | None = None
    dust: bool = False
    paper: bool = False
    mode: TradeMode | None = None
    exhausted: bool = False
    trade: TradeDetails | msgspec.UnsetType = msgspec.UNSET
    recovered: Recovered | msgspec.UnsetType = msgspec.UNSET
    maker: bool | msgspec.UnsetType = msgspec.UNSET
    fee_saved: Amount | msgspec.UnsetType = msgspec.UNSET  # against the taker's fee, in the quote currency

    @property
    def filled_in(self) -> TradeMode:
        return "paper" if self.paper else self.mode or "exchange"


class AlertMessage(Message, frozen=True, kw_only=True):
    """An alert: the executor needs a person's attention."""

    schema: Literal[1] = 1
    time: Time
    message: str
    order_id: Name | None = None
    key: Name | None = None  # the same for all alerts of one cause, where the executor gives that only now and then


class EventMessage(Message, frozen=True, kw_only=True):
    """Something that a person may want to know, or the reply to a command."""

    schema: Literal[1] = 1
    event: EventKind
    time: Time
    message: str
    horizon_start: Time | None = None
    command_id: str | None = None
    ok: bool | None = None
    dust: Amount | None = None
    synthetic: bool = False
    outcome: Outcome | None = None
    unconverted: Amount | None = None
    expected: float | None = None  # as in the plan of the horizon that has opened or closed
    expected_from: ExpectedFrom | None = None
    maker_share: float | None = None  # of what a closed horizon has converted
    converted: Amount | None = None  # what it has given,
    proceeds: Amount | None = None  # and what it has obtained after fees
    target: Amount | None = None
    carried_in: Amount | None = None
    carried_out: Amount | None = None


class StatusMessage(Message, frozen=True, kw_only=True):
    """Whether the sender is connected. `offline` is also its last will."""

    schema: Literal[1] = 1
    state: Literal["online", "offline"]


class AgentStatus(StatusMessage, frozen=True, kw_only=True):
    """Whether the agent is connected, and which process it is. `offline` is also its last will."""

    instance: Name | None = None
    since: Time | None = None
    served: bool = False  # the executor's latest orders are from this daemon's journal
    asking: bool = False  # from a daemon that is about to start: one that is running answers with its own status


class OrderWatermark(Message, frozen=True, kw_only=True):
    """How many orders an agent's journal has given, and until when their horizons last."""

    journal: Name | None
    orders: Count
    until: Time


class Balance(Message, frozen=True, kw_only=True):
    """What the account has free, in answer to the agent's `balance_request`."""

    request: Name
    unit: Name
    amount: Amount


class LastHorizon(Message, frozen=True, kw_only=True):
    """The latest horizon that has traded, as far as an executor knows it."""

    start: Time
    order_id: Name  # of its last trade
    traded: Amount
    unit: Name
    predates_journal: bool  # all of that was traded before the executor's journal was made


class RecoveryStatus(Message, frozen=True, kw_only=True):
    """A recovery: the trades that the agent must book before any further order of its is placed."""

    id: Name
    trades: Count  # of the reports on `fills` that bear this id
    orders: Count  # the highest number among the orders that the agent's journal has given
    sequences: dict[Time, Count]  # the highest that each of the latest horizons has used
    last: LastHorizon | None = None


class ExecutorStatus(StatusMessage, frozen=True, kw_only=True):
    """Whether the executor is connected, where it trades, and whom it serves. `offline` is also its last will."""

    mode: TradeMode | None = None
    journal: Name | None = None
    hears_state: bool = False
    serves: OrderWatermark | None = None
    fee: Amount | None = None  # the share that the account pays on a trade, if the exchange has told it
    balance: Balance | None = None
    recovers: bool = False  # it compares the journals with the account, and hands the agent the trades that it lacks
    recovery: RecoveryStatus | None = None
    rests: bool = False  # it places post-only orders, and cancels them as the agent's state says
    cap: Amount | None = None  # its own max_quantity and limit_price, which no command can loosen
    limit_price: Amount | None = None


class LastingMessage(Message, frozen=True, kw_only=True):
    """The share that is ensured, under a limit on the rate, of the best price that lasts for so many turns to order."""

    guarantee: float
    turns: int
    until: Time


class PlanMessage(Message, frozen=True, kw_only=True):
    """What was fixed at the horizon's first price."""

    low: Amount
    high: Amount
    prediction: Amount | None
    distrust: float
    robustness: float
    consistency: float
    guarantee: float
    promise: str
    cautions: list[str]
    lasting: LastingMessage | None = None
    expected: float | None = None  # a statistic: the share of the best price that is reached in `coverage` of horizons
    expected_from: ExpectedFrom | None = None  # its own record, or the table for coins that stands in for one
    beats_twap: bool | None = None  # whether the guarantee is more than the bounds alone prove of any way to convert
    coverage: float | None = None
    expectation: str | None = None  # that in words, or why it is not known
    after_costs: str | None = None  # what the fee and slippage leave of both shares, in words


class OpenAlert(Message, frozen=True, kw_only=True):
    """A fault that is still there, if it is `lasting`, and otherwise a warning from the last day."""

    time: Time
    message: str
    lasting: bool = False


class Cancellation(Message, frozen=True, kw_only=True):
    """A post-only order that is to leave the book and be reported. It is listed until its report has come."""

    order_id: Name
    passed: bool = False  # a later price has gone through it, so that on paper it has filled


class StateMessage(Message, frozen=True, kw_only=True):
    """Where the position stands. Fields about the horizon are null while none is open."""

    schema: Literal[1] = 1
    mode: Mode
    agent: Name
    time: Time
    symbol: Name
    side: Literal["sell", "buy"]
    strategy: str
    quantity: Amount
    unit: Name
    phase: Literal["waiting", "converting", "sold_out", "closed"]
    paused: bool
    feed: Literal["healthy", "stale"]
    price: Amount | None
    price_time: Time | None
    next_horizon_start: Time | None
    settlement: Literal["assumed", "confirmed"]
    awaited_orders: int
    settling_horizons: int
    horizon_start: Time | None = None
    deadline: Time | None = None
    plan: PlanMessage | None = None
    guarantee_holds: bool | None = None
    sold_share: float | None = None
    sold_quantity: Amount | None = None
    reserved_quantity: Amount | None = None
    average_price: Amount | None = None
    secured_price: Amount | None = None
    best_price: Amount | None = None
    next_trigger_price: Amount | None = None
    synthetic: bool = False
    confirmed_quantity: Amount | None = None
    unsettled_quantity: Amount | None = None
    claim: OrderWatermark | None = None
    trades_in: TradeMode | None = None
    first_executor: Name | None = None
    given_up: list[Time] = []
    given_up_through: Time | None = None  # every horizon that began then or earlier is given up too
    from_balance: bool = False  # if so, `quantity` is 0 while no horizon is open
    balance_request: Name | None = None  # set while a horizon is waiting for the executor to tell the balance
    venue: str | None = None
    prices_from: PriceSource | None = None
    executor: Literal["online", "offline"] | None = None  # null if none has been seen
    fills: TradeMode | None = None  # where the position trades, or with this executor will
    received: Amount | None = None  # what the open horizon's trades have brought, after the fees taken from that
    fees: dict[str, Amount] = {}  # what they have cost, by currency
    fees_known: bool = True
    alerts: list[OpenAlert] = []
    booked: Booked | None = None
    cancel: list[Cancellation] = []
    resting_quantity: Amount | None = None  # what is offered in the book, as a part of `reserved_quantity`
    resting_price: Amount | None = None
    maker_share: float | None = None  # of `sold_quantity`. These two are null unless the horizon's orders may rest.
    fees_saved: Amount | None = None  # in the unit of `received`
    remaining_quantity: Amount | None = None  # the most that the account has still to give for the open horizon
    stated_quantity: Amount | None = None  # `quantity` with the fee, where that is included
    configured_quantity: Amount | None = None  # in the config that it began under; null for a balance
    target: Amount | None = None  # if set, `quantity` is the most that may be given, and `sold_share` is of this
    limit_price: Amount | None = None  # of the latest horizon that has not closed
    carried_in: Amount | None = None
    carried: Amount | None = None  # what waits for a horizon with room for it
    joins_deposits: bool = False
    void_cause: str | None = None  # why `guarantee_holds` is false, as a clause such as "you paused"


class CommandMessage(Message, frozen=True, kw_only=True):
    """An operator's command, which is answered on `events`. One with an `id` is obeyed once; one with `horizon_start`
    only in that horizon."""

    schema: Literal[1] = 1
    command: Literal["pause", "resume", "finish", "abandon", "amend", "cancel"]
    id: Name | None = None
    horizon_start: Time | None = None
    expires_at: Time | None = None
    quantity: Amount | msgspec.UnsetType = msgspec.UNSET  # these two are for `amend`
    limit_price: Amount | msgspec.UnsetType | None = msgspec.UNSET  # null lifts the limit


class PredictionMessage(Message, frozen=True, kw_only=True):
    """A forecast of the best price in a horizon that has not opened yet: the next one, if none is named."""

    schema: Literal[1] = 1
    value: Amount | float
    horizon_start: Time | None = None
    id: Name | None = None


class PaceMessage(Message, frozen=True, kw_only=True):
    """The share that should be converted by now in the open horizon. The guard keeps it within the promise."""

    schema: Literal[1] = 1
    share: Amount | float
    horizon_start: Time | None = None
    id: Name | None = None


M = TypeVar("M", bound=Message)
encode = msgspec.json.Encoder().encode


class BadMessage(ValueError):
    """A payload that must not be acted on. The text is safe to log."""


def decode(payload: bytes, kind: type[M]) -> M:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadMessage(f"it has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES:,}")
    try:
        return msgspec.json.decode(payload, type=kind)
    except (ValueError, RecursionError) as error:
        raise BadMessage(excerpt(error, 160)) from None
