"""Kraken. A client id is unique only among open orders, so it does not guard a finished one."""

import time
from decimal import Decimal

from agent.core.money import ZERO, plain
from agent.core.times import SECOND, iso
from agent.executor.exchange import Execution, MarketLimits, Ticket, Working
from agent.executor.exchanges.base import Adapter, number, total, understood
from agent.venues.exchanges.kraken import REST_NAMES


class Kraken(Adapter):
    name = "kraken"
    url = "https://api.kraken.com"
    paths = {"public": "", "private": ""}

    @property
    def _pair(self) -> str:
        return "".join(REST_NAMES.get(name, name) for name in (self.base, self.quote))

    def refused(self) -> bool:
        return '"EOrder:' in self.body

    @understood
    async def rules(self) -> MarketLimits:
        (pair,) = (await self.call("publicGetAssetPairs", pair=self._pair))["result"].values()
        self._assets = {self.base: pair["base"], self.quote: pair["quote"]}
        step = Decimal(1).scaleb(-int(pair["lot_decimals"]))
        return MarketLimits(step, number(pair["tick_size"]), number(pair["ordermin"]), number(pair["costmin"]))

    @understood
    async def balance(self, currency: str) -> Decimal:
        held = (await self.call("privatePostBalanceEx"))["result"].get(self._assets[currency])
        return max(ZERO, number(held["balance"]) - number(held.get("hold_trade", 0))) if held else ZERO

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        (book,) = (await self.call("publicGetDepth", pair=self._pair, count=1))["result"].values()
        return number(book["bids"][0][0]), number(book["asks"][0][0])

    @understood
    async def place(self, ticket: Ticket) -> Working:
        answer = await self.call(
            "privatePostAddOrder",
            cl_ord_id=ticket.client_id,
            pair=self._pair,
            type=ticket.side,
            ordertype="limit",
            timeinforce="IOC",
            volume=plain(ticket.amount),
            price=plain(ticket.limit),
            oflags="fciq",  # the fee in the quote currency
            deadline=iso((int(time.time()) + 30) * SECOND),  # a request that is held up for longer is refused
        )
        return Working(answer["result"]["txid"][0])

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        if reference:
            orders = (await self.call("privatePostQueryOrders", txid=reference))["result"]
        else:  # open ones first, so that an order which closes in between is not missed
            orders = (await self.call("privatePostOpenOrders", cl_ord_id=client_id))["result"]["open"]
            orders |= (await self.call("privatePostClosedOrders", cl_ord_id=client_id))["result"]["closed"]
            orders = {txid: order for txid, order in orders.items() if order.get("cl_ord_id") == client_id}
        for txid, order in orders.items():
            if order["status"] not in ("closed", "canceled", "expired"):
                return Working(txid)
        executions = [
            Execution(number(order["vol_exec"]), number(order["cost"]), number(order["fee"]))
            for order in orders.values()
        ]
        return total(executions) if executions else None


ADAPTER = Kraken
