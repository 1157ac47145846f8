"""Places orders on an exchange: record the intent, send once, and look up whatever is in doubt."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from agent.core.money import ZERO, plain
from agent.core.times import SECOND, parse_duration
from agent.executor.exchange import (
    Exchange,
    ExchangeError,
    Execution,
    MarketLimits,
    Refusal,
    Throttled,
    Ticket,
    Working,
)
from agent.executor.intake import OrderIntake
from agent.executor.journal import Record
from agent.mqtt.messages import OrderMessage, decode
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER

ATTEMPTS = 5  # to get an order out, while it is sure that nothing has been placed
ABSENCES = 3  # answers in a row that must say "no such order"
ALERT_AFTER_S, ALERT_EVERY_S = 10, 600
MAX_QUEUED = 1000
FEE_ROOM = Decimal("1.015")  # cash kept back for a fee that comes on top of a purchase


@dataclass
class Doubt:
    """An order that was sent, and whose outcome is not known yet. Times are the event loop's, which cannot be
    stepped."""

    record: Record
    since: float
    due: float
    alert_at: float
    absences: int = 0
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(0.5, 20, JITTER))


class Trader:
    """One request at a time, which keeps nonces in order."""

    def __init__(self, desk: OrderIntake, exchange: Exchange, rules: MarketLimits) -> None:
        self._intake, self._exchange, self._limits = desk, exchange, rules
        self._buying, self._loop = desk.config.buying, asyncio.get_running_loop()
        self._absent_s = parse_duration(desk.config.executor.absent_after) / SECOND
        self._queue: deque[Record] = deque()
        self._doubts: dict[str, Doubt] = {}
        self._work = asyncio.Event()
        for record in desk.journal.unfinished():
            if record.stage == "queued":
                self._queue.append(record)
            else:
                self._doubt(record)

    def accept(self, record: Record, order: OrderMessage) -> None:
        if len(self._queue) >= MAX_QUEUED:
            return self._intake.reject(record, f"{MAX_QUEUED} orders are waiting already")
        self._queue.append(self._intake.journal.advance(record, "accepted"))
        self._work.set()

    async def run(self) -> None:
        while True:
            self._work.clear()
            if self._queue:
                await self._place(self._queue.popleft())
            doubt = min(self._doubts.values(), key=lambda doubt: doubt.due, default=None)
            if doubt and doubt.due <= self._loop.time():
                await self._look_up(doubt)
            elif not self._queue:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(doubt.due if doubt else None):
                        await self._work.wait()

    async def _place(self, record: Record) -> None:
        """Tries again only while it is sure that nothing has been placed."""
        intake, order, problem = self._intake, decode(record.payload, OrderMessage), ""
        for attempt, wait_s in zip(range(ATTEMPTS), backoff_s(0.5, 8, JITTER), strict=False):
            await asyncio.sleep(wait_s if attempt else 0)
            try:
                ticket = await self._ticket(record, order)
            except ExchangeError as error:
                problem = str(error)
                if isinstance(error, Refusal) and not isinstance(error, Throttled):
                    break
                continue
            if ticket is None or intake.refuses(record, order):
                return
            record = intake.journal.advance(record._replace(time_us=intake.clock.now_us()), "sending")
            try:
                return self._take(record, await self._exchange.place(ticket))
            except Throttled as error:
                problem = str(error)
                record = intake.journal.advance(record, "rate limited")
            except Refusal as error:
                return intake.reject(record, str(error))
            except ExchangeError as error:
                intake.log.warning("outcome_unknown", id=record.id, cause=str(error))
                return self._doubt(record)
        intake.reject(record, problem)

    async def _ticket(self, record: Record, order: OrderMessage) -> Ticket | None:
        """None if the order cannot be placed; it has then been reported."""
        market, buying, config = self._limits, self._buying, self._intake.config
        limits = [Decimal(order.limit_price)] if order.limit_price else []
        if order.reason in ("deadline", "finish"):
            bid, ask = await self._exchange.top_of_book()
            limits.append(ask * (1 + config.executor.collar) if buying else bid * (1 - config.executor.collar))
        steps = math.floor(min(limits) / market.price_step) if buying else math.ceil(max(limits) / market.price_step)
        limit = steps * market.price_step
        wanted = self._amount(record.exposure, limit)
        if not wanted:
            self._intake.reject(record, "it is under the exchange's smallest order", dust=True)
            return None
        free = await self._exchange.balance(config.units[0])
        amount = min(wanted, self._amount(free / FEE_ROOM if buying else free, limit))
        shortage = f"the balance is only {plain(free)} {config.units[0]}"
        if not amount:
            self._intake.reject(record, shortage)
            return None
        if amount < wanted:
            self._intake.alert(f"An order for {order.quantity} is cut down: {shortage}.", order.id)
        return Ticket(order.id, order.side, amount, limit)

    def _amount(self, quantity: Decimal, limit: Decimal) -> Decimal:
        """In whole steps of the coin, or 0 if that is under a minimum."""
        market = self._limits
        if not limit:
            return ZERO
        coins = quantity / limit if self._buying else quantity
        amount = math.floor(coins / market.step) * market.step
        return amount if amount >= market.min_quantity and amount * limit >= market.min_notional else ZERO

    def _take(self, record: Record, outcome: Execution | Working) -> None:
        """Turns the exchange's answer into the order's report, or into a look-up if it is not final."""
        if isinstance(outcome, Working):
            if record.reference is None:
                record = self._intake.journal.advance(record._replace(reference=outcome.reference), "acknowledged")
            return self._doubt(record)
        quantity = outcome.cost if self._buying else outcome.amount
        price = Decimal(f"{outcome.cost / outcome.amount:.15g}") if outcome.amount else ZERO
        if quantity > record.exposure * Decimal("1.0001"):
            self._intake.alert(
                f"The exchange traded {plain(quantity)}, more than was ordered. Check the account.", record.id
            )
        note = outcome.note or (None if quantity else "nothing was offered within its limit")
        self._intake.finish(record, min(quantity, record.exposure), price, outcome.fee, reason=note)
        self._doubts.pop(record.id, None)

    def _doubt(self, record: Record) -> None:
        now = self._loop.time()
        self._doubts.setdefault(record.id, Doubt(record, now, now, now + ALERT_AFTER_S)).record = record

    async def _look_up(self, doubt: Doubt) -> None:
        """One "no such order" proves nothing, since an exchange's records can lag behind its trades."""
        record, asked_at = doubt.record, self._loop.time()
        try:
            outcome = await self._exchange.look_up(record.id, record.reference, record.time_us)
        except ExchangeError as error:
            doubt.absences, problem = 0, str(error)
        else:
            doubt.absences = 0 if outcome else doubt.absences + 1
            problem = "the exchange says that it is still open" if outcome else "the exchange does not know it"
            if outcome:
                self._take(record, outcome)
            elif record.reference is None and doubt.absences >= ABSENCES and asked_at - doubt.since >= self._absent_s:
                # By now the request's signature has run out, so it cannot arrive any more.
                self._take(record, Execution(ZERO, ZERO, ZERO, "it never reached the exchange"))
        now = self._loop.time()
        doubt.due = now + next(doubt.waits)
        if record.id in self._doubts and now >= doubt.alert_at:
            doubt.alert_at = now + ALERT_EVERY_S
            self._intake.alert(
                f"An order's outcome is unknown ({problem}). It stays reserved, and is not sent again.", record.id
            )
