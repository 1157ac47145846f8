"""The exchange: a fair price, a book that is sometimes far from it, and the account that judges every run."""

import asyncio
import math
from decimal import Decimal
from email.utils import formatdate
from types import SimpleNamespace
from typing import NamedTuple

from agent.core.limits import Limits
from agent.core.times import SECOND
from agent.executor.client_ids import position_tag, read_client_id
from agent.executor.exchange import (
    ExchangeError,
    Funds,
    Itemised,
    ListedOrder,
    MarketApi,
    MarketLimits,
    OrderDetails,
    OrderPage,
    Provisional,
    RateLimitWait,
    Refusal,
    Throttled,
    Withdrawal,
    Working,
)

LIMITS = MarketLimits(Decimal("0.00001"), Decimal("0.01"), Decimal("0.001"), Decimal(0))
COARSE_STEP = Decimal(8)  # a price step that is a fifteenth of the price, as for a coin that costs next to nothing
FEE, SPREAD = Decimal("0.002"), Decimal("0.05")
START = {"BTC": Decimal(1000), "ETH": Decimal(1000), "USD": Decimal(1_000_000)}
REQUEST_LIFETIME_S, LIST_LAG_S, PAGE = 30, 10, 8


class Trade(NamedTuple):
    """An order that reached the exchange. An id that is sent twice trades twice."""

    client_id: str | None  # the order's id on MQTT, or None for one of the owner's own
    side: str
    time_us: int
    amount: Decimal
    cost: Decimal
    worst_price: Decimal | None
    asked: Decimal
    coin_fee: Decimal  # the fee, if it was taken in the sold coin
    symbol: str
    ticket: object  # as it was sent
    exchange_id: str

    @property
    def coin(self):
        return self.symbol.split("/")[0]

    @property
    def fee(self):
        return self.cost * FEE

    @property
    def quantity(self):
        """In the position's unit."""
        return self.cost if self.side == "buy" else self.amount

    @property
    def currency(self):
        """The one that it spends."""
        return "USD" if self.side == "buy" else self.coin


class Sent(NamedTuple):
    time_us: int
    life: object
    client_id: str
    best_price: Decimal  # on its side of the book, at any time since it could have been sized


def _cents(price):
    return Decimal(f"{price:.2f}")


class Market:
    volatility = 0.003  # of each step of the fair price

    def __init__(self, world):
        self.world, self.fair, self.balances = world, 120.0, dict(START)
        self.moved_by_owner = dict.fromkeys(START, Decimal(0))
        self.left_after = []  # each trade, with what it left of the currency that it spent
        self.trades, self.sent, self.fair_prices = [], [], []
        self.by_hand, self.withdrawals, self.agents = [], [], ["btc"]
        self.halted, self._odd_side, self._levels, self._odd_until_us = False, None, [], 0
        self.held = dict.fromkeys(START, Decimal(0))
        self.past_balances, self.past_tops, self.withdrawn_us = [], [], []
        self.stale_balances, self._stale_figures = [], {}
        self.is_coarse, self.charges_in_coin = world.happens("coarse prices", 1), world.happens("fee in coin", 1)
        self.limits = LIMITS._replace(price_step=COARSE_STEP) if self.is_coarse else LIMITS
        self.tells_fee_currency = world.random.random() < 0.5

    async def run(self, on_change):
        world, draw = self.world, self.world.random
        while True:
            self.fair *= math.exp(draw.gauss(0, self.volatility) + (120 - self.fair) / 5000)
            if world.happens("gap", 0.015):
                self.fair *= draw.choice([0.6, 0.9, 0.95, 1.05, 1.1, 1.5])
            self.fair_prices.append((world.now_us(), self.fair))
            if world.now_us() >= self._odd_until_us:
                self.halted, self._odd_side = False, None
                if len(self.fair_prices) > 5:
                    self._turn_odd()
            self.past_tops.append((world.now_us(), self.top))
            on_change()
            await asyncio.sleep(draw.uniform(0.2, 1.4))

    def _turn_odd(self):
        """A side that is thin or empty stays so for a while: what is taken from it does not come back."""
        world = self.world
        if world.happens("thin book", 0.03):
            self._odd_side = world.owner.settings.side
            self._levels = [[0.006 * step, Decimal("0.04")] for step in range(60)]
        elif world.happens("one-sided book", 0.03):
            self._odd_side = world.owner.settings.side
            self._levels = world.random.choice([[], [[0.5, Decimal(1000)]]])
        elif world.happens("halt", 0.02):
            self.halted = True
        else:
            return
        self._odd_until_us = world.now_us() + world.random.randint(3, 50) * SECOND

    def offers(self, side):
        """What an order on this side would meet, best first, as prices and levels."""
        levels = self._levels if side == self._odd_side else [[0, Decimal(10**6)]]
        for level in levels:
            if level[1]:
                worse = self.fair * level[0]
                if self.is_coarse:
                    steps = _cents(self.fair + (-worse if side == "sell" else worse)) // COARSE_STEP + (side == "buy")
                    yield steps * COARSE_STEP, level
                else:
                    yield _cents(self.fair - worse) if side == "sell" else _cents(self.fair + worse) + SPREAD, level

    @property
    def top(self):
        """The bid and the ask, with 0 for a side that is empty."""
        return tuple(next(self.offers(side), (Decimal(0),))[0] for side in ("sell", "buy"))

    def best_lately(self, side):
        since_us = self.world.now_us() - 10 * SECOND
        tops = [self.top, *(top for time_us, top in self.past_tops[-60:] if time_us >= since_us)]
        return max(bid for bid, _ in tops) if side == "sell" else min(ask for _, ask in tops)

    def set_balance(self, currency, amount):
        if amount < self.balances[currency]:
            self.withdrawn_us.append(now_us := self.world.now_us())
            taken = self.balances[currency] - amount
            self.withdrawals.append(Withdrawal(f"W{len(self.withdrawals)}", currency, taken, now_us))
        self.moved_by_owner[currency] += amount - self.balances[currency]
        self.balances[currency] = amount
        self.past_balances.append((self.world.now_us(), dict(self.balances)))

    def _free(self, currency):
        return max(Decimal(0), self.balances[currency] - self.held[currency])

    def shown_funds(self, currency):
        """For some seconds after an order, the balance may not show its trade, or may lack its unfilled part."""
        now_us, free = self.world.now_us(), self._free(currency)
        error = sum(by for until_us, unit, by in self.stale_balances if unit == currency and now_us < until_us)
        return Funds(max(Decimal(0), free + error), self.balances[currency] - free)

    def shown_figures(self, trade):
        """An order that has ended may show only a part of what it has traded, for a while."""
        until_us, share = self._stale_figures.get(trade, (0, 1))
        share, is_filled = share if self.world.now_us() < until_us else 1, trade.amount == trade.asked
        kind = Itemised if is_filled or share == 1 else Provisional
        figures = kind(trade.amount * share, trade.cost * share, trade.fee * share)
        if trade.coin_fee:
            figures.charged([(trade.coin, trade.coin_fee * share)])
        return figures.of_order(OrderDetails(trade.exchange_id, is_filled, trade.asked))

    def order_id(self, client_id, symbol):
        """The id on MQTT of the order that has this client id."""
        if parts := read_client_id(client_id):
            return next(parts.order_id(agent) for agent in self.agents if position_tag(agent, symbol) == parts.tag)
        return client_id

    def refusal(self, ticket, knows_limits, coin):
        amount, limit, selling = ticket.amount, ticket.limit, ticket.side == "sell"
        if amount % LIMITS.step or limit % self.limits.price_step or amount < LIMITS.min_quantity:
            assert not knows_limits, f"it breaks the limits that its sender was told: {ticket}"
            return Refusal("its size or price is not allowed")
        if self.halted:
            return Refusal("the market is closed")
        coin_rate = FEE if selling and self.charges_in_coin else 0
        if amount * (1 + coin_rate) > self._free(coin) if selling else amount * limit * (1 + FEE) > self._free("USD"):
            return Refusal("insufficient funds")
        return None

    def match(self, ticket, share, knows_limits, symbol="BTC/USD"):
        """Gives the trade, or the refusal. Every coin has the same price."""
        coin = symbol.split("/")[0]
        if refusal := self.refusal(ticket, knows_limits, coin):
            return refusal
        amount, limit, selling = ticket.amount, ticket.limit, ticket.side == "sell"
        coin_rate = FEE if selling and self.charges_in_coin else 0
        wanted, filled, cost, worst = amount * Decimal(share) // LIMITS.step * LIMITS.step, Decimal(0), Decimal(0), None
        for price, level in self.offers(ticket.side):
            if filled == wanted or (price < limit if selling else price > limit):
                break
            taken = min(level[1], wanted - filled)
            level[1], filled, cost, worst = level[1] - taken, filled + taken, cost + taken * price, price
        now_us = self.world.now_us()
        names = symbol, ticket, f"O{len(self.trades) + len(self.by_hand)}"
        order_id = self.order_id(ticket.client_id, symbol)
        trade = Trade(order_id, ticket.side, now_us, filled, cost, worst, amount, filled * coin_rate, *names)
        (self.trades if order_id else self.by_hand).append(trade)
        self.balances[coin] += (-filled if selling else filled) - trade.coin_fee
        self.balances["USD"] += (cost if selling else -cost) - (0 if coin_rate else trade.fee)
        if order_id:
            self.left_after.append((trade, self.balances[trade.currency]))
        self.past_balances.append((now_us, dict(self.balances)))
        self._begin_to_lag(trade, amount - filled if selling else amount * limit - cost)
        return trade

    def _begin_to_lag(self, trade, unfilled):
        world, draw, now_us = self.world, self.world.random, self.world.now_us()
        if trade.amount and world.happens("lagging figures", 0.3):
            lag_s = draw.choice([1, 3, 15, 90] if trade.amount == trade.asked else [1, 3, 15])
            self._stale_figures[trade] = now_us + lag_s * SECOND, draw.choice([0, Decimal("0.4")])
        if world.happens("lagging balance", 0.4):
            error = draw.choice([trade.quantity, -unfilled])
            self.stale_balances.append((now_us + draw.randint(1, 12) * SECOND, trade.currency, error))


class Access(MarketApi):
    """The exchange as one executor process sees it. A request that has left arrives even if its sender dies."""

    name, status, request_lifetime_s = "the exchange", 200, REQUEST_LIFETIME_S

    def __init__(self, life, machine, symbol="BTC/USD"):
        self.symbol = symbol
        self.life, self.machine, self.world, self.market = life, machine, life.world, life.world.market
        self.api = SimpleNamespace(limiter=SimpleNamespace(told_s=0), on_date=lambda date: None)
        self.charges_in_coin = self.market.charges_in_coin if self.market.tells_fee_currency else None
        self._no_look_ups_until_us, self._odd_balances = 0, 0

    def for_market(self, symbol):
        other = Access(self.life, self.machine, symbol)
        other.api = self.api
        return other

    @property
    def skew_s(self):
        return self.machine.error_us / SECOND

    async def read_time(self):
        self.api.on_date(formatdate(self.world.now_us() // SECOND, usegmt=True))

    async def check_sight(self):
        return None

    async def _travel(self):
        await asyncio.sleep(2 if self.world.happens("slow exchange", 0.1) else 0.05)
        if self.world.happens("throttled", 0.05):
            raise Throttled("slow down")
        if self.world.happens("lost request", 0.03):
            raise ExchangeError("no answer")
        await self.read_time()

    async def limits(self):
        await self._travel()
        if self.world.happens("unknown pair", 0.3):
            raise Refusal("EQuery:Unknown asset pair")
        self.known_limits = Limits(*self.market.limits)
        return self.known_limits

    async def balance(self, currency):
        await self._travel()
        return self.market.shown_funds(currency).free

    async def funds(self, currency):
        """Up to two replies in a row may leave the currency out."""
        if self.world.happens("rate limit", 0.3):
            raise RateLimitWait("its turn has not come", self.world.random.uniform(0.5, 3))
        await self._travel()
        is_odd = self._odd_balances < 2 and self.world.happens("odd balance", 0.15)
        self._odd_balances = self._odd_balances + 1 if is_odd else 0
        return Funds(Decimal(0)) if is_odd else self.market.shown_funds(currency)

    async def top_of_book(self):
        await self._travel()
        return self.market.top

    async def place(self, ticket):
        world, loop = self.world, asyncio.get_running_loop()
        self.life.point("before send")
        order_id = self.market.order_id(ticket.client_id, self.symbol)
        self.market.sent.append(Sent(world.now_us(), self.life, order_id, self.market.best_lately(ticket.side)))
        if world.happens("throttled", 0.05):
            raise Throttled("slow down")
        if world.happens("lost request", 0.03):
            raise ExchangeError("no answer")
        share = world.random.random() if world.happens("partial", 0.3) else 1
        arrived = loop.create_future()
        delay_s = world.random.uniform(1, 8) if world.happens("slow exchange", 0.1) else 0.05
        if is_late := world.happens("late request", 0.15):
            delay_s = world.random.uniform(2, REQUEST_LIFETIME_S)
        knows_limits = self.known_limits is not None
        loop.call_later(
            delay_s, lambda: arrived.set_result(self.market.match(ticket, share, knows_limits, self.symbol))
        )
        self.life.point("after send")
        if is_late:
            await asyncio.sleep(1)
            raise ExchangeError("no answer in time")
        outcome = await asyncio.shield(arrived)
        if world.happens("lost reply", 0.15):
            raise ExchangeError("no answer")
        if isinstance(outcome, Refusal):
            raise outcome
        return world.random.choice([Working(outcome.exchange_id), self.market.shown_figures(outcome)])

    async def look_up(self, client_id, reference, sent_us):
        """Like a real exchange's, its records can lag some seconds behind its trades."""
        await self._travel()
        if self.world.happens("failed look-ups", 0.15):
            self._no_look_ups_until_us = self.world.now_us() + self.world.random.randint(1, 40) * SECOND
        if self.world.now_us() < self._no_look_ups_until_us:
            raise ExchangeError("busy")
        for trade in reversed(self.market.trades):  # as on Binance, a client id finds the last order that had it
            is_recent = self.world.now_us() - trade.time_us < LIST_LAG_S * SECOND
            if (
                trade.ticket.client_id == client_id
                and reference in (None, trade.exchange_id)
                and not (is_recent and self.world.happens("not found yet", 0.3))
            ):
                return self.market.shown_figures(trade)
        return None

    async def list_orders(self, symbols, since_us, cursor=None):
        """The newest come first, in small pages. The very newest may be missing."""
        if self.world.happens("rate limit", 0.3):
            raise RateLimitWait("its turn has not come", self.world.random.uniform(0.5, 3))
        await self._travel()
        if self.world.happens("failed look-ups", 0.15):
            raise ExchangeError("busy")
        market, before = self.market, cursor or math.inf
        until_us = self.world.now_us() - LIST_LAG_S * SECOND * self.world.happens("not found yet", 0.3)
        trades = sorted(
            (
                trade
                for trade in (*market.trades, *market.by_hand)
                if trade.symbol in symbols and since_us <= trade.time_us <= until_us and _number(trade) < before
            ),
            key=_number,
            reverse=True,
        )
        orders = [
            ListedOrder(
                *(trade.exchange_id, trade.ticket.client_id, trade.symbol, trade.side, trade.time_us),
                *(trade.asked, trade.ticket.limit, market.shown_figures(trade)),
            )
            for trade in trades[:PAGE]
        ]
        return OrderPage(orders, _number(trades[PAGE - 1]) if len(trades) > PAGE else None)

    async def list_withdrawals(self, currency, since_us):
        await self._travel()
        return [each for each in self.market.withdrawals if each.currency == currency and each.time_us >= since_us]


def _number(trade):
    return int(trade.exchange_id[1:])
