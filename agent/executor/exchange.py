"""What the executor asks of an exchange."""

from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import NamedTuple, Protocol, runtime_checkable

from agent.core.errors import OtaError


class ExchangeError(OtaError):
    """A request failed, and it is unknown whether the exchange acted on it. The text holds no key."""


class Refusal(ExchangeError):
    """The exchange surely did not act."""


class Throttled(Refusal):
    """A refusal that waiting will cure."""


class Withheld(Throttled):
    """We stopped the request ourselves, just before it would have left."""


class ClockRefusal(Refusal):
    """A refusal for the request's timestamp or nonce."""


class MarketLimits(NamedTuple):
    step: Decimal
    price_step: Decimal
    min_quantity: Decimal
    min_notional: Decimal


class Ticket(NamedTuple):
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


class Working(NamedTuple):
    """The exchange has the order, and its outcome is still to be fetched."""

    reference: str


class Exchange(Protocol):
    def rules(self) -> Awaitable[MarketLimits]: ...

    def balance(self, currency: str) -> Awaitable[Decimal]:
        """What is free to trade."""

    def top_of_book(self) -> Awaitable[tuple[Decimal, Decimal]]: ...

    def place(self, ticket: Ticket) -> Awaitable[Execution | Working]: ...

    def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Awaitable[Execution | Working | None]:
        """None only if the exchange clearly says that it knows no such order. It never places anything."""


@runtime_checkable
class Withholding(Protocol):
    """An exchange whose requests can wait their turn. It asks `withholds`, if set, as each is about to leave."""

    withholds: Callable[[], bool] | None
