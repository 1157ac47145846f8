"""A basket: a config with `[position] split`, and the ordinary configs that it stands for, one for each market."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from agent.config.characters import plain_text
from agent.config.market_names import require_symbol, symbol_flag
from agent.config.normalize import Table, read_choice
from agent.config.numbers import read_number, read_percentage
from agent.config.sections import LONGEST_ID, Basket, Config, part_id
from agent.core.currencies import pair_of
from agent.core.errors import InputError, excerpt
from agent.core.money import plain
from agent.core.terms import CASH_STEP

MAX_PARTS = 200
SHARE_STEP = Decimal("0.00000001")
EXAMPLE = '{ "BTC/EUR" = "70%", "ETH/EUR" = "30%" }'
_SHARED_OUT = ("position.quantity", "executor.max_quantity", "orders.max_order")
_OF_ONE_MARKET = {
    "market.symbol": "split names the markets",
    "market.lot_size": "each coin has its own step, which the exchange is asked for",
    "market.min_quantity": "each coin has its own minimum, which the exchange is asked for",
    "position.target": "a target is an amount of one coin",
    "position.limit_price": "each coin has its own price",
}
_FIXED_PRICES = {
    "bounds": 'low and high, and set method = "volatility" or "relative"',
    "prediction": "value and method",
}


def read_split(value: object) -> dict[str, Decimal]:
    """Each market's share, from a table, or from text such as "BTC/EUR=70%, ETH/EUR=30%"."""
    try:
        return _shares(_pairs(value))
    except ValueError as error:
        raise InputError(f"[position] split: {error}") from None


def parts_of(document: Table, parse: Callable[[Table], Config], flagged: Collection[str] = ()) -> list[Config]:
    """The configs of a basket's parts. `flagged` are the keys that flags have set. If market.symbol is among them, it
    chooses one part, and the flags may then give that coin's prices and steps."""
    position = dict(document["position"])
    shares = read_split(position.pop("split"))
    document = document | {"position": position}
    symbols = [_chosen(document, shares)] if "market.symbol" in flagged else list(shares)
    _refuse_contradictions(document, flagged if "market.symbol" in flagged else ())
    whole = parse(_with(document, {"market.symbol": symbols[0]}))
    basket = Basket(whole.agent.id, whole.position.quantity, tuple(shares.items()))
    stated = {name: getattr(getattr(whole, name.split(".")[0]), name.split(".")[1]) for name in _SHARED_OUT}
    amounts = {name: shared_out(amount, shares) for name, amount in stated.items() if amount and amount.is_finite()}
    parts = []
    for symbol in symbols:
        own = {name: each[symbol] for name, each in amounts.items()} | _own_names(whole, symbol, len(shares))
        if (least := whole.position.min_order) and "position.quantity" in own:
            own["position.min_order"] = min(least, own["position.quantity"])  # a small part is then bought at once
        try:
            part = parse(_with(document, own))
        except InputError as error:
            raise InputError(f"[position] split: in the part for {symbol}, {error}") from None
        vars(part).update(stated=whole.stated, basket=basket, share=shares[symbol])
        parts.append(part)
    return parts


def shared_out(amount: Decimal, shares: Mapping[str, Decimal]) -> dict[str, Decimal]:
    """An amount of cash in parts that add up to it. The steps that rounding leaves over go to the parts that it cut
    most, and then by name, so the order in the file changes nothing."""
    steps = math.floor(Fraction(amount) / Fraction(CASH_STEP))
    exact = {symbol: steps * Fraction(share) for symbol, share in shares.items()}
    parts = {symbol: math.floor(each) for symbol, each in exact.items()}
    for symbol in sorted(parts, key=lambda each: (parts[each] - exact[each], each))[: steps - sum(parts.values())]:
        parts[symbol] += 1
    return {symbol: Decimal(plain(each * CASH_STEP)) for symbol, each in parts.items()}


def percent(share: Decimal) -> str:
    return f"{plain(share * 100)}%"


def _pairs(value: object) -> list[tuple[str, object]]:
    if isinstance(value, dict):
        return list(value.items())
    items = re.split(r" ?(?:;|,(?!\d+ ?%)) ?", plain_text(value)) if isinstance(value, str) else [""]
    found = [re.fullmatch(r"(.+?)(?: ?[=:] ?| )([\d.,]+ ?%?)", item[:100]) for item in items]
    if not all(found):
        raise ValueError(f"it must give each market its share, like {EXAMPLE}")
    return [(pair[1], pair[2]) for pair in found if pair]


def _shares(pairs: list[tuple[str, object]]) -> dict[str, Decimal]:
    if not pairs:
        raise ValueError(f"it names no market; write it like {EXAMPLE}")
    if len(pairs) > MAX_PARTS:
        raise ValueError(f"it has {len(pairs):,} parts, and at most {MAX_PARTS} are allowed")
    shares: dict[str, Decimal] = {}
    for written, value in pairs:
        if (symbol := require_symbol(str(written))) in shares:
            raise ValueError(f"{symbol} is given twice")
        shares[symbol] = _share(symbol, value)
    if len(currencies := sorted({pair_of(symbol).cash for symbol in shares})) > 1:
        raise ValueError(
            f"all its markets must be paid for in one currency, not in {' and '.join(currencies)}; write a config for "
            "each currency"
        )
    if (total := sum(shares.values(), Decimal(0))) != 1:
        raise ValueError(f"the shares add up to {percent(total)}, and must add up to 100%")
    return shares


def _share(symbol: str, value: object) -> Decimal:
    text = excerpt(value, 100)
    try:
        share = read_percentage(text)
        share = read_number(text) if share is None else share
    except ValueError:
        share = None
    if share is None or not (share.is_finite() and 0 < share <= 1):
        advice = "; to buy none of it, remove it" if share is not None and share.is_zero() else ""
        raise ValueError(
            f'the share of {symbol} must be above 0% and at most 100%, such as "70%", not {excerpt(value)!r}{advice}'
        )
    if share != share.quantize(SHARE_STEP):
        raise ValueError(f"the share of {symbol} is finer than {percent(SHARE_STEP)}; round it")
    return share


def _chosen(document: Table, shares: Mapping[str, Decimal]) -> str:
    if (symbol := symbol_flag(str(_value(document, "market.symbol")), "[market] symbol")) not in shares:
        raise InputError(
            f"[position] split has no part for {excerpt(symbol)}, but only {excerpt(', '.join(shares), 300)}"
        )
    return symbol


def _refuse_contradictions(document: Table, allowed: Collection[str]) -> None:
    if read_choice(str(_value(document, "position.side")), ["buy"]) != "buy":
        raise InputError(
            '[position] split shares out the cash to spend, so it needs side = "buy". To sell several coins, write a '
            "config for each, and put them in one folder"
        )
    for name, why in _OF_ONE_MARKET.items():
        if _value(document, name) is not None and name not in allowed:
            section, key = name.split(".")
            raise InputError(f"[{section}] {key} does not go with [position] split, since {why}; remove {key}")
    for section, keys in _FIXED_PRICES.items():
        name = f"{section}.method"
        if read_choice(str(_value(document, name)), ["fixed"]) == "fixed" and name not in allowed:
            raise InputError(
                f'[{section}] method = "fixed" does not go with [position] split, since each coin has its own price; '
                f"remove {keys}"
            )


def _own_names(whole: Config, symbol: str, count: int) -> Table:
    """The keys in which a part differs from the others, apart from its amounts."""
    if (excess := len(name := part_id(whole.agent.id, symbol)) - LONGEST_ID) > 0:
        raise InputError(
            f"[agent] id: the part for {symbol} gets the id {name}, which is longer than {LONGEST_ID} characters; "
            f"shorten id by {excess}"
        )
    own: Table = {"agent.id": name, "market.symbol": symbol}
    if folder := whole.record.ticks_dir:
        own["record.ticks_dir"] = str(Path(folder) / symbol.replace("/", "-"))
        own["record.max_mb"] = whole.record.max_mb / count
    return own


def _value(document: Table, name: str) -> object:
    section, key = name.split(".")
    table = document.get(section)
    return table.get(key) if isinstance(table, dict) else None


def _with(document: Table, changes: Table) -> Table:
    changed = dict(document)
    for name, value in changes.items():
        section, key = name.split(".")
        if isinstance(table := changed.get(section, {}), dict):  # anything else is refused by the reader
            changed[section] = table | {key: value}
    return changed
