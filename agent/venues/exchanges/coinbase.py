"""Coinbase Advanced Trade. Without the heartbeats channel it closes a quiet connection."""

import re
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.times import SECOND, parse_time
from agent.venues.base import Candle, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes


class Coinbase(Venue):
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

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._product = f"{self.base}-{self.quote}"

    def subscriptions(self) -> list[object]:
        return [
            {"type": "subscribe", "product_ids": [self._product], "channel": name} for name in ("ticker", "heartbeats")
        ]

    def parse(self, frame: Any) -> list[Quote]:
        if frame.get("channel") == "ticker":
            time_us = parse_time(frame["timestamp"])
            return [
                quote
                for event in frame["events"]
                for ticker in event["tickers"]
                if ticker["product_id"] == self._product
                for quote in quotes(ticker.get("best_bid"), ticker.get("best_ask"), time_us)
            ]
        if frame.get("type") == "error":
            answer = f"{frame.get('message')} {frame.get('reason', '')}".strip()
            if re.search(r"not a valid product|(invalid|unknown) product", answer, re.IGNORECASE):
                raise UnknownSymbol(self.name, self.symbol, answer)
            raise Reconnect(f"subscription to {self._product} refused: {excerpt(answer)}")
        return []

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        path = f"/api/v3/brokerage/market/products/{self._product}/candles"
        return path, {"start": first_s, "end": last_s, "granularity": self.steps[step_s]}

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(int(c["start"]) * SECOND, c["open"], c["high"], c["low"], c["close"]) for c in answer["candles"]]


VENUE = Coinbase
