"""Bitstamp's WebSocket v2. It has no ticker, so the quote is the top of the book."""

from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.times import SECOND
from agent.venues.base import Candle, FrameKind, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes


class Bitstamp(Venue):
    """Bitstamp's quotes and candles."""

    name = "bitstamp"
    ws_url = "wss://ws.bitstamp.net"
    rest_url = "https://www.bitstamp.net"
    steps = {step: str(step) for step in (60, 180, 300, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400)}
    page = 1000
    pause_s = 0.1
    min_dollars = Decimal(10)

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._pair = (self.base + self.quote).lower()
        self._channel = f"order_book_{self._pair}"

    def subscriptions(self) -> list[object]:
        return [{"event": "bts:subscribe", "data": {"channel": self._channel}}]

    def parse(self, frame: Any) -> list[Quote]:
        event, data = frame.get("event"), frame.get("data")
        if event == "data" and frame["channel"] == self._channel and data["bids"] and data["asks"]:
            return quotes(data["bids"][0][0], data["asks"][0][0], int(data["microtimestamp"]))
        if event == "bts:request_reconnect":
            raise Reconnect("the exchange asked for a new connection")
        if event == "bts:error":
            if "invalid channel" in str(data.get("message")).lower():
                raise UnknownSymbol(self.name, self.symbol, data["message"])
            raise Reconnect(f"subscription refused: {excerpt(data.get('message'))}")
        return []

    def kind_of(self, frame: Any) -> FrameKind:
        return "book" if frame.get("event") == "data" and frame["channel"] == self._channel else "other"

    def book_request(self) -> tuple[str, dict[str, str | int]]:
        return f"/api/v2/ticker/{self._pair}/", {}  # its book cannot be asked for in part

    def book(self, answer: Any) -> list[Quote]:
        return quotes(answer["bid"], answer["ask"])

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        # `end` wins over `start`: the answer is the `limit` bars up to it.
        query = {
            "step": step_s,
            "limit": (last_s - first_s) // step_s + 1,
            "start": first_s,
            "end": last_s + step_s - 1,
        }
        return f"/api/v2/ohlc/{self._pair}/", dict(query)

    def candles(self, answer: Any) -> list[Candle]:
        rows = answer["data"]["ohlc"]
        return [candle(int(c["timestamp"]) * SECOND, c["open"], c["high"], c["low"], c["close"]) for c in rows]


VENUE = Bitstamp
