"""How a horizon begins: whether one is due, how much it converts, and by which plan."""

from collections.abc import Callable

from msgspec.structs import replace

from agent.core import carry, events
from agent.core.bars import BarBuilder
from agent.core.horizon import Horizon
from agent.core.limits import sized, smallest_order
from agent.core.money import ZERO
from agent.core.outputs import Event, Output
from agent.core.planning import new_horizon, plan_horizon
from agent.core.position_sizing import Funds, PositionSizer, balance_funds, fixed_funds, next_reading_us
from agent.core.schedule import Schedule, make_schedule
from agent.core.shadow_run import ScratchEngine, score_past_periods
from agent.core.skipped import SkipCause, SkippedRun, fixed_amount, skipped_event
from agent.core.state import State
from agent.core.strategies import Rule
from agent.core.terms import BALANCE, Terms
from agent.core.times import NEVER, iso

Span = tuple[int, int]  # a horizon's start and its deadline
Forecasts = Callable[[int], float | None]  # gives the prediction for a horizon that opens at this time


class Opener:
    """The part of the engine that opens horizons. Like the engine, it does no I/O and reads no clock."""

    def __init__(
        self,
        terms: Terms,
        state: State,
        sizer: PositionSizer,
        emit: Callable[[Output], None],
        engine_kind: type[ScratchEngine],
        forecasts: Forecasts | None = None,
        announces: bool = True,
    ) -> None:
        self._terms, self._state, self._sizer, self._emit = terms, state, sizer, emit
        self._engine_kind, self._forecasts, self._announces = engine_kind, forecasts, announces
        self._joins = terms.position.deposits == "join"
        self._refused_us: int | None = None  # the start of a horizon that max_order keeps from opening

    @property
    def hindrance(self) -> str | None:
        if self._refused_us is not None:
            return "max_order is under the smallest order"
        return "the balance is not known" if self._sizer.is_overdue else None

    def next_start_us(self, schedule: Schedule | None, no_more: bool) -> int | None:
        if schedule is None:
            return None
        first_us, used_us = schedule.first_start_us, self._state.used_until_us
        if used_us is None or used_us <= first_us:
            return first_us
        return None if no_more else schedule.next_start(used_us)

    def due(self, schedule: Schedule, next_us: int | None, time_us: int) -> Span | None:
        """The horizon that a price at this time should open, if none is open."""
        if next_us is None or time_us < next_us or self._state.paused:
            return None
        start_us = schedule.start_of(time_us)
        end_us = schedule.end_of(start_us)
        is_in_a_gap = schedule.repeats and time_us >= end_us
        return None if is_in_a_gap else (start_us, end_us)

    def funds(self, schedule: Schedule, span: Span, time_us: int, price: float, executor_online: bool) -> Funds | None:
        """What a horizon is to convert, or None while it cannot open. If the balance leaves nothing to convert, it is
        also passed over."""
        state, sizer, (start_us, end_us) = self._state, self._sizer, span
        terms = sized(self._terms, state.sizing)
        if not self._allows_an_order(terms, start_us, time_us, price):
            return None
        if not terms.position.from_balance:
            return fixed_funds(terms, carry.for_opening(state, terms, end_us - time_us))
        if time_us < sizer.not_before_us:
            return None
        if (holding := sizer.holding(time_us)) is None:
            sizer.note_waiting(start_us, end_us, time_us, executor_online)
            return None
        amount = sizer.share_of(holding, terms)
        if funds := balance_funds(terms, amount, price, end_us - time_us if schedule.repeats else None):
            return funds._replace(carried_in=min(state.carried, funds.budget or funds.terms.position.quantity))
        state.carried = ZERO
        if (
            terms.position.deposits == "join"
            and (again_us := next_reading_us(end_us - start_us, end_us, time_us)) < NEVER
        ):
            if sizer.not_before_us <= start_us:
                self._emit(events.waiting_for_deposit(start_us, end_us, terms, time_us))
            sizer.not_before_us = again_us
            return None
        state.note_skipped(SkippedRun(start_us, end_us, end_us, 1, "empty"))
        state.used_until_us, state.provisional, state.empty = end_us, False, state.empty + 1
        self._emit(events.empty(start_us, amount, terms.units.given, time_us, terms, end_us))
        return None

    def _allows_an_order(self, terms: Terms, start_us: int, time_us: int, price: float) -> bool:
        """Whether `max_order` allows the smallest order. An open horizon keeps its terms, so one that could never trade
        would keep its owner from mending them."""
        largest = terms.orders.max_order
        if largest is None or (least := smallest_order(terms, self._state.sizing, price)) <= largest:
            self._refused_us = None
        elif self._refused_us != start_us:
            self._refused_us = start_us
            self._emit(events.max_order_too_small(start_us, least, terms.units.given, time_us))
        return self._refused_us is None

    def run_shadows(self, bars: BarBuilder) -> None:
        """Scores past periods ahead of time, so that a first order need not wait for it. Under a limit on the rate the
        quantity matters, so a balance has to be known first."""
        terms = sized(self._terms, self._state.sizing)
        if not (terms.position.from_balance and (terms.orders.max_order or terms.orders.min_gap)):
            score_past_periods(
                self._engine_kind, self._state.experience, terms, bars.take_finished(), self._state.learner
            )

    def open(self, funds: Funds, span: Span, bars: BarBuilder, time_us: int, price: float) -> tuple[Horizon, Rule]:
        """Fixes the plan from this price and earlier ones."""
        state, terms, (start_us, end_us) = self._state, funds.terms, span
        told = state.take_prediction(start_us)
        if self._forecasts:
            told = self._forecasts(time_us) or told
        past, length_us = bars.forecast_for(start_us, end_us, time_us), max(1, end_us - time_us)
        score_past_periods(self._engine_kind, state.experience, terms, bars.take_finished(), state.learner)
        window_us = 0 if state.executor_rests is False else terms.window_us(end_us - start_us, length_us)
        plan, rule = plan_horizon(
            terms, price, past, state.learner, told, length_us=length_us, track=state.experience, window_us=window_us
        )
        horizon = new_horizon(terms, plan, start_us, end_us, time_us, price)
        horizon.keep, horizon.budget = funds.keep, funds.budget
        carry.note_opened(state, self._terms, horizon, funds.carried_in)
        if state.withdrawn and state.withdrawn[0] == start_us:
            horizon.sequence = horizon.withdrawn_orders = state.withdrawn[1]
        state.advance(horizon, "first price")
        if self._announces:
            stated = terms
            if self._joins:
                stated = replace(terms, position=replace(terms.position, quantity=BALANCE, deposits="join"))
            self._emit(events.opened(horizon, stated, time_us))
        if warning := events.holding_is_short(horizon, terms, time_us):
            self._emit(warning)
        if funds.left_over:
            self._emit(events.balance_cut(horizon, horizon.stated_quantity + funds.left_over, time_us))
        if warning := events.short_of_time(horizon, time_us):
            self._emit(warning)
        return horizon, rule

    def report_skipped(self, schedule: Schedule | None, start_us: int | None, now_us: int) -> None:
        """Says once which horizons have passed without opening, from `start_us` on. Nothing is converted for them."""
        state = self._state
        if state.horizon or start_us is None or schedule is None or not schedule.repeats:
            return
        start_us = max(start_us, state.skipped_until_us or start_us)
        if count := schedule.count_between(start_us, now_us):
            latest_us = schedule.start_of(now_us)
            is_over = schedule.end_of(latest_us) <= now_us
            state.skipped += count
            state.skipped_until_us = schedule.end_of(latest_us) if is_over else latest_us
            self._sizer.forget()
            first_us, last_us = schedule.next_start(start_us) or start_us, schedule.start_of(state.skipped_until_us - 1)
            deadlines, each = (schedule.end_of(first_us), schedule.end_of(last_us)), fixed_amount(self._terms)
            state.note_skipped(
                run := SkippedRun(first_us, *deadlines, count, self._skip_cause(last_us, deadlines[1]), each)
            )
            self._emit(skipped_event(run, self._terms, start_us, now_us))

    def _skip_cause(self, start_us: int, end_us: int) -> SkipCause:
        """Why the horizon that has just passed did not open."""
        if self._state.paused:
            return "pause"
        if self._refused_us == start_us:
            return "max_order"
        has_seen_a_price = self._state.last_us is not None and start_us <= self._state.last_us < end_us
        return "balance" if has_seen_a_price and self._terms.position.from_balance else "price"


def lost_to_change(
    old: Terms,
    new: Terms,
    schedule: Schedule | None,
    since_us: int | None,
    used_us: int | None,
    now_us: int,
    state: State | None = None,
) -> list[Event]:
    """The event for a deadline after `since_us` that a changed schedule begins too late for, if there is one.

    `since_us` is the time up to which the old schedule's horizons were opened or reported as skipped, and `used_us` the
    end of the last that was opened. The deadline is noted in `state` as skipped.
    """
    if old.horizon == new.horizon or since_us is None or schedule is None or not schedule.repeats:
        return []
    since_us = since_us if old.horizon.repeats else max(since_us, now_us)  # nothing was owed after a single horizon
    whole = make_schedule(new.horizon, since_us)
    deadline_us = whole.end_of(start_us := whole.current_or_next(max(whole.first_start_us, since_us)))
    first_us = schedule.next_start(max(schedule.first_start_us, used_us or 0)) or 0  # it overlaps no other
    if deadline_us > first_us:
        return []
    next_us = schedule.current_or_next(max(first_us, now_us))
    if state:
        state.note_skipped(SkippedRun(start_us, deadline_us, deadline_us, 1, "changed", fixed_amount(new)))
    return [events.passed_over(new, deadline_us, schedule.end_of(next_us), now_us)]


def first_misfit(terms: Terms, schedule: Schedule, next_us: int | None, now_us: int) -> str | None:
    """Says so if the horizon that would open first has too little time left for the limits on the rate."""
    if next_us is None:
        return None
    start_us = max(next_us, schedule.start_of(now_us))
    end_us = schedule.end_of(start_us)
    if end_us <= now_us or not (problem := terms.misfit(end_us - max(start_us, now_us))):
        return None
    remedy = (
        f"set [horizon] start = {iso(end_us)}, to begin with the next"
        if schedule.repeats
        else "choose a later deadline"
    )
    return f"{problem} left, until {iso(end_us)}. Raise [orders] max_order, lower min_gap, or {remedy}."
