"""Order sizing: from an agent's order to a child order that the collar, the market's limits and the account allow."""

import contextlib
import math
from decimal import Decimal

from msgspec.structs import replace

from agent.core.money import LARGEST_AMOUNT, ZERO, amount_held, figure
from agent.core.times import SECOND
from agent.executor.account import Account, MarketInfo
from agent.executor.collar import CONFIRM_US, LARGE_FALL, Limit
from agent.executor.exchange import ExchangeError, Funds, RateLimitWait, Throttled
from agent.executor.gateway import PositionGateway
from agent.executor.orders import ChildOrder
from agent.executor.risk import BUDGET_SPENT, Allow, Hold, Refuse
from agent.mqtt.messages import OrderMessage

FEE_ROOM = Decimal("1.015")  # kept back for a fee that comes on top of an order, if the fee is not known
FEE_MARGIN = Decimal("0.0005")  # on top of one that is, for the exchange's rounding
NEAR_THE_LIMIT = Decimal("1.05")  # with less room than this in its budget, an order needs the fee to be right
SHARED_BOOK_S = 1.0  # for so long one reading of the book serves the orders of a shared deadline
JUST_READ_US = SECOND // 20
LOOK_AGAIN_S = 1.0  # at the book while a large fall is being confirmed, and at a balance that may be behind


class OrderSizer:
    """One attempt to size one order. It makes requests, and any of them can raise ExchangeError."""

    def __init__(
        self,
        gateway: PositionGateway,
        account: Account,
        market: MarketInfo,
        order: OrderMessage,
        keep: Decimal,
        *,
        others_wait: bool,
    ) -> None:
        """`others_wait` says that other positions have a deadline's order waiting. Requests are then spared."""
        self._others_wait = others_wait
        self._gateway, self._account, self._market, self._order = gateway, account, market, order
        self._buying = order.side == "buy"
        self._unit = order.units.given
        self._keep = keep
        self._book: tuple[Decimal, Decimal] | None = None
        self.has_read_balance = False

    async def size(self, *, is_first_attempt: bool) -> ChildOrder | Hold | Refuse:
        """The child to send, or why there is none. A refusal that is `exhausted` rests on a single reading."""
        order, market = self._order, self._market
        if status := await market.closed_status():
            return Refuse(f"the market takes no such order now: its status is {status}")
        if order.post_only:
            return await self._size_post_only()
        collar = await self._collar_limit(may_lack_book=not is_first_attempt)
        limits = [Decimal(order.limit_price)] if order.limit_price else []
        if owners := self._gateway.owners_limit(order):
            price = self._book[self._buying] if self._book else Decimal(order.price)
            if refusal := self._gateway.beyond_limit(order, price):
                return refusal
            limits.append(owners)
        worst = (min if self._buying else max)([*limits, collar.price] if collar else limits)
        collar_binds = collar is not None and worst == collar.price
        if collar and collar_binds and not collar.is_final:
            self._gateway.alert(
                f"The price has moved against us by more than {LARGE_FALL:.0%}. An order waits "
                f"{CONFIRM_US // SECOND} s to see whether that lasts.",
                order.id,
                key="large_fall",
            )
            return Hold("a large fall is being confirmed", LOOK_AGAIN_S)
        if await market.confirms(lambda: not self._amount(Decimal(order.quantity), self._rounded(worst))):
            return Refuse("it is under the exchange's smallest order", dust=True)
        limit = self._rounded(worst)
        if not collar_binds and await self._would_waste_a_turn(limit):
            return Refuse("nothing was offered within its limit", is_expired=True)
        child = await self._fit(
            limit, may_skip_balance=is_first_attempt and (self._others_wait or not order.compulsory)
        )
        return replace(child, collar_binds=collar_binds) if isinstance(child, ChildOrder) else child

    async def _size_post_only(self) -> ChildOrder | Hold | Refuse:
        """A child at the order's own price, or at the best offer if the market has come past that. The agent's price
        may come from one absurd bid, and anybody would take it there. So it rests no further inside the best offer than
        the collar's width, and not at all beyond the collar, where the agent would think it at the best offer."""
        await self._market.renew_fee_tier()
        price, (bid, ask) = Decimal(self._order.price), await self._top_of_book()
        width, collar = self._gateway.config.executor.collar, await self._collar_limit(may_lack_book=False)
        price = min(price, bid * (1 + width)) if self._buying else max(price, ask * (1 - width))
        if collar and (price > collar.price if self._buying else price < collar.price):
            if not collar.is_final:
                return Hold("a large fall is being confirmed", LOOK_AGAIN_S)
            return Refuse("its price is beyond the collar", is_expired=True)
        limit = self._rounded(price)
        if limit >= ask if self._buying else limit <= bid:
            limit = bid if self._buying else ask
        if not self._amount(Decimal(self._order.quantity), limit):  # whether it is dust is left to one that crosses
            return Refuse("it is under the exchange's smallest order", is_expected=True)
        return await self._fit(limit, may_skip_balance=False)

    # The price

    async def _collar_limit(self, may_lack_book: bool) -> Limit | None:
        """The collar's worst price, or None if the order's own limit is enough. An order before the deadline may slip
        as far as it was allowed."""
        order, config, clock = self._order, self._gateway.config, self._gateway.clock
        collar = self._gateway.collar_for(order)
        collar.price_step = self._market.limits.price_step
        width = config.executor.collar if order.compulsory else max(config.executor.collar, config.orders.slippage)
        if collar.is_moot(order, width, clock.now_us()):
            return None
        try:
            book = await self._top_of_book()
        except ExchangeError as error:
            can_do_without = may_lack_book and not isinstance(error, Throttled)
            if can_do_without and (limit := collar.limit_without_book(order, width, clock.now_us())):
                return limit
            raise
        return collar.limit(order, book, width, clock.now_us())

    async def _would_waste_a_turn(self, limit: Decimal) -> bool:
        """Whether `min_gap` applies and the book does not meet the limit. Sending the order would then only keep the
        next one waiting."""
        if self._order.context and self._order.context.min_gap_s:
            with contextlib.suppress(ExchangeError):
                bid, ask = await self._top_of_book()
                return ask > limit if self._buying else bid < limit
        return False

    async def _top_of_book(self) -> tuple[Decimal, Decimal]:
        if self._book is None:
            if not all(book := await self._market.top_of_book(SHARED_BOOK_S if self._others_wait else 0)):
                raise ExchangeError("a side of the book is empty")
            self._book = book
        return self._book

    def _rounded(self, price: Decimal) -> Decimal:
        """A limit in whole price steps, and no looser. While the step is not known, five digits suit most markets."""
        step = self._market.limits.price_step or Decimal(1).scaleb(price.adjusted() - 4)
        return (math.floor if self._buying else math.ceil)(price / step) * step

    # The amount

    async def _fit(self, limit: Decimal, may_skip_balance: bool) -> ChildOrder | Hold | Refuse:
        """Cuts the order to the cap, its horizon's budget, the balance and the market's largest size."""
        order, gateway, keep, room = self._order, self._gateway, self._keep, self._fee_room
        funds = await self._funds(Decimal(order.quantity) * room, may_skip_balance)
        if not isinstance(allowed := gateway.check(order), Allow):
            return allowed
        gateway.tell_of_cut(order, allowed)
        if not (wanted := self._amount(allowed.amount, limit)):
            return Refuse("the room left under max_quantity is less than the exchange's smallest order")
        budget, most = gateway.risk.left_of_budget(order, room), allowed.amount * NEAR_THE_LIMIT
        if room > 1 and ((budget is not None and most > budget) or (keep and most > funds.free - keep)):
            read_us = gateway.clock.now_us()
            room = self._fee_room if await self._market.has_fresh_fee() else max(self._fee_room, FEE_ROOM)
            if keep and self._market.fee is not None:  # that request took time, and the balance must come last
                funds = await self._funds_again(funds, read_us)
        if budget is not None and not (wanted := self._within_budget(wanted, budget / room, limit)):
            return Refuse(BUDGET_SPENT, dust=True)
        amount = min(wanted, self._amount((funds.free - keep) / room, limit))
        returning = self._account.still_on_hold(self._unit, funds)
        if amount < min(wanted, self._amount((funds.free + returning - keep) / room, limit)):
            return Hold("the funds of a cancelled order may still be on hold", LOOK_AGAIN_S)
        if not amount:
            may_return = self._amount((funds.free + funds.held - keep) / room, limit)
            return Refuse(
                self._shortage(funds), exhausted=not (may_return or self._account.has_open_orders(self._unit))
            )
        balance = self._account.surely_free(self._unit, funds.free + returning) if keep else funds.free + returning
        safe = self._amount((balance - keep) / room, limit)
        if safe < amount and not (safe and self._account.has_open_orders(self._unit)):  # which may stay so for long
            return Hold("the balance may not show our last order yet", LOOK_AGAIN_S)
        if amount < wanted:
            ordered = figure(Decimal(order.quantity), self._unit)
            message = f"An order for {ordered} {self._unit} is cut down: {self._shortage(funds)}."
            gateway.alert(message, order.id, key="cut_to_balance", every_s=60)
        amount = min(amount, safe, self._largest(limit))
        return replace(
            ChildOrder.of(order, gateway.clock.now_us()),
            amount=amount,
            limit=limit,
            is_whole=amount == wanted and not allowed.cut_by,
            balance=balance,
            most_spent=(amount * limit if self._buying else amount) * room,
        )

    async def _funds(self, needed: Decimal, may_skip: bool) -> Funds:
        """The balance, read now. When requests run short, as in a rally or at a shared deadline, an order that our last
        one has left enough for goes without. The exchange refuses it if that is wrong, but would not protect a reserve.
        """
        expected = self._account.expected_balance(self._unit) if may_skip and not self._keep else None
        spared = Funds(expected) if expected is not None and expected >= needed else None
        if spared and self._others_wait:
            return spared
        try:
            funds = await self._market.api.funds(self._unit)
        except RateLimitWait as wait:
            if wait.told or not spared:
                raise
            return spared
        self.has_read_balance = True
        return funds

    async def _funds_again(self, funds: Funds, read_us: int) -> Funds:
        """A second reading. If the rate limit has no room for it, one from a moment ago stands, since otherwise every
        attempt would spend its only request on the first."""
        try:
            return await self._funds(ZERO, may_skip=False)
        except RateLimitWait as wait:
            if wait.told or self._gateway.clock.now_us() - read_us > JUST_READ_US:
                raise
            return funds

    @property
    def _fee_room(self) -> Decimal:
        """The factor by which a fee on top can raise what an order takes out of the account."""
        if not (self._buying or self._keeps_back_coins):
            return Decimal(1)
        fee, stated = self._market.fee, self._gateway.config.market.fee
        return max(FEE_ROOM, 1 + stated) if fee is None else 1 + max(fee, stated) + FEE_MARGIN

    @property
    def _keeps_back_coins(self) -> bool:
        """Whether a sale of the balance leaves room for a fee in the sold coin. With a reserve to protect, it does so
        until a trade has shown that the fee is taken in another currency."""
        if not self._keep and (not self._order.context or self._order.context.keep is None):
            return False
        return bool(self._keep) if (known := self._charges_in_coin) is None else known

    @property
    def _charges_in_coin(self) -> bool | None:
        known = self._market.api.charges_in_coin
        return self._gateway.was_charged_in_coin(self._order.symbol) if known is None else known

    def _within_budget(self, wanted: Decimal, budget: Decimal, limit: Decimal) -> Decimal:
        """The amount that fits. While it is not known whether a sale needs room for its fee, it leaves a rest that is
        large enough to be sold if it does not."""
        amount, limits = min(wanted, self._amount(budget, limit)), self._market.limits
        if self._buying or amount == wanted or self._charges_in_coin:
            return amount
        smallest = max(limits.step, limits.min_quantity, limits.min_notional / limit) * NEAR_THE_LIMIT
        return min(amount, self._amount(wanted - smallest, limit) or amount)

    def _shortage(self, funds: Funds) -> str:
        held = f", with another {figure(funds.held, self._unit)} on hold" if funds.held else ""
        kept = f", and {figure(self._keep, self._unit)} is to be kept" if self._keep else ""
        aside = f". Another {funds.aside}, and cannot trade" if funds.aside else ""
        return f"the balance is only {amount_held(funds.free, self._unit)}{held}{kept}{aside}"

    def _largest(self, price: Decimal) -> Decimal:
        limits = self._market.limits
        most = min(limits.max_quantity or LARGEST_AMOUNT, (limits.max_notional or LARGEST_AMOUNT * price) / price)
        return math.floor(most / limits.step) * limits.step

    def _amount(self, quantity: Decimal, limit: Decimal) -> Decimal:
        """A quantity in the order's unit as whole steps of the coin, or 0 if that is under a minimum."""
        if not limit or quantity <= 0:
            return ZERO
        limits, coins = self._market.limits, quantity / limit if self._buying else quantity
        amount = math.floor(coins / limits.step) * limits.step
        if (amount * limit if self._buying else amount) > quantity:  # a division has rounded up, in its 28th digit
            amount -= limits.step
        return amount if amount >= limits.min_quantity and amount * limit >= limits.min_notional else ZERO
