"""Kraken. A client id is unique only among open orders, so it does not guard a finished one."""

import contextlib
import math
import re
import time
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.core.times import SECOND, iso
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Failed,
    Funds,
    Itemised,
    KeyRefusal,
    OrderDetails,
    OrderRequest,
    Provisional,
    Throttled,
    Working,
)
from agent.executor.exchanges.base import Adapter, Levels, Rights, levels, number, total, understood
from agent.executor.exchanges.rate_limit import Bucket
from agent.venues.base import MALFORMED
from agent.venues.exchanges.kraken import REST_NAMES
from agent.venues.limits import kraken_limits

# Kraken answers 200 to nearly everything. Any other error, such as EService:Unavailable, leaves the outcome unknown.
_REFUSED = (
    r'"E(Order|API|Auth|Account|Query|Trade):'
    r'|"EGeneral: ?(Invalid arguments|Permission denied|Unknown method|Temporary lockout|Too many requests)'
    r'|"EService: ?(Market in|Deadline elapsed|Throttled)'
)
DEADLINE_S = 30  # an order whose request is held up for longer is refused
LOCKOUT_S = 900  # each request during a lockout begins it anew
SIGHT_S = 600  # a key's settings are read again when they are older than this and an order is not found


class Kraken(Adapter):
    """One market on Kraken."""

    name = "kraken"
    url = "https://api.kraken.com"
    paths = {"public": "", "private": ""}
    # The lowest tier allows a burst of 15. One is kept back, since Kraken's counter falls in steps.
    rates = {"public": Bucket(5, 1), "private": Bucket(14, 0.33), "orders": Bucket(50, 1)}
    rights_needed = (
        '"Query Funds", "Query Open Orders & Trades", "Query Closed Orders & Trades" and "Create & Modify Orders", '
        "and no query start or end date"
    )
    says_unknown = r"(?i)duplicate|not unique|EService: ?(Unavailable|Busy)|Internal error"
    says_throttled = r"(?i)rate limit|Throttled|Too many requests|Temporary lockout"
    says_bad_key = r"EAPI: ?Invalid (key|signature)|Permission denied|Invalid permissions|EAuth:"
    says_bad_clock = r"Invalid nonce"
    request_lifetime_s = DEADLINE_S
    charges_in_coin = False  # since every order asks for its fee in the quote currency
    _key_read_s, _sees_until_s = -math.inf, math.inf
    _is_blind = False  # an order that Kraken has acknowledged was not listed

    def _set_market(self, symbol: str) -> None:
        super()._set_market(symbol)
        self._assets: dict[str, str] = {}  # Kraken's codes for our two currencies

    @property
    def _pair(self) -> str:
        return "".join(REST_NAMES.get(name, name) for name in (self.base, self.quote))

    def refused(self) -> bool:
        return bool(re.search(_REFUSED, self.body)) and '"txid"' not in self.body

    def charge(self, endpoint: str) -> tuple[str, float]:
        if endpoint == "privatePostAddOrder":
            return "orders", 1
        return super().charge(endpoint)[0], 2 if endpoint == "privatePostClosedOrders" else 1

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        try:
            return await super().call(endpoint, **parameters)
        except Throttled:
            if until := re.search(r"Throttled: ?([0-9]{10})", self.body):
                self.api.stay_silent(int(until[1]) - self.api.clock.now_s())
            elif "Temporary lockout" in self.body:
                self.api.stay_silent(LOCKOUT_S)
            raise

    @understood
    async def read_limits(self) -> Limits:
        answer = await self.call("publicGetAssetPairs", pair=self._pair)
        (pair,) = answer["result"].values()
        self._assets = {self.base: pair["base"], self.quote: pair["quote"]}
        return kraken_limits(answer)

    @understood
    async def read_fee(self) -> Decimal:
        (fees,) = (await self.call("privatePostTradeVolume", pair=self._pair))["result"]["fees"].values()
        return number(fees["fee"]) / 100

    async def rights(self, probe: OrderRequest) -> Rights:
        rights = await self.may_trade(self.call("privatePostAddOrder", **self._order(probe), validate="true"))
        if "permissions" in (key := await self._key_settings()):
            rights.withdraw = "withdraw-funds" in key["permissions"]
        return rights

    @understood
    async def check_sight(self) -> str | None:
        """Checks the key's query dates. Outside them it gets empty lists, which would read as "never arrived"."""
        key, now_s = await self._key_settings(), self.api.clock.now_s()
        if "queryTo" not in key:
            return "Kraken would not show the key's settings. Make sure that it has no query start or end date."
        first_s, last_s = (int(number(key.get(name) or 0)) for name in ("queryFrom", "queryTo"))
        self._sees_until_s = last_s or math.inf
        if first_s > now_s or self._sees_until_s <= now_s:
            self._key_read_s = -math.inf
            raise KeyRefusal("the key's query dates hide today's orders from it. Remove them in the key's settings")
        if last_s:
            return f"The key cannot see orders after {iso(last_s * SECOND)}. Remove its query end date."
        return None

    async def _key_settings(self) -> Any:
        """The key's settings, which are empty where Kraken does not offer them."""
        with contextlib.suppress(*MALFORMED):
            try:
                settings = dict((await self.call("privatePostGetApiKeyInfo"))["result"])
            except Throttled:
                raise
            except ExchangeError:
                settings = {}
            self._key_read_s = time.monotonic()
            return settings
        return {}

    @understood
    async def funds(self, currency: str) -> Funds:
        """The currency's rows. Coins in Rewards have a name that ends in .F, and still trade. Staked ones do not."""
        name = REST_NAMES.get(currency, currency)
        codes = {self._assets[currency]} if self._assets else {name, f"X{name}", f"Z{name}"}
        codes |= {f"{code}.F" for code in (name, *codes)}
        rows = [row for code, row in (await self.call("privatePostBalanceEx"))["result"].items() if code in codes]
        held = sum((number(row.get("hold_trade", 0)) for row in rows), ZERO)
        return Funds(max(ZERO, sum((_signed(row["balance"]) for row in rows), ZERO) - held), held)

    @understood
    async def top_of_book(self) -> tuple[Decimal, Decimal]:
        (book,) = (await self.call("publicGetDepth", pair=self._pair, count=1))["result"].values()
        return number(book["bids"][0][0]), number(book["asks"][0][0])

    @understood
    async def depth(self) -> tuple[Levels, Levels]:
        (book,) = (await self.call("publicGetDepth", pair=self._pair, count=500))["result"].values()
        return levels(book["bids"]), levels(book["asks"])

    @understood
    async def place(self, ticket: OrderRequest) -> Working:
        return Working((await self.call("privatePostAddOrder", **self._order(ticket)))["result"]["txid"][0])

    def _order(self, ticket: OrderRequest) -> dict[str, Any]:
        return {
            "cl_ord_id": ticket.client_id,
            "pair": self._pair,
            "type": ticket.side,
            "ordertype": "limit",
            "timeinforce": "IOC",
            "volume": plain(ticket.amount),
            "price": plain(ticket.limit),
            "oflags": "fciq",  # the fee in the quote currency
            "deadline": lambda: iso((int(self.api.clock.now_s()) + DEADLINE_S) * SECOND),
        }

    @understood
    async def look_up(self, client_id: str, reference: str | None, sent_us: int) -> Execution | Working | None:
        if reference:
            orders = (await self.call("privatePostQueryOrders", txid=reference))["result"]
            self._is_blind = not orders
        elif not (orders := await self._listed(client_id)):
            if self._is_blind:
                raise ExchangeError("kraken does not list orders that it has accepted. Has the key a query end date?")
            if time.monotonic() - self._key_read_s >= SIGHT_S or self.api.clock.now_s() >= self._sees_until_s:
                await self.check_sight()
        for txid, order in orders.items():
            if order["status"] not in ("closed", "canceled", "expired"):
                return Working(txid)
        return total([_execution(*each) for each in orders.items()]) if orders else None

    async def _listed(self, client_id: str) -> dict[str, Any]:
        """The orders with that client id. Open ones are asked for first, so that one which closes is not missed."""
        await self.api.limiter.make_room(
            "private", 4
        )  # or the first request would use up the turn of the second for ever
        orders = (await self.call("privatePostOpenOrders", cl_ord_id=client_id))["result"]["open"]
        orders |= (await self.call("privatePostClosedOrders", cl_ord_id=client_id))["result"]["closed"]
        return {txid: order for txid, order in orders.items() if order.get("cl_ord_id") == client_id}


def _signed(value: object) -> Decimal:
    return -number(text[1:]) if (text := str(value)).startswith("-") else number(text)


def _execution(txid: str, order: Any) -> Execution:
    amount, cost, fee = (number(order[key]) for key in ("vol_exec", "cost", "fee"))
    if amount and not cost:
        raise ValueError(cost)
    details = OrderDetails(txid, order["status"] == "closed", number(order.get("vol", 0)))  # "closed" means filled
    if amount:
        return Itemised(amount, cost, fee).of_order(details)
    if details.is_filled and details.size:
        return Provisional(ZERO, ZERO, ZERO).of_order(details)
    if (cause := order.get("reason")) and not re.search(r"(?i)immediate|\bioc\b|liquidity", cause):
        return Failed(ZERO, ZERO, ZERO, f"kraken cancelled it: {excerpt(cause)}")
    return Execution(ZERO, ZERO, ZERO)


ADAPTER = Kraken
