"""An exchange's public side on loopback. It speaks each venue's protocol, and sends quotes only once subscribed."""

import asyncio
import itertools
import json
import threading
import time
from email.utils import formatdate

from aiohttp import web

from agent.core.times import SECOND, iso
from tests.support import PATIENCE_S, free_port

VENUES = ["gemini", "coinbase", "kraken", "binance", "bitstamp"]
_numbers = itertools.count(1)


def quote_frame(venue, bid, ask, time_us=None):
    time_us, bid, ask = time_us or time.time_ns() // 1000, str(bid), str(ask)
    book = {"u": next(_numbers), "b": bid, "B": "1", "a": ask, "A": "1"}
    if venue == "gemini":
        return {"E": time_us * 1000, "s": "btcusd", **book}
    if venue == "binance":
        return {"stream": "btcusd@bookTicker", "data": {"s": "BTCUSD", **book}}
    if venue == "coinbase":
        ticker = {"product_id": "BTC-USD", "price": "1", "best_bid": bid, "best_ask": ask}
        return {"channel": "ticker", "timestamp": iso(time_us), "events": [{"type": "update", "tickers": [ticker]}]}
    if venue == "kraken":
        row = {
            "symbol": "BTC/USD",
            "bid": float(bid or 0),
            "ask": float(ask or 0),
            "last": 1,
            "timestamp": iso(time_us),
        }
        return {"channel": "ticker", "type": "update", "data": [row]}
    data = {"microtimestamp": str(time_us), "bids": [[bid, "1"]] if bid else [], "asks": [[ask, "1"]]}
    return {"event": "data", "channel": "order_book_btcusd", "data": data}


def _answer(venue, request):
    """Whether the request subscribes to BTC/USD quotes, and the reply."""
    if venue == "gemini":
        if request["method"].lower() == "subscribe" and "btcusd@bookTicker" in request["params"]:
            return True, {"id": request["id"], "status": 200}
        return False, {"id": request["id"], "status": 400, "error": {"code": -1013, "msg": "Invalid stream name"}}
    if venue == "coinbase":
        if request["type"] == "subscribe" and request["product_ids"] == ["BTC-USD"]:
            return request["channel"] == "ticker", {"channel": "subscriptions", "events": []}
        return False, {"type": "error", "message": "Failed to subscribe", "reason": "it is not a valid product"}
    if venue == "kraken":
        if request["params"] == {"channel": "ticker", "symbol": ["BTC/USD"], "event_trigger": "bbo"}:
            return True, {"method": "subscribe", "success": True, "result": {}}
        return False, {"method": "subscribe", "success": False, "error": "Currency pair not supported"}
    if venue == "binance":
        return request["method"] == "SUBSCRIBE" and "btcusd@bookTicker" in request["params"], {"result": None, "id": 1}
    return request["data"]["channel"] == "order_book_btcusd", {"event": "bts:subscription_succeeded", "data": {}}


class LoopbackServer:
    """An aiohttp application on a thread of its own."""

    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._loop = asyncio.new_event_loop()

    async def handle(self, request):
        raise NotImplementedError

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_S)

    def __enter__(self):
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self.handle)
        self._runner = web.AppRunner(app, shutdown_timeout=0.05, handler_cancellation=True)
        self.call(self._runner.setup())
        self.call(web.TCPSite(self._runner, "127.0.0.1", self.port).start())
        return self

    def __exit__(self, *_):
        self.call(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)


class FakeVenue(LoopbackServer):
    def __init__(self, venue="gemini"):
        super().__init__()
        self.venue, self.ws_url = venue, f"ws://127.0.0.1:{self.port}"
        self.settings = f'market.venue = "{venue}"; market.ws_url = "{self.ws_url}"; market.rest_url = "{self.url}"; '
        self.price = None  # quoted every 50 ms while it is set
        self.attempts, self.requests, self.subscribed, self.subscriptions = [], [], [], 0
        self.handshakes = []  # what to do to the next connections: an HTTP response, "close", or a refusing frame
        self.candle = lambda start_s: 100.0
        self.rest_status = 200
        self.skew_s, self.dates_handshakes = 0, True  # its clock less this machine's, and whether a Date tells of it

    def send(self, frame):
        self.call(self._send(frame if isinstance(frame, str) else json.dumps(frame)))

    def quote(self, *bids, **options):
        for bid in bids:
            self.send(quote_frame(self.venue, bid, bid + 0.5, **options))

    def drop(self):
        async def close():
            for socket in list(self.subscribed):
                await socket.close()

        self.call(close())

    async def _send(self, text):
        for socket in list(self.subscribed):
            await socket.send_str(text)

    async def handle(self, request):
        if request.headers.get("Upgrade", "").lower() != "websocket":
            return self._candles(request)
        self.attempts.append(time.monotonic())
        fault = self.handshakes.pop(0) if self.handshakes else None
        if isinstance(fault, web.Response):
            return fault
        socket = web.WebSocketResponse()
        socket.headers["Date"] = formatdate(time.time() + self.skew_s, usegmt=True) if self.dates_handshakes else ""
        await socket.prepare(request)
        if fault == "close":
            return socket
        quoting = asyncio.create_task(self._keep_quoting(socket))
        try:
            async for message in socket:
                known, reply = (False, fault) if fault else _answer(self.venue, json.loads(message.data))
                await socket.send_json(reply)
                if known:
                    self.subscribed.append(socket)
                    self.subscriptions += 1
        finally:
            quoting.cancel()
            self.subscribed = [other for other in self.subscribed if other is not socket]
        return socket

    async def _keep_quoting(self, socket):
        while not socket.closed:
            if (price := self.price) and socket in self.subscribed:
                time_us = time.time_ns() // 1000 + self.skew_s * SECOND
                await socket.send_json(quote_frame(self.venue, price, price + 0.5, time_us))
            await asyncio.sleep(0.05)

    def _candles(self, request):
        self.requests.append(request.path_qs)
        path, query, now_s = request.path, request.query, int(time.time())
        if self.rest_status != 200:
            return web.Response(status=self.rest_status, text="no")

        def rows(step_s, first_s, last_s, limit):
            starts = range(-(-first_s // step_s) * step_s, min(last_s, now_s) + 1, step_s)
            assert len(starts) <= limit
            return [(start, close := self.candle(start), close + 2, close - 1, close) for start in starts]

        def named(time_key, bars):
            return [dict(zip((time_key, "open", "high", "low", "close"), map(str, bar), strict=True)) for bar in bars]

        if self.venue == "gemini" and path.startswith("/v2/candles/BTCUSD/"):
            step_s = {"1m": 60, "5m": 300, "1hr": 3600, "6hr": 21600, "1day": 86400}[path.rsplit("/", 1)[1]]
            answer = [[t * 1000, *prices, 1] for t, *prices in rows(step_s, now_s - 1440 * step_s, now_s, 1463)][::-1]
        elif self.venue == "coinbase" and path == "/api/v3/brokerage/market/products/BTC-USD/candles":
            step_s = {"ONE_MINUTE": 60, "ONE_HOUR": 3600, "SIX_HOUR": 21600}[query["granularity"]]
            answer = {"candles": named("start", rows(step_s, int(query["start"]), int(query["end"]), 300))[::-1]}
        elif self.venue == "kraken" and (path, query.get("pair")) == ("/0/public/OHLC", "XBTUSD"):
            step_s = 60 * int(query["interval"])
            bars = [
                [t, *map(str, prices), "1", "1", 1] for t, *prices in rows(step_s, now_s - 719 * step_s, now_s, 720)
            ]
            answer = {"error": [], "result": {"XXBTZUSD": bars, "last": now_s}}
        elif self.venue == "binance" and path == "/api/v3/klines":
            if query["symbol"] != "BTCUSD":
                return web.json_response({"code": -1121, "msg": "Invalid symbol."}, status=400)
            step_s = {"1s": 1, "1m": 60, "1h": 3600}[query["interval"]]
            bars = rows(step_s, int(query["startTime"]) // 1000, int(query["endTime"]) // 1000, 1000)
            answer = [[t * 1000, *map(str, prices), "1"] for t, *prices in bars]
        elif self.venue == "bitstamp" and path == "/api/v2/ohlc/btcusd/":
            step_s, last_s = int(query["step"]), int(query["end"])
            answer = {
                "data": {
                    "ohlc": named("timestamp", rows(step_s, last_s - int(query["limit"]) * step_s + 1, last_s, 1000))
                }
            }
        else:
            return web.Response(status=404, text="Not found")
        return web.json_response(answer)
