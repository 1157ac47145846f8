"""An account and a book with depth, in the same process. A test can script what befalls each request."""

import asyncio
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import replace

from agent.core.limits import Limits
from agent.core.times import HOUR
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Funds,
    Itemised,
    MarketApi,
    MarketLimits,
    Refusal,
    SendAborted,
    Working,
)

LIMITS = MarketLimits(
    step=Decimal("0.001"), price_step=Decimal("0.01"), min_quantity=Decimal("0.01"), min_notional=Decimal("0.5")
)
FEE, DEEP = Decimal("0.002"), Decimal(10**6)
LOST_REPLY, ACKNOWLEDGED, UNSEEN = "the reply is lost", "only acknowledged", "not in the records yet"


class Trade(NamedTuple):
    client_id: str
    time_us: int
    execution: Execution


class ScriptedExchange:
    """A client id that is sent twice trades twice.

    `script[request]` lists what befalls the next requests of that kind: None, an error to raise, an answer, or one of
    the words above. `delay_s[request]` is how long each waits before it reaches the exchange.
    """

    def __init__(self, clock):
        self.clock, self.script, self.delay_s = clock, defaultdict(list), defaultdict(float)
        self.balances = {"BTC": Decimal(1000), "ETH": Decimal(1000), "USD": Decimal(100_000)}
        self.fee_rate, self.requests, self.tickets, self.trades, self.references = FEE, [], [], [], []
        self.fee_in_coin = False
        self.quote(100, "100.05")

    def quote(self, bid, ask):
        """A side is a price, or a dict of prices and sizes with the best first. An empty dict is an empty side."""
        self.bids, self.asks = (
            [
                [Decimal(price), Decimal(size)]
                for price, size in (side if isinstance(side, dict) else {side: DEEP}).items()
            ]
            for side in (bid, ask)
        )

    @property
    def traded(self):
        """In coins."""
        return sum(trade.execution.amount for trade in self.trades)

    @property
    def limits(self):
        return [ticket.limit for ticket in self.tickets]

    def times(self, request):
        """When each request of that kind was made, in the event loop's seconds."""
        return [time_s for name, time_s in self.requests if name == request]

    async def balance(self, currency):
        await self._arrive("balance")
        return self.balances[currency]

    async def top_of_book(self):
        await self._arrive("book")
        return tuple(side[0][0] if side else Decimal(0) for side in (self.bids, self.asks))

    async def place(self, ticket):
        fate = await self._arrive("place")
        execution = self.match(ticket)
        if fate == LOST_REPLY:
            raise ExchangeError("no answer")
        return Working("ref-1") if fate == ACKNOWLEDGED else fate or execution

    async def look_up(self, client_id, reference, sent_us):
        """Like Coinbase, it searches back only a little further than `sent_us`."""
        self.references.append(reference)
        if fate := await self._arrive("look_up"):
            return {ACKNOWLEDGED: Working("ref-1"), UNSEEN: None}.get(fate, fate)
        recent = (trade for trade in self.trades if trade.time_us >= sent_us - HOUR)
        return next((trade.execution for trade in recent if trade.client_id == client_id), None)

    def match(self, ticket):
        assert ticket.amount % LIMITS.step == 0 and ticket.limit % LIMITS.price_step == 0, "it is not in whole steps"
        levels, sign = {"sell": (self.bids, 1), "buy": (self.asks, -1)}[ticket.side]
        amount = cost = Decimal(0)
        while levels and amount < ticket.amount and sign * (levels[0][0] - ticket.limit) >= 0:
            taken = min(levels[0][1], ticket.amount - amount)
            amount, cost = amount + taken, cost + taken * levels[0][0]
            levels[0][1] -= taken
            if not levels[0][1]:
                del levels[0]
        unit, fee = ("BTC", amount * self.fee_rate) if self.fee_in_coin else ("USD", cost * self.fee_rate)
        self.balances["BTC"] -= sign * amount
        self.balances["USD"] += sign * cost
        self.balances[unit] -= fee
        assert min(self.balances.values()) >= 0, "the account is overdrawn"
        self.tickets.append(ticket)
        figures = amount, cost, cost * self.fee_rate
        execution = Itemised(*figures).charged([(unit, fee)]) if self.fee_in_coin else Execution(*figures)
        self.trades.append(Trade(ticket.client_id, self.clock.now_us(), execution))
        return self.trades[-1].execution

    async def _arrive(self, request):
        self.requests.append((request, asyncio.get_running_loop().time()))
        await asyncio.sleep(self.delay_s[request])
        self._before_leaving()
        fate = self.script[request].pop(0) if self.script[request] else None
        if isinstance(fate, Exception):
            raise fate
        return fate

    def _before_leaving(self):
        pass


class FullExchange(ScriptedExchange, MarketApi):
    """It also tells what is on hold, for how long a request lives, and in which currency its fees are."""

    known_limits = Limits(*LIMITS)

    def __init__(self, clock):
        super().__init__(clock)
        self.held = defaultdict(Decimal)

    async def rules(self):
        return LIMITS

    async def funds(self, currency):
        told = await self._arrive("balance")
        return Funds(self.balances[currency], self.held[currency]) if told is None else told


class RateLimitedExchange(FullExchange):
    """Its delay is a wait in our own rate limiter, so a request can still be stopped at the end of it."""

    _must_abort = None

    async def place_unless(self, request, must_abort):
        self._must_abort = must_abort
        try:
            return await self.place(request)
        finally:
            self._must_abort = None

    def _before_leaving(self):
        if self._must_abort and self._must_abort():
            raise SendAborted("the order was held back")


class InformativeExchange(FullExchange):
    """It says what it allows and charges, and refuses an order that breaks that. `allows` is the truth, which a test
    changes with `change`. `known_limits` and `known_fee` are its last answers, at first those of the start."""

    def __init__(self, clock):
        super().__init__(clock)
        self.known_limits = self.allows = Limits(*LIMITS)
        self.known_fee, self.longest_wait_s = self.fee_rate, None

    def change(self, closed=None, **amounts):
        self.allows = replace(self.allows, closed=closed, **{key: Decimal(value) for key, value in amounts.items()})

    def never_wait_longer(self, wait_s):
        self.longest_wait_s = wait_s

    async def limits(self):
        await self._arrive("limits")
        self.known_limits = self.allows
        return self.allows

    async def fee(self):
        await self._arrive("fee")
        self.known_fee = self.fee_rate
        return self.fee_rate

    def match(self, ticket):
        allows, value = self.allows, ticket.amount * ticket.limit
        if allows.closed:
            raise Refusal("the market is closed")
        if ticket.amount % allows.step or not allows.min_quantity <= ticket.amount <= (allows.max_quantity or DEEP):
            raise Refusal("the size is not allowed")
        if not allows.min_notional <= value <= (allows.max_notional or DEEP):
            raise Refusal("the value is not allowed")
        unit, needed = ("USD", value * (1 + self.fee_rate)) if ticket.side == "buy" else ("BTC", ticket.amount)
        if needed > self.balances[unit]:
            raise Refusal("insufficient funds")
        return super().match(ticket)
