"""An exchange with a book, in which post-only orders rest, hold funds, fill in parts, expire and are cancelled."""

import asyncio
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from agent.core.times import NEVER, SECOND
from agent.executor.exchange import (
    ExchangeError,
    ListedOrder,
    RateLimitWait,
    Refusal,
    RestingRequest,
    Working,
    WouldCross,
)
from tests.simulation.market import FEE, LIMITS, Access, Market, Trade

MAKER_FEE = Decimal("0.0005")
MOST_LOOK_UPS, LOOK_UPS_A_SECOND = 8, 1  # under a short rate limit


class MakerTrade(Trade):
    """A post-only order, with what it has traded so far. Its time is that of its arrival."""

    @property
    def fee(self):
        return self.cost * MAKER_FEE


class Fill(NamedTuple):
    time_us: int
    client_id: str
    quantity: Decimal


@dataclass(eq=False)
class Offer:
    """A post-only order's stay in the book."""

    trades: list  # the list that has its trade,
    index: int  # and where
    ended_us: int = NEVER
    was_asked_to_cancel: bool = False

    @property
    def trade(self):
        return self.trades[self.index]

    @property
    def left(self):
        """What it still offers, in the currency that it spends."""
        trade = self.trade
        return (trade.asked - trade.amount) * (trade.ticket.limit if trade.side == "buy" else 1)


class BookMarket(Market):
    def __init__(self, world):
        super().__init__(world)
        draw = world.random
        self.volatility, self._visits = draw.choice([0.0002, 0.0007, 0.002]), draw.choice([0.1, 0.3, 0.6])
        self.least_lifetime_s = draw.choice([0, 5])
        self.lists_open_orders_apart = draw.random() < 0.7
        self.has_short_limit = world.happens("short rate limit", 1)
        self.book, self.offers_made = {}, []  # by the exchange's id, and all that have ever been in the book
        self.fills, self.arrivals = [], []  # of our orders. An arrival has what else was in the book then.
        self._lingering, self._look_ups = [], (0, MOST_LOOK_UPS)

    @property
    def ours(self):
        return [offer for offer in self.book.values() if offer.trade.client_id]

    async def run(self, on_change):
        def meet_the_book():
            for offer in self.ours if not self.halted else ():
                self._meet(offer)
            on_change()

        await super().run(meet_the_book)

    def _meet(self, offer):
        """An order fills when the other side reaches it. At the best offer, a visitor may take all of it or a part."""
        draw, ticket, (bid, ask) = self.world.random, offer.trade.ticket, self.top
        is_best = ticket.limit <= ask if ticket.side == "sell" else ticket.limit >= bid
        if self._would_cross(ticket):
            self._fill(offer, 1)
        elif is_best and draw.random() < self._visits:
            self._fill(offer, self._some_share())

    def _some_share(self):
        return self.world.random.choice([1, 1, self.world.random.random(), 0.99, 0.01])

    def _would_cross(self, ticket):
        bid, ask = self.top
        return ticket.limit <= bid if ticket.side == "sell" else 0 < ask <= ticket.limit

    # Funds

    def _hold(self, offer):
        return offer.left * (1 + MAKER_FEE if offer.trade.side == "buy" or self.charges_in_coin else 1)

    def _in_the_book(self, currency):
        return sum(self._hold(offer) for offer in self.book.values() if offer.trade.currency == currency)

    def _free(self, currency):
        now_us = self.world.now_us()
        lingering = sum(amount for until_us, unit, amount in self._lingering if unit == currency and now_us < until_us)
        return max(Decimal(0), super()._free(currency) - self._in_the_book(currency) - lingering)

    def set_balance(self, currency, amount):
        """What an order holds cannot be withdrawn."""
        super().set_balance(currency, max(amount, self._in_the_book(currency)))

    # An order's life

    def match(self, ticket, share, knows_limits, symbol="BTC/USD"):
        others = [(offer.trade.client_id, offer.left) for offer in self.ours]
        if isinstance(ticket, RestingRequest):
            trade = self.refusal(ticket, knows_limits, "BTC") or self._rest(ticket, symbol)
        else:
            trade = super().match(ticket, share, knows_limits, symbol)
        if isinstance(trade, Trade) and trade.client_id:
            self.arrivals.append((trade, others, len(self.fills)))
            self.fills += [Fill(trade.time_us, trade.client_id, trade.quantity)] if trade.amount else []
        return trade

    def _rest(self, ticket, symbol):
        world, order_id = self.world, self.order_id(ticket.client_id, symbol)
        # A price that was there only as the order arrived is in no quote.
        would_cross = bool(order_id) and (self._would_cross(ticket) or world.happens("would cross", 0.2))
        if would_cross and world.random.random() < 0.5:
            return WouldCross("post only")
        nothing, names = Decimal(0), (symbol, ticket, f"O{len(self.trades) + len(self.by_hand)}")
        trade = MakerTrade(
            order_id, ticket.side, world.now_us(), nothing, nothing, ticket.limit, ticket.amount, nothing, *names
        )
        trades = self.trades if order_id else self.by_hand
        trades.append(trade)
        if not would_cross:
            self.book[trade.exchange_id] = offer = Offer(trades, len(trades) - 1)
            self.offers_made.append(offer)
            world.note_offer()
            asyncio.get_running_loop().call_later(max(self.least_lifetime_s, ticket.lifetime_s), self._end, offer)
        return trade

    def rest_by_hand(self, side):
        """An order of the owner's. It is far from the market, outlasts a horizon, and comes with a deposit."""
        ticket = RestingRequest(None, side, Decimal("0.25"), Decimal(800 if side == "sell" else 8), 90)
        trade = self._rest(ticket, "BTC/USD")
        self.set_balance(trade.currency, self.balances[trade.currency] + self._hold(self.book[trade.exchange_id]))

    def _fill(self, offer, share):
        old, now_us = offer.trade, self.world.now_us()
        amount = max(1, (old.asked - old.amount) * Decimal(share) // LIMITS.step) * LIMITS.step
        cost, selling = amount * old.ticket.limit, old.side == "sell"
        coin_fee = amount * MAKER_FEE if selling and self.charges_in_coin else 0
        trade = old._replace(amount=old.amount + amount, cost=old.cost + cost, coin_fee=old.coin_fee + coin_fee)
        offer.trades[offer.index] = trade
        self.balances[trade.coin] += (-amount if selling else amount) - coin_fee
        self.balances["USD"] += (cost if selling else -cost) - (0 if coin_fee else cost * MAKER_FEE)
        self.fills.append(Fill(now_us, trade.client_id, amount if selling else cost))
        self.left_after.append((trade._replace(time_us=now_us), self.balances[trade.currency]))
        self.past_balances.append((now_us, dict(self.balances)))
        if trade.amount == trade.asked:
            self._end(offer)

    def _end(self, offer):
        world, trade = self.world, offer.trade
        if self.book.pop(trade.exchange_id, None):
            offer.ended_us = world.now_us()
            self._begin_to_lag(trade, offer.left)
            if offer.left and world.happens("lingering hold", 0.5):
                until_us = offer.ended_us + world.random.uniform(0.2, 2) * SECOND
                self._lingering.append((until_us, trade.currency, self._hold(offer)))

    def cancel(self, reference):
        """Gives the refusal, if there is one."""
        world = self.world
        if offer := self.book.get(reference):
            offer.was_asked_to_cancel = True
            if offer.trade.client_id and world.happens("cancel races a fill", 0.4):
                self._fill(offer, self._some_share())
        if reference not in self.book:
            return Refusal("unknown order")
        if world.happens("queued cancel", 0.4):
            asyncio.get_running_loop().call_later(world.random.uniform(0.3, 4), self._end, offer)
        elif not world.happens("ignored cancel", 0.4):
            self._end(offer)
        return None

    def shown_figures(self, trade):
        if trade.exchange_id in self.book:
            return Working(trade.exchange_id)
        figures = super().shown_figures(self._as_it_stands(trade.exchange_id))
        return figures.of_order(figures.details._replace(is_post_only=isinstance(trade, MakerTrade)))

    def _as_it_stands(self, exchange_id):
        return next(each for each in reversed([*self.by_hand, *self.trades]) if each.exchange_id == exchange_id)

    # The rate limit

    @property
    def look_ups_left(self):
        if not self.has_short_limit:
            return math.inf
        since_us, left = self._look_ups
        return min(MOST_LOOK_UPS, left + (self.world.now_us() - since_us) / SECOND * LOOK_UPS_A_SECOND)

    def spend_a_look_up(self):
        if (left := self.look_ups_left) < 1:
            raise RateLimitWait("its turn has not come", (1 - left) / LOOK_UPS_A_SECOND + 0.001)
        self._look_ups = self.world.now_us(), left - 1


class BookAccess(Access):
    """Its process can be killed before and after each request."""

    cannot_rest = None

    async def _travel(self):
        self.life.point("before request")
        await super()._travel()
        self.life.point("after request")

    async def fee(self):
        self.known_fee, self.known_maker_fee = FEE, MAKER_FEE
        return FEE

    @property
    def spare_look_ups(self):
        return self.market.look_ups_left + 3 * LOOK_UPS_A_SECOND

    async def funds(self, currency):
        self.market.spend_a_look_up()
        return await super().funds(currency)

    async def look_up(self, client_id, reference, sent_us):
        self.market.spend_a_look_up()
        return await super().look_up(client_id, reference, sent_us)

    async def rest_unless(self, request, must_abort):
        return await self.place(request)

    async def cancel(self, reference, age_s):
        await self._travel()
        if self.world.happens("lost cancel", 0.4):
            raise ExchangeError("no answer")
        refusal = self.market.cancel(reference)
        self.life.point("after cancel")
        if self.world.happens("lost reply", 0.15):
            raise ExchangeError("no answer")
        if refusal:
            raise refusal

    async def list_open_orders(self, symbols):
        await self._travel()
        return [
            ListedOrder(
                *(trade.exchange_id, trade.ticket.client_id, trade.symbol, trade.side, trade.time_us),
                *(trade.asked, trade.ticket.limit, Working(trade.exchange_id)),
            )
            for trade in (offer.trade for offer in self.market.book.values() if self.market.lists_open_orders_apart)
        ]

    async def list_orders(self, symbols, since_us, cursor=None):
        page = await super().list_orders(symbols, since_us, cursor)
        if self.market.lists_open_orders_apart:
            return page._replace(orders=[each for each in page.orders if not isinstance(each.outcome, Working)])
        return page
