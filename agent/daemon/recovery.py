"""The agent's side of a recovery, in which the executor hands it the trades that its journal lacks.

The executor's status says how many there are, and each comes as a report that holds its order. They are stored together
once all have come. From then on every order bears the recovery's id, without which the executor places none.
"""

from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from agent.core.currencies import Money, units_of
from agent.core.engine import Engine
from agent.core.modes import PRETEND, is_more_real, may_settle
from agent.core.money import ZERO
from agent.core.outputs import Event, Fill, Output, RecoveredTrade
from agent.core.times import iso, parse_time
from agent.daemon.settlement import as_fill, as_order
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import ExecutorStatus, FillMessage, OrderMessage, OrderWatermark, decode, encode
from agent.mqtt.topics import Topics, order_id

MOST_TRADES = 100_000  # in one recovery


class ForeignTrades(NamedTuple):
    """Trades of this position that no copy of its journal has made, as a claim on their time and in words."""

    claim: OrderWatermark
    amount: str


class TradeRecovery:
    """The reports of the executor's latest recovery, until they are stored."""

    def __init__(self, engine: Engine, journal: SqliteJournal, topics: Topics) -> None:
        self._engine, self._journal, self._topics = engine, journal, topics
        self._id: str | None = None
        self._reports: dict[str, tuple[OrderMessage, FillMessage]] = {}

    def on_report(self, report: FillMessage) -> None:
        """Keeps one report of a recovery. Raises ValueError for one that cannot be true."""
        assert report.recovered
        order = report.recovered.order
        own_id = order_id(self._topics, parse_time(order.horizon_start), order.sequence)
        if not (own_id == order.id == report.order_id and as_fill(report, order).quantity):
            raise ValueError("it tells of no trade of this position")
        if report.recovered.recovery != self._id:
            self._id, self._reports = report.recovered.recovery, {}
        if len(self._reports) < MOST_TRADES:
            self._reports[order.id] = order, replace(report, recovered=UNSET)

    def foreign_trades(self, status: ExecutorStatus) -> ForeignTrades | None:
        """The latest trades on the account, if another journal has made them. That is so if they are older than both
        of our journals, or belong to a horizon that this schedule does not have."""
        state, schedule, recovery = self._engine.state, self._engine.schedule, status.recovery
        if not (recovery and (last := recovery.last) and schedule) or recovery.id == state.recovery:
            return None
        start_us, own = parse_time(last.start), self._stored(last.order_id)
        if state.is_given_up(start_us) or (own and _is_real_trade(own[1])):
            return None
        both_are_new = last.predates_journal and state.first_executor in (None, status.journal)
        if not both_are_new and (own or state.find(start_us) or schedule.start_of(start_us) == start_us):
            return None
        claim = OrderWatermark(journal="unknown", orders=1, until=iso(schedule.end_of(start_us)))
        return ForeignTrades(
            claim, f"{Money(Decimal(last.traded), last.unit)} in the horizon that began at {last.start}"
        )

    def store(self, status: ExecutorStatus | None, now_us: int) -> list[Output] | None:
        """Hands the recovery to the engine and the journal if it is new and complete, and gives what to tell the owner.
        Commit that, and then have the engine book it."""
        state, recovery = self._engine.state, status.recovery if status else None
        if not (status and status.state == "online" and status.mode and recovery) or recovery.id == state.recovery:
            return None
        reports = list(self._reports.values()) if self._id == recovery.id else []
        if len(reports) < recovery.trades or not may_settle(status.mode, state.mode):
            return None
        used = [Fill(parse_time(start), last, ZERO, ZERO, ZERO) for start, last in recovery.sequences.items()]
        trades = [trade for pair in reports for trade in self._keep_if_new(*pair)]
        self._engine.note_recovery(
            recovery.id, [*trades, *map(RecoveredTrade, used)], recovery.orders, status.mode, now_us
        )
        self._reports = {}
        return [_recovered(trades, now_us)] if trades else []

    def _keep_if_new(self, order: OrderMessage, report: FillMessage) -> Iterator[RecoveredTrade]:
        """The trade, unless the journal has it. An order of ours with its id stays if the trade fits it."""
        own, own_report = self._stored(order.id) or (None, None)
        if own_report and Decimal(own_report.quantity) and not _outranks(report, own_report):
            return
        fill = as_fill(report, order)
        fits = own and (own.symbol, own.side) == (order.symbol, order.side) and fill.quantity <= Decimal(own.quantity)
        self._journal.keep_trade(order.id, encode(own if fits else order), encode(report))
        time_us = parse_time(report.trade.time if report.trade else order.time)
        replaces = as_order(own) if own and not own_report else None
        yield RecoveredTrade(fill, time_us, order.symbol, order.side == "buy", replaces)

    def _stored(self, order_id: str) -> tuple[OrderMessage, FillMessage | None] | None:
        for order, report in self._journal.orders_and_fills(order_id):
            return decode(order, OrderMessage), decode(report, FillMessage) if report else None
        return None


def _is_real_trade(report: FillMessage | None) -> bool:
    return bool(report and Decimal(report.quantity) and report.filled_in != "paper")


def _outranks(report: FillMessage, earlier: FillMessage) -> bool:
    return earlier.filled_in in PRETEND and is_more_real(report.filled_in, earlier.filled_in)


def _recovered(trades: list[RecoveredTrade], now_us: int) -> Event:
    totals: dict[str, Decimal] = {}
    for trade in trades:
        unit = units_of(trade.symbol, trade.buying).given
        totals[unit] = totals.get(unit, ZERO) + trade.fill.quantity
    amounts = " and ".join(str(Money(amount, unit)) for unit, amount in totals.items())
    count = "1 trade" if len(trades) == 1 else f"{len(trades):,} trades"
    message = (
        f"{amounts} had been converted in {count} that the agent's journal lacked, as after a backup is restored. That "
        "is now booked, and is in the statement and the tax file. It is not converted again."
    )
    return Event("warning", now_us, message)
