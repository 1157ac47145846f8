"""Kraken. A client id is unique only among open orders, so it does not guard a finished one.

Its API reference says that "Create & Modify Orders" is enough to cancel, but its guide to keys names "Cancel/Close
Orders", so we ask for both.
"""

import contextlib
import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from agent.config.trading import ExecutorSettings
from agent.core.errors import excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, amount_held, plain
from agent.core.times import SECOND, iso
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Failed,
    Funds,
    Itemised,
    KeyRefusal,
    ListedOrder,
    OrderDetails,
    OrderPage,
    OrderRequest,
    Provisional,
    Refusal,
    RestingRequest,
    Throttled,
    Withdrawal,
    Working,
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
    total,
    understood,
    untraded,
)
from agent.executor.exchanges.listing import listed_order, read_orders, read_withdrawals, signed_number, time_us
from agent.executor.exchanges.rate_limit import Bucket
from agent.output.trades import CREDITS_MAY_HAVE_PAID, FEE_CREDITS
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
JUST_READ_S = 2  # for so long, the settings of a key serve the check of its rights too
SIGHT_TRIES = 3  # after so many failed requests for a key's settings, its lists are read without them
PAGE = 50
_FINAL = ("closed", "canceled", "expired")
_CANCEL_COSTS = ((5, 8), (10, 6), (15, 5), (45, 4), (90, 2), (300, 1))  # for an order younger than so many seconds
# Kraken's sources disagree on these, so each is the highest that any gives. Any other private request costs 1.
_COSTS = {"privatePostOpenOrders": 2, "privatePostClosedOrders": 4, "privatePostLedgers": 4}
KEPT_FOR_CANCELS = 20  # of the orders' bucket, which is enough to cancel two new orders and to cross with both


@dataclass
class _Sight:
    """What is known of the orders that a key can see. Outside its query dates it gets empty lists, and no error."""

    read_s: float = -math.inf  # when its dates were last asked for
    failures: int = 0  # of those requests in a row, not counting a clear refusal
    from_s: float = 0
    until_s: float = math.inf
    key: Any = None  # its settings, as they were read then
    is_blind: bool = False  # an order that Kraken has acknowledged was not listed


@dataclass
class _Cursor:
    """How far the list of closed orders has been read. The newest come first, so a new order only causes a repeat."""

    offset: int = 0
    first_count: int | None = None  # how many orders the list had when its first page was read
    last_count: int = 0
    seen: frozenset[str] = frozenset()

    def after(self, txids: Sequence[str], count: int) -> "_Cursor | None":
        """The cursor after a page, or None if it was the last. Pages that do not add up send this one back to the
        beginning."""
        first_count = count if self.first_count is None else self.first_count
        offset, seen = self.offset + len(txids), self.seen.union(txids)
        is_last = offset >= count
        if count < self.last_count or (len(seen) < first_count if is_last else not txids):
            self.offset, self.first_count, self.last_count, self.seen = 0, None, 0, frozenset()
            raise ExchangeError(f"kraken counts {first_count:,} closed orders, and its pages hold {len(seen):,}")
        return None if is_last else _Cursor(offset, first_count, count, seen)


class Kraken(Adapter):
    """One market on Kraken."""

    name = "kraken"
    url = "https://api.kraken.com"
    paths = {"public": "", "private": ""}
    # The lowest tier allows a burst of 15. One is kept back, since Kraken's counter falls in steps.
    rates = {"public": Bucket(5, 1), "private": Bucket(14, 0.33), "orders": Bucket(50, 1)}
    rights_needed = (
        '"Query Funds", "Query Open Orders & Trades", "Query Closed Orders & Trades" and "Create & Modify Orders", '
        'and no query start or end date. For resting orders, add "Cancel/Close Orders"'
    )
    says_unknown = r"(?i)duplicate|not unique|EService: ?(Unavailable|Busy)|Internal error"
    says_throttled = r"(?i)rate limit|Throttled|Too many requests|Temporary lockout"
    says_bad_key = r"EAPI: ?Invalid (key|signature)|Permission denied|Invalid permissions|EAuth:"
    says_bad_clock = r"Invalid nonce"
    says_would_cross = r"EOrder: ?Post only order"
    says_barred = r"Trading agreement required|EAccount:"
    has_nonce = expires_orders = True
    cannot_rest = None
    request_lifetime_s = DEADLINE_S
    charges_in_coin = False  # since every order asks for its fee in the quote currency

    def __init__(self, symbol: str, settings: ExecutorSettings) -> None:
        super().__init__(symbol, settings)
        self._sight = _Sight()  # which all markets of the account share

    def _set_market(self, symbol: str) -> None:
        super()._set_market(symbol)
        self._assets: dict[str, str] = {}  # Kraken's codes for our two currencies

    @property
    def _pair(self) -> str:
        return "".join(REST_NAMES.get(name, name) for name in (self.base, self.quote))

    def _codes(self, currency: str) -> set[str]:
        """Kraken's code for a currency, or those that it may have while the market's limits have not been read."""
        name = REST_NAMES.get(currency, currency)
        return {self._assets[currency]} if currency in self._assets else {name, f"X{name}", f"Z{name}"}

    def refused(self) -> bool:
        return bool(re.search(_REFUSED, self.body)) and '"txid"' not in self.body

    def charge(self, endpoint: str) -> tuple[str, float]:
        if endpoint == "privatePostAddOrder":
            return "orders", 1
        if endpoint == "privatePostCancelOrder":
            return "orders", 0  # its cost goes by the order's age, so `cancel` takes it
        return super().charge(endpoint)[0], _COSTS.get(endpoint, 1)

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
    async def read_fees(self) -> Fees:
        volume = (await self.call("privatePostTradeVolume", pair=self._pair))["result"]
        ((pair, taker),) = volume["fees"].items()
        return Fees.of(number(taker["fee"]) / 100, lambda: signed_number(volume["fees_maker"][pair]["fee"]) / 100)

    async def rights(self, probe: OrderRequest) -> Rights:
        rights = await self.may_trade(self.call("privatePostAddOrder", **self._order(probe), validate="true"))
        key = self._sight.key if time.monotonic() - self._sight.read_s < JUST_READ_S else await self._key_settings()
        if "permissions" in key:
            rights.look_up = {"query-open-trades", "query-closed-trades"} <= set(key["permissions"]) or None
            rights.withdraw = "withdraw-funds" in key["permissions"]
            rights.cancel = "close-trades" in key["permissions"]
        return rights

    @understood
    async def check_sight(self) -> str | None:
        """Checks the key's query dates. Outside them it gets empty lists, which would read as "never arrived"."""
        key, now_s = await self._key_settings(), self.api.clock.now_s()
        self._sight.read_s, self._sight.key = time.monotonic(), key
        if "queryTo" not in key:
            return "Kraken would not show the key's settings. Make sure that it has no query start or end date."
        first_s, last_s = (int(number(key.get(name) or 0)) for name in ("queryFrom", "queryTo"))
        self._sight.from_s, self._sight.until_s = first_s, last_s or math.inf
        if first_s > now_s or self._sight.until_s <= now_s:
            self._sight.read_s = -math.inf
            raise KeyRefusal("the key's query dates hide today's orders from it. Remove them in the key's settings")
        if last_s:
            return f"The key cannot see orders after {iso(last_s * SECOND)}. Remove its query end date."
        return None

    async def _key_settings(self) -> Any:
        """The key's settings, which are empty where Kraken does not offer them."""
        settings, failures = {}, 0
        try:
            settings = dict((await self.call("privatePostGetApiKeyInfo"))["result"])
        except Throttled:
            raise
        except (ExchangeError, *MALFORMED) as error:
            failures = 0 if isinstance(error, Refusal) else self._sight.failures + 1
        self._sight.failures = failures
        return settings

    @property
    def _is_sight_old(self) -> bool:
        return time.monotonic() - self._sight.read_s >= SIGHT_S or self.api.clock.now_s() >= self._sight.until_s

    def _refuse_if_blind(self) -> None:
        if self._sight.is_blind:
            raise ExchangeError("kraken does not list orders that it has accepted. Has the key a query end date?")

    @understood
    async def funds(self, currency: str) -> Funds:
        """The currency's rows. Coins in Rewards have a name that ends in .F, and still trade. Staked ones do not."""
        name, codes = REST_NAMES.get(currency, currency), self._codes(currency)
        codes |= {f"{code}.F" for code in (name, *codes)}
        answer = (await self.call("privatePostBalanceEx"))["result"]
        rows = [row for code, row in answer.items() if code in codes]
        held = sum((number(row.get("hold_trade", 0)) for row in rows), ZERO)
        self.api.has_fee_credits |= FEE_CREDITS in answer and signed_number(answer[FEE_CREDITS]["balance"]) > 0
        is_ours = re.compile(rf"[XZ]?{re.escape(name)}\d*\.[A-Z]+").fullmatch
        others = {code: signed_number(row["balance"]) for code, row in answer.items() if is_ours(code)}
        words = ""
        if aside := sorted(code for code, amount in others.items() if amount > 0 and code not in codes):
            amount = amount_held(sum((others[code] for code in aside), ZERO), currency)
            words = f"{amount} is staked, in Earn or withheld, as {' and '.join(aside)}"
        return Funds(max(ZERO, sum((signed_number(row["balance"]) for row in rows), ZERO) - held), held, words)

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

    @understood
    async def rest(self, ticket: RestingRequest) -> Working:
        await self.api.limiter.make_room("orders", 1 + KEPT_FOR_CANCELS)
        terms = {"timeinforce": "GTD", "expiretm": f"+{lifetime_s(ticket)}", "oflags": "post,fciq"}
        return Working((await self.call("privatePostAddOrder", **self._order(ticket) | terms))["result"]["txid"][0])

    async def cancel(self, reference: str, age_s: float) -> None:
        await self.api.limiter.take("orders", next((cost for under_s, cost in _CANCEL_COSTS if age_s < under_s), 0))
        await self.call("privatePostCancelOrder", txid=reference)

    def _order(self, ticket: OrderRequest | RestingRequest) -> dict[str, Any]:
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
            orders = (await self.call("privatePostQueryOrders", txid=reference, **self._with_trades))["result"]
            self._sight.is_blind = not orders
        elif not (orders := await self._listed(client_id)):
            self._refuse_if_blind()
            if self._is_sight_old:
                await self.check_sight()
        for txid, order in orders.items():
            if order["status"] not in _FINAL:
                return Working(txid)
        if not orders:
            return None
        outcome = total([_execution(*each) for each in orders.items()])
        if self._with_trades and outcome.fee and isinstance(outcome, Itemised):
            return await self._as_charged(outcome, list(orders.values()))
        return outcome

    @property
    def _with_trades(self) -> dict[str, str]:
        """The parameter that asks for the ids of an order's trades, if credits may have paid their fee."""
        return {"trades": "true"} if self.api.has_fee_credits else {}

    async def _as_charged(self, outcome: Itemised, orders: list[Any]) -> Execution:
        """An outcome with the fees that the ledger shows. An order states its fee in the quote currency even where
        credits have paid it. If the ledger does not settle that, the stated fee stands, and the note says so."""
        with contextlib.suppress(ExchangeError, *MALFORMED):
            trades = {trade for order in orders for trade in order["trades"]}
            if trades and not self.api.why_no_withdrawals:  # which need the same right
                since_s = max(0, int(min(number(order.get("opentm", 0)) for order in orders)) - 1)
                ledger = (await self.call("privatePostLedgers", type="trade", start=since_s))["result"]["ledger"]
                rows = [row for row in ledger.values() if row["refid"] in trades]
                in_credits, in_cash = (
                    sum((number(row["fee"]) for row in rows if row["asset"] in codes), ZERO)
                    for codes in ({FEE_CREDITS}, self._codes(self.quote))
                )
                if {row["refid"] for row in rows} == trades and (in_credits or in_cash):
                    note = f"a further fee of {plain(in_credits)} {FEE_CREDITS}"
                    paid = Itemised(outcome.amount, outcome.cost, in_cash, note).of_order(outcome.details)
                    return paid.charged([(self.quote, in_cash), (FEE_CREDITS, in_credits)]) if in_credits else outcome
        return Itemised(*outcome[:3], CREDITS_MAY_HAVE_PAID).of_order(outcome.details)

    async def _listed(self, client_id: str) -> dict[str, Any]:
        """This market's orders with that client id. Open ones come first, so that none is missed as it closes."""
        names, found = {"", *_pair_names(f"{self.base}/{self.quote}")}, dict[str, Any]()
        lists = {"privatePostOpenOrders": "open", "privatePostClosedOrders": "closed"}
        # Otherwise the first request would use up the turn of the second for ever.
        await self.api.limiter.make_room("private", sum(_COSTS[endpoint] for endpoint in lists))
        for endpoint, key in lists.items():
            orders = (await self.call(endpoint, cl_ord_id=client_id, **self._with_trades))["result"][key].items()
            found |= {txid: it for txid, it in orders if it.get("cl_ord_id") == client_id and _pair_of(it) in names}
            if any(order["status"] not in _FINAL for order in found.values()):
                break
        return found

    @understood
    async def list_orders(self, symbols: Sequence[str], since_us: int, cursor: object = None) -> OrderPage:
        """A page of the closed orders, which Kraken lists for all markets together. If the key's query dates are in
        doubt, the first request is for those, and its page is empty."""
        if cursor is None and (self._is_sight_old or 0 < self._sight.failures < SIGHT_TRIES):
            await self.check_sight()
            if 0 < self._sight.failures < SIGHT_TRIES:
                raise ExchangeError("kraken did not answer when it was asked whether the key has query dates")
            return OrderPage([], _Cursor())
        await self._require_sight_since(since_us)
        place = cursor if isinstance(cursor, _Cursor) else _Cursor()
        start_s = max(0, since_us // SECOND - 1)  # which is itself left out
        answer = await self.call_for_list(
            "privatePostClosedOrders", is_first=not place.offset, start=start_s, ofs=place.offset
        )
        rows = answer["result"]["closed"]
        count = int(answer["result"].get("count", place.offset + len(rows) + (len(rows) >= PAGE)))
        return OrderPage(_listed_orders(rows, symbols), place.after(list(rows), count))

    @understood
    async def list_open_orders(self, symbols: Sequence[str]) -> list[ListedOrder]:
        return _listed_orders((await self.call_for_list("privatePostOpenOrders"))["result"]["open"], symbols)

    async def _require_sight_since(self, since_us: int) -> None:
        """Raises KeyRefusal if the key's query dates cut the list short. They are read again first, since its owner
        may have removed them."""
        self._refuse_if_blind()
        if self._sight.from_s * SECOND > max(0, since_us) or self.api.clock.now_s() >= self._sight.until_s:
            await self.check_sight()
        if self._sight.from_s * SECOND > max(0, since_us):
            raise KeyRefusal(
                f"the key's query start date hides the orders before {iso(int(self._sight.from_s) * SECOND)} from it. "
                "Remove that date in the key's settings"
            )

    @understood
    async def read_withdrawals(self, currency: str, since_us: int) -> list[Withdrawal]:
        """The withdrawals in the ledger. One that has failed has a second entry, which puts its amount back."""
        name = REST_NAMES.get(currency, currency)
        answer = await self.call_for_list(
            "privatePostLedgers", type="withdrawal", asset=name, start=max(0, since_us // SECOND - 1)
        )
        codes = self._codes(currency)
        rows = [row for row in answer["result"]["ledger"].values() if row["type"] == "withdrawal"]
        undone = {row["refid"] for row in rows if not str(row["amount"]).startswith("-")}
        return read_withdrawals(
            (row for row in rows if row["asset"] in codes and row["refid"] not in undone),
            since_us,
            lambda row: Withdrawal(row["refid"], currency, -signed_number(row["amount"]), time_us(row["time"], SECOND)),
        )


def _pair_names(symbol: str) -> set[str]:
    """The names that Kraken may give a market in an order, without any slash. Its oldest currencies have a prefix."""
    base, quote = (REST_NAMES.get(name, name) for name in symbol.split("/"))
    return {symbol.replace("/", ""), base + quote, f"X{base}Z{quote}", f"X{base}X{quote}", f"Z{base}Z{quote}"}


def _pair_of(order: Any) -> str:
    return str((order.get("descr") or {}).get("pair") or "").replace("/", "").upper()


def _listed_orders(rows: Any, symbols: Sequence[str]) -> list[ListedOrder]:
    markets = {name: each for each in symbols for name in _pair_names(each)}
    named = (row | {"txid": txid} for txid, row in rows.items())
    return read_orders(named, "cl_ord_id", lambda row: _listed_order(row, markets))


def _listed_order(row: Any, markets: dict[str, str]) -> ListedOrder | None:
    if not (pair := _pair_of(row)):
        raise ValueError(pair)
    if pair not in markets:
        return None
    txid, words = row["txid"], row["descr"]
    return listed_order(
        txid,
        row.get("cl_ord_id"),
        markets[pair],
        words["type"],
        time_us(row["opentm"], SECOND),
        None if "viqc" in str(row.get("oflags")) else row.get("vol"),  # with that flag, it is in the quote currency
        words.get("price") if words.get("ordertype") == "limit" else None,
        lambda: _execution(txid, row) if row["status"] in _FINAL else Working(txid),
    )


def _execution(txid: str, order: Any) -> Execution:
    cause = order.get("reason")
    is_post_only = "post" in str(order.get("oflags")).split(",") or cause == "Post only order"
    amount, cost, size = number(order["vol_exec"]), number(order["cost"]), number(order.get("vol", 0))
    fee = (maker_fee if is_post_only else number)(order["fee"])
    if amount and not cost:
        raise ValueError(cost)
    was_ended = is_post_only and cause and amount < size  # "closed" means filled, unless a cause says otherwise
    details = OrderDetails(txid, order["status"] == "closed" and not was_ended, size, is_post_only)
    if amount:
        return Itemised(amount, cost, fee).of_order(details)
    if details.is_filled and details.size:
        return Provisional(ZERO, ZERO, ZERO).of_order(details)
    if is_post_only:
        return untraded("kraken", cause, details)
    if cause and not re.search(r"(?i)immediate|\bioc\b|liquidity", cause):
        return Failed(ZERO, ZERO, ZERO, f"kraken cancelled it: {excerpt(cause)}")
    return Execution(ZERO, ZERO, ZERO)


ADAPTER = Kraken
