"""One symbol on the exchange: turns an order into a ticket that the exchange's limits and the account allow."""

import math
from decimal import Decimal
from typing import NamedTuple

from agent.core.money import ZERO, plain
from agent.executor.collar import Collar, Limit
from agent.executor.exchange import Exchange, ExchangeError, MarketLimits, Throttled, Ticket
from agent.executor.intake import OrderIntake
from agent.executor.journal import Record
from agent.mqtt.messages import OrderMessage

FEE_ROOM = Decimal("1.015")  # cash kept back for a fee that comes on top of a purchase


class Unplaceable(Exception):
    """The order cannot be placed, and its report should say why."""

    def __init__(self, reason: str, *, dust: bool = False, exhausted: bool = False) -> None:
        super().__init__(reason)
        self.dust, self.exhausted = dust, exhausted


class Sized(NamedTuple):
    ticket: Ticket
    is_whole: bool  # neither the cap nor the balance has cut it down
    collar_binds: bool  # the collar, and not the order's own limit, is what may keep it from filling


class Market:
    def __init__(self, intake: OrderIntake, exchange: Exchange, limits: MarketLimits) -> None:
        self.exchange, self._intake, self._limits = exchange, intake, limits
        self._collars: dict[str, Collar] = {}

    async def size(self, record: Record, order: OrderMessage, may_lack_book: bool) -> Sized | None:
        """None while a large fall of the market is still being confirmed. `may_lack_book` is for a second attempt."""
        buying, price_step = order.side == "buy", self._limits.price_step
        tightest = min if buying else max
        own = [Decimal(order.limit_price)] if order.limit_price else []
        collar = await self._collar_limit(order, may_lack_book)
        worst = tightest([*own, collar.price] if collar else own)
        collar_binds = collar is not None and worst == collar.price
        if collar and collar_binds and not collar.is_final:
            return None
        limit = (math.floor if buying else math.ceil)(worst / price_step) * price_step
        if not self._amount(record.exposure, limit, buying):
            raise Unplaceable("it is under the exchange's smallest order", dust=True)
        unit = order.symbol.split("/")[buying]
        free = await self.exchange.balance(unit)
        allowed = self._intake.allowed(record, order)
        wanted = self._amount(allowed, limit, buying)
        if not wanted:
            raise Unplaceable("the room left under max_quantity is less than the exchange's smallest order")
        amount = min(wanted, self._amount(free / FEE_ROOM if buying else free, limit, buying))
        shortage = f"the balance is only {plain(free)} {unit}"
        if not amount:
            raise Unplaceable(shortage, exhausted=True)
        if amount < wanted:
            self._intake.alert(f"An order for {order.quantity} is cut down: {shortage}.", order.id)
        return Sized(
            Ticket(order.id, order.side, amount, limit), amount == wanted and allowed == record.exposure, collar_binds
        )

    def value_of(self, ticket: Ticket) -> Decimal:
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
        limits, coins = self._limits, quantity / limit if buying else quantity
        amount = math.floor(coins / limits.step) * limits.step
        if (amount * limit if buying else amount) > quantity:  # a division has rounded up, in its 28th digit
            amount -= limits.step
        return amount if amount >= limits.min_quantity and amount * limit >= limits.min_notional else ZERO
