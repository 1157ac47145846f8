"""Preflight: what is asked of the exchange and of the journals before an executor trades. Nothing here places an order.

A first start is refused for whatever would keep it from trading. Once a position has begun it has deadlines to keep, so
what may pass only warns or is waited for.
"""

import asyncio
import contextlib
import math
import re
import uuid
from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.core.horizon import Horizon
from agent.core.limits import Limits
from agent.core.modes import TradeMode, in_words, is_more_real
from agent.core.money import ZERO, amount_held, figure, plain
from agent.core.terms import BALANCE
from agent.core.times import NEVER, SECOND, iso, parse_duration
from agent.executor.evidence import least_absent_s
from agent.executor.exchange import ExchangeError, HistoryWithheld, KeyRefusal, OrderRequest, Refusal, Throttled
from agent.executor.gateway import PositionGateway
from agent.executor.journal import PAPER, ExecutorJournal, mode_of
from agent.executor.risk import TradingLimit, stored_limits
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.plumbing.backoff import backoff_s
from agent.plumbing.clock import WallClock
from agent.plumbing.jitter import JITTER
from agent.venues.minimums import assumed_limits

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MAX_SKEW_S = 3
TRIED_ANYWAY = ". Orders are tried all the same"
TRIAL_DISTANCE = Decimal("0.1")  # from the market, so that a trial order could not fill even if it were placed
T = TypeVar("T")
_NO_SUCH_MARKET = r"(?i)invalid ?symbol|unknown asset pair|-1121|product.{0,40}not (found|valid)|valid symbol|ProductID"


class Note(NamedTuple):
    """One thing that a start has found. A problem is something that would have stopped a first start."""

    kind: Literal["market", "clock", "keys", "balance", "fee", "rights", "advice", "warning", "problem"]
    text: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}"


def require_cap(config: Config) -> None:
    if config.executor.max_quantity is None:
        raise InputError(
            "live trading needs a cap: set [executor] max_quantity, the most that it may convert in a period"
        )


def has_served(journal: ExecutorJournal, place: str, symbol: str) -> bool:
    """Whether an executor with this journal has got through a start for that market."""
    return any(limit.symbol == symbol for limit in stored_limits(journal, place))


async def look_around(
    config: Config, exchange: "Adapter", known: Limits | None = None, patient: bool = False, has_begun: bool = False
) -> tuple[Limits, list[Note]]:
    """The market's limits, and what was found. A first start raises if trading could not work.

    `known` are the limits to go on with if the exchange will not give them. A `patient` start goes by the exchange's
    time if ours is wrong, and waits for an exchange that is busy.
    """
    limits, market_notes = await read_limits(
        config, lambda: _when_allowed(exchange, exchange.limits, patient), known, has_begun
    )
    if abs(exchange.skew_s) > MAX_SKEW_S:
        await exchange.read_time()  # a second reading, before anything is signed by it
    if not patient:
        require_right_clock(exchange)

    async def balance_note() -> Note:
        unit, position = config.units.given, config.position
        free, _, aside = await _when_open(exchange, lambda: exchange.funds(unit), patient, has_begun)
        is_short = not position.from_balance and free < position.quantity
        shortage = f", less than the position of {figure(position.quantity, unit)}" if is_short else ""
        return Note(
            "balance", amount_held(free, unit) + shortage + f". Another {aside}, and cannot trade" * bool(aside)
        )

    try:
        notes = [Note("keys", "accepted"), await balance_note()]
    except Refusal as refusal:
        if not has_begun:
            raise
        notes = [Note("problem", f"the balance could not be read ({refusal}){TRIED_ANYWAY}")]
    if not patient:
        require_right_clock(exchange)
    notes.append(Note("fee", await read_fee(exchange)))
    try:
        if warning := await _when_allowed(exchange, exchange.check_sight, patient):
            notes.append(Note("warning", warning))
    except ExchangeError as error:
        if not (has_begun or isinstance(error, Throttled)):
            raise
        text = f"the key's settings could not be checked ({error})"
        notes.append(Note("warning" if isinstance(error, Throttled) else "problem", text))
    if warning := absent_after_warning(config, exchange):
        notes.append(Note("warning", warning))
    notes += [Note("advice", advice) for advice in advise(config, limits)]
    clock_note = Note("clock", clock_problem(exchange) or f"within {MAX_SKEW_S} s of the exchange's")
    return limits, [*market_notes, clock_note, *notes]


async def _when_allowed(exchange: "Adapter", request: Callable[[], Awaitable[T]], patient: bool) -> T:
    """Makes a request. A `patient` start sits out a ban, since ending and being started again would lengthen it."""
    while True:
        try:
            return await request()
        except Throttled:
            if not (patient and (wait_s := exchange.api.limiter.told_s)):
                raise
            structlog.get_logger().warning("exchange_asks_to_wait", seconds=round(wait_s))
            await asyncio.sleep(wait_s)


async def _when_open(exchange: "Adapter", request: Callable[[], Awaitable[T]], patient: bool, has_begun: bool) -> T:
    """Makes a request. A `patient` start waits out an exchange that is busy or in maintenance, and a position that has
    begun also one that cannot be reached, as after a reboot."""
    waits = backoff_s(1, 10, JITTER)
    while True:
        try:
            return await _when_allowed(exchange, request, patient)
        except ExchangeError as error:
            will_pass = isinstance(error, Throttled) or not isinstance(error, Refusal)
            if not (will_pass and (has_begun or (patient and exchange.status))):
                raise
            structlog.get_logger().warning("exchange_not_ready", cause=str(error))
        await asyncio.sleep(next(waits))


async def read_limits(
    config: Config, request: Callable[[], Awaitable[Limits]], known: Limits | None, has_begun: bool = False
) -> tuple[Limits, list[Note]]:
    """The limits to go by, and what was found. Only a first start is refused for a market that the exchange denies."""
    market = config.market
    try:
        limits = await request()
    except ExchangeError as error:
        is_denied = isinstance(error, Refusal) and re.search(_NO_SUCH_MARKET, str(error))
        if is_denied and not has_begun:
            raise InputError(f"{market.venue} has no market {market.symbol}; check [market] symbol. {error}") from None
        limits, source = known or assumed_limits(market), "those that it gave last" if known else "the config's"
        notes = [Note("market", f"its limits could not be read ({error}). Going on with {source}: {limits}")]
        if is_denied:
            denial = f"{market.venue} says that it has no market {market.symbol}{TRIED_ANYWAY}"
            notes.append(Note("problem", denial))
        return limits, notes
    return limits, [Note("market", str(limits))]


async def read_fee(exchange: "Adapter") -> str:
    try:
        fee = await exchange.fee()
    except ExchangeError as error:
        return f"it could not be read ({error}). Going on without it"
    if fee is None:
        return "not known"
    maker = exchange.known_maker_fee
    return f"{plain(fee * 100)}% of each trade" + (
        "" if maker is None else f" as a taker, and {plain(maker * 100)}% as a maker"
    )


def clock_problem(exchange: "Adapter") -> str | None:
    if abs(skew_s := exchange.skew_s) <= MAX_SKEW_S:
        return None
    way = "ahead of" if skew_s > 0 else "behind"
    return f"this machine's clock is {abs(skew_s):.0f} s {way} the exchange's; set it right"


def require_right_clock(exchange: "Adapter") -> None:
    if problem := clock_problem(exchange):
        raise OtaError(problem)


def absent_after_warning(config: Config, exchange: "Adapter") -> str | None:
    least_s = least_absent_s(exchange.request_lifetime_s)
    if parse_duration(config.executor.absent_after) >= least_s * SECOND:
        return None
    return (
        f"[executor] absent_after is raised to {least_s:g} s, since a request can still reach {exchange.name} "
        f"{exchange.request_lifetime_s:g} s after it was signed, and its order would then be placed twice"
    )


def advise(config: Config, limits: Limits) -> list[str]:
    advice, step = [], plain(limits.step)
    if "market.lot_size" in config.stated and config.market.lot_size % limits.step:
        advice.append(f'remove [market] lot_size, or set it to "{step}"; otherwise every order is rounded down')
    elif config.is_off_step(limits.step):
        advice.append(f"make [position] quantity a multiple of {step}; otherwise every order is rounded down")
    if config.orders.settlement != "confirmed":
        advice.append('set [orders] settlement = "confirmed", or an order that is lost is never given again')
        if config.orders.resting:
            advice.append('no order rests until [orders] settlement is "confirmed"')
    return advice


async def check_rights(config: Config, exchange: "Adapter", is_start: bool = False) -> list[str]:
    """Raises KeyRefusal if the key cannot trade, or cannot look an order up. A start takes the exchange's word for the
    latter, since its first order needs the rate limit."""
    advice = f"Give the key {exchange.rights_needed}"
    rights = await exchange.rights(await _trial_order(config, exchange))
    if rights.trade is False:
        raise KeyRefusal(f"the key cannot trade: {rights.why}. {advice}")
    if rights.barred:
        raise KeyRefusal(
            f"this account cannot trade {config.market.symbol}: {rights.barred}. Choose a pair that you can trade on "
            "the exchange's own site, or accept there what it asks of you"
        )
    try:
        if not (is_start and rights.look_up):
            await exchange.look_up(str(uuid.uuid4()), None, WallClock().now_us() - SECOND)
    except KeyRefusal as refusal:
        cure = "" if isinstance(refusal, HistoryWithheld) else f". {advice}"
        raise KeyRefusal(f"the key cannot look orders up: {refusal}{cure}") from None
    except ExchangeError as error:
        notes = [f"warning: it is not known whether the key can look orders up ({error})"]
    else:
        notes = ["rights: the key can look orders up" + (" and trade" if rights.trade else "")]
    if rights.trade is None:
        notes.append(
            f"warning: {exchange.name} would not say whether the key can trade. It needs {exchange.rights_needed}"
        )
    if rights.doubt:
        notes.append(f"warning: {rights.doubt}")
    if rights.cancel is False and config.orders.resting:
        notes.append(f"warning: the key lacks the right to cancel, which resting orders need. {advice}")
    if rights.withdraw:
        notes.append("warning: the key can withdraw, which is never needed. Make one that cannot")
    elif rights.withdraw is None:
        notes.append(f"warning: {exchange.name} would not say whether the key can withdraw. Make sure that it cannot")
    return notes


async def rights_notes(config: Config, exchange: "Adapter", has_begun: bool) -> list[Note]:
    """What `check_rights` finds. Beside positions that have begun, a key that cannot trade is only a problem."""
    try:
        found = await check_rights(config, exchange, is_start=True)
    except KeyRefusal as refusal:
        if not has_begun:
            raise
        return [Note("problem", str(refusal))]
    return [
        Note("warning" if kind == "warning" else "rights", text)
        for kind, text in (each.split(": ", 1) for each in found)
    ]


async def _trial_order(config: Config, exchange: "Adapter") -> OrderRequest:
    """About the smallest order, at a price that nobody would take."""
    market = config.market
    limits = exchange.known_limits or assumed_limits(market)
    try:
        bid, ask = await exchange.top_of_book()
        price = bid * (1 - TRIAL_DISTANCE) if config.buying else ask * (1 + TRIAL_DISTANCE)
    except ExchangeError:
        price = ZERO
    price_step = limits.price_step or Decimal("0.1")
    price = math.ceil((price or (price_step if config.buying else 10**9)) / price_step) * price_step
    return OrderRequest(str(uuid.uuid4()), config.position.side, smallest_amount(limits, price), price)


def smallest_amount(limits: Limits, price: Decimal) -> Decimal:
    """The fewest coins that the market takes in an order at this price."""
    return math.ceil(max(limits.min_quantity, limits.min_notional / price, limits.step) / limits.step) * limits.step


def check_ready(gateway: PositionGateway) -> None:
    """Raises InputError, with what to do, if starting would leave an order or a horizon in the wrong hands."""
    journal = gateway.journal
    unfinished = [record for record in journal.unfinished() if record.place != gateway.place]
    if others := {record.place for record in unfinished} - {PAPER}:
        raise InputError(
            f"orders on {', '.join(others)} are still unresolved; run the executor there until they are, "
            "or enter them with --resolve"
        )
    for place in journal.places_traded():
        if is_more_real(mode_of(place), gateway.mode):
            raise traded_more_really(mode_of(place), gateway.mode)
    horizons = _agents_horizons(gateway)
    if any(_fits(gateway.risk.current, horizon) for horizon in horizons):
        gateway.risk.store()  # or with horizons from two configs, each config would be refused for the other's
    for horizon in horizons:
        _check_permission(gateway, horizon)
    for record in unfinished:
        gateway.finish(record, reason="it was still waiting on paper when real trading began")
    gateway.risk.store()


def traded_more_really(before: TradeMode, now: TradeMode) -> InputError:
    return InputError(
        f"this position has traded {in_words(before)}, so fills {in_words(now)} cannot settle it. Start the executor "
        "as before, with --live. To practise, use a config with another [agent] id."
    )


def _agents_horizons(gateway: PositionGateway) -> list[Horizon]:
    """Those with something left to convert, if the agent's journal is on this machine and we may read it."""
    path = gateway.config.agent.journal_path
    with contextlib.suppress(JournalError, OSError):
        if path.exists():
            with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
                horizons = journal.state.horizons
            return [each for each in horizons if not each.given_up and (each.reported[0] < each.lots)]
    return []


def _stated(horizon: Horizon) -> Decimal:
    """The quantity in the config that it began under."""
    return horizon.configured_quantity or BALANCE


def _fits(limit: TradingLimit, horizon: Horizon) -> bool:
    left = horizon.remaining().amount
    has_room = _stated(horizon) == limit.quantity or limit.cap is None or left <= limit.cap
    return has_room and (horizon.symbol, "buy" if horizon.buying else "sell") == (limit.symbol, limit.side)


def _check_permission(gateway: PositionGateway, horizon: Horizon) -> None:
    """A horizon from an earlier config is served if this executor ran under that config too. Otherwise its owner has
    never allowed those trades, and is asked."""
    risk, side = gateway.risk, "buy" if horizon.buying else "sell"
    if risk.earlier_for(horizon.symbol, side, _stated(horizon), horizon.start_us) or _fits(risk.current, horizon):
        return
    if gateway.mode == "paper":
        return risk.allow([TradingLimit(horizon.symbol, side, _stated(horizon), None, NEVER, horizon.start_us + 1)])
    raise InputError(
        f"the agent has a horizon from an earlier config, to {side} {horizon.symbol} for "
        f"{figure(horizon.quantity, horizon.unit)} {horizon.unit} by {iso(horizon.end_us)}, and this config does not "
        "allow that. To have it converted, start the executor once with the earlier [position], symbol and "
        "max_quantity; it then remembers them for that horizon. To drop it, run `ota ctl cancel`, or `ota ctl abandon` "
        "once it has ended, or use another [agent] id."
    )
