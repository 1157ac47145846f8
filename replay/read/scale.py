"""Prices that are written as whole numbers, with their decimals implied."""

import re

import numpy as np
import polars as pl

from agent.core.money import plain
from agent.tables.options import Unreadable
from agent.tables.table import Table, is_blank
from agent.tables.vocabulary import FIXED_POINT

_IN_NAME = re.compile(r"(?:[a-z]E|(?<![A-Za-z\d])(?:1[eE]|[eE]|10\^))[-+]?(\d\d?)\b|[x×*/] ?1((?:,?0){2,})\b")
_DECIMALS = re.compile(r"(?i)(?:price.?)?(?:expo|exponent|decimals)")
LARGEST_USUAL = 2e10  # BTC in rupiah, dong and toman stays under it
LEAST_ROUND, ZEROS = 1e7, 4  # whole prices above that, which all end in so many zeros, were most likely multiplied


def implied_decimals(table: Table, price: int) -> int:
    """The implied decimals that the file states, or else 0. Refuses whole numbers that it cannot vouch for."""
    cells = [cell for cell in table.sample[price] if not is_blank(cell) and cell.strip("0")]
    if not (cells and all(cell.isdecimal() for cell in cells)):
        return 0
    name, header, usual = table.names[price], " ".join(table.names), float(np.median([float(cell) for cell in cells]))
    if match := _IN_NAME.search(name.replace("_", " ")):
        return int(match[1]) if match[1] else match[2].count("0")
    if re.fullmatch(r"\w*(_cents|[a-z]Cents)", name):  # in "US cents per pound" they are a unit, and stay
        return 2
    for index in (index for index, other in enumerate(table.names) if _DECIMALS.fullmatch(other.rpartition(".")[2])):
        if len(stated := set(table.sample[index]) - {""}) == 1 and re.fullmatch(r"-?\d\d?", count := stated.pop()):
            is_token = table.names[index].lower() == "decimals"  # which may as well be a coin's own, or those to show
            if not is_token or usual >= 10 ** max(7, int(count) - 1):
                return abs(int(count))
    known = [
        decimals for patterns, decimals in FIXED_POINT.values() if all(re.search(each, header) for each in patterns)
    ]
    if known and known[0] and usual >= 10 ** (known[0] - 3):
        return known[0]
    zeros = min(len(cell) - len(cell.rstrip("0")) for cell in cells)
    if None in known or usual >= LARGEST_USUAL or (usual >= LEAST_ROUND and zeros >= ZEROS and len(set(cells)) > 2):
        raise Unreadable(
            f"its prices, such as {cells[0]}, look like fixed-point numbers, which have their decimals implied. Give "
            f"the factor with --price-scale: 1e-8 reads that one as {plain(int(cells[0]) / 1e8)}, and 1 as it stands"
        )
    return 0


def scaled(prices: pl.Series, factor: float) -> pl.Series:
    """The prices times a factor.

    The largest 64-bit integer stands for no price. Dividing by a power of ten gives the decimal that was meant, where
    multiplying by its inverse may miss it by a last digit.
    """
    if factor == 1:
        return prices
    values, inverse = prices.to_numpy(), float(f"{1 / factor:.15g}")
    return pl.Series(np.where(values == 2.0**63, np.nan, values / inverse if factor < 1 else values * factor)).fill_nan(
        None
    )
