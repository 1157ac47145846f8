"""A market's steps and minimums, as the exchange gives them, so that the config need not name them."""

import asyncio
import contextlib
from collections.abc import Hashable
from decimal import Decimal

import structlog

from agent.core.limits import Limits, Sizing
from agent.core.money import plain
from agent.core.terms import MarketTerms
from agent.daemon.runner import LiveRuntime
from agent.plumbing.repeats import RepeatFilter
from agent.venues.limits import LimitsCache, NoLimits, NotListed, fetch_limits

PATIENCE_S = 8  # as for the warm-up, which runs beside it
KEPT_S = 30  # positions on one market share an answer for this long, which also bounds the rate of requests
AGAIN_S, AGAIN_AFTER_FAILURE_S = 3600, 300


class LimitsSource:
    """The cache of markets' limits. There is one for all the positions of a process."""

    def __init__(self) -> None:
        self._caches: dict[Hashable, LimitsCache] = {}
        self._asking: dict[str, asyncio.Lock] = {}

    async def get(self, market: MarketTerms) -> Limits:
        """The market's limits. Raises NoLimits if the exchange will not say."""
        cache = self._caches.setdefault(
            (market.venue, market.symbol, market.rest_url), LimitsCache(lambda: _ask(market))
        )
        async with self._asking.setdefault(market.venue, asyncio.Lock()):
            return await cache.get(KEPT_S)


async def _ask(market: MarketTerms) -> Limits:
    try:
        async with asyncio.timeout(PATIENCE_S):
            return await fetch_limits(market.venue, market.symbol, market.rest_url)
    except TimeoutError:
        raise NoLimits(f"{market.venue} did not answer within {PATIENCE_S} s") from None


class LimitsUpdater:
    """The task that keeps one position's limits up to date. The keys that its config has `stated` win."""

    def __init__(self, source: LimitsSource, runtime: LiveRuntime, stated: frozenset[str]) -> None:
        self._source, self._runtime, self._stated = source, runtime, stated
        self._market = runtime.engine.terms.market
        self._repeats = RepeatFilter()
        self.asked = asyncio.Event()
        runtime.on_account_fee = self._note_fee
        self._update()  # drops what the config has come to state since the last run

    async def run(self) -> None:
        """Asks for the limits at the start, every hour, after a refused order, and when the prices stop."""
        if self._market.ws_url and not self._market.rest_url:
            structlog.get_logger().info("limits_not_asked", cause="ws_url is set and rest_url is not")
            return self.asked.set()
        in_doubt = self._runtime.market_in_doubt
        while True:
            in_doubt.clear()
            was_silent = self._runtime.is_silent
            wait_s = AGAIN_S if await self._ask() and not was_silent else AGAIN_AFTER_FAILURE_S
            self.asked.set()
            await asyncio.sleep(KEPT_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await in_doubt.wait()

    async def _ask(self) -> bool:
        """Asks once. True if the exchange has answered that the market is open."""
        engine = self._runtime.engine
        try:
            limits = await self._source.get(self._market)
        except NoLimits as error:
            if isinstance(error, NotListed) and self._runtime.is_silent:  # a market that gives prices exists
                self._runtime.on_feed_lost(error.denial)
            known = engine.sized_terms.market
            message = (
                f"The market's limits could not be read: {error}. Going on with steps of {plain(known.lot_size)}, and "
                f"orders of at least {plain(known.min_quantity)} and a value of {plain(known.min_notional)}."
            )
            self._runtime.log.warning("limits_not_read", message=message)
            return False
        self._update(limits)
        self._runtime.notifications.market.status = limits.closed
        if limits.closed:
            self._runtime.log.warning("market_closed", cause=f"its status is {limits.closed}")
        least, largest = (
            limits.min_notional if engine.terms.buying else limits.min_quantity,
            engine.terms.orders.max_order,
        )
        if largest and largest < least:
            self._warn(
                "max_order", f"max_order is under the exchange's smallest order, so nothing can trade: {limits}."
            )
        if engine.terms.position.quantity < least:
            self._warn(
                "quantity", f"The position is under the exchange's smallest order, so it cannot trade: {limits}."
            )
        return not limits.closed

    def _note_fee(self, fee: Decimal) -> None:
        self._update(fee=fee)

    def _update(self, limits: Limits | None = None, fee: Decimal | None = None) -> None:
        engine, market = self._runtime.engine, self._market
        old = engine.state.sizing
        kept = old if old and old.is_for(market) else Sizing(market.venue, market.symbol)
        if (sizing := kept.updated(self._stated, limits, fee)) != old and (old or limits or fee is not None):
            engine.note_sizing(sizing)
            self._runtime.commit([])

    def _warn(self, key: object, message: str) -> None:
        if self._repeats.allows(key):
            self._runtime.announce("warning", message)
