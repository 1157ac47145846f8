"""The order tracker, which follows each child order that may have reached the exchange until its outcome is known.

A resting order is never changed, since its amount could then be sold twice. It is cancelled, and the amount stays
reserved until a look-up shows that it has ended and what it has traded. The answer to a cancel counts for nothing, and
the cancel is repeated while the order is still there. Each names one order of ours, so the owner's are never touched.
"""

import asyncio
import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from msgspec.structs import replace

from agent.core.money import ZERO, amount, plain
from agent.core.times import MINUTE, parse_time
from agent.executor.account import Account
from agent.executor.collar import SAME
from agent.executor.evidence import APART_S, FILLS_LAG_S, Evidence, least_absent_s, weigh_figures
from agent.executor.exchange import ExchangeError, Execution, Failed, KeyRefusal, RateLimitWait, Working, details_of
from agent.executor.fill_reports import as_amount, with_report
from agent.executor.gateway import ALERT_AFTER_S, ALERT_EVERY_S, PositionGateway
from agent.executor.journal import OrderRecord
from agent.executor.orders import ChildEvent, ChildOrder
from agent.mqtt.messages import OrderMessage, encode
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER

POLL_S = 15  # between look-ups of a resting order. They are also the heartbeat that Gemini wants every 30 s.
OVER_THE_ORDER = Decimal("1.0001")
OUTSTAYS_US = MINUTE  # at most, that an order stays in the book after its expiry, as when its request arrived late


@dataclass
class Tracked:
    """A child order that has not ended, with its parent. Times are the event loop's, which cannot be stepped. Only the
    record and the child are stored: after a restart the waits begin anew, which errs towards asking more often."""

    gateway: PositionGateway
    record: OrderRecord
    order: OrderMessage
    child: ChildOrder
    sent_s: float  # its request was not signed later than this
    due_s: float
    alert_s: float
    provisional_s: float = math.inf  # since when the exchange has given figures that may still grow
    evidence: Evidence = field(default_factory=Evidence)
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(APART_S, 20, JITTER))
    is_leaving: bool = False  # it may be in the book, and is to be cancelled

    @property
    def may_rest(self) -> bool:
        """Whether it is post-only, or may be for all that we know."""
        return self.child.is_post_only or (self.order.reason == "recovered" and self.gateway.config.orders.resting)

    @property
    def is_left_to_rest(self) -> bool:
        """Whether it is in the book, where it is meant to be, so that nothing waits for its look-up."""
        return self.child.is_resting and not self.is_leaving and self.provisional_s == math.inf


class OrderTracker:
    """The child orders of one account that have not ended. It looks them up, cancels those that rest
    when their time has come, and reports each parent's outcome."""

    def __init__(self, account: Account) -> None:
        self._account, self._now_s = account, asyncio.get_running_loop().time
        self._tracked: list[Tracked] = []
        self._dropped: list[ChildOrder] = []  # resting orders of positions that are no longer served

    def advance(
        self, gateway: PositionGateway, record: OrderRecord, order: OrderMessage, child: ChildOrder, event: ChildEvent
    ) -> tuple[OrderRecord, ChildOrder]:
        """Stores a child's next state, and tells the account. Gives the parent and the child as stored."""
        record, child = gateway.advance(record, order, child, event)
        self._account.note(child)
        return record, child

    def follow(
        self,
        gateway: PositionGateway,
        record: OrderRecord,
        order: OrderMessage,
        child: ChildOrder,
        answer: Execution | Working | None = None,
        *,
        sent_s: float | None = None,
    ) -> None:
        """Takes over a stored child, with the exchange's first answer if there is one."""
        now_s = self._now_s()
        tracked = Tracked(
            gateway, record, order, child, now_s if sent_s is None else sent_s, now_s, now_s + ALERT_AFTER_S
        )
        self._tracked.append(tracked)
        self._account.note(child)
        if answer:
            self._take(tracked, answer, now_s)
        elif child.state == "pending_new":
            self._advance(tracked, child, "no answer")
        if tracked.is_left_to_rest:
            tracked.waits = backoff_s(1, POLL_S, JITTER)
            tracked.due_s = now_s + next(tracked.waits)
        self.hurry_cancels(gateway)

    def hurry_cancels(self, gateway: PositionGateway) -> bool:
        """Makes a position's orders due at once that have become unwanted in the book. True if there is any."""
        own = (each for each in self._tracked if each.gateway is gateway and each.may_rest and not each.is_leaving)
        unwanted = [
            each for each in own if each.child.state == "pending_cancel" or gateway.why_off_the_book(each.order)
        ]
        for tracked in unwanted:
            self._take_off_the_book(tracked)
        return bool(unwanted)

    def make_way(self, gateway: PositionGateway) -> bool:
        """Has a position's resting orders cancelled, since one could fill within `min_gap` of another order. True while
        any may still be in the book."""
        own = [each for each in self._tracked if each.gateway is gateway and each.child.is_post_only]
        for tracked in (each for each in own if not each.is_leaving):
            self._take_off_the_book(tracked)
        expired_us = gateway.clock.now_us() - OUTSTAYS_US
        return any(parse_time(each.order.expires_at or each.order.time) > expired_us for each in own)

    def _take_off_the_book(self, tracked: Tracked) -> None:
        tracked.is_leaving, tracked.waits = True, backoff_s(APART_S, POLL_S, JITTER)
        tracked.due_s, tracked.alert_s = self._now_s(), self._now_s() + ALERT_AFTER_S

    def has_post_only(self, gateway: PositionGateway) -> bool:
        return any(each.gateway is gateway and each.child.is_post_only for each in self._tracked)

    @property
    def due_s(self) -> float:
        """When the next look-up is due."""
        return min((tracked.due_s for tracked in self._tracked), default=math.inf)

    def next_due(self, overdue_s: float) -> Tracked | None:
        """The child that has waited longest for its look-up, if that has been due for so long."""
        tracked = min(self._tracked, key=lambda each: each.due_s, default=None)
        return tracked if tracked and tracked.due_s + overdue_s <= self._now_s() else None

    def drop(self, gateway: PositionGateway) -> None:
        self._dropped += [each.child for each in self._tracked if each.gateway is gateway and each.child.is_resting]
        self._tracked = [tracked for tracked in self._tracked if tracked.gateway is not gateway]

    async def cancel_dropped(self) -> None:
        """Asks once for the cancel of each order that nobody follows. Its position's next start looks it up."""
        while self._dropped:
            with contextlib.suppress(ExchangeError):
                await self._request_cancel(self._dropped.pop(), 0)

    async def attend(self, tracked: Tracked) -> None:
        """Takes the next step for a child: a look-up, after a cancel if that is wanted and its id is known."""
        if tracked.is_left_to_rest and not self._account.can_spare(2):
            tracked.due_s = self._now_s() + 1
            return
        had_id = bool(tracked.child.exchange_id)
        if tracked.is_leaving and had_id and tracked.child.state != "unknown" and tracked.provisional_s == math.inf:
            if tracked.child.state != "pending_cancel":
                self._advance(tracked, tracked.child, "cancel")
            try:
                await self._request_cancel(tracked.child, self._now_s() - tracked.sent_s)
            except ExchangeError as error:  # it may have filled, or have been cancelled all the same
                tracked.gateway.log.info("cancel_failed", id=tracked.record.id, cause=str(error))
                if isinstance(error, KeyRefusal):
                    message = f"A resting order cannot be cancelled, so none can follow the price: {error}."
                    tracked.gateway.alert(f"{message} Give the key the right to cancel orders.", key="no_cancel")
        await self.look_up(tracked)
        if tracked.is_leaving and tracked.child.exchange_id and not had_id:
            tracked.due_s = self._now_s()

    async def _request_cancel(self, child: ChildOrder, age_s: float) -> None:
        market = await self._account.market(child.symbol)
        if child.exchange_id and not market.api.cannot_rest:
            await market.api.cancel(child.exchange_id, age_s)

    async def look_up(self, tracked: Tracked) -> None:
        child, asked_s = tracked.child, self._now_s()
        try:
            market = await self._account.market(child.symbol)
            answer = await market.api.look_up(child.client_id, child.exchange_id, child.sent_us)
        except RateLimitWait as wait:
            tracked.due_s = self._now_s() + tracked.gateway.wait_s(wait)
            return
        except ExchangeError as error:
            tracked.evidence.clear()
            problem = str(error)
        else:
            if answer is None:
                self._take_absence(tracked, asked_s)
                problem = "the exchange does not know it"
            else:
                self._take(tracked, answer, asked_s)
                problem = _what_is_missing(answer)
        tracked.due_s = self._now_s() + next(tracked.waits)
        if not (tracked.child.has_ended or tracked.is_left_to_rest):
            self._keep_waiting(tracked, problem)

    def _take_absence(self, tracked: Tracked, asked_s: float) -> None:
        """Weighs a "no such order". It counts only once the request's signature has run out, since the request could
        arrive until then, and never for an order that the exchange has shown."""
        tracked.evidence.add(None, asked_s)
        absent_s = max(tracked.gateway.absent_s, least_absent_s(self._account.request_lifetime_s))
        if tracked.child.state == "unknown" and tracked.evidence.is_conclusive(not_before_s=tracked.sent_s + absent_s):
            self._end(tracked, replace(tracked.child, note="it never reached the exchange"), "never arrived")

    def _take(self, tracked: Tracked, answer: Execution | Working, asked_s: float) -> None:
        """Weighs an answer that shows the order, and ends the child if its figures are final."""
        market = self._account.markets.get(tracked.child.symbol)
        fee = (market.api.known_maker_fee if tracked.child.is_post_only else market.fee) if market else None
        weight = weigh_figures(tracked.child, answer, _widest_slippage(tracked), fee)
        child = tracked.child.with_answer(answer, take_figures=weight != "lagging")
        if weight == "lagging":
            tracked.evidence.clear()
        else:
            tracked.evidence.add((child.filled, child.cost), asked_s)
        if weight == "provisional" and tracked.provisional_s == math.inf:
            tracked.provisional_s, tracked.alert_s = self._now_s(), self._now_s() + 3 * FILLS_LAG_S
        if weight == "final" or tracked.evidence.is_conclusive(lasting_s=FILLS_LAG_S):
            is_failed = isinstance(answer, Failed)
            self._end(tracked, child, "rejected" if is_failed else "filled" if child.is_full else "cancelled")
        elif child != tracked.child or child.state in ("pending_new", "unknown"):
            self._advance(tracked, child, "part filled" if child.filled else "accepted")

    def _keep_waiting(self, tracked: Tracked, problem: str) -> None:
        """Alerts if the outcome is overdue. An order that has traded in full lacks only its fee, and goes without."""
        child, now_s = tracked.child, self._now_s()
        if child.is_full and not child.fees_known and tracked.provisional_s == math.inf:  # as after a restart
            tracked.provisional_s = now_s
        if child.is_full and not child.fees_known and now_s >= tracked.provisional_s + FILLS_LAG_S:
            self._end(tracked, child, "filled")
        elif now_s >= tracked.alert_s:
            tracked.alert_s = now_s + ALERT_EVERY_S
            tracked.gateway.alert(
                f"An order's outcome is unknown ({problem}). It stays reserved, and is not sent again. If this lasts, "
                "look it up on the exchange, and enter it with `ota execute --resolve`.",
                tracked.record.id,
            )

    def _advance(self, tracked: Tracked, child: ChildOrder, event: ChildEvent) -> None:
        tracked.record, tracked.child = self.advance(tracked.gateway, tracked.record, tracked.order, child, event)

    def _end(self, tracked: Tracked, child: ChildOrder, event: ChildEvent) -> None:
        """Ends a child, and gives its parent the final report in the same transaction."""
        gateway, now_us = tracked.gateway, tracked.gateway.clock.now_us()
        child = replace(child, ended_us=now_us)
        if event == "rejected":
            reason = child.note or "the exchange failed it"
            tracked.record = with_report(tracked.record, now_us, reason=reason, rejected=True)
            gateway.alert(f"Rejected an order: {reason}.", tracked.record.id)
        else:
            self._learn_from(tracked, child, has_arrived=event != "never arrived")
            if child.traded > tracked.record.exposure * OVER_THE_ORDER and gateway.recovers(tracked.order):
                _take_as_recovered(tracked, child)
            market = self._account.markets.get(child.symbol)
            tracked.record = _with_outcome(tracked, child, market.fee if market else None)
        self._advance(tracked, child, event)
        self._tracked.remove(tracked)

    def _learn_from(self, tracked: Tracked, child: ChildOrder, has_arrived: bool) -> None:
        """Stores and tells what an outcome shows of the book and the account. A crash may make it do so again."""
        gateway, order = tracked.gateway, tracked.order
        is_short = has_arrived and child.amount is not None and not (child.is_full or child.is_post_only)
        if child.is_post_only and child.filled:
            gateway.spacing.note_answer(self._now_s())
        if is_short and child.filled:
            gateway.collar_for(order).note_swept(gateway.clock.now_us())
        if child.filled and child.fees_known and child.side == "sell":
            gateway.note_sale_fee(child.symbol, in_coin=child.currency in child.charges)
        if child.traded > tracked.record.exposure * OVER_THE_ORDER:
            message = (
                f"The exchange traded {amount(child.traded, child.currency)}, more than was ordered. Check the account."
            )
            gateway.alert(message, order.id)
        if is_short and child.collar_binds:
            gateway.alert(
                f"The book is too thin: it offers no more within the collar, at {plain(child.limit or ZERO)} or "
                "better. The rest waits, and is tried again. To accept less, raise [executor] collar; to stop, run "
                "`ota ctl abandon`.",
                order.id,
                key="thin_book",
            )
        elif order.compulsory and order.late and not child.traded:
            gateway.alert("The deadline's order found nothing to trade with. It is tried again.", key="nothing_offered")


def _take_as_recovered(tracked: Tracked, child: ChildOrder) -> None:
    """Makes an order as large as its trade, and hands that to the agent in a recovery. No report may be for more than
    its order, but another copy of the journal may have sent a larger one under the same id."""
    tracked.gateway.recovery.begin(parse_time(tracked.order.horizon_start))
    tracked.order = replace(tracked.order, quantity=as_amount(child.traded), reason="recovered")
    tracked.record = tracked.record._replace(payload=encode(tracked.order), exposure=Decimal(tracked.order.quantity))


def _widest_slippage(tracked: Tracked) -> Decimal:
    """The most by which an order's limit lies beyond the price that it was sized by."""
    config = tracked.gateway.config
    return max(config.executor.collar, config.orders.slippage)


def _what_is_missing(answer: Execution | Working) -> str:
    if isinstance(answer, Execution) and details_of(answer).is_filled:
        return (
            "the exchange calls it filled in full, but its figures are not complete. Go by the account's trades and "
            "balance, since whatever you enter too little is converted again"
        )
    return "the exchange says that it is still open, or its figures are not complete"


def _with_outcome(tracked: Tracked, child: ChildOrder, taker_fee: Decimal | None) -> OrderRecord:
    """The parent with the report of what its child has traded."""
    record = tracked.record
    unfilled = "nobody took it while it rested" if child.is_post_only else "nothing was offered within its limit"
    reason = child.note or (None if child.traded else unfilled)
    fee: Decimal | None = child.fee
    if child.traded and not child.fees_known:
        reason, fee = "the exchange had not listed all of its trades, so its fee is not known in full", fee or None
    if child.limit:
        is_complete = child.is_whole and child.is_full
    else:  # we did not size it, but a whole purchase leaves only its room to slip unspent
        is_complete = child.traded >= record.exposure * (1 - _widest_slippage(tracked) - SAME)
    fee_saved = child.cost * taker_fee - child.fee if taker_fee and child.fees_known else ZERO
    return with_report(
        record,
        tracked.gateway.clock.now_us(),
        min(child.traded, record.exposure),
        Decimal(f"{child.cost / child.filled:.15g}") if child.filled else ZERO,
        fee,
        reason=reason,
        complete=is_complete and child.side == "buy",
        child=child,
        fee_saved=fee_saved if child.is_post_only else None,
    )
