"""What live trading needs: keys with the right rights, a balance, a cap that fits, and a book that is deep enough."""

import contextlib
import functools
import math
import os
from collections.abc import Hashable, Sequence
from decimal import ROUND_FLOOR, Decimal
from typing import TYPE_CHECKING

from agent.check.capture import Capture
from agent.check.finding import Finding, found
from agent.check.resting import check_fee, check_resting, check_resting_on_paper
from agent.check.shared import Shared
from agent.config import Config
from agent.core.currencies import Money
from agent.core.errors import OtaError
from agent.core.horizon import Horizon
from agent.core.money import ZERO, amount_held, amount_needed, figure, plain, readable
from agent.core.target import SECURING_MARGIN
from agent.core.terms import CASH_STEP
from agent.core.times import NEVER
from agent.executor import preflight
from agent.executor.exchange import ClockRefusal, ExchangeError, KeyRefusal, Throttled
from agent.executor.risk import TradingLimit
from agent.journal.store import SqliteJournal
from agent.mqtt.settings import read_secret

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

FULL_PAGE = 500  # a book with this many levels on a side may go on beyond them
_NEED_KEYS = ("rights", "balance", "fee", "depth")


def wants_live(config: Config) -> bool:
    settings = config.executor
    named = settings.max_quantity or settings.api_url or settings.sandbox or settings.key_file
    return bool(named or os.environ.get(settings.key_env))


def why_keys_are_not_tried(config: Config) -> str | None:
    """Why the account is sent no request, if it is not. A config with a feed of its own may not mean the real one."""
    market, settings = config.market, config.executor
    if not wants_live(config):
        return "nothing is set up for live trading"
    if (market.ws_url or market.rest_url) and not (settings.api_url or settings.sandbox):
        return "[market] names its own addresses, and [executor] api_url is not set"
    return None


async def check_account(config: Config, capture: Capture, shared: Shared | None = None) -> list[Finding]:
    if shared is None:
        async with Shared([config]) as own:
            return await check_account(config, capture, own)
    market, settings = config.market, config.executor
    not_tried = why_keys_are_not_tried(config)
    if not wants_live(config):
        advice = f"To trade live, set [executor] max_quantity, {settings.key_env} and {settings.secret_env}"
        return [
            found("keys", "skipped", f"Not tried, since {not_tried}", advice),
            *check_resting_on_paper(config),
        ]
    cap = _check_cap(config, None if config.position.from_balance else config.position.quantity)
    if not_tried:
        cause = f"Not tried: {not_tried}"
        return [found("keys", "skipped", cause, "`ota execute --check` tries them on the real exchange"), cap]
    try:
        key = _key_of(config)
        account = await shared.once(key, lambda: _open(config, capture, shared))
        async with shared.turns[key]:  # so that nonces arrive in order, and the last reply's status is our own
            exchange = shared.keep((key, market.symbol), lambda: account.for_market(market.symbol))
            findings, quantity = await _check_exchange(config, exchange, key, shared)
        return [*findings, cap if quantity is None else _check_cap(config, quantity)]
    except OtaError as error:
        return [found("keys", "failed", error), *_not_tried(), cap]


def checked_market(config: Config, shared: Shared) -> "Adapter | None":
    """The adapter that the check of the account has used, if it has got so far."""
    with contextlib.suppress(OtaError):
        return shared.keep((_key_of(config), config.market.symbol), lambda: None)
    return None


def _key_of(config: Config) -> Hashable:
    """What is equal for configs that use one key on one exchange, under whatever names. It is never shown."""
    settings = config.executor
    secrets = read_secret(settings.key_env, settings.key_file), read_secret(settings.secret_env, settings.secret_file)
    key, secret = ((each or "").strip() for each in secrets)
    names = None if key and secret else (settings.key_env, settings.secret_env)
    return config.market.venue, settings.api_url, settings.sandbox, key, secret, names


async def _open(config: Config, capture: Capture, shared: Shared) -> "Adapter":
    from agent.executor.exchanges import open_exchange

    exchange = await shared.enter_async_context(
        open_exchange(config.market, config.executor, config.agent.journal_path.parent)
    )
    exchange.api.on_answer = functools.partial(capture.of_account, mask=exchange.api.without_secrets)
    return exchange


def _by_balance(configs: Sequence[Config]) -> dict[Hashable, list[Config]]:
    """The live positions, by their key and the currency that they give."""
    groups: dict[Hashable, list[Config]] = {}
    for config in filter(wants_live, configs):
        with contextlib.suppress(OtaError):  # its own check says what is wrong with its key
            groups.setdefault((_key_of(config), config.units.given), []).append(config)
    return groups


def _not_tried() -> list[Finding]:
    return [found(name, "skipped", "Not tried, since the check of the keys has failed") for name in _NEED_KEYS]


async def _check_exchange(
    config: Config, exchange: "Adapter", key: Hashable, shared: Shared
) -> tuple[list[Finding], Decimal | None]:
    """The findings about the exchange, and the quantity of a horizon that opened now, if the balance could be read."""
    symbol, unit = config.market.symbol, config.units.given
    refusals: list[Finding] = shared.keep((key, "refusals"), list)  # a key that is refused is not tried again
    if refusals:
        return [*refusals, *_not_tried()], None
    try:
        await shared.once((key, "limits", symbol), lambda: preflight.read_limits(config, exchange.limits, None))
        preflight.require_right_clock(exchange)
    except OtaError as error:
        return [found("keys", "failed", f"They cannot be tried yet: {error}"), *_not_tried()], None
    try:
        free, _, aside = await shared.once((key, "balance", unit), lambda: exchange.funds(unit))
    except ExchangeError as error:
        settings = config.executor
        advice = f"Check {settings.key_env} and {settings.secret_env}. The key needs {exchange.rights_needed}"
        if not isinstance(error, KeyRefusal) and (exchange.status or isinstance(error, Throttled)):
            advice = "That need not be the keys' fault. Unless the exchange is closed to you, wait and run this again"
        if isinstance(error, ClockRefusal) or exchange.status == 451:  # it says itself what to do
            advice = ""
        refusals.append(found("keys", "failed", error, advice))
        return [*refusals, *_not_tried()], None
    fee, position = await shared.once((key, "fee", symbol), lambda: preflight.read_fee(exchange)), config.position
    quantity = max(ZERO, free - (position.keep or ZERO)) * config.share if position.from_balance else position.quantity
    together = shared.keep("balances", lambda: _by_balance(shared.configs))[key, unit]
    price = await _price(config, exchange, key, shared)
    cash = quantity if config.buying else quantity * price
    if position.target and price:  # only what it takes is converted
        cash = min(cash, position.target * (price if config.buying else 1))
    largest = cash if config.buying else cash / price if position.target and price else quantity
    return [
        found("keys", "ok", f"They are accepted by {exchange.name}"),
        await shared.once((key, "rights", config.executor.absent_after), lambda: _check_rights(config, exchange)),
        shared.keep((key, "verdict", unit), lambda: _check_balance(together, free, exchange.known_fee)),
        *([found("set aside", "warning", f"Another {aside}, and cannot trade until you move it")] if aside else []),
        *_check_target(config, min(quantity, free), price),
        check_fee(config, exchange, fee, cash, price),
        *check_resting(config, exchange, cash, price),
        await _check_depth(config, exchange, min(largest, config.orders.max_order or largest), key, shared),
    ], quantity


async def _price(config: Config, exchange: "Adapter", key: Hashable, shared: Shared) -> Decimal:
    """The best bid, or 0 if the book gives none."""
    with contextlib.suppress(ExchangeError, IndexError):  # the check of the depth tells of that
        bids, _ = await shared.once((key, "book", config.market.symbol), exchange.depth)
        return bids[0][0]
    return ZERO


async def _check_rights(config: Config, exchange: "Adapter") -> Finding:
    try:
        sight = await exchange.check_sight()
        notes = await preflight.check_rights(config, exchange)
    except ExchangeError as error:
        return found("rights", "failed", error)
    warnings = sight, preflight.absent_after_warning(config, exchange)
    doubtful = any(warnings) or any(note.startswith("warning") for note in notes)
    return found("rights", "warning" if doubtful else "ok", *(note.split(": ", 1)[1] for note in notes), *warnings)


def _check_balance(configs: Sequence[Config], free: Decimal, fee: Decimal | None) -> Finding:
    """Compares a balance with what all the positions that draw on it need."""
    unit, reserve = configs[0].units.given, max(each.position.keep or ZERO for each in configs)
    stated = [(each, _still_to_convert(each)) for each in configs if not each.position.reads_balance]
    needed, has = sum((quantity for _, quantity in stated), ZERO), f"The account has {amount_held(free, unit)} free"
    said = f"{has}, and {figure(needed, unit)} is to be converted" + f" by {len(stated)} positions together" * (
        len(stated) > 1
    )
    if free < needed:
        advice = f"Pay in {amount_needed(needed - free, unit)}, or lower [position] quantity"
        return found("balance", "failed", said, advice)
    if stated and free - needed < reserve:
        problem = (
            f"That would leave less than the reserve of {figure(reserve, unit)} {unit} that another position keeps"
        )
        return found(
            "balance", "failed", said, problem, f"Pay in {amount_needed(needed + reserve - free, unit)}, or lower one"
        )
    on_top = sum((quantity for each, quantity in stated if each.buying and not each.position.fee_included), ZERO)
    if stated and free - reserve < needed + on_top * (fee or ZERO):
        return found("balance", "warning", said, "The fee comes on top of that, so the last order will be cut down")
    if not (shares := sum(each.share for each in configs if each.position.from_balance)):
        return found("balance", "ok", said if stated else has)
    over = figure(max(ZERO, free - needed - reserve), unit, ROUND_FLOOR)
    said = f"{said}. Of the rest, {over} is" if stated else f"{has}, and {over} of it is"
    if shares > 1:
        problem = "Several configs each take the whole balance, and it can be converted only once"
        return found(
            "balance", "warning", f"{said} over the reserve", problem, "To share cash out, use [position] split"
        )
    return found("balance", "ok", f"{said} over the reserve")


def _check_target(config: Config, held: Decimal, price: Decimal) -> list[Finding]:
    """Compares a target with what may be given for it, at the present price. Once a horizon is open, the agent does."""
    if not ((target := config.position.target) and price) or _under_way(config):
        return []
    (given, obtained), needed = config.units, target * price if config.buying else target / price
    about = Money(Decimal(f"{needed:.4g}"), given)
    said = f"{Money(target, obtained)} takes about {about} now, and {Money(held, given)} can be given"
    if held < needed * Decimal(SECURING_MARGIN):
        advice = "All of it would go at once, and may miss the target. Hold more, or raise quantity"
        return [found("target", "failed", said, advice)]
    return [found("target", "ok", said, "`ota plan --today` says how much to hold for a price that moves")]


def _under_way(config: Config) -> list[Horizon]:
    with contextlib.suppress(OtaError, OSError):
        if config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
                state = journal.state
            if state.mode != "paper":
                return [each for each in state.horizons if each.unit == config.units.given and not each.given_up]
    return []


def _still_to_convert(config: Config) -> Decimal:
    """The position, or what is left of it while horizons are under way."""
    horizons = _under_way(config)
    return sum((each.remaining().amount for each in horizons), ZERO) if horizons else config.position.quantity


def _check_cap(config: Config, quantity: Decimal | None) -> Finding:
    cap, unit = config.executor.max_quantity, config.units.given
    if not quantity:
        advice = "It should be twice the most that a horizon will convert"
        if cap is None:
            return found("cap", "failed", "Live trading needs a cap in [executor] max_quantity", advice)
        return found(
            "cap",
            "warning",
            f"The cap is {figure(cap, unit)} {unit}, and there is no balance to compare it with",
            advice,
        )
    horizons = 1
    if config.horizon.repeats and (period_us := TradingLimit.of(config).period_us) != NEVER:
        horizons = math.ceil(period_us / (config.horizon.cycle_us or period_us))
    # A period can hold the end of one horizon and the start of another.
    least, enough = quantity * horizons, quantity * (horizons + config.horizon.repeats)
    in_file = math.ceil(enough / config.share / CASH_STEP) * CASH_STEP if config.basket else enough
    advice = f'Set [executor] max_quantity = "{plain(in_file)}"' + ", which the parts share" * bool(config.basket)
    if cap is None:
        return found("cap", "failed", "Live trading needs a cap", advice)
    said = f"The cap is {figure(cap, unit)} {unit}, and the position {figure(quantity, unit)}"
    if any(each.configured_quantity not in (None, config.position.quantity) for each in _under_way(config)):
        said += ". A horizon that began under an earlier quantity keeps its earlier cap"
    if cap < least:
        return found("cap", "failed", said, "Not all of it could be converted", advice)
    if config.position.carry and not config.position.from_balance and cap <= least:
        return found("cap", "warning", said, "That leaves no room for what is carried over", advice)
    if cap < enough:
        return found("cap", "warning", said, "After a late sale, the next horizon's early orders would be cut", advice)
    return found("cap", "ok", said)


async def _check_depth(config: Config, exchange: "Adapter", largest: Decimal, key: Hashable, shared: Shared) -> Finding:
    """Checks that the book takes the largest order within the collar.

    Without max_order, the `largest` order is the whole position, which a deadline can order at once.
    """
    buying, collar, unit = config.buying, config.executor.collar, config.units.given
    try:
        side = (await shared.once((key, "book", config.market.symbol), exchange.depth))[buying]
    except ExchangeError as error:
        return found("depth", "warning", f"The book could not be read: {error}", "Look at it on the exchange's site")
    near = [(price, amount) for price, amount in side if abs(price - side[0][0]) <= collar * side[0][0]]
    offered = sum((amount * price if buying else amount for price, amount in near), ZERO)
    said = (
        f"The book takes {readable(float(offered))} {unit} within the collar of {plain(collar * 100)}%, and the "
        f"largest order is {figure(largest, unit)}"
    )
    if offered >= largest:
        return found("depth", "ok", said)
    if len(near) == len(side) >= FULL_PAGE:
        return found("depth", "warning", said, f"The book goes on beyond the {len(side)} levels that were read")
    advice = "Choose a deeper market or a smaller position, set [orders] max_order, or raise [executor] collar"
    return found("depth", "failed", said, "The rest would wait past the deadline", advice)
