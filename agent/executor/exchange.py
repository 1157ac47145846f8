"""What the executor asks of an exchange, the answers that it can get, and the ways in which a request can fail."""

import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple, Protocol, Self

from agent.core.errors import OtaError
from agent.core.limits import Limits
from agent.core.money import ZERO


class ExchangeError(OtaError):
    """A failed request, of which it is unknown whether the exchange acted on it. The text holds no key."""


class Refusal(ExchangeError):
    """A failed request on which the exchange surely did not act."""


class Throttled(Refusal):
    """A refusal that waiting will cure."""


class SendAborted(Throttled):
    """A request that we stopped ourselves, just before it would have left."""


class Unreached(Throttled):
    """A request that never left, since no connection could be made."""


class RateLimitWait(Throttled):
    """A request that we did not make, since its turn has not come. It is `told` if the exchange asked for that."""

    def __init__(self, cause: str, wait_s: float, told: bool = False) -> None:
        super().__init__(cause)
        self.wait_s, self.told = wait_s, told


class KeyRefusal(Refusal):
    """A refusal for the key, its rights, or the address that it is used from."""


class HistoryWithheld(KeyRefusal):
    """A refusal to show the account's orders, which no right of the key would cure."""


class ClockRefusal(Refusal):
    """A refusal for the request's timestamp or nonce."""


class WouldCross(Refusal):
    """A refusal of a post-only order because it would have traded at once. That is in the ordinary course."""


class NotOffered(Refusal):
    """A refusal that says that the exchange has no such request, so that asking again is of no use."""


class MarketLimits(NamedTuple):
    """A market's limits in the form that `Exchange.rules` has had since version 0.1.0. All else uses `Limits`."""

    step: Decimal
    price_step: Decimal
    min_quantity: Decimal
    min_notional: Decimal

    @classmethod
    def of(cls, limits: Limits) -> "MarketLimits":
        return cls(limits.step, limits.price_step, limits.min_quantity, limits.min_notional)


class Funds(NamedTuple):
    """What an account has of one currency."""

    free: Decimal
    held: Decimal = ZERO  # for open orders and withdrawals, from which it may come back
    aside: str = ""  # what it has beside those and cannot trade, in words such as "5 BTC is in a vault"


class OrderRequest(NamedTuple):
    """An immediate-or-cancel limit order."""

    client_id: str
    side: str
    amount: Decimal  # of the coin
    limit: Decimal


class RestingRequest(NamedTuple):
    """A post-only limit order, which the exchange is to end by itself after `lifetime_s`, or its own least."""

    client_id: str
    side: str
    amount: Decimal  # of the coin
    limit: Decimal
    lifetime_s: float


class Execution(NamedTuple):
    """An order's final outcome."""

    amount: Decimal
    cost: Decimal
    fee: Decimal  # in the quote currency
    note: str | None = None


class OrderDetails(NamedTuple):
    """What an exchange says of an order beside its figures, as far as it says it."""

    exchange_id: str | None = None
    is_filled: bool = False  # its status is the exchange's word for an order that has traded in full
    size: Decimal | None = None  # the amount that was ordered
    is_post_only: bool = False


class Itemised(Execution):
    """An outcome with the order's details, and with the fees in the currencies that they were charged in. `fee` is only
    their worth in the quote currency."""

    charges: tuple[tuple[str, Decimal], ...] | None = None
    details = OrderDetails()

    def charged(self, charges: Iterable[tuple[str, Decimal]]) -> Self:
        self.charges = tuple(charges)
        return self

    def of_order(self, details: OrderDetails) -> Self:
        self.details = details
        return self


def details_of(execution: Execution) -> OrderDetails:
    return execution.details if isinstance(execution, Itemised) else OrderDetails()


def has_fee(execution: Execution) -> bool:
    listed = execution.charges if isinstance(execution, Itemised) else None
    return bool(execution.fee) if listed is None else any(amount for _, amount in listed)


def charges_of(execution: Execution, quote: str) -> dict[str, Decimal]:
    """An outcome's fees, by currency."""
    listed = execution.charges if isinstance(execution, Itemised) else None
    charges: dict[str, Decimal] = {}
    for currency, amount in ((quote, execution.fee),) if listed is None else listed:
        charges[currency] = charges.get(currency, Decimal(0)) + amount
    return {currency: amount for currency, amount in charges.items() if amount}


class Provisional(Itemised):
    """The outcome of an order whose trades the exchange has not all listed yet, so that its figures may still grow."""


class Failed(Execution):
    """The outcome of an order that traded nothing, for a cause other than the price, which `note` gives."""


class Working(NamedTuple):
    """An order that the exchange has, and whose outcome is still to be fetched."""

    reference: str


class ListedOrder(NamedTuple):
    """An order in the account's list, whoever has placed it."""

    exchange_id: str
    client_id: str | None
    symbol: str
    side: str
    time_us: int  # when it was placed
    size: Decimal  # of the coin, as it was ordered
    limit: Decimal  # 0 if it has none
    outcome: Execution | Working  # `Provisional` if the list leaves out its fees, which `look_up` then gives


class OrderPage(NamedTuple):
    """The part of the account's list that one request gives, and the cursor for the next part, if there is one."""

    orders: list[ListedOrder]
    cursor: object = None


class Withdrawal(NamedTuple):
    """An amount that has left the account, or is about to."""

    exchange_id: str
    currency: str
    amount: Decimal
    time_us: int


class Exchange(Protocol):
    """The least that the executor needs of one market on an exchange."""

    def rules(self) -> Awaitable[MarketLimits]: ...

    def balance(self, currency: str) -> Awaitable[Decimal]:
        """What is free to trade."""

    def top_of_book(self) -> Awaitable[tuple[Decimal, Decimal]]: ...

    def place(self, ticket: OrderRequest) -> Awaitable[Execution | Working]: ...

    def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Awaitable[Execution | Working | None]:
        """What has become of an order, or None if the exchange clearly says that it knows no such order."""


class MarketApi(Exchange):
    """All that the executor asks of one market on an exchange. The defaults are for one that offers only `Exchange`."""

    request_lifetime_s: float = 0  # for how long the exchange accepts a request after it was signed
    charges_in_coin: bool | None = None  # whether a sale's fee is taken in the sold coin, or None if only a trade tells
    known_limits: Limits | None = None  # the last answers to `limits` and `fee`
    known_fee: Decimal | None = None
    known_maker_fee: Decimal | None = None  # `fee` reads this too
    cannot_rest: str | None = "it takes no post-only orders from us"  # None where the next three requests are offered

    async def limits(self) -> Limits:
        return Limits(*await self.rules())

    async def fee(self) -> Decimal | None:
        """The share that the account pays on an order that trades at once, if the exchange tells it."""
        return None

    async def funds(self, currency: str) -> Funds:
        return Funds(await self.balance(currency))

    async def place_unless(self, request: OrderRequest, must_abort: Callable[[], bool]) -> Execution | Working:
        """Places an order. After any wait for its turn, it raises SendAborted if `must_abort` says so."""
        return await self.place(request)

    async def rest_unless(self, request: RestingRequest, must_abort: Callable[[], bool]) -> Execution | Working:
        """Places a post-only order, as `place_unless` does. One that would cross raises WouldCross, or ends as a plain
        `Execution` of nothing. So does one that is cancelled or expires. While it is in the book, it is `Working`."""
        raise NotOffered(str(self.cannot_rest))

    async def cancel(self, reference: str, age_s: float) -> None:
        """Asks for one order to be cancelled. Neither success nor failure says what it has traded, or that it has
        ended: only `look_up` does."""
        raise NotOffered(str(self.cannot_rest))

    async def list_open_orders(self, symbols: Sequence[str]) -> list[ListedOrder]:
        """The orders in these markets that `list_orders` may leave out because they have not ended."""
        return []

    @property
    def spare_look_ups(self) -> float:
        """How many look-ups the rate limit would let through within the next three seconds."""
        return math.inf

    async def list_orders(self, symbols: Sequence[str], since_us: int, cursor: object = None) -> OrderPage:
        """One page of the account's orders in these markets, by one request. After a failure, the same cursor can be
        given again. The pages together hold every order that was placed since then and has ended, and may hold others
        too, or one twice. A list that may be incomplete raises ExchangeError."""
        raise NotOffered("this exchange does not list the account's orders")

    async def list_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """The latest withdrawals of a currency since then."""
        raise NotOffered("this exchange does not list the account's withdrawals")

    def never_wait_longer(self, wait_s: float) -> None:
        """Makes a request whose turn in the rate limit is further off raise RateLimitWait."""


class PlainMarket(MarketApi):
    """A `MarketApi` around an object that offers only `Exchange`, such as one of a user's own."""

    def __init__(self, exchange: Exchange, rules: MarketLimits) -> None:
        self._exchange, self._rules, self.known_limits = exchange, rules, Limits(*rules)

    async def rules(self) -> MarketLimits:
        return self._rules

    async def balance(self, currency: str) -> Decimal:
        return await self._exchange.balance(currency)

    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        return await self._exchange.top_of_book()

    async def place(self, ticket: OrderRequest) -> Execution | Working:
        return await self._exchange.place(ticket)

    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        return await self._exchange.look_up(client_id, reference, sent_us)
