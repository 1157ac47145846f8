"""Binance.US, a separate exchange that speaks Binance's protocol."""

from decimal import Decimal

from agent.venues.exchanges.binance import Binance


class BinanceUS(Binance):
    """Binance.US's quotes and candles."""

    name = "binanceus"
    ws_url = "wss://stream.binance.us:9443"
    rest_url = "https://api.binance.us"
    steps = {step_s: name for step_s, name in Binance.steps.items() if name != "1s"}
    min_dollars = Decimal(1)
    if_blocked = "Choose another exchange."


VENUE = BinanceUS
