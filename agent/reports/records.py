"""What the agent's journal and the executor's know of each order, joined."""

import contextlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from agent.config import Config
from agent.core.errors import InputError
from agent.core.modes import PRETEND, is_more_real, may_settle
from agent.core.outputs import Result
from agent.core.state import State
from agent.core.times import parse_time
from agent.executor.journal import ExecutorJournal, OrderRecord, mode_of
from agent.executor.journal import read_order as read_message
from agent.journal.store import SqliteJournal
from agent.output.trades import StoredOrder, Trade, read_order, read_report, trade_of


class Records(NamedTuple):
    """What the two journals hold of a position's horizons, orders and trades."""

    state: State
    results: list[Result]
    orders: list[StoredOrder]  # the agent's
    trades: list[Trade]  # the oldest first
    unreported: list[StoredOrder]  # those that may have traded for real, with no report in either journal
    unbooked: set[str]  # the ids of the trades that only the executor's journal has
    reported: frozenset[str] = frozenset()  # the ids of the orders that either journal has a report to settle
    deadlines: Mapping[int, int] = MappingProxyType({})  # by horizon's start, as the executor's orders name them


def read_records(config: Config, *, agent: bool = True) -> Records:
    """Reads both journals. The executor's may have reports that the agent has not heard, and never will."""
    paths = [config.agent.executor_journal_path, *[config.agent.journal_path] * agent]
    if not any(path.exists() for path in paths):
        command = "run" if agent else "execute"
        raise InputError(f"there is no journal at {paths[-1]}; has `ota {command}` run with this config?")
    state, results, pairs = State(), list[Result](), list[tuple[bytes, bytes | None]]()
    if agent and config.agent.journal_path.exists():
        with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
            state, results, pairs = journal.state, journal.results(), journal.orders_and_fills()
    orders = [read_order(payload) for payload, _ in pairs]
    reports = {order.id: read_report(report) for order, (_, report) in zip(orders, pairs, strict=True) if report}
    found = (trade_of(order, reports[order.id]) for order in orders if order.id in reports)
    trades = {trade.order_id: _without_a_place(trade, config) for trade in found if trade}
    unreported = {order.id: order for order in orders if order.id not in reports and state.mode not in PRETEND}
    booked, executors = set(trades), _executors_records(config)
    _add_executors(executors, trades, unreported, set(reports))
    settled = (each.id for each in executors if each.report and may_settle(mode_of(each.place), state.mode))
    messages = (read_message(each.payload) for each in executors if each.id not in reports)
    deadlines = {
        parse_time(each.horizon_start): parse_time(each.context.horizon_end) for each in messages if each.context
    }
    in_order = sorted(trades.values(), key=lambda trade: trade.time_us)
    reported = frozenset((*reports, *settled))
    return Records(
        state, results, orders, in_order, list(unreported.values()), set(trades) - booked, reported, deadlines
    )


def _executors_records(config: Config) -> list[OrderRecord]:
    if not config.agent.executor_journal_path.exists():
        return []
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path, read_only=True)) as journal:
        return journal.all()


def _without_a_place(trade: Trade, config: Config) -> Trade:
    """The trade, marked as a sandbox's where only the config can tell. A report of version 0.1.0 does not say whether
    it is from a sandbox, so the config has to."""
    return trade._replace(mode="sandbox") if trade.mode == "exchange" and config.executor.sandbox else trade


def _add_executors(
    records: list[OrderRecord], trades: dict[str, Trade], unreported: dict[str, StoredOrder], known: set[str]
) -> None:
    """Adds the executor's trades, with where and when each was placed. `known` are the ids that the agent has a report
    for."""
    for record in records:
        order, mode = read_order(record.payload), mode_of(record.place)
        if record.id != order.id:  # practice, which was set aside when its id was used for real
            continue
        if record.report is None:
            if mode == "live" and record.stage == "sent" and order.id not in known:
                unreported[order.id] = order
            continue
        unreported.pop(order.id, None)
        agents = trades.get(order.id)
        is_outranked = agents and agents.mode != "exchange" and is_more_real(agents.mode, mode)
        is_outranked = is_outranked or (agents and mode == "paper" and agents.mode != "paper")
        if (trade := trade_of(order, read_report(record.report))) and not is_outranked:
            trades[order.id] = trade._replace(mode=mode, venue=record.place, time_us=record.time_us)
