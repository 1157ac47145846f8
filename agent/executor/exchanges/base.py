"""What the adapters share: which answers are clear refusals, and errors that hold no key."""

import contextlib
import copy
import functools
import math
import re
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple, ParamSpec, Self, TypeVar

import aiohttp

from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError, excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO
from agent.executor.exchange import (
    ClockRefusal,
    ExchangeError,
    Execution,
    Itemised,
    KeyRefusal,
    MarketApi,
    MarketLimits,
    NotOffered,
    OrderDetails,
    OrderRequest,
    Provisional,
    Refusal,
    RestingRequest,
    SendAborted,
    Throttled,
    Unreached,
    Withdrawal,
    Working,
    WouldCross,
    details_of,
)
from agent.executor.exchanges.client import ApiClient, LibraryError
from agent.executor.exchanges.listing import signed_number
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.candles import http_date
from agent.venues.http import why_unreached
from agent.venues.limits import number

__all__ = [
    "Adapter",
    "Fees",
    "Levels",
    "P",
    "Rights",
    "T",
    "are_all_listed",
    "levels",
    "lifetime_s",
    "maker_fee",
    "number",
    "total",
    "trades_exceed",
    "understood",
    "untraded",
]

P = ParamSpec("P")
T = TypeVar("T")
Levels = list[tuple[Decimal, Decimal]]  # prices and amounts, the best first
LONGEST_ID = 128  # that a fill report can carry
SIGNINGS = 3  # of one request. After two replies with another time, the client's clock has followed it.
ABSURD_FEE = Decimal("0.1")
SPARE_WITHIN_S = 3
LIFETIMES_S = 6, 28 * 86400  # the least and the most. Kraken takes from 5 s to a month, and Coinbase states no bounds.
_CROSSED = r"(?i)post.?only(?!.?mode)|WouldTake"
_OF_THE_ORDER = r"(?i)filter failure|insufficient|minimum|precision|tick.?size|too.(small|large)|volume|price"
RIGHT_WITHIN_S = 3  # a clock that is this near the exchange's is not why a nonce is refused
_USUAL_END = r"(?i)user|requested|expire"


def understood(method: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """A decorator that turns an answer of an unexpected shape into an unknown outcome."""

    @functools.wraps(method)
    async def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return await method(*arguments, **keywords)
        except MALFORMED as error:
            raise ExchangeError(
                f"the exchange's answer was not understood ({type(error).__name__} in {method.__name__})"
            ) from None

    return wrapper


@dataclass
class Rights:
    """What a key may do. None means that the exchange would not say."""

    trade: bool | None = None
    withdraw: bool | None = None
    why: str = ""  # the exchange's words, if it may not trade
    cancel: bool | None = None  # where that is a right of its own
    look_up: bool | None = None  # where the exchange says so, which spares trying it
    barred: str = ""  # the exchange's words, if the account may not trade this market whatever the key's rights
    doubt: str = ""  # a sentence on anything else that may keep it from trading


class Fees(NamedTuple):
    """The shares that an account pays on an order that trades at once, and on one that has rested."""

    taker: Decimal | None = None
    maker: Decimal | None = None

    @classmethod
    def of(cls, taker: Decimal, read_maker: Callable[[], Decimal]) -> "Fees":
        """The fees in a reply. A maker's fee that is missing or absurd is unknown, and a rebate counts as no fee."""
        with contextlib.suppress(*MALFORMED):
            if abs(maker := read_maker()) < ABSURD_FEE:
                return cls(taker, max(ZERO, maker))
        return cls(taker)


class Adapter(MarketApi):
    """One market on one exchange, reached through the client of an API key."""

    name: ClassVar[str]
    url: ClassVar[str]
    sandbox_url: ClassVar[str | None] = None
    paths: ClassVar[dict[str, str]]  # ccxt's names for the APIs that we use, and their prefixes
    rates: ClassVar[dict[str, Bucket]] = {"public": Bucket(5, 1), "private": Bucket(10, 5)}
    look_up_charge: ClassVar[tuple[str, float]] = "private", 1  # of an order whose id we have, as `charge` gives it
    rights_needed: ClassVar[str] = "to view the account and to trade"
    # Patterns for the body of an error. ccxt's own classes are not used for these, since it mistakes several.
    says_unknown: ClassVar[str] = r"(?i)duplicate"
    says_throttled: ClassVar[str] = r"(?i)rate.?limit|too many requests"
    says_bad_key: ClassVar[str] = r"(?!)"
    says_bad_clock: ClassVar[str] = r"(?!)"
    says_would_cross: ClassVar[str] = r"(?!)"
    says_barred: ClassVar[str] = r"(?!)"  # the account may not trade the market
    expires_orders: ClassVar[bool] = False  # a post-only order ends by itself after its lifetime
    has_nonce: ClassVar[bool] = False  # its requests are counted, and not only dated
    elsewhere: ClassVar[str] = ""  # where to trade in a country that it does not serve
    price_band: Decimal | None = None  # how far from the market it takes an order, as a share, if it has said

    def __init__(self, symbol: str, settings: ExecutorSettings) -> None:
        url = settings.api_url or (self.sandbox_url if settings.sandbox else self.url)
        if url is None:
            raise InputError(f"{self.name} has no sandbox that trades; start with a small max_quantity instead")
        self.api = ApiClient(self.name, url, self.paths, self.rates, settings)
        self.client = self.api.ccxt
        self._must_abort: Callable[[], bool] | None = None
        self._set_market(symbol)

    def for_market(self, symbol: str) -> Self:
        """The adapter of another market of the same account. The two share their client."""
        other = copy.copy(self)
        other._set_market(symbol)
        return other

    def _set_market(self, symbol: str) -> None:
        self.base, self.quote = symbol.split("/")
        self.known_limits = self.known_fee = self.known_maker_fee = None

    @property
    def status(self) -> int:
        """The HTTP status of the last reply, or 0 if there was none."""
        return self.api.status

    @property
    def body(self) -> str:
        return self.api.body

    @property
    def skew_s(self) -> float:
        """This machine's clock less the exchange's."""
        return self.api.clock.skew_s

    # What each exchange answers in its own way

    async def read_limits(self) -> Limits:
        """The market's limits. An adapter that was written for version 0.1.0 has only `rules`."""
        return Limits(*await self.rules())

    async def read_fees(self) -> Fees:
        return Fees()

    async def rest(self, ticket: RestingRequest) -> Execution | Working:
        """Places a post-only order."""
        raise NotOffered(str(self.cannot_rest))

    async def depth(self) -> tuple[Levels, Levels]:
        """The bids and the asks, as far as one request goes."""
        raise ExchangeError(f"the depth of {self.name}'s book cannot be read")

    async def rights(self, probe: OrderRequest) -> Rights:
        """What the key may do. It places nothing. `probe` is an order that could not fill, for an exchange to check."""
        return Rights()

    async def check_sight(self) -> str | None:
        """Raises KeyRefusal if look-ups would miss new orders in silence. May give a warning instead."""
        return None

    async def read_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        raise NotOffered(f"{self.name} does not list the account's withdrawals")

    def refused(self) -> bool:
        """Whether the last answer is a clear refusal although its HTTP status says all is well."""
        return False

    def charge(self, endpoint: str) -> tuple[str, float]:
        """The bucket of `rates` that a request counts against, and by how much."""
        return "public" if "public" in endpoint.lower() else "private", 1

    # The same for all

    async def limits(self) -> Limits:
        self.known_limits = await self.read_limits()
        return self.known_limits

    async def rules(self) -> MarketLimits:
        return MarketLimits.of(await self.limits())

    async def fee(self) -> Decimal | None:
        fee, maker = await self.read_fees()
        if fee is not None and fee >= ABSURD_FEE:
            raise ExchangeError(f"{self.name} gave a fee of {fee:%}, which cannot be right")
        self.known_fee, self.known_maker_fee = fee, maker
        return fee

    async def balance(self, currency: str) -> Decimal:
        """What is free. An adapter gives either this or `funds`."""
        return (await self.funds(currency)).free

    async def list_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """Raises NotOffered if the key lacks the right, which is optional. It does not ask again then, since an
        exchange may lock a key that is often refused."""
        if self.api.why_no_withdrawals is None:
            try:
                return await self.read_withdrawals(currency, since_us)
            except (NotOffered, KeyRefusal) as refusal:
                self.api.why_no_withdrawals = f"{self.name} does not show withdrawals to this key ({refusal})"
        raise NotOffered(self.api.why_no_withdrawals)

    async def call_for_list(self, endpoint: str, *, is_first: bool = True, **parameters: Any) -> Any:
        """Asks for a page of a list. Only the answer for its first page can say that there is no such list."""
        try:
            return await self.call(endpoint, **parameters)
        except Refusal as refusal:
            if is_first and (self.status == 404 or re.search(r"(?i)unknown method", self.body)):
                raise NotOffered(str(refusal)) from None
            raise

    async def read_time(self) -> None:
        """Measures the exchange's time by a request that needs no key, unless it has asked for silence."""
        if not self.api.limiter.told_s:
            self.api.note_date(await http_date(self.api.address))

    def never_wait_longer(self, wait_s: float) -> None:
        self.api.limiter.longest_wait_s = wait_s

    @property
    def spare_look_ups(self) -> float:
        bucket, cost = self.look_up_charge
        return self.api.limiter.room(bucket, SPARE_WITHIN_S) // cost

    async def place_unless(self, request: OrderRequest, must_abort: Callable[[], bool]) -> Execution | Working:
        with self._aborting_if(must_abort):
            return await self.place(request)

    async def rest_unless(self, request: RestingRequest, must_abort: Callable[[], bool]) -> Execution | Working:
        if self.cannot_rest:  # though the probe, which is watched by its owner, may place such an order
            raise NotOffered(self.cannot_rest)
        with self._aborting_if(must_abort):
            return await self.rest(request)

    @contextlib.contextmanager
    def _aborting_if(self, must_abort: Callable[[], bool]) -> Iterator[None]:
        self._must_abort = must_abort
        try:
            yield
        finally:
            self._must_abort = None

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        """Makes a request. One that is refused and turns out to have borne the wrong time is signed and made again.

        A parameter that depends on the time is given as a function.
        """
        for _ in range(SIGNINGS - 1):
            try:
                return await self._call_once(endpoint, parameters)
            except Refusal as refusal:
                if isinstance(refusal, Throttled) or not self.api.signed_by_a_wrong_clock:
                    raise
        return await self._call_once(endpoint, parameters)

    async def _call_once(self, endpoint: str, parameters: dict[str, Any]) -> Any:
        """Makes one request. Only an answer that clearly refuses is a Refusal, and never silence or a 5xx."""
        self.api.status, self.api.body = 0, ""
        bucket, cost = self.charge(endpoint)
        await self.api.limiter.take(bucket, cost)
        if self._must_abort and self._must_abort():
            raise SendAborted("the order was held back")
        try:
            answer = await self.api.request(endpoint, {k: v() if callable(v) else v for k, v in parameters.items()})
        except Exception as error:  # noqa: BLE001  a bad key can fail anywhere in the signing code
            translated = self._translated(error)
            if type(translated) is Throttled:
                self.api.limiter.note_exhausted(bucket)
            raise translated from None
        if 300 <= self.status < 400:
            raise ExchangeError(f"{self.name} answered {self.status}, a redirect, which is not followed with a key")
        self.api.has_signed |= "public" not in endpoint.lower()
        return answer

    async def may_trade(self, check: Awaitable[object]) -> Rights:
        """Whether the key may trade, from the answer to an order that the exchange checks and does not place."""
        try:
            await check
        except (Throttled, ClockRefusal):
            return Rights()
        except Refusal as refusal:
            if re.search(self.says_barred, self.body):
                return Rights(barred=str(refusal))
            if isinstance(refusal, KeyRefusal):
                return Rights(trade=False, why=str(refusal))
            if self.status in (403, 404, 405):  # there is no such request
                return Rights()
            if re.search(_OF_THE_ORDER, self.body):  # so the key and the account have passed
                return Rights(trade=True)
            return Rights(doubt=f"a trial order, which was not to be placed, was refused; {refusal}")
        except ExchangeError:
            return Rights()
        return Rights(trade=True)

    def _translated(self, error: Exception) -> ExchangeError:
        if not isinstance(error, LibraryError | OSError) and not self.status:
            return ExchangeError(
                f"the request could not be made ({type(error).__name__}); is the secret in the right form?"
            )
        status, body, said = self.status, self.body, self._in_safe_words(error)
        if not status and isinstance(error.__cause__, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
            return Unreached(
                f"cannot connect to {self.api.address}: {why_unreached(error.__cause__, self.api.address)}"
            )
        is_clear = 400 <= status < 500 or (0 < status < 300 and self.refused())
        if not is_clear or status in (408, 409, 499) or re.search(self.says_unknown, body):
            return ExchangeError(said)
        if re.search(self.says_would_cross, body):
            return WouldCross(said)
        if re.search(self.says_bad_clock, body):
            if self.has_nonce and abs(self.skew_s) <= RIGHT_WITHIN_S:
                return ClockRefusal(
                    f"the nonce was refused although the clock is right, so another program uses this key, or has used "
                    f"it with larger nonces. If this lasts, make a new key for ota-agent alone; {said}"
                )
            return ClockRefusal(
                f"the clock or nonce was refused, with our clock {self.skew_s:+.0f} s from theirs; {said}"
            )
        if status in (418, 429) or re.search(self.says_throttled, body):
            return Throttled(said)
        if status == 401 or re.search(self.says_bad_key, body):
            doubt = f". {self.api.key_doubt}" if self.api.key_doubt and not self.api.has_signed else ""
            return KeyRefusal(f"the keys were refused; {said}{doubt}")
        if status == 451:
            return Refusal(f"{self.name} does not serve the country that this machine is in{self.elsewhere}; {said}")
        return Refusal(said)

    def _in_safe_words(self, error: Exception) -> str:
        text = self.api.without_secrets(self.body or re.sub(r"\?\S*", "", str(error)))
        said = f"{self.name} answered {self.status}: " if self.status else f"no answer ({type(error).__name__}): "
        return said + excerpt(re.sub(r"[\w+/=-]{40,}", "***", text), 200)


def levels(rows: Any, price: str | int = 0, amount: str | int = 1) -> Levels:
    return [(number(row[price]), number(row[amount])) for row in rows]


def lifetime_s(ticket: RestingRequest) -> int:
    """The whole seconds after which the exchange is to end an order."""
    least_s, most_s = LIFETIMES_S
    return math.ceil(min(max(least_s, ticket.lifetime_s), most_s))


def maker_fee(value: object) -> Decimal:
    """What a post-only order has paid. A rebate counts as no fee."""
    return max(ZERO, signed_number(value))


def untraded(name: str, cause: str | None, details: OrderDetails) -> Execution:
    """The outcome of a post-only order that has ended without a trade. That is no failure, whatever the cause."""
    note = None
    if cause and re.search(_CROSSED, cause):
        note = "it would have crossed the spread"
    elif cause and not re.search(_USUAL_END, cause):
        note = f"{name} cancelled it: {excerpt(cause, 200)}"
    return Itemised(ZERO, ZERO, ZERO, note).of_order(details)


def are_all_listed(amount: Decimal, trades: Any, key: str) -> bool:
    """Whether an order's trades add up to what it has traded. `key` names a trade's amount."""
    return sum(number(trade.get(key, amount)) for trade in trades) >= amount


def trades_exceed(amount: Decimal, trades: Any, key: str) -> bool:
    """Whether an order's trades add up to more than it is said to have traded, so that its own figures lag."""
    return sum(number(trade.get(key, 0)) for trade in trades) > amount


def total(executions: list[Execution]) -> Execution:
    """The sum of the orders that bear one client id, which need not be unique. Its id is the ids of those that have
    traded, with commas between them, unless a report has no room for them."""
    if len(executions) == 1:
        return executions[0]
    amount, cost, fee = (
        sum(parts, Decimal(0)) for parts in zip(*(execution[:3] for execution in executions), strict=True)
    )
    whole = (Provisional if any(isinstance(each, Provisional) for each in executions) else Itemised)(amount, cost, fee)
    missing = sum((it.size or 0) - each.amount for each in executions if (it := details_of(each)).is_filled and it.size)
    ids = [
        it.exchange_id for each in executions if (it := details_of(each)).exchange_id and (each.amount or it.is_filled)
    ]
    joined = ",".join(ids)
    whole.of_order(OrderDetails(joined if 0 < len(joined) <= LONGEST_ID else None, missing > 0, amount + missing))
    listed = [each.charges for each in executions if isinstance(each, Itemised) and each.charges is not None]
    return whole.charged(charge for charges in listed for charge in charges) if listed else whole
