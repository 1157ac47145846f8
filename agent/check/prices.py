"""What the daemon needs of the exchange: a first price, the time, the market's limits and candles."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from decimal import ROUND_CEILING, Decimal
from typing import TypeVar

from agent.check.capture import Capture
from agent.check.finding import Finding, found
from agent.check.shared import Shared
from agent.config import Config
from agent.core.currencies import Money
from agent.core.errors import OtaError
from agent.core.limits import Limits
from agent.core.money import WIDEST_SPREAD, ZERO, exact, plain, readable
from agent.core.price_limit import beyond
from agent.core.times import SECOND, iso, parse_duration
from agent.daemon.position import ENOUGH_PERIODS
from agent.daemon.services import feed_key
from agent.daemon.warmup import fetch_bars
from agent.executor.preflight import MAX_SKEW_S
from agent.plumbing.clock import SystemClock, WallClock, header_time_us
from agent.plumbing.tasks import alongside
from agent.venues import load_venue
from agent.venues.base import Quote, Venue
from agent.venues.feed import Feed
from agent.venues.http import in_words
from agent.venues.limits import NoLimits, fetch_limits

FIRST_PRICE_S = 30
USELESS_LIMIT = 20  # the factor between the price and a limit that is probably a slip
LISTEN_S = 1.0  # after the first price, so that a capture holds more than one
FEEDS_AT_ONCE = 10  # of one venue
T = TypeVar("T")
NOT_ASKED = "Not tried: [market] ws_url is set and rest_url is not, so the real exchange is not asked"


class _WitnessedClock(SystemClock):
    def __init__(self) -> None:
        super().__init__()
        self.ahead_s: list[float] = []  # of the exchange's clock, by each time that it told

    def witness(self, exchange_us: int) -> None:
        self.ahead_s.append(time.time() - exchange_us / SECOND)
        super().witness(exchange_us)

    def witness_date(self, header: str | None) -> None:
        if (time_us := header_time_us(header)) is not None:
            self.witness(time_us)


class _FirstPrice:
    def __init__(self) -> None:
        self.quote: Quote | None = None
        self.problem: Exception | None = None
        self.ended = asyncio.Event()

    def on_quote(self, quote: Quote, now_us: int) -> None:
        self.quote = self.quote or quote
        self.ended.set()

    def on_feed_lost(self, cause: Exception) -> None:
        self.problem = self.problem or cause
        self.ended.set()


async def check_prices(config: Config, capture: Capture, shared: Shared | None = None) -> list[Finding]:
    market, shared = config.market, shared or Shared([config])
    try:
        venue = load_venue(market.venue, market.symbol)
    except OtaError as error:
        return [found("feed", "failed", error)]
    clock, may_ask = shared.keep(("clock", market.venue), _WitnessedClock), bool(market.rest_url or not market.ws_url)

    async def listen() -> _FirstPrice:
        async with shared.keep(("feeds", market.venue), lambda: asyncio.Semaphore(FEEDS_AT_ONCE)):
            return await _listen(config, venue, clock, capture, may_ask)

    first = await shared.once(feed_key(market), listen)
    findings = [_judge_feed(config, first), _judge_clock(clock)]
    if not may_ask:
        return [*findings, found("market", "skipped", NOT_ASKED), found("candles", "skipped", NOT_ASKED)]
    try:
        limits = await _ask(
            config,
            shared,
            "limits",
            lambda: fetch_limits(market.venue, market.symbol, market.rest_url, tap=capture.public),
        )
    except NoLimits as error:
        advice = "The daemon goes on without them. If this lasts, set [market] lot_size, min_quantity and min_notional"
        findings.append(found("market", "warning", f"Its limits could not be read: {error}", advice))
        if error.wait_s:
            problem = f"Not tried, since the exchange has asked for {error.wait_s:.0f} s without requests"
            return [*findings, found("candles", "failed", problem, "Run this again after that")]
    else:
        findings.append(_judge_market(config, first.quote, limits))
    return [*findings, await _check_candles(config, venue, capture, shared)]


async def _ask(config: Config, shared: Shared, what: str, request: Callable[[], Awaitable[T]]) -> T:
    """Makes a public request once for a market, and one at a time for a venue. A venue that has asked for silence gets
    no more."""
    place = config.market.venue, config.market.rest_url
    bans: list[NoLimits] = shared.keep(("bans", place), list)

    async def in_turn() -> T:
        async with shared.turns[place]:
            if bans:
                raise bans[0]
            try:
                return await request()
            except NoLimits as error:
                bans.extend([error] if error.wait_s else [])
                raise

    return await shared.once((place, config.market.symbol, what), in_turn)


async def _listen(config: Config, venue: Venue, clock: SystemClock, capture: Capture, may_ask: bool) -> _FirstPrice:
    market, first = config.market, _FirstPrice()
    rest_url = (market.rest_url or venue.rest_url) if may_ask else None
    feed = Feed(venue, market.ws_url, parse_duration(market.stale_after), clock, rest_url=rest_url, tap=capture.public)
    feed.listeners = (first,)
    async with alongside(feed.run()):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FIRST_PRICE_S):
                await first.ended.wait()
        await asyncio.sleep(LISTEN_S if first.quote else 0)
    return first


def _judge_feed(config: Config, first: _FirstPrice) -> Finding:
    market = config.market
    if (quote := first.quote) is None:
        cause = in_words(first.problem, 400) if first.problem else f"nothing came within {FIRST_PRICE_S} s"
        advice = "Check [market] venue, symbol and ws_url, and that this machine may reach the exchange"
        return found("feed", "failed", f"There is no price for {market.symbol} on {market.venue}: {cause}", advice)
    prices = (
        f"The bid for {market.symbol} on {market.venue} is {readable(quote.bid)}, and the ask {readable(quote.ask)}"
    )
    bounds, price = config.bounds, quote.ask if config.buying else quote.bid
    if bounds.method == "fixed" and not bounds.pair[0] <= price <= bounds.pair[1]:
        return found("feed", "warning", prices, "That is outside [bounds] low and high, so there is no guarantee")
    if (limit := config.position.limit_price) and (price > limit if config.buying else price < limit):
        return found(
            "feed", "warning", prices, f"Nothing is {beyond(limit, config.buying)}, so at this price nothing trades"
        )
    if limit and not 1 / USELESS_LIMIT < float(limit) / price < USELESS_LIMIT:
        doubt = f"Your limit of {plain(limit)} is so far from that price that it protects nothing. Check its digits"
        return found("feed", "warning", prices, doubt)
    if quote.bid < quote.ask * (1 - WIDEST_SPREAD):
        return found("feed", "warning", prices, "That is very wide, so think of a market with more trading")
    return found("feed", "ok", prices)


def _judge_clock(clock: _WitnessedClock) -> Finding:
    """Compares this machine's clock with the exchange's.

    A time from the exchange can arrive late and never early, so the one that shows us least ahead is the best.
    """
    if not clock.ahead_s:
        return found("clock", "warning", "The exchange did not tell its time. Make sure that this machine runs NTP")
    if abs(ahead_s := min(clock.ahead_s)) <= MAX_SKEW_S:
        return found("clock", "ok", f"This machine's clock is within {MAX_SKEW_S} s of the exchange's")
    way = "ahead of" if ahead_s > 0 else "behind"
    problem = f"This machine's clock is {abs(ahead_s):.0f} s {way} the exchange's"
    return found("clock", "failed", problem, "Set it right, and turn on NTP, as with `timedatectl set-ntp true`")


def _judge_market(config: Config, quote: Quote | None, limits: Limits) -> Finding:
    market = config.market
    said = f"Orders go in {limits}"
    if limits.closed:
        return found("market", "failed", said, "It takes no orders now, so wait for it to open or choose another")
    if _is_too_small(config, limits, quote):
        if config.orders.max_order and config.orders.max_order < config.position.quantity:
            return found("market", "failed", said, "[orders] max_order is under the smallest order; raise it")
        if config.basket:
            part = f"The part for {market.symbol}, {plain(config.position.quantity)} {config.units.given},"
            advice = "raise [position] quantity or its share, or remove it from split"
            return found("market", "failed", said, f"{part} is under the smallest order; {advice}")
        return found("market", "failed", said, "The position is under the smallest order; raise [position] quantity")
    if config.buying and quote and _spendable(config) < (enough := _surely_enough(config, limits, quote)):
        advice = f"Spend at least {Money(enough, config.units.given)}"
        return found("market", "warning", said, "At some prices the position rounds down to less than that", advice)
    if not config.buying and "market.lot_size" in config.stated and market.lot_size % limits.step:
        advice = f"[market] lot_size is {plain(market.lot_size)}, so every order is rounded down. Remove it"
        return found("market", "warning", said, advice)
    if config.is_off_step(limits.step):
        return found("market", "warning", said, "Make [position] quantity a multiple of that step")
    return found("market", "ok", said)


def _spendable(config: Config) -> Decimal:
    """The largest order that the position can give."""
    quantity = config.position.quantity / (1 + config.market.fee * config.position.fee_included)
    return min(quantity, config.orders.max_order or quantity)


def _surely_enough(config: Config, limits: Limits, quote: Quote) -> Decimal:
    """The cash that is still over the market's least value once it is rounded down to a step of the coin."""
    step = limits.step * exact(quote.ask) * (1 + config.orders.slippage)
    return (
        (limits.min_notional + step).quantize(Decimal(1).scaleb(step.adjusted() - 1), ROUND_CEILING)
        if limits.min_notional
        else ZERO
    )


def _is_too_small(config: Config, limits: Limits, quote: Quote | None) -> bool:
    quantity = _spendable(config)
    if config.buying and quote and quantity.is_finite():  # the executor rounds it down to steps, at the order's limit
        limit = exact(quote.ask) * (1 + config.orders.slippage)
        coins = math.floor(quantity / limit / limits.step) * limits.step
        return not coins or coins < limits.min_quantity or coins * limit < limits.min_notional
    if config.buying:
        return quantity < limits.min_notional
    return quantity < limits.min_quantity or bool(quote and quantity * exact(quote.bid) < limits.min_notional)


async def _check_candles(config: Config, venue: Venue, capture: Capture, shared: Shared) -> Finding:
    now_us = shared.keep("now", WallClock().now_us)
    length_us, needed = config.horizon.length_from(now_us), config.terms.needs_history
    try:
        bars = await _ask(
            config,
            shared,
            f"candles for {length_us}",
            lambda: fetch_bars(venue, config.market.rest_url, length_us, None, now_us, tap=capture.public),
        )
    except OtaError as error:
        if not needed:
            return found("candles", "warning", error, "No order of this config needs them, but the expected share does")
        advice = "Without them the first horizons have wide bounds and no prediction. If this lasts, check rest_url"
        return found("candles", "failed", f"There are none: {error}", advice)
    span_us = now_us - bars[0].start_us
    said = f"There are {len(bars):,}, which reach back {span_us // length_us:,} horizons, to {iso(bars[0].start_us)}"
    if config.bounds.method == "volatility" and span_us < ENOUGH_PERIODS * length_us:
        return found("candles", "warning", said, f"Until there are {ENOUGH_PERIODS}, the bounds are not calibrated")
    return found("candles", "ok", said)
