"""What the executor's owner has allowed it to trade, and how much of that is left."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import msgspec

from agent.config import Config
from agent.core.money import ZERO, plain
from agent.core.terms import BALANCE
from agent.core.times import DAY, NEVER, parse_duration, parse_time, to_us
from agent.executor.journal import ExecutorJournal
from agent.mqtt.messages import OrderContext, OrderMessage

KEPT_MANDATES = 8


class Mandate(msgspec.Struct, frozen=True):
    """One config's permission. A horizon that began under it keeps it when the config changes."""

    symbol: str
    side: str
    quantity: Decimal  # as the config states it, which may be BALANCE
    cap: Decimal | None
    period_us: int
    until_us: int = NEVER  # it covers the horizons that began before this

    @classmethod
    def of(cls, config: Config) -> "Mandate":
        # A horizon that is given by its end has no length to roll by, so its cap is for all time.
        period = config.executor.period
        period_us = parse_duration(period) if period else config.horizon.cycle_us or NEVER
        position = config.position
        return cls(config.market.symbol, position.side, position.quantity, config.executor.max_quantity, period_us)

    def covers(self, symbol: str, side: str, quantity: Decimal | None, start_us: int) -> bool:
        same_market = (symbol, side) == (self.symbol, self.side)
        return same_market and quantity in (None, self.quantity) and start_us < self.until_us

    def is_for_the_same_position(self, other: "Mandate") -> bool:
        """A change of the cap alone applies at once, to every horizon."""
        same_kind = (self.period_us == NEVER) == (other.period_us == NEVER)
        return same_kind and (self.symbol, self.side, self.quantity) == (other.symbol, other.side, other.quantity)


class Room(NamedTuple):
    amount: Decimal  # in the order's unit
    why: str


class Cap:
    def __init__(self, config: Config, journal: ExecutorJournal, place: str, now_us: int) -> None:
        self._journal, self._place, self.current = journal, place, Mandate.of(config)
        self._start_us = to_us(config.horizon.start) if config.horizon.start else -NEVER
        *self._earlier, last = journal.note(f"mandates on {place}", list[Mandate]) or [self.current]
        if not last.is_for_the_same_position(self.current):
            self._earlier.append(msgspec.structs.replace(last, until_us=now_us))

    def store(self) -> None:
        """Call it once the executor is sure to run, since a config that was refused has allowed nothing."""
        self._journal.keep_note(f"mandates on {self._place}", [*self._earlier, self.current][-KEPT_MANDATES:])

    def allow(self, mandates: Sequence[Mandate]) -> None:
        self._earlier += mandates

    def earlier_for(self, symbol: str, side: str, quantity: Decimal | None, start_us: int) -> Mandate | None:
        return next((each for each in self._earlier if each.covers(symbol, side, quantity, start_us)), None)

    def mandate_for(self, order: OrderMessage) -> Mandate | None:
        quantity = _stated_quantity(order.context) if order.context else None
        if self._earlier and (
            earlier := self.earlier_for(order.symbol, order.side, quantity, parse_time(order.horizon_start))
        ):
            return earlier
        return self.current if (order.symbol, order.side) == (self.current.symbol, self.current.side) else None

    def room(self, order: OrderMessage, now_us: int) -> Room | None:
        """The tighter of two limits, or None if there is neither: the cap, and the quantity of the order's horizon."""
        rooms = [self._room_under_cap(order, now_us), self._room_in_horizon(order)]
        return min((room for room in rooms if room is not None), default=None)

    def _room_under_cap(self, order: OrderMessage, now_us: int) -> Room | None:
        mandate = self.mandate_for(order)
        assert mandate
        if (cap := self._cap_of(mandate)) is None:
            return None
        exposed = self._journal.exposed(self._place, now_us - mandate.period_us, order.id)
        used = sum((amount for other, amount in exposed if self._counts_against(mandate, other)), ZERO)
        return Room(max(ZERO, cap - used), f"{plain(used)} of max_quantity, {plain(cap)}, is used in this period")

    def _room_in_horizon(self, order: OrderMessage) -> Room | None:
        """The agent never orders more than this. It is checked again in case the agent has lost track."""
        if not order.context:
            return None
        quantity = Decimal(order.context.horizon_quantity)
        exposed = self._journal.exposed(
            self._place, parse_time(order.horizon_start) - DAY, order.id, order.horizon_start
        )
        used = sum((amount for other, amount in exposed if _same_horizon(order, other)), ZERO)
        return Room(max(ZERO, quantity - used), f"{plain(used)} of its horizon's {plain(quantity)} has traded already")

    def _cap_of(self, mandate: Mandate) -> Decimal | None:
        """An earlier horizon gains from a cap that was raised, as long as that is in its own unit."""
        current = self.current
        if mandate.cap and current.cap and (mandate.symbol, mandate.side) == (current.symbol, current.side):
            return max(mandate.cap, current.cap)
        return mandate.cap

    def _counts_against(self, mandate: Mandate, order: OrderMessage) -> bool:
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
