"""A market's steps, minimums, largest sizes and status, as each exchange publishes them. No key is needed."""

import asyncio
import contextlib
import math
import re
from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import Any, NamedTuple

import aiohttp
import msgspec

from agent.core.errors import OtaError, excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO
from agent.plumbing.backoff import retry_after_s
from agent.plumbing.failures import origin
from agent.venues import load_venue
from agent.venues.base import MALFORMED, UnknownSymbol
from agent.venues.candles import Blocked, CandleError
from agent.venues.exchanges.kraken import REST_NAMES
from agent.venues.http import NO_ANSWER, TrafficRecorder, open_session, read_body, why_unreached
from agent.venues.via_ccxt import CcxtVenue

# How Binance, Kraken, Gemini and Coinbase say that they have no such market.
_DENIAL = r"-1121\b|Unknown asset pair|InvalidSymbol|Product \S+ not supported|ProductID is invalid"


class NoLimits(OtaError):
    """The error for limits that the exchange has not given. It may have asked for `wait_s` of silence."""

    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class NotListed(NoLimits):
    """The error for limits of a market that the exchange says it does not have."""

    def __init__(self, denial: UnknownSymbol) -> None:
        super().__init__(str(denial).rstrip("."))
        self.denial = denial


class LimitsCache:
    """The last limits that an exchange has given for one market, and the one place that asks for them again."""

    def __init__(self, fetch: Callable[[], Awaitable[Limits]], limits: Limits | None = None) -> None:
        """Makes a cache for one market. `fetch` raises NoLimits if it gets none. `limits` are those that have just been
        read, if any."""
        self._fetch, self.limits, self._now_s = fetch, limits, asyncio.get_running_loop().time
        self._asked_s = self._now_s() if limits else -math.inf
        self._failure: NoLimits | None = None

    async def get(self, max_age_s: float) -> Limits:
        """The outcome of a request that is at most so old. A failure is kept too, which bounds the rate of requests."""
        silent_s = self._failure.wait_s if self._failure else 0
        if self._now_s() - self._asked_s >= max(max_age_s, silent_s):
            try:
                self.limits, self._failure = await self._fetch(), None
            except NoLimits as error:
                self._failure = error
            self._asked_s = self._now_s()
        if self._failure:
            raise self._failure.with_traceback(None)  # or it would keep the local variables of every caller
        assert self.limits
        return self.limits


def number(value: object) -> Decimal:
    if not (amount := Decimal(str(value))).is_finite() or not 0 <= amount < 10**18 or 0 < amount < 1e-30:
        raise ValueError(value)
    return amount


def _step(value: object) -> Decimal:
    if not (step := number(value)):
        raise ValueError(value)
    return step.normalize()


def _largest(value: object) -> Decimal | None:
    return number(value or 0) or None


def _decimals(count: Any) -> Decimal:
    return _step(Decimal(1).scaleb(-int(count)))


def _closed(status: object, *closed: str) -> str | None:
    """The market's status, if it is one in which no order is taken. A status that we have never heard of does not stop
    an order. The exchange can still refuse it."""
    return excerpt(status, 40) if str(status).lower() in closed else None


def binance_limits(answer: Any) -> Limits:
    (market,) = answer["symbols"]
    filters = {each["filterType"]: each for each in market["filters"]}
    lot, value = filters["LOT_SIZE"], filters.get("NOTIONAL") or filters["MIN_NOTIONAL"]
    return Limits(
        _step(lot["stepSize"]),
        number(filters["PRICE_FILTER"]["tickSize"]).normalize(),
        number(lot["minQty"]),
        number(value["minNotional"]),
        _largest(lot.get("maxQty")),
        _largest(value.get("maxNotional")),
        _closed(market.get("status"), "halt", "break", "end_of_day", "pre_trading", "post_trading", "cancel_only"),
    )


def bitstamp_limits(market: Any) -> Limits:
    return Limits(
        _decimals(market["base_decimals"]),
        _decimals(market["counter_decimals"]),
        number(market.get("minimum_order_amount") or 0),
        number(market["minimum_order_value"]),
        _largest(market.get("maximum_order_amount")),
        _largest(market.get("maximum_order_value")),
        _closed(market.get("trading"), "disabled"),
    )


def coinbase_limits(product: Any) -> Limits:
    flags = (flag for flag in ("trading_disabled", "is_disabled", "cancel_only", "post_only") if product.get(flag))
    return Limits(
        _step(product["base_increment"]),
        _step(product.get("price_increment") or product["quote_increment"]),
        number(product["base_min_size"]),
        number(product["quote_min_size"]),
        _largest(product.get("base_max_size")),
        _largest(product.get("quote_max_size")),
        next(flags, None) or _closed(product.get("status"), "offline", "delisted"),
    )


def gemini_limits(details: Any) -> Limits:
    """The limits in Gemini's answer. Here tick_size is the step of the amount, not of the price."""
    return Limits(
        _step(details["tick_size"]),
        _step(details["quote_increment"]),
        number(details["min_order_size"]),
        ZERO,
        closed=_closed(details.get("status"), "closed", "cancel_only", "post_only"),
    )


def kraken_limits(answer: Any) -> Limits:
    (pair,) = answer["result"].values()
    return Limits(
        _decimals(pair["lot_decimals"]),
        _step(pair["tick_size"]),
        number(pair["ordermin"]),
        number(pair["costmin"]),
        closed=_closed(pair.get("status"), "cancel_only", "post_only", "delisted", "maintenance", "work_in_progress"),
    )


class LimitsRequest(NamedTuple):
    """The request for a market's limits, with the way to read its answer."""

    path: str
    query: dict[str, str | int]
    read: Callable[[Any], Limits]


def limits_request(venue: str, symbol: str) -> LimitsRequest | None:
    """The request for a market's limits, or None for a venue that is not one of our own."""
    base, quote = symbol.split("/")
    pair, kraken_pair = base + quote, REST_NAMES.get(base, base) + REST_NAMES.get(quote, quote)

    def ours_among(markets: Any) -> Limits:
        listed = {each["market_symbol"]: each for each in markets}
        if listed and pair.lower() not in listed:
            raise NotListed(UnknownSymbol(venue, symbol, "a list without it"))
        return bitstamp_limits(listed[pair.lower()])

    return {
        "binance": LimitsRequest("/api/v3/exchangeInfo", {"symbol": pair}, binance_limits),
        "binanceus": LimitsRequest("/api/v3/exchangeInfo", {"symbol": pair}, binance_limits),
        "bitstamp": LimitsRequest("/api/v2/markets/", {}, ours_among),
        "coinbase": LimitsRequest(f"/api/v3/brokerage/market/products/{base}-{quote}", {}, coinbase_limits),
        "gemini": LimitsRequest(f"/v1/symbols/details/{pair.lower()}", {}, gemini_limits),
        "kraken": LimitsRequest("/0/public/AssetPairs", {"pair": kraken_pair}, kraken_limits),
    }.get(venue)


async def fetch_limits(venue: str, symbol: str, rest_url: str | None, *, tap: TrafficRecorder | None = None) -> Limits:
    """Fetches a market's limits from `rest_url`, or else from the real exchange. Raises NoLimits if it will not say."""
    source = load_venue(venue, symbol)
    if isinstance(source, CcxtVenue):
        return await _through_ccxt(source, rest_url)
    if (request := limits_request(venue, symbol)) is None:
        raise NoLimits(f"{venue} publishes none that can be read")
    url = (rest_url or source.rest_url).rstrip("/")
    try:
        async with (
            open_session(url, aiohttp.ClientTimeout(total=20, connect=5)) as session,
            session.get(url + request.path, params=request.query, allow_redirects=False) as response,
        ):
            body = await read_body(response, tap)
    except NO_ANSWER as error:
        raise NoLimits(f"cannot reach {venue} at {origin(url)}: {why_unreached(error, url)}") from None
    if response.status == 451:
        raise NoLimits(str(Blocked(source)).rstrip("."))
    with contextlib.suppress(*MALFORMED):
        if response.status == 200:
            return request.read(msgspec.json.decode(body))
    said = excerpt(body[:200].decode(errors="replace"))
    if response.status in (200, 400, 404) and re.search(_DENIAL, said):
        raise NotListed(UnknownSymbol(venue, symbol, said))
    raise NoLimits(f"{venue} answered {response.status}: {said}", retry_after_s(response.headers.get("Retry-After"), 0))


async def _through_ccxt(venue: CcxtVenue, rest_url: str | None) -> Limits:
    try:
        found = await venue.limits(rest_url)
    except UnknownSymbol as error:
        raise NotListed(error) from None
    except CandleError as error:
        raise NoLimits(str(error).rstrip(".")) from None
    if not (found and found[0]):
        raise NoLimits(f"{venue.name} gave no step for {venue.symbol}")
    return Limits(found[0].normalize(), ZERO, *found[1:], closed="inactive" if venue.is_inactive else None)
