"""What the agent's journal and the executor's know of each order, joined."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from agent.config import Config
from agent.core.errors import InputError
from agent.core.modes import PRETEND, is_more_real, may_settle
from agent.core.outputs import Result
from agent.core.state import State
from agent.core.times import MINUTE, parse_time
from agent.executor.journal import ExecutorJournal, OrderRecord, mode_of
from agent.executor.journal import read_order as read_message
from agent.journal.store import FeedUse, SqliteJournal
from agent.output.trades import StoredOrder, Trade, read_order, read_report, trade_of

UNDER_WAY_US = 2 * MINUTE  # for so long after it has ended, an order may lack its report or its final figures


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
    executors: Mapping[str, StoredOrder] = MappingProxyType({})  # the executor's orders for an exchange, by id
    resting: tuple[StoredOrder, ...] = ()  # those without a report that may still be in the book, and so are owed none
    feeds: tuple[FeedUse, ...] = ()  # the oldest first


NO_RECORDS = Records(State(), [], [], [], [], set())


class Position(NamedTuple):
    """A position's config, with what its journals hold."""

    config: Config
    records: Records


def distinct(configs: Iterable[Config]) -> list[Config]:
    """The configs, with only the first of those that share a journal, as when a file is named beside its folder."""
    by_journal: dict[Path, Config] = {}
    for config in configs:
        by_journal.setdefault(config.agent.journal_path.resolve(), config)
    return list(by_journal.values())


def has_journal(config: Config, *, agent: bool = True) -> bool:
    return config.agent.executor_journal_path.exists() or (agent and config.agent.journal_path.exists())


def without_journal(config: Config) -> str:
    return f"{config.agent.id} has no journal yet, so nothing of it is listed."


def missing_journal(config: Config, *, agent: bool) -> InputError:
    path, command = (config.agent.journal_path, "run") if agent else (config.agent.executor_journal_path, "execute")
    return InputError(f"there is no journal at {path}; has `ota {command}` run with this config?")


def read_positions(configs: list[Config], *, agent: bool = True) -> tuple[list[Position], list[str]]:
    """Reads the journals of some positions, and gives a note for each that has none. That is an error only if the
    position stands alone."""
    positions, notes = [], []
    for config in configs:
        if len(configs) == 1 or has_journal(config, agent=agent):
            positions.append(Position(config, read_records(config, agent=agent)))
        else:
            notes.append(without_journal(config))
    refuse_copies(positions)
    return positions, notes


def refuse_copies(positions: Iterable[Position]) -> None:
    """Raises InputError if two positions have the same real trade, which would be counted twice."""
    owners: dict[object, Config] = {}
    for config, records in positions:
        for trade in (each for each in records.trades if each.mode not in PRETEND):
            key = trade.order_id, trade.symbol, trade.coins, trade.cash, trade.exchange_id or trade.time_us
            if (other := owners.setdefault(key, config)) is not config:
                raise InputError(
                    f"{other.agent.journal_path} and {config.agent.journal_path} both hold the trade of order "
                    f"{trade.order_id}, which would be counted twice. If one is a copy, leave its config out"
                )


def read_records(config: Config, *, agent: bool = True) -> Records:
    """Reads both journals. The executor's may have reports that the agent has not heard, and never will."""
    if not has_journal(config, agent=agent):
        raise missing_journal(config, agent=agent)
    state, results, pairs = State(), list[Result](), list[tuple[bytes, bytes | None]]()
    feeds: tuple[FeedUse, ...] = ()
    if agent and config.agent.journal_path.exists():
        with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
            state, results, pairs = journal.state, journal.results(), journal.orders_and_fills()
            feeds = tuple(journal.feeds())
    orders = [read_order(payload) for payload, _ in pairs]
    reports = {order.id: read_report(report) for order, (_, report) in zip(orders, pairs, strict=True) if report}
    found = (trade_of(order, reports[order.id]) for order in orders if order.id in reports)
    trades = {trade.order_id: _without_a_place(trade, config) for trade in found if trade}
    unreported = {order.id: order for order in orders if order.id not in reports and state.mode not in PRETEND}
    booked, executors = set(trades), executors_records(config)
    _add_executors(executors, trades, unreported, set(reports))
    settled = (each.id for each in executors if each.report and may_settle(mode_of(each.place), state.mode))
    messages = (read_message(each.payload) for each in executors if each.id not in reports)
    deadlines = {
        parse_time(each.horizon_start): parse_time(each.context.horizon_end) for each in messages if each.context
    }
    in_order = sorted(trades.values(), key=lambda trade: trade.time_us)
    reported = frozenset((*reports, *settled))
    sent = {each.id: read_order(each.payload) for each in executors if mode_of(each.place) != "paper"}
    ended_us = time.time_ns() // 1000 - UNDER_WAY_US
    resting = tuple(order for order in unreported.values() if order.rests_until_us > ended_us)
    overdue = [order for order in unreported.values() if order not in resting]
    unbooked = set(trades) - booked
    return Records(state, results, orders, in_order, overdue, unbooked, reported, deadlines, sent, resting, feeds)


def executors_records(config: Config) -> list[OrderRecord]:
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
            trades[order.id] = trade._replace(
                mode=mode, venue=record.place, time_us=record.time_us, exchange_id=trade.exchange_id or record.reference
            )
