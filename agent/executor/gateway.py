"""Takes orders off the broker, decides which may be acted on, and gives each exactly one final report."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from decimal import Decimal
from typing import Literal

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import ensure
from agent.core.modes import TradeMode, is_more_real
from agent.core.money import LARGEST_AMOUNT, SMALLEST_AMOUNT, ZERO, plain
from agent.core.times import HOUR, SECOND, iso, parse_time
from agent.executor.exchange import Execution, Provisional, charges_of
from agent.executor.inbox import Inbox
from agent.executor.journal import PAPER as PAPER
from agent.executor.journal import ExecutorJournal, OrderRecord, mode_of
from agent.executor.ownership import OrderOwnership
from agent.executor.risk import Cap
from agent.executor.teller import BalanceResponder
from agent.mqtt.client import Connector, Received
from agent.mqtt.messages import (
    AlertMessage,
    ExecutorStatus,
    FillMessage,
    OrderMessage,
    StateMessage,
    TradeDetails,
    decode,
    encode,
)
from agent.mqtt.session import MqttSession, Outgoing
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock
from agent.plumbing.repeats import PerSecond

ALERTS_A_SECOND = 10
MOST_FEE_CURRENCIES = 8
MAX_WAITING = 10_000  # messages for the broker. A report that falls out is sent again when its order is repeated.
STATE_S = 1.0  # after connecting, how long orders wait for the agent's state, which may say that it is paused
# Where the state never comes, an order is placed only this soon after the agent has sent it, since a paused agent
# repeats nothing. For an older one, the executor announces itself, which makes the agent repeat its orders.
LEASE_S, ANNOUNCE_S = 5.0, 10.0
ASLEEP_US = 3 * SECOND  # the clock is read each second, and a rival needs more than two to take our place


def _status(filled: Decimal, complete: bool) -> Literal["filled", "partial", "expired"]:
    if not filled:
        return "expired"
    return "filled" if complete else "partial"


def _amount(amount: Decimal) -> str:
    """Within the digits that a message may have."""
    text = plain(amount)
    return plain(Decimal(text[: text.index(".") + 41])) if "." in text else text


def _details(record: OrderRecord, execution: Execution) -> TradeDetails | None:
    """None if they are such that the agent would refuse the whole report."""
    charges = charges_of(execution, decode(record.payload, OrderMessage).symbol.split("/")[1])
    details = TradeDetails(
        venue=record.place,
        time=iso(record.time_us),
        coins=_amount(execution.amount),
        cash=_amount(execution.cost),
        fees={currency: _amount(amount) for currency, amount in charges.items()},
        fees_known=not isinstance(execution, Provisional),
    )
    with contextlib.suppress(ValueError):
        return decode(encode(details), TradeDetails) if len(charges) <= MOST_FEE_CURRENCIES else None
    return None


class PositionGateway:
    """`accept` is given each new order that passes, and must save it in the journal before it returns.

    `on_news` is called whenever an order that was held may have become free, or lapsed, `on_displaced` when
    another executor turns out to have been trading in our absence, and `on_woken` when one may have been.
    """

    accept: Callable[[OrderRecord, OrderMessage], None]

    def __init__(self, config: Config, place: str, journal: ExecutorJournal, clock: Clock, connect: Connector) -> None:
        self.config, self.place, self.journal, self.clock = config, place, journal, clock
        self.mode = mode_of(place)
        self.agreement = OrderOwnership(journal, place, self.mode, clock.now_us())
        self.cap = Cap(config, journal, place, clock.now_us())
        self.teller = BalanceResponder(config, journal, place, self.agreement)
        self.fee: Decimal | None = None  # the account's, once the exchange has told it
        self.journal_id = self.agreement.identity.id
        self.on_news: Callable[[], None] = lambda: None
        self.on_displaced: Callable[[], None] = lambda: None
        self.on_woken: Callable[[], None] = lambda: None
        self._awake_us: int | None = None
        self.log = structlog.get_logger().bind(agent=config.agent.id, place=place)
        self._topics = topics = Topics("live", config.agent.id)
        subscribe, session = [topics.of("orders"), topics.of("state")], config.mqtt.executor_session(topics.agent)
        self.link = MqttSession(connect, self, topics.of("executor"), subscribe, session, presence=self._presence)
        self._alerts = PerSecond(ALERTS_A_SECOND)
        self._alerted_s: dict[str, float] = {}
        self._keeps_time = self._waits_for_state = self._announce = False
        self.inbox = Inbox(journal, topics.of("orders"))  # orders that came before the state
        self._state_due_s: float | None = None
        self._heard_s: dict[str, float] = {}  # when each queued order last came straight from the agent
        self._announced_s = -ANNOUNCE_S
        # With assumed settlement nothing may ask again for a report that a crash kept from the broker.
        recent = journal.reported_since(clock.now_us() - HOUR)[-20:] if config.orders.settlement == "assumed" else []
        reports = (record.report for record in recent if record.report and record.place == place)
        self._waiting = deque((Outgoing(topics.of("fills"), report) for report in reports), MAX_WAITING)

    def wait_for_state(self) -> None:
        """From now on, nothing is placed after a start or a reconnect until the agent's state has had time to come.
        `keep_time` must then be running."""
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
            self.on_news()

    def notice_sleep(self) -> None:
        """After a suspension, what we hold may be out of date: a pause may have come, or another executor may have
        taken our place and our orders. So nothing is placed until we have connected anew. Call it before acting."""
        awake_us, self._awake_us = self._awake_us, self.clock.now_us()
        if self._keeps_time and awake_us is not None and self._awake_us - awake_us > ASLEEP_US:
            self.log.warning("was_suspended", seconds=round((self._awake_us - awake_us) / SECOND))
            self.on_trial()
            self.link.reconnect()
            self._heard_s.clear()
            self.on_woken()

    # Messages in

    def on_trial(self) -> None:
        self._waits_for_state, self._state_due_s = True, None

    def on_connected(self) -> None:
        self.agreement.on_connected(self.clock.now_us())
        self._waits_for_state, self._state_due_s = self._keeps_time, _now_s() + STATE_S

    def on_message(self, message: Received) -> None:
        """The broker forgets an order when this returns, so it must be stored or dealt with by then."""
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
            if state.given_up_through:
                parse_time(state.given_up_through)
        except ValueError as error:
            return self.alert(f"Ignored a message on {message.topic}: {error}.")
        self._announce |= not self.agreement.hears_state
        self.agreement.on_state(state, message.retained)
        if self._state_due_s is not None or not self._keeps_time:  # not if it lay in the socket while we slept
            self._stop_waiting_for_state()
        self.on_news()
        self.link.wake()

    def _stop_waiting_for_state(self) -> None:
        self._waits_for_state = False
        self.inbox.hand_over(lambda message: self._on_order(message, is_fresh=False))

    def _on_order(self, message: Received, is_fresh: bool) -> None:
        """What is not a real order gets no report: a report is final, and would speak for the real one."""
        try:
            order = decode(message.payload, OrderMessage)
            self._check_genuine(order, message.retained)
        except ValueError as error:
            return self.alert(f"Ignored a message on {message.topic}: {error}.")
        if objection := self.agreement.objection(order):
            self.announce()
            return self.alert(f"Ignored an order: {objection}.", order.id, once_in_s=60)
        known = self.journal.find(order.id)
        if known and self._was_only_practice(known, order):
            self.journal.set_aside(known)
            known = None
        if is_fresh and not (known and known.stage == "done"):
            self._heard_s[order.id] = _now_s()
        if known:
            return self._on_repeat(known, order)
        record = OrderRecord(
            order.id, message.payload, self.place, "queued", self.clock.now_us(), Decimal(order.quantity)
        )
        # An order that another executor may have traded must be looked up before it is called expired or rejected.
        looks_first = self.mode != "paper" and self._keeps_time and self.can_look_up(order)
        looks_first &= self.agreement.is_anothers(order) or self.agreement.may_be_a_repeat(order, record.time_us)
        if self.cap.mandate_for(order) and self.agreement.serve(order):
            self._announce = True
            self.link.wake()
        if looks_first or not self.refuses(record, order):
            self.accept(record, order)

    def _was_only_practice(self, known: OrderRecord, order: OrderMessage) -> bool:
        """With a fixed start, an agent that begins afresh after practising gives the same ids again, now for real."""
        if known.stage != "done" or not is_more_real(self.mode, mode_of(known.place)):
            return False
        return decode(known.payload, OrderMessage) != order

    def _on_repeat(self, known: OrderRecord, order: OrderMessage) -> None:
        if (first := decode(known.payload, OrderMessage)) != order:
            if first.context and order.context and first.context.journal == order.context.journal:
                self.agreement.note_lost_journal(order)  # the agent runs on an older copy, and must be told
            self.announce()
            self.alert("Ignored an order that has an old id and new content.", order.id)
        elif known.report and is_more_real(self.mode, mode_of(known.place)):
            # The agent may have counted that pretend fill, so this must not trade. If it has not, it orders again.
            report = self._report(known.id, "rejected", reason="it was not filled with real money")
            self._send(Outgoing(self._topics.of("fills"), encode(report)))
        elif known.report:
            self._send(Outgoing(self._topics.of("fills"), known.report))
        else:
            self.on_news()

    def _check_genuine(self, order: OrderMessage, retained: bool) -> None:
        context = order.context
        if retained:
            raise ValueError("it is retained")
        if order.mode != "live" or order.synthetic or order.agent != self._topics.agent:
            raise ValueError("it comes from a replay or another agent")
        moments = [order.time, order.horizon_start, order.expires_at]
        amounts = [order.quantity, order.price, order.limit_price]
        if context:
            moments += [context.horizon_end, context.give_up_at]
            amounts += [context.horizon_quantity, context.recent_bid, context.recent_ask, context.budget]
        if not all("1900" <= moment < "2300" and parse_time(moment) is not None for moment in filter(None, moments)):
            raise ValueError("one of its times is not between the years 1900 and 2300")
        if not all(SMALLEST_AMOUNT <= Decimal(amount) <= LARGEST_AMOUNT for amount in filter(None, amounts)):
            raise ValueError("its quantity or a price is 0, or is not between 1e-18 and 1e15")
        if not order.compulsory and not (order.limit_price and order.expires_at):
            raise ValueError("it lacks its limit or its expiry")

    # Whether an order may be placed

    def can_look_up(self, order: OrderMessage) -> bool:
        """Asking about an order needs no permission to trade it, only access to its market."""
        return order.symbol == self.config.market.symbol or self.cap.mandate_for(order) is not None

    def holds(self, order: OrderMessage) -> bool:
        """Whether it must wait, because the agent is paused, may be, or has yet to hear of us."""
        if self._waits_for_state or self.agreement.awaits_agent:
            return True
        if self.agreement.is_paused(order) or self.agreement.is_unaware_of_us(order):
            return True
        if self.agreement.hears_state or not order.context or not self._keeps_time:
            return False
        if _now_s() - self._heard_s.get(order.id, -2 * LEASE_S) <= LEASE_S:
            return False
        self.announce()
        self.alert(
            f"The agent's state does not reach this executor, so an order that has waited is placed only once the "
            f"agent repeats it. Let the executor read {self._topics.of('state')} in the broker's access rules.",
            once_in_s=3600,
        )
        return True

    def lapse(self, order: OrderMessage) -> str | None:
        """Why it is too late to place the order, if it is."""
        now_us, give_up_at = self.clock.now_us(), order.context.give_up_at if order.context else None
        if order.expires_at and parse_time(order.expires_at) <= now_us:
            return "it expired before it could be placed"
        if (give_up_at and parse_time(give_up_at) <= now_us) or self.agreement.is_given_up(order):
            return "its horizon was given up before it could be placed"
        return None

    def refuses(self, record: OrderRecord, order: OrderMessage) -> bool:
        """The executor's own limits. An order that breaks one gets its final report here."""
        config = self.config
        if self.cap.mandate_for(order) is None:
            self.reject(
                record,
                f"this executor may only {config.position.side} {config.market.symbol}. Start it with the same config "
                "as the agent's horizon has",
            )
        elif reason := self.lapse(order):
            self.finish(record, reason=reason)
        elif self.agreement.is_sized_by_practice(order):
            self.finish(record, reason="its quantity came from a pretend balance", rejected=True)
        elif objection := self.agreement.objection(order):
            self.reject(record, objection)
        elif (room := self.cap.room(order, self.clock.now_us())) and not room.amount:
            self.reject(record, f"there is no room for it: {room.why}")
        else:
            return False
        return True

    def allowed(self, record: OrderRecord, order: OrderMessage) -> Decimal:
        """The order's quantity, cut to the room that is left for it."""
        room = self.cap.room(order, self.clock.now_us())
        if room is None or record.exposure <= room.amount:
            return record.exposure
        self.alert(f"An order is cut down to fit: {room.why}.", order.id, once_in_s=60)
        return room.amount

    # Messages out

    def reject(self, record: OrderRecord, reason: str, dust: bool = False, *, exhausted: bool = False) -> None:
        self.finish(record, reason=reason, rejected=True, dust=dust, exhausted=exhausted)
        if not dust:
            self.alert(f"Rejected an order: {reason}.", record.id)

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
        complete: bool = False,
        exhausted: bool = False,
        execution: Execution | None = None,
    ) -> None:
        """Gives the order its one final report, which is stored before it is sent.

        `complete` is for a purchase that got all of its coins for less than its cash. `execution` holds the
        exchange's own figures.
        """
        ensure(0 <= quantity <= record.exposure, "a report is never for more than was ordered")
        status = "rejected" if rejected else _status(quantity, complete or quantity == record.exposure)
        report = self._report(record.id, status, quantity, price, fee, reason, dust, exhausted, mode_of(record.place))
        if quantity and execution and (details := _details(record, execution)):
            report = replace(report, trade=details)
        payload = encode(report)
        self.journal.advance(record._replace(exposure=quantity, report=payload), "reported")
        self._heard_s.pop(record.id, None)

        def acknowledged() -> None:
            self.log.info(
                "fill", id=record.id, status=report.status, quantity=report.quantity, price=report.price, reason=reason
            )

        self._send(Outgoing(self._topics.of("fills"), payload, acknowledged=acknowledged))

    def _report(
        self,
        order_id: str,
        status: Literal["filled", "partial", "expired", "rejected"],
        quantity: Decimal = ZERO,
        price: Decimal = ZERO,
        fee: Decimal | None = ZERO,
        reason: str | None = None,
        dust: bool = False,
        exhausted: bool = False,
        mode: TradeMode | None = None,
    ) -> FillMessage:
        mode = mode or self.mode
        return FillMessage(
            order_id=order_id,
            status=status,
            quantity=_amount(quantity),
            price=_amount(price),
            fee=None if fee is None else _amount(fee),
            time=iso(self.clock.now_us()),
            reason=reason,
            dust=dust,
            paper=mode == "paper",
            mode=mode,
            exhausted=exhausted,
        )

    def alert(self, message: str, order_id: str | None = None, *, once_in_s: float = 0) -> None:
        """With `once_in_s`, alerts that begin alike are given only once in that time."""
        if once_in_s:
            if _now_s() - self._alerted_s.get(message[:24], -2 * once_in_s) < once_in_s:
                return
            self._alerted_s[message[:24]] = _now_s()
        if self._alerts.allows(now_us := self.clock.now_us()):
            self.log.error("alert", message=message, id=order_id)
            alert = AlertMessage(time=iso(now_us), message=message, order_id=order_id)
            self._send(Outgoing(self._topics.of("alerts"), encode(alert)))

    def balance_question(self) -> str | None:
        """The agent's request for the balance, if it should be answered now."""
        if self.teller.is_asked and (objection := self.teller.objection):
            self.alert(objection, once_in_s=3600)
        return None if self._waits_for_state else self.teller.question(self.clock.now_us())

    def tell_balance(self, request: str, amount: Decimal) -> None:
        """It is dropped if an order has come, or the question has changed, while the balance was being read."""
        if self.balance_question() == request:
            self.teller.keep_answer(request, amount)
            self.announce(at_once=True)

    def announce(self, at_once: bool = False) -> None:
        """Publishes our status again. The agent then learns whom we serve, and repeats what awaits a report."""
        if at_once or _now_s() - self._announced_s >= ANNOUNCE_S:
            self._announce, self._announced_s = True, _now_s()
            self.link.wake()

    def _presence(self, online: bool) -> bytes:
        status = ExecutorStatus(
            state="online" if online else "offline",
            mode=self.mode,
            journal=self.journal_id,
            hears_state=self.agreement.hears_state,
            serves=self.agreement.claim,
            fee=None if self.fee is None else _amount(self.fee),
            balance=self.teller.answer if online else None,
        )
        return encode(status)

    def next_message(self) -> Outgoing | None:
        if not self._waiting:
            if not self._announce:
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


def _now_s() -> float:
    """The event loop's time, which cannot be stepped."""
    with contextlib.suppress(RuntimeError):
        return asyncio.get_running_loop().time()
    return 0.0
