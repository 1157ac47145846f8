"""Reads both journals, and joins what they know of each order."""

import contextlib
from typing import NamedTuple

from agent.config import Config
from agent.core.errors import InputError
from agent.core.modes import PRETEND, is_more_real
from agent.core.outputs import Result
from agent.core.state import State
from agent.executor.journal import ExecutorJournal, mode_of
from agent.journal.store import SqliteJournal
from agent.output.trades import StoredOrder, Trade, read_order, read_report, trade_of


class Records(NamedTuple):
    state: State
    results: list[Result]
    orders: list[StoredOrder]  # the agent's
    trades: list[Trade]  # the oldest first
    unreported: list[StoredOrder]  # those that may have traded for real, with no report in either journal
    unbooked: set[str]  # the ids of the trades that only the executor's journal has


def read_records(config: Config, *, agent: bool = True) -> Records:
    """The executor's journal is read too, if it is there: it may have reports that the agent has yet to hear."""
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
    booked = set(trades)
    _add_executors(config, trades, unreported, set(reports))
    in_order = sorted(trades.values(), key=lambda trade: trade.time_us)
    return Records(state, results, orders, in_order, list(unreported.values()), set(trades) - booked)


def _without_a_place(trade: Trade, config: Config) -> Trade:
    """A report of version 0.1.0 does not say whether it is from a sandbox, so the config has to."""
    return trade._replace(mode="sandbox") if trade.mode == "exchange" and config.executor.sandbox else trade


def _add_executors(
    config: Config, trades: dict[str, Trade], unreported: dict[str, StoredOrder], known: set[str]
) -> None:
    """Its journal says where and when each order was placed. `known` are the ids that the agent has a report for."""
    if not config.agent.executor_journal_path.exists():
        return
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path, read_only=True)) as journal:
        records = journal.all()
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
