"""Coinbase Advanced Trade. Resending is its own way to look an order up, but that could place one that has expired,
so recent orders are listed instead."""

import re
from collections.abc import AsyncIterator
from decimal import Decimal
from typing import Any

from agent.core.money import ZERO, plain
from agent.core.times import HOUR, iso
from agent.executor.exchange import ExchangeError, Execution, MarketLimits, Ticket, Working
from agent.executor.exchanges.base import Adapter, number, understood

MAX_PAGES = 50


class Coinbase(Adapter):
    name = "coinbase"
    url = "https://api.coinbase.com"
    paths = {"rest": ""}

    @property
    def _product(self) -> str:
        return f"{self.base}-{self.quote}"

    def refused(self) -> bool:
        return bool(re.search(r'"success":\s*false', self.body))

    async def _listed(self, endpoint: str, key: str, **parameters: Any) -> AsyncIterator[Any]:
        for _ in range(MAX_PAGES):
            page = await self.call(endpoint, **parameters, limit=250)
            for row in page[key]:
                yield row
            if not page.get("has_next"):
                return
            parameters["cursor"] = page["cursor"]
        raise ExchangeError(f"coinbase lists more than {MAX_PAGES} pages of {key}")

    @understood
    async def rules(self) -> MarketLimits:
        product = await self.call("v3PublicGetBrokerageMarketProductsProductId", product_id=self._product)
        return MarketLimits(
            *(number(product[key]) for key in ("base_increment", "quote_increment", "base_min_size", "quote_min_size"))
        )

    @understood
    async def balance(self, currency: str) -> Decimal:
        accounts = self._listed("v3PrivateGetBrokerageAccounts", "accounts")
        free = [number(row["available_balance"]["value"]) async for row in accounts if row["currency"] == currency]
        return max(free, default=ZERO)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        book = (await self.call("v3PrivateGetBrokerageProductBook", product_id=self._product, limit=1))["pricebook"]
        return number(book["bids"][0]["price"]), number(book["asks"][0]["price"])

    @understood
    async def place(self, ticket: Ticket) -> Working:
        answer = await self.call(
            "v3PrivatePostBrokerageOrders",
            client_order_id=ticket.client_id,
            product_id=self._product,
            side=ticket.side.upper(),
            order_configuration={
                "sor_limit_ioc": {"base_size": plain(ticket.amount), "limit_price": plain(ticket.limit)}
            },
        )
        return Working(answer["success_response"]["order_id"])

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
        if not orders:
            return None
        order = orders[0]
        if order["status"] not in ("FILLED", "CANCELLED", "EXPIRED", "FAILED"):
            return Working(order["order_id"])
        return Execution(
            number(order["filled_size"]), number(order["filled_value"] or 0), number(order["total_fees"] or 0)
        )


ADAPTER = Coinbase
