"""The payloads, as outside programs see them. Prices and amounts are decimal strings, and times are UTC.

The docstring under each field is its row in docs/mqtt.md, which `make docs` writes.
"""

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

    recovery: Name | None = None
    """The id of the last recovery whose trades it has booked."""
    since: Time | None = None
    """It has all trades of the horizons that began before this time."""


class OrderContext(Message, frozen=True, kw_only=True):
    """What an executor needs to judge a live order. It travels in the order, which every executor may read."""

    journal: Name
    """The random name of the agent's journal."""
    number: Count
    """The order's number among all that this journal has given."""
    horizon_end: Time
    """The horizon's deadline."""
    horizon_quantity: Amount
    """The horizon's whole quantity."""
    give_up_at: Time | None = None
    """When a `deadline` or `finish` order must no longer be placed, if ever."""
    trades_in: TradeMode | None = None
    """The state's field of this name, when the order was given."""
    first_executor: Name | None = None
    """The state's field of this name, when the order was given."""
    executor: Name | None = None
    """The journal of the one executor that may place it on an exchange. Null means the agent's first."""
    recent_bid: Amount | None = None
    """The median bid of the last two minutes, for the collar."""
    recent_ask: Amount | None = None
    """The median ask of the last two minutes."""
    keep: Amount | None = None
    """The reserve that must stay in the account, if the quantity came from its balance."""
    budget: Amount | None = None
    """What the horizon's purchases may cost in all, fees included."""
    min_gap_s: Annotated[float, Meta(ge=0, le=4e8)] | None = None
    """The seconds that must pass since the last order that may have traded."""
    sole: bool = False
    """True if its journal takes this for the only horizon that the position has ever had."""
    booked: Booked | None = None
    """How far the journal was known to hold the position's trades, when the order was given."""
    configured: Amount | msgspec.UnsetType = msgspec.UNSET
    """The quantity that the horizon began with. It is present only if that has changed."""


class OrderMessage(Message, frozen=True, kw_only=True):
    """An order to convert `quantity` now, or with `post_only` to offer it in the book until `expires_at`. Delivery is
    at least once, and a repeat is the same bytes."""

    schema: Literal[1]
    id: Annotated[str, Meta(pattern=r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$")]
    """The version 5 UUID of `AGENT/MODE/START/SEQUENCE` in the namespace `6f74612d-6167-456e-b42d-6f7264657273`, where
    START is the horizon's start in microseconds."""
    mode: Mode
    """`live` or `replay`, as in the topic."""
    agent: Name
    """The position's id."""
    sequence: Annotated[int, Meta(ge=0)]
    """The order's number in its horizon, counted from 1."""
    horizon_start: Time
    """When its horizon began."""
    time: Time
    """When it was given."""
    expires_at: Time | None
    """When it stops being valid. It is null in a `deadline` or `finish` order."""
    symbol: Name
    """The market, such as `BTC/USD`."""
    side: Literal["sell", "buy"]
    """`sell` or `buy`."""
    quantity: Amount
    """How much to convert. **That is coins when selling, but the cash to spend when buying.**"""
    cumulative_quantity: Amount
    """The sum of the horizon's orders so far. It can pass the position, since what did not fill is ordered again."""
    price: Amount
    """The price at which the agent decided."""
    limit_price: Amount | None
    """The worst price at which it may trade. It is null in a `deadline` or `finish` order if the agent's price is stale
    and the owner has set no limit."""
    reason: Reason | Literal["recovered"]
    """`threshold` if the guarantee demands it, `pace` if the pace suggests it, `deadline` if time has run out, or
    `finish` if the horizon was ended early. `recovered` marks an order that is known only by its trade."""
    unit: Name | None = None
    """The currency of `quantity`."""
    late: bool = False
    """True if it was given more than a second after its deadline, which voids the guarantee."""
    synthetic: bool = False
    """True if the prices are a replay's made-up ones."""
    context: OrderContext | msgspec.UnsetType = msgspec.UNSET
    """What an executor needs to judge it. A replay's orders have none."""
    post_only: bool | msgspec.UnsetType = msgspec.UNSET
    """Present, and true, only in a resting order."""

    @property
    def compulsory(self) -> bool:
        return self.reason in ("deadline", "finish")

    @property
    def units(self) -> Units:
        return units_of(self.symbol, self.side == "buy")


class TradeDetails(Message, frozen=True, kw_only=True):
    """The exchange's own figures for an order that has traded. The fees stand apart from both legs."""

    venue: Name
    """The exchange."""
    time: Time
    """When the order was sent."""
    coins: Amount
    """The coins that changed hands."""
    cash: Amount
    """The cash that changed hands."""
    fees: dict[Name, Amount]
    """The fees, by the currency that each was charged in."""
    fees_known: bool = True
    """False if there may be more fees."""
    exchange_id: Name | None = None
    """The exchange's own id of the order."""


class Recovered(Message, frozen=True, kw_only=True):
    """What a report needs beside its figures to stand alone, for an agent that may not know its order."""

    recovery: Name
    """The recovery's id."""
    order: OrderMessage
    """The order that has traded."""


class FillMessage(Message, frozen=True, kw_only=True):
    """An order's one final report. `quantity` is in the order's unit, and `fee` in the quote currency."""

    schema: Literal[1] = 1
    order_id: Name
    """The `id` of the order."""
    status: Literal["filled", "partial", "expired", "rejected"]
    """`filled`, `partial`, `expired` or `rejected`. A buy that got all of its coins is `filled`, even if it spent
    less."""
    quantity: Amount = "0"
    """How much traded, in the order's unit."""
    price: Amount | None = None
    """The average price of the trades."""
    fee: Amount | None = None
    """The fee, in the quote currency. It is null if it is not known, and the agent then books 0."""
    time: Time | None = None
    """When the report was made."""
    reason: str | None = None
    """An explanation of the outcome."""
    dust: bool = False
    """True if the order was too small to place."""
    paper: bool = False
    """True if the fill was simulated."""
    mode: TradeMode | None = None
    """`paper`, `sandbox` or `live`. A report with neither this nor `paper` counts as a real trade."""
    exhausted: bool = False
    """True if the account has nothing left. For a `deadline` or `finish` order, the agent then gives the horizon up."""
    trade: TradeDetails | msgspec.UnsetType = msgspec.UNSET
    """The exchange's own figures, for the statement and the tax files."""
    recovered: Recovered | msgspec.UnsetType = msgspec.UNSET
    """Present only in a recovery."""
    maker: bool | msgspec.UnsetType = msgspec.UNSET
    """Present, and true, only for a resting order that has traded."""
    fee_saved: Amount | msgspec.UnsetType = msgspec.UNSET
    """What the taker's fee would have cost more, in the quote currency."""

    @property
    def filled_in(self) -> TradeMode:
        return "paper" if self.paper else self.mode or "exchange"


class AlertMessage(Message, frozen=True, kw_only=True):
    """An alert: the executor needs a person's attention."""

    schema: Literal[1] = 1
    time: Time
    """When it was raised."""
    message: str
    """What is wrong, in words."""
    order_id: Name | None = None
    """The order that it concerns, if any."""
    key: Name | None = None
    """The same for all alerts of one lasting fault, and otherwise null."""


class EventMessage(Message, frozen=True, kw_only=True):
    """Something that a person may want to know, or the reply to a command."""

    schema: Literal[1] = 1
    event: EventKind
    """The kind of event."""
    time: Time
    """When it happened."""
    message: str
    """The event in words."""
    horizon_start: Time | None = None
    """The start of the horizon that it concerns."""
    command_id: str | None = None
    """In a `reply`, the `id` of the message that it answers."""
    ok: bool | None = None
    """In a `reply`, whether that message was accepted."""
    dust: Amount | None = None
    """A closed horizon's remainder that was too small to order."""
    synthetic: bool = False
    """True if the prices are a replay's made-up ones."""
    outcome: Outcome | None = None
    """A closed horizon's outcome: `converted`, `short` or `unconfirmed`."""
    unconverted: Amount | None = None
    """Its quantity, less what fill reports confirm."""
    expected: float | None = None
    """The expected share of the horizon that has opened or closed."""
    expected_from: ExpectedFrom | None = None
    """Where that share is from, as in the plan."""
    maker_share: float | None = None
    """The share of a closed horizon's trades that was made as a maker."""
    converted: Amount | None = None
    """What it has given."""
    proceeds: Amount | None = None
    """What it has obtained after fees."""
    target: Amount | None = None
    """Its target."""
    carried_in: Amount | None = None
    """What it took over from earlier horizons."""
    carried_out: Amount | None = None
    """What it has left to later ones."""


class StatusMessage(Message, frozen=True, kw_only=True):
    """Whether the sender is connected. `offline` is also its last will."""

    schema: Literal[1] = 1
    state: Literal["online", "offline"]
    """`online` or `offline`."""


class AgentStatus(StatusMessage, frozen=True, kw_only=True):
    """Whether the agent is connected, and which process it is. `offline` is also its last will."""

    instance: Name | None = None
    """A random name for this run of the agent."""
    since: Time | None = None
    """When that run began."""
    served: bool = False
    """True if the executor's latest orders are from this agent's journal."""
    asking: bool = False
    """True if an agent that is about to start asks whether another is running. Other programs should ignore such a
    message, which is not retained."""


class OrderWatermark(Message, frozen=True, kw_only=True):
    """How many orders an agent's journal has given, and until when their horizons last."""

    journal: Name | None
    """The name of the agent's journal."""
    orders: Count
    """How many orders it has given."""
    until: Time
    """Until when its horizons last."""


class Balance(Message, frozen=True, kw_only=True):
    """What the account has free, in answer to the agent's `balance_request`."""

    request: Name
    """The id of the request."""
    unit: Name
    """The currency."""
    amount: Amount
    """How much of it is free."""


class LastHorizon(Message, frozen=True, kw_only=True):
    """The latest horizon that has traded, as far as an executor knows it."""

    start: Time
    """When it began."""
    order_id: Name
    """The order of its last trade."""
    traded: Amount
    """How much it has traded."""
    unit: Name
    """The currency of that amount."""
    predates_journal: bool
    """True if all of that was traded before the executor's journal was made."""


class RecoveryStatus(Message, frozen=True, kw_only=True):
    """A recovery: the trades that the agent must book before any further order of its is placed."""

    id: Name
    """The recovery's id."""
    trades: Count
    """How many reports bear that id. The agent books them when it has all."""
    orders: Count
    """The highest `number` that the agent's journal has given."""
    sequences: dict[Time, Count]
    """The highest `sequence` of each recent horizon, by its start."""
    last: LastHorizon | None = None
    """The latest horizon that has traded."""


class ExecutorStatus(StatusMessage, frozen=True, kw_only=True):
    """Whether the executor is connected, where it trades, and whom it serves. `offline` is also its last will."""

    mode: TradeMode | None = None
    """`paper`, `sandbox` or `live`."""
    journal: Name | None = None
    """The random name of the executor's journal."""
    hears_state: bool = False
    """Whether the agent's state reaches it. If this stays false, check the access rules."""
    serves: OrderWatermark | None = None
    """The agent's journal that it serves, in the form of the state's `claim`."""
    fee: Amount | None = None
    """The share that the account pays on a trade, if the exchange has told it."""
    balance: Balance | None = None
    """The answer to the state's `balance_request`."""
    recovers: bool = False
    """Whether it reads the account, and hands the agent the trades that its journal lacks."""
    recovery: RecoveryStatus | None = None
    """The recovery that the agent has yet to book."""
    rests: bool = False
    """Whether it places resting orders, and cancels them as the state says."""
    cap: Amount | None = None
    """Its own `max_quantity`, which no command can raise."""
    limit_price: Amount | None = None
    """Its own `limit_price`, which no command can loosen."""


class LastingMessage(Message, frozen=True, kw_only=True):
    """The share that is ensured, under a limit on the rate, of the best price that lasts for so many turns to order."""

    guarantee: float
    """The share that is guaranteed of such a price."""
    turns: int
    """For how many turns to order the price must last."""
    until: Time
    """The time before which those turns must lie."""


class PlanMessage(Message, frozen=True, kw_only=True):
    """What was fixed at the horizon's first price."""

    low: Amount
    """The lower bound."""
    high: Amount
    """The upper bound."""
    prediction: Amount | None
    """The predicted best price."""
    distrust: float
    """How far the prediction is ignored, from 0 to 1."""
    robustness: float
    """The worst ratio that can occur inside the bounds."""
    consistency: float
    """The worst ratio if the prediction is right."""
    guarantee: float
    """The share of the best price that is proven."""
    promise: str
    """The guarantee and its condition, in words."""
    cautions: list[str]
    """Sentences on what weakens it."""
    lasting: LastingMessage | None = None
    """Under a limit on the rate, the guarantee against a price that lasts."""
    expected: float | None = None
    """The share of the best price that is reached in `coverage` of horizons. It is a statistic."""
    expected_from: ExpectedFrom | None = None
    """`record` if that is from the position's own record, or `table` if from the table for coins."""
    beats_twap: bool | None = None
    """Whether more is proven than of TWAP."""
    coverage: float | None = None
    """The share of horizons that `expected` is for."""
    expectation: str | None = None
    """The expected share in words, or why it is not known."""
    after_costs: str | None = None
    """What the fee and slippage leave of both shares, in words."""


class OpenAlert(Message, frozen=True, kw_only=True):
    """A fault that is still there, if it is `lasting`, and otherwise a warning from the last day."""

    time: Time
    """When it was raised."""
    message: str
    """What is wrong, in words."""
    lasting: bool = False
    """True for a fault that is still there."""


class Cancellation(Message, frozen=True, kw_only=True):
    """A post-only order that is to leave the book and be reported. It is listed until its report has come."""

    order_id: Name
    """The order's id."""
    passed: bool = False
    """True if a later price has gone through it, so that on paper it has filled."""


class StateMessage(Message, frozen=True, kw_only=True):
    """Where the position stands. Fields about the horizon are null while none is open."""

    schema: Literal[1] = 1
    mode: Mode
    """`live` or `replay`, as in the topic."""
    agent: Name
    """The position's id."""
    time: Time
    """When this state was made."""
    symbol: Name
    """The market."""
    side: Literal["sell", "buy"]
    """`sell` or `buy`."""
    strategy: str
    """The strategy's name."""
    quantity: Amount
    """The position. With a target, it is the most that may be given."""
    unit: Name
    """The currency of `quantity`."""
    phase: Literal["waiting", "converting", "sold_out", "closed"]
    """`waiting` before a horizon's first order, `converting` after it, `sold_out` once all is converted, and `closed`
    when it has ended."""
    paused: bool
    """Whether an operator has paused the agent."""
    feed: Literal["healthy", "stale"]
    """`healthy` or `stale`."""
    price: Amount | None
    """The last price."""
    price_time: Time | None
    """When that came."""
    next_horizon_start: Time | None
    """When the next horizon begins, or null if none will."""
    settlement: Literal["assumed", "confirmed"]
    """`assumed` or `confirmed`."""
    awaited_orders: int
    """The number of orders that wait for a fill report."""
    settling_horizons: int
    """The number of horizons that have ended, and have not closed yet."""
    horizon_start: Time | None = None
    """When the open horizon began."""
    deadline: Time | None = None
    """When it ends."""
    plan: PlanMessage | None = None
    """What was fixed at its first price."""
    guarantee_holds: bool | None = None
    """False if the guarantee is void, or while slippage or missed fills leave the agent short of it."""
    sold_share: float | None = None
    """The share that is converted, of the quantity or of the target."""
    sold_quantity: Amount | None = None
    """How much is converted. With assumed settlement, it includes orders that have no report."""
    reserved_quantity: Amount | None = None
    """How much is ordered and waits for a report."""
    average_price: Amount | None = None
    """The average price of `sold_quantity`."""
    secured_price: Amount | None = None
    """The average price if all the rest were converted at the worst bound."""
    best_price: Amount | None = None
    """The best price so far."""
    next_trigger_price: Amount | None = None
    """The price at which the strategy must give its next order."""
    synthetic: bool = False
    """True if the prices are a replay's made-up ones."""
    confirmed_quantity: Amount | None = None
    """How much fill reports confirm."""
    unsettled_quantity: Amount | None = None
    """What horizons that have ended still have to convert."""
    claim: OrderWatermark | None = None
    """What the agent's journal has ordered, by which a lost journal is noticed."""
    trades_in: TradeMode | None = None
    """The most real place in which the position has traded: `paper`, `sandbox` or `live`. It is `exchange` after
    reports that named no `mode`."""
    first_executor: Name | None = None
    """The journal of the first executor that was not on paper, or `unknown` if it had no name."""
    given_up: list[Time] = []
    """The starts of the last 16 horizons that were given up. Their orders must no longer be placed."""
    given_up_through: Time | None = None
    """Every horizon that began at or before this time is given up too."""
    from_balance: bool = False
    """Whether the quantity comes from the balance. If so, it is 0 while no horizon is open."""
    balance_request: Name | None = None
    """An id, while a horizon waits for the executor to tell the balance."""
    venue: str | None = None
    """The config's venue."""
    prices_from: PriceSource | None = None
    """`venue`, `this machine` or `another address`, or in a replay `history` or `synthetic`."""
    executor: Literal["online", "offline"] | None = None
    """`online` or `offline`, or null if none has been seen. One whose fills are refused counts as offline."""
    fills: TradeMode | None = None
    """Like `trades_in`, but it also counts what the executor has said of itself."""
    received: Amount | None = None
    """What the open horizon's reported trades have brought, after the fees that were taken from it."""
    fees: dict[str, Amount] = {}
    """What they have cost, by currency."""
    fees_known: bool = True
    """False if there may be more fees."""
    alerts: list[OpenAlert] = []
    """Up to six open alerts."""
    booked: Booked | None = None
    """How far the journal is known to hold the position's trades."""
    cancel: list[Cancellation] = []
    """The resting orders that are to leave the book."""
    resting_quantity: Amount | None = None
    """The part of `reserved_quantity` that is offered in the book."""
    resting_price: Amount | None = None
    """The price at which it is offered."""
    maker_share: float | None = None
    """The share of `sold_quantity` that traded as a maker. It is null unless orders may rest."""
    fees_saved: Amount | None = None
    """The fees that this has saved, in the unit of `received`."""
    remaining_quantity: Amount | None = None
    """The most that the account has still to give for the open horizon."""
    stated_quantity: Amount | None = None
    """`quantity` with the fee, where that is included."""
    configured_quantity: Amount | None = None
    """The quantity in the config that the horizon began under. It is null for a balance."""
    target: Amount | None = None
    """The open horizon's target."""
    limit_price: Amount | None = None
    """The owner's limit in the latest horizon that has not closed. An executor holds every order to it."""
    carried_in: Amount | None = None
    """What the open horizon has taken over."""
    carried: Amount | None = None
    """What is carried over, and waits for a horizon with room for it."""
    joins_deposits: bool = False
    """Whether deposits join the open horizon."""
    void_cause: str | None = None
    """Why the guarantee is void for good, as a clause such as "you paused". It is null if it is not void."""
    guarantee_standing: Literal["proven", "behind", "void"] | None = None
    """`void` is final. `behind` lasts while slippage or missed fills leave the agent short of the guarantee, and no
    report is due. Otherwise it is `proven`."""
    unsettled_unreported: Amount | None = None
    """The part of `unsettled_quantity` that is ordered and has no report."""
    unsettled_limit: Amount | None = None
    """The owner's limit, while it holds back the rest of a horizon that has ended."""


class CommandMessage(Message, frozen=True, kw_only=True):
    """An operator's command, which is answered on `events`. One with an `id` is obeyed once; one with `horizon_start`
    only in that horizon."""

    schema: Literal[1] = 1
    command: Literal["pause", "resume", "finish", "abandon", "amend", "cancel"]
    """`pause`, `resume`, `finish`, `abandon`, `amend` or `cancel`."""
    id: Name | None = None
    """A name of your choice, which the reply repeats. None of the last 64 is obeyed again."""
    horizon_start: Time | None = None
    """If given, the command is obeyed only in that horizon."""
    expires_at: Time | None = None
    """If given, it is obeyed only until then."""
    quantity: Amount | msgspec.UnsetType = msgspec.UNSET
    """For `amend`, the open horizon's whole quantity."""
    limit_price: Amount | msgspec.UnsetType | None = msgspec.UNSET
    """For `amend`, the new limit. Null lifts it."""


class PredictionMessage(Message, frozen=True, kw_only=True):
    """A forecast of the best price in a horizon that has not opened yet: the next one, if none is named."""

    schema: Literal[1] = 1
    value: Amount | float
    """The best price that you expect."""
    horizon_start: Time | None = None
    """A time in the horizon that it is for, at most 128 horizons ahead."""
    id: Name | None = None
    """A name of your choice, which the reply repeats."""


class PaceMessage(Message, frozen=True, kw_only=True):
    """The share that should be converted by now in the open horizon. The guard keeps it within the promise."""

    schema: Literal[1] = 1
    share: Amount | float
    """The share of the position, from 0 to 1."""
    horizon_start: Time | None = None
    """The start of the horizon that it is for."""
    id: Name | None = None
    """A name of your choice. Without one, only a refusal gets a reply."""


M = TypeVar("M", bound=Message)
encode = msgspec.json.Encoder().encode
"""Writes a message as a payload."""


class BadMessage(ValueError):
    """A payload that must not be acted on. The text is safe to log."""


def decode(payload: bytes, kind: type[M]) -> M:
    """Checks a payload, and reads it as a message of that kind."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadMessage(f"it has {len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES:,}")
    try:
        return msgspec.json.decode(payload, type=kind)
    except (ValueError, RecursionError) as error:
        raise BadMessage(excerpt(error, 160)) from None
