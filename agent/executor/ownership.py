"""What the executor knows of its agent: which journal it serves, and whether that wants an order placed now."""

from typing import NamedTuple

from agent.core.modes import PRETEND, TradeMode, in_words, is_more_real, may_settle
from agent.core.times import NEVER, SECOND, iso, parse_time
from agent.executor.journal import ExecutorJournal
from agent.mqtt.messages import Cancellation, OrderContext, OrderMessage, OrderWatermark, StateMessage

KEPT_HORIZONS, KEPT_STATES = 64, 4
CONNECT_MARGIN_US = SECOND // 2  # for the difference between the agent's clock and ours
UNKNOWN = "unknown"  # a journal that we know only by its trades


class Served(NamedTuple):
    """A horizon that the executor has had orders for, with the name of the agent's journal that gave them."""

    journal: str
    start_us: int
    end_us: int


class OrderOwnership:
    """The judge of whether an order is this executor's to place, only to look up, or neither.

    It learns from two sources. The context in each order reaches every executor. The agent's `state` reaches only
    one whose access rules allow it, and alone can tell of a pause."""

    def __init__(self, journal: ExecutorJournal, place: str, mode: TradeMode, now_us: int) -> None:
        self.identity = journal.identify(now_us)
        self._journal, self._place, self._mode = journal, place, mode
        self._states: dict[str | None, StateMessage] = {}  # the latest from each journal, the newest last
        self._served: dict[Served, int] = {}  # horizons, each with the highest number among its orders
        self._last_given: dict[str, tuple[int, int]] = {}  # by journal, the highest number and the time of that order
        self._connected_us = self._connections = 0
        self.agent_is_starting = False  # a retained state is then from the daemon before it
        self._displaced_us = journal.note("displaced", int) or -NEVER
        self._given_before_journal = journal.note("given before", OrderWatermark)
        self._given_before: OrderWatermark | None = None  # what the agent had given when we connected
        for order in journal.last_orders(place):
            self.serve(order)
        if lost := journal.note(f"lost on {place}", Served):
            self._served[lost] = 1

    @property
    def hears_state(self) -> bool:
        return bool(self._states)

    @property
    def awaits_agent(self) -> bool:
        """Whether all that we have heard is from before the agent's start, which may be refused or a take-over."""
        return self.agent_is_starting and self.hears_state

    @property
    def latest_state(self) -> StateMessage | None:
        return next(reversed(self._states.values()), None)

    @property
    def claim(self) -> OrderWatermark | None:
        """The journal that we serve. An agent with another one learns from this that it must not go on."""
        if not self._served:
            return None
        last = max(self._served, key=lambda served: (served.end_us, served.journal == UNKNOWN))
        orders = max(number for served, number in self._served.items() if served.journal == last.journal)
        return OrderWatermark(journal=last.journal, orders=orders, until=iso(last.end_us))

    def on_connected(self, now_us: int) -> None:
        self._connected_us, self._connections = now_us, self._connections + 1

    def on_state(self, state: StateMessage, retained: bool) -> None:
        journal = state.claim.journal if state.claim else None
        self._states.pop(journal, None)
        self._states[journal] = state
        if len(self._states) > KEPT_STATES:
            del self._states[next(iter(self._states))]
        self.agent_is_starting &= retained
        if retained:
            self._given_before = state.claim
            if self._connections == 1 and self._journal.is_new and state.claim:
                self._given_before_journal = state.claim
                self._journal.keep_note("given before", state.claim)

    def serve(self, order: OrderMessage) -> bool:
        """Takes the order's horizon as one of ours. True if it is new."""
        if not order.context:
            return False
        served = _horizon_of(order)
        is_new = served not in self._served
        self._served[served] = max(order.context.number, self._served.get(served, 0))
        given = order.context.number, parse_time(order.time)
        self._last_given[served.journal] = max(given, self._last_given.pop(served.journal, given))
        if len(self._last_given) > KEPT_HORIZONS:
            del self._last_given[next(iter(self._last_given))]
        if len(self._served) > KEPT_HORIZONS:
            del self._served[min(self._served, key=lambda each: each.end_us)]
        return is_new

    def forget_untraded(self, journal: str | None) -> None:
        """Forgets a journal's horizons in which nothing has traded, as a restart would. An old copy of that journal may
        have laid its schedule differently."""
        self._served = {served: number for served, number in self._served.items() if served.journal != journal}
        for order in self._journal.last_orders(self._place):
            if order.context and order.context.journal == journal:
                self.serve(order)

    def orders_given(self, journal: str | None) -> int:
        """The highest number among the orders that we have had from a journal."""
        return self._last_given.get(journal or "", (0, 0))[0]

    def is_from_an_old_copy(self, order: OrderMessage) -> bool:
        """Whether a new order was given later than the last of its journal's, and yet has no higher number."""
        if not (order.context and (last := self._last_given.get(order.context.journal))):
            return False
        return order.context.number <= last[0] and parse_time(order.time) > last[1]

    def note_lost_journal(self, order: OrderMessage) -> None:
        """Notes that an earlier journal has traded this horizon, since the order's id was in use before it came."""
        lost = _horizon_of(order)._replace(journal=UNKNOWN)
        self._served[lost] = 1
        self._journal.keep_note(f"lost on {self._place}", lost)

    def note_displaced(self, now_us: int) -> None:
        """Notes that another executor has had our place. It may have reported any order so far as not traded."""
        self._displaced_us = now_us
        self._journal.keep_note("displaced", now_us)

    def was_displaced_after(self, time_us: int) -> bool:
        return time_us < self._displaced_us

    def objection(self, order: OrderMessage) -> str | None:
        """Why the order is not ours to trade or to report, if it is not."""
        state = self._state_for(order)
        for mode in (order.context.trades_in if order.context else None, state and state.trades_in):
            if mode and not may_settle(self._mode, mode):
                return f"its position has traded {in_words(mode)}, and this executor trades {in_words(self._mode)}"
        if self._overlaps_another(order) or self._converts_again(order):
            return (
                "it is for a horizon that another journal of this agent has traded already. Either two daemons are "
                "running, or a journal was lost"
            )
        return None

    def is_sized_by_practice(self, order: OrderMessage) -> bool:
        """Whether its horizon's quantity came from a pretend balance, which says nothing of our account."""
        context = order.context
        if not context or context.keep is None:
            return False
        return context.trades_in in PRETEND and is_more_real(self._mode, context.trades_in)

    def is_paused(self, order: OrderMessage) -> bool:
        return bool((state := self._state_for(order)) and state.paused)

    def cancellation(self, order: OrderMessage) -> Cancellation | None:
        """The agent's word that a resting order is to leave the book, if it has given that."""
        state = self._state_for(order)
        return next((each for each in state.cancel if each.order_id == order.id), None) if state else None

    def is_given_up(self, order: OrderMessage) -> bool:
        """Whether the order's horizon is given up. A journal that has taken over speaks for the one that it
        replaced."""
        own, latest = self._state_for(order), self.latest_state
        if not (own and latest):
            return False
        limits = filter(None, (own.given_up_through, latest.given_up_through))
        start_us = parse_time(order.horizon_start)
        return order.horizon_start in own.given_up or any(start_us <= parse_time(limit) for limit in limits)

    def may_be_a_repeat(self, order: OrderMessage, now_us: int) -> bool:
        """Whether the agent could have sent it before this connection of ours, and so to another executor."""
        is_recent = self._connected_us + CONNECT_MARGIN_US < parse_time(order.time) < now_us + 2 * SECOND
        return _was_given_by(self._given_before, order) or not (is_recent or self._answers_our_first_status(order))

    def _answers_our_first_status(self, order: OrderMessage) -> bool:
        """Whether it names a journal that we have only just made, of which the agent has heard on this connection."""
        names_us = bool(order.context and order.context.executor == self.identity.id)
        return names_us and self._journal.is_new and self._connections == 1

    def predates_journal(self, order: OrderMessage) -> bool:
        """Whether it may have been given before our journal was made, which then cannot know if it was placed."""
        if _was_given_by(self._given_before_journal, order):
            return True
        return parse_time(order.time) < self.identity.created_us + CONNECT_MARGIN_US

    def is_anothers(self, order: OrderMessage) -> bool:
        """Whether it was meant for another executor, in which case we may look it up but never place it.

        An order names the executor that the agent had when it gave it. One that names none is for the agent's first.
        """
        if self.was_displaced_after(parse_time(order.time)):
            return True
        if order.context and order.context.executor:
            return order.context.executor != self.identity.id
        if self.is_first_executor(order) is not False:
            return False
        source = self._word_on_first_executor(order)
        is_surely_another = bool(order.context and source and source.first_executor != UNKNOWN)
        return is_surely_another or self.predates_journal(order)

    def is_first_executor(self, order: OrderMessage) -> bool | None:
        """Whether the agent has never had another executor than us. None where we cannot tell."""
        if not (source := self._word_on_first_executor(order)):
            return None
        if source.first_executor not in (None, self.identity.id):
            return False
        return True if isinstance(source, StateMessage) else None  # an order's word is as old as the order

    def is_unaware_of_us(self, order: OrderMessage) -> bool:
        """Whether the agent has yet to hear something that may change its mind: that fills are no longer pretend, or
        that we have served another journal under its id."""
        if self._mode == "paper" or not (state := self._state_for(order)):
            return False
        if state.trades_in in PRETEND and is_more_real(self._mode, state.trades_in):
            return True
        if state.first_executor or not (order.context and order.context.journal in self._states):
            return False
        return any(each.journal not in (order.context.journal, UNKNOWN) for each in self._served)

    def _word_on_first_executor(self, order: OrderMessage) -> StateMessage | OrderContext | None:
        state = self._states.get(order.context.journal) if order.context else self._state_for(order)
        return state if state and state.claim else order.context or None

    def _state_for(self, order: OrderMessage) -> StateMessage | None:
        """The state of the order's own journal, so that a stray daemon cannot lift a pause."""
        own = self._states.get(order.context.journal) if order.context else None
        return own or self.latest_state

    def _converts_again(self, order: OrderMessage) -> bool:
        """Whether it repeats another journal's single horizon. Without a fixed start, the two need not overlap."""
        if self._mode == "paper" or not (order.context and order.context.sole):
            return False
        journals = {served.journal for served in self._served}
        return bool(journals) and order.context.journal not in journals

    def _overlaps_another(self, order: OrderMessage) -> bool:
        if not order.context:  # only its start is known. The same start may be the same agent, since upgraded.
            start_us = parse_time(order.horizon_start)
            return any(other.start_us < start_us < other.end_us for other in self._served)
        own = _horizon_of(order)
        return any(
            other != own and other.start_us < own.end_us and own.start_us < other.end_us for other in self._served
        )


def _was_given_by(claim: OrderWatermark | None, order: OrderMessage) -> bool:
    """Whether the order had been given when the watermark was made. That goes by their count, and needs no clock."""
    context = order.context
    return bool(claim and context and claim.journal == context.journal and context.number <= claim.orders)


def _horizon_of(order: OrderMessage) -> Served:
    assert order.context
    return Served(order.context.journal, parse_time(order.horizon_start), parse_time(order.context.horizon_end))
