"""Binance spot. A client id may be used again once its order has filled, and error -1007 means "unknown"."""

import contextlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple

from agent.core.errors import excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, amount_held, plain
from agent.core.times import DAY, SECOND, parse_time
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Failed,
    Funds,
    Itemised,
    ListedOrder,
    OrderDetails,
    OrderPage,
    OrderRequest,
    Provisional,
    RestingRequest,
    Withdrawal,
    Working,
)
from agent.executor.exchanges.base import (
    Adapter,
    Fees,
    Levels,
    Rights,
    are_all_listed,
    levels,
    number,
    trades_exceed,
    understood,
)
from agent.executor.exchanges.listing import listed_order, read_orders, read_withdrawals, signed_number, time_us
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.limits import binance_limits

_FINAL = ("FILLED", "EXPIRED", "EXPIRED_IN_MATCH", "CANCELED", "REJECTED")
_CAUSES = {
    "EXPIRED_IN_MATCH": "ended it because it would have traded with another order of this account",
    "REJECTED": "rejected it",
}
_USUAL_EXPIRY = ("NONE", "UNFILLED_IOC_QUANTITY_EXPIRED", "INSUFFICIENT_LIQUIDITY")
_OURS_ENDS = "EXPIRE_TAKER"  # when two orders of the account meet. A pair's default ends the one that rests.
_SIDES = ("buyer", "seller")
_WEIGHTS = {"privatePostOrder": 1, "privateGetOrder": 4, "privateGetMyTrades": 5, "publicGetDepth": 5}
_WEIGHTS["privateDeleteOrder"], DEEP_BOOK_WEIGHT = 1, 50
_NOT_WITHDRAWN = ("1", "3", "5")  # cancelled, rejected and failed
PAGE, MOST_TRADES = 1000, 50_000
MILLISECOND = SECOND // 1000


class _Cursor(NamedTuple):
    """How far the orders have been read. Binance lists one market at a time, and spans of at most a day.

    A market's first page is its latest orders, which is usually all that is needed. If they do not reach back far
    enough, the rest is read by rising id. That begins at an order of the day before the span, or else at the first.
    """

    symbols: tuple[str, ...]  # those that are left, beginning with the one that is being read
    until_id: int | None = None  # the lowest id of its first page
    from_id: int | None = None


class Binance(Adapter):
    """One market on Binance."""

    name = "binance"
    url = "https://api.binance.com"
    sandbox_url: ClassVar[str | None] = "https://testnet.binance.vision"
    paths = {"public": "/api/v3", "private": "/api/v3", "sapi": "/sapi/v1"}
    rates = {
        "weight": Bucket(600, 60),  # of 6,000 a minute for each address, which other programs may share
        "withdrawals": Bucket(4, 0.1),  # their list has a limit of its own
    }
    look_up_charge = "weight", _WEIGHTS["privateGetOrder"] + _WEIGHTS["privateGetMyTrades"]
    cannot_rest = "binance charges a maker as much as a taker at its lowest tier, and cannot expire an order"
    rights_needed = '"Enable Reading" and "Enable Spot & Margin Trading", from this machine\'s address'
    says_unknown = r'(?i)"code":\s*-(1000|1001|1006|1007)\b|duplicate'
    says_throttled = r'"code":\s*-(1003|1015)\b'
    says_bad_key = r'"code":\s*-(1002|1022|2008|2014|2015)\b|account may not place|not permitted for this account'
    says_bad_clock = r'"code":\s*-1021\b'
    says_would_cross = r"would immediately match"
    says_barred = r"restricted for this account|disabled on this account|trading is not enabled|symbol is not permitted"
    elsewhere = '. In the United States, use an account at Binance.US, with [market] venue = "binanceus"'
    request_lifetime_s = 10  # the recvWindow that ccxt sends

    def _set_market(self, symbol: str) -> None:
        super()._set_market(symbol)
        self.charges_in_coin = self.base == "BNB" or None  # its owner can turn on paying in BNB at any time
        self._spares_own_orders, self.price_band = True, None

    @property
    def _pair(self) -> str:
        return self.base + self.quote

    def charge(self, endpoint: str) -> tuple[str, float]:
        if endpoint == "sapiGetCapitalWithdrawHistory":
            return "withdrawals", 1
        return "weight", _WEIGHTS.get(endpoint, 20)

    @understood
    async def read_limits(self) -> Limits:
        answer = await self.call("publicGetExchangeInfo", symbol=self._pair)
        (market,) = answer["symbols"]
        self._spares_own_orders = _OURS_ENDS in market.get("allowedSelfTradePreventionModes", [_OURS_ENDS])
        factors = (value for each in market["filters"] for key, value in each.items() if "ultiplier" in key)
        self.price_band = min((abs(number(factor) - 1) for factor in factors), default=None)
        return binance_limits(answer)

    @understood
    async def read_fees(self) -> Fees:
        """The fees without the discount for paying in BNB, which holds only while the account has some."""
        answer = await self.call("privateGetAccountCommission", symbol=self._pair)
        parts = [answer["standardCommission"], answer.get("taxCommission") or {}, answer.get("specialCommission") or {}]
        either = sum((max(number(part.get(side, 0)) for side in _SIDES) for part in parts), ZERO)
        return Fees.of(
            either + sum(number(part.get("taker", 0)) for part in parts),
            lambda: either + signed_number(parts[0]["maker"]) + sum(number(part.get("maker", 0)) for part in parts[1:]),
        )

    async def rights(self, probe: OrderRequest) -> Rights:
        rights = await self.may_trade(self.call("privatePostOrderTest", **self._order(probe)))
        with contextlib.suppress(ExchangeError, *MALFORMED):  # the test network has no such request
            rights.withdraw = (await self.call("sapiGetAccountApiRestrictions"))["enableWithdrawals"] is True
        return rights

    @understood
    async def depth(self) -> tuple[Levels, Levels]:
        await self.api.limiter.take("weight", DEEP_BOOK_WEIGHT - _WEIGHTS["publicGetDepth"])
        book = await self.call("publicGetDepth", symbol=self._pair, limit=1000)
        return levels(book["bids"]), levels(book["asks"])

    @understood
    async def funds(self, currency: str) -> Funds:
        balances = (await self.call("privateGetAccount"))["balances"]

        def of(asset: str, part: str) -> Decimal:
            rows = (row for row in balances if row["asset"] == asset)
            return sum((number(row[part] if part == "free" else row.get(part, 0)) for row in rows), ZERO)

        lent = of(f"LD{currency}", "free")
        aside = f"{amount_held(lent, currency)} is in Binance Earn, as LD{currency}" if lent else ""
        return Funds(of(currency, "free"), of(currency, "locked"), aside)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = await self.call("publicGetDepth", symbol=self._pair, limit=5)
        return number(book["bids"][0][0]), number(book["asks"][0][0])

    @understood
    async def place(self, ticket: OrderRequest) -> Execution | Working:
        order = await self.call("privatePostOrder", **self._order(ticket), newOrderRespType="FULL")
        return self._execution(order, order["fills"]) if order["status"] in _FINAL else Working(str(order["orderId"]))

    @understood
    async def rest(self, ticket: RestingRequest) -> Working:
        """It stays until it is cancelled, so only the probe places one."""
        terms = {name: value for name, value in self._order(ticket).items() if name != "timeInForce"}
        return Working(str((await self.call("privatePostOrder", **terms | {"type": "LIMIT_MAKER"}))["orderId"]))

    async def cancel(self, reference: str, age_s: float) -> None:
        await self.call("privateDeleteOrder", symbol=self._pair, orderId=reference)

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
        return self._execution(order, await self._trades_of(order) if number(order["executedQty"]) else [])

    async def _trades_of(self, order: Any) -> list[Any]:
        """An order's trades. Without a first id, a page holds the latest, so a full one is read again in order."""
        asked = {"symbol": self._pair, "orderId": order["orderId"], "limit": PAGE}
        if len(page := await self.call("privateGetMyTrades", **asked)) < PAGE:
            return list(page)
        trades: dict[int, Any] = {}
        while len(page) >= PAGE and len(trades) < MOST_TRADES:
            page = await self.call("privateGetMyTrades", **asked, fromId=max(trades, default=-1) + 1)
            page = [trade for trade in page if trade["id"] not in trades]
            trades |= {trade["id"]: trade for trade in page}
        return list(trades.values())

    @understood
    async def list_orders(self, symbols: Sequence[str], since_us: int, cursor: object = None) -> OrderPage:
        place = cursor if isinstance(cursor, _Cursor) else _Cursor(tuple(dict.fromkeys(symbols)))
        if not place.symbols:
            return OrderPage([])
        symbol, since_ms = place.symbols[0], max(2, since_us // MILLISECOND)
        if place.until_id is None:
            part = {"limit": PAGE}
        elif place.from_id is None:
            part = {"limit": 1, "startTime": max(0, since_ms - DAY // MILLISECOND), "endTime": since_ms - 1}
        else:
            part = {"limit": PAGE, "orderId": place.from_id}
        rows = await self.call_for_list(
            "privateGetAllOrders", is_first=cursor is None, symbol=symbol.replace("/", ""), **part
        )
        if not isinstance(rows, list):
            raise TypeError(rows)
        orders = read_orders(rows, "clientOrderId", lambda row: self._listed_order(row, symbol))
        recent = [order for order in orders if order.time_us >= since_ms * MILLISECOND]
        ids, is_full = [int(row["orderId"]) for row in rows], len(rows) >= PAGE
        if place.until_id is None:
            if is_full and len(recent) == len(orders):
                return OrderPage(recent, place._replace(until_id=min(ids)))
        elif place.from_id is None:
            return OrderPage(recent, place._replace(from_id=min(ids, default=1)))
        elif max(ids, default=0) < place.from_id:
            raise ExchangeError("binance's list of orders ends before an order that it has just listed")
        elif max(ids) < place.until_id:
            return OrderPage(recent, place._replace(from_id=max(ids) + 1))
        return OrderPage(recent, _Cursor(place.symbols[1:]) if place.symbols[1:] else None)

    def _listed_order(self, row: Any, symbol: str) -> ListedOrder:
        """An order from its row, which has no fees."""
        return listed_order(
            row["orderId"],
            row.get("clientOrderId"),
            symbol,
            row["side"],
            time_us(row["time"], MILLISECOND),
            row.get("origQty"),
            row.get("price"),
            lambda: self._execution(row, []) if row["status"] in _FINAL else Working(str(row["orderId"])),
        )

    @understood
    async def read_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """The withdrawals of a coin in the last 90 days. Those to a bank are in another list, which is not read."""
        rows = await self.call_for_list("sapiGetCapitalWithdrawHistory", coin=currency)
        return read_withdrawals(
            (row for row in rows if row["coin"] == currency and str(row["status"]) not in _NOT_WITHDRAWN),
            since_us,
            lambda row: Withdrawal(row["id"], currency, number(row["amount"]), parse_time(row["applyTime"])),
        )

    def _order(self, ticket: OrderRequest | RestingRequest) -> dict[str, str]:
        return {
            "newClientOrderId": ticket.client_id,
            "symbol": self._pair,
            "side": ticket.side.upper(),
            "type": "LIMIT",
            "timeInForce": "IOC",
            "quantity": plain(ticket.amount),
            "price": plain(ticket.limit),
        } | ({"selfTradePreventionMode": _OURS_ENDS} if self._spares_own_orders else {})

    def _execution(self, order: Any, trades: Any) -> Execution | Working:
        amount, cost = number(order["executedQty"]), number(order["cummulativeQuoteQty"])
        if ((order["status"] == "FILLED" or amount) and not (amount and cost)) or trades_exceed(amount, trades, "qty"):
            return Working(str(order["orderId"]))
        cause = _CAUSES.get(order["status"])
        if not cause and (expiry := order.get("expiryReason")) and expiry not in _USUAL_EXPIRY:
            cause = f"ended it: {excerpt(expiry, 100)}"
        if cause and not amount:
            return Failed(ZERO, ZERO, ZERO, f"binance {cause}")
        fee, others = ZERO, dict[str, Decimal]()
        charges = [(str(trade["commissionAsset"])[:20], number(trade["commission"])) for trade in trades]
        for trade, (asset, paid) in zip(trades, charges, strict=True):
            if asset in (self.base, self.quote):
                fee += paid * (number(trade["price"]) if asset == self.base else 1)
            else:
                others[asset] = others.get(asset, ZERO) + paid
        notes = [f"a further fee of {plain(paid)} {asset}" for asset, paid in others.items()]
        note = ", ".join([*notes, *([f"binance {cause}"] if cause else [])])
        kind = Itemised if are_all_listed(amount, trades, "qty") else Provisional
        size, is_post_only = number(order.get("origQty", 0)), order.get("type") == "LIMIT_MAKER"
        details = OrderDetails(str(order["orderId"]), order["status"] == "FILLED", size, is_post_only)
        return kind(amount, cost, fee, note or None).charged(charges).of_order(details)


ADAPTER = Binance
