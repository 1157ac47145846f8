"""Places orders on an exchange: record the intent, send once, and look up whatever is in doubt."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from agent.core.money import ZERO, plain
from agent.core.times import SECOND, parse_duration, parse_time
from agent.executor.collar import SAME
from agent.executor.exchange import (
    ClockRefusal,
    Exchange,
    ExchangeError,
    Execution,
    Failed,
    KeyRefusal,
    MarketLimits,
    Provisional,
    RateLimitWait,
    Refusal,
    SendAborted,
    Throttled,
    Unplaceable,
    Withholding,
    Working,
)
from agent.executor.gap import OrderSpacing
from agent.executor.gateway import PositionGateway
from agent.executor.journal import OrderRecord
from agent.executor.sizing import OrderSizer, Sized
from agent.mqtt.messages import OrderMessage, decode
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER

ATTEMPTS = 5  # to get an order out, while it is sure that nothing has been placed
ABSENCES = 3  # answers in a row that must say "no such order"
ALERT_AFTER_S, ALERT_EVERY_S = 10, 600
MAX_QUEUED = 1000
LOOK_AGAIN_S = 1.0  # at the book, while a large fall is being confirmed
LOOKS_APART_S = 0.5
RELEASE_S = 15  # the exchange may hold the unfilled part of an order for this long
LISTING_S = 20  # how long an order that has ended waits for the exchange to list its trades
TURN_S = 1.0  # an order that waits for the rate limit is looked at this often, so that it is reported when it lapses
BALANCE_AGAIN_S = 3.0
MarketOpener = Callable[[str], Awaitable[tuple[Exchange, MarketLimits]]]


@dataclass
class Doubt:
    """An order that was sent, and whose outcome is not known yet. Times are the event loop's, which cannot be
    stepped."""

    record: OrderRecord
    since: float
    due: float
    alert_at: float
    absences: int = 0
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(0.5, 20, JITTER))
    so_far: Provisional | None = None  # the exchange's figures, while its trades are not all listed
    listed_by: float = math.inf


@dataclass
class _Queued:
    """An order that we have surely not sent."""

    record: OrderRecord
    order: OrderMessage
    looks_left: int  # on the exchange, before we believe that nobody else has sent it either
    due: float = 0.0
    failures: int = 0
    displaced: bool = False  # another executor has been trading since it was queued
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(1, 8, JITTER))


class Trader:
    """One request at a time, which keeps nonces in order."""

    def __init__(
        self, desk: PositionGateway, exchange: Exchange, rules: MarketLimits, *, open_market: MarketOpener | None = None
    ) -> None:
        """`open_market` is for a horizon that began before the config moved to another symbol."""
        self._intake, self._open_market, self._loop = desk, open_market, asyncio.get_running_loop()
        self._markets = {desk.config.market.symbol: OrderSizer(desk, exchange, rules)}
        self._absent_s = parse_duration(desk.config.executor.absent_after) / SECOND
        self._queue: dict[str, _Queued] = {}
        self._doubts: dict[str, Doubt] = {}
        self._sized: dict[str, Sized] = {}  # of the orders that this process has sent
        self._unused: set[str] = set()  # the starts of horizons in which the exchange has not known an id
        self._released_by = self._ask_again_at = -math.inf
        self._gap = OrderSpacing(desk.journal, desk.place, desk.clock.now_us(), self._loop.time())
        self._work = asyncio.Event()
        self._alone_since = self._loop.time()  # no other executor has sent anything since then
        desk.on_news, desk.on_displaced, desk.on_woken = self._work.set, self._on_displaced, self._on_woken
        for record in desk.journal.unfinished():
            if record.stage == "queued":
                self._enqueue(record, decode(record.payload, OrderMessage), may_be_a_repeat=True)
            else:
                self._doubt(record)

    def accept(self, record: OrderRecord, order: OrderMessage) -> None:
        intake = self._intake
        may_be_a_repeat = intake.agreement.is_anothers(order) or intake.agreement.may_be_a_repeat(order, record.time_us)
        if len(self._queue) >= MAX_QUEUED:
            if not may_be_a_repeat:  # one that is gets no report, which could be wrong. The agent repeats it.
                intake.reject(record, f"{MAX_QUEUED} orders are waiting already")
            return
        self._enqueue(intake.journal.advance(record, "accepted"), order, may_be_a_repeat)
        self._work.set()

    async def run(self) -> None:
        while True:
            self._work.clear()
            if queued := self._next():
                await self._attend(queued)
            doubt = min(self._doubts.values(), key=lambda doubt: doubt.due, default=None)
            if doubt and doubt.due <= self._loop.time():
                await self._look_up(doubt)
            elif not queued and not await self._tell_balance():
                later = [each.due for each in self._queue.values() if each.due > self._loop.time()]
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(min([*later, doubt.due] if doubt else later, default=None)):
                        await self._work.wait()

    async def _tell_balance(self) -> bool:
        """True if it has made a request. The intake wakes us each second, so a question need not be timed."""
        intake = self._intake
        if self._loop.time() < self._ask_again_at or not (request := intake.balance_question()):
            return False
        try:
            amount = await self._markets[intake.config.market.symbol].exchange.balance(intake.config.units[0])
        except ExchangeError as error:
            self._ask_again_at = self._loop.time() + BALANCE_AGAIN_S
            if not isinstance(error, RateLimitWait):
                intake.alert(f"The balance could not be read: {error}.", once_in_s=ALERT_EVERY_S)
        else:
            intake.tell_balance(request, amount)
        return True

    # Before an order is sent

    def _enqueue(self, record: OrderRecord, order: OrderMessage, may_be_a_repeat: bool) -> None:
        looks = int(may_be_a_repeat or self._may_reuse_an_id(order))
        queued = _Queued(record, order, looks)
        if looks and self._predates_us(order):  # an exchange's records can lag behind its trades
            if self._queue:  # one late look does as well as three, and spares the rate limit for a backlog
                queued.due = self._loop.time() + (ABSENCES - 1) * LOOKS_APART_S
            else:
                queued.looks_left = ABSENCES
        self._queue[record.id] = queued

    def _on_displaced(self) -> None:
        """The other may have told the agent that our queued orders never traded, so we must not place them now."""
        self._alone_since = self._loop.time()
        self._intake.agreement.note_displaced(self._intake.clock.now_us())
        for queued in self._queue.values():  # only marked, since a request may be under way for one of them
            queued.displaced = True
        self._work.set()

    def _on_woken(self) -> None:
        for queued in self._queue.values():
            queued.looks_left = max(1, queued.looks_left)

    def _next(self) -> _Queued | None:
        """The oldest order that there is something to do for. One that is held is still reported when it lapses."""
        intake, now = self._intake, self._loop.time()
        for queued in self._queue.values():
            if queued.due > now or intake.is_waiting_for_state:
                continue
            if queued.displaced or queued.looks_left or intake.lapse(queued.order) or not intake.holds(queued.order):
                return queued
        return None

    async def _attend(self, queued: _Queued) -> None:
        """One step for a queued order. It tries again only while it is sure that nothing has been placed."""
        intake, order = self._intake, queued.order
        if queued.displaced:
            self._inherit(queued)
            return
        try:
            if queued.looks_left and intake.can_look_up(order):
                return await self._look_before_placing(queued)
            queued.looks_left = 0
            if not intake.refuses(queued.record, order) and not await self._place(queued):
                return
        except SendAborted:
            return
        except RateLimitWait as deferred:
            queued.due = self._loop.time() + min(self._wait_s(deferred), TURN_S)
            return
        except Unplaceable as problem:
            if self._may_have_traded(queued):
                return
            # What an order has tied up on the exchange may still come back, even some time after it has ended.
            exhausted = problem.exhausted and not self._doubts and self._loop.time() >= self._released_by
            intake.reject(queued.record, str(problem), problem.dust, exhausted=exhausted)
        except ExchangeError as error:
            if self._may_have_traded(queued):
                return
            queued.failures += 1
            queued.due = self._loop.time() + next(queued.waits)
            if queued.failures < ATTEMPTS and (isinstance(error, Throttled) or not isinstance(error, Refusal)):
                return
            intake.reject(queued.record, str(error))
        del self._queue[order.id]

    def _may_have_traded(self, queued: _Queued) -> bool:
        """Whether another executor may have had the order while our last request was under way."""
        self._intake.notice_sleep()
        return queued.displaced or queued.looks_left > 0

    async def _look_before_placing(self, queued: _Queued) -> None:
        """Another executor, or this one with a journal since lost, may have placed it."""
        intake, record, order = self._intake, queued.record, queued.order
        is_first = intake.agreement.is_first_executor(order)
        if intake.agreement.is_anothers(order):
            self._inherit(queued)  # that other's request may even be on its way still
            return
        try:
            market = await self._market(order.symbol)
            since_us = parse_time(order.horizon_start) if self._may_reuse_an_id(order) else _earliest_us(record, order)
            found = await market.exchange.look_up(order.id, None, since_us)
        except RateLimitWait:
            raise
        except ExchangeError as error:
            queued.failures += 1
            queued.due = self._loop.time() + LOOKS_APART_S
            if queued.failures >= 2:
                queued.looks_left = queued.failures = 0
                can_wait = order.context or intake.agreement.hears_state or isinstance(error, Throttled)
                if self._predates_us(order) and not is_first and can_wait:
                    self._inherit(queued)
                else:
                    self._unused.add(order.horizon_start)
            return
        if found is None:
            queued.looks_left -= 1
            queued.due = self._loop.time() + (LOOKS_APART_S if queued.looks_left else 0)
            if not queued.looks_left:
                self._unused.add(order.horizon_start)
        elif self._may_reuse_an_id(order) and not intake.agreement.may_be_a_repeat(order, intake.clock.now_us()):
            intake.agreement.note_lost_journal(order)
            intake.announce()
            queued.looks_left = 0
            raise Unplaceable("the exchange has had its id before, so a journal that is lost has traded its horizon")
        else:
            self._take(self._inherit(queued, waits=False), found)

    def _inherit(self, queued: _Queued, waits: bool = True) -> OrderRecord:
        """From now on it is treated as sent: it is looked up, and never placed."""
        intake, order = self._intake, queued.order
        record = queued.record._replace(time_us=_earliest_us(queued.record, order))
        record = intake.journal.advance(record, "may have been sent")
        del self._queue[order.id]
        self._doubt(record)
        if waits:
            self._doubts[record.id].since = self._alone_since
            intake.log.warning("looking_for_an_earlier_executors_order", id=record.id)
        return record

    def _predates_us(self, order: OrderMessage) -> bool:
        return self._intake.agreement.predates_journal(order)

    def _may_reuse_an_id(self, order: OrderMessage) -> bool:
        """With a fixed start, an agent that has lost its journal gives the same ids again. If ours is lost too, only
        the exchange remembers. So a horizon's orders are asked about until one turns out to be new."""
        began_before_us = parse_time(order.horizon_start) < self._intake.agreement.identity.created_us - 2 * SECOND
        return bool(order.context) and began_before_us and order.horizon_start not in self._unused

    async def _place(self, queued: _Queued) -> bool:
        """True if the order has left the queue."""
        intake, order = self._intake, queued.order
        if (wait_s := self._gap.wait_s(order, self._loop.time())) > TURN_S:
            raise RateLimitWait("min_gap has not passed since the last order", wait_s - TURN_S)
        market = await self._market(order.symbol)
        sized = await market.size(queued.record, order, may_lack_book=queued.failures > 0)
        if wait_s := self._gap.wait_s(order, self._loop.time()):  # sizing it first keeps the delays from adding up
            await asyncio.sleep(wait_s)
        # The requests took time, so all is asked again. Nothing is awaited from here until the order leaves.
        if self._may_have_traded(queued):
            return False
        if intake.refuses(queued.record, order):
            return True
        if sized is None or intake.holds(order) or market.value_of(sized.ticket) > intake.allowed(queued.record, order):
            queued.due = self._loop.time() + (LOOK_AGAIN_S if sized is None else 0)
            return False
        record = intake.journal.advance(queued.record._replace(time_us=intake.clock.now_us()), "sending")
        self._sized[record.id] = sized
        try:
            with self._last_word(market.exchange, queued):
                outcome = await market.exchange.place(sized.ticket)
        except Throttled:
            queued.record = intake.journal.advance(record, "not taken")
            del self._sized[record.id]
            raise
        except Refusal as error:
            queued.record = intake.journal.advance(record, "not taken")
            del self._sized[record.id]
            may_be_outdated = not isinstance(error, KeyRefusal | ClockRefusal) and queued.failures < ATTEMPTS
            if not (may_be_outdated and await market.learn_from_refusal()):
                raise
            queued.failures += 1
            return False
        except ExchangeError as error:
            intake.log.warning("outcome_unknown", id=record.id, cause=str(error))
            self._doubt(record)
        else:
            self._take(record, outcome)
        self._gap.note_answer(self._loop.time())
        return True

    @contextlib.contextmanager
    def _last_word(self, exchange: Exchange, queued: _Queued) -> Iterator[None]:
        """A rate limiter can keep a request waiting for seconds, in which a pause may come or the order expire."""
        if not isinstance(exchange, Withholding):
            yield
            return
        intake, order = self._intake, queued.order
        exchange.withholds = lambda: (
            self._may_have_traded(queued) or intake.agreement.is_paused(order) or intake.lapse(order) is not None
        )
        try:
            yield
        finally:
            exchange.withholds = None

    def _wait_s(self, deferred: RateLimitWait) -> float:
        if deferred.told and deferred.wait_s >= ALERT_AFTER_S:
            self._intake.alert(f"Nothing can be traded for now: {deferred}.", once_in_s=ALERT_EVERY_S)
        return max(0.05, deferred.wait_s)

    async def _market(self, symbol: str) -> OrderSizer:
        if symbol not in self._markets:
            if self._open_market is None:
                raise Refusal(f"this executor has no access to {symbol}")
            self._markets[symbol] = OrderSizer(self._intake, *await self._open_market(symbol), symbol)
        return self._markets[symbol]

    # After it has been sent

    def _take(self, record: OrderRecord, outcome: Execution | Working) -> None:
        """Turns the exchange's answer into the order's report, or into a look-up if it is not final."""
        intake = self._intake
        if isinstance(outcome, Working):
            if record.reference is None:
                record = intake.journal.advance(record._replace(reference=outcome.reference), "acknowledged")
            return self._doubt(record)
        if isinstance(outcome, Provisional):
            self._doubt(record)
            doubt, now = self._doubts[record.id], self._loop.time()
            doubt.so_far = outcome if outcome.amount else None  # that nothing has traded needs a fresh answer
            doubt.listed_by = min(doubt.listed_by, now + LISTING_S)
            if now < doubt.listed_by:
                return
        if isinstance(outcome, Failed):
            self._sized.pop(record.id, None)
            self._doubts.pop(record.id, None)
            return intake.reject(record, outcome.note or "the exchange failed it")
        order, sized = decode(record.payload, OrderMessage), self._sized.pop(record.id, None)
        buying = order.side == "buy"
        quantity = outcome.cost if buying else outcome.amount
        price = Decimal(f"{outcome.cost / outcome.amount:.15g}") if outcome.amount else ZERO
        if quantity > record.exposure * Decimal("1.0001"):
            intake.alert(f"The exchange traded {plain(quantity)}, more than was ordered. Check the account.", record.id)
        is_short = sized is not None and outcome.amount < sized.ticket.amount
        if is_short:
            self._released_by = self._loop.time() + RELEASE_S
        if sized and is_short and outcome.amount:
            self._markets[order.symbol].note_swept(order.side)
        if sized and is_short and sized.collar_binds:
            intake.alert(
                f"The book is too thin: it offers no more within the collar, at {plain(sized.ticket.limit)} or better. "
                "The rest waits, and is tried again. To accept less, raise [executor] collar; to stop, run `ota ctl "
                "abandon`.",
                record.id,
                once_in_s=ALERT_EVERY_S,
            )
        elif order.compulsory and not quantity and order.late:
            intake.alert(
                "The deadline's order found nothing to trade with. It is tried again.", once_in_s=ALERT_EVERY_S
            )
        note = outcome.note or (None if quantity else "nothing was offered within its limit")
        fee: Decimal | None = outcome.fee
        if isinstance(outcome, Provisional) and quantity:
            note, fee = "the exchange had not listed all of its trades, so its fee is not known in full", fee or None
        if sized:
            complete = buying and sized.is_whole and not is_short
        else:  # the ticket went with an earlier process, but a whole one leaves only its room to slip unspent
            room = max(intake.config.executor.collar, intake.config.orders.slippage) + SAME
            complete = buying and quantity >= record.exposure * (1 - room)
        booked = min(quantity, record.exposure)
        intake.finish(record, booked, price, fee, reason=note, complete=complete, execution=outcome)
        self._doubts.pop(record.id, None)
        if order.compulsory and quantity and order.context and not intake.agreement.hears_state:
            intake.announce(at_once=True)  # an old copy of the agent's journal has only our count to go by

    def _doubt(self, record: OrderRecord) -> None:
        now = self._loop.time()
        self._doubts.setdefault(record.id, Doubt(record, now, now, now + ALERT_AFTER_S)).record = record

    async def _look_up(self, doubt: Doubt) -> None:
        """One "no such order" proves nothing, since an exchange's records can lag behind its trades."""
        record, asked_at = doubt.record, self._loop.time()
        try:
            market = await self._market(decode(record.payload, OrderMessage).symbol)
            outcome = await market.exchange.look_up(record.id, record.reference, record.time_us)
        except RateLimitWait as deferred:
            doubt.due = self._loop.time() + self._wait_s(deferred)
            return
        except ExchangeError as error:
            doubt.absences, problem = 0, str(error)
        else:
            outcome = outcome or doubt.so_far
            doubt.absences = 0 if outcome else doubt.absences + 1
            problem = "the exchange says that it is still open" if outcome else "the exchange does not know it"
            if outcome:
                self._take(record, outcome)
            elif record.reference is None and doubt.absences >= ABSENCES and asked_at - doubt.since >= self._absent_s:
                # By now the request's signature has run out, so it cannot arrive any more.
                self._sized.pop(record.id, None)
                self._take(record, Execution(ZERO, ZERO, ZERO, "it never reached the exchange"))
        now = self._loop.time()
        doubt.due = now + next(doubt.waits)
        if doubt.so_far and now >= doubt.listed_by and record.id in self._doubts:
            self._take(record, doubt.so_far)
        elif record.id in self._doubts and now >= doubt.alert_at and not doubt.so_far:
            doubt.alert_at = now + ALERT_EVERY_S
            self._intake.alert(
                f"An order's outcome is unknown ({problem}). It stays reserved, and is not sent again. If this lasts, "
                "look it up on the exchange, and enter it with `ota execute --resolve`.",
                record.id,
            )


def _earliest_us(record: OrderRecord, order: OrderMessage) -> int:
    return min(record.time_us, parse_time(order.time))
