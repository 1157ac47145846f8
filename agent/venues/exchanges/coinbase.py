"""Coinbase Advanced Trade. Without the heartbeats channel it closes a quiet connection."""

import re
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.times import SECOND, parse_time
from agent.venues.base import Candle, FrameKind, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes, top_of

OWN_USDC_BOOKS = ("USDT", "EURC")  # every other USDC market shares the USD book, and its frames are labelled so


class Coinbase(Venue):
    """Coinbase's quotes and candles."""

    name = "coinbase"
    ws_url = "wss://advanced-trade-ws.coinbase.com"
    rest_url = "https://api.coinbase.com"
    steps = {
        60: "ONE_MINUTE",
        300: "FIVE_MINUTE",
        900: "FIFTEEN_MINUTE",
        1800: "THIRTY_MINUTE",
        3600: "ONE_HOUR",
        7200: "TWO_HOUR",
        21600: "SIX_HOUR",
        86400: "ONE_DAY",
    }
    page = 300
    min_dollars = Decimal(1)
    heartbeats = True
    tells_every_change = False  # its ticker fires on trades

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._product = f"{self.base}-{self.quote}"
        self._labels = {self._product}
        if self.quote == "USDC" and self.base not in OWN_USDC_BOOKS:
            self._labels.add(f"{self.base}-USD")

    def subscriptions(self) -> list[object]:
        return [
            {"type": "subscribe", "product_ids": [self._product], "channel": name} for name in ("ticker", "heartbeats")
        ]

    def parse(self, frame: Any) -> list[Quote]:
        if frame.get("channel") == "ticker":
            time_us = parse_time(frame["timestamp"])
            return [
                quote
                for ticker in self._tickers(frame)
                for quote in quotes(ticker.get("best_bid"), ticker.get("best_ask"), time_us)
            ]
        if frame.get("type") == "error":
            answer = f"{frame.get('message')} {frame.get('reason', '')}".strip()
            if re.search(r"not a valid product|(invalid|unknown) product", answer, re.IGNORECASE):
                raise UnknownSymbol(self.name, self.symbol, answer)
            raise Reconnect(f"subscription to {self._product} refused: {excerpt(answer)}")
        return []

    def kind_of(self, frame: Any) -> FrameKind:
        channel = frame.get("channel")
        if channel == "heartbeats":
            return "heartbeat"
        return "book" if channel == "ticker" and self._tickers(frame) else "other"

    def _tickers(self, frame: Any) -> list[Any]:
        return [each for event in frame["events"] for each in event["tickers"] if each["product_id"] in self._labels]

    def book_request(self) -> tuple[str, dict[str, str | int]]:
        return "/api/v3/brokerage/market/product_book", {"product_id": self._product, "limit": 1}

    def book(self, answer: Any) -> list[Quote]:
        return top_of(answer["pricebook"], "price")

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        path = f"/api/v3/brokerage/market/products/{self._product}/candles"
        return path, {"start": first_s, "end": last_s, "granularity": self.steps[step_s]}

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(int(c["start"]) * SECOND, c["open"], c["high"], c["low"], c["close"]) for c in answer["candles"]]


VENUE = Coinbase
