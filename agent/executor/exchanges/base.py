"""What the adapters share: a ccxt client that can reach one host only, and errors that hold no key."""

import functools
import re
import time
from collections.abc import Awaitable, Callable
from decimal import Decimal
from email.utils import parsedate_to_datetime
from typing import Any, ClassVar, ParamSpec, TypeVar

from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError, excerpt
from agent.core.times import parse_duration
from agent.executor.exchange import (
    ClockRefusal,
    Exchange,
    ExchangeError,
    Execution,
    Refusal,
    Throttled,
    Withheld,
)
from agent.mqtt.settings import read_secret
from agent.venues.base import MALFORMED

try:
    import ccxt.async_support as ccxt
except ImportError:
    raise InputError(
        'live trading needs ccxt: install the package with its "live" extra, as in pip install ".[live]"'
    ) from None

P = ParamSpec("P")
T = TypeVar("T")


def number(value: object) -> Decimal:
    if not (amount := Decimal(str(value))).is_finite() or not 0 <= amount < 10**18 or 0 < amount < 1e-30:
        raise ValueError(value)
    return amount


def understood(method: Callable[P, Awaitable[T]]) -> Callable[P, Awaitable[T]]:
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


class Adapter(Exchange):
    name: ClassVar[str]
    url: ClassVar[str]
    sandbox_url: ClassVar[str | None] = None
    paths: ClassVar[dict[str, str]]  # ccxt's names for the APIs that we use, and their prefixes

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
        self.withholds: Callable[[], bool] | None = None
        self.on_date: Callable[[str], None] = lambda date: None  # is given the Date of each answer
        self.client = getattr(ccxt, self.name)(
            {"apiKey": key, "secret": secret, "timeout": parse_duration(settings.timeout) // 1000}
        )
        self.client.urls["api"] = {api: url.rstrip("/") + path for api, path in self.paths.items()}
        fetch, on_response = self.client.fetch, self.client.on_rest_response

        async def fenced(address: str, *arguments: Any, **keywords: Any) -> Any:
            if not address.startswith(url.rstrip("/") + "/"):
                raise Refusal(f"a request to another host than {url} was stopped")
            if self.withholds and self.withholds():
                raise Withheld("the order was held back")
            return await fetch(address, *arguments, **keywords)

        def noted(
            status: int, reason: str, address: str, method: str, headers: dict[str, str], body: str, *rest: Any
        ) -> Any:
            self.status, self.body = status, body
            if date := {name.lower(): value for name, value in headers.items()}.get("date"):
                self.skew_s = time.time() - parsedate_to_datetime(date).timestamp() - 0.5
                self.on_date(date)
            return on_response(status, reason, address, method, headers, body, *rest)

        self.client.fetch, self.client.on_rest_response = fenced, noted

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        """Only an answer that clearly refuses becomes a Refusal. Silence, a 5xx or anything odd does not."""
        self.status, self.body = 0, ""
        try:
            return await getattr(self.client, endpoint)(parameters)
        except ExchangeError:
            raise
        except Exception as error:  # noqa: BLE001  a bad key can fail anywhere in the signing code
            raise self._translated(error) from None

    def refused(self) -> bool:
        """Whether the last answer, which ccxt could not classify, is a clear refusal."""
        return False

    def _translated(self, error: Exception) -> ExchangeError:
        if not isinstance(error, ccxt.BaseError) and not self.status:
            return ExchangeError(
                f"the request could not be made ({type(error).__name__}); is the secret in the right form?"
            )
        text = self.body or re.sub(r"\?\S*", "", str(error))
        for secret in self._secrets:
            text = text.replace(secret, "***")
        said = f"{self.name} answered {self.status}: " if self.status else f"no answer ({type(error).__name__}): "
        said += excerpt(re.sub(r"[\w+/=-]{40,}", "***", text), 200)
        if not 0 < self.status < 500 or self.status == 408 or isinstance(error, ccxt.DuplicateOrderId):
            return ExchangeError(said)
        if isinstance(error, ccxt.InvalidNonce):
            return ClockRefusal(
                f"the clock or nonce was refused, with our clock {self.skew_s:+.0f} s from theirs; {said}"
            )
        if isinstance(error, ccxt.DDoSProtection | ccxt.RateLimitExceeded):
            return Throttled(said)
        if isinstance(error, ccxt.AuthenticationError):
            return Refusal(f"the keys were refused; {said}")
        sure = isinstance(error, ccxt.InsufficientFunds | ccxt.InvalidOrder | ccxt.BadRequest)
        return (Refusal if sure or self.refused() else ExchangeError)(said)


def total(executions: list[Execution]) -> Execution:
    """Client ids need not be unique. Whatever traded under one has traded."""
    amount, cost, fee = (
        sum(parts, Decimal(0)) for parts in zip(*(execution[:3] for execution in executions), strict=True)
    )
    return Execution(amount, cost, fee)
