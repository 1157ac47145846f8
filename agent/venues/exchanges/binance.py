"""Binance spot. Its quotes carry no time, none comes on connecting, and it cuts every connection after 24 hours."""

from decimal import Decimal
from typing import Any
from urllib.parse import urlsplit

from agent.core.errors import excerpt
from agent.venues.base import Candle, FrameKind, Quote, Reconnect, UnknownSymbol, Venue, candle, quotes


class Binance(Venue):
    """Binance's quotes and candles."""

    name = "binance"
    ws_url = "wss://stream.binance.com:9443"
    rest_url = "https://api.binance.com"
    steps = {
        1: "1s",
        **{60 * minutes: f"{minutes}m" for minutes in (1, 3, 5, 15, 30)},
        **{3600 * hours: f"{hours}h" for hours in (1, 2, 4, 6, 8, 12)},
        86400: "1d",
    }
    page = 1000
    min_dollars = Decimal(5)
    min_bitcoin = Decimal("0.00001")
    bitcoin_lot = "0.00001"
    usual_symbol = "BTC/USDT"
    if_blocked = 'In the US, use Binance.US: write venue = "binanceus" under [market]. Elsewhere, choose another.'

    def __init__(self, symbol: str) -> None:
        super().__init__(symbol)
        self._pair = self.base + self.quote

    def socket_url(self, base: str) -> str:
        return base if urlsplit(base).path.strip("/") else f"{base.rstrip('/')}/stream"

    def subscriptions(self) -> list[object]:
        return [{"method": "SUBSCRIBE", "params": [f"{self._pair.lower()}@bookTicker"], "id": 1}]

    def parse(self, frame: Any) -> list[Quote]:
        data = frame.get("data", frame)
        if "B" in data and "e" not in data:
            return quotes(data["b"], data["a"]) if data["s"] == self._pair else []
        if data.get("e") == "serverShutdown":
            raise Reconnect("the exchange announced a shutdown")
        if "code" in (error := frame.get("error", frame)):
            raise Reconnect(f"subscription refused: {excerpt(error.get('msg'))}")
        return []

    def kind_of(self, frame: Any) -> FrameKind:
        data = frame.get("data", frame)
        return "book" if data.get("s") == self._pair and "e" not in data else "other"

    def book_request(self) -> tuple[str, dict[str, str | int]]:
        return "/api/v3/depth", {"symbol": self._pair, "limit": 5}

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        times = {"startTime": first_s * 1000, "endTime": last_s * 1000}
        return "/api/v3/klines", {"symbol": self._pair, "interval": self.steps[step_s], **times, "limit": self.page}

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(row[0] * 1000, *row[1:5]) for row in answer]

    def check_refusal(self, body: str) -> None:
        if "-1121" in body:
            raise UnknownSymbol(self.name, self.symbol, body)


VENUE = Binance
