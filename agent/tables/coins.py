"""The names by which files call coins and currencies, and their smaller units."""

import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

_CASH = "USD EUR GBP CHF CAD AUD JPY KRW TRY BRL CNY INR RUB PLN CZK SEK NOK DKK NZD HKD SGD MXN ZAR"
_COINS = "USDT USDC DAI BNB BCH BSV TRX DASH RVN KAS HNT AVAX"
COIN_NAMES = {  # the other names of each, in files and in configs
    "BTC": "XBT XXBT BITCOIN BITCOINS",
    "ETH": "XETH ETHER ETHEREUM",
    "DOGE": "XDG XXDG DOGECOIN",
    "LTC": "XLTC LITECOIN",
    "XRP": "XXRP RIPPLE",
    "XLM": "XXLM STELLAR",
    "XMR": "XXMR MONERO",
    "ZEC": "XZEC ZCASH",
    "ETC": "XETC",
    "SOL": "SOLANA",
    "ADA": "CARDANO",
    "DOT": "POLKADOT",
}
_OTHER_NAMES = COIN_NAMES | {"BTC": f"{COIN_NAMES['BTC']} ₿", "EUR": "€ EURO", "GBP": "£"}
_SMALLER = {
    "SAT SATS SATOSHI SATOSHIS": ("BTC", -8),
    "MSAT MSATS": ("BTC", -11),
    "MBTC": ("BTC", -3),
    "BITS UBTC ΜBTC": ("BTC", -6),
    "GWEI": ("ETH", -9),
    "WEI": ("ETH", -18),
}
_DOLLARS = ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "MXN", "USDT", "USDC")


class Unit(NamedTuple):
    """What an amount is counted in: a coin or a currency, times a power of ten."""

    coin: str
    exponent: int = 0

    def in_coins(self, amount: Decimal) -> Decimal:
        sign, digits, exponent = amount.as_tuple()  # unlike arithmetic, this keeps any number of digits
        return Decimal((sign, digits, int(exponent) + self.exponent))

    def is_of(self, coin: str) -> bool:
        return self.coin == coin or (self.coin == "$" and coin in _DOLLARS)


KNOWN = {
    **{name: Unit(name) for name in (*_CASH.split(), *_COINS.split(), *_OTHER_NAMES, "$")},
    **{f"Z{name}": Unit(name) for name in _CASH.split()},
    **{other: Unit(name) for name, others in _OTHER_NAMES.items() for other in others.split()},
    **{name: Unit(*unit) for names, unit in _SMALLER.items() for name in names.split()},
}


@lru_cache(maxsize=4096)
def unit_of(name: str) -> Unit:
    """The unit of a name such as XXBT, "Bitcoin (BTC)" or sats. One that is not known stands for itself."""
    name = name.strip().upper()
    first, second = match.groups() if (match := re.fullmatch(r"(.+?) ?\((.+)\)", name)) else (name, name)
    is_code = len(first) <= 5 and first not in ("ETHER", "EURO")  # and then a network follows, as in "USDT (ETH)"
    short = first if is_code and first in KNOWN else second if second in KNOWN or not is_code else first
    return KNOWN.get(short, Unit(short))
