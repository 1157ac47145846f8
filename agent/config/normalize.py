"""The conversion of values, as people type them, into the one form that the sections take.

A value that is in that form already is never rewritten, so that a journal does not see a changed config.
"""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from typing import Any

from msgspec import inspect

from agent.config import dates
from agent.config.characters import plain_text
from agent.config.durations import read_duration
from agent.config.market_names import read_venue, require_symbol
from agent.config.numbers import read_amount, read_number, read_percentage, refuse_unclear_point
from agent.config.parameters import gathered
from agent.config.sections import Config
from agent.config.toml import MAX_TEXT, MAX_WORD
from agent.core.errors import InputError, excerpt
from agent.core.strategies import STRATEGIES
from agent.core.terms import BALANCE, MarketTerms

Table = dict[str, Any]

# A key's type says whether it is a number, a choice, a time or a switch. These tables say what the type cannot.
SHARES = {
    *("market.fee", "market.maker_fee", "orders.slippage", "feed.max_jump", "executor.collar", "bounds.coverage"),
    *("strategy.distrust", "strategy.tolerance", "paper.fee", "paper.slippage", "paper.partial_chance"),
}
DURATIONS = {
    *("agent.checkpoint_every", "market.stale_after", "horizon.length", "horizon.window", "feed.confirm_after"),
    *("orders.expire_after", "orders.give_up_after", "orders.min_gap", "orders.rest_for"),
    *("executor.period", "executor.timeout", "executor.absent_after", "notify.digest_every"),
}
AMOUNTS = {
    **dict.fromkeys(("position.quantity", "position.keep", "position.min_order", "orders.max_order"), "position"),
    **dict.fromkeys(("executor.max_quantity", "paper.balance"), "position"),
    **dict.fromkeys(("market.lot_size", "market.min_quantity"), "coin"),
    **dict.fromkeys(("market.min_notional", "bounds.low", "bounds.high", "prediction.value"), "cash"),
    "position.limit_price": "cash",
    "position.target": "obtained",
}
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@cache
def key_types() -> dict[str, dict[str, tuple[inspect.Type, ...]]]:
    """For each section and key, the types that its value may have."""
    config: Any = inspect.type_info(Config)
    types = {
        section.name: {key.name: getattr(key.type, "types", (key.type,)) for key in section.type.fields}
        for section in config.fields
    }
    types["position"]["split"] = (inspect.AnyType(),)  # only a file has it: each of its parts is a config without it
    return types


def with_known_names(document: Table) -> Table:
    """A copy in which `[Orders]` is `[orders]`, and `Max-Order` is `max_order`."""
    known = key_types()
    return {
        name: _renamed(table, known[name], f"[{name}] ") if name in known and isinstance(table, dict) else table
        for name, table in _renamed(document, known, "").items()
    }


def as_meant(document: Table) -> tuple[Table, frozenset[str]]:
    """The document in the sections' own forms, and the keys that were written as percentages."""
    document = with_known_names(document)
    if isinstance(strategy := document.get("strategy"), dict):
        document["strategy"] = gathered(strategy)
    values = {
        f"{section}.{key}": value
        for section, keys in key_types().items()
        if isinstance(table := document.get(section), dict)
        for key, value in table.items()
        if key in keys
    }
    percentages = set()
    for name in sorted(values, key=AMOUNTS.__contains__):  # an amount's unit follows from other keys
        section, key = name.split(".")
        try:
            _check_size(values[name])
            if (share := _percentage(name, values)) is not None:
                percentages.add(name)
            values[name] = document[section][key] = _read(name, values) if share is None else share
            _check_size(values[name])
        except ValueError as error:
            raise InputError(f"[{section}] {key}: {error}") from None
    return document, frozenset(percentages)


def read_choice(text: str, choices: Iterable[str]) -> str:
    """The choice that differs only in case, spaces, hyphens and underscores, or else the text."""
    letters = _letters(text)
    return next((choice for choice in choices if _letters(choice) == letters), text)


def _check_size(value: object) -> None:
    """Refuses a value that would be slow to read or to write out, whether it is from a file, a flag or a program."""
    if isinstance(value, str) and len(value) > MAX_TEXT:
        raise ValueError(f"it is longer than {MAX_TEXT:,} characters")
    if isinstance(value, Decimal) and value.is_finite() and int(value.as_tuple().exponent) < -MAX_WORD:
        raise ValueError(f"it has more than {MAX_WORD:,} decimals")


def _letters(text: str) -> str:
    return re.sub("[-_ ]", "", plain_text(text).lower())


def _renamed(table: Table, known: Iterable[str], place: str) -> Table:
    renamed: Table = {}
    for written, value in table.items():
        name = written if written in known else read_choice(str(written), known)
        if name in renamed:
            raise InputError(f"{place}{name} is given twice, in two spellings")
        renamed[name] = value
    return renamed


def _percentage(name: str, values: Table) -> Decimal | None:
    relative = name in ("bounds.low", "bounds.high") and values.get("bounds.method") == "relative"
    value = values[name]
    if not isinstance(value, str) or not (name in SHARES or relative):
        return None
    if relative and plain_text(value).startswith(("+", "-")) and (change := read_percentage(value)) is not None:
        return 1 + change
    return read_percentage(value)


def _read(name: str, values: Table) -> object:
    value = values[name]
    section, key = name.split(".")
    types = key_types()[section][key]
    kinds = {type(each) for each in types}
    whole = type(value) is int
    if name == "horizon.at":
        return dates.read_time_of_day(value)
    if inspect.DateTimeType in kinds:
        return dates.read_moment(value)
    if name in AMOUNTS:
        return _amount(name, values)
    if inspect.BoolType in kinds and (whole or isinstance(value, str)):
        if (switch := _SWITCHES.get(plain_text(str(value)).lower())) is None:
            raise ValueError(f"{excerpt(value)!r} is neither true nor false")
        return switch
    if (name in DURATIONS and (whole or isinstance(value, Decimal | float))) or (name == "web.listen" and whole):
        value = str(value)
    if not isinstance(value, str):
        return value
    if name in DURATIONS:
        return value and read_duration(value)
    if (word := _word(name, value, values)) is not None:
        return word
    choices = [choice for each in types if isinstance(each, inspect.LiteralType) for choice in each.values]
    if choices and not (inspect.FloatType in kinds and re.search(r"\d", value)):
        return read_choice(value, map(str, choices))
    if inspect.DecimalType in kinds:
        return read_number(value)
    if inspect.FloatType in kinds:
        number = read_number(value)
        return float("nan") if number.is_nan() else float(number)
    if inspect.IntType in kinds and re.fullmatch(r"[-+]?\d{1,18}", plain_text(value)):
        return int(plain_text(value))
    if inspect.VarTupleType in kinds:
        return plain_text(value).replace(",", " ").split()
    return value


def _word(name: str, text: str, values: Table) -> str | int | None:
    """Reads a key whose type is plain text, but which holds one of a known set of words. None for any other key."""
    match name:
        case "market.venue":
            return read_venue(text)
        case "market.symbol":
            return require_symbol(text)
        case "strategy.name" if not values.get("strategy.file"):  # there, "OneWay" is the name of a class
            return read_choice(text, STRATEGIES)
        case "strategy.pace" if not values.get("strategy.pace_file"):  # there, "Twap" is the name of a class
            return text if ":" in text else read_choice(text, ("trailing", "twap", "none", "mqtt"))
        case "mqtt.url":
            return read_choice(text, ("embedded", "none"))
        case "market.ws_url" | "market.rest_url" | "executor.api_url":
            return re.sub(r"^\s*([A-Za-z]+://)", lambda scheme: scheme[1].lower(), text)
        case "horizon.every":
            return dates.read_period(text)
        case "horizon.on":
            return dates.read_day(text)
        case "horizon.timezone":
            return dates.read_zone(text)
    return None


def _amount(name: str, values: Table) -> object:
    value = values[name]
    if name == "position.quantity":
        if isinstance(value, str) and _letters(value) == "balance":
            return BALANCE
        if re.match(r"(?i)\W*inf", str(value).replace("_", "")) or (
            isinstance(value, str) and not re.search(r"\d|(?i:nan)", value)
        ):
            raise ValueError(f'it must be a number from 1e-18 to 1e15, or "balance", not {excerpt(value)!r}')
    buying = values.get("position.side") == "buy"
    if name == "position.limit_price" or (name == "position.target" and not buying):  # released keys read 1.500 as 1.5
        refuse_unclear_point(str(value))
    if not isinstance(value, str):
        return value
    coin, slash, cash = str(values.get("market.symbol", MarketTerms().symbol)).partition("/")
    if not slash:
        return Decimal(1)  # the symbol is refused, which is the better message
    if name.startswith("bounds.") and values.get("bounds.method") == "relative":
        return read_number(value)
    in_cash = AMOUNTS[name] in ("cash", "position" if buying else "obtained")
    verb = {"position": "spend" if buying else "sell", "obtained": "get"}.get(AMOUNTS[name])
    why = f", which is what you {verb}" if verb else ""
    return read_amount(
        value, excerpt(cash if in_cash else coin), f"{why} in {excerpt(coin)}/{excerpt(cash)}", cash=in_cash
    )
