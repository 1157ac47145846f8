"""The account behind one API key: its markets with their limits and fees, and what our orders do to its balances."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from decimal import Decimal

import structlog
from msgspec.structs import replace

from agent.core.limits import Limits
from agent.core.money import ZERO
from agent.core.times import NEVER, SECOND
from agent.executor.evidence import AGREEING, BALANCE_LAG_S, Evidence
from agent.executor.exchange import (
    Exchange,
    ExchangeError,
    Funds,
    MarketApi,
    MarketLimits,
    PlainMarket,
    RateLimitWait,
    Refusal,
)
from agent.executor.orders import ChildOrder
from agent.plumbing.clock import Clock
from agent.venues.limits import LimitsCache, NoLimits

OLD_S = 60  # limits are read again after this long, if they are about to stop an order or were only assumed
STATUS_S = 1  # and after this long, if they say that the market is closed
FEE_OLD_S, FEE_TIER_OLD_S = 5, 6 * 3600
KEPT_LOOK_UPS = 2  # for an order that crosses: the balance, and its outcome
LONGEST_WAIT_S = 0.3  # for the rate limit, inside a request. No other order can be attended to meanwhile.
MarketOpener = Callable[[str], Awaitable[tuple[Exchange, MarketLimits]]]


class MarketInfo:
    """One market of the account, with what the exchange has last said of its limits and of the account's fee there.

    `assumed` are the limits to go by until the exchange has given its own.
    """

    def __init__(self, symbol: str, exchange: Exchange, assumed: MarketLimits) -> None:
        self.symbol, self._assumed = symbol, Limits(*assumed)
        self.api = exchange if isinstance(exchange, MarketApi) else PlainMarket(exchange, assumed)
        self.api.never_wait_longer(LONGEST_WAIT_S)
        self._now_s = asyncio.get_running_loop().time
        self._cache, self._evidence = LimitsCache(self._read_limits, self.api.known_limits), Evidence()
        self._fee_read_s = self._book_read_s = -math.inf
        self._book, self._tier_read_s = (ZERO, ZERO), self._now_s()
        self._log = structlog.get_logger().bind(symbol=symbol)
        if self.told_limits:
            self._evidence.add(self.told_limits, self._now_s())

    @property
    def limits(self) -> Limits:
        """The steps, minimums and largest sizes to go by."""
        return self.told_limits or self._assumed

    @property
    def told_limits(self) -> Limits | None:
        """The limits that the exchange has given, without the market's status of that moment."""
        return self._cache.limits and replace(self._cache.limits, closed=None)

    @property
    def fee(self) -> Decimal | None:
        return self.api.known_fee

    async def top_of_book(self, max_age_s: float) -> tuple[Decimal, Decimal]:
        if self._now_s() - self._book_read_s >= max_age_s:
            asked_s = self._now_s()
            self._book, self._book_read_s = await self.api.top_of_book(), asked_s
        return self._book

    async def closed_status(self) -> str | None:
        """The market's status, if the exchange has just said that it is closed. Otherwise an order finds out."""
        known = self._cache.limits
        if known and not known.closed:
            return None
        limits = await self._limits_within(STATUS_S if known else OLD_S)
        return limits.closed if limits else None

    async def confirms(self, is_too_small: Callable[[], bool]) -> bool:
        """Whether an order is surely too small for the market. Raises ExchangeError if there is no evidence."""
        for _ in range(AGREEING):
            if not is_too_small():
                return False
            try:
                await self._cache.get(OLD_S if self._evidence.is_conclusive() else 0)
            except NoLimits as error:
                raise ExchangeError(f"it seems to be too small, and the limits could not be read: {error}") from None
            if self._evidence.is_conclusive():
                return is_too_small()
        if is_too_small():
            raise ExchangeError("it seems to be too small, but the exchange's limits keep changing")
        return False

    async def refresh(self) -> bool:
        """Asks again for the limits and the fee. True if an order would now be sized differently."""
        before = self.limits, self.fee
        await self._limits_within(0)
        await self._read_fee()
        return (self.limits, self.fee) != before

    async def has_fresh_fee(self) -> bool:
        """Whether the fee is from the last few seconds, after asking again if need be. It changes with the volume."""
        if self._now_s() - self._fee_read_s >= FEE_OLD_S:
            await self._read_fee()
        return self._now_s() - self._fee_read_s < FEE_OLD_S

    async def renew_fee_tier(self) -> None:
        """Asks for the fees again a few times a day, since they decide whether an order rests."""
        if self._now_s() - self._tier_read_s >= FEE_TIER_OLD_S:
            self._tier_read_s = self._now_s()
            await self._read_fee()

    async def _limits_within(self, max_age_s: float) -> Limits | None:
        with contextlib.suppress(NoLimits, RateLimitWait):
            return await self._cache.get(max_age_s)
        return None

    async def _read_limits(self) -> Limits:
        asked_s = self._now_s()
        try:
            limits = await self.api.limits()
        except RateLimitWait:
            raise
        except ExchangeError as error:
            self._evidence.clear()
            self._log.warning("limits_not_read", cause=str(error), going_on_with=str(self.limits))
            raise NoLimits(str(error)) from None
        self._evidence.add(sizes := replace(limits, closed=None), asked_s)
        if sizes != self.limits:
            self._log.warning("limits_changed", limits=str(limits))
        return limits

    async def _read_fee(self) -> None:
        if self.fee is not None:  # an exchange that would not tell it at the start is not asked again
            with contextlib.suppress(ExchangeError):
                await self.api.fee()
                self._fee_read_s = self._now_s()


class Account:
    """One API key's account. Its markets share one client, and so one nonce, one rate limit, one ban and one clock.

    It knows which child orders may still change a balance: those that have not ended, and those that have just ended.
    A resting order changes what is free only as it enters the book and as it leaves, since its funds are on hold.
    """

    def __init__(self, first: MarketInfo, clock: Clock, open_market: MarketOpener | None = None) -> None:
        self.markets, self._clock, self._open_market = {first.symbol: first}, clock, open_market
        self.api, self.request_lifetime_s = first.api, first.api.request_lifetime_s  # for what concerns no one market
        self._open: dict[tuple[str, int], ChildOrder] = {}
        self.resting: dict[tuple[str, int], ChildOrder] = {}
        self._released_us: dict[str, int] = {}  # for each currency, when a resting order last gave some back
        # For each currency: when an order that spends it last ended, and the last to be sent of those that we sized.
        self._ended_us: dict[str, int] = {}
        self._last_sized: dict[str, ChildOrder] = {}

    async def market(self, symbol: str) -> MarketInfo:
        """A market, which is opened if it is new. Raises ExchangeError if that fails."""
        if symbol not in self.markets:
            if self._open_market is None:
                raise Refusal(f"this executor has no access to {symbol}")
            self.markets[symbol] = MarketInfo(symbol, *await self._open_market(symbol))
        return self.markets[symbol]

    def note(self, child: ChildOrder) -> None:
        """Takes in a child order that has just been stored."""
        key, currency = (child.parent_id, child.number), child.currency
        self._open.pop(key, None)
        has_rested, last = self.resting.pop(key, None), self._last_sized.get(currency, child)
        if child.is_resting:
            self.resting[key] = child
        elif child.ended_us is None:
            self._open |= {} if child.state == "none" else {key: child}
            return
        changed_us = child.sent_us if child.ended_us is None else child.ended_us
        self._ended_us[currency] = max(changed_us, self._ended_us.get(currency, 0)) if child.is_resting else changed_us
        if has_rested and child.has_ended and not child.is_full:
            self._released_us[currency] = changed_us
        if child.balance is not None and child.sent_us >= last.sent_us:
            self._last_sized[currency] = child
        elif has_rested and child.has_ended and child.balance is not None and last.balance is not None:
            self._last_sized[currency] = replace(last, balance=last.balance + child.most_spent - child.spent)

    def has_just_released(self, currency: str) -> bool:
        """Whether a resting order has left the book so lately that its funds may still be on hold."""
        return 0 <= self._clock.now_us() - self._released_us.get(currency, -NEVER) < BALANCE_LAG_S * SECOND

    def still_on_hold(self, currency: str, funds: Funds) -> Decimal:
        """The part of a balance that may be held for a resting order which has just left the book. What the owner's own
        orders hold was missing from the expected balance already."""
        if not self.has_just_released(currency):
            return ZERO
        expected = self.expected_balance(currency)
        return funds.held if expected is None else min(funds.held, max(ZERO, expected - funds.free))

    def with_our_holds_free(self, currency: str, funds: Funds) -> Funds:
        """A balance in which what our own resting orders hold counts as free."""
        ours = min(funds.held, sum((each.spent for each in self.resting.values() if each.currency == currency), ZERO))
        return funds._replace(free=funds.free + ours, held=funds.held - ours)

    def can_spare(self, look_ups: int) -> bool:
        """Whether the rate limit has so many look-ups to spare, beyond one for the end of each resting order and what
        an order that crosses needs. Resting orders are placed and polled only with those."""
        return self.api.spare_look_ups >= look_ups + len(self.resting) + KEPT_LOOK_UPS

    def has_open_orders(self, currency: str) -> bool:
        """Whether an order of ours that spends this currency has not ended, and so may hold or take some of it."""
        return bool(self._open_in(currency))

    def is_settled(self, currency: str, lag_s: float = BALANCE_LAG_S) -> bool:
        """Whether a balance that is read now shows all that our orders have done to it."""
        ended_us = self._ended_us.get(currency)
        has_just_ended = ended_us is not None and 0 <= self._clock.now_us() - ended_us < lag_s * SECOND
        return not (has_just_ended or self._open_in(currency))

    def expected_balance(self, currency: str) -> Decimal | None:
        """The least that our latest order has left of the balance that it was sized by. None once the account has
        settled, since the exchange's own figure is then complete."""
        if self.is_settled(currency):
            return None
        children = [*self._open_in(currency), *filter(None, [self._last_sized.get(currency)])]
        left = [(-child.sent_us, child.balance - child.spent) for child in children if child.balance is not None]
        return min(left)[1] if left else None

    def surely_free(self, currency: str, shown: Decimal) -> Decimal:
        """The part of a fresh balance that none of our orders can have taken unseen, or can still take."""
        on_their_way = sum((child.spent for child in self._open_in(currency) if child.state == "unknown"), ZERO)
        expected = self.expected_balance(currency)
        return shown - on_their_way if expected is None else min(shown - on_their_way, expected)

    def _open_in(self, currency: str) -> list[ChildOrder]:
        return [child for child in self._open.values() if child.currency == currency]
