"""What the executor's owner has allowed it to trade, and how much of that is left."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import msgspec

from agent.config import Config
from agent.core.money import ZERO, plain
from agent.core.terms import BALANCE
from agent.core.times import DAY, NEVER, parse_duration, parse_time, to_us
from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.mqtt.messages import FillMessage, OrderContext, OrderMessage, decode

KEPT_MANDATES = 8


class TradingLimit(msgspec.Struct, frozen=True):
    """One config's permission. A horizon that began under it keeps it when the config changes."""

    symbol: str
    side: str
    quantity: Decimal  # as the config states it, which may be BALANCE
    cap: Decimal | None
    period_us: int
    until_us: int = NEVER  # it covers the horizons that began before this

    @classmethod
    def of(cls, config: Config) -> "TradingLimit":
        # A horizon that is given by its end has no length to roll by, so its cap is for all time.
        period = config.executor.period
        period_us = parse_duration(period) if period else config.horizon.cycle_us or NEVER
        position = config.position
        return cls(config.market.symbol, position.side, position.quantity, config.executor.max_quantity, period_us)

    def covers(self, symbol: str, side: str, quantity: Decimal | None, start_us: int) -> bool:
        same_market = (symbol, side) == (self.symbol, self.side)
        return same_market and quantity in (None, self.quantity) and start_us < self.until_us

    def is_for_the_same_position(self, other: "TradingLimit") -> bool:
        """A change of the cap alone applies at once, to every horizon."""
        same_kind = (self.period_us == NEVER) == (other.period_us == NEVER)
        return same_kind and (self.symbol, self.side, self.quantity) == (other.symbol, other.side, other.quantity)


class Headroom(NamedTuple):
    amount: Decimal  # in the order's unit
    why: str


class Cap:
    def __init__(self, config: Config, journal: ExecutorJournal, place: str, now_us: int) -> None:
        self._journal, self._place, self.current = journal, place, TradingLimit.of(config)
        self._start_us = to_us(config.horizon.start) if config.horizon.start else -NEVER
        *self._earlier, last = journal.note(f"mandates on {place}", list[TradingLimit]) or [self.current]
        if not last.is_for_the_same_position(self.current):
            self._earlier.append(msgspec.structs.replace(last, until_us=now_us))

    def store(self) -> None:
        """Call it once the executor is sure to run, since a config that was refused has allowed nothing."""
        self._journal.keep_note(f"mandates on {self._place}", [*self._earlier, self.current][-KEPT_MANDATES:])

    def allow(self, mandates: Sequence[TradingLimit]) -> None:
        self._earlier += mandates

    def earlier_for(self, symbol: str, side: str, quantity: Decimal | None, start_us: int) -> TradingLimit | None:
        return next((each for each in self._earlier if each.covers(symbol, side, quantity, start_us)), None)

    def mandate_for(self, order: OrderMessage) -> TradingLimit | None:
        quantity = _stated_quantity(order.context) if order.context else None
        if self._earlier and (
            earlier := self.earlier_for(order.symbol, order.side, quantity, parse_time(order.horizon_start))
        ):
            return earlier
        return self.current if (order.symbol, order.side) == (self.current.symbol, self.current.side) else None

    def room(self, order: OrderMessage, now_us: int) -> Headroom | None:
        """The tighter of two limits, or None if there is neither: the cap, and the quantity of the order's horizon."""
        rooms = [self._room_under_cap(order, now_us), self._room_in_horizon(order)]
        return min((room for room in rooms if room is not None), default=None)

    def _room_under_cap(self, order: OrderMessage, now_us: int) -> Headroom | None:
        mandate = self.mandate_for(order)
        assert mandate
        if (cap := self._cap_of(mandate)) is None:
            return None
        exposed = self._journal.exposed(self._place, now_us - mandate.period_us, order.id)
        used = sum((amount for other, amount in exposed if self._counts_against(mandate, other)), ZERO)
        return Headroom(max(ZERO, cap - used), f"{plain(used)} of max_quantity, {plain(cap)}, is used in this period")

    def _room_in_horizon(self, order: OrderMessage) -> Headroom | None:
        """The agent never orders more than this. It is checked again in case the agent has lost track."""
        if not order.context:
            return None
        quantity = Decimal(order.context.horizon_quantity)
        exposed = self._journal.exposed(
            self._place, parse_time(order.horizon_start) - DAY, order.id, order.horizon_start
        )
        used = sum((amount for other, amount in exposed if _same_horizon(order, other)), ZERO)
        return Headroom(
            max(ZERO, quantity - used), f"{plain(used)} of its horizon's {plain(quantity)} has traded already"
        )

    def _cap_of(self, mandate: TradingLimit) -> Decimal | None:
        """An earlier horizon gains from a cap that was raised, as long as that is in its own unit."""
        current = self.current
        if mandate.cap and current.cap and (mandate.symbol, mandate.side) == (current.symbol, current.side):
            return max(mandate.cap, current.cap)
        return mandate.cap

    def _counts_against(self, mandate: TradingLimit, order: OrderMessage) -> bool:
        """Cash is never added to coins. Nor does a large old position use up the small cap of a new one."""
        if (order.symbol, order.side) != (mandate.symbol, mandate.side):
            return False
        own = self.mandate_for(order) or mandate
        if mandate.period_us == NEVER and mandate is self.current:
            return own.period_us == NEVER and parse_time(order.horizon_start) >= self._start_us
        return own is mandate or (own.cap or 0) <= (mandate.cap or 0)


def _stated_quantity(context: OrderContext) -> Decimal:
    """The quantity in the config that the order's horizon began under."""
    return BALANCE if context.keep is not None else Decimal(context.budget or context.horizon_quantity)


def _same_horizon(one: OrderMessage, other: OrderMessage) -> bool:
    return (one.horizon_start, one.symbol, one.side) == (other.horizon_start, other.symbol, other.side)


BUDGET_SPENT = "the fees have used up what was left of its horizon's budget"


def left_of_budget(journal: ExecutorJournal, place: str, order: OrderMessage, fee_room: Decimal) -> Decimal | None:
    """None if the order's horizon has no budget. A fee that is not known counts as `fee_room` allows for it."""
    if not (order.context and order.context.budget):
        return None
    spent = ZERO
    for record in journal.traded(place, parse_time(order.horizon_start) - DAY, order.horizon_start):
        other = decode(record.payload, OrderMessage)
        if other.id != order.id and (other.horizon_start, other.side) == (order.horizon_start, order.side):
            spent += _with_fee(record, fee_room)
    return max(ZERO, Decimal(order.context.budget) - spent)


def spent_in_all(journal: ExecutorJournal, place: str, symbol: str, side: str) -> Decimal:
    spent = ZERO
    for record in journal.traded(place, -NEVER):
        order = decode(record.payload, OrderMessage)
        if (order.symbol, order.side) == (symbol, side):
            spent += _with_fee(record, Decimal(1)) if side == "buy" else record.exposure
    return spent


def _with_fee(record: OrderRecord, fee_room: Decimal) -> Decimal:
    """A report that gives a reason may have only a part of its fee, if the exchange was slow to list its trades."""
    report = decode(record.report, FillMessage) if record.report else None
    if report is None or report.fee is None:
        return record.exposure * fee_room
    known = record.exposure + Decimal(report.fee)
    return max(known, record.exposure * fee_room) if report.reason else known
