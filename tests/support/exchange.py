"""An exchange that keeps a balance and a book, and four loopback faces for it that real ccxt can talk to."""

import asyncio
import base64
import hashlib
import hmac
import json
import re
import time
from dataclasses import dataclass
from decimal import Decimal
from email.utils import formatdate

from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import PATIENCE_S
from tests.support.venue import LoopbackServer

EXCHANGES = ["gemini", "coinbase", "kraken", "binance"]
ACCOUNT = "account-7654321"
STEP, PRICE_STEP, MINIMUM, FEE = Decimal("0.00001"), Decimal("0.01"), Decimal("0.001"), Decimal("0.002")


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

    @property
    def cost(self):
        return self.amount * self.price

    @property
    def fee(self):
        return self.cost * FEE

    @property
    def charges(self):
        """The fee, in equal parts of each currency that it is charged in."""
        rates = {"USD": self.price, "BTC": 1, "BNB": self.price / 500}
        return {unit: self.amount * rates[unit] * FEE / len(self.charged_in) for unit in self.charged_in}


class Book:
    """A client id that is sent twice trades twice."""

    def __init__(self):
        self.balances = {"BTC": Decimal(1000), "USD": Decimal(1_000_000)}
        self.held = {"BTC": Decimal(0), "USD": Decimal(0)}  # beside the balances, which are free
        self.bid, self.trades = Decimal(100), []
        self.size = Decimal(50)  # what the book shows at the best price. An order may take more.
        self.step, self.price_step, self.minimum, self.largest = STEP, PRICE_STEP, MINIMUM, Decimal(9000)
        self.is_open = True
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
        self.trades.append(trade := Trade(len(self.trades) + 1, client_id, side, asked, limit, amount, price, units))
        self.balances["BTC"] -= sign * amount
        self.balances["USD"] += sign * trade.cost
        for unit, fee in trade.charges.items():
            self.balances[unit] -= fee
        assert min(self.balances.values()) >= 0, "an order was larger than the balance"
        return trade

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
    "unknown": [
        (500, {"result": "error", "reason": "System", "message": "oops"}),
        (503, "busy"),
        (200, {"error": ["EService:Unavailable"]}),
        (400, {"code": -1007, "msg": "execution status unknown"}),
    ],
}


_PURPOSES = {
    "place": r"POST .*/(order/new|orders|AddOrder|order)$",
    "limits": r"/symbols/details/|/market/products/|AssetPairs|exchangeInfo",
    "book": r"/book/|product_book|Depth|depth",
    "balance": r"balances|accounts|BalanceEx|/account$",
    "fee": r"notionalvolume|transaction_summary|TradeVolume|commission",
    "rights": r"roles|key_permissions|GetApiKeyInfo|order/test|apiRestrictions",
    "trades": r"myTrades",
    "look-up": r"order/status|historical|(Query|Open|Closed)Orders|GET .*/order$",
}


def _name_of(request):
    line = f"{request.method} {request.path}"
    return next((name for name, pattern in _PURPOSES.items() if re.search(pattern, line)), line)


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
        self.instead = lambda name: None  # or a status, a body and perhaps headers, to answer in the exchange's place
        self.refuses_invalid = False  # otherwise an order outside the limits fails the test
        self.can_trade, self.can_withdraw, self.key_settings = True, False, {}
        self.answers_orders = True  # while it is False, an order trades and its reply is kept waiting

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
        self.requests.append(name := _name_of(request))
        try:
            if other := self.instead(name):
                headers |= other[2] if len(other) > 2 else {}
                raise Answer(other[1], other[0])
            if request.path == "/":  # asked only for the time, which any reply tells
                raise Answer("Not found", 404)
            status, body = 200, await getattr(self, f"_{self.name}")(request, await request.text())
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

    async def _place(self, *order):
        fault = self.faults.pop(0) if self.faults else None
        if fault in ("throttle", "funds"):
            self._fail(fault)
        if self.refuses_invalid and not self.book.allows(*order[2:]):
            self._fail("limits")
        if fault == "lose request":
            await asyncio.sleep(2 * PATIENCE_S)
        trade = self.book.trade(*order, share=fault if isinstance(fault, Decimal) else 1)
        await asyncio.sleep(2 * PATIENCE_S if fault == "lose reply" else self.delay_s)
        while not self.answers_orders:
            await asyncio.sleep(0.01)
        if fault == "unknown":
            self._fail(fault)
        return trade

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

        def shown(trade):
            return {
                "order_id": str(trade.number),
                "is_live": False,
                "executed_amount": trade.amount,
                "avg_execution_price": trade.price,
            }

        if path == "/v1/balances":
            return [
                {"currency": name, "available": free, "amount": free + book.held.get(name, 0)}
                for name, free in book.balances.items()
            ]
        if path == "/v1/notionalvolume":
            return {"api_taker_fee_bps": int(FEE * 10_000)}
        if path == "/v1/roles":
            return {"isAuditor": False, "isFundManager": self.can_withdraw, "isTrader": self.can_trade}
        if path == "/v1/order/new":
            assert (asked["type"], asked["options"], asked["symbol"]) == (
                "exchange limit",
                ["immediate-or-cancel"],
                "btcusd",
            )
            return shown(await self._place(asked["client_order_id"], asked["side"], asked["amount"], asked["price"]))
        assert path == "/v1/order/status" and "order_id" not in asked
        if not (trades := self._found(book.find(asked["client_order_id"]))):
            raise Answer({"result": "error", "reason": "OrderNotFound", "message": "no such order"}, 404)
        return [
            shown(t)
            | {"trades": [{"price": t.price, "fee_currency": u, "fee_amount": f} for u, f in t.charges.items()]}
            for t in trades
        ]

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

        def shown(t):
            status = "FILLED" if t.amount == t.asked else "CANCELLED"
            return {
                "order_id": str(t.number),
                "client_order_id": t.client_id,
                "status": status,
                "filled_size": t.amount,
                "filled_value": t.cost,
                "total_fees": t.fee,
            }

        if path == "/accounts":
            name = request.query.get("cursor", "USD")
            return {
                "accounts": [
                    {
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
            return {"total_volume": 123456.78, "fee_tier": {"taker_fee_rate": FEE}}
        if path == "/key_permissions":
            return {
                "can_view": True,
                "can_trade": self.can_trade,
                "can_transfer": self.can_withdraw,
                "portfolio_uuid": ACCOUNT,
            }
        if path == "/orders":
            asked = json.loads(body)
            terms = asked["order_configuration"]["sor_limit_ioc"]
            trade = await self._place(
                asked["client_order_id"], asked["side"].lower(), terms["base_size"], terms["limit_price"]
            )
            return {"success": True, "success_response": {"order_id": str(trade.number)}}
        if path == "/orders/historical/batch":
            return {"orders": [shown(trade) for trade in self._found(book.trades)], "has_next": False}
        return {"order": shown(book.trades[int(path.removeprefix("/orders/historical/")) - 1])}

    async def _kraken(self, request, body):
        name, book, asked = request.path.rsplit("/", 1)[1], self.book, await request.post()

        def shown(trades):
            status = {True: "closed", False: "canceled"}
            return {
                str(t.number): {
                    "cl_ord_id": t.client_id,
                    "status": status[t.amount == t.asked],
                    "vol_exec": t.amount,
                    "cost": t.cost,
                    "fee": t.fee,
                }
                for t in trades
            }

        if "private" in request.path:
            message = request.path.encode() + hashlib.sha256((asked["nonce"] + body).encode()).digest()
            self._signed(request.headers["API-Sign"], message, hashlib.sha512, base64.b64decode(self.secret))
        if name == "AddOrder":
            assert (asked["ordertype"], asked["timeinforce"], asked["pair"]) == ("limit", "IOC", "XBTUSD")
            if not self.can_trade:
                return {"error": ["EGeneral:Permission denied"]}
            if asked.get("validate") == "true":
                return {"error": [], "result": {"descr": {"order": "checked"}}}
            trade = await self._place(asked["cl_ord_id"], asked["type"], asked["volume"], asked["price"])
            return {"error": [], "result": {"txid": [str(trade.number)]}}
        results = {
            "AssetPairs": lambda: {
                "XXBTZUSD": {
                    "base": "XXBT",
                    "quote": "ZUSD",
                    "lot_decimals": -book.step.adjusted(),
                    "tick_size": book.price_step,
                    "ordermin": book.minimum,
                    "status": "online" if book.is_open else "cancel_only",
                    "costmin": "0.01",
                }
            },
            "Depth": lambda: {"XXBTZUSD": {"bids": [[book.bid, book.size, 0]], "asks": [[book.ask, book.size, 0]]}},
            "TradeVolume": lambda: {"volume": "123456.78", "fees": {"XXBTZUSD": {"fee": FEE * 100}}},
            "GetApiKeyInfo": lambda: (
                {"apiKey": "KEY", "iban": ACCOUNT, "queryFrom": "0", "queryTo": "0"}
                | {"permissions": ["query-funds", *["withdraw-funds"] * self.can_withdraw]}
                | self.key_settings
            ),
            "BalanceEx": lambda: {
                code: {"balance": book.balances[own] + book.held[own], "hold_trade": book.held[own]}
                for code, own in (("XXBT", "BTC"), ("ZUSD", "USD"))
            },
            "QueryOrders": lambda: shown([book.trades[int(asked["txid"]) - 1]]),
            "OpenOrders": lambda: {"open": {}},
            "ClosedOrders": lambda: {"closed": shown(self._found(book.find(asked["cl_ord_id"])))},
        }
        return {"error": [], "result": results[name]()}

    async def _binance(self, request, body):
        name, book, asked = request.path.removeprefix("/api/v3/"), self.book, {**request.query, **await request.post()}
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
            return {
                "orderId": t.number,
                "status": "FILLED" if t.amount == t.asked else "EXPIRED",
                "executedQty": t.amount,
                "cummulativeQuoteQty": t.cost,
            }

        def fills(trade):
            return [{"price": trade.price, "commission": f, "commissionAsset": u} for u, f in trade.charges.items()]

        if name == "account":
            return {
                "uid": ACCOUNT,
                "balances": [
                    {"asset": asset, "free": free, "locked": book.held.get(asset, Decimal(0))}
                    for asset, free in book.balances.items()
                ],
            }
        if name == "account/commission":
            return {"standardCommission": {"maker": "0.001", "taker": FEE, "buyer": "0", "seller": "0"}}
        if name == "/sapi/v1/account/apiRestrictions":
            return {"enableWithdrawals": self.can_withdraw}
        if request.method == "POST" and not self.can_trade:
            raise Answer({"code": -2015, "msg": "Invalid API-key, IP, or permissions for action."}, 401)
        if name == "order/test":
            return {}
        if name == "myTrades":
            return fills(book.trades[int(asked["orderId"]) - 1])
        if request.method == "POST":
            assert (name, asked["type"], asked["timeInForce"], asked["symbol"]) == ("order", "LIMIT", "IOC", "BTCUSD")
            trade = await self._place(
                asked["newClientOrderId"], asked["side"].lower(), asked["quantity"], asked["price"]
            )
            return shown(trade) | {"fills": fills(trade)}
        if not (trades := self._found(book.find(asked["origClientOrderId"]))):
            raise Answer({"code": -2013, "msg": "Order does not exist."}, 400)
        return shown(trades[-1])
