"""What the supervisor reads in the journals: whether the position has begun, and how a single horizon has ended."""

import contextlib
import os

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.core.events import failure_in_words, towards_target
from agent.core.modes import PRETEND, TradeMode, in_words, is_more_real
from agent.core.money import amount, exact, readable
from agent.core.outputs import Order, Result
from agent.core.state import State
from agent.daemon import refusals
from agent.executor.journal import ExecutorJournal
from agent.executor.main import place_of
from agent.executor.preflight import has_served
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.mqtt.topics import Topics, order_id
from agent.notify.templates import brought
from agent.output.resting import saving_in_words
from agent.output.trades import Tally
from agent.reports.records import read_records
from agent.reports.statement import results_of
from agent.runtime.proceeds import ProceedsCache


def mode_of(config: Config, live: bool) -> TradeMode:
    if not live:
        return "paper"
    return "sandbox" if config.executor.sandbox else "live"


def has_begun(config: Config, live: bool) -> bool:
    """Whether the position has begun by the daemon's rule, with an executor of this kind. Practice does not make a real
    start a later one."""
    if not os.path.exists(path := config.agent.journal_path):
        return False
    try:
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            if not refusals.has_begun(journal, config.terms):
                return False
        state = journal.state
        if not live or not is_more_real(mode_of(config, live), state.mode) or state.mode == "exchange":
            return True
        return state.first_executor is not None and state.mode != "sandbox" and _has_served(config)
    except JournalError:  # the part that owns the journal says what is wrong with it
        return False


def is_readable(config: Config) -> bool:
    """Whether the agent's journal can be read, if there is one."""
    with contextlib.suppress(JournalError):
        return bool(_read(config))
    return False


def require_not_real(config: Config) -> None:
    """Refuses a start on paper for a position that has run on an exchange. The executor alone refuses it only once
    something has traded there."""
    with contextlib.suppress(JournalError):
        state, _ = _read(config)
        if state.first_executor or is_more_real(state.mode or "paper", "paper"):
            raise InputError(
                f"the agent {config.agent.id!r} has run on an exchange, and fills on paper would pass for its "
                "conversion. Start it with --execute live. To practise, use a config with another [agent] id."
            )


def _has_served(config: Config) -> bool:
    """Whether a live executor has got through a start for this market. That is asked for a position that has given no
    order yet."""
    if not (path := config.agent.executor_journal_path).exists():
        return False
    with contextlib.closing(ExecutorJournal(path, read_only=True)) as journal:
        return has_served(journal, place_of(config, True), config.market.symbol)


def awaited_orders(config: Config) -> int:
    """How many orders have no report. The executor cancels a resting order as both stop, so its report counts even if
    the agent has not heard it."""
    with contextlib.suppress(JournalError):
        orders = [order for horizon in _read(config)[0].horizons for order in horizon.awaited.values()]
        return sum(order.rests_until_us is None or not _has_reported(config, order) for order in orders)
    return 0


def _has_reported(config: Config, order: Order) -> bool:
    if not (path := config.agent.executor_journal_path).exists():
        return False
    with contextlib.closing(ExecutorJournal(path, read_only=True)) as journal:
        record = journal.find(order_id(Topics("live", config.agent.id), order.horizon_start_us, order.sequence))
    return bool(record and record.report)


def verdict(config: Config, live: bool) -> str:
    """The outcome in words, for an agent that is done. Raises unless its horizon has converted.

    The journal is asked, and not the agent's exit status, which is 0 once it has been restarted after a short horizon.
    """
    state, result = _read(config)
    if result and result.outcome == "unconfirmed":  # the executor may have reports that the agent has not heard
        result = results_of(config, read_records(config))[-1]
    unit = config.units.given
    if result and result.start_us < (state.start_us or 0):  # that of an earlier config
        result = None
    mode = result.mode if result else state.mode
    if mode in PRETEND and is_more_real(mode_of(config, live), mode):
        raise InputError(
            f"this horizon has run only {in_words(mode)}, and it is over, so nothing has really been "
            "converted. To convert it for real, give the config another [agent] id."
        )
    if result is None:
        if config.position.from_balance and state.empty:
            return "The horizon is over, and the account had nothing to convert."
        raise OtaError("the horizon is over, and this journal has converted nothing in it")
    where = f" {in_words(result.mode)}" if result.mode in PRETEND else ""
    if result.outcome == "short" and result.cause == "cancel":
        return f"The horizon was cancelled, after {amount(result.converted, unit)} had been converted{where}."
    if result.outcome != "converted":
        raise OtaError(failure_in_words(result, config.units))
    said = f"Converted {amount(result.converted, unit)}{where}, at an average of {readable(result.average_price)}."
    if (total := _tally(config, result)) and total.count:
        said += f" {brought(result, total)}"
    if result.target:
        said += f" {towards_target(result, config.units)}"
    if not result.maker_share:
        return said
    saved = result.fees_saved * (exact(result.average_price) if config.buying else 1)
    return f"{said} Of that, {saving_in_words(result.maker_share, saved, config.market.symbol, config.buying)}."


def _tally(config: Config, result: Result) -> Tally | None:
    """The horizon's trades, unless the agent's journal lacks some of their reports."""
    with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
        proceeds = ProceedsCache(Topics("live", config.agent.id), journal.orders_and_fills)
        is_known = result in journal.results(1)
        return proceeds.of(result.start_us, result.orders, result.mode) if is_known else None


def _read(config: Config) -> tuple[State, Result | None]:
    if not (path := config.agent.journal_path).exists():
        return State(), None
    with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
        return journal.state, next(iter(journal.results(1)), None)
