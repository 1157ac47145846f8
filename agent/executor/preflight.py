"""What is asked of the exchange before an executor trades on it. Nothing here places an order."""

import asyncio
import math
import re
import uuid
from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import TYPE_CHECKING, TypeVar

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.core.times import SECOND
from agent.executor.exchange import ExchangeError, KeyRefusal, OrderRequest, Refusal, Throttled
from agent.plumbing.backoff import backoff_s
from agent.plumbing.clock import WallClock
from agent.plumbing.jitter import JITTER

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MAX_SKEW_S = 3
PROBE_DISTANCE = Decimal("0.1")  # from the market, so that a probe could not fill even if it were placed
T = TypeVar("T")
_NO_SUCH_MARKET = r"(?i)invalid ?symbol|unknown asset pair|-1121|product.{0,40}not (found|valid)|valid symbol|ProductID"


def require_cap(config: Config) -> None:
    if config.executor.max_quantity is None:
        raise InputError(
            "live trading needs a cap: set [executor] max_quantity, the most that it may convert in a period"
        )


async def look_around(
    config: Config, exchange: "Adapter", known: Limits | None, patient: bool
) -> tuple[Limits, list[str]]:
    """Gives the market's limits, and what was found, in words. Raises if trading could not work."""

    async def ask(request: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await request()
            except Throttled:
                if not (patient and (wait_s := exchange.pacer.told_s)):
                    raise
                structlog.get_logger().warning("exchange_asks_to_wait", seconds=round(wait_s))
                await asyncio.sleep(wait_s)

    limits, market_note = await read_limits(config, lambda: ask(exchange.limits), known)
    require_right_clock(exchange)
    unit = config.units[0]
    free = await _when_open(exchange, lambda: ask(lambda: exchange.balance(unit)), patient)
    require_right_clock(exchange)
    is_short = not config.position.from_balance and free < config.position.quantity
    short = f", less than the position of {plain(config.position.quantity)}" if is_short else ""
    notes = [
        f"market: {market_note}",
        f"clock: within {MAX_SKEW_S} s of the exchange's",
        "keys: accepted",
        f"balance: {plain(free)} {unit}{short}",
        f"fee: {await read_fee(exchange)}",
    ]
    try:
        if warning := await ask(exchange.check_sight):
            notes.append(f"warning: {warning}")
    except Throttled:
        notes.append("warning: the key's settings could not be read just now")
    return limits, [*notes, *(f"advice: {advice}" for advice in advise(config, limits))]


async def _when_open(exchange: "Adapter", request: Callable[[], Awaitable[T]], patient: bool) -> T:
    """A `patient` start waits out an exchange that answers but is busy or in maintenance, since a deadline may come."""
    waits = backoff_s(1, 10, JITTER)
    while True:
        try:
            return await request()
        except ExchangeError as error:
            will_pass = isinstance(error, Throttled) or not isinstance(error, Refusal)
            if not (patient and will_pass and exchange.status):
                raise
            structlog.get_logger().warning("exchange_not_ready", cause=str(error))
        await asyncio.sleep(next(waits))


async def read_limits(
    config: Config, request: Callable[[], Awaitable[Limits]], known: Limits | None
) -> tuple[Limits, str]:
    market = config.market
    try:
        limits = await request()
    except ExchangeError as error:
        if isinstance(error, Refusal) and re.search(_NO_SUCH_MARKET, str(error)):
            raise InputError(f"{market.venue} has no market {market.symbol}; check [market] symbol. {error}") from None
        limits = known or Limits(market.lot_size, ZERO, market.min_quantity, market.min_notional)
        source = "those that it gave last" if known else "the config's"
        return limits, f"its limits could not be read ({error}). Going on with {source}: {limits}"
    return limits, str(limits)


async def read_fee(exchange: "Adapter") -> str:
    try:
        fee = await exchange.fee()
    except ExchangeError as error:
        return f"it could not be read ({error}). Going on without it"
    return "not known" if fee is None else f"{plain(fee * 100)}% of each trade"


def require_right_clock(exchange: "Adapter") -> None:
    if abs(skew_s := exchange.skew_s) > MAX_SKEW_S:
        raise OtaError(
            f"this machine's clock is {abs(skew_s):.0f} s {'ahead of' if skew_s > 0 else 'behind'} the "
            "exchange's; set it right"
        )


def advise(config: Config, limits: Limits) -> list[str]:
    advice, step = [], plain(limits.step)
    if "market.lot_size" in config.stated and config.market.lot_size % limits.step:
        advice.append(f'remove [market] lot_size, or set it to "{step}"; otherwise every order is rounded down')
    elif config.is_off_step(limits.step):
        advice.append(f"make [position] quantity a multiple of {step}; otherwise every order is rounded down")
    if config.orders.settlement != "confirmed":
        advice.append('set [orders] settlement = "confirmed", or an order that is lost is never given again')
    return advice


async def check_rights(config: Config, exchange: "Adapter") -> list[str]:
    """Raises KeyRefusal if the key cannot trade, or cannot look an order up."""
    advice = f"Give the key {exchange.rights_needed}"
    rights = await exchange.rights(await _probe(config, exchange))
    if rights.trade is False:
        raise KeyRefusal(f"the key cannot trade: {rights.why}. {advice}")
    try:
        await exchange.look_up(str(uuid.uuid4()), None, WallClock().now_us() - SECOND)
    except KeyRefusal as refusal:
        raise KeyRefusal(f"the key cannot look orders up: {refusal}. {advice}") from None
    except ExchangeError as error:
        notes = [f"warning: it is not known whether the key can look orders up ({error})"]
    else:
        notes = ["rights: the key can look orders up" + (" and trade" if rights.trade else "")]
    if rights.trade is None:
        notes.append(
            f"warning: {exchange.name} would not say whether the key can trade. It needs {exchange.rights_needed}"
        )
    if rights.withdraw:
        notes.append("warning: the key can withdraw, which is never needed. Make one that cannot")
    elif rights.withdraw is None:
        notes.append(f"warning: {exchange.name} would not say whether the key can withdraw. Make sure that it cannot")
    return notes


async def _probe(config: Config, exchange: "Adapter") -> OrderRequest:
    """About the smallest order, at a price that nobody would take."""
    market = config.market
    limits = exchange.known_limits or Limits(market.lot_size, ZERO, market.min_quantity, market.min_notional)
    try:
        bid, ask = await exchange.top_of_book()
        price = bid * (1 - PROBE_DISTANCE) if config.buying else ask * (1 + PROBE_DISTANCE)
    except ExchangeError:
        price = ZERO
    price_step = limits.price_step or Decimal("0.1")
    price = math.ceil((price or (price_step if config.buying else 10**9)) / price_step) * price_step
    least = max(limits.min_quantity, limits.min_notional / price, limits.step)
    return OrderRequest(str(uuid.uuid4()), config.position.side, math.ceil(least / limits.step) * limits.step, price)
