"""Gemini. A key wants either a rising nonce or the time in seconds, and only trying tells which."""

import time
from decimal import Decimal
from typing import Any

from agent.core.money import ZERO, plain
from agent.executor.exchange import ClockRefusal, ExchangeError, Execution, MarketLimits, Ticket, Working
from agent.executor.exchanges.base import Adapter, number, total, understood


class Gemini(Adapter):
    name = "gemini"
    url = "https://api.gemini.com"
    sandbox_url = "https://api.sandbox.gemini.com"
    paths = {"public": "", "private": ""}
    _nonce_known = False

    @property
    def _pair(self) -> str:
        return (self.base + self.quote).lower()

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        try:
            answer = await super().call(endpoint, **parameters)
        except ClockRefusal:
            if self._nonce_known:
                raise
            self._nonce_known, self.client.incrementing_nonce = True, lambda: int(time.time())
            answer = await super().call(endpoint, **parameters)
        self._nonce_known |= endpoint.startswith("private")
        return answer

    @understood
    async def rules(self) -> MarketLimits:
        details = await self.call("publicGetV1SymbolsDetailsSymbol", symbol=self._pair)
        # Here tick_size is the step of the amount, not of the price.
        return MarketLimits(
            number(details["tick_size"]), number(details["quote_increment"]), number(details["min_order_size"]), ZERO
        )

    @understood
    async def balance(self, currency: str) -> Decimal:
        rows = await self.call("privatePostV1Balances")
        return sum((number(row["available"]) for row in rows if row["currency"].upper() == currency), ZERO)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = await self.call("publicGetV1BookSymbol", symbol=self._pair, limit_bids=1, limit_asks=1)
        return number(book["bids"][0]["price"]), number(book["asks"][0]["price"])

    @understood
    async def place(self, ticket: Ticket) -> Execution | Working:
        order = await self.call(
            "privatePostV1OrderNew",
            client_order_id=ticket.client_id,
            symbol=self._pair,
            amount=plain(ticket.amount),
            price=plain(ticket.limit),
            side=ticket.side,
            type="exchange limit",
            options=["immediate-or-cancel"],
        )
        traded = order["is_live"] or number(order["executed_amount"])
        return Working(str(order["order_id"])) if traded else Execution(ZERO, ZERO, ZERO)  # the fee needs a look-up

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        try:
            answer = await self.call("privatePostV1OrderStatus", client_order_id=client_id, include_trades=True)
        except ExchangeError:
            if self.status < 500 and "OrderNotFound" in self.body:
                return None
            raise
        orders = answer if isinstance(answer, list) else [answer]
        if live := [order for order in orders if order["is_live"]]:
            return Working(str(live[0]["order_id"]))
        return total([self._execution(order) for order in orders]) if orders else None

    def _execution(self, order: Any) -> Execution:
        amount = number(order["executed_amount"])
        fees = (
            number(trade["fee_amount"]) * (number(trade["price"]) if trade["fee_currency"].upper() == self.base else 1)
            for trade in order.get("trades", ())
        )
        return Execution(amount, amount * number(order["avg_execution_price"]), sum(fees, ZERO))


ADAPTER = Gemini
