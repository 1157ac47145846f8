"""Gemini. A key wants either a rising nonce or the time in seconds, and only trying tells which."""

import contextlib
import functools
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from agent.config.trading import ExecutorSettings
from agent.core.currencies import pair_of
from agent.core.errors import excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.core.times import SECOND
from agent.executor.exchange import (
    ClockRefusal,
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
    maker_fee,
    number,
    total,
    trades_exceed,
    understood,
    untraded,
)
from agent.executor.exchanges.listing import listed_order, read_orders, read_withdrawals, signed_number, time_us
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.limits import gemini_limits

PAGE = 500
MILLISECOND = SECOND // 1000
POST_ONLY = "maker-or-cancel"


class Gemini(Adapter):
    """One market on Gemini."""

    name = "gemini"
    url = "https://api.gemini.com"
    sandbox_url = "https://api.sandbox.gemini.com"
    paths = {"public": "", "private": ""}
    # Of 120 and 600 a minute. Transfers may be listed once in 5 s.
    rates = {"public": Bucket(5, 2), "private": Bucket(10, 8), "transfers": Bucket(1, 0.19)}
    rights_needed = "the Trader role, and this machine's address if it has a list of trusted ones"
    says_bad_key = (
        r"InvalidSignature|InvalidApiKey|Missing(Role|Apikey|Accounts)|IpFiltering|RemoteAddress|AccountClosed"
    )
    says_bad_clock = r"InvalidNonce|BadNonce"
    cannot_rest = None
    request_lifetime_s = 30  # with a nonce that is the time. One that counts is spent by the next request.
    has_nonce = True

    def __init__(self, symbol: str, settings: ExecutorSettings) -> None:
        super().__init__(symbol, settings)
        past_orders = functools.partial(self.client.request, "v1/orders/history", ["private"], "POST")
        self.client.privatePostV1OrdersHistory = past_orders  # which ccxt lacks

    def charge(self, endpoint: str) -> tuple[str, float]:
        return ("transfers", 1) if endpoint == "privatePostV2Transfers" else super().charge(endpoint)

    @property
    def _pair(self) -> str:
        return (self.base + self.quote).lower()

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        """Until a request has been accepted, one whose nonce is refused is tried with the time in seconds. That kind
        of nonce is kept only if it is accepted, since a rising one is also refused after another program's."""
        try:
            return await super().call(endpoint, **parameters)
        except ClockRefusal:
            if self.api.has_signed:
                raise
        rising, self.client.incrementing_nonce = self.client.incrementing_nonce, self.client.seconds
        try:
            return await super().call(endpoint, **parameters)
        finally:
            if not self.api.has_signed:
                self.client.incrementing_nonce = rising

    @understood
    async def read_limits(self) -> Limits:
        return gemini_limits(await self.call("publicGetV1SymbolsDetailsSymbol", symbol=self._pair))

    @understood
    async def read_fees(self) -> Fees:
        volume = await self.call("privatePostV1Notionalvolume")
        taker = number(volume["api_taker_fee_bps"]) / 10_000
        return Fees.of(taker, lambda: signed_number(volume["api_maker_fee_bps"]) / 10_000)

    async def rights(self, probe: OrderRequest) -> Rights:
        with contextlib.suppress(ExchangeError, *MALFORMED):
            roles = await self.call("privatePostV1Roles")
            return Rights(roles["isTrader"] is True, roles.get("isFundManager"), "it lacks the Trader role")
        return Rights()

    @understood
    async def depth(self) -> tuple[Levels, Levels]:
        book = await self.call("publicGetV1BookSymbol", symbol=self._pair, limit_bids=1000, limit_asks=1000)
        return levels(book["bids"], "price", "amount"), levels(book["asks"], "price", "amount")

    @understood
    async def funds(self, currency: str) -> Funds:
        rows = [row for row in await self.call("privatePostV1Balances") if row["currency"].upper() == currency]
        free = sum((number(row["available"]) for row in rows), ZERO)
        return Funds(free, max(ZERO, sum(number(row.get("amount", 0)) for row in rows) - free))

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = await self.call("publicGetV1BookSymbol", symbol=self._pair, limit_bids=1, limit_asks=1)
        return number(book["bids"][0]["price"]), number(book["asks"][0]["price"])

    async def place(self, ticket: OrderRequest) -> Execution | Working:
        return await self._send(ticket, "immediate-or-cancel")

    async def rest(self, ticket: RestingRequest) -> Execution | Working:
        """Gemini has no expiry. With "Require Heartbeat", it cancels a key's orders after 30 s without a request."""
        return await self._send(ticket, POST_ONLY)

    @understood
    async def cancel(self, reference: str, age_s: float) -> None:
        await self.call("privatePostV1OrderCancel", order_id=int(reference))

    @understood
    async def _send(self, ticket: OrderRequest | RestingRequest, option: str) -> Execution | Working:
        order = await self.call(
            "privatePostV1OrderNew",
            client_order_id=ticket.client_id,
            symbol=self._pair,
            amount=plain(ticket.amount),
            price=plain(ticket.limit),
            side=ticket.side,
            type="exchange limit",
            options=[option],
        )
        traded = order["is_live"] or number(order["executed_amount"])  # its fee then needs a look-up
        return Working(str(order["order_id"])) if traded else self._execution(order, self.base)

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        try:
            answer = await self.call("privatePostV1OrderStatus", client_order_id=client_id, include_trades=True)
        except ExchangeError:
            if self.status < 500 and "OrderNotFound" in self.body:
                return None
            raise
        found = answer if isinstance(answer, list) else [answer]
        orders = [order for order in found if (order.get("symbol") or self._pair).lower() == self._pair]
        for order in orders:
            if _is_under_way(order):
                return Working(str(order["order_id"]))
        return total([self._execution(order, self.base) for order in orders]) if orders else None

    @understood
    async def list_orders(self, symbols: Sequence[str], since_us: int, cursor: object = None) -> OrderPage:
        """A page of the closed orders of all markets, the earliest page first. The cursor is the latest time so far.

        A page begins just before that time, which several orders may share. The list ends with one that has nothing
        later.
        """
        latest_ms = cursor if isinstance(cursor, int) else since_us // MILLISECOND - 1
        rows = await self.call_for_list(
            "privatePostV1OrdersHistory", is_first=cursor is None, timestamp=max(0, latest_ms - 1), limit_orders=PAGE
        )
        orders = self._listed_orders(rows, symbols)
        if (newest_ms := max((int(row["timestampms"]) for row in rows), default=latest_ms)) > latest_ms:
            return OrderPage(orders, newest_ms)
        if len(rows) >= PAGE:
            raise ExchangeError(f"gemini has {PAGE} or more orders at one time, and cannot list those after them")
        return OrderPage(orders)

    @understood
    async def list_open_orders(self, symbols: Sequence[str]) -> list[ListedOrder]:
        return self._listed_orders(await self.call_for_list("privatePostV1Orders"), symbols)

    def _listed_orders(self, rows: Any, symbols: Sequence[str]) -> list[ListedOrder]:
        if not isinstance(rows, list):
            raise TypeError(rows)
        markets = {symbol.replace("/", "").lower(): symbol for symbol in symbols}
        return read_orders(rows, "client_order_id", lambda row: self._listed_order(row, markets))

    def _listed_order(self, row: Any, markets: dict[str, str]) -> ListedOrder | None:
        if not (symbol := markets.get(row["symbol"].lower())):
            return None
        return listed_order(
            row["order_id"],
            row.get("client_order_id"),
            symbol,
            row["side"],
            time_us(row["timestampms"], MILLISECOND),
            row.get("original_amount"),
            row.get("price"),
            lambda: Working(str(row["order_id"])) if _is_under_way(row) else self._execution(row, pair_of(symbol).coin),
        )

    @understood
    async def read_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """The withdrawals among the currency's last 50 transfers."""
        rows = await self.call_for_list("privatePostV2Transfers", currency=currency, limit_transfers=50)
        return read_withdrawals(
            (row for row in rows if row["type"] == "Withdrawal" and row["currency"].upper() == currency),
            since_us,
            lambda row: Withdrawal(
                row.get("eid") or row["withdrawalId"],
                currency,
                number(row["amount"]),
                time_us(row["timestampms"], MILLISECOND),
            ),
        )

    def _execution(self, order: Any, coin: str) -> Execution:
        amount, trades = number(order["executed_amount"]), order.get("trades") or ()
        cause = order.get("reason")
        is_post_only = POST_ONLY in (order.get("options") or ()) or cause == "MakerOrCancelWouldTake"
        if not (amount or is_post_only) and cause not in (None, "", "ImmediateOrCancelWouldPost"):
            return Failed(ZERO, ZERO, ZERO, f"gemini cancelled it: {excerpt(cause)}")
        is_filled = order.get("is_cancelled") is False  # and it is not live either
        details = OrderDetails(
            str(order["order_id"]), is_filled, number(order.get("original_amount") or 0), is_post_only
        )
        if is_post_only and not amount:
            return untraded(self.name, cause, details)
        fee, read_fee = ZERO, maker_fee if is_post_only else number
        charges = [(str(trade["fee_currency"]).upper()[:20], read_fee(trade["fee_amount"])) for trade in trades]
        for trade, (currency, paid) in zip(trades, charges, strict=True):
            fee += paid * (number(trade["price"]) if currency == coin else 1)
        kind = Itemised if are_all_listed(amount, trades, "amount") else Provisional
        return kind(amount, amount * number(order["avg_execution_price"]), fee).charged(charges).of_order(details)


def _is_under_way(order: Any) -> bool:
    return order["is_live"] or trades_exceed(number(order["executed_amount"]), order.get("trades") or (), "amount")


ADAPTER = Gemini
