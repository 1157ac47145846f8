"""Coinbase Advanced Trade. Resending is its own way to look an order up, but that could place one that has expired,
so recent orders are listed instead."""

import contextlib
import math
import re
from collections.abc import AsyncIterator, Sequence
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, amount_held, plain
from agent.core.times import HOUR, SECOND, iso, parse_time
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Failed,
    Funds,
    HistoryWithheld,
    Itemised,
    ListedOrder,
    OrderDetails,
    OrderPage,
    OrderRequest,
    Provisional,
    Refusal,
    RestingRequest,
    Withdrawal,
    Working,
    WouldCross,
)
from agent.executor.exchanges.base import (
    Adapter,
    Fees,
    Levels,
    Rights,
    levels,
    lifetime_s,
    maker_fee,
    number,
    understood,
    untraded,
)
from agent.executor.exchanges.listing import listed_order, read_orders, read_withdrawals, signed_number
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.limits import coinbase_limits

MAX_PAGES = 50
PAGE = 250
_NAMES_A_CAUSE = r'"(error|\w*failure_reason)":\s*"(?!UNKNOWN)\w'
_NOT_FOR_TRADING = {"VAULT": "is in a vault", "FUTURES|CFM": "is in the account for futures"}
_WITHDRAWALS = ("send", "fiat_withdrawal")
_NOT_WITHDRAWN = ("failed", "expired", "canceled")


class Coinbase(Adapter):
    """One market on Coinbase."""

    name = "coinbase"
    url = "https://api.coinbase.com"
    paths = {"rest": ""}
    rates = {"public": Bucket(8, 8), "private": Bucket(20, 20)}  # of 10 and 30 a second
    rights_needed = "the View and Trade permissions, on the portfolio that holds the position"
    says_bad_key = r"PERMISSION_DENIED|Missing required scopes"
    says_would_cross = r"INVALID_LIMIT_PRICE_POST_ONLY"
    says_barred = r"(?i)account is not available|GEOFENCING|UNTRADABLE_PRODUCT|not enabled for trading"
    cannot_rest, expires_orders = None, True
    request_lifetime_s = 120  # of the token that ccxt signs
    charges_in_coin = False

    def _set_market(self, symbol: str) -> None:
        super()._set_market(symbol)
        self._wallets: dict[str, str | None] = {}  # Coinbase's id for the account of each currency, if there is one

    @property
    def _product(self) -> str:
        return f"{self.base}-{self.quote}"

    def refused(self) -> bool:
        """A failure is clear only if it names a cause. Nothing says that an order has no effect when it names none."""
        return bool(re.search(r'"success":\s*false', self.body) and re.search(_NAMES_A_CAUSE, self.body))

    async def _listed(self, endpoint: str, key: str, **parameters: Any) -> AsyncIterator[Any]:
        for _ in range(MAX_PAGES):
            page = await self.call(endpoint, **parameters, limit=PAGE)
            cursor = _next_cursor(page, parameters.get("cursor"))
            for row in page[key]:
                yield row
            if cursor is None:
                return
            parameters["cursor"] = cursor
        raise ExchangeError(f"coinbase lists more than {MAX_PAGES} pages of {key}")

    @understood
    async def read_limits(self) -> Limits:
        return coinbase_limits(await self.call("v3PublicGetBrokerageMarketProductsProductId", product_id=self._product))

    @understood
    async def read_fees(self) -> Fees:
        tier = (await self.call("v3PrivateGetBrokerageTransactionSummary", product_type="SPOT"))["fee_tier"]
        return Fees.of(number(tier["taker_fee_rate"]), lambda: signed_number(tier["maker_fee_rate"]))

    async def rights(self, probe: OrderRequest) -> Rights:
        rights = Rights()
        with contextlib.suppress(ExchangeError, *MALFORMED):
            key = await self.call("v3PrivateGetBrokerageKeyPermissions")
            rights = Rights(key["can_trade"] is True, key.get("can_transfer"), "it lacks the Trade permission")
        preview = await self.may_trade(self._preview(probe))
        rights.barred, rights.doubt = preview.barred, preview.doubt
        with contextlib.suppress(ExchangeError):
            await self.funds(self.quote)
            if self.quote not in self._wallets:
                rights.doubt = (
                    f"coinbase lists no {self.quote} wallet for this key, and refuses orders in a currency that an "
                    "account cannot hold. `ota check --probe` shows whether it takes one"
                )
        return rights

    async def _preview(self, ticket: OrderRequest) -> None:
        """Has an order checked, and raises Refusal if it would fail."""
        configuration = {"sor_limit_ioc": _size_and_limit(ticket)}
        order = {"product_id": self._product, "side": ticket.side.upper(), "order_configuration": configuration}
        answer = await self.call("v3PrivatePostBrokerageOrdersPreview", **order)
        if isinstance(answer, dict) and answer.get("errs"):
            raise Refusal(f"coinbase would refuse an order: {excerpt(answer['errs'], 200)}")

    @understood
    async def depth(self) -> tuple[Levels, Levels]:
        book = (await self.call("v3PrivateGetBrokerageProductBook", product_id=self._product, limit=1000))["pricebook"]
        return levels(book["bids"], "price", "size"), levels(book["asks"], "price", "size")

    @understood
    async def funds(self, currency: str) -> Funds:
        accounts = self._listed("v3PrivateGetBrokerageAccounts", "accounts")
        rows = [row async for row in accounts if row["currency"] == currency]
        aside = [(_funds_in(row).free, place) for row in rows if (place := _set_aside(row))]
        if largest := max((row for row in rows if not _set_aside(row)), key=_funds_in, default=None):
            self._wallets[currency] = largest.get("uuid")
        words = " and ".join(f"{amount_held(amount, currency)} {place}" for amount, place in aside if amount)
        return (_funds_in(largest) if largest else Funds(ZERO))._replace(aside=words)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = (await self.call("v3PrivateGetBrokerageProductBook", product_id=self._product, limit=1))["pricebook"]
        return number(book["bids"][0]["price"]), number(book["asks"][0]["price"])

    async def place(self, ticket: OrderRequest) -> Working:
        return await self._send(ticket, {"sor_limit_ioc": _size_and_limit(ticket)})

    async def rest(self, ticket: RestingRequest) -> Working:
        def configuration() -> dict[str, Any]:
            end_s = math.ceil(self.api.clock.now_s()) + lifetime_s(ticket)
            return {"limit_limit_gtd": _size_and_limit(ticket) | {"end_time": iso(end_s * SECOND), "post_only": True}}

        return await self._send(ticket, configuration)

    @understood
    async def _send(self, ticket: OrderRequest | RestingRequest, configuration: object) -> Working:
        answer = await self.call(
            "v3PrivatePostBrokerageOrders",
            client_order_id=ticket.client_id,
            product_id=self._product,
            side=ticket.side.upper(),
            order_configuration=configuration,
        )
        if answer.get("success") is False and not answer.get("success_response"):  # in a form that ccxt lets through
            if not self.refused():
                raise ExchangeError("coinbase says that the order has failed, and names no cause")
            kind = WouldCross if re.search(self.says_would_cross, self.body) else Refusal
            raise kind(f"coinbase refused it: {excerpt(answer.get('failure_reason'), 200)}")
        return Working(answer["success_response"]["order_id"])

    @understood
    async def cancel(self, reference: str, age_s: float) -> None:
        (result,) = (await self.call("v3PrivatePostBrokerageOrdersBatchCancel", order_ids=[reference]))["results"]
        if not result["success"]:
            raise Refusal(f"coinbase refused the cancel: {excerpt(result.get('failure_reason'), 200)}")

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        if reference:
            orders = [(await self.call("v3PrivateGetBrokerageOrdersHistoricalOrderId", order_id=reference))["order"]]
        else:
            recent = self._listed(
                "v3PrivateGetBrokerageOrdersHistoricalBatch",
                "orders",
                product_ids=self._product,
                start_date=iso(sent_us - HOUR),
            )
            orders = [order async for order in recent if order["client_order_id"] == client_id]
        return _outcome(orders[0]) if orders else None

    @understood
    async def list_orders(self, symbols: Sequence[str], since_us: int, cursor: object = None) -> OrderPage:
        """A page of the orders of every status, so that the open ones need no list of their own."""
        markets = {symbol.replace("/", "-"): symbol for symbol in symbols}
        page = await self.call_for_list(
            "v3PrivateGetBrokerageOrdersHistoricalBatch",
            is_first=cursor is None,
            product_ids=list(markets),
            product_type="SPOT",
            start_date=iso(max(0, since_us)),
            limit=PAGE,
            **({} if cursor is None else {"cursor": cursor}),
        )
        following = _next_cursor(page, cursor)
        return OrderPage(
            read_orders(page["orders"], "client_order_id", lambda row: _listed_order(row, markets)), following
        )

    @understood
    async def read_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """The withdrawals among the last 100 transactions of the currency's account, whose id its balance gives."""
        if not self._wallets.get(currency):
            await self.funds(currency)
        if not (wallet := self._wallets.get(currency)):
            return []
        page = await self.call_for_list("v2PrivateGetAccountsAccountIdTransactions", account_id=wallet, limit=100)
        return read_withdrawals(
            (row for row in page["data"] if row["type"] in _WITHDRAWALS and row["status"] not in _NOT_WITHDRAWN),
            since_us,
            lambda row: Withdrawal(
                row["id"], currency, -signed_number(row["amount"]["amount"]), parse_time(row["created_at"])
            ),
        )


def _size_and_limit(ticket: OrderRequest | RestingRequest) -> dict[str, Any]:
    return {"base_size": plain(ticket.amount), "limit_price": plain(ticket.limit)}


def _funds_in(account: Any) -> Funds:
    return Funds(number(account["available_balance"]["value"]), number((account.get("hold") or {}).get("value") or 0))


def _set_aside(account: Any) -> str | None:
    """Where the account's coins are, if they cannot trade there."""
    kind = f"{account.get('type')} {account.get('platform')}"
    return next((place for pattern, place in _NOT_FOR_TRADING.items() if re.search(pattern, kind)), None)


def _next_cursor(page: Any, cursor: object) -> str | None:
    """The cursor for the next page of a list, or None after the last. A page that may be withheld is an error."""
    if page.get("proof_token_required"):
        raise HistoryWithheld(
            "coinbase withholds the account's history until its owner has confirmed a second factor. Confirm that on "
            "Coinbase's site, by opening your past orders there"
        )
    if not page.get("has_next"):
        return None
    if not page["cursor"] or page["cursor"] == cursor:
        raise ExchangeError("coinbase says that a list has another page, and gives no way to it")
    return str(page["cursor"])


def _listed_order(row: Any, markets: dict[str, str]) -> ListedOrder | None:
    if row["product_id"] not in markets:
        return None
    terms = _terms_of(row)
    return listed_order(
        row["order_id"],
        row.get("client_order_id"),
        markets[row["product_id"]],
        row["side"],
        parse_time(row["created_time"]),
        terms.get("base_size"),
        terms.get("limit_price"),
        lambda: _outcome(row),
    )


def _outcome(order: Any) -> Execution | Working:
    if order["status"] not in ("FILLED", "CANCELLED", "EXPIRED", "FAILED") or _fills_lag(order):
        return Working(order["order_id"])
    details = OrderDetails(order["order_id"], _is_filled(order), _size_of(order), _is_post_only(order))
    amount, cost = (number(order[key] or 0) for key in ("filled_size", "filled_value"))
    fee = (maker_fee if details.is_post_only else number)(order["total_fees"] or 0)
    if order["status"] != "FAILED" and _may_grow(order, amount, fee):
        return Provisional(amount, cost, fee).of_order(details)
    if amount:
        return Itemised(amount, cost, fee).of_order(details)
    words = (order.get(key) for key in ("reject_message", "reject_reason", "cancel_message"))
    cause = excerpt("; ".join(str(each) for each in words if each and each != "REJECT_REASON_UNSPECIFIED"), 200)
    if details.is_post_only and (order["status"] != "FAILED" or re.search(r"(?i)post.?only", cause)):
        return untraded("coinbase", cause, details)
    if order["status"] == "FAILED":
        return Failed(ZERO, ZERO, ZERO, f"coinbase failed it: {cause or 'it gave no cause'}")
    return Execution(ZERO, ZERO, ZERO, f"coinbase ended it: {cause}" if cause else None)


def _terms_of(order: Any) -> Any:
    return next((terms for terms in (order.get("order_configuration") or {}).values() if isinstance(terms, dict)), {})


def _size_of(order: Any) -> Decimal:
    return number(_terms_of(order).get("base_size") or 0)


def _is_post_only(order: Any) -> bool:
    return _terms_of(order).get("post_only") is True


def _may_grow(order: Any, amount: Decimal, fee: Decimal) -> bool:
    """Whether the figures of an order that has ended are in doubt. It may never be called settled, and one that was
    cancelled without a trade never is. A post-only one is believed then as soon as nothing is on hold for it."""
    if order.get("settled") is not False:
        return False
    if not _is_post_only(order) or _is_filled(order):
        return not fee
    return bool(amount or order.get("pending_cancel") or number(order.get("outstanding_hold_amount") or 0))


def _is_filled(order: Any) -> bool:
    """Whether it has traded in full. Only an order that is settled can be FILLED and yet have traded a part."""
    is_part = order.get("settled") is True and number(order.get("completion_percentage") or 100) < 100
    return bool(order["status"] == "FILLED" and not is_part)


def _fills_lag(order: Any) -> bool:
    """Whether its fills are still being counted, which can go on after its status is final."""
    if not (amount := number(order["filled_size"] or 0)):
        has_fills = any(number(order.get(key) or 0) for key in ("number_of_fills", "completion_percentage"))
        return has_fills or order["status"] == "FILLED"
    if not number(order["filled_value"] or 0):
        return True
    if _is_filled(order):
        return amount < _size_of(order)
    return order.get("settled") is False and not _is_post_only(order)


ADAPTER = Coinbase
