"""The checks before an order: what the executor's owner has allowed it to trade, and how much of that is left."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import msgspec

from agent.config import Config
from agent.core.money import ZERO, figure
from agent.core.terms import BALANCE
from agent.core.times import NEVER, SECOND, parse_duration, parse_time, to_us
from agent.executor.journal import ExecutorJournal
from agent.executor.totals import Totals
from agent.mqtt.messages import OrderContext, OrderMessage

KEPT_LIMITS = 8
UNANSWERED_S = 2.0  # after a restart, the journal knows only when the last order left. It is taken to have needed this.
BUDGET_SPENT = "the fees have used up what was left of its horizon's budget"


class Allow(NamedTuple):
    """The verdict that an order may trade so much, in its own unit. `cut_by` says why that is less than it asks."""

    amount: Decimal
    cut_by: str | None = None


class Hold(NamedTuple):
    """The verdict that an order must wait, and be checked again after `wait_s` or when something has changed."""

    reason: str
    wait_s: float = 0


class Refuse(NamedTuple):
    """The verdict that an order will not be placed, with what its report is to say."""

    reason: str
    is_expired: bool = False  # its time or its price has gone by, which needs no alert. Otherwise it is rejected.
    is_expected: bool = False  # it is rejected in the ordinary course, and needs no alert either
    dust: bool = False
    exhausted: bool = False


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
        """Whether the two differ at most in their caps. Such a change applies at once, to every horizon."""
        same_kind = (self.period_us == NEVER) == (other.period_us == NEVER)
        return same_kind and (self.symbol, self.side, self.quantity) == (other.symbol, other.side, other.quantity)


class Headroom(NamedTuple):
    """What is left under a limit, in the order's unit, and that limit in words."""

    amount: Decimal
    why: str


def stored_limits(journal: ExecutorJournal, place: str) -> list[TradingLimit]:
    """The permissions of the configs that an executor has run with there, the oldest first."""
    return journal.note(f"mandates on {place}", list[TradingLimit]) or []


class RiskLimits:
    """One position's cap, and the quantity and budget of each of its horizons, checked against running totals."""

    def __init__(self, config: Config, journal: ExecutorJournal, place: str, now_us: int) -> None:
        self._journal, self._place, self.current = journal, place, TradingLimit.of(config)
        self._start_us = to_us(config.horizon.start) if config.horizon.start else -NEVER
        self.totals = Totals(journal, place)
        *self._earlier, last = stored_limits(journal, place) or [self.current]
        if not last.is_for_the_same_position(self.current):
            self._earlier.append(msgspec.structs.replace(last, until_us=now_us))

    def store(self) -> None:
        """Stores the permissions. Call it once the executor is sure to run, since a refused config allows nothing."""
        self._journal.keep_note(f"mandates on {self._place}", [*self._earlier, self.current][-KEPT_LIMITS:])

    @property
    def symbols(self) -> set[str]:
        """The markets that the position may trade in."""
        return {limit.symbol for limit in (*self._earlier, self.current)}

    def allow(self, limits: Sequence[TradingLimit]) -> None:
        self._earlier += limits

    def earlier_for(self, symbol: str, side: str, quantity: Decimal | None, start_us: int) -> TradingLimit | None:
        return next((each for each in self._earlier if each.covers(symbol, side, quantity, start_us)), None)

    def limit_for(self, order: OrderMessage) -> TradingLimit | None:
        """The permission that an order falls under, or None if no config has allowed it."""
        quantity = _stated_quantity(order.context) if order.context else None
        if self._earlier and (
            earlier := self.earlier_for(order.symbol, order.side, quantity, parse_time(order.horizon_start))
        ):
            return earlier
        return self.current if (order.symbol, order.side) == (self.current.symbol, self.current.side) else None

    def check(self, order: OrderMessage, now_us: int) -> Allow | Refuse:
        """The verdict of the cap and of the horizon's quantity on an order that has a permission."""
        rooms = [self._room_under_cap(order, now_us), self._room_in_horizon(order)]
        room = min((room for room in rooms if room is not None), default=None)
        if room is None or Decimal(order.quantity) <= room.amount:
            return Allow(Decimal(order.quantity))
        return Allow(*room) if room.amount else Refuse(f"there is no room for it: {room.why}")

    def is_beyond_its_horizon(self, order: OrderMessage) -> bool:
        """Whether its horizon has traded its whole quantity without it."""
        return (room := self._room_in_horizon(order)) is not None and not room.amount

    def left_of_budget(self, order: OrderMessage, fee_room: Decimal) -> Decimal | None:
        """What the order's horizon may still spend with its fees, or None if it has no budget. A sale of the balance
        has its quantity for a budget, since a fee in the sold coin must come out of that."""
        if not (context := order.context):
            return None
        budget = context.budget or (context.horizon_quantity if order.side == "sell" and fee_room > 1 else None)
        return None if budget is None else max(ZERO, Decimal(budget) - self.totals.of_horizon(order).spent(fee_room))

    def used(self, limit: TradingLimit, now_us: int, without: str = "") -> Decimal:
        """How much of a cap has traded in its period, or may have. The first call reads that from the journal."""
        return self.totals.in_period(limit, partial(self._counts_against, limit), now_us - limit.period_us, without)

    def _room_under_cap(self, order: OrderMessage, now_us: int) -> Headroom | None:
        limit = self.limit_for(order)
        assert limit
        if (cap := self._cap_of(limit)) is None:
            return None
        used, unit = self.used(limit, now_us, order.id), order.unit or ""
        why = f"{figure(used, unit)} of max_quantity, {figure(cap, unit)}, is used in this period"
        return Headroom(max(ZERO, cap - used), why)

    def _room_in_horizon(self, order: OrderMessage) -> Headroom | None:
        """What is left of the horizon's quantity. The agent never orders more, unless it has lost track."""
        if not order.context:
            return None
        quantity, used = Decimal(order.context.horizon_quantity), self.totals.of_horizon(order).traded
        unit = order.unit or ""
        why = f"{figure(used, unit)} of its horizon's {figure(quantity, unit)} has traded already"
        return Headroom(max(ZERO, quantity - used), why)

    def _cap_of(self, limit: TradingLimit) -> Decimal | None:
        """The cap that holds under a permission. An earlier one gains from a cap that was raised in its own unit."""
        current = self.current
        if limit.cap and current.cap and (limit.symbol, limit.side) == (current.symbol, current.side):
            return max(limit.cap, current.cap)
        return limit.cap

    def _counts_against(self, limit: TradingLimit, order: OrderMessage) -> bool:
        """Whether an order uses up a cap. Cash is never added to coins, and a large old position does not use up the
        small cap of a new one."""
        if (order.symbol, order.side) != (limit.symbol, limit.side):
            return False
        own = self.limit_for(order) or limit
        if limit.period_us == NEVER and limit is self.current:
            return own.period_us == NEVER and parse_time(order.horizon_start) >= self._start_us
        return own is limit or (own.cap or 0) <= (limit.cap or 0)


def _stated_quantity(context: OrderContext) -> Decimal:
    """The quantity in the config that the order's horizon began under."""
    if context.keep is not None:
        return BALANCE
    return Decimal(context.configured or context.budget or context.horizon_quantity)


class OrderSpacing:
    """One position's `min_gap` on the account. The agent spaces its orders, but they bunch up while the executor is
    away. Times are the event loop's, which cannot be stepped."""

    def __init__(self, journal: ExecutorJournal, place: str, now_us: int, now_s: float) -> None:
        sent_us = journal.last_sent_us(place)
        self._answered_s = now_s - max(0.0, (now_us - sent_us) / SECOND - UNANSWERED_S) if sent_us else -math.inf

    def note_answer(self, time_s: float) -> None:
        """Notes that the exchange has answered an order, or failed to, so that by then it had had it."""
        self._answered_s = max(self._answered_s, time_s)

    def wait_s(self, order: OrderMessage, now_s: float) -> float:
        gap_s = order.context.min_gap_s if order.context else None
        return max(0.0, self._answered_s + gap_s - now_s) if gap_s else 0.0
