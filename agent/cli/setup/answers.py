"""The answers to `ota init`, as they were typed, and the config that they stand for."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, timezone
from decimal import Decimal

from msgspec import structs

from agent.cli.common import given
from agent.cli.setup.small_amounts import smallest_order_for
from agent.config import Config, parse_config, parse_positions
from agent.config.dates import read_moment
from agent.config.normalize import read_choice
from agent.config.split import read_split
from agent.core.carry import MOST_CARRIED
from agent.core.errors import InputError, excerpt
from agent.core.opener import first_misfit
from agent.core.schedule import make_schedule
from agent.core.times import to_us
from agent.output.config_summary import amount_in_words
from agent.venues import load_venue

RESTING_VENUES = ("coinbase", "gemini", "kraken")  # named here, since importing their adapters takes seconds
NOT_RESTING = {
    "binance": "its lowest tier saves a maker no fee, and it cannot make an order expire",
    "binanceus": "it cannot make an order expire",
}


@dataclass(frozen=True)
class Answers:
    """The answers to `ota init`. Each is named after its flag. None means that it was not given."""

    id: str | None = None
    venue: str | None = None
    symbol: str | None = None
    side: str | None = None
    quantity: str | None = None
    keep: str | None = None
    fee_included: bool = False
    length: str | None = None
    every: str | None = None
    on: str | None = None
    end: str | None = None
    at: str | None = None
    timezone: str | None = None
    window: str | None = None
    once: bool = False
    max_order: str | None = None
    min_gap: str | None = None
    max_quantity: str | None = None
    paper_balance: str | None = None
    split: str | None = None
    target: str | None = None
    limit_price: str | None = None
    carry: bool = False
    deposits: str | None = None
    min_order: str | None = None


def config_of(answers: Answers) -> Config:
    """The config that the answers stand for, with a basket's parts taken as one. Raises InputError with the cause."""
    config = as_one(positions_of(answers))
    _check_amounts(config)
    return config


def as_one(parts: list[Config]) -> Config:
    """A basket as its owner has stated it, under the market of its first part. It is for describing, and never runs."""
    first, basket = parts[0], parts[0].basket
    if basket is None:
        return first
    cap = sum(each.executor.max_quantity or 0 for each in parts) or None
    least = max(each.position.min_order or 0 for each in parts) or None
    largest = sum(each.orders.max_order or 0 for each in parts) or None
    return first.with_sections(
        agent=structs.replace(first.agent, id=basket.id),
        position=structs.replace(first.position, quantity=basket.quantity, min_order=least),
        executor=structs.replace(first.executor, max_quantity=cap),
        orders=structs.replace(first.orders, max_order=largest),
    )


def positions_of(answers: Answers) -> list[Config]:
    """The positions that the answers stand for. The config's own reader decides what each value means."""
    if answers.split is None:
        symbol = usual_symbol(answers.venue) if answers.symbol is None else answers.symbol
    elif answers.symbol is not None or read_choice(answers.side or "buy", ["buy"]) != "buy":
        raise InputError("--split names the markets in which to buy, so it goes with neither --symbol nor --side sell")
    else:
        symbol, answers = next(iter(read_split(answers.split))), replace(answers, side="buy")
    if answers.target is not None and answers.quantity is None:
        answers = replace(answers, quantity="balance")
    _check_together(answers, symbol)
    horizon = (
        {"end": _deadline(answers.end, answers.at, answers.timezone)}
        if answers.end is not None
        else given(every=answers.every, on=answers.on, at=answers.at, timezone=answers.timezone, window=answers.window)
        | given(length=answers.length, repeat=not answers.once)
    )
    position = given(side=answers.side, quantity=answers.quantity, keep=answers.keep, fee_included=answers.fee_included)
    position |= given(target=answers.target, limit_price=answers.limit_price, carry=answers.carry or None)
    position |= given(deposits=answers.deposits, min_order=answers.min_order)
    rests = parse_config({"market": given(venue=answers.venue)}).market.venue in RESTING_VENUES
    configs = parse_positions(
        {
            "agent": given(id=answers.id),
            "market": given(venue=answers.venue, symbol=None if answers.split else symbol),
            "position": position | given(split=answers.split),
            "horizon": horizon,
            "strategy": {"name": "guarded"},
            "orders": given(
                settlement="confirmed", resting=rests, max_order=answers.max_order, min_gap=answers.min_gap
            ),
            "executor": given(max_quantity=answers.max_quantity),
            "paper": given(balance=answers.paper_balance),
        }
    )
    for config in configs:
        load_venue(config.market.venue, config.market.symbol)
    return configs


def completed(answers: Answers) -> Answers:
    """The answers with what running needs beyond the job itself: a cap for real trading, a balance for paper, and a
    smallest order for a small amount."""
    config = config_of(answers)
    if answers.min_order is None and (least := smallest_order_for(config)):
        answers = replace(answers, min_order=f"{least:f}")
    if not config.position.from_balance:
        cap = config.executor.max_quantity or needed_cap(config)
        return replace(answers, max_quantity=f"{cap:f}")
    return replace(answers, paper_balance=f"{config.paper.balance or pretend_balance(config):f}")


def needed_cap(config: Config) -> Decimal:
    """The cap that never holds back an order for a stated quantity, or for what is carried over."""
    return config.position.quantity * (horizons_in_a_period(config) + MOST_CARRIED * config.position.carry)


def horizons_in_a_period(config: Config) -> int:
    """How many horizons one period of the cap can touch.

    The cap's period rolls, so one period can hold the end of a horizon and the start of the next.
    """
    return 2 if config.horizon.repeats else 1


def pretend_balance(config: Config) -> Decimal:
    """The reserve, and a round amount to convert that the cap lets through."""
    amount = Decimal(100 if config.buying else 1)
    if target := config.position.target:  # ample at any usual price
        in_coins = math.ceil(target / 10_000) if config.units.given == "BTC" else target
        amount = Decimal(target * 1_000_000 if config.buying else in_coins)
    if cap := config.executor.max_quantity:
        amount = cap / horizons_in_a_period(config)
    return amount + (config.position.keep or 0)


def usual_symbol(venue: str | None) -> str:
    market = parse_config({"market": given(venue=venue)}).market
    return load_venue(market.venue, market.symbol).usual_symbol


def is_a_date_alone(text: str) -> bool:
    moment = _moment(text)
    return ":" not in text and moment.tzinfo is UTC and moment.time() == time()


def has_its_own_zone(text: str) -> bool:
    return _moment(text).tzinfo is not None and not is_a_date_alone(text)


def check_not_over(config: Config, now_us: int) -> None:
    if (end := config.horizon.end) and to_us(end) <= now_us:
        raise InputError("that deadline has passed already")


def misfit_now(config: Config, now_us: int) -> str | None:
    """Why the limits on the rate would have a daemon that starts now refuse the position, if they would."""
    schedule = make_schedule(config.horizon, now_us)
    return first_misfit(config.terms, schedule, schedule.first_start_us, now_us)


def _check_together(answers: Answers, symbol: str) -> None:
    """Refuses answers that do not go together. It speaks of flags, since the questions never lead to these."""
    deadlines = given(every=answers.every, length=answers.length, end=answers.end)
    if len(deadlines) > 1:
        flags = " and ".join(f"--{name}" for name in deadlines)
        raise InputError(f"{flags} each say by when, so give only one of them")
    needs = {"on": ["every"], "window": ["every"], "at": ["every", "end"], "timezone": ["every", "end"]}
    for name, others in needs.items():
        if getattr(answers, name) is not None and not deadlines.keys() & others:
            raise InputError(f"--{name} has no use without {' or '.join(f'--{other}' for other in others)}")
    stated = given(side=answers.side, quantity=answers.quantity)
    position = parse_config({"market": {"symbol": symbol}, "position": stated}).position
    of_a_balance = {"--keep": answers.keep, "--paper-balance": answers.paper_balance, "--deposits": answers.deposits}
    for flag, value in of_a_balance.items():
        if value is not None and not position.from_balance:
            raise InputError(f"{flag} has no use without --quantity balance")
    if answers.fee_included and position.side != "buy":
        raise InputError("--fee-included has no use without --side buy")


def _check_amounts(config: Config) -> None:
    position, cap, balance = config.position, config.executor.max_quantity, config.paper.balance
    if cap and not position.from_balance and cap < position.quantity:
        raise InputError(
            f"a cap of {amount_in_words(cap, config)} would never let {amount_in_words(position.quantity, config)} "
            "through in one horizon"
        )
    if balance is not None and balance <= (position.keep or 0):
        raise InputError(
            f"a paper balance of {amount_in_words(balance, config)} leaves nothing to convert"
            + (" beyond the reserve" if position.keep else "")
        )


def _moment(text: str) -> datetime:
    try:
        moment = read_moment(text)
    except ValueError as error:
        raise InputError(f"[horizon] end: {error}") from None
    assert isinstance(moment, datetime)
    if not 1900 <= moment.year < 2200:
        raise InputError("[horizon] end must be between the years 1900 and 2200")
    return moment


def _deadline(end: str, at: str | None, zone: str | None) -> datetime:
    """The moment that a date, a time of day and a zone name.

    A config's `end` holds an offset and no zone, so the zone's rules for that day are applied here.
    """
    moment = _moment(end)
    if at is not None and not is_a_date_alone(end):
        raise InputError(f"--end {excerpt(end)} has a time of day already, so --at has no use")
    if has_its_own_zone(end):
        if zone is not None:
            raise InputError(f"--end {excerpt(end)} has a time zone already, so --timezone has no use")
        return moment
    daily = parse_config({"horizon": given(every="day", at="00:00" if at is None else at, timezone=zone)})
    clock = daily.horizon.deadlines
    assert clock
    local = moment.replace(tzinfo=clock.zone) + timedelta(seconds=clock.second)
    return local.replace(tzinfo=timezone(local.utcoffset() or timedelta()))
