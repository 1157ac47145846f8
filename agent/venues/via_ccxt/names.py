"""The names of ccxt's exchanges, and what must be known of their markets before they can be asked."""

import difflib
import importlib.util
import re
from pathlib import Path

from agent.core.errors import InputError, excerpt

PREFIX = "ccxt:"

# The currency of an exchange's main market for bitcoin, where that is not USDT.
_USUAL_QUOTES = {
    "USD": "alpaca bitfinex bitstamp blockchaincom coinbase coinbaseexchange gemini kraken",
    "USDC": "backpack bullish bybiteu coinbaseinternational deribit gateeu hyperliquid",
    "EUR": "bit2me bitvavo onetrading",
    "KRW": "bithumb coinone upbit",
    "JPY": "coincheck",
    "AUD": "independentreserve",
    "CAD": "ndax",
}
# How an exchange writes a market's id, where that is not BTCUSDT.
_ID_FORMS = {
    "{B}-{Q}": "bingx bitvavo blockchaincom coinbase coinbaseexchange kucoin myokx okx okxus",
    "{B}_{Q}": "backpack cryptocom deribit gate gateeu p2b poloniex whitebit",
    "{b}{q}": "bitstamp bittrade gemini htx",
    "{b}_{q}": "bitopro coincheck lbank xt",
    "{Q}-{B}": "upbit",
    "t{B}{Q}": "bitfinex",
}


def name_problem(name: str) -> str | None:
    """Why a name is none of ccxt's exchanges, if it is none. It looks at ccxt's files, since importing it takes
    seconds. Without ccxt, any name of the right form passes."""
    exchange = name.removeprefix(PREFIX)
    if not re.fullmatch(r"[a-z][a-z0-9]{0,39}", exchange):
        return f"{excerpt(name)!r} must hold ccxt's id for the exchange, in small letters, like {PREFIX}okx"
    spec = importlib.util.find_spec("ccxt")
    if not (spec and spec.origin):
        return None
    folder = Path(spec.origin).parent
    if (folder / "pro" / f"{exchange}.py").exists():
        return None
    if (folder / f"{exchange}.py").exists():
        return cannot_stream(exchange)
    near = difflib.get_close_matches(exchange, [file.stem for file in folder.glob("pro/[a-z]*.py")], n=1)
    return f"ccxt knows no exchange {exchange!r}; " + (f"did you mean {PREFIX}{near[0]}?" if near else "see ccxt.com")


def is_streamed(exchange: str) -> bool:
    """Whether ccxt is installed, and streams from an exchange with this id."""
    return importlib.util.find_spec("ccxt") is not None and not name_problem(PREFIX + exchange)


def cannot_stream(exchange: str) -> str:
    return f"ccxt cannot stream a spot order book from {exchange}; choose another exchange"


def refuse_trading(name: str) -> None:
    """Raises InputError if the venue is one of ccxt's."""
    if name.startswith(PREFIX):
        raise InputError(
            f"{name} is for prices and paper trading only. ccxt's general calls can drop or misplace an order's own "
            "id, so after a lost reply the order could be placed twice. Run `ota execute` without --live and --check, "
            "or trade on binance, binanceus, coinbase, gemini or kraken"
        )


def usual_symbol(exchange: str) -> str:
    return f"BTC/{_look_up(_USUAL_QUOTES, exchange, 'USDT')}"


def likely_id(exchange: str, base: str, quote: str) -> str:
    """The exchange's likely id for a market, for when its list of markets cannot be had."""
    return _look_up(_ID_FORMS, exchange, "{B}{Q}").format(B=base, Q=quote, b=base.lower(), q=quote.lower())


def _look_up(table: dict[str, str], exchange: str, default: str) -> str:
    return next((value for value, exchanges in table.items() if exchange in exchanges.split()), default)
