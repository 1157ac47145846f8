"""Where long histories can be had without a key. Bitstamp, Binance and Binance.US are the daemon's own venues."""

from typing import Any

from agent.core.errors import InputError, excerpt
from agent.core.times import SECOND, iso
from agent.venues.base import Candle, CandleSource, UnknownSymbol, candle
from agent.venues.exchanges.binance import Binance
from agent.venues.exchanges.binanceus import BinanceUS
from agent.venues.exchanges.bitstamp import Bitstamp
from agent.venues.via_ccxt import PREFIX, CcxtVenue

# The usual names of coins, and those in Bitfinex's symbols, which long had room for three letters only.
_BITFINEX_NAMES = {
    "ALGO": "ALG", "AMPL": "AMP", "ATOM": "ATO", "BCH": "BCHN", "DASH": "DSH", "DATA": "DAT", "EURS": "EUS",
    "EURT": "EUT", "HT": "HTX", "IOTA": "IOT", "IQ": "IQX", "LUNA": "LUNA2", "LUNC": "LUNA", "MANA": "MNA",
    "MDOGE": "DOG", "PASS": "PAS", "PNT": "EDO", "QASH": "QSH", "QTUM": "QTM", "RBTC": "RBT", "SNGLS": "SNG",
    "STORJ": "STJ", "TUSD": "TSD", "USDC": "UDC", "USDT": "UST", "USTC": "TERRAUST", "VSYS": "VSY", "WAXP": "WAX",
    "WBTC": "WBT", "XCHF": "XCH", "XEC": "BCHABC", "YEED": "YGG", "YOYOW": "YYW", "ZB": "ZBT",
}  # fmt: skip


class Bitfinex(CandleSource):
    """Bitfinex as a source of candles."""

    name = "bitfinex"
    rest_url = "https://api-pub.bitfinex.com"
    steps = {
        60: "1m",
        300: "5m",
        900: "15m",
        1800: "30m",
        3600: "1h",
        10800: "3h",
        21600: "6h",
        43200: "12h",
        86400: "1D",
    }
    page = 10_000
    pause_s = 2.0

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        base, quote = (_BITFINEX_NAMES.get(name, name) for name in (self.base, self.quote))
        pair = base + quote if len(base) == len(quote) == 3 else f"{base}:{quote}"
        query: dict[str, str | int] = {"start": first_s * 1000, "end": last_s * 1000, "limit": self.page, "sort": 1}
        return f"/v2/candles/trade:{self.steps[step_s]}:t{pair}/hist", query

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(start * 1000, opening, high, low, close) for start, opening, close, high, low, *_ in answer]

    def check_refusal(self, body: str) -> None:
        if "symbol: invalid" in body:
            raise UnknownSymbol(self.name, self.symbol, body)


class CoinbaseExchange(CandleSource):
    """Coinbase Exchange as a source of candles."""

    name = "coinbase"
    rest_url = "https://api.exchange.coinbase.com"
    steps = {step: str(step) for step in (60, 300, 900, 3600, 21600, 86400)}
    page = 300
    pause_s = 0.15

    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        query: dict[str, str | int] = {
            "granularity": step_s,
            "start": iso(first_s * SECOND),
            "end": iso(last_s * SECOND),
        }
        return f"/products/{self.base}-{self.quote}/candles", query

    def candles(self, answer: Any) -> list[Candle]:
        return [candle(start * SECOND, opening, high, low, close) for start, low, high, opening, close, *_ in answer]


SOURCES: dict[str, type[CandleSource]] = {
    source.name: source for source in (Bitfinex, Bitstamp, CoinbaseExchange, Binance, BinanceUS)
}


def load_source(name: str, symbol: str) -> CandleSource:
    if name.startswith(PREFIX):
        return CcxtVenue(name, symbol)
    if name not in SOURCES:
        raise InputError(f"--source must be one of {', '.join(SOURCES)}, or such as {PREFIX}okx, not {excerpt(name)!r}")
    return SOURCES[name](symbol)


def usual_symbol(name: str) -> str:
    return CcxtVenue(name, "BTC/USD").usual_symbol if name.startswith(PREFIX) else "BTC/USD"
