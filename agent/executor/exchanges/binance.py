"""Binance spot. A client id may be used again once its order has filled, and error -1007 means "unknown"."""

import contextlib
from decimal import Decimal
from typing import Any

from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Failed,
    Funds,
    Itemised,
    OrderDetails,
    OrderRequest,
    Provisional,
    Working,
)
from agent.executor.exchanges.base import (
    Adapter,
    Levels,
    Rights,
    are_all_listed,
    levels,
    number,
    trades_exceed,
    understood,
)
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.limits import binance_limits

_FINAL = ("FILLED", "EXPIRED", "EXPIRED_IN_MATCH", "CANCELED", "REJECTED")
_CAUSES = {
    "EXPIRED_IN_MATCH": "ended it because it would have traded with another order of this account",
    "REJECTED": "rejected it",
}
_SIDES = ("buyer", "seller")
_WEIGHTS = {"privatePostOrder": 1, "privateGetOrder": 4, "privateGetMyTrades": 5, "publicGetDepth": 5}


class Binance(Adapter):
    """One market on Binance."""

    name = "binance"
    url = "https://api.binance.com"
    sandbox_url = "https://testnet.binance.vision"
    paths = {"public": "/api/v3", "private": "/api/v3", "sapi": "/sapi/v1"}
    rates = {"weight": Bucket(600, 60)}  # of 6,000 a minute for each address, which other programs may share
    rights_needed = '"Enable Reading" and "Enable Spot & Margin Trading", from this machine\'s address'
    says_unknown = r'(?i)"code":\s*-(1000|1001|1006|1007)\b|duplicate'
    says_throttled = r'"code":\s*-(1003|1015)\b'
    says_bad_key = r'"code":\s*-(1002|1022|2008|2014|2015)\b|account may not place|not permitted for this account'
    says_bad_clock = r'"code":\s*-1021\b'
    request_lifetime_s = 10  # the recvWindow that ccxt sends

    def _set_market(self, symbol: str) -> None:
        super()._set_market(symbol)
        self.charges_in_coin = self.base == "BNB" or None  # its owner can turn on paying in BNB at any time

    @property
    def _pair(self) -> str:
        return self.base + self.quote

    def charge(self, endpoint: str) -> tuple[str, float]:
        return "weight", _WEIGHTS.get(endpoint, 20)

    @understood
    async def read_limits(self) -> Limits:
        return binance_limits(await self.call("publicGetExchangeInfo", symbol=self._pair))

    @understood
    async def read_fee(self) -> Decimal:
        """The fee without the discount for paying in BNB, which holds only while the account has some."""
        answer = await self.call("privateGetAccountCommission", symbol=self._pair)
        parts = [answer["standardCommission"], answer.get("taxCommission") or {}, answer.get("specialCommission") or {}]
        return sum(
            (number(part.get("taker", 0)) + max(number(part.get(side, 0)) for side in _SIDES) for part in parts), ZERO
        )

    async def rights(self, probe: OrderRequest) -> Rights:
        rights = await self.may_trade(self.call("privatePostOrderTest", **self._order(probe)))
        with contextlib.suppress(ExchangeError, *MALFORMED):  # the test network has no such request
            rights.withdraw = (await self.call("sapiGetAccountApiRestrictions"))["enableWithdrawals"] is True
        return rights

    @understood
    async def depth(self) -> tuple[Levels, Levels]:
        book = await self.call("publicGetDepth", symbol=self._pair, limit=1000)
        return levels(book["bids"]), levels(book["asks"])

    @understood
    async def funds(self, currency: str) -> Funds:
        rows = [row for row in (await self.call("privateGetAccount"))["balances"] if row["asset"] == currency]
        free = sum((number(row["free"]) for row in rows), ZERO)
        return Funds(free, sum((number(row.get("locked", 0)) for row in rows), ZERO))

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = await self.call("publicGetDepth", symbol=self._pair, limit=5)
        return number(book["bids"][0][0]), number(book["asks"][0][0])

    @understood
    async def place(self, ticket: OrderRequest) -> Execution | Working:
        order = await self.call("privatePostOrder", **self._order(ticket), newOrderRespType="FULL")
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

    def _order(self, ticket: OrderRequest) -> dict[str, str]:
        return {
            "newClientOrderId": ticket.client_id,
            "symbol": self._pair,
            "side": ticket.side.upper(),
            "type": "LIMIT",
            "timeInForce": "IOC",
            "quantity": plain(ticket.amount),
            "price": plain(ticket.limit),
        }

    def _execution(self, order: Any, trades: Any) -> Execution | Working:
        amount, cost = number(order["executedQty"]), number(order["cummulativeQuoteQty"])
        if ((order["status"] == "FILLED" or amount) and not (amount and cost)) or trades_exceed(amount, trades, "qty"):
            return Working(str(order["orderId"]))
        if not amount and (cause := _CAUSES.get(order["status"])):
            return Failed(ZERO, ZERO, ZERO, f"binance {cause}")
        fee, others = ZERO, dict[str, Decimal]()
        charges = [(str(trade["commissionAsset"])[:20], number(trade["commission"])) for trade in trades]
        for trade, (asset, paid) in zip(trades, charges, strict=True):
            if asset in (self.base, self.quote):
                fee += paid * (number(trade["price"]) if asset == self.base else 1)
            else:
                others[asset] = others.get(asset, ZERO) + paid
        note = ", ".join(f"a further fee of {plain(paid)} {asset}" for asset, paid in others.items())
        kind = Itemised if are_all_listed(amount, trades, "qty") else Provisional
        details = OrderDetails(str(order["orderId"]), order["status"] == "FILLED", number(order.get("origQty", 0)))
        return kind(amount, cost, fee, note or None).charged(charges).of_order(details)


ADAPTER = Binance
