"""The reading of a venue's name and of a symbol, as people type and paste them.

A symbol that is a pair already is never renamed, not even from XBT to BTC: journals, orders and ids bear its name.
"""

import re
import unicodedata

from agent.config.characters import CURLY_QUOTES, odd_one, plain_text
from agent.core.errors import InputError, excerpt
from agent.core.terms import SYMBOL
from agent.venues import PREFIX, venue_names
from agent.venues.symbols import advice_on_text

_AROUND = f"\"' ,;{CURLY_QUOTES}"
_PRODUCTS = {"kraken": "pro", "coinbase": "advanced|advancedtrade", "gemini": "activetrader"}  # with the same markets


def bare(text: str) -> str:
    """A name without the quotes, commas, spaces and invisible characters that were copied with it."""
    return plain_text("".join(each for each in text if unicodedata.category(each) != "Cf")).strip(_AROUND)


def read_venue(text: str) -> str:
    """Reads "Binance.US" as "binanceus", and "pro.kraken.com" as "kraken". The address of a sandbox or of a futures
    exchange stays as it is, so that it is refused."""
    name = bare(text).lower()
    if through_ccxt := re.fullmatch(r"ccxt ?[:./ ] ?(.*)", name):
        return PREFIX + re.sub("[-_. ]", "", through_ccxt[1])
    letters = re.sub(r"^(https?://)?((www|pro|api)\.)?|(\.com)?/?$|[-_. ]", "", name)
    named = (each for each in venue_names() if re.fullmatch(f"{each}(spot|{_PRODUCTS.get(each, '')})?", letters))
    return next(named, name)


def read_symbol(text: str) -> str:
    """Reads "btc/usd" and "BTC-USD" as "BTC/USD". It cuts no word, since "BTCTUSD" has two readings."""
    match = re.fullmatch(r"([A-Za-z0-9.]+)(?: ?[-/_\\\u2044\u2215] ?| )([A-Za-z0-9.]+)", bare(text))
    return f"{match[1]}/{match[2]}".upper() if match else text


def require_symbol(text: str) -> str:
    """Reads a symbol, or raises ValueError with what to write."""
    if re.fullmatch(SYMBOL, symbol := read_symbol(text)):
        return symbol
    name = bare(text)
    raise ValueError(f"{excerpt(text)!r} is not a market; {advice_on_text(name)}{odd_one(name)}")


def symbol_flag(text: str, name: str = "--symbol") -> str:
    """Reads the symbol that a flag gives, or raises InputError with what to write."""
    try:
        return require_symbol(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
