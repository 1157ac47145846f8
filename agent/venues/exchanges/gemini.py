"""Gemini's current WebSocket API. Its frames have no type field, and its times are nanoseconds."""

from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.venues.base import Candle, FrameKind, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes, top_of


class Gemini(Venue):
    """Gemini's quotes and candles."""

    name = "gemini"
    ws_url = "wss://ws.gemini.com"
    rest_url = "https://api.gemini.com"
    steps = {60: "1m", 300: "5m", 900: "15m", 1800: "30m", 3600: "1hr", 21600: "6hr", 86400: "1day"}
    page = 2016
    pages_back = False
    min_bitcoin = Decimal("0.00001")

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._pair = (self.base + self.quote).lower()

    def subscriptions(self) -> list[object]:
        return [{"id": 1, "method": "subscribe", "params": [f"{self._pair}@bookTicker"]}]

    def parse(self, frame: Any) -> list[Quote]:
        if "B" in frame and "e" not in frame:
            if frame["s"].lower() == self._pair:
                return quotes(frame["b"], frame["a"], frame["E"] // 1000 if "E" in frame else None)
        elif error := frame.get("error"):
            if error.get("code") == -1013:
                raise UnknownSymbol(self.name, self.symbol, error.get("msg"))
            raise Reconnect(
                f"subscription refused: {excerpt(error.get('msg'))}", 10 if frame.get("status") == 429 else 0
            )
        return []

    def kind_of(self, frame: Any) -> FrameKind:
        is_ours = frame.get("s", "").lower() == self._pair
        return "book" if is_ours and "e" not in frame and "t" not in frame else "other"

    def book_request(self) -> tuple[str, dict[str, str | int]]:
        return f"/v1/book/{self._pair}", {"limit_bids": 1, "limit_asks": 1}

    def book(self, answer: Any) -> list[Quote]:
        return top_of(answer, "price")

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        return f"/v2/candles/{self._pair.upper()}/{self.steps[step_s]}", {}

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(row[0] * 1000, *row[1:5]) for row in answer]


VENUE = Gemini
