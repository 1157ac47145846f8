"""What live trading needs: keys with the right rights, a balance, a cap that fits, and a book that is deep enough."""

import contextlib
import functools
import math
import os
from decimal import Decimal
from typing import TYPE_CHECKING

from agent.check.capture import Capture
from agent.check.finding import Finding, found
from agent.config import Config
from agent.core.errors import OtaError
from agent.core.money import ZERO, plain, readable
from agent.core.times import NEVER
from agent.executor import preflight
from agent.executor.exchange import ExchangeError, KeyRefusal, Throttled
from agent.executor.risk import TradingLimit
from agent.journal.store import SqliteJournal

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

FULL_PAGE = 500  # a book with this many levels on a side may go on beyond them
_NEED_KEYS = ("rights", "balance", "fee", "depth")


def wants_live(config: Config) -> bool:
    settings = config.executor
    named = settings.max_quantity or settings.api_url or settings.sandbox or settings.key_file
    return bool(named or os.environ.get(settings.key_env))


async def check_account(config: Config, capture: Capture) -> list[Finding]:
    market, settings = config.market, config.executor
    if not wants_live(config):
        advice = f"To trade live, set [executor] max_quantity, {settings.key_env} and {settings.secret_env}"
        return [found("keys", "skipped", "Not tried, since nothing is set up for live trading", advice)]
    cap = _check_cap(config, None if config.position.from_balance else config.position.quantity)
    if (market.ws_url or market.rest_url) and not (settings.api_url or settings.sandbox):
        cause = "Not tried: [market] names its own addresses, and [executor] api_url is not set"
        return [found("keys", "skipped", cause, "`ota execute --check` tries them on the real exchange"), cap]
    try:
        from agent.executor.exchanges import open_exchange

        async with open_exchange(market, settings) as exchange:
            exchange.api.on_answer = functools.partial(capture.of_account, mask=exchange.api.without_secrets)
            findings, quantity = await _check_exchange(config, exchange)
            return [*findings, cap if quantity is None else _check_cap(config, quantity)]
    except OtaError as error:
        return [found("keys", "failed", error), *_not_tried(), cap]


def _not_tried() -> list[Finding]:
    return [found(name, "skipped", "Not tried, since the check of the keys has failed") for name in _NEED_KEYS]


async def _check_exchange(config: Config, exchange: "Adapter") -> tuple[list[Finding], Decimal | None]:
    """The findings about the exchange, and the quantity of a horizon that opened now, if the balance could be read."""
    try:
        await preflight.read_limits(config, exchange.limits, None)
        preflight.require_right_clock(exchange)
    except OtaError as error:
        return [found("keys", "failed", f"They cannot be tried yet: {error}"), *_not_tried()], None
    try:
        free = await exchange.balance(config.units[0])
    except ExchangeError as error:
        settings = config.executor
        advice = f"Check {settings.key_env} and {settings.secret_env}. The key needs {exchange.rights_needed}"
        if isinstance(error, KeyRefusal) or not (exchange.status or isinstance(error, Throttled)):
            return [found("keys", "failed", error, advice), *_not_tried()], None
        advice = "That need not be the keys' fault. Unless the exchange is closed to you, wait and run this again"
        return [found("keys", "failed", error, advice), *_not_tried()], None
    fee, position = await preflight.read_fee(exchange), config.position
    quantity = max(ZERO, free - (position.keep or ZERO)) if position.from_balance else position.quantity
    return [
        found("keys", "ok", f"They are accepted by {exchange.name}"),
        await _check_rights(config, exchange),
        _check_balance(config, free, exchange.known_fee),
        found("fee", "warning" if exchange.known_fee is None else "ok", f"The account's fee: {fee}"),
        await _check_depth(config, exchange, min(quantity, config.orders.max_order or quantity)),
    ], quantity


async def _check_rights(config: Config, exchange: "Adapter") -> Finding:
    try:
        sight = await exchange.check_sight()
        notes = await preflight.check_rights(config, exchange)
    except ExchangeError as error:
        return found("rights", "failed", error)
    warnings = sight, preflight.absent_after_warning(config, exchange)
    doubtful = any(warnings) or any(note.startswith("warning") for note in notes)
    return found("rights", "warning" if doubtful else "ok", *(note.split(": ", 1)[1] for note in notes), *warnings)


def _check_balance(config: Config, free: Decimal, fee: Decimal | None) -> Finding:
    unit, needed = config.units[0], _still_to_convert(config)
    if config.position.from_balance:
        over = max(ZERO, free - (config.position.keep or ZERO))
        return found(
            "balance", "ok", f"The account has {plain(free)} {unit} free, and {plain(over)} of it is over the reserve"
        )
    said = f"The account has {plain(free)} {unit} free, and {plain(needed)} is to be converted"
    if free < needed:
        return found("balance", "failed", said, f"Pay in {plain(needed - free)} {unit}, or lower [position] quantity")
    if config.buying and not config.position.fee_included and free < needed * (1 + (fee or ZERO)):
        return found("balance", "warning", said, "The fee comes on top of that, so the last order will be cut down")
    return found("balance", "ok", said)


def _still_to_convert(config: Config) -> Decimal:
    """The position, or what is left of it while horizons are under way."""
    with contextlib.suppress(OtaError, OSError):
        if config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
                state = journal.state
            horizons = [each for each in state.horizons if each.unit == config.units[0] and not each.given_up]
            if horizons and state.mode != "paper":
                return sum((each.quantity - each.confirmed for each in horizons), ZERO)
    return config.position.quantity


def _check_cap(config: Config, quantity: Decimal | None) -> Finding:
    cap, unit = config.executor.max_quantity, config.units[0]
    if not quantity:
        advice = "It should be twice the most that a horizon will convert"
        if cap is None:
            return found("cap", "failed", "Live trading needs a cap in [executor] max_quantity", advice)
        return found(
            "cap", "warning", f"The cap is {plain(cap)} {unit}, and there is no balance to compare it with", advice
        )
    horizons = 1
    if config.horizon.repeats and (period_us := TradingLimit.of(config).period_us) != NEVER:
        horizons = math.ceil(period_us / (config.horizon.cycle_us or period_us))
    # A period can hold the end of one horizon and the start of another.
    least, enough = quantity * horizons, quantity * (horizons + config.horizon.repeats)
    advice = f'Set [executor] max_quantity = "{plain(enough)}"'
    if cap is None:
        return found("cap", "failed", "Live trading needs a cap", advice)
    said = f"The cap is {plain(cap)} {unit}, and the position {plain(quantity)}"
    if cap < least:
        return found("cap", "failed", said, "Not all of it could be converted", advice)
    if cap < enough:
        return found("cap", "warning", said, "After a late sale, the next horizon's early orders would be cut", advice)
    return found("cap", "ok", said)


async def _check_depth(config: Config, exchange: "Adapter", largest: Decimal) -> Finding:
    """Checks that the book takes the largest order within the collar.

    Without max_order, the `largest` order is the whole position, which a deadline can order at once.
    """
    buying, collar, unit = config.buying, config.executor.collar, config.units[0]
    try:
        side = (await exchange.depth())[buying]
    except ExchangeError as error:
        return found("depth", "warning", f"The book could not be read: {error}", "Look at it on the exchange's site")
    near = [(price, amount) for price, amount in side if abs(price - side[0][0]) <= collar * side[0][0]]
    offered = sum((amount * price if buying else amount for price, amount in near), ZERO)
    said = (
        f"The book takes {readable(float(offered))} {unit} within the collar of {plain(collar * 100)}%, and the "
        f"largest order is {plain(largest)}"
    )
    if offered >= largest:
        return found("depth", "ok", said)
    if len(near) == len(side) >= FULL_PAGE:
        return found("depth", "warning", said, f"The book goes on beyond the {len(side)} levels that were read")
    advice = "Choose a deeper market or a smaller position, set [orders] max_order, or raise [executor] collar"
    return found("depth", "failed", said, "The rest would wait past the deadline", advice)
