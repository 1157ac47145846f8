"""The exchange: a fair price, a book that is sometimes far from it, and the account that judges every run."""

import asyncio
import math
from decimal import Decimal
from typing import NamedTuple

from agent.core.times import SECOND
from agent.executor.exchange import ExchangeError, Execution, MarketLimits, Refusal, Throttled, Working

LIMITS = MarketLimits(Decimal("0.00001"), Decimal("0.01"), Decimal("0.001"), Decimal(0))
FEE, SPREAD = Decimal("0.002"), Decimal("0.05")
START = {"BTC": Decimal(1000), "USD": Decimal(1_000_000)}


class Trade(NamedTuple):
    """An order that reached the exchange. An id that is sent twice trades twice."""

    client_id: str
    side: str
    time_us: int
    amount: Decimal
    cost: Decimal
    worst_price: Decimal | None

    @property
    def fee(self):
        return self.cost * FEE

    @property
    def quantity(self):
        """In the position's unit."""
        return self.cost if self.side == "buy" else self.amount


class Sent(NamedTuple):
    time_us: int
    life: object
    client_id: str


def _cents(price):
    return Decimal(f"{price:.2f}")


class Market:
    def __init__(self, world):
        self.world, self.fair, self.balances = world, 120.0, dict(START)
        self.moved_by_owner = dict.fromkeys(START, Decimal(0))
        self.left_after = []  # each trade, with what it left of the currency that it spent
        self.trades, self.sent, self.fair_prices = [], [], []
        self.halted, self._odd_side, self._levels, self._odd_until_us = False, None, [], 0

    async def run(self, on_change):
        world, draw = self.world, self.world.random
        while True:
            self.fair *= math.exp(draw.gauss(0, 0.003) + (120 - self.fair) / 5000)
            if world.happens("gap", 0.015):
                self.fair *= draw.choice([0.6, 0.9, 0.95, 1.05, 1.1, 1.5])
            self.fair_prices.append((world.now_us(), self.fair))
            if world.now_us() >= self._odd_until_us:
                self.halted, self._odd_side = False, None
                if len(self.fair_prices) > 5:
                    self._turn_odd()
            on_change()
            await asyncio.sleep(draw.uniform(0.2, 1.4))

    def _turn_odd(self):
        """A side that is thin or empty stays so for a while: what is taken from it does not come back."""
        world, side = self.world, self.world.owner.settings.side
        if world.happens("thin book", 0.03):
            self._odd_side, self._levels = side, [[0.006 * step, Decimal("0.04")] for step in range(60)]
        elif world.happens("one-sided book", 0.03):
            self._odd_side, self._levels = side, world.random.choice([[], [[0.5, Decimal(1000)]]])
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
                yield _cents(self.fair - worse) if side == "sell" else _cents(self.fair + worse) + SPREAD, level

    @property
    def top(self):
        """The bid and the ask, with 0 for a side that is empty."""
        return tuple(next(self.offers(side), (Decimal(0),))[0] for side in ("sell", "buy"))

    def set_balance(self, currency, amount):
        self.moved_by_owner[currency] += amount - self.balances[currency]
        self.balances[currency] = amount

    def match(self, ticket, share):
        """Gives the trade, or the refusal."""
        amount, limit, selling = ticket.amount, ticket.limit, ticket.side == "sell"
        assert amount % LIMITS.step == limit % LIMITS.price_step == 0 and amount >= LIMITS.min_quantity
        if self.halted:
            return Refusal("the market is closed")
        if amount > self.balances["BTC"] if selling else amount * limit * (1 + FEE) > self.balances["USD"]:
            return Refusal("insufficient funds")
        wanted, filled, cost, worst = amount * Decimal(share) // LIMITS.step * LIMITS.step, Decimal(0), Decimal(0), None
        for price, level in self.offers(ticket.side):
            if filled == wanted or (price < limit if selling else price > limit):
                break
            taken = min(level[1], wanted - filled)
            level[1], filled, cost, worst = level[1] - taken, filled + taken, cost + taken * price, price
        self.trades.append(trade := Trade(ticket.client_id, ticket.side, self.world.now_us(), filled, cost, worst))
        self.balances["BTC"] += -filled if selling else filled
        self.balances["USD"] += (cost if selling else -cost) - trade.fee
        self.left_after.append((trade, self.balances["BTC" if selling else "USD"]))
        return trade


class Access:
    """The exchange as one executor process sees it. A request that has left arrives even if its sender dies."""

    def __init__(self, life):
        self.life, self.world, self.market = life, life.world, life.world.market

    async def _travel(self):
        await asyncio.sleep(2 if self.world.happens("slow exchange", 0.1) else 0.05)
        if self.world.happens("throttled", 0.05):
            raise Throttled("slow down")
        if self.world.happens("lost request", 0.03):
            raise ExchangeError("no answer")

    async def balance(self, currency):
        await self._travel()
        return self.market.balances[currency]

    async def top_of_book(self):
        await self._travel()
        return self.market.top

    async def place(self, ticket):
        world, loop = self.world, asyncio.get_running_loop()
        self.life.point("before send")
        self.market.sent.append(Sent(world.now_us(), self.life, ticket.client_id))
        if world.happens("throttled", 0.05):
            raise Throttled("slow down")
        if world.happens("lost request", 0.03):
            raise ExchangeError("no answer")
        share = world.random.random() if world.happens("partial", 0.3) else 1
        arrived = loop.create_future()
        delay_s = world.random.uniform(1, 8) if world.happens("slow exchange", 0.1) else 0.05
        loop.call_later(delay_s, lambda: arrived.set_result(self.market.match(ticket, share)))
        self.life.point("after send")
        outcome = await asyncio.shield(arrived)
        if world.happens("lost reply", 0.15):
            raise ExchangeError("no answer")
        if isinstance(outcome, Refusal):
            raise outcome
        return world.random.choice([Working("reference"), Execution(outcome.amount, outcome.cost, outcome.fee)])

    async def look_up(self, client_id, reference, sent_us):
        """Like a real exchange's, its records can lag some seconds behind its trades."""
        await self._travel()
        for trade in self.market.trades:
            is_recent = self.world.now_us() - trade.time_us < 10 * SECOND
            if trade.client_id == client_id and not (is_recent and self.world.happens("not found yet", 0.3)):
                return Execution(trade.amount, trade.cost, trade.fee)
        return None
