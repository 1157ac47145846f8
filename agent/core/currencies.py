"""Currencies: the two of a market, which of them a side gives, and an amount that knows its own."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import msgspec

from agent.core.errors import ensure
from agent.core.money import CASH, ZERO, amount, plain

_MONEY = re.compile(f"{CASH.pattern}|XAG|XAU|XAUT|PAXG")  # cash, metals, and the tokens that follow one


class Pair(NamedTuple):
    """A market's two currencies."""

    coin: str
    cash: str


class Units(NamedTuple):
    """The currencies that one side of a market gives and obtains. A position's quantity is in the first."""

    given: str
    obtained: str


def pair_of(symbol: str) -> Pair:
    return Pair(*symbol.split("/"))


def is_coin_for_cash(symbol: str) -> bool:
    """Whether a market trades a coin for money, and not two currencies or two coins. A stablecoin counts as money."""
    coin, cash = pair_of(symbol)
    return bool(_MONEY.fullmatch(cash) and not _MONEY.fullmatch(coin))


@lru_cache(maxsize=1024)
def units_of(symbol: str, buying: bool) -> Units:
    coin, _, cash = symbol.partition("/")
    return Units(cash, coin) if buying else Units(coin, cash)


class Money(msgspec.Struct, frozen=True):
    """An amount with its currency. Amounts of two currencies cannot be added."""

    amount: Decimal
    currency: str

    def __add__(self, other: "Money") -> "Money":
        ensure(self.currency == other.currency, "only amounts of one currency are added")
        return Money(self.amount + other.amount, self.currency)

    def __bool__(self) -> bool:
        return bool(self.amount)

    def __str__(self) -> str:
        """The amount as people are shown it, with the decimals that its currency has."""
        return amount(self.amount, self.currency)

    @property
    def exactly(self) -> str:
        """The amount with all its digits."""
        return f"{plain(self.amount)} {self.currency}".rstrip()


def total_in(currency: str, amounts: Iterable[Money]) -> Money:
    """The sum of those amounts that are in this currency."""
    return sum((each for each in amounts if each.currency == currency), Money(ZERO, currency))
