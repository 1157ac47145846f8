"""Binance spot. A client id may be used again once its order has filled, and error -1007 means "unknown"."""

from decimal import Decimal
from typing import Any

from agent.core.money import ZERO, plain
from agent.executor.exchange import ExchangeError, Execution, MarketLimits, Ticket, Working
from agent.executor.exchanges.base import Adapter, number, understood

_FINAL = ("FILLED", "EXPIRED", "EXPIRED_IN_MATCH", "CANCELED", "REJECTED")


class Binance(Adapter):
    name = "binance"
    url = "https://api.binance.com"
    sandbox_url = "https://testnet.binance.vision"
    paths = {"public": "/api/v3", "private": "/api/v3"}

    @property
    def _pair(self) -> str:
        return self.base + self.quote

    @understood
    async def rules(self) -> MarketLimits:
        (symbol,) = (await self.call("publicGetExchangeInfo", symbol=self._pair))["symbols"]
        filters = {each["filterType"]: each for each in symbol["filters"]}
        lot, value = filters["LOT_SIZE"], filters.get("NOTIONAL") or filters["MIN_NOTIONAL"]
        return MarketLimits(
            number(lot["stepSize"]),
            number(filters["PRICE_FILTER"]["tickSize"]),
            number(lot["minQty"]),
            number(value["minNotional"]),
        )

    @understood
    async def balance(self, currency: str) -> Decimal:
        rows = (await self.call("privateGetAccount"))["balances"]
        return sum((number(row["free"]) for row in rows if row["asset"] == currency), ZERO)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = await self.call("publicGetDepth", symbol=self._pair, limit=5)
        return number(book["bids"][0][0]), number(book["asks"][0][0])

    @understood
    async def place(self, ticket: Ticket) -> Execution | Working:
        order = await self.call(
            "privatePostOrder",
            newClientOrderId=ticket.client_id,
            symbol=self._pair,
            side=ticket.side.upper(),
            type="LIMIT",
            timeInForce="IOC",
            quantity=plain(ticket.amount),
            price=plain(ticket.limit),
            newOrderRespType="FULL",
        )
        return self._execution(order, order["fills"]) if order["status"] in _FINAL else Working(str(order["orderId"]))

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        try:
            order = await self.call("privateGetOrder", symbol=self._pair, origClientOrderId=client_id)
        except ExchangeError:
            if self.status == 400 and "-2013" in self.body:
                return None
            raise
        if order["status"] not in _FINAL:
            return Working(str(order["orderId"]))
        traded = number(order["executedQty"])
        return self._execution(
            order, await self.call("privateGetMyTrades", symbol=self._pair, orderId=order["orderId"]) if traded else []
        )

    def _execution(self, order: Any, trades: Any) -> Execution:
        fee, others = ZERO, dict[str, Decimal]()
        for trade in trades:
            paid, asset = number(trade["commission"]), str(trade["commissionAsset"])[:20]
            if asset in (self.base, self.quote):
                fee += paid * (number(trade["price"]) if asset == self.base else 1)
            else:
                others[asset] = others.get(asset, ZERO) + paid
        note = ", ".join(f"a further fee of {plain(paid)} {asset}" for asset, paid in others.items())
        return Execution(number(order["executedQty"]), number(order["cummulativeQuoteQty"]), fee, note or None)


ADAPTER = Binance
