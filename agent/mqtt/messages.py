"""The payloads, as outside programs see them. Prices and amounts are decimal strings, and times are UTC."""

from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from agent.core.errors import excerpt
from agent.core.outputs import EventKind, Reason
from agent.mqtt.topics import Mode

MAX_PAYLOAD_BYTES = 16_384

Amount = Annotated[str, Meta(pattern=r"^[0-9]{1,30}(\.[0-9]{1,60})?$", description="A decimal, without an exponent.")]
Time = Annotated[str, Meta(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)$")]
Name = Annotated[str, Meta(min_length=1, max_length=128)]


class Message(msgspec.Struct, frozen=True):
    """Readers ignore fields that they do not know, so that fields can be added."""


class OrderMessage(Message, frozen=True, kw_only=True):
    """Convert `quantity` now. Delivery is at least once, and a repeat is the same bytes."""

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
    reason: Reason
    unit: Name | None = None
    late: bool = False
    synthetic: bool = False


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


class AlertMessage(Message, frozen=True, kw_only=True):
    """The executor needs a person's attention."""

    schema: Literal[1] = 1
    time: Time
    message: str
    order_id: Name | None = None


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


class StatusMessage(Message, frozen=True, kw_only=True):
    """Whether the sender is connected. `offline` is also its last will."""

    schema: Literal[1] = 1
    state: Literal["online", "offline"]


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


class CommandMessage(Message, frozen=True, kw_only=True):
    """Answered on `events`. One with an `id` is obeyed once; one with `horizon_start` only in that horizon."""

    schema: Literal[1] = 1
    command: Literal["pause", "resume", "finish"]
    id: Name | None = None
    horizon_start: Time | None = None
    expires_at: Time | None = None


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
