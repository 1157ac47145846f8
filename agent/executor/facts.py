"""What the exchange has said of one market and of the account's fee, kept up to date as orders are refused."""

import asyncio
import contextlib
import math
from decimal import Decimal

from msgspec.structs import replace

from agent.core.limits import Limits
from agent.core.money import LARGEST_AMOUNT
from agent.executor.exchange import Exchange, ExchangeError, Informative, MarketLimits, Unplaceable
from agent.executor.gateway import PositionGateway

OLD_S = 60  # limits are read again after this long, if they are about to stop an order or were only assumed
STATUS_S = 1
FEE_OLD_S = 5
LONGEST_WAIT_S = 0.3  # for the rate limit, inside a request. No other order can be attended to meanwhile.


def limits_note(place: str, symbol: str) -> str:
    """Their name in the executor's journal."""
    return f"limits on {place} {symbol}"


class MarketInfo:
    def __init__(self, intake: PositionGateway, exchange: Exchange, limits: MarketLimits, symbol: str) -> None:
        self._intake, self._note = intake, limits_note(intake.place, symbol)
        self._source = source = exchange if isinstance(exchange, Informative) else None
        self._now_s = asyncio.get_running_loop().time
        self.limits, self._read_s, self._is_read = Limits(*limits), self._now_s(), source is None
        self._fee_read_s = -math.inf
        if source:
            source.never_wait_longer(LONGEST_WAIT_S)
            intake.fee = intake.fee if source.known_fee is None else source.known_fee
            if source.known_limits:
                self._keep(source.known_limits)

    @property
    def fee(self) -> Decimal | None:
        return self._source.known_fee if self._source else None

    def price_step_at(self, price: Decimal) -> Decimal:
        """While the exchange's is not known, five digits are a multiple of the step in nearly every market."""
        return self.limits.price_step or Decimal(1).scaleb(price.adjusted() - 4)

    def largest_at(self, price: Decimal) -> Decimal:
        limits = self.limits
        most = min(limits.max_quantity or LARGEST_AMOUNT, (limits.max_notional or LARGEST_AMOUNT * price) / price)
        return math.floor(most / limits.step) * limits.step

    async def check_open(self) -> None:
        """Raises Unplaceable only on the exchange's fresh word. If it will not say, the order itself finds out."""
        if not self._is_read:
            await self.refresh_if_old()
        if self.limits.closed and self._now_s() - self._read_s >= STATUS_S:
            self.limits = replace(self.limits, closed=None)
            await self.refresh()
        if self.limits.closed:
            raise Unplaceable(f"the market takes no such order now: its status is {self.limits.closed}")

    async def refresh_if_old(self) -> None:
        if self._now_s() - self._read_s >= OLD_S:
            await self.refresh()

    async def refresh(self, fee_too: bool = False) -> bool:
        """True if an order would now be sized differently."""
        if not (source := self._source):
            return False
        before, fee_before, self._read_s = replace(self.limits, closed=None), self.fee, self._now_s()
        try:
            self._keep(await source.limits())
        except ExchangeError as error:
            self._intake.log.warning("limits_not_read", cause=str(error), going_on_with=str(self.limits))
        if fee_too:
            await self._read_fee()
        if is_changed := replace(self.limits, closed=None) != before:
            self._intake.log.warning("limits_changed", limits=str(self.limits))
        return is_changed or self.fee != fee_before

    async def has_fresh_fee(self) -> bool:
        """An account's fee changes with its volume, so an order with no room for a higher one asks again."""
        if self._now_s() - self._fee_read_s >= FEE_OLD_S:
            await self._read_fee()
        return self._now_s() - self._fee_read_s < FEE_OLD_S

    async def _read_fee(self) -> None:
        if not self._source or (before := self.fee) is None:
            return
        with contextlib.suppress(ExchangeError):
            self._intake.fee, self._fee_read_s = await self._source.fee(), self._now_s()
        if self.fee != before:
            self._intake.announce(at_once=True)

    def _keep(self, limits: Limits) -> None:
        if limits != self.limits or not self._is_read:
            self._intake.journal.keep_note(self._note, replace(limits, closed=None))
        self.limits, self._is_read = limits, True
