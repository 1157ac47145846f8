"""One symbol on the exchange: turns an order into a ticket that the exchange's limits and the account allow."""

import math
from decimal import Decimal
from typing import NamedTuple

from agent.core.money import ZERO, plain
from agent.core.times import SECOND
from agent.executor.collar import CONFIRM_US, LARGE_FALL, Collar, Limit
from agent.executor.exchange import (
    Exchange,
    ExchangeError,
    MarketLimits,
    OrderRequest,
    RateLimitWait,
    Throttled,
    Unplaceable,
)
from agent.executor.facts import MarketInfo
from agent.executor.gateway import PositionGateway
from agent.executor.journal import OrderRecord
from agent.executor.risk import BUDGET_SPENT, left_of_budget
from agent.mqtt.messages import OrderMessage

FEE_ROOM = Decimal("1.015")  # cash kept back for a fee that comes on top of a purchase, if the fee is not known
FEE_MARGIN = Decimal("0.0005")  # on top of one that is, for the exchange's rounding
NEAR_THE_LIMIT = Decimal("1.05")  # with less room than this in its budget, an order needs the fee to be right


class Sized(NamedTuple):
    ticket: OrderRequest
    is_whole: bool  # neither the cap nor the balance has cut it down
    collar_binds: bool  # the collar, and not the order's own limit, is what may keep it from filling


class OrderSizer:
    def __init__(self, intake: PositionGateway, exchange: Exchange, limits: MarketLimits, symbol: str = "") -> None:
        self.exchange, self._intake = exchange, intake
        self._facts = MarketInfo(intake, exchange, limits, symbol or intake.config.market.symbol)
        self._collars: dict[str, Collar] = {}
        self._balances: dict[str, Decimal] = {}  # as last read, less all that may have been spent since
        self._balance_was_old = False
        self._cut_id = ""  # an order that waits for its turn is sized again and again

    async def size(self, record: OrderRecord, order: OrderMessage, may_lack_book: bool) -> Sized | None:
        """None while a large fall of the market is still being confirmed. `may_lack_book` is for a second attempt."""
        buying, facts = order.side == "buy", self._facts
        await facts.check_open()
        tightest = min if buying else max
        own = [Decimal(order.limit_price)] if order.limit_price else []
        collar = await self._collar_limit(order, may_lack_book)
        worst = tightest([*own, collar.price] if collar else own)
        collar_binds = collar is not None and worst == collar.price
        if collar and collar_binds and not collar.is_final:
            self._intake.alert(
                f"The price has moved against us by more than {LARGE_FALL:.0%}. An order waits "
                f"{CONFIRM_US // SECOND} s to see whether that lasts.",
                order.id,
                once_in_s=600,
            )
            return None
        if not self._amount(record.exposure, worst, buying):
            await facts.refresh_if_old()  # calling it dust is final, and the minimum may have been lowered
        price_step = facts.price_step_at(worst)
        limit = (math.floor if buying else math.ceil)(worst / price_step) * price_step
        if not self._amount(record.exposure, limit, buying):
            raise Unplaceable("it is under the exchange's smallest order", dust=True)
        unit, room = order.symbol.split("/")[buying], self._fee_room if buying else Decimal(1)
        keep = Decimal(order.context.keep or 0) if order.context else ZERO
        free = await self._balance(unit, record.exposure * room + keep, in_a_hurry=not order.compulsory)
        allowed = self._intake.allowed(record, order)
        wanted = self._amount(allowed, limit, buying)
        if not wanted:
            raise Unplaceable("the room left under max_quantity is less than the exchange's smallest order")
        budget = left_of_budget(self._intake.journal, self._intake.place, order, room)
        most = allowed * NEAR_THE_LIMIT
        if buying and ((budget is not None and most > budget) or (keep and most > free - keep)):
            room = self._fee_room if await facts.has_fresh_fee() else max(self._fee_room, FEE_ROOM)
        if budget is not None:
            wanted = min(wanted, self._amount(budget / room, limit, buying))
            if not wanted:
                raise Unplaceable(BUDGET_SPENT, dust=True)
        amount = min(wanted, self._amount(max(ZERO, free - keep) / room, limit, buying))
        shortage = f"the balance is only {plain(free)} {unit}" + (f", and {plain(keep)} is to be kept" if keep else "")
        if not amount:
            raise Unplaceable(shortage, exhausted=True)
        if amount < wanted and order.id != self._cut_id:
            self._cut_id = order.id
            self._intake.alert(f"An order for {order.quantity} {unit} is cut down: {shortage}.", order.id)
        ticket = OrderRequest(order.id, order.side, min(amount, facts.largest_at(limit)), limit)
        self._balances[unit] = free - self.value_of(ticket) * room
        return Sized(ticket, ticket.amount == wanted and allowed == record.exposure, collar_binds)

    def note_swept(self, side: str) -> None:
        self._collars[side].note_swept(self._intake.clock.now_us())

    async def learn_from_refusal(self) -> bool:
        """Asks again for all that the order was sized by. True if that has changed, so that it is worth another try."""
        self._balances.clear()
        return await self._facts.refresh(fee_too=True) or self._balance_was_old

    @property
    def _fee_room(self) -> Decimal:
        fee, stated = self._facts.fee, self._intake.config.market.fee
        return max(FEE_ROOM, 1 + stated) if fee is None else 1 + max(fee, stated) + FEE_MARGIN

    async def _balance(self, unit: str, needed: Decimal, in_a_hurry: bool) -> Decimal:
        """When requests run short, as in a rally, an order that the last balance covers does not wait for a new one."""
        self._balance_was_old = False
        try:
            return await self.exchange.balance(unit)
        except RateLimitWait as deferred:
            if deferred.told or not in_a_hurry or self._balances.get(unit, ZERO) < needed:
                raise
            self._balance_was_old = True
            return self._balances[unit]

    def value_of(self, ticket: OrderRequest) -> Decimal:
        """The most that it can take out of the account, but for the fee."""
        return ticket.amount * ticket.limit if ticket.side == "buy" else ticket.amount

    async def _collar_limit(self, order: OrderMessage, may_lack_book: bool) -> Limit | None:
        """None if the order's own limit is enough. An order before the deadline may slip as far as it was allowed."""
        intake, config = self._intake, self._intake.config
        if (collar := self._collars.get(order.side)) is None:
            name = f"{intake.place} {order.side} {order.symbol}"
            collar = self._collars[order.side] = Collar(intake.journal, name, order.side == "buy")
        width = config.executor.collar if order.compulsory else max(config.executor.collar, config.orders.slippage)
        if collar.is_moot(order, width, intake.clock.now_us()):
            return None
        try:
            book = await self.exchange.top_of_book()
            if not all(book):
                raise ExchangeError("a side of the book is empty")
        except ExchangeError as error:
            can_do_without = may_lack_book and not isinstance(error, Throttled)
            if can_do_without and (limit := collar.limit_without_book(order, width, intake.clock.now_us())):
                return limit
            raise
        return collar.limit(order, book, width, intake.clock.now_us())

    def _amount(self, quantity: Decimal, limit: Decimal, buying: bool) -> Decimal:
        """In whole steps of the coin, or 0 if that is under a minimum."""
        if not limit:
            return ZERO
        limits, coins = self._facts.limits, quantity / limit if buying else quantity
        amount = math.floor(coins / limits.step) * limits.step
        if (amount * limit if buying else amount) > quantity:  # a division has rounded up, in its 28th digit
            amount -= limits.step
        return amount if amount >= limits.min_quantity and amount * limit >= limits.min_notional else ZERO
