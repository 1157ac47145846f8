"""Each venue's candle endpoint on loopback, with the depth and the page size that the real one has."""

import asyncio
import time

from aiohttp import web

from tests.support import PATIENCE_S
from tests.support.candles import random_market
from tests.support.venue import FakeVenue

GEMINI = {"1hr": 3600, "6hr": 21600, "1day": 86400}
COINBASE = {"ONE_HOUR": 3600, "TWO_HOUR": 7200, "SIX_HOUR": 21600, "ONE_DAY": 86400}
BINANCE = {**{f"{hours}h": hours * 3600 for hours in (1, 2, 4, 6, 8, 12)}, "1d": 86400}


class DeepVenue(FakeVenue):
    def __init__(self, venue, days=1600):
        super().__init__(venue)
        self.now_s = int(time.time())
        self.market = random_market(days, self.now_s)
        self.sizes = []  # that were asked for, in seconds
        self.faults = {}  # by the number of the request: a status, a body or "silence"

    async def handle(self, request):
        if request.headers.get("Upgrade", "").lower() == "websocket":
            return await super().handle(request)
        step_s, first_s, last_s, limit = self._wanted(request.path, request.query)
        self.sizes.append(step_s)
        match self.faults.get(len(self.sizes)):
            case "silence":
                await asyncio.sleep(PATIENCE_S)
            case int(status):
                return web.Response(status=status, text="no")
            case str(body):
                return web.Response(text=body)
        rows = self.market.rows(self.venue, step_s, first_s, last_s, self.now_s)
        return web.json_response(self._answer(rows)) if len(rows) <= limit else web.Response(status=400)

    def _wanted(self, path, query):
        match self.venue:
            case "gemini":
                return GEMINI[path.rsplit("/", 1)[1]], 0, self.now_s, 2015
            case "kraken":
                return 60 * int(query["interval"]), 0, self.now_s, 720
            case "coinbase":
                return COINBASE[query["granularity"]], int(query["start"]), int(query["end"]), 300
            case "binance":
                return BINANCE[query["interval"]], int(query["startTime"]) // 1000, int(query["endTime"]) // 1000, 1000
        step_s, last_s = int(query["step"]), int(query["end"])
        return step_s, last_s - int(query["limit"]) * step_s + 1, last_s, 1000

    def _answer(self, rows):
        def named(time_key):
            return [dict(zip((time_key, "open", "high", "low", "close"), map(str, row), strict=True)) for row in rows]

        match self.venue:
            case "gemini":
                return [[start_s * 1000, *prices, 1] for start_s, *prices in reversed(rows)]
            case "kraken":
                bars = [[start_s, *map(str, prices), "1", "1", 1] for start_s, *prices in rows]
                return {"error": [], "result": {"XXBTZUSD": bars, "last": self.now_s}}
            case "coinbase":
                return {"candles": named("start")[::-1]}
            case "binance":
                return [[start_s * 1000, *map(str, prices), "1"] for start_s, *prices in rows]
        return {"data": {"ohlc": named("timestamp")}}
