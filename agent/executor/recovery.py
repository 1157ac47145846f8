"""The executor's side of a recovery, in which it hands the agent the trades that the agent's journal may lack.

One begins when the account shows orders that our own journal lacked, or when the agent turns out to run on an old copy
of its journal. The agent's orders were then sized without knowing what has traded, so none of them is placed. Once
every order that may be trading has ended, the trades go out under a new id. Orders that bear this id are placed again.
"""

from decimal import Decimal
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from agent.core.money import ZERO
from agent.core.times import NEVER, parse_time
from agent.executor.fill_reports import as_amount
from agent.executor.journal import ExecutorJournal, OrderRecord, read_order
from agent.executor.ownership import OrderOwnership
from agent.executor.risk import Hold, Refuse
from agent.mqtt.messages import Booked, FillMessage, LastHorizon, OrderMessage, Recovered, RecoveryStatus, encode
from agent.mqtt.topics import Topics, order_id
from agent.plumbing.jitter import random_name

RESEND_S = 3.0  # at least, between two sendings of the same trades
OVERTAKEN_S = 5.0  # for so long after the agent has booked them, its earlier messages may still come
NAMED_HORIZONS = 32  # the latest, whose sequences the agent is told
_read_report = msgspec.json.Decoder(FillMessage).decode


class _Stored(msgspec.Struct, frozen=True):
    """The latest recovery, as the journal keeps it."""

    id: str
    since_us: int = NEVER  # the start of the oldest horizon with a recovered order that the agent may not have heard of


class _Batch(NamedTuple):
    """A recovery's status and its reports, which hold every trade of the horizons from `since_us` on."""

    status: RecoveryStatus
    reports: list[bytes]
    since_us: int


class Recovery:
    """One position's recoveries. Times in seconds are the event loop's."""

    def __init__(self, journal: ExecutorJournal, place: str, ownership: OrderOwnership) -> None:
        self._journal, self._place, self._ownership = journal, place, ownership
        self._name = f"recovery on {place}"
        self._stored = journal.note(self._name, _Stored)
        self._batch: _Batch | None = None
        self._word: tuple[Booked, str | None] | None = None  # the agent's last, with the name of its journal
        self._is_asked = False  # that has shown the agent to be behind, and has not been answered
        self._booked_s = self._sent_s = -RESEND_S - OVERTAKEN_S

    @property
    def status(self) -> RecoveryStatus | None:
        return self._batch and self._batch.status

    def begin(self, since_us: int = NEVER) -> None:
        """Stops the agent's orders. Call it before a recovered order of the horizon at `since_us` is stored."""
        self._keep(_Stored(random_name(), min(since_us, self._stored.since_us if self._stored else NEVER)))
        self._batch, self._booked_s, self._is_asked = None, -OVERTAKEN_S, True

    def is_lacking(self, booked: Booked | None) -> bool:
        """Whether the agent had yet to book the latest recovery when it said this. An earlier release never does."""
        return bool(booked and self._stored and booked.recovery != self._stored.id)

    def hear(self, booked: Booked, journal: str | None, now_s: float, is_old_copy: bool = False) -> None:
        """Takes in what the agent says in a state or an order."""
        self._word = booked, journal
        if is_old_copy and not self.is_lacking(booked):
            self.begin()
        if self.is_lacking(booked):
            self._is_asked |= now_s >= self._booked_s + OVERTAKEN_S
            if self._stored and booked.since and (since_us := parse_time(booked.since)) < self._stored.since_us:
                self._keep(replace(self._stored, since_us=since_us))  # a report that it gets meanwhile can move it on
        elif self._stored and (self._batch or self._stored.since_us != NEVER):
            self._keep(_Stored(self._stored.id))
            self._batch, self._is_asked, self._booked_s = None, False, now_s

    def verdict(self, order: OrderMessage) -> Hold | Refuse | None:
        """The verdict on an order that was given without the latest recovery. It is refused only when that can be
        sent, since the agent would just give another like it."""
        if not self.is_lacking(order.context.booked if order.context else None):
            return None
        if self._is_trading:
            return Hold("the trades that the agent lacks are not all known yet")
        return Refuse("it was given without knowing of trades that the account shows", is_expired=True)

    def due_reports(self, now_s: float) -> list[bytes] | None:
        """The reports to send now, after which `status` is to be published. None if nothing is due."""
        if not (self._is_asked and self._word and self._stored) or now_s < self._sent_s + RESEND_S or self._is_trading:
            return None
        (booked, journal), self._is_asked, self._sent_s = self._word, False, now_s
        since_us = min(self._stored.since_us, parse_time(booked.since) if booked.since else NEVER)
        batch, orders = self._batch, self._ownership.orders_given(journal)
        if batch is None or since_us < batch.since_us:
            self._keep(replace(self._stored, id=random_name()))
            self._ownership.forget_untraded(journal)
            self._batch = batch = self._gather(self._stored.id, since_us, orders)
        return batch.reports

    @property
    def _is_trading(self) -> bool:
        return any(record.stage == "sent" for record in self._journal.unfinished())

    def _gather(self, recovery_id: str, since_us: int, orders: int) -> _Batch:
        """The trades from `since_us` on, and at least those of the last horizon that has any."""
        trades: list[OrderRecord] = []
        sequences: dict[str, int] = {}
        last: LastHorizon | None = None
        for start in reversed(self._journal.horizons(self._place)):
            if last and parse_time(start) < since_us:
                break
            records = list(self._journal.orders_of(self._place, start))
            if len(sequences) < NAMED_HORIZONS:
                sequences[start] = max(read_order(record.payload).sequence for record in records)
            traded = [each for each in records if each.report and each.exposure and _is_the_agents(each)]
            trades[:0] = traded
            last = last or (self._summary(start, traded) if traded else None)
        status = RecoveryStatus(id=recovery_id, trades=len(trades), orders=orders, sequences=sequences, last=last)
        return _Batch(status, [_standing_alone(record, recovery_id) for record in trades], since_us)

    def _summary(self, start: str, traded: list[OrderRecord]) -> LastHorizon:
        order = read_order(traded[-1].payload)
        alike = (each for each in traded if read_order(each.payload).side == order.side)
        total: Decimal = sum((each.exposure for each in alike), ZERO)
        return LastHorizon(
            start=start,
            order_id=order.id,
            traded=as_amount(total),
            unit=order.units.given,
            predates_journal=traded[-1].time_us < self._ownership.identity.created_us,
        )

    def _keep(self, stored: _Stored) -> None:
        self._journal.keep_note(self._name, stored)
        self._stored = stored


def _is_the_agents(record: OrderRecord) -> bool:
    """Whether it has the id that our agent gives, and has not been set aside."""
    order = read_order(record.payload)
    return record.id == order_id(Topics("live", order.agent), parse_time(order.horizon_start), order.sequence)


def _standing_alone(record: OrderRecord, recovery_id: str) -> bytes:
    recovered = Recovered(recovery=recovery_id, order=read_order(record.payload))
    return encode(replace(_read_report(record.report or b""), recovered=recovered))
