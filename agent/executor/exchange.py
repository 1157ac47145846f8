"""What the executor asks of an exchange."""

from collections.abc import Awaitable, Callable, Iterable
from decimal import Decimal
from typing import NamedTuple, Protocol, Self, runtime_checkable

from agent.core.errors import OtaError
from agent.core.limits import Limits


class ExchangeError(OtaError):
    """A request failed, and it is unknown whether the exchange acted on it. The text holds no key."""


class Refusal(ExchangeError):
    """The exchange surely did not act."""


class Throttled(Refusal):
    """A refusal that waiting will cure."""


class SendAborted(Throttled):
    """We stopped the request ourselves, just before it would have left."""


class Unreached(Throttled):
    """No connection could be made, so the request never left."""


class RateLimitWait(Throttled):
    """We did not make the request, since its turn has not come. `told` means that the exchange asked for the wait."""

    def __init__(self, cause: str, wait_s: float, told: bool = False) -> None:
        super().__init__(cause)
        self.wait_s, self.told = wait_s, told


class KeyRefusal(Refusal):
    """A refusal for the key, its rights, or the address that it is used from."""


class ClockRefusal(Refusal):
    """A refusal for the request's timestamp or nonce."""


class Unplaceable(Exception):
    """The order cannot be placed, and its report should say why."""

    def __init__(self, reason: str, *, dust: bool = False, exhausted: bool = False) -> None:
        super().__init__(reason)
        self.dust, self.exhausted = dust, exhausted


class MarketLimits(NamedTuple):
    step: Decimal
    price_step: Decimal
    min_quantity: Decimal
    min_notional: Decimal

    @classmethod
    def of(cls, limits: Limits) -> "MarketLimits":
        return cls(limits.step, limits.price_step, limits.min_quantity, limits.min_notional)


class OrderRequest(NamedTuple):
    """An immediate-or-cancel limit order."""

    client_id: str
    side: str
    amount: Decimal  # of the coin
    limit: Decimal


class Execution(NamedTuple):
    """An order's final outcome."""

    amount: Decimal
    cost: Decimal
    fee: Decimal  # in the quote currency
    note: str | None = None


class Itemised(Execution):
    """With the fees in the currencies that they were charged in. `fee` is only their worth in the quote currency."""

    charges: tuple[tuple[str, Decimal], ...] | None = None

    def charged(self, charges: Iterable[tuple[str, Decimal]]) -> Self:
        self.charges = tuple(charges)
        return self


def charges_of(execution: Execution, quote: str) -> dict[str, Decimal]:
    """By currency."""
    listed = execution.charges if isinstance(execution, Itemised) else None
    charges: dict[str, Decimal] = {}
    for currency, amount in ((quote, execution.fee),) if listed is None else listed:
        charges[currency] = charges.get(currency, Decimal(0)) + amount
    return {currency: amount for currency, amount in charges.items() if amount}


class Provisional(Itemised):
    """The order has ended, but the exchange has not listed all of its trades yet, so its figures may still grow."""


class Failed(Execution):
    """Nothing traded, for a cause other than the price, which `note` gives."""


class Working(NamedTuple):
    """The exchange has the order, and its outcome is still to be fetched."""

    reference: str


class Exchange(Protocol):
    def rules(self) -> Awaitable[MarketLimits]: ...

    def balance(self, currency: str) -> Awaitable[Decimal]:
        """What is free to trade."""

    def top_of_book(self) -> Awaitable[tuple[Decimal, Decimal]]: ...

    def place(self, ticket: OrderRequest) -> Awaitable[Execution | Working]: ...

    def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Awaitable[Execution | Working | None]:
        """None only if the exchange clearly says that it knows no such order. It never places anything."""


@runtime_checkable
class Withholding(Protocol):
    """An exchange whose requests can wait their turn. It asks `withholds`, if set, as each is about to leave."""

    withholds: Callable[[], bool] | None


@runtime_checkable
class Informative(Protocol):
    """An exchange that can be asked again what it allows and charges, and that paces its own requests."""

    known_limits: Limits | None  # the last answers
    known_fee: Decimal | None

    def limits(self) -> Awaitable[Limits]: ...

    def fee(self) -> Awaitable[Decimal | None]: ...

    def never_wait_longer(self, wait_s: float) -> None:
        """From now on, a request whose turn is further off raises Deferred."""
