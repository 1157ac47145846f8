"""The position gateway: one position's side of the executor, between the broker and whoever trades its orders.

A retained order is ignored, but MQTT 3.1.1 shows that flag only to a subscriber that connects later. So an executor
that is running takes such an order once, as an ordinary one.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from decimal import Decimal
from functools import partial

import structlog

from agent.config import Config
from agent.core.limits import Limits
from agent.core.modes import is_more_real
from agent.core.money import LARGEST_AMOUNT, SMALLEST_AMOUNT, ZERO, plain
from agent.core.price_limit import beyond
from agent.core.times import HOUR, SECOND, iso, parse_duration, parse_time
from agent.executor.account import MarketInfo
from agent.executor.collar import Collar
from agent.executor.exchange import RateLimitWait
from agent.executor.fee_gap import why_not_resting
from agent.executor.fill_reports import as_amount, with_report
from agent.executor.history import Found, PositionHistory
from agent.executor.inbox import Inbox
from agent.executor.journal import ExecutorJournal, OrderRecord, limits_note, mode_of, read_order
from agent.executor.orders import ChildEvent, ChildOrder
from agent.executor.ownership import OrderOwnership
from agent.executor.recovery import Recovery
from agent.executor.risk import Allow, Hold, OrderSpacing, Refuse, RiskLimits
from agent.mqtt.client import Connector, Received
from agent.mqtt.messages import (
    AlertMessage,
    Balance,
    Booked,
    ExecutorStatus,
    OrderMessage,
    StateMessage,
    decode,
    encode,
)
from agent.mqtt.session import MqttSession, Outgoing
from agent.mqtt.topics import Topics
from agent.output.trades import read_report
from agent.plumbing.clock import Clock
from agent.plumbing.repeats import PerSecond, RepeatFilter

ALERTS_A_SECOND = 10
ALERT_AFTER_S, ALERT_EVERY_S = 10, 600  # how long a fault may last before it is told, and how often it then is
MAX_WAITING = 10_000  # messages for the broker. A report that falls out is sent again when its order is repeated.
STATE_S = 1.0  # after connecting, how long orders wait for the agent's state, which may say that it is paused
# Where the state never comes, an order is placed only this soon after the agent has sent it, since a paused agent
# repeats nothing. For an older one, the executor announces itself, which makes the agent repeat its orders.
LEASE_S, ANNOUNCE_S = 5.0, 10.0
BACKLOG_S = 30.0  # after connecting, how long states may still come out of the broker's queue
ASLEEP_US = 3 * SECOND  # the clock is read each second, and a rival needs more than two to take our place
_BALANCE_DIGITS = Decimal("1e-12")


class PositionGateway:
    """One position's topics, its agreement with its agent, its limits and its reports.

    It takes orders off the broker and hands each new one to `accept`, which must store it in the journal before it
    returns. It calls `on_news` whenever an order that was held may have become free, or have expired.
    """

    accept: Callable[[OrderRecord, OrderMessage], None]

    def __init__(self, config: Config, place: str, journal: ExecutorJournal, clock: Clock, connect: Connector) -> None:
        self.config, self.place, self.journal, self.clock = config, place, journal, clock
        self.mode, self.absent_s = mode_of(place), parse_duration(config.executor.absent_after) / SECOND
        self.ownership = OrderOwnership(journal, place, self.mode, clock.now_us())
        self.risk = RiskLimits(config, journal, place, clock.now_us())
        self.spacing = OrderSpacing(journal, place, clock.now_us(), _now_s())
        self.history = PositionHistory(config, journal, place, self.ownership.identity, clock.now_us())
        self.recovery = Recovery(journal, place, self.ownership)
        self.journal_id = self.ownership.identity.id
        self.on_news: Callable[[], None] = lambda: None
        self.fee: Decimal | None = None  # the account's, once the exchange has told it
        self.rests = False  # whether resting orders are asked for, can be placed, and pay
        self.is_stopping = self._is_state_hidden = False
        self.suspensions = 0  # of this process
        self.alone_since_s = _now_s()  # no other executor has sent anything since then
        self.log = structlog.get_logger().bind(agent=config.agent.id, place=place)
        self._topics = topics = Topics("live", config.agent.id)
        subscribe, session = [topics.of("orders"), topics.of("state")], config.mqtt.executor_session(topics.agent)
        self.link = MqttSession(connect, self, topics.of("executor"), subscribe, session, presence=self._presence)
        self.inbox = Inbox(journal, topics.of("orders"))  # orders that came before the state
        self._collars: dict[tuple[str, str], Collar] = {}
        self._stored_limits: dict[str, Limits] = {}
        self._balance: Balance | None = None  # the last that was told
        self._alerts, self._repeats = PerSecond(ALERTS_A_SECOND), RepeatFilter()
        self._keeps_time = self._waits_for_state = self._announce = self._has_offered_recovery = False
        self._awake_us: int | None = None
        self._state_due_s: float | None = None
        self._connected_us, self._connected_s = 0, 0.0
        self._retained_us = 0  # the time of the retained state that this connection has brought
        self._heard_s: dict[str, float] = {}  # when each queued order last came straight from the agent
        self._announced_s = -ANNOUNCE_S
        # Sent again once a starting agent can hear them: alerts, and reports that version 0.1.0 never asks for again.
        self._unheard: deque[Outgoing] = deque(maxlen=MAX_WAITING)
        # With assumed settlement nothing may ask again for a report that a crash kept from the broker.
        recent = journal.reported_since(clock.now_us() - HOUR)[-20:] if config.orders.settlement == "assumed" else []
        reports = (record.report for record in recent if record.report and record.place == place)
        self._waiting = deque((Outgoing(topics.of("fills"), report) for report in reports), MAX_WAITING)
        self._recovered: deque[Outgoing] = deque()

    def wait_for_state(self) -> None:
        """Makes orders wait, after a start or a reconnect, until the agent's state has had time to come. `keep_time`
        must then be running."""
        self._keeps_time = self._waits_for_state = True

    @property
    def is_waiting_for_state(self) -> bool:
        return self._waits_for_state

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(STATE_S / 4 if self._waits_for_state else STATE_S)
            self.notice_sleep()
            if self._waits_for_state and self._state_due_s is not None and _now_s() >= self._state_due_s:
                self._stop_waiting_for_state()
            self.send_recovery()
            self.on_news()

    def notice_sleep(self) -> None:
        """Checks for a suspension, in which a pause may have come or another executor may have taken our orders.
        Nothing is then placed until we have connected anew and looked it up. Call it before acting."""
        awake_us, self._awake_us = self._awake_us, self.clock.now_us()
        if self._keeps_time and awake_us is not None and self._awake_us - awake_us > ASLEEP_US:
            self.log.warning("was_suspended", seconds=round((self._awake_us - awake_us) / SECOND))
            self.on_trial()
            self.link.reconnect()
            self._heard_s.clear()
            self.suspensions += 1
            self.history.interruptions += 1

    # Messages in

    def on_trial(self) -> None:
        self._waits_for_state, self._state_due_s = True, None

    def on_displaced(self) -> None:
        """Notes that another executor has had our place. It may have told the agent that our queued orders never
        traded, so we must not place them now."""
        self.alone_since_s = _now_s()
        self.ownership.note_displaced(self.clock.now_us())
        self.history.interruptions += 1
        self.on_news()

    def on_connected(self) -> None:
        self._connected_us, self._connected_s, self._retained_us = self.clock.now_us(), _now_s(), 0
        self.ownership.on_connected(self._connected_us)
        self._waits_for_state, self._state_due_s = self._keeps_time, _now_s() + STATE_S

    def on_message(self, message: Received) -> None:
        """Takes in a message. The broker forgets an order when this returns, so it is stored or dealt with by then."""
        self.notice_sleep()
        if not message.payload:
            return
        if message.topic == self._topics.of("state"):
            self._on_state(message)
        elif self._waits_for_state:
            began_s = _now_s()
            self.inbox.put(message)
            if len(self.inbox) > MAX_WAITING:
                self.inbox.keep_last(MAX_WAITING)
            if self._state_due_s is not None:  # or a slow disk would make the end of a long queue look fresh
                self._state_due_s += _now_s() - began_s
        else:
            self._on_order(message, is_fresh=True)

    def _on_state(self, message: Received) -> None:
        try:
            state = decode(message.payload, StateMessage)
            written_us = parse_time(state.time)
            for moment in (
                state.given_up_through,
                state.horizon_start,
                state.deadline,
                state.booked and state.booked.since,
            ):
                parse_time(moment or "1970-01-01")
        except ValueError as error:
            return self.alert(f"Ignored a message on {message.topic}: {error}.")
        # Some brokers queue states while we are away, and the retained one may come before or after those.
        may_be_old = (
            not message.retained and written_us < self._connected_us and _now_s() < self._connected_s + BACKLOG_S
        )
        if message.retained:
            self._retained_us = written_us
        elif may_be_old and written_us < self._retained_us and not state.paused:  # a wrong clock must hide no pause
            return None
        self._announce |= not self.ownership.hears_state
        self.ownership.on_state(state, message.retained)
        claim = state.claim
        is_old_copy = bool(claim and not message.retained and claim.orders < self.ownership.orders_given(claim.journal))
        self._hear(state.booked, claim.journal if claim else None, state.horizon_start, is_old_copy)
        while self._unheard and not self.ownership.agent_is_starting:
            self._send(self._unheard.popleft())
        is_current = self._state_due_s is not None and not may_be_old  # not if it lay in the socket while we slept
        if is_current or not self._keeps_time:
            self._stop_waiting_for_state()
        self.on_news()
        self.send_recovery()
        self.link.wake()

    def _hear(self, booked: Booked | None, journal: str | None, horizon_start: str | None, is_old_copy: bool) -> None:
        """Takes in how far the agent's journal holds the position's trades."""
        if booked and self.mode != "paper":
            for start in filter(None, (booked.since, horizon_start)):
                self.history.need(start, self.clock.now_us())
            self.recovery.hear(booked, journal, _now_s(), is_old_copy)

    def _stop_waiting_for_state(self) -> None:
        self._waits_for_state = False
        self.inbox.hand_over(lambda message: self._on_order(message, is_fresh=False))

    def _on_order(self, message: Received, is_fresh: bool) -> None:
        """Takes in an order. What is not a real one gets no report, which would be final and speak for the real one."""
        try:
            order = decode(message.payload, OrderMessage)
            self._check_genuine(order, message.retained)
        except ValueError as error:
            return self.alert(f"Ignored a message on {message.topic}: {error}.")
        if (own := order.context) and own.booked and own.booked.recovery and self.ownership.objection(order):
            self.ownership.forget_untraded(own.journal)  # an order that was in doubt at the recovery may have ended
        if objection := self.ownership.objection(order):
            if order.context and self.ownership.is_from_an_old_copy(order):  # from before its schedule was laid
                self._hear(order.context.booked, order.context.journal, None, is_old_copy=True)
            self.announce()
            return self.alert(f"Ignored an order: {objection}.", order.id, key="foreign_order", every_s=60)
        if order.post_only and not (self.ownership.hears_state or self._is_state_hidden):
            self._is_state_hidden = True
            self.announce(at_once=True)
        known = self.journal.find(order.id)
        if known and self._was_only_practice(known, order):
            self.journal.set_aside(known)
            known = None
        if context := order.context:
            is_old_copy = _has_used_its_id(known, order) if known else self.ownership.is_from_an_old_copy(order)
            self._hear(context.booked, context.journal, order.horizon_start, is_old_copy)
        if is_fresh and not (known and known.stage == "done"):
            self._heard_s[order.id] = _now_s()
        if known:
            return self._on_repeat(known, order)
        record = OrderRecord(
            order.id, message.payload, self.place, "queued", self.clock.now_us(), Decimal(order.quantity)
        )
        # An order that another executor may have traded must be looked up before it is called expired or rejected.
        looks_first = self.mode != "paper" and self._keeps_time and self.can_look_up(order)
        looks_first = looks_first and (self.may_have_been_sent(record, order) or not self.history.is_complete)
        is_void = self.recovery.is_lacking(order.context.booked if order.context else None)
        if self.risk.limit_for(order) and not is_void and self.ownership.serve(order):
            self._announce = True
            self.link.wake()
        if not looks_first and isinstance(verdict := self.check(order), Refuse):
            self.refuse(record, verdict)
        else:
            self.accept(record, order)

    def _was_only_practice(self, known: OrderRecord, order: OrderMessage) -> bool:
        """Whether an id has been used only for practice. With a fixed start, a new journal gives it again."""
        if known.stage != "done" or not is_more_real(self.mode, mode_of(known.place)):
            return False
        return read_order(known.payload) != order

    def _on_repeat(self, known: OrderRecord, order: OrderMessage) -> None:
        if (first := read_order(known.payload)) != order:
            journals = {each.context.journal if each.context else None for each in (first, order)}
            recovers = bool(order.context and order.context.booked and self.mode != "paper")
            if (recovers or (len(journals) == 2 and None not in journals)) and known.report and not known.exposure:
                # Nothing has traded under this id, so that is true of both. The agent orders again under another.
                reason = "an earlier journal has used its id"
                return self._publish(with_report(known, self.clock.now_us(), reason=reason, rejected=True))
            if first.reason == "recovered" or (recovers and len(journals) == 1):
                return None  # the recovery tells the agent what has traded under this id
            if len(journals) == 1 and None not in journals:
                self.ownership.note_lost_journal(order)  # the agent runs on an older copy, and must be told
            self.announce()
            self.alert("Ignored an order that has an old id and new content.", order.id)
        elif known.report and is_more_real(self.mode, mode_of(known.place)):
            # The agent may have counted that pretend fill, so this must not trade. If it has not, it orders again.
            real = known._replace(place=self.place)
            self._publish(
                with_report(real, self.clock.now_us(), reason="it was not filled with real money", rejected=True)
            )
        elif known.report:
            self._publish(known)
        else:
            self.on_news()

    def _check_genuine(self, order: OrderMessage, retained: bool) -> None:
        context = order.context
        if retained:
            raise ValueError("it is retained")
        if order.reason == "recovered":
            raise ValueError("it has traded already")
        if order.mode != "live" or order.synthetic or order.agent != self._topics.agent:
            raise ValueError("it comes from a replay or another agent")
        moments = [order.time, order.horizon_start, order.expires_at]
        amounts = [order.quantity, order.price, order.limit_price]
        if context:
            moments += [context.horizon_end, context.give_up_at, context.booked.since if context.booked else None]
            amounts += [context.horizon_quantity, context.recent_bid, context.recent_ask, context.budget]
            amounts.append(context.configured or None)
        if not all("1900" <= moment < "2300" and parse_time(moment) is not None for moment in filter(None, moments)):
            raise ValueError("one of its times is not between the years 1900 and 2300")
        if not all(SMALLEST_AMOUNT <= Decimal(amount) <= LARGEST_AMOUNT for amount in filter(None, amounts)):
            raise ValueError("its quantity or a price is 0, or is not between 1e-18 and 1e15")
        if not order.compulsory and not (order.limit_price and order.expires_at):
            raise ValueError("it lacks its limit or its expiry")
        if order.post_only and (order.compulsory or not context):
            raise ValueError("it is post-only, and yet compulsory or without its context")

    # Whether an order may have been sent before

    def can_look_up(self, order: OrderMessage) -> bool:
        """Whether we have access to an order's market. Asking about an order needs no permission to trade it."""
        return order.symbol == self.config.market.symbol or self.risk.limit_for(order) is not None

    def is_anothers(self, record: OrderRecord, order: OrderMessage) -> bool:
        """Whether another executor has been, or may still be, in charge of an order."""
        return self.ownership.is_anothers(order) or self.ownership.was_displaced_after(record.time_us)

    def may_have_been_sent(self, record: OrderRecord, order: OrderMessage) -> bool:
        """Whether an order that has just come could have reached an executor before."""
        return self.is_anothers(record, order) or self.ownership.may_be_a_repeat(order, record.time_us)

    def may_reuse_an_id(self, order: OrderMessage) -> bool:
        """Whether only the exchange can tell that an order's id is new. With a fixed start, an agent that has lost its
        journal gives the same ids again. So a horizon older than our journal is asked about until one is new."""
        began_before_us = parse_time(order.horizon_start) < self.ownership.identity.created_us - 2 * SECOND
        return (
            bool(order.context) and began_before_us and not self.journal.has_sent_for(self.place, order.horizon_start)
        )

    def vouches_for(self, order: OrderMessage) -> bool:
        """Whether our own records say that an order was never sent: our journal is older than it, or it has expired and
        its agent has never had another executor."""
        ownership = self.ownership
        return not ownership.predates_journal(order) or bool(ownership.is_first_executor(order) and self._expiry(order))

    # Whether an order may be placed

    def check(self, order: OrderMessage) -> Allow | Hold | Refuse:
        """The verdict on an order at this moment. It is asked again after every wait."""
        config = self.config
        if self.risk.limit_for(order) is None:
            return Refuse(
                f"this executor may only {config.position.side} {config.market.symbol}. Start it with the same config "
                "as the agent's horizon has"
            )
        if reason := self._expiry(order):
            return Refuse(reason, is_expired=True)
        if order.post_only and not self._waits_for_state and (reason := self.why_off_the_book(order)):
            return Refuse(reason, is_expired=True)
        if self.ownership.is_sized_by_practice(order):
            return Refuse("its quantity came from a pretend balance", is_expected=True)
        if objection := self.ownership.objection(order):
            return Refuse(objection)
        if stopped := self.recovery.verdict(order):
            return stopped
        verdict = self.risk.check(order, self.clock.now_us())
        return verdict if isinstance(verdict, Refuse) else self._hold(order) or verdict

    def owners_limit(self, order: OrderMessage) -> Decimal | None:
        """The owner's limit on an order's price: that of our own config, or the agent's latest if that is tighter."""
        config, state, market = self.config, self.ownership.latest_state, (order.symbol, order.side)
        limits = [config.position.limit_price] if market == (config.market.symbol, config.position.side) else []
        if state and state.limit_price and market == (state.symbol, state.side):
            limits.append(Decimal(state.limit_price))
        return (min if order.side == "buy" else max)(filter(None, limits), default=None)

    def beyond_limit(self, order: OrderMessage, price: Decimal) -> Refuse | None:
        """The verdict on an order that could trade only at this price, if the owner's limit forbids that. It is an
        alert if the order knows of no such limit, since its agent will then keep ordering."""
        buying, own = order.side == "buy", Decimal(order.limit_price) if order.limit_price else None
        if (limit := self.owners_limit(order)) is None or (price <= limit if buying else price >= limit):
            return None
        reason = f"the owner's limit says that nothing is {beyond(limit, buying)}"
        if limit == self.config.position.limit_price and (own is None or (own > limit if buying else own < limit)):
            message = f"An order is not placed, since {reason}. The agent's config lacks that limit_price."
            self.alert(message, order.id, key="owners_limit")
        return Refuse(reason, is_expired=True)

    def _expiry(self, order: OrderMessage) -> str | None:
        """Why it is too late to place the order, if it is."""
        now_us, give_up_at = self.clock.now_us(), order.context.give_up_at if order.context else None
        if order.expires_at and parse_time(order.expires_at) <= now_us:
            return "it expired before it could be placed"
        if (give_up_at and parse_time(give_up_at) <= now_us) or self.ownership.is_given_up(order):
            return "its horizon was given up before it could be placed"
        return None

    def why_off_the_book(self, order: OrderMessage) -> str | None:
        """Why an order may not rest, or rest any longer, if it may not."""
        if not order.post_only:
            return "no journal knew of it"
        ownership = self.ownership
        if ownership.cancellation(order) or self._expiry(order) or self.is_stopping or ownership.is_paused(order):
            return "it was cancelled before it had traded"
        if refusal := self.beyond_limit(order, Decimal(order.price)):
            return refusal.reason
        if self.recovery.is_lacking(order.context.booked if order.context else None):
            return "it was given without knowing of trades that the account shows"
        return None if self._offers_resting else "this executor places no resting orders"

    @property
    def _offers_resting(self) -> bool:
        """Only the agent's state can cancel an order, so none rests where that does not come."""
        return self.rests and (self.ownership.hears_state or not self._is_state_hidden)

    def _hold(self, order: OrderMessage) -> Hold | None:
        """Why the order must wait for its agent, if it must."""
        ownership = self.ownership
        if self.is_stopping:
            return Hold("the executor is stopping")
        if self._waits_for_state or ownership.awaits_agent or ownership.is_unaware_of_us(order):
            return Hold("the agent has yet to speak")
        if not self.history.is_complete or self.history.has_ids_to_try:
            return Hold("the account's orders have yet to be read")
        if ownership.is_paused(order):
            return Hold("the agent is paused")
        if ownership.hears_state or not order.context or not self._keeps_time:
            return None
        if _now_s() - self._heard_s.get(order.id, -2 * LEASE_S) <= LEASE_S:
            return None
        self.announce()
        self.alert(
            f"The agent's state does not reach this executor, so an order that has waited is placed only once the "
            f"agent repeats it. Let the executor read {self._topics.of('state')} in the broker's access rules.",
            key="state_hidden",
            every_s=3600,
        )
        return Hold("the agent may be paused")

    # What the position has learned of its markets

    def collar_for(self, order: OrderMessage) -> Collar:
        if (key := (order.side, order.symbol)) not in self._collars:
            self._collars[key] = Collar(self.journal, " ".join((self.place, *key)), order.side == "buy")
        return self._collars[key]

    def note_market(self, market: MarketInfo) -> None:
        """Stores a market's limits for the next start, and tells the agent the fee, if either has changed."""
        if (limits := market.told_limits) and limits != self._stored_limits.get(market.symbol):
            self.journal.keep_note(limits_note(self.place, market.symbol), limits)
            self._stored_limits[market.symbol] = limits
        if market.fee not in (None, self.fee) and market.symbol == self.config.market.symbol:
            self.fee = market.fee
            self._announce |= self.link.connected
            self.link.wake()
        if market.symbol == self.config.market.symbol:
            self.note_fees(market.api.cannot_rest, market.fee, market.api.known_maker_fee)

    def note_fees(self, cannot_rest: str | None, taker: Decimal | None, maker: Decimal | None) -> None:
        """Decides whether orders rest, and tells the agent if that has changed."""
        if not self.config.orders.resting:
            return
        cause = cannot_rest or why_not_resting(self.config, taker, maker)
        if cause and self._repeats.allows(("not resting", cause)):
            self.log.warning("not_resting", message=f"No order rests, and each pays the taker's fee: {cause}.")
        if self.rests != (not cause):
            self.rests = not cause
            self._announce |= self.link.connected
            self.link.wake()

    def note_no_history(self) -> None:
        """Notes that the exchange does not list the account's orders, so that the agent may not rely on a recovery."""
        self.history.is_offered = False
        self._announce |= self._has_offered_recovery
        self.link.wake()

    def was_charged_in_coin(self, symbol: str) -> bool | None:
        """Whether the fee of a sale has ever been taken in the sold coin, or None before the first sale."""
        return self.journal.note(f"fee in coin on {self.place} {symbol}", bool)

    def note_sale_fee(self, symbol: str, in_coin: bool) -> None:
        if self.was_charged_in_coin(symbol) not in (True, in_coin):
            self.journal.keep_note(f"fee in coin on {self.place} {symbol}", in_coin)

    # Reports

    def refuse(self, record: OrderRecord, verdict: Refuse) -> None:
        """Gives the final report of an order that will not be placed."""
        reason, dust, exhausted = verdict.reason, verdict.dust, verdict.exhausted
        self.finish(record, reason=reason, rejected=not verdict.is_expired, dust=dust, exhausted=exhausted)
        if not (verdict.is_expired or verdict.is_expected or dust):
            self.alert(f"Rejected an order: {reason}.", record.id)
            order = read_order(record.payload)
            has_lost_track = self.recovers(order) and self.risk.is_beyond_its_horizon(order)
            if has_lost_track and self._repeats.allows(("beyond", order.horizon_start)):
                self.recovery.begin(parse_time(order.horizon_start))

    def reject(self, record: OrderRecord, reason: str, dust: bool = False) -> None:
        self.refuse(record, Refuse(reason, dust=dust))

    def finish(
        self,
        record: OrderRecord,
        quantity: Decimal = ZERO,
        price: Decimal = ZERO,
        fee: Decimal | None = ZERO,
        *,
        reason: str | None = None,
        rejected: bool = False,
        dust: bool = False,
        exhausted: bool = False,
        fee_saved: Decimal | None = None,
    ) -> None:
        """Stores and sends the final report of an order that has no child under way."""
        report = partial(with_report, record, self.clock.now_us(), quantity, price, fee, fee_saved=fee_saved)
        record = report(reason=reason, rejected=rejected, dust=dust, exhausted=exhausted)
        self._on_stored(self.journal.report(record), read_order(record.payload))

    def advance(
        self, record: OrderRecord, order: OrderMessage, child: ChildOrder, event: ChildEvent
    ) -> tuple[OrderRecord, ChildOrder]:
        """Stores a child's next state with its parent, and sends the parent's report if it now has one."""
        record, child = self.journal.advance(record, child, event)
        self._on_stored(record, order)
        if record.report and child.filled and order.compulsory and order.context and not self.ownership.hears_state:
            self.announce(at_once=True)  # an old copy of the agent's journal has only our count to go by
        return record, child

    def recovers(self, order: OrderMessage) -> bool:
        """Whether the order's agent can be handed trades that it lacks."""
        return bool(self.history.is_offered and order.context and order.context.booked)

    def recover(self, found: Found) -> tuple[OrderRecord, ChildOrder]:
        """Stores an order that the account shows. Begin a recovery first."""
        record, child = self.journal.recover(found.record, found.child)
        self._on_stored(record, found.order)
        self.spacing.note_answer(_now_s() - (self.clock.now_us() - child.sent_us) / SECOND)
        return record, child

    def send_recovery(self) -> None:
        """Sends the agent the trades that it lacks, if it has shown that and they are all known."""
        may_send = self.history.is_complete and not self.history.has_ids_to_try and not self._waits_for_state
        if may_send and (reports := self.recovery.due_reports(_now_s())) is not None:
            self._recovered = deque(Outgoing(self._topics.of("fills"), report) for report in reports)
            self.announce(at_once=True)

    def _on_stored(self, record: OrderRecord, order: OrderMessage) -> None:
        self.risk.totals.note(record, order)
        if record.report:
            self._heard_s.pop(record.id, None)
        if record.report and order.reason != "recovered":  # that one's goes out with its recovery
            self._publish(record, self._log_report)
            if self.ownership.agent_is_starting and not order.context:
                self._unheard.append(Outgoing(self._topics.of("fills"), record.report))

    def _publish(self, record: OrderRecord, on_sent: Callable[[OrderRecord], None] = lambda record: None) -> None:
        assert record.report
        self._send(Outgoing(self._topics.of("fills"), record.report, acknowledged=lambda: on_sent(record)))

    def _log_report(self, record: OrderRecord) -> None:
        report = read_report(record.report or b"")
        amounts = {"quantity": plain(report.quantity), "price": plain(report.price or ZERO)}
        self.log.info("fill", id=record.id, status=report.status, **amounts, reason=report.reason)

    # Alerts, the balance and our status

    def alert(
        self, message: str, order_id: str | None = None, *, key: str | None = None, every_s: float = ALERT_EVERY_S
    ) -> None:
        """Tells the owner of a fault. Alerts that have the same `key` are given only once in `every_s`."""
        is_new = key is None or self._repeats.allows(key, _now_s(), every_s)
        if is_new and self._alerts.allows(now_us := self.clock.now_us()):
            self.log.error("alert", message=message, id=order_id)
            alert = AlertMessage(time=iso(now_us), message=message, order_id=order_id, key=key)
            self._send(outgoing := Outgoing(self._topics.of("alerts"), encode(alert)))
            if self.ownership.agent_is_starting:
                self._unheard.append(outgoing)

    def tell_of_cut(self, order: OrderMessage, verdict: Allow) -> None:
        if verdict.cut_by:
            self.alert(f"An order is cut down to fit: {verdict.cut_by}.", order.id, key="cut_to_cap", every_s=60)

    def wait_s(self, wait: RateLimitWait) -> float:
        """How long to wait for a turn in the rate limit. A long wait that the exchange has asked for is an alert."""
        if wait.told and wait.wait_s >= ALERT_AFTER_S:
            self.alert(f"Nothing can be traded for now: {wait}.", key="banned")
        return max(0.05, wait.wait_s)

    def balance_question(self) -> str | None:
        """The agent's request for the balance, if it is unanswered and none of its orders is unfinished. The balance is
        private, so it is told only if this executor's own config needs it."""
        state, config = self.ownership.latest_state, self.config
        if not (state and state.balance_request) or self.told_balance:
            return None
        if not (config.position.reads_balance and state.unit == config.units.given):
            self.alert(
                "The agent asks for a balance that this executor does not convert. Start it with the same config as "
                'the agent, with quantity = "balance" or its target.',
                key="balance_not_ours",
                every_s=3600,
            )
            return None
        is_unsure = self._waits_for_state or not self.history.is_complete or self.recovery.is_lacking(state.booked)
        return None if is_unsure or self.journal.unfinished() else state.balance_request

    def tell_balance(self, request: str, amount: Decimal) -> None:
        amount = max(amount, ZERO) // _BALANCE_DIGITS * _BALANCE_DIGITS
        self._balance = Balance(request=request, unit=self.config.units.given, amount=plain(amount))
        self.announce(at_once=True)

    @property
    def told_balance(self) -> Balance | None:
        """The balance that was told. It is published only for as long as it is asked for."""
        state, balance = self.ownership.latest_state, self._balance
        return balance if state and balance and balance.request == state.balance_request else None

    def announce(self, at_once: bool = False) -> None:
        """Publishes our status again. The agent then learns whom we serve, and repeats what awaits a report."""
        if at_once or _now_s() - self._announced_s >= ANNOUNCE_S:
            self._announce, self._announced_s = True, _now_s()
            self.link.wake()

    def _presence(self, online: bool) -> bytes:
        self._has_offered_recovery = self.history.is_offered
        status = ExecutorStatus(
            state="online" if online else "offline",
            mode=self.mode,
            journal=self.journal_id,
            hears_state=self.ownership.hears_state,
            serves=self.ownership.claim,
            fee=None if self.fee is None else as_amount(self.fee),
            balance=self.told_balance if online else None,
            recovers=self.history.is_offered,
            recovery=self.recovery.status,
            rests=self._offers_resting,
            cap=plain(cap) if (cap := self.config.executor.max_quantity) else None,
            limit_price=plain(limit) if (limit := self.config.position.limit_price) else None,
        )
        return encode(status)

    def next_message(self) -> Outgoing | None:
        if not self._waiting:
            if self._recovered:  # a recovery is sent again until it is booked, so these need no acknowledgement
                return self._recovered.popleft()
            if not (self._announce and self.link.may_retain(self._topics.of("executor"))):
                return None
            self._announce = False
            return Outgoing(self._topics.of("executor"), self._presence(True), retain=True)
        first = self._waiting[0]

        def acknowledged() -> None:
            if self._waiting[0] is first:
                self._waiting.popleft()
            if first.acknowledged:
                first.acknowledged()

        return first._replace(acknowledged=acknowledged)

    def _send(self, message: Outgoing) -> None:
        self._waiting.append(message)
        self.link.wake()


def _has_used_its_id(known: OrderRecord, order: OrderMessage) -> bool:
    """Whether another order of the same journal has had this one's id, or one that only the account knows."""
    first = read_order(known.payload)
    is_same_journal = bool(first.context and order.context and first.context.journal == order.context.journal)
    return first != order and (is_same_journal or first.reason == "recovered")


def _now_s() -> float:
    """The event loop's time, which cannot be stepped."""
    with contextlib.suppress(RuntimeError):
        return asyncio.get_running_loop().time()
    return 0.0
