"""What the adapters share: a ccxt client that can reach one host only, and errors that hold no key."""

import functools
import re
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, ClassVar, ParamSpec, TypeVar

import aiohttp

from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError, excerpt
from agent.core.limits import Limits
from agent.core.times import parse_duration
from agent.executor.exchange import (
    ClockRefusal,
    Exchange,
    ExchangeError,
    Execution,
    Itemised,
    KeyRefusal,
    MarketLimits,
    OrderRequest,
    Provisional,
    Refusal,
    SendAborted,
    Throttled,
    Unreached,
)
from agent.executor.exchanges.rate_limit import Bucket, RateLimiter
from agent.mqtt.settings import read_secret
from agent.plumbing.backoff import retry_after_s
from agent.plumbing.clock import header_time_s
from agent.venues.base import MALFORMED
from agent.venues.http import why_unreached
from agent.venues.limits import number

try:
    import ccxt.async_support as ccxt
except ImportError:
    raise InputError(
        'live trading needs ccxt: install the package with its "live" extra, as in pip install ".[live]"'
    ) from None

__all__ = ["Adapter", "Levels", "P", "Rights", "T", "are_all_listed", "levels", "number", "total", "understood"]

P = ParamSpec("P")
T = TypeVar("T")
Levels = list[tuple[Decimal, Decimal]]  # prices and amounts, the best first
BAN_S, LONGEST_BAN_S = 120, 3 * 86400  # Binance's shortest and longest


def understood(method: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """An answer of an unexpected shape leaves the outcome unknown."""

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


class Adapter(Exchange):
    name: ClassVar[str]
    url: ClassVar[str]
    sandbox_url: ClassVar[str | None] = None
    paths: ClassVar[dict[str, str]]  # ccxt's names for the APIs that we use, and their prefixes
    rates: ClassVar[dict[str, Bucket]] = {"public": Bucket(5, 1), "private": Bucket(10, 5)}
    rights_needed: ClassVar[str] = "to view the account and to trade"
    # Patterns for the body of an error. ccxt's own classes are not used for these, since it mistakes several.
    says_unknown: ClassVar[str] = r"(?i)duplicate"
    says_throttled: ClassVar[str] = r"(?i)rate.?limit|too many requests"
    says_bad_key: ClassVar[str] = r"(?!)"
    says_bad_clock: ClassVar[str] = r"(?!)"

    def __init__(self, symbol: str, settings: ExecutorSettings) -> None:
        self.base, self.quote = symbol.split("/")
        url = settings.api_url or (self.sandbox_url if settings.sandbox else self.url)
        if url is None:
            raise InputError(f"{self.name} has no sandbox that trades; start with a small max_quantity instead")
        self.address = url
        key, secret = (
            (read_secret(variable, file) or "").strip().replace("\\n", "\n")
            for variable, file in ((settings.key_env, settings.key_file), (settings.secret_env, settings.secret_file))
        )
        if not (key and secret):
            raise InputError(
                f"no API key: set {settings.key_env} and {settings.secret_env}, or [executor] key_file and secret_file"
            )
        self._secrets = [key, secret, *(line for line in secret.split() if len(line) > 12)]
        self.skew_s = 0.0  # our clock less the exchange's, as of its last answer
        self.status, self.body = 0, ""
        self.known_limits: Limits | None = None
        self.known_fee: Decimal | None = None
        self.pacer = RateLimiter(self.rates)
        self.withholds: Callable[[], bool] | None = None
        self.on_date: Callable[[str], None] = lambda date: None  # is given the Date of each answer
        self.on_answer: Callable[[str, str, int, str], None] | None = None  # its method, address, status and body
        timeout_ms = parse_duration(settings.timeout) // 1000
        self.client = getattr(ccxt, self.name)(
            {"apiKey": key, "secret": secret, "timeout": timeout_ms, "enableRateLimit": False}
        )
        self.client.urls["api"] = {api: url.rstrip("/") + path for api, path in self.paths.items()}
        self._fetch, self._on_response = self.client.fetch, self.client.on_rest_response
        self.client.fetch, self.client.on_rest_response = self._fenced, self._noted

    # What each exchange answers in its own way

    async def read_limits(self) -> Limits:
        """An adapter that was written before this existed has only `rules`."""
        return Limits(*await self.rules())

    async def read_fee(self) -> Decimal | None:
        """The share that this account pays on an order that trades at once."""
        return None

    async def depth(self) -> tuple[Levels, Levels]:
        """The bids and the asks, as far as one request goes."""
        raise ExchangeError(f"the depth of {self.name}'s book cannot be read")

    async def rights(self, probe: OrderRequest) -> Rights:
        """It places nothing. `probe` is an order that could not fill, for an exchange that can check one."""
        return Rights()

    async def check_sight(self) -> str | None:
        """Raises KeyRefusal if look-ups would miss new orders in silence. May give a warning instead."""
        return None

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
        if (fee := await self.read_fee()) is not None and fee >= Decimal("0.1"):
            raise ExchangeError(f"{self.name} gave a fee of {fee:%}, which cannot be right")
        self.known_fee = fee
        return fee

    def never_wait_longer(self, wait_s: float) -> None:
        self.pacer.longest_wait_s = wait_s

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        """Only an answer that clearly refuses becomes a Refusal. Silence, a 5xx or anything odd does not."""
        self.status, self.body = 0, ""
        bucket, cost = self.charge(endpoint)
        await self.pacer.take(bucket, cost)
        try:
            return await getattr(self.client, endpoint)(parameters)
        except ExchangeError:
            raise
        except Exception as error:  # noqa: BLE001  a bad key can fail anywhere in the signing code
            translated = self._translated(error)
            if type(translated) is Throttled:
                self.pacer.note_exhausted(bucket)
            raise translated from None

    async def may_trade(self, check: Awaitable[object]) -> Rights:
        """From the answer to an order that the exchange checks and does not place."""
        try:
            await check
        except KeyRefusal as refusal:
            return Rights(trade=False, why=str(refusal))
        except (Throttled, ClockRefusal):
            return Rights()
        except Refusal:  # over its size or price, so the key itself has passed, unless there is no such request
            return Rights(trade=None if self.status in (403, 404, 405) else True)
        except ExchangeError:
            return Rights()
        return Rights(trade=True)

    async def _fenced(self, address: str, *arguments: Any, **keywords: Any) -> Any:
        if not address.startswith(self.address.rstrip("/") + "/"):
            raise Refusal(f"a request to another host than {self.address} was stopped")
        if self.withholds and self.withholds():
            raise SendAborted("the order was held back")
        return await self._fetch(address, *arguments, **keywords)

    def _noted(
        self, status: int, reason: str, address: str, method: str, headers: dict[str, str], body: str, *rest: Any
    ) -> Any:
        self.status, self.body = status, body
        named = {name.lower(): value for name, value in headers.items()}
        if (sent_s := header_time_s(named.get("date"))) is not None:
            self.skew_s = time.time() - sent_s - 0.5
            self.on_date(named["date"])
        if status >= 400:
            usual_s, now_s = BAN_S if status == 418 else 0, time.time() - self.skew_s
            self.wait_as_told(retry_after_s(named.get("retry-after"), usual_s, LONGEST_BAN_S, now_s))
        if self.on_answer:
            self.on_answer(method, address, status, body)
        return self._on_response(status, reason, address, method, headers, body, *rest)

    def wait_as_told(self, wait_s: float) -> None:
        """No request of any kind leaves until then, since each would lengthen a ban."""
        self.pacer.stay_silent(min(wait_s, LONGEST_BAN_S))

    def _translated(self, error: Exception) -> ExchangeError:
        if not isinstance(error, ccxt.BaseError | OSError) and not self.status:
            return ExchangeError(
                f"the request could not be made ({type(error).__name__}); is the secret in the right form?"
            )
        status, body, said = self.status, self.body, self._in_safe_words(error)
        if not status and isinstance(error.__cause__, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
            return Unreached(f"cannot connect to {self.address}: {why_unreached(error.__cause__, self.address)}")
        is_clear = 400 <= status < 500 or (0 < status < 300 and self.refused())
        if not is_clear or status in (408, 409, 499) or re.search(self.says_unknown, body):
            return ExchangeError(said)
        if re.search(self.says_bad_clock, body):
            return ClockRefusal(
                f"the clock or nonce was refused, with our clock {self.skew_s:+.0f} s from theirs; {said}"
            )
        if status in (418, 429) or re.search(self.says_throttled, body):
            return Throttled(said)
        if status == 401 or re.search(self.says_bad_key, body):
            return KeyRefusal(f"the keys were refused; {said}")
        if status == 451:
            return Refusal(f"{self.name} does not serve the country that this machine is in; {said}")
        return Refusal(said)

    def without_secrets(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text

    def _in_safe_words(self, error: Exception) -> str:
        text = self.without_secrets(self.body or re.sub(r"\?\S*", "", str(error)))
        said = f"{self.name} answered {self.status}: " if self.status else f"no answer ({type(error).__name__}): "
        return said + excerpt(re.sub(r"[\w+/=-]{40,}", "***", text), 200)


def levels(rows: Any, price: str | int = 0, amount: str | int = 1) -> Levels:
    return [(number(row[price]), number(row[amount])) for row in rows]


def are_all_listed(amount: Decimal, trades: Any, key: str) -> bool:
    """Whether an order's trades add up to what it has traded. `key` names a trade's amount."""
    return sum(number(trade.get(key, amount)) for trade in trades) >= amount


def total(executions: list[Execution]) -> Execution:
    """Client ids need not be unique. Whatever traded under one has traded."""
    if len(executions) == 1:
        return executions[0]
    amount, cost, fee = (
        sum(parts, Decimal(0)) for parts in zip(*(execution[:3] for execution in executions), strict=True)
    )
    whole = (Provisional if any(isinstance(each, Provisional) for each in executions) else Itemised)(amount, cost, fee)
    listed = [each.charges for each in executions if isinstance(each, Itemised) and each.charges is not None]
    return whole.charged(charge for charges in listed for charge in charges) if listed else whole
