"""Kraken's WebSocket v2. The socket says BTC where REST says XBT."""

from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.times import SECOND, parse_time
from agent.venues.base import Candle, FrameKind, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes, top_of

REST_NAMES = {"BTC": "XBT", "DOGE": "XDG"}


class Kraken(Venue):
    """Kraken's quotes and candles."""

    name = "kraken"
    ws_url = "wss://ws.kraken.com/v2"
    rest_url = "https://api.kraken.com"
    steps = {60 * minutes: str(minutes) for minutes in (1, 5, 15, 30, 60, 240, 1440, 10080)}
    page = 720
    pages_back = False
    retry_s = 5.0  # about 150 attempts in 10 minutes earn a ban
    min_dollars = Decimal("0.5")
    min_bitcoin = Decimal("0.00005")
    heartbeats = True

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._rest_pair = "".join(REST_NAMES.get(name, name) for name in (self.base, self.quote))

    def subscriptions(self) -> list[object]:
        return [
            {"method": "subscribe", "params": {"channel": "ticker", "symbol": [self.symbol], "event_trigger": "bbo"}}
        ]

    def parse(self, frame: Any) -> list[Quote]:
        channel = frame.get("channel")
        if channel == "ticker":
            return [
                quote
                for row in frame["data"]
                if row["symbol"] == self.symbol
                for quote in quotes(
                    row["bid"], row["ask"], parse_time(row["timestamp"]) if "timestamp" in row else None
                )
            ]
        if channel == "status" and frame["data"][0]["system"] == "maintenance":
            raise Reconnect("the exchange is in maintenance")
        if frame.get("success") is False:
            if "pair not supported" in str(frame.get("error")).lower():
                raise UnknownSymbol(self.name, self.symbol, frame["error"])
            raise Reconnect(f"subscription refused: {excerpt(frame.get('error'))}")
        return []

    def kind_of(self, frame: Any) -> FrameKind:
        channel = frame.get("channel")
        if channel == "ticker" and any(row["symbol"] == self.symbol for row in frame["data"]):
            return "snapshot" if frame.get("type") == "snapshot" else "book"
        return "heartbeat" if channel == "heartbeat" else "other"

    def book_request(self) -> tuple[str, dict[str, str | int]]:
        return "/0/public/Depth", {"pair": self._rest_pair, "count": 1}

    def book(self, answer: Any) -> list[Quote]:
        (book,) = answer["result"].values()
        return top_of(book)

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        return "/0/public/OHLC", {"pair": self._rest_pair, "interval": self.steps[step_s]}

    def candles(self, answer: Any) -> list[Candle]:
        if answer.get("error"):
            raise ValueError(answer["error"])
        (rows,) = (rows for name, rows in answer["result"].items() if name != "last")
        return [candle(row[0] * SECOND, *row[1:5]) for row in rows]


VENUE = Kraken
