"""The order manager, which turns the orders of an account's positions into child orders, one request at a time."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial

from msgspec.structs import replace

from agent.config import Config
from agent.core.currencies import Money
from agent.core.money import ZERO
from agent.core.times import SECOND, parse_time
from agent.executor.account import Account, MarketInfo
from agent.executor.allocation import Allocation
from agent.executor.balance_responder import BalanceResponder
from agent.executor.client_ids import client_id_of
from agent.executor.evidence import APART_S, BALANCE_LAG_S, Evidence
from agent.executor.exchange import (
    ClockRefusal,
    ExchangeError,
    Execution,
    KeyRefusal,
    ListedOrder,
    RateLimitWait,
    Refusal,
    RestingRequest,
    SendAborted,
    Throttled,
    Unreached,
    Working,
    WouldCross,
    details_of,
)
from agent.executor.funding_check import FundingCheck
from agent.executor.gateway import ALERT_AFTER_S, PositionGateway
from agent.executor.history import Found
from agent.executor.history_reader import HistoryReader, Reading
from agent.executor.journal import OrderRecord, read_order
from agent.executor.order_tracker import OrderTracker
from agent.executor.orders import ChildOrder
from agent.executor.risk import Allow, Hold, Refuse
from agent.executor.sizing import OrderSizer
from agent.mqtt.messages import OrderMessage
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER

ATTEMPTS = 5  # to get an order out, while it is sure that nothing has been placed
MAX_QUEUED = 1000  # for each position
TURN_S = 1.0  # an order that waits for its turn is checked this often, so that it is reported when it expires
EMPTY_AGAIN_S = 3.0  # between readings of a balance that seems to be empty
DEFERRED_S = 30  # for so long a look-up gives way to the orders of a shared deadline
UNREAD_S = 600  # after this long, a history that cannot be read is an alert even if no order waits
CLEAR_S = 5  # that a stop waits for resting orders to be cancelled
NAMED = 3  # of the owner's own trades, in one alert


@dataclass
class _Queued:
    """An order for which we have no request under way, with the timers of its attempts."""

    gateway: PositionGateway
    record: OrderRecord
    order: OrderMessage
    # The gateway's count of suspensions when it was last sure that nobody had sent this order, if it ever was.
    unsent_at: int | None = None
    due_s: float = 0.0
    failures: int = 0
    unanswered_s: float = math.inf  # since when its look-ups have failed
    absence: Evidence = field(default_factory=Evidence)
    emptiness: Evidence = field(default_factory=Evidence)
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(1, 8, JITTER))

    @property
    def is_anothers(self) -> bool:
        return self.gateway.is_anothers(self.record, self.order)

    @property
    def may_have_traded(self) -> bool:
        """Whether another executor, or a journal that is lost, may have sent it. Ask again after every wait."""
        self.gateway.notice_sleep()
        return self.gateway.can_look_up(self.order) and (self.unsent_at != self.gateway.suspensions or self.is_anothers)


class OrderManager:
    """All the trading on one account. Its requests go one at a time, which keeps the key's nonces in order.

    Each position's orders go in the order of their coming, and a position that has a deadline to meet goes first.
    """

    def __init__(self, account: Account, configs: Iterable[Config] = ()) -> None:
        """`configs` are those of the positions that will be added, whose reserves hold from now on."""
        self._account, self._tracker = account, OrderTracker(account)
        self._now_s = asyncio.get_running_loop().time
        self._queue: list[_Queued] = []
        self._gateways: list[PositionGateway] = []
        self._responders: dict[PositionGateway, BalanceResponder] = {}
        self._on_failure: dict[PositionGateway, Callable[[Exception], None] | None] = {}
        self._unread_s: dict[PositionGateway, float] = {}  # since when each has waited for the account's history
        self._allocation = Allocation(configs)
        self._reader = HistoryReader(account, self._gateways, self._take_reading)
        self._funding = FundingCheck(account, self._allocation, self._gateways)
        self._placing: PositionGateway | None = None  # whose post-only order is on its way
        self._open_s = 0.0  # when a market may next be opened
        self._work = asyncio.Event()

    def add(self, gateway: PositionGateway, on_failure: Callable[[Exception], None] | None = None) -> None:
        """Serves a position from now on, and takes up what its journal has left unfinished.

        If work for it fails, as on a full disk, it is removed and `on_failure` is called. Without that, `run` raises.
        """
        gateway.accept, gateway.on_news = partial(self.accept, gateway), partial(self._on_news, gateway)
        journal, gateway.history.is_offered = gateway.journal, self._reader.is_offered
        self._gateways.append(gateway)
        self._allocation.add(gateway)
        self._responders[gateway] = BalanceResponder(gateway, self._account, self._allocation)
        self._on_failure[gateway] = on_failure
        if market := self._account.markets.get(gateway.config.market.symbol):
            gateway.note_market(market)
        else:  # until its fees are read, which is before any order
            gateway.rests = gateway.config.orders.resting and not self._account.api.cannot_rest
        for child in journal.children_ended_since(gateway.place, gateway.clock.now_us() - BALANCE_LAG_S * SECOND):
            self._account.note(child)
        for record in journal.unfinished():
            if record.stage == "queued":
                self._queue.append(_Queued(gateway, record, read_order(record.payload)))
            else:
                self._tracker.follow(gateway, record, read_order(record.payload), journal.children(record.id)[-1])
        self._work.set()

    async def clear_the_book(self, gateway: PositionGateway) -> None:
        """Places nothing more for a position, and returns once none of its orders rests, or after `CLEAR_S`."""
        gateway.is_stopping = True
        self._work.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLEAR_S):
                while self._tracker.has_post_only(gateway) or self._placing is gateway:
                    await asyncio.sleep(0.05)
        if self._tracker.has_post_only(gateway):
            gateway.alert("The executor has stopped, and an order of ours may still be in the book. Check the account.")

    def remove(self, gateway: PositionGateway) -> None:
        """Stops serving a position. What its orders may still take from the account stays reserved."""
        if gateway in self._gateways:
            self._gateways.remove(gateway)
            self._queue[:] = [each for each in self._queue if each.gateway is not gateway]
            self._tracker.drop(gateway)
            for each in (self._responders, self._on_failure, self._unread_s):
                each.pop(gateway, None)
            self._work.set()

    @contextlib.contextmanager
    def _working_for(self, gateway: PositionGateway) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if gateway not in self._gateways:  # it was removed during a wait, and its journal is closed
                return
            if not (on_failure := self._on_failure[gateway]):
                raise
            self.remove(gateway)
            on_failure(error)

    def _on_news(self, gateway: PositionGateway) -> None:
        history, state = gateway.history, gateway.ownership.latest_state
        if history.is_complete:
            self._unread_s.pop(gateway, None)
        else:
            self._tell_of_unread_history(gateway)
        has_work = self._tracker.hurry_cancels(gateway) or self._queue or (state and state.balance_request)
        if has_work or not history.is_complete or history.has_ids_to_try or self._funding.is_wanted(gateway):
            self._work.set()

    def accept(self, gateway: PositionGateway, record: OrderRecord, order: OrderMessage) -> None:
        """Queues a new order, which is in the journal when this returns."""
        is_new = not gateway.may_have_been_sent(record, order)
        if len(self._queue) >= MAX_QUEUED and sum(each.gateway is gateway for each in self._queue) >= MAX_QUEUED:
            if is_new:  # any other gets no report, which could be wrong. The agent repeats it.
                gateway.reject(record, f"{MAX_QUEUED} orders are waiting already")
            return
        gateway.journal.queue(record)
        is_new = is_new and not gateway.may_reuse_an_id(order)
        self._queue.append(_Queued(gateway, record, order, gateway.suspensions if is_new else None))
        self._work.set()

    async def run(self) -> None:
        """Works until it is cancelled. New orders and look-ups take turns, and all else is done in between."""
        while True:
            self._work.clear()
            if self._reader.is_awaited and self._reader.due_s <= self._now_s():
                await self._reader.step()
            self._name_earlier_orders()
            await self._tracker.cancel_dropped()
            if queued := self._next():
                with self._working_for(queued.gateway):
                    await self._attend(queued)
            if tracked := self._tracker.next_due(DEFERRED_S if queued and self._others_wait(queued.gateway) else 0):
                with self._working_for(tracked.gateway):
                    await self._tracker.attend(tracked)
            elif not (queued or await self._tell_a_balance() or await self._open_a_market()):
                if self._reader.due_s <= self._now_s():
                    await self._reader.step()
                elif not await self._funding.step():
                    await self._wait()

    def _others_wait(self, gateway: PositionGateway) -> bool:
        """Whether another position has a deadline's order waiting."""
        return any(each.order.compulsory and each.gateway is not gateway for each in self._queue)

    async def _tell_a_balance(self) -> bool:
        for gateway, responder in list(self._responders.items()):
            with self._working_for(gateway):
                if await responder.step():
                    return True
        return False

    async def _open_a_market(self) -> bool:
        """Reads the limits and the fee of a market that no order has needed yet, since the agent sizes by the fee."""
        symbols = (gateway.config.market.symbol for gateway in self._gateways)
        symbol = next((each for each in symbols if each not in self._account.markets), None)
        if symbol is None or self._now_s() < self._open_s:
            return False
        try:
            market = await self._account.market(symbol)
        except ExchangeError as error:
            self._open_s = self._now_s() + (error.wait_s if isinstance(error, RateLimitWait) else ALERT_AFTER_S)
        else:
            for gateway in [each for each in self._gateways if each.config.market.symbol == symbol]:
                with self._working_for(gateway):
                    gateway.note_market(market)
        return True

    async def _wait(self) -> None:
        now_s = self._now_s()
        dues_s = [self._open_s, *(each.due_s for each in self._queue)]
        dues_s += [each.due_s for each in self._responders.values()]
        due_s = min([self._tracker.due_s, self._reader.due_s, *(due_s for due_s in dues_s if due_s > now_s)])
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(None if due_s == math.inf else due_s):
                await self._work.wait()

    def _next(self) -> _Queued | None:
        """The first order that there is something to do for. One that is held is still looked up, or refused."""
        now_s, urgent = self._now_s(), {each.gateway for each in self._queue if each.order.compulsory}
        for queued in sorted(self._queue, key=lambda each: each.gateway not in urgent):
            gateway = queued.gateway
            if queued.due_s > now_s or gateway.is_waiting_for_state or not gateway.history.is_complete:
                continue
            with self._working_for(gateway):
                if queued.may_have_traded or not isinstance(gateway.check(queued.order), Hold):
                    return queued
        return None

    # The account's history

    def _take_reading(self, gateway: PositionGateway, reading: Reading) -> None:
        with self._working_for(gateway):
            history, symbols = gateway.history, gateway.risk.symbols
            orders = [order for order in reading.orders.values() if order.symbol in symbols]
            self._recover(gateway, [*history.lacking(orders), *history.lacking_of_earlier_releases()])
            withdrawals = [each for each in reading.withdrawals if each.currency == gateway.config.units.given]
            untold = history.untold(orders, withdrawals)
            if words := [text for name, text in untold.items() if name not in reading.told]:
                more = f", and {len(words) - NAMED:,} more" if len(words) > NAMED else ""
                gateway.alert(
                    f"The account shows what this program has not done: {', '.join(words[:NAMED])}{more}. None of that "
                    "counts as converted. If it was not you, revoke the account's keys."
                )
            reading.told |= untold.keys()
            interruptions, has_withdrawals = reading.interruptions[gateway], reading.withdrawals_since_us is not None
            history.note_read(reading.since_us, reading.began_us, interruptions, list(untold), has_withdrawals)
            gateway.send_recovery()
            self._work.set()

    def _name_earlier_orders(self) -> None:
        for gateway in [each for each in self._gateways if each.history.has_ids_to_try]:
            with self._working_for(gateway):
                self._recover(gateway, gateway.history.lacking_of_earlier_releases())

    def _recover(self, gateway: PositionGateway, lacking: list[Found]) -> None:
        """Follows orders that the account shows and the journal lacks, as if they had just been sent."""
        if not lacking:
            return
        gateway.recovery.begin(min(parse_time(found.order.horizon_start) for found in lacking))
        ids, totals = {found.order.id for found in lacking}, dict[str, Decimal]()
        self._queue[:] = [each for each in self._queue if each.gateway is not gateway or each.order.id not in ids]
        for found in lacking:
            record, child = gateway.recover(found)
            self._tracker.follow(gateway, record, found.order, child, found.listed.outcome)
            if isinstance(outcome := found.listed.outcome, Execution) and outcome.amount:
                traded = outcome.cost if child.side == "buy" else outcome.amount
                totals[child.currency] = totals.get(child.currency, ZERO) + traded
        if totals:
            amounts = " and ".join(str(Money(amount, unit)) for unit, amount in totals.items())
            gateway.alert(
                f"The account shows that this position has converted {amounts} of which the executor's journal knew "
                "nothing, as after a backup is restored. It is now in that journal, and is not converted again."
            )
        self._work.set()

    def _tell_of_unread_history(self, gateway: PositionGateway) -> None:
        waited_s = self._now_s() - self._unread_s.setdefault(gateway, self._now_s())
        if waited_s < ALERT_AFTER_S:
            return
        waiting = [each.order for each in self._queue if each.gateway is gateway]
        is_deadline = any(order.compulsory for order in waiting)
        if waiting or waited_s >= UNREAD_S:
            gateway.alert(
                f"{'The order of a deadline is' if is_deadline else 'Orders are'} held until the account's past orders "
                f"have been read, so that nothing is converted twice. That is taking long: {self._reader.problem}.",
                key="deadline_unread" if is_deadline else "history_unread",
            )

    # Queued orders

    async def _attend(self, queued: _Queued) -> None:
        """Takes one step for a queued order."""
        try:
            await (self._look_before_placing if queued.may_have_traded else self._place)(queued)
        except SendAborted:
            pass
        except WouldCross:
            self._refuse(queued, Refuse("it would have crossed the spread", is_expired=True))
        except RateLimitWait as wait:
            queued.due_s = self._now_s() + min(queued.gateway.wait_s(wait), TURN_S)
        except ExchangeError as error:
            queued.failures += 1
            queued.emptiness.clear()
            if queued.failures < ATTEMPTS and (isinstance(error, Throttled) or not isinstance(error, Refusal)):
                queued.due_s = self._now_s() + next(queued.waits)
            else:
                self._refuse(queued, Refuse(str(error)))
        if market := self._account.markets.get(queued.order.symbol):
            queued.gateway.note_market(market)

    def _refuse(self, queued: _Queued, verdict: Refuse) -> None:
        """Gives an order its final report, unless it must first be looked up."""
        if not queued.may_have_traded:
            queued.gateway.refuse(queued.record, verdict)
            self._queue.remove(queued)

    # An order that may have been sent before

    async def _look_before_placing(self, queued: _Queued) -> None:
        """Asks the exchange about an order, which is neither placed nor refused until there is evidence."""
        gateway, record, order = queued.gateway, queued.record, queued.order
        if queued.is_anothers:  # that other's request may even be on its way still
            gateway.log.warning("looking_for_an_earlier_executors_order", id=record.id)
            return self._adopt(queued, None)
        suspensions, asked_s, is_reusable = gateway.suspensions, self._now_s(), gateway.may_reuse_an_id(order)
        try:
            market = await self._account.market(order.symbol)
            since_us = parse_time(order.horizon_start) if is_reusable else _earliest_us(record, order)
            found = await market.api.look_up(client_id_of(order), None, since_us)
        except RateLimitWait:
            raise
        except ExchangeError as error:
            return self._wait_for_a_look(queued, error)
        queued.unanswered_s = math.inf
        if found is None:
            queued.absence.add(None, asked_s)
            if queued.absence.is_conclusive(corroborated=gateway.vouches_for(order)):
                queued.unsent_at, queued.absence, queued.waits = suspensions, Evidence(), backoff_s(1, 8, JITTER)
            else:
                queued.due_s = self._now_s() + APART_S
        elif gateway.recovers(order) and (lacking := gateway.history.lacking(_as_listed(record, order, found))):
            self._recover(gateway, lacking)  # the list has lagged, and this may be another order with the same id
        elif is_reusable and not gateway.ownership.may_be_a_repeat(order, gateway.clock.now_us()):
            gateway.ownership.note_lost_journal(order)
            gateway.announce()
            gateway.reject(
                record, "the exchange has had its id before, so a journal that is lost has traded its horizon"
            )
            self._queue.remove(queued)
        else:
            self._adopt(queued, found)

    def _wait_for_a_look(self, queued: _Queued, error: ExchangeError) -> None:
        now_s = self._now_s()
        queued.absence.clear()
        queued.due_s, queued.unanswered_s = now_s + next(queued.waits), min(now_s, queued.unanswered_s)
        if now_s - queued.unanswered_s >= ALERT_AFTER_S:
            queued.gateway.alert(
                f"An order may have been sent before, and cannot be looked up ({error}). It is not placed until the "
                "exchange says that it has not had it. If this lasts, check the key's rights with `ota check`.",
                queued.order.id,
                key="look_up_failed",
            )

    def _adopt(self, queued: _Queued, found: Execution | Working | None) -> None:
        """Treats an order as sent from now on: it is looked up, and never placed."""
        gateway, order = queued.gateway, queued.order
        child = ChildOrder.of(order, _earliest_us(queued.record, order))
        record, child = self._tracker.advance(gateway, queued.record, order, child, "adopt")
        self._queue.remove(queued)
        self._tracker.follow(gateway, record, order, child, found, sent_s=gateway.alone_since_s)

    # An order that nobody has sent

    async def _place(self, queued: _Queued) -> None:
        gateway, order = queued.gateway, queued.order
        if isinstance(verdict := gateway.check(order), Refuse):
            return self._refuse(queued, verdict)
        if order.context and order.context.min_gap_s and self._tracker.make_way(gateway):
            queued.due_s = self._now_s() + TURN_S / 4
            return
        if (wait_s := gateway.spacing.wait_s(order, self._now_s())) > TURN_S:
            queued.due_s = self._now_s() + min(wait_s - TURN_S + 0.05, TURN_S)
            return
        if order.post_only and not self._has_room_to_rest(order):
            queued.due_s = self._now_s() + TURN_S / 2
            return
        market, keep = await self._account.market(order.symbol), self._allocation.keep_for(gateway, order)
        gateway.note_market(market)
        sizer = OrderSizer(gateway, self._account, market, order, keep, others_wait=self._others_wait(gateway))
        asked_s = self._now_s()
        sized = await sizer.size(is_first_attempt=not queued.failures)
        if isinstance(sized, Refuse) and sized.exhausted:
            sized = self._weigh_emptiness(queued, sized, asked_s)
        else:
            queued.emptiness.clear()
        if isinstance(sized, Refuse):
            return self._refuse(queued, sized)
        if isinstance(sized, Hold):
            queued.due_s = self._now_s() + sized.wait_s
            return
        if wait_s := gateway.spacing.wait_s(order, self._now_s()):  # sizing it first keeps the delays from adding up
            await asyncio.sleep(wait_s)
        if self._must_abort(queued, sized):
            return
        try:
            await self._send(queued, market, replace(sized, sent_us=gateway.clock.now_us()))
        except Refusal as refusal:
            if isinstance(refusal, Throttled | KeyRefusal | ClockRefusal | WouldCross) or queued.failures >= ATTEMPTS:
                raise
            if self._account.has_just_released(sized.currency):
                queued.due_s = self._now_s() + next(queued.waits)
            elif not await market.refresh() and sizer.has_read_balance:  # so nothing that sized it was out of date
                raise
            queued.failures += 1

    def _has_room_to_rest(self, order: OrderMessage) -> bool:
        """Whether a resting order would hold up neither an order that crosses nor the opening of a horizon."""
        currency = order.units.given
        return self._account.can_spare(2) and not any(each.needs_quiet(currency) for each in self._responders.values())

    def _weigh_emptiness(self, queued: _Queued, verdict: Refuse, asked_s: float) -> Refuse | Hold:
        """The verdict on an order that has found the account empty. To say so ends a horizon that is past its deadline,
        so such an order waits for evidence. Any other is simply rejected, and the agent orders again."""
        if not queued.order.compulsory:
            return verdict._replace(exhausted=False)
        queued.emptiness.add(None, asked_s)
        if queued.emptiness.is_conclusive(lasting_s=BALANCE_LAG_S):
            return verdict
        return Hold("the account seems to be empty", EMPTY_AGAIN_S)

    def _must_abort(self, queued: _Queued, child: ChildOrder) -> bool:
        """Whether something that happened during a wait, such as a pause, keeps a child from leaving."""
        if queued.gateway not in self._gateways:
            return True
        if queued.may_have_traded or not isinstance(verdict := queued.gateway.check(queued.order), Allow):
            return True
        request = child.request
        if queued.gateway.beyond_limit(queued.order, request.limit):
            return True
        return (request.amount * request.limit if child.side == "buy" else request.amount) > verdict.amount

    async def _send(self, queued: _Queued, market: MarketInfo, child: ChildOrder) -> None:
        """Stores a child and sends it. Raises Refusal, with the order queued again, if it surely was not placed."""
        gateway, order, answer = queued.gateway, queued.order, None
        record, child = self._tracker.advance(gateway, queued.record, order, child, "send")
        try:
            answer = await self._request(queued, market, child)
        except (SendAborted, RateLimitWait, Unreached):
            queued.record, _ = self._tracker.advance(gateway, record, order, child, "withhold")
            raise
        except Refusal as refusal:
            child = replace(child, note=str(refusal), ended_us=gateway.clock.now_us())
            queued.record, _ = self._tracker.advance(gateway, record, order, child, "rejected")
            raise
        except ExchangeError as error:
            gateway.log.warning("outcome_unknown", id=record.id, cause=str(error))
        self._queue.remove(queued)
        if not child.is_post_only:  # that takes a turn only if it trades
            gateway.spacing.note_answer(self._now_s())
        self._tracker.follow(gateway, record, order, child, answer)

    async def _request(self, queued: _Queued, market: MarketInfo, child: ChildOrder) -> Execution | Working:
        must_abort = partial(self._must_abort, queued, child)
        if not child.is_post_only:
            return await market.api.place_unless(child.request, must_abort)
        lifetime_s = (parse_time(queued.order.expires_at or "") - child.sent_us) / SECOND
        self._placing = queued.gateway
        try:
            return await market.api.rest_unless(RestingRequest(*child.request, lifetime_s), must_abort)
        finally:
            self._placing = None


def _as_listed(record: OrderRecord, order: OrderMessage, found: Execution | Working) -> list[ListedOrder]:
    """An order that a look-up has found, as the account's list will show it, if the answer says enough for that."""
    if not (isinstance(found, Execution) and (details := details_of(found)).exchange_id and found.amount):
        return []
    size, sent_us = details.size or found.amount, _earliest_us(record, order)
    return [ListedOrder(details.exchange_id, client_id_of(order), order.symbol, order.side, sent_us, size, ZERO, found)]


def _earliest_us(record: OrderRecord, order: OrderMessage) -> int:
    """The earliest time at which anyone could have sent an order."""
    return min(record.time_us, parse_time(order.time))
