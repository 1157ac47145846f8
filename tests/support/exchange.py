"""An exchange that keeps a balance and a book, and four loopback faces for it that real ccxt can talk to."""

import asyncio
import base64
import hashlib
import hmac
import json
import math
import re
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from email.utils import formatdate
from urllib.parse import parse_qsl

from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import PATIENCE_S
from tests.support.venue import LoopbackServer

EXCHANGES = ["gemini", "coinbase", "kraken", "binance"]
ACCOUNT = "account-7654321"
STEP, PRICE_STEP, MINIMUM, FEE = Decimal("0.00001"), Decimal("0.01"), Decimal("0.001"), Decimal("0.002")
MAKER_FEE = Decimal("0.0005")


@dataclass
class Trade:
    number: int
    client_id: str
    side: str
    asked: Decimal
    limit: Decimal
    amount: Decimal
    price: Decimal
    charged_in: tuple = ("USD",)
    symbol: str = "BTC/USD"
    time_s: float = field(default_factory=lambda: time.time())
    odd: dict = field(default_factory=dict)  # fields that its row in the list has in place of the usual ones
    rate: Decimal = FEE
    post_only: bool = False
    state: str = "ended"  # a post-only order is "open", "cancel queued", "filled", "cancelled", "crossed" or "expired"
    expires_s: float = math.inf

    @property
    def is_open(self):
        return self.state in ("open", "cancel queued")

    @property
    def hold(self):
        """The currency that it holds, and how much of it."""
        left = self.asked - self.amount if self.is_open else Decimal(0)
        return ("BTC", left) if self.side == "sell" else ("USD", left * self.limit * (1 + self.rate))

    @property
    def time_ms(self):
        return int(self.time_s * 1000)

    @property
    def cost(self):
        return self.amount * self.price

    @property
    def fee(self):
        return self.cost * self.rate

    @property
    def charges(self):
        """The fee, in equal parts of each currency that it is charged in."""
        rates = {"USD": self.price, "BTC": 1, "BNB": self.price / 500}
        return {unit: self.amount * rates[unit] * self.rate / len(self.charged_in) for unit in self.charged_in}


@dataclass
class Transfer:
    number: int
    currency: str
    amount: Decimal  # below zero for a withdrawal
    time_s: float
    has_failed: bool = False


class Book:
    """A client id that is sent twice trades twice."""

    def __init__(self):
        self.balances = {"BTC": Decimal(1000), "USD": Decimal(1_000_000)}
        self.held = {"BTC": Decimal(0), "USD": Decimal(0)}  # beside the balances, which are free
        self.bid, self.trades = Decimal(100), []
        self.size = Decimal(50)  # what the book shows at the best price. An order may take more.
        self.step, self.price_step, self.minimum, self.largest = STEP, PRICE_STEP, MINIMUM, Decimal(9000)
        self.is_open = True
        self.maker_fee = MAKER_FEE  # or None, for an exchange that does not tell it
        self.transfers, self.now_s = [], lambda: time.time()
        self.charged_in = [["USD"]]  # the currencies of each trade's fee, in turn. Only Binance and Gemini tell others.

    @property
    def ask(self):
        return self.bid + Decimal("0.05")

    def trade(self, client_id, side, asked, limit, share=1):
        asked, limit, sign = Decimal(asked), Decimal(limit), 1 if side == "sell" else -1
        assert self.allows(asked, limit), "an invalid order was sent"
        price = self.bid if side == "sell" else self.ask
        amount = asked * Decimal(share) // STEP * STEP if sign * (price - limit) >= 0 else Decimal(0)
        units = tuple(self.charged_in[len(self.trades) % len(self.charged_in)])
        number = len(self.trades) + 1
        trade = Trade(number, client_id, side, asked, limit, amount, price, units, time_s=self.now_s())
        self.trades.append(trade)
        self.balances["BTC"] -= sign * amount
        self.balances["USD"] += sign * trade.cost
        for unit, fee in trade.charges.items():
            self.balances[unit] -= fee
        assert min(self.balances.values()) >= 0, "an order was larger than the balance"
        return trade

    def rest(self, client_id, side, asked, limit, expires_s=math.inf):
        """A post-only order, whose funds go on hold. It is None if the account lacks them."""
        asked, limit = Decimal(asked), Decimal(limit)
        assert self.allows(asked, limit), "an invalid order was sent"
        order = Trade(len(self.trades) + 1, client_id, side, asked, limit, Decimal(0), limit, time_s=self.now_s())
        order.rate, order.post_only, order.expires_s = self.maker_fee or Decimal(0), True, expires_s
        order.state = "crossed" if self.crosses(side, limit) else "open"
        if order.hold[1] > self.balances[order.hold[0]]:
            return None
        self.trades.append(order)
        self._hold(order, 1)
        return order

    def fill(self, order, share=1):
        """Somebody takes that share of what is left of a resting order, at its own price."""
        assert order.is_open
        amount, sign = (order.asked - order.amount) * Decimal(share) // STEP * STEP, 1 if order.side == "sell" else -1
        self._hold(order, -1)
        order.amount += amount
        order.state = "filled" if order.amount == order.asked else order.state
        self.balances["BTC"] -= sign * amount
        self.balances["USD"] += amount * order.price * (sign - order.rate)
        self._hold(order, 1)

    def end(self, order, state="cancelled"):
        self._hold(order, -1)
        order.state = state

    def _hold(self, order, sign):
        currency, amount = order.hold
        self.balances[currency] -= sign * amount
        self.held[currency] += sign * amount

    def crosses(self, side, limit):
        return Decimal(limit) <= self.bid if side == "sell" else Decimal(limit) >= self.ask

    @property
    def resting(self):
        return [order for order in self.trades if order.is_open]

    def catch_up(self):
        """Ends the resting orders whose time is up, and fills those that the other side of the book has reached."""
        for order in self.resting:
            if order.expires_s <= self.now_s():
                self.end(order, "expired")
            elif self.crosses(order.side, order.limit):
                self.fill(order)

    def by_hand(self, side, amount):
        """The owner's own trade, which has no client id."""
        return self.trade(None, side, amount, self.bid if side == "sell" else self.ask)

    def record(self, client_id, side="sell", amount=1, **changes):
        """Adds a filled order to the history, in any market and at any time. It changes no balance."""
        terms = (Decimal(amount), self.bid, Decimal(amount), self.bid)
        self.trades.append(Trade(len(self.trades) + 1, client_id, side, *terms, **{"time_s": self.now_s()} | changes))
        return self.trades[-1]

    def transfer(self, currency, amount, has_failed=False):
        """A deposit, or a withdrawal if the amount is below zero."""
        self.transfers.append(Transfer(len(self.transfers) + 1, currency, Decimal(amount), self.now_s(), has_failed))
        self.balances[currency] += 0 if has_failed else Decimal(amount)
        return self.transfers[-1]

    def allows(self, asked, limit):
        fits_steps = Decimal(asked) % self.step == Decimal(limit) % self.price_step == 0
        return fits_steps and self.minimum <= Decimal(asked) <= self.largest

    def find(self, client_id):
        return [trade for trade in self.trades if trade.client_id == client_id]


class Answer(Exception):
    def __init__(self, body, status=200):
        self.body, self.status = body, status


_PEM = ec.generate_private_key(ec.SECP256R1()).private_bytes(
    serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
)
_ERRORS = {
    "throttle": [
        (429, {"result": "error", "reason": "RateLimit", "message": "slow"}),
        (429, {"error": "rate_limit_exceeded"}),
        (200, {"error": ["EAPI:Rate limit exceeded"]}),
        (429, {"code": -1003, "msg": "slow"}),
    ],
    "keys": [
        (400, {"result": "error", "reason": "InvalidSignature", "message": "KEY"}),
        (401, "Unauthorized KEY"),
        (200, {"error": ["EAPI:Invalid key"]}),
        (401, {"code": -2014, "msg": "bad KEY"}),
    ],
    "funds": [
        (406, {"result": "error", "reason": "InsufficientFunds", "message": "no"}),
        (200, {"success": False, "error_response": {"error": "INSUFFICIENT_FUND"}}),
        (200, {"error": ["EOrder:Insufficient funds"]}),
        (400, {"code": -2010, "msg": "Account has insufficient balance for requested action."}),
    ],
    "limits": [
        (400, {"result": "error", "reason": "InvalidPrice", "message": "no"}),
        (200, {"success": False, "error_response": {"error": "INVALID_PRICE_PRECISION"}}),
        (200, {"error": ["EOrder:Tick size check failed"]}),
        (400, {"code": -1013, "msg": "Filter failure: PRICE_FILTER"}),
    ],
    "crossing": [
        None,
        (
            200,
            {
                "success": False,
                "error_response": {
                    "error": "UNKNOWN_FAILURE_REASON",
                    "preview_failure_reason": "PREVIEW_INVALID_LIMIT_PRICE_POST_ONLY",
                },
            },
        ),
        (200, {"error": ["EOrder:Post only order"]}),
    ],
    "unknown": [
        (500, {"result": "error", "reason": "System", "message": "oops"}),
        (503, "busy"),
        (200, {"error": ["EService:Unavailable"]}),
        (400, {"code": -1007, "msg": "execution status unknown"}),
    ],
}


_PURPOSES = {
    "list": r"orders/history|historical/batch.*product_type|ClosedOrders .*ofs=|allOrders",
    "withdrawals": r"transfers|/transactions|Ledgers|withdraw/history",
    "cancel": r"(?i)cancel|^DELETE",
    "open orders": r"POST /v1/orders$",
    "place": r"POST .*/(order/new|orders|AddOrder|order)$",
    "limits": r"/symbols/details/|/market/products/|AssetPairs|exchangeInfo",
    "book": r"/book/|product_book|Depth|depth",
    "balance": r"balances|accounts|BalanceEx|/account$",
    "fee": r"notionalvolume|transaction_summary|TradeVolume|commission",
    "rights": r"roles|key_permissions|orders/preview|GetApiKeyInfo|order/test|apiRestrictions",
    "trades": r"myTrades",
    "look-up": r"order/status|historical|(Query|Open|Closed)Orders|GET .*/order$",
}


def _name_of(request, body):
    line = f"{request.method} {request.path}"
    if re.search(_PURPOSES["list"], f"{line} {request.query_string} {body}"):
        return "list"
    if line.endswith("/OpenOrders") and "cl_ord_id" not in body:
        return "open orders"
    return next((name for name, pattern in _PURPOSES.items() if re.search(pattern, line)), line)


def _iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat().replace("+00:00", "Z")


def _newest_first(rows):
    return sorted(rows, key=lambda row: (row.time_s, row.number), reverse=True)


class FakeExchange(LoopbackServer):
    """`faults` befall the next orders, and `lookup_faults` the next look-ups."""

    def __init__(self, name="gemini"):
        super().__init__()
        self.name, self.book, self.faults, self.lookup_faults = name, Book(), [], []
        self.key = "organizations/o/apiKeys/madeup" if name == "coinbase" else "account-madeupkey"
        self.secret = _PEM.decode() if name == "coinbase" else base64.b64encode(b"a made-up secret").decode()
        self.env = {"OTA_API_KEY": self.key, "OTA_API_SECRET": self.secret}
        self.settings = self.settings_with(timeout_s=PATIENCE_S)
        self.skew_s, self.nonce, self.time_nonce, self.errors, self.delay_s = 0, 0, False, [], 0
        self.requests = []  # the purpose of each, as `_PURPOSES` names it
        self.sent = []  # the query and the body of each
        self.instead = lambda name: None  # or a status, a body and perhaps headers, to answer in the exchange's place
        self.refuses_invalid = False  # otherwise an order outside the limits fails the test
        self.can_trade, self.can_withdraw, self.key_settings = True, False, {}
        self.page_size = 1000  # of a list, if that is less than the exchange's own. Binance always gives what is asked.
        self.book.now_s = lambda: time.time() + self.skew_s
        self.answers_orders = True  # while it is False, an order trades and its reply is kept waiting
        self.queues_cancels = False  # if so, a cancel is acknowledged, and the order rests until `book.end`
        self.refuses_crossing = name == "coinbase"  # a post-only order, or else it is accepted and cancelled at once
        self.heartbeat_s, self._heard_s = 30, math.inf  # Gemini's "Require Heartbeat"
        if name == "binance":
            self.book.maker_fee = Decimal("0.001")

    def fill(self, share=1):
        """Fills that share of each resting order, between two requests. Gives the orders."""

        async def fill():
            for order in (orders := self.book.resting):
                self.book.fill(order, share)
            return orders

        return self.call(fill())

    def settings_with(self, timeout_s):
        return (
            f'executor.api_url = "{self.url}"; executor.timeout = "{timeout_s}s"; '
            f'executor.absent_after = "{timeout_s + 1}s"; '
        )

    def __exit__(self, *details):
        super().__exit__(*details)
        assert self.errors == []

    async def handle(self, request):
        headers = {"Date": formatdate(time.time() + self.skew_s, usegmt=True)}
        self.requests.append(name := _name_of(request, sent := await request.text()))
        self.sent.append(f"{request.query_string} {sent}")
        try:
            self.book.catch_up()
            if other := self.instead(name):
                headers |= other[2] if len(other) > 2 else {}
                raise Answer(other[1], other[0])
            if request.path == "/":  # asked only for the time, which any reply tells
                raise Answer("Not found", 404)
            status, body = 200, await getattr(self, f"_{self.name}")(request, sent)
        except Answer as answer:
            status, body = answer.status, answer.body
        except (AssertionError, LookupError) as error:
            self.errors.append((request.path, repr(error)))
            status, body = 500, "broken"
        text = (body if isinstance(body, str) else json.dumps(body, default=lambda amount: f"{amount:f}")).replace(
            "KEY", self.key
        )
        return web.Response(status=status, text=text, content_type="application/json", headers=headers)

    def _fail(self, kind):
        status, body = _ERRORS[kind][EXCHANGES.index(self.name)]
        raise Answer(body, status)

    def _signed(self, given, message, digest, secret=None):
        expected = hmac.new(secret or self.secret.encode(), message, digest).digest()
        if given not in (expected.hex(), base64.b64encode(expected).decode()):
            self._fail("keys")

    async def _place(self, *order, expires_s=None):
        """Takes an order, which is post-only if it has an expiry."""
        fault = self.faults.pop(0) if self.faults else None
        if fault in ("throttle", "funds"):
            self._fail(fault)
        if self.refuses_invalid and not self.book.allows(*order[2:]):
            self._fail("limits")
        if fault == "lose request":
            await asyncio.sleep(2 * PATIENCE_S)
        if expires_s is None:
            trade = self.book.trade(*order, share=fault if isinstance(fault, Decimal) else 1)
        elif self.refuses_crossing and self.book.crosses(order[1], order[3]):
            self._fail("crossing")
        elif not (trade := self.book.rest(*order, expires_s)):
            self._fail("funds")
        await asyncio.sleep(2 * PATIENCE_S if fault == "lose reply" else self.delay_s)
        while not self.answers_orders:
            await asyncio.sleep(0.01)
        if fault == "unknown":
            self._fail(fault)
        return trade

    def _cancel(self, number):
        """Whether the order was in the book."""
        if not (order := self.book.trades[int(number) - 1]).is_open:
            return False
        if self.queues_cancels:
            order.state = "cancel queued"
        else:
            self.book.end(order)
        return True

    def _maker_fee(self, shown):
        """The fields that tell the maker's fee, if it is told."""
        return {} if self.book.maker_fee is None else shown(self.book.maker_fee)

    def _found(self, trades):
        fault = self.lookup_faults.pop(0) if self.lookup_faults else None
        if fault in _ERRORS:
            self._fail(fault)
        return [] if fault == "not found" else trades

    async def _gemini(self, request, body):
        path, book = request.path, self.book
        if path == "/v1/symbols/details/btcusd":
            return {
                "tick_size": float(book.step),
                "quote_increment": float(book.price_step),
                "min_order_size": book.minimum,
                "status": "open" if book.is_open else "cancel_only",
            }
        if path == "/v1/book/btcusd":
            return {
                "bids": [{"price": book.bid, "amount": book.size}],
                "asks": [{"price": book.ask, "amount": book.size}],
            }
        self._signed(
            request.headers["X-GEMINI-SIGNATURE"], request.headers["X-GEMINI-PAYLOAD"].encode(), hashlib.sha384
        )
        asked = json.loads(base64.b64decode(request.headers["X-GEMINI-PAYLOAD"]))
        nonce = int(asked["nonce"])
        if abs(nonce - time.time() - self.skew_s) > 30 if self.time_nonce else nonce <= self.nonce:
            raise Answer({"result": "error", "reason": "InvalidNonce", "message": "nonce"}, 400)
        self.nonce = nonce
        if book.now_s() - self._heard_s > self.heartbeat_s:
            for order in book.resting:
                if order.client_id:
                    book.end(order, "expired")
        self._heard_s = book.now_s()

        def resting_terms(t):
            reason = {"cancelled": "Requested", "crossed": "MakerOrCancelWouldTake", "expired": "Heartbeat"}.get(
                t.state
            )
            terms = {"options": ["maker-or-cancel"], "is_cancelled": bool(reason), "original_amount": t.asked}
            return terms | ({"reason": reason} if reason else {}) if t.post_only else {}

        def shown(trade):
            return {
                "order_id": str(trade.number),
                "symbol": trade.symbol.replace("/", "").lower(),
                "is_live": trade.is_open,
                "executed_amount": trade.amount,
                "avg_execution_price": trade.price,
            } | resting_terms(trade)

        def with_trades(t):
            trades = [{"price": t.price, "fee_currency": u, "fee_amount": f} for u, f in t.charges.items()]
            return shown(t) | {"trades": [] if t.post_only and not t.amount else trades}

        def row(t):
            terms = {"side": t.side, "timestampms": t.time_ms, "original_amount": t.asked, "price": t.limit}
            return with_trades(t) | terms | ({"client_order_id": t.client_id} if t.client_id else {}) | t.odd

        if path == "/v1/orders/history":  # the earliest page from that time, with its newest order first
            assert asked["limit_orders"] <= 500
            later = [t for t in _newest_first(book.trades) if t.time_ms >= asked["timestamp"] and not t.is_open]
            return [row(t) for t in later[-min(asked["limit_orders"], self.page_size) :]]
        if path == "/v1/orders":
            return [row(t) for t in book.resting]
        if path == "/v1/order/cancel":
            assert isinstance(asked["order_id"], int)
            if not self._cancel(asked["order_id"]) and book.trades[asked["order_id"] - 1].state == "filled":
                raise Answer({"result": "error", "reason": "OrderNotFound", "message": "no such order"}, 404)
            return shown(book.trades[asked["order_id"] - 1])
        if path == "/v2/transfers":
            return [
                {"type": "Withdrawal" if t.amount < 0 else "Deposit", "eid": t.number, "currency": t.currency}
                | {"amount": abs(t.amount), "timestampms": int(t.time_s * 1000), "status": "Complete"}
                for t in _newest_first(book.transfers)
                if t.currency == asked["currency"] and not t.has_failed
            ][: asked["limit_transfers"]]

        if path == "/v1/balances":
            return [
                {"currency": name, "available": free, "amount": free + book.held.get(name, 0)}
                for name, free in book.balances.items()
            ]
        if path == "/v1/notionalvolume":
            return {"api_taker_fee_bps": int(FEE * 10_000)} | self._maker_fee(
                lambda fee: {"api_maker_fee_bps": int(fee * 10_000)}
            )
        if path == "/v1/roles":
            return {"isAuditor": False, "isFundManager": self.can_withdraw, "isTrader": self.can_trade}
        if path == "/v1/order/new":
            assert (asked["type"], asked["symbol"]) == ("exchange limit", "btcusd")
            expires_s = {("immediate-or-cancel",): None, ("maker-or-cancel",): math.inf}[tuple(asked["options"])]
            order = (asked[key] for key in ("client_order_id", "side", "amount", "price"))
            return shown(await self._place(*order, expires_s=expires_s))
        assert path == "/v1/order/status" and "order_id" not in asked
        if not (trades := self._found(book.find(asked["client_order_id"]))):
            raise Answer({"result": "error", "reason": "OrderNotFound", "message": "no such order"}, 404)
        return [with_trades(t) for t in trades]

    async def _coinbase(self, request, body):
        path, book = request.path.removeprefix("/api/v3/brokerage"), self.book
        if path == "/market/products/BTC-USD":
            return {
                "base_increment": book.step,
                "quote_increment": book.price_step,
                "base_min_size": book.minimum,
                "base_max_size": book.largest,
                "cancel_only": not book.is_open,
                "quote_min_size": "0.01",
            }
        if (
            json.loads(base64.urlsafe_b64decode(request.headers["Authorization"].split(".")[1] + "=="))["sub"]
            != self.key
        ):
            self._fail("keys")

        def resting_terms(t):
            terms = {"base_size": t.asked, "limit_price": t.limit, "post_only": True}
            return {
                "order_configuration": {"limit_limit_gtd" if t.expires_s < math.inf else "limit_limit_gtc": terms},
                "settled": bool(t.amount) and not t.is_open,
                "pending_cancel": t.state == "cancel queued",
                "outstanding_hold_amount": t.hold[1],
                "cancel_message": "User requested cancel" if t.state == "cancelled" else "",
                "reject_message": "Post only order would cross" if t.state == "crossed" else "",
            }

        def shown(t):
            statuses = {"open": "OPEN", "cancel queued": "CANCEL_QUEUED", "expired": "EXPIRED", "crossed": "FAILED"}
            status = statuses.get(t.state, "FILLED" if t.amount == t.asked else "CANCELLED")
            return {
                "order_id": str(t.number),
                "client_order_id": t.client_id,
                "status": status,
                "filled_size": t.amount,
                "filled_value": t.cost,
                "total_fees": t.fee,
            } | (resting_terms(t) if t.post_only else {})

        def row(t):
            terms = {"product_id": t.symbol.replace("/", "-"), "side": t.side.upper(), "created_time": _iso(t.time_s)}
            kind = {"sor_limit_ioc": {"base_size": t.asked, "limit_price": t.limit}}
            return {"order_configuration": kind} | shown(t) | terms | t.odd

        def in_markets(trades):
            return [t for t in trades if t.symbol.replace("/", "-") in request.query.getall("product_ids")]

        if wallet := re.fullmatch(r"/v2/accounts/wallet-(\w+)/transactions", path):
            rows = [
                {"id": str(t.number), "type": "send", "status": "failed" if t.has_failed else "completed"}
                | {"amount": {"amount": t.amount, "currency": t.currency}, "created_at": _iso(t.time_s)}
                for t in _newest_first(book.transfers)
                if t.currency == wallet[1]
            ]
            return {"data": rows}
        if path == "/accounts":
            name = request.query.get("cursor", "USD")
            return {
                "accounts": [
                    {
                        "uuid": f"wallet-{name}",
                        "currency": name,
                        "available_balance": {"value": book.balances[name]},
                        "hold": {"value": book.held[name]},
                    }
                ],
                "has_next": name == "USD",
                "cursor": "BTC",
            }
        if path == "/product_book":
            bids, asks = ([{"price": price, "size": book.size}] for price in (book.bid, book.ask))
            return {"pricebook": {"bids": bids, "asks": asks}}
        if path == "/transaction_summary":
            tier = {"taker_fee_rate": FEE} | self._maker_fee(lambda fee: {"maker_fee_rate": fee})
            return {"total_volume": 123456.78, "fee_tier": tier}
        if path == "/key_permissions":
            return {
                "can_view": True,
                "can_trade": self.can_trade,
                "can_transfer": self.can_withdraw,
                "portfolio_uuid": ACCOUNT,
            }
        if path == "/orders/preview":
            return {"errs": [], "warning": []}
        if path == "/orders":
            asked = json.loads(body)
            ((kind, terms),), expires_s = asked["order_configuration"].items(), None
            if kind != "sor_limit_ioc":
                expires_s = datetime.fromisoformat(terms["end_time"]).timestamp()
                assert kind == "limit_limit_gtd" and terms["post_only"] is True and expires_s > book.now_s()
            trade = await self._place(
                asked["client_order_id"],
                asked["side"].lower(),
                terms["base_size"],
                terms["limit_price"],
                expires_s=expires_s,
            )
            return {"success": True, "success_response": {"order_id": str(trade.number)}}
        if path == "/orders/batch_cancel":
            (number,) = json.loads(body)["order_ids"]
            success = self._cancel(number)
            cause = "UNKNOWN_CANCEL_FAILURE_REASON" if success else "UNKNOWN_CANCEL_ORDER"
            return {"results": [{"success": success, "failure_reason": cause, "order_id": number}]}
        if path == "/orders/historical/batch" and "product_type" in request.query:
            since_s = datetime.fromisoformat(request.query["start_date"]).timestamp()
            before, size = float(request.query.get("cursor", "inf")), min(int(request.query["limit"]), self.page_size)
            left = [t for t in in_markets(book.trades[::-1]) if t.time_s >= since_s and t.number < before]
            cursor = str(left[size - 1].number) if len(left) > size else ""
            return {"orders": [row(t) for t in left[:size]], "has_next": bool(cursor), "cursor": cursor}
        if path == "/orders/historical/batch":
            since_s = datetime.fromisoformat(request.query["start_date"]).timestamp()
            later = [t for t in in_markets(book.trades) if t.time_s >= since_s or not t.post_only]
            return {"orders": [shown(trade) for trade in self._found(later)], "has_next": False}
        return {"order": shown(book.trades[int(path.removeprefix("/orders/historical/")) - 1])}

    async def _kraken(self, request, body):
        """It also has ETH/USD. That shares the price and the balance of BTC, so only a trade's symbol tells it."""
        name, book, asked = request.path.rsplit("/", 1)[1], self.book, await request.post()
        coin = "ETH" if "ETH" in asked.get("pair", request.query.get("pair", "")) else "XBT"
        pair = f"X{coin}ZUSD"

        def resting_terms(t):
            reason = {"cancelled": "User requested", "crossed": "Post only order"}.get(t.state)
            status = {"status": "open"} if t.is_open else {"status": "expired"} if t.state == "expired" else {}
            return {"oflags": "post,fciq", "vol": t.asked, "opentm": t.time_s, "reason": reason} | status

        def shown(trades):
            status = {True: "closed", False: "canceled"}
            return {
                str(t.number): {
                    "cl_ord_id": t.client_id,
                    "status": status[t.amount == t.asked],
                    "vol_exec": t.amount,
                    "cost": t.cost,
                    "fee": t.fee,
                    "descr": {"pair": t.symbol.replace("BTC", "XBT").replace("/", ""), "type": t.side}
                    | {"ordertype": "limit", "price": t.limit},
                }
                | (resting_terms(t) if t.post_only else {})
                for t in trades
            }

        def closed_orders():
            if "cl_ord_id" in asked:
                return {"closed": shown(self._found([t for t in book.find(asked["cl_ord_id"]) if not t.is_open]))}
            after_s = max(int(asked["start"]), int(self.key_settings.get("queryFrom", 0)))
            later = [t for t in _newest_first(book.trades) if t.time_s > after_s and not t.is_open]
            page = later[int(asked["ofs"]) :][: min(50, self.page_size)]
            rows = zip(shown(page).items(), page, strict=True)
            closed = {txid: row | {"opentm": t.time_s, "vol": t.asked} | t.odd for (txid, row), t in rows}
            return {"closed": closed, "count": len(later)}

        def ledger():
            entries = [
                {"refid": str(t.number), "type": "withdrawal", "time": t.time_s, "amount": sign * t.amount}
                | {"asset": {"BTC": "XXBT", "USD": "ZUSD"}[t.currency]}
                for t in _newest_first(book.transfers)
                for sign in ((-1, 1) if t.has_failed else (1,))
                if t.amount < 0 and t.currency.replace("BTC", "XBT") == asked["asset"]
            ]
            return {"ledger": {f"L{index}": entry for index, entry in enumerate(entries)}, "count": len(entries)}

        if "private" in request.path:
            message = request.path.encode() + hashlib.sha256((asked["nonce"] + body).encode()).digest()
            self._signed(request.headers["API-Sign"], message, hashlib.sha512, base64.b64decode(self.secret))
        if name == "AddOrder":
            assert (asked["ordertype"], asked["pair"]) == ("limit", f"{coin}USD")
            expires_s = None
            if asked["timeinforce"] != "IOC":
                assert (asked["timeinforce"], asked["oflags"], asked["expiretm"][0]) == ("GTD", "post,fciq", "+")
                assert 5 <= int(asked["expiretm"]) <= 30 * 86400
                expires_s = book.now_s() + int(asked["expiretm"])
            if not self.can_trade:
                return {"error": ["EGeneral:Permission denied"]}
            if asked.get("validate") == "true":
                return {"error": [], "result": {"descr": {"order": "checked"}}}
            trade = await self._place(
                asked["cl_ord_id"], asked["type"], asked["volume"], asked["price"], expires_s=expires_s
            )
            trade.symbol = "ETH/USD" if coin == "ETH" else trade.symbol
            return {"error": [], "result": {"txid": [str(trade.number)]}}
        if name == "CancelOrder":
            was_open = self._cancel(asked["txid"])
            return {"error": [], "result": {"count": 1}} if was_open else {"error": ["EOrder:Unknown order"]}
        results = {
            "AssetPairs": lambda: {
                pair: {
                    "base": f"X{coin}",
                    "quote": "ZUSD",
                    "lot_decimals": -book.step.adjusted(),
                    "tick_size": book.price_step,
                    "ordermin": book.minimum,
                    "status": "online" if book.is_open else "cancel_only",
                    "costmin": "0.01",
                }
            },
            "Depth": lambda: {pair: {"bids": [[book.bid, book.size, 0]], "asks": [[book.ask, book.size, 0]]}},
            "TradeVolume": lambda: (
                {"volume": "123456.78", "fees": {pair: {"fee": FEE * 100}}}
                | self._maker_fee(lambda fee: {"fees_maker": {pair: {"fee": fee * 100}}})
            ),
            "GetApiKeyInfo": lambda: (
                {"apiKey": "KEY", "iban": ACCOUNT, "queryFrom": "0", "queryTo": "0"}
                | {
                    "permissions": [
                        "query-funds",
                        "query-open-trades",
                        "query-closed-trades",
                        *["withdraw-funds"] * self.can_withdraw,
                    ]
                }
                | self.key_settings
            ),
            "BalanceEx": lambda: {
                code: {"balance": book.balances[own] + book.held[own], "hold_trade": book.held[own]}
                for code, own in (("XXBT", "BTC"), ("ZUSD", "USD"))
            },
            "QueryOrders": lambda: shown([book.trades[int(txid) - 1] for txid in asked["txid"].split(",")]),
            "OpenOrders": lambda: {
                "open": shown(t for t in book.resting if asked.get("cl_ord_id") in (None, t.client_id))
            },
            "ClosedOrders": closed_orders,
            "Ledgers": ledger,
        }
        return {"error": [], "result": results[name]()}

    async def _binance(self, request, body):
        name, book, asked = request.path.removeprefix("/api/v3/"), self.book, {**request.query, **dict(parse_qsl(body))}
        if name == "exchangeInfo":
            filters = [
                {"filterType": "PRICE_FILTER", "tickSize": book.price_step},
                {"filterType": "LOT_SIZE", "stepSize": book.step, "minQty": book.minimum, "maxQty": book.largest},
                {"filterType": "NOTIONAL", "minNotional": "0.01"},
            ]
            return {"symbols": [{"filters": filters, "status": "TRADING" if book.is_open else "HALT"}]}
        if name == "depth":
            return {"bids": [[book.bid, book.size]], "asks": [[book.ask, book.size]]}
        self._signed(asked["signature"], (body or request.query_string).split("&signature")[0].encode(), hashlib.sha256)
        if not -1 < time.time() + self.skew_s - int(asked["timestamp"]) / 1000 < 10:
            raise Answer({"code": -1021, "msg": "Timestamp for this request is outside of the recvWindow."}, 400)

        def shown(t):
            resting = {"type": "LIMIT_MAKER", "status": "NEW" if t.is_open else "CANCELED"}
            return {
                "orderId": t.number,
                "status": "FILLED" if t.amount == t.asked else "EXPIRED",
                "executedQty": t.amount,
                "cummulativeQuoteQty": t.cost,
            } | (resting if t.post_only and t.amount < t.asked else {})

        def fills(trade):
            return [{"price": trade.price, "commission": f, "commissionAsset": u} for u, f in trade.charges.items()]

        def in_market(trades):
            return [t for t in trades if t.symbol.replace("/", "") == asked["symbol"]]

        if name == "allOrders":
            rows, limit = in_market(book.trades), int(asked["limit"])
            if "startTime" in asked:
                first_ms, last_ms = int(asked["startTime"]), int(asked["endTime"])
                assert 0 < last_ms - first_ms <= 86_400_000
                rows = [t for t in rows if first_ms <= t.time_ms <= last_ms]
            rows = (
                [t for t in rows if t.number >= int(asked["orderId"])][:limit] if "orderId" in asked else rows[-limit:]
            )
            return [
                shown(t)
                | {"clientOrderId": t.client_id or f"web_{t.number}", "side": t.side.upper(), "time": t.time_ms}
                | {"origQty": t.asked, "price": t.limit}
                | t.odd
                for t in rows
            ]
        if name == "/sapi/v1/capital/withdraw/history":
            return [
                {"id": str(t.number), "coin": t.currency, "amount": -t.amount, "status": 5 if t.has_failed else 6}
                | {"applyTime": _iso(t.time_s)[:19].replace("T", " ")}
                for t in _newest_first(book.transfers)
                if t.amount < 0 and t.currency == asked["coin"]
            ]
        if name == "account":
            return {
                "uid": ACCOUNT,
                "balances": [
                    {"asset": asset, "free": free, "locked": book.held.get(asset, Decimal(0))}
                    for asset, free in book.balances.items()
                ],
            }
        if name == "account/commission":
            rates = {"taker": FEE, "buyer": "0", "seller": "0"} | self._maker_fee(lambda fee: {"maker": fee})
            return {"standardCommission": rates}
        if name == "/sapi/v1/account/apiRestrictions":
            return {"enableWithdrawals": self.can_withdraw}
        if request.method == "POST" and not self.can_trade:
            raise Answer({"code": -2015, "msg": "Invalid API-key, IP, or permissions for action."}, 401)
        if name == "order/test":
            return {}
        if name == "myTrades":
            return fills(book.trades[int(asked["orderId"]) - 1])
        if request.method == "DELETE":
            if not self._cancel(asked["orderId"]):
                raise Answer({"code": -2011, "msg": "Unknown order sent."}, 400)
            return shown(book.trades[int(asked["orderId"]) - 1])
        if request.method == "POST" and asked["type"] == "LIMIT_MAKER":
            assert "timeInForce" not in asked
            order = asked["newClientOrderId"], asked["side"].lower(), asked["quantity"], asked["price"]
            return {"orderId": (await self._place(*order, expires_s=math.inf)).number, "clientOrderId": order[0]}
        if request.method == "POST":
            assert (name, asked["type"], asked["timeInForce"], asked["symbol"]) == ("order", "LIMIT", "IOC", "BTCUSD")
            trade = await self._place(
                asked["newClientOrderId"], asked["side"].lower(), asked["quantity"], asked["price"]
            )
            return shown(trade) | {"fills": fills(trade)}
        if not (trades := self._found(in_market(book.find(asked["origClientOrderId"])))):
            raise Answer({"code": -2013, "msg": "Order does not exist."}, 400)
        return shown(trades[-1])
