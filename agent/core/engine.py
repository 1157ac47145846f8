"""The state machine. Ticks, times, fills and commands go in; orders, events and results come out.

The engine decides what happens. Other pieces decide the rest: `lifecycle` which stage may follow which, `schedule` when
horizons begin and end, `trigger` which ticks need a look, `strategies` which rule is asked, `opener` how a
horizon begins, `resizing` how its quantity changes, `price_limit` which orders wait for a better price, `resting` what
it offers in the book, `settler` what becomes of one that has ended, and `carry` of what that leaves.
"""

import math
from collections.abc import Callable
from decimal import Decimal

from agent.core import carry, events, price_limit, resizing
from agent.core.bars import BarBuilder
from agent.core.checks import check_balance, check_fill, check_price, check_share, check_ticks, check_time
from agent.core.currencies import Money
from agent.core.errors import ensure
from agent.core.horizon import Horizon
from agent.core.lifecycle import StageEvent
from agent.core.limits import Sizing, sized
from agent.core.modes import PRETEND, TradeMode, is_more_real, may_settle
from agent.core.money import SMALLEST_PRICE, ZERO, price_of, value_of
from agent.core.opener import Forecasts, Opener
from agent.core.outputs import Cancel, Cause, Fill, Order, Output, Reason, RecoveredTrade
from agent.core.planning import make_rule, new_forecaster, rewards
from agent.core.position_sizing import PositionSizer, ReplayAccount, before_fee, next_reading_us
from agent.core.recovery import book_recovered, drop_passed
from agent.core.resting import ASSUMED_SPREAD, Orders, RestingPolicy
from agent.core.schedule import Schedule, first_start, schedule_from
from agent.core.settler import Settler
from agent.core.state import State
from agent.core.strategies import Decider, Rule
from agent.core.target import LIVE_MARGIN
from agent.core.target_decider import TargetDecider
from agent.core.terms import Terms
from agent.core.ticks import Ticks, TickSummary
from agent.core.times import MINUTE, NEVER, SECOND, parse_duration
from agent.core.tranche_decider import TrancheDecider
from agent.core.trigger import ABOVE_ALL, MAX_PENDING, NextLook, Stretch, TriggerBand, TriggerFilter
from agent.core.void import VoidCause
from agent.strategy.pace import PACES, Pace
from agent.strategy.target import TargetGuard

LATE_US = SECOND  # a compulsory order further than this from its deadline is marked late
REMEMBERED_COMMANDS = 64


class Engine:
    """One position's state machine. Give it ticks and clock readings in order of time. Every method that takes one
    returns what follows from it. A number that cannot be true raises NumberError, and changes nothing."""

    def __init__(
        self,
        terms: Terms,
        state: State | None = None,
        *,
        last_horizon: bool = False,
        filler: Callable[[Order], Fill] | None = None,
        pace: Pace | None = None,
        live: bool = False,
        account: ReplayAccount | None = None,
        forecasts: Forecasts | None = None,
        book: Callable[[Order, int], Fill] | None = None,
        announces: bool = True,
    ) -> None:
        """Starts from `state`, or else from nothing. With `last_horizon`, none opens after the one that is open in
        `state`. A `filler` answers each order on the spot, as paper fills do in a replay. `pace` takes the place of the
        one that the terms name. With `live`, the orders are real, so a result counts only what reports have confirmed.
        Without an `account`, a balance is asked of the executor. `forecasts` is asked for a prediction as each horizon
        opens. With a `filler`, orders rest only if there is a `book`, which says what one has traded by some time.
        Unless it `announces`, it gives no event for a horizon that opens or closes. Those are slow to put into words,
        and a replay may have nobody to tell."""
        self.terms, self.last_horizon, self._filler, self._live = terms, last_horizon, filler, live
        self.state, self._book = state or State(), book
        if filler:
            self.state.executor_rests = book is not None
        self._spread: Callable[[], float] = lambda: ASSUMED_SPREAD
        self.feed_stale = self.price_in_doubt = False
        self._stood_us = 0
        self.schedule: Schedule | None = None  # these two wait for `begin`, or else for the first tick
        self.bars: BarBuilder | None = None
        self.due_us = NEVER  # when `on_clock` is next needed for an order
        self._stale_us = parse_duration(terms.market.stale_after)
        self._buying, self._strategy = terms.buying, terms.strategy.kind
        self._pace = pace or (PACES[name]() if (name := terms.strategy.pace_in_use) in PACES else None)
        self._decider: Decider | None = None
        self._policy: RestingPolicy | None = None  # for an open horizon whose orders may rest
        self._trigger: float | None = None  # as a value; None while the rule may not order
        self._outputs: list[Output] = []
        self._settler = Settler(
            terms, self.state, live, self._give, self._emit, self._price_is_sound, self._take_carried, announces
        )
        self._sizer = PositionSizer(self.state, account, self._emit)
        self._opener = Opener(terms, self.state, self._sizer, self._emit, Engine, forecasts, announces)
        self._executor: TradeMode | None = None  # the one that is online, if it has said what it is
        self._backlog = self._is_stopping = False
        horizon = self.state.horizon
        self._filter = TriggerFilter(self._buying, self._strategy.paced, horizon.summaries[-1].high if horizon else 0.0)
        if horizon:
            self._follow(horizon)
        if (start_us := first_start(terms.horizon, self.state.start_us)) is not None:
            self.begin(start_us)

    # Starting

    def begin(self, start_us: int) -> BarBuilder:
        """Lays the schedule from `start_us`, unless the terms or an earlier run have laid it already."""
        if self.bars is None:
            state = self.state
            self.schedule = schedule = schedule_from(
                self.terms.horizon, start_us, state.start_us, state.used_until_us, withdrawn=not state.last_deadline_us
            )
            state.start_us = schedule.first_start_us
            self.bars = BarBuilder.on(schedule, new_forecaster(self.terms, schedule.usual_length_us))
            self._update_filter()
        return self.bars

    def confirm_schedule(self) -> None:
        """Notes that another source of time has confirmed the clock that the schedule was laid by."""
        self.state.provisional = False

    def pass_over(self, until_us: int) -> None:
        """Lets no horizon open before then."""
        self.state.used_until_us = max(until_us, self.state.used_until_us or until_us)
        self._update_filter()

    def name_journal(self, journal_id: str) -> None:
        self.state.journal_id = journal_id

    def warm(self, ticks: Ticks, saved_until_us: int) -> None:
        """Takes past prices, before any live one. They feed the forecasts and `expected`, and can cause no order."""
        assert self.bars
        check_ticks(ticks)
        self.bars.keep_bars(saved_until_us)
        self.bars.add(*ticks)
        self._opener.run_shadows(self.bars)

    # Prices, time and reports

    def on_ticks(self, ticks: Ticks) -> list[Output]:
        """Takes a batch of ticks. A deadline that falls between two of them is met on time. Live, call `on_clock`
        first, which knows better."""
        check_ticks(ticks)
        self._filter.scan(ticks, self._on_time_boundary, self._on_pace_due, self._on_price_trigger, self._filter_pace)
        self._note_last_price()
        return self._take_outputs()

    def on_tick(self, time_us: int, price: float) -> list[Output]:
        """Takes one tick, and is quicker than `on_ticks` for one that needs no closer look. A bad price always needs
        one, since it lies outside every band of the filter, and is refused then."""
        trigger_filter = self._filter  # its test is written out here, since a call would cost as much again
        value, loose = 1 / price if self._buying and price else price, trigger_filter.loose
        if (
            time_us < trigger_filter.boundary_us
            and value < trigger_filter.above
            and value >= trigger_filter.below
            and len(loose) < MAX_PENDING
        ):
            loose.append(time_us)
            loose.append(price)
            state = self.state
            state.last_us = time_us
            state.last_price = price
            return []
        check_time(time_us)
        return self.on_ticks(Ticks.one(time_us, price))

    def watch(self) -> TriggerBand | None:
        """The band of ticks that may reach `on_stretch` as one. A shared filter asks for it after a tick. None if the
        next may not."""
        trigger_filter, horizon, last_us = self._filter, self.state.horizon, self.state.last_us
        if self.bars is None or last_us is None or trigger_filter.boundary_us <= last_us:
            return None
        self.fold()
        above = (
            min(trigger_filter.above, horizon.seen.next_record)
            if horizon and not horizon.overdue
            else trigger_filter.above
        )
        return TriggerBand(trigger_filter.below, above, min(trigger_filter.boundary_us, self.bars.bar_end_us(last_us)))

    def on_stretch(self, ticks: TickSummary) -> None:
        """Takes a summary of ticks that all lie inside the last `watch`, with nothing else given to the engine
        since."""
        for price in (ticks.open, ticks.high, ticks.low, ticks.close):
            check_price(price)
        self._fold_summary(ticks)
        self._filter.best = max(self._filter.best, ticks.best(self._buying))
        self.state.last_us, self.state.last_price = ticks.last_us, ticks.close

    def on_clock(self, now_us: int) -> list[Output]:
        """Does what is due by this time. The clock, and not a tick, meets the deadline, so that a dead feed cannot make
        the engine miss it."""
        if now_us < self._filter.boundary_us:  # which is never after `due_us`
            return self._take_outputs()
        check_time(now_us)
        if now_us >= self.due_us:
            self._run_due(now_us)
        if now_us >= self._filter.boundary_us:
            self._opener.report_skipped(self.schedule, self.next_start_us, now_us)
        return self._take_outputs()

    def on_fill(self, fill: Fill, now_us: int) -> list[Output]:
        """Books an order's report. A report for an order that awaits none changes nothing. One for more than was
        ordered raises ValueError."""
        check_time(now_us)
        check_fill(fill)
        horizon = self.state.find(fill.horizon_start_us)
        if horizon and (order := horizon.awaited.get(fill.sequence)):
            horizon.book(fill, now_us)
            self._after_report(horizon, order, fill, now_us)
        return self._take_outputs()

    def on_report(self, order: Order, fill: Fill, mode: TradeMode, now_us: int) -> list[Output]:
        """Books an order's first report, under either kind of settlement. Only the journal knows that it is the first.

        With assumed settlement, what a paper executor misses is not ordered again: a subscriber of the user's own may
        be trading every order for real.
        """
        check_fill(fill)
        self._trade_in(mode, now_us)
        horizon = self.state.find(fill.horizon_start_us)
        if horizon and horizon.assumed and order.sequence > horizon.withdrawn_orders:
            horizon.correct(order, fill, now_us, order_again=mode != "paper")
            self._after_report(horizon, order, fill, now_us)
        self._update_filter()
        return self.on_fill(fill, now_us)

    def on_real_report(self, order: Order, fill: Fill, mode: TradeMode, now_us: int) -> list[Output]:
        """Books a real trade, of an order that a pretend fill has settled already. Money that has moved outranks
        that."""
        check_fill(fill)
        self._trade_in(mode, now_us)
        horizon = self.state.find(fill.horizon_start_us)
        if not (may_settle(mode, self.state.mode) and horizon and horizon.reserve_again(order)):
            self._emit(events.uncounted_trade(order, fill, now_us))
        self._update_filter()
        return self.on_fill(fill, now_us)

    def note_recovery(
        self, recovery_id: str, trades: list[RecoveredTrade], orders_given: int, mode: TradeMode, now_us: int
    ) -> None:
        """Takes the executor's word on what a lost copy of this journal has ordered and traded. Store the state, and
        then call `book_recovered`."""
        self._trade_in(mode, now_us)
        state = self.state
        state.recovery, state.recovered = recovery_id, [*state.recovered, *trades]
        state.orders_given = max(state.orders_given, orders_given)
        self._sizer.forget()

    def book_recovered(self, now_us: int) -> list[Output]:
        """Books the recovered trades of the horizons that have opened. The others are booked when theirs opens."""
        state, traded = self.state, (each.fill for each in self.state.recovered if each.fill.quantity)
        starts_us = {fill.horizon_start_us for fill in traded}
        if starts_us:  # the journal that is lost may have converted, in another horizon, what this one carries
            self._drop_carried(now_us, [each for each in state.horizons if starts_us != {each.start_us}], "backup")
        latest_us = max(starts_us, default=-NEVER)
        for horizon in (*state.horizons, *state.unconfirmed):
            is_changed = book_recovered(state, horizon, now_us)
            if horizon.carries and horizon.start_us < latest_us:  # and it may have carried this one's rest
                horizon.carries = False
                if (horizon.has_rest or horizon.awaited) and state.stage_of(horizon) not in ("given_up", "closed"):
                    self._give_up(horizon, "journal", now_us)
                    continue
            if is_changed:
                self._settler.after_report(horizon, False, now_us)
        drop_passed(self.state)
        self._review(now_us)
        self._update_filter()
        return self._take_outputs()

    def note_executor(self, online: bool, mode: TradeMode | None, journal_id: str | None, now_us: int) -> list[Output]:
        """Notes an executor's status. An executor of version 0.1.0 names neither its mode nor its journal."""
        state, is_back = self.state, online and not self._settler.executor_online
        self._settler.executor_online, self._executor = online, mode if online else None
        if mode not in (None, "paper"):
            state.first_executor = state.first_executor or journal_id
            if online or state.last_executor is None:  # a last will can come after its successor has connected
                state.last_executor = journal_id
        if self._executor and (state.mode or any(horizon.sequence for horizon in state.horizons)):
            self._trade_in(self._executor, now_us)
        for horizon in state.settling:
            if is_back and (horizon.retry_us or 0) > now_us + MINUTE:  # its owner may just have mended the cause
                horizon.retry_us = now_us
        if not self._expects_reports:
            for horizon in list(state.horizons):
                horizon.expecting = []
                self._settler.close_if_settled(horizon, now_us)
        self._update_filter()
        return self._take_outputs()

    def note_executor_rests(self, rests: bool, now_us: int) -> list[Output]:
        """Notes whether the executor that is online places resting orders. While it does not, every order crosses."""
        self.state.executor_rests = rests
        self._review(now_us)
        self._update_filter()
        return self._take_outputs()

    def note_cap(self, cap: Decimal | None) -> None:
        """Notes the executor's cap. No more is carried into a horizon than that lets through."""
        self.state.cap = cap

    def note_traded_live(self, now_us: int) -> list[Output]:
        """Notes that another journal of this position has traded live, so pretend fills cannot settle it under this one
        either."""
        self._trade_in("live", now_us)
        self._update_filter()
        return self._take_outputs()

    def note_balance(self, request: str, amount: Decimal, mode: TradeMode, now_us: int) -> list[Output]:
        """Takes the executor's answer to `balance_request`. If it is to open a horizon, the next price does that."""
        check_balance(amount)
        self._trade_in(mode, now_us)
        self._sizer.take_answer(request, amount, mode, now_us)
        if (horizon := self.state.horizon) and horizon.reading_until_us and now_us < horizon.end_us:
            self._read_balance(horizon, now_us)
            self._review(now_us)
        self._update_filter()
        return self._take_outputs()

    def note_backlog(self, backlog: bool, now_us: int) -> list[Output]:
        """Notes whether the executor is behind. While it is, the rule gives no orders. Afterwards it catches up in
        one."""
        was, self._backlog = self._backlog, backlog
        if backlog and (horizon := self.state.horizon):
            horizon.lose_turns()
        self._update_filter()
        if was and self._policy:
            self._review(now_us)
            self._update_filter()
        elif was and self._trigger and now_us < self.due_us and self._price_is_sound(now_us):
            self._on_price_trigger(now_us, self.state.last_price)
        return self._take_outputs()

    def note_price(self, now_us: int, price: float) -> None:
        """Takes the first price after an outage. What fell due meanwhile is ordered at it, and not at the one
        before."""
        check_price(price)
        self.fold()
        self.state.last_us, self.state.last_price = now_us, price

    def note_sizing(self, sizing: Sizing) -> None:
        """Takes what the exchange has said of its steps, minimums and fee. It applies to horizons that open from now
        on, and its fee also to a target that has had no trade."""
        self.state.sizing, horizon = sizing, self.state.horizon
        if horizon and horizon.target and not (horizon.buying or horizon.reported[0]):
            horizon.target.fee = self.sized_terms.market.fee

    def read_spread_from(self, spread: Callable[[], float]) -> None:
        """Takes a function that gives the ask over the bid as of the last price, by which resting orders are priced."""
        self._spread = spread

    def note_feed(self, stale: bool) -> None:
        """Notes whether the feed is stale. While it is, a compulsory order gets no limit from the last price."""
        self.feed_stale = stale

    def note_standing(self, now_us: int) -> None:
        """Notes that the market is quiet and the feed alive, so the last price may still set a limit. This is no
        tick."""
        self._stood_us = now_us

    def price_is_old(self, now_us: int) -> bool:
        return now_us - self.priced_us > self._stale_us

    @property
    def priced_us(self) -> int:
        """When the last price came, or was last known to stand."""
        return max(self.state.last_us or 0, self._stood_us)

    def note_doubt(self, in_doubt: bool) -> None:
        """Notes whether quotes have jumped away from the last price and wait to be confirmed. While they do, a
        compulsory order gets no limit from that price."""
        self.price_in_doubt = in_doubt

    # Commands

    def finish(self, now_us: int) -> list[Output]:
        """Ends the open horizon now. The next one begins when it would have."""
        check_time(now_us)
        if self.state.horizon and not self.state.paused:
            self._end(self.state.horizon, "finish", now_us, late=False)
            self._update_filter()
        return self._take_outputs()

    def pause(self) -> None:
        """Holds every order, and opens no horizon."""
        self.state.paused = True
        for horizon in self.state.horizons:
            if horizon.phase != "sold_out":
                horizon.interrupt("pause")
            self._cancel(horizon, self.state.last_us or 0)
        self._update_filter()

    def cancel_resting(self, now_us: int) -> list[Output]:
        """Takes the resting order off the book before a stop. This engine places no other."""
        self._is_stopping = True
        if self.state.horizon:
            self._cancel(self.state.horizon, now_us)
            self._update_filter()
        return self._take_outputs()

    def resume(self, now_us: int) -> list[Output]:
        check_time(now_us)
        if self.state.paused:
            self._settler.after_pause(now_us)
        self.state.paused = False
        self._review(now_us)
        self._update_filter()
        return self.on_clock(now_us)

    def abandon(self, now_us: int) -> list[Output]:
        """Gives up what ended horizons have left. This works during a pause too, and leaves an open horizon alone."""
        check_time(now_us)
        for horizon in self.abandonable:
            self._give_up(horizon, "abandon", now_us)
            self.state.given_up_through_us = horizon.start_us
        self._update_filter()
        return self._take_outputs()

    def cancel(self, now_us: int) -> list[Output]:
        """Closes the open horizon, and converts no more of it. The next one begins when it would have."""
        check_time(now_us)
        if horizon := self.state.horizon:
            self._give_up(horizon, "cancel", now_us)
            self._update_filter()
        return self._take_outputs()

    def amend_quantity(self, quantity: Decimal, now_us: int) -> list[Output]:
        """Sets the open horizon's whole quantity, as its owner states it. What is added joins as a tranche."""
        check_time(now_us)
        if horizon := self.state.horizon:
            self.fold()
            self._cancel(horizon, now_us)
            horizon.is_amended, more = True, quantity - horizon.stated_quantity
            if resizing.lots_in(horizon, more) > 0 and not horizon.excess_lots:
                self._join(horizon, more, now_us)
            elif more:
                resizing.shrink(horizon, self.sized_terms, quantity)
                if horizon.excess_lots or not self._follow(horizon).keeps_its_promise():
                    horizon.interrupt("lowered")
                self._follow(horizon)
            if not horizon.target:
                self._sizer.stop_reading(horizon)
            self._review(now_us)
            self._update_filter()
        return self._take_outputs()

    def amend_limit(self, price: Decimal | None, now_us: int) -> list[Output]:
        """Sets the limit on the price, or with None lifts it, for every horizon of this market that has not closed."""
        for horizon in self.state.horizons:
            if (horizon.symbol, horizon.buying) == (self.terms.market.symbol, self._buying) and not horizon.given_up:
                price_limit.set_limit(horizon, price, now_us)
                self._cancel(horizon, now_us)
        self._review(now_us)
        self._update_filter()
        return self._take_outputs()

    def give_up_beyond_limit(self, now_us: int) -> list[Output]:
        """Gives up the rests that wait for the price to come back. It is for the end of a replay, where it cannot."""
        for horizon in filter(price_limit.is_holding, self.abandonable):
            self._give_up(horizon, "limit", now_us)
        self._update_filter()
        return self._take_outputs()

    def take_over(self, until_us: int, journal_id: str, now_us: int) -> list[Output]:
        """Takes over from another journal. That one has traded until then, and this one cannot know what. So it drops
        all that it has in hand, and a schedule that repeats begins anew after that time. Go on with a new engine, made
        from the same state."""
        state = self.state
        for horizon in list(state.horizons):
            if not horizon.given_up:
                self._give_up(horizon, "journal", now_us)
        state.retire_unconfirmed()
        state.carried = ZERO
        self.give_up_before(max(until_us, state.used_until_us or until_us))
        state.journal_id, state.skipped_until_us = journal_id, None
        state.orders_given = max(1, state.orders_given)  # so that its claim on that time is heeded, if it is lost too
        if self.schedule and not self.schedule.repeats:  # the other journal has had the one horizon that there is
            state.start_us, state.provisional = min(self.schedule.first_start_us, until_us - 1), False
        else:
            state.start_us = None
        return self._take_outputs()

    def give_up_before(self, until_us: int) -> None:
        """Tells the executor to drop the orders of all horizons before then, even those that only another journal
        knew. None of ours may still be among them."""
        self.pass_over(until_us)
        if not self.state.is_given_up(until_us - 1):
            self.state.given_up_through_us = until_us - 1

    def tell_pace(self, share: float) -> None:
        """Takes an outside pace's target for the open horizon. The next tick acts on it."""
        check_share(share)
        if self._decider:
            self._decider.aim_at(share)
            self._update_filter()

    def tell_prediction(self, start_us: int, price: float) -> None:
        """Takes an outside model's prediction for the horizon that will begin at `start_us`."""
        check_price(price, "a prediction")
        self.state.predictions[start_us] = price

    def remember_command(self, command_id: str) -> None:
        """Stores a command's id with the state, so that a command that is delivered again is not obeyed again."""
        self.state.commands = [*self.state.commands, command_id][-REMEMBERED_COMMANDS:]

    # Reading it

    @property
    def is_in_sole_horizon(self) -> bool:
        """Whether this is a single horizon that began with this journal, which has known no other. If another journal
        turns out to have traded, at whatever time, the position is being converted again."""
        state, terms = self.state, self.terms.horizon
        if terms.repeats or terms.start is not None or state.given_up_through_us is not None:
            return False
        return [horizon.sequence for horizon in state.horizons] == [state.orders_given]

    def fold(self) -> None:
        """Brings the bars and the horizon's summary up to the last tick. Call it before reading or storing either."""
        if not self._filter.pending.prices or self.bars is None:
            return
        times, prices = self._filter.take_pending()
        if len(times) == 1:  # NumPy would take ten times as long
            return self._fold_summary(TickSummary.of(times[0], prices[0]))
        self.bars.add(times, prices)
        if (horizon := self.state.horizon) and not horizon.overdue:
            for seen in horizon.summaries:
                seen.add(times, prices, self._buying)

    def _fold_summary(self, ticks: TickSummary) -> None:
        assert self.bars
        self.bars.add_summary(ticks)
        if (horizon := self.state.horizon) and not horizon.overdue:
            for seen in horizon.summaries:
                seen.add_summary(ticks, self._buying)

    @property
    def sized_terms(self) -> Terms:
        """The terms with what the exchange has said, where the config says nothing."""
        return sized(self.terms, self.state.sizing)

    @property
    def balance_request(self) -> str | None:
        """The id of the request for the balance. It is set while a horizon is waiting to be told the account's
        balance."""
        return self._sizer.request

    @property
    def hindrance(self) -> str | None:
        """What keeps horizons from opening and needs a person, if anything does."""
        return self._opener.hindrance

    @property
    def trigger(self) -> float | None:
        """The price at which the rule demands its next order. A user's own strategy does not say."""
        return None if self.terms.strategy.is_own else self._trigger and price_of(self._trigger, self._buying)

    @property
    def abandonable(self) -> list[Horizon]:
        return [each for each in self.state.horizons if self.state.stage_of(each) in ("settling", "overdue")]

    def give_up_us(self, horizon: Horizon) -> int | None:
        """When an ended horizon's rest is no longer pursued, or None if there is no limit."""
        return self._settler.give_up_us(horizon)

    @property
    def next_start_us(self) -> int | None:
        """The earliest start of a horizon that is still to open, or None if there will be none."""
        return self._opener.next_start_us(self.schedule, self.last_horizon)

    def upcoming_start_us(self, now_us: int) -> int | None:
        """The next start. Unlike `next_start_us`, between two windows it leaves out those that were missed."""
        if (next_us := self.next_start_us) is None or self.schedule is None:
            return None
        following_us = self.schedule.current_or_next(now_us)
        return max(next_us, following_us) if following_us > now_us else next_us

    def start_of(self, time_us: int) -> int:
        """The start of the horizon that holds `time_us`."""
        return self.schedule.start_of(time_us) if self.schedule else 0

    @property
    def length_us(self) -> int:
        """The usual length of a horizon, or 0 while there is no schedule."""
        return self.schedule.usual_length_us if self.schedule else 0

    @property
    def tape(self) -> BarBuilder | None:
        """The released name of `bars`."""
        return self.bars

    @property
    def done(self) -> bool:
        """Whether nothing more can happen under these terms. New terms take over the horizons that are settling."""
        if self.schedule is None or self.state.horizon or self.next_start_us is not None:
            return False
        return self.last_horizon or not self.state.settling

    # The trigger filter, and the three ways in which it wakes the engine

    def _update_filter(self) -> None:
        """Works out from the state what must wake the engine next. Whatever changes the state ends by calling this."""
        state, horizon, decider = self.state, self.state.horizon, self._decider
        below, above = SMALLEST_PRICE, ABOVE_ALL
        opening_us = pace_us = NEVER
        due_us = self._settler.due_us if state.settling else NEVER
        if is_resting := state.resting_until_us is not None:
            due_us = min(due_us, state.resting_until_us or 0)
        self._trigger = None
        if horizon is None:
            if (start_us := self.next_start_us) is not None:
                opening_us = max(start_us, self._sizer.not_before_us)
        elif decider and not (state.paused and horizon.overdue):
            due_us = min(due_us, horizon.end_us, horizon.retry_us or NEVER, horizon.reading_us)
            is_held = state.paused or is_resting
            if horizon.rate and not is_held:
                due_us = min(due_us, horizon.forced_from_us)
            if not horizon.breached_worst:
                below = decider.low
            if not (is_held or horizon.retry_us or self._backlog) and horizon.has_an_order_left:
                self._trigger = horizon.trigger_for(decider.trigger()) if horizon.limit else decider.trigger()
                above = self._trigger * (1 - 1e-12)  # a little early, so that rounding cannot hide an order
                pace_us = decider.pace_due_us
            elif not horizon.breached_best:
                above = math.nextafter(decider.high, math.inf)
            if horizon.limit:
                due_us = min(due_us, horizon.limit.warning_us)
            if horizon.target and not state.paused:
                below = max(below, horizon.securing_value)
            if self._policy and (resting := horizon.resting):
                above = self._policy.wakes_above(self._trigger) * (1 - 1e-12)
                above = above if horizon.breached_best else min(above, math.nextafter(decider.high, math.inf))
                due_us, pace_us = min(due_us, resting.due_us), min(pace_us, resting.look_us)
        self.due_us = due_us
        self._filter.watch(below, above, due_us if due_us < opening_us else opening_us, pace_us)

    def _on_time_boundary(self, time_us: int, price: float) -> None:
        """Runs what fell due before this tick, each at its own time, and then opens a horizon if one should be open."""
        self._note_last_price()
        self.begin(time_us)
        while self.due_us <= time_us:
            self._run_due(self.due_us)
        if self.state.horizon is None:
            self._opener.report_skipped(self.schedule, self.next_start_us, time_us)
            self._open_if_due(time_us, price)
        if (self._trigger or self._policy) and time_us >= self._filter.boundary_us:
            self._on_pace_due(time_us, price)

    def _on_pace_due(self, time_us: int, price: float) -> None:
        """Asks the pace, and orders what it advises. Where the rule demands at least as much as the pace, the order is
        left to `_on_price_trigger`."""
        horizon, decider, trigger_filter = self.state.horizon, self._decider, self._filter
        assert horizon and decider
        value = value_of(price, self._buying)
        best = value if value > trigger_filter.best else trigger_filter.best
        policy, lots, needs_review = self._policy, 0, False
        if policy is None:
            lots = decider.advised(time_us, value, best)
        else:
            is_due = self._trigger and time_us >= decider.pace_due_us
            needs_review = policy.ask_pace(time_us, value, best) if is_due else True
        if decider.error and (error := decider.first_failure()):
            self._outputs.append(events.pace_failed(horizon, error, time_us, self.terms.strategy.is_own))
        if needs_review:
            self._on_price_trigger(time_us, price)
        elif lots and (horizon.reading_until_us or horizon.limit) and self._delays_pace(horizon, time_us, price):
            trigger_filter.watch_pace(decider.pace_due_us)
        elif lots and (value < trigger_filter.above or lots > decider.demanded(value)):
            if (allowed := horizon.within_rate(lots, time_us, price)) < lots:
                decider.ask_again(time_us)
            self._give(horizon, horizon.order(allowed, time_us, price, "pace"))
            self._update_filter()
        else:
            trigger_filter.watch_pace(decider.pace_due_us)

    def _filter_pace(self, stretch: Stretch) -> NextLook | None:
        return self._decider.filter_pace(stretch, self._filter.watch_pace) if self._decider else None

    def _delays_pace(self, horizon: Horizon, time_us: int, price: float) -> bool:
        return self._is_reading or self._holds_back(horizon, time_us, price, "pace")

    def _on_price_trigger(self, time_us: int, price: float) -> None:
        """Acts on a price that has reached the rule's trigger, or has left the bounds."""
        horizon, decider = self.state.horizon, self._decider
        assert horizon and decider
        if not horizon.plan.low <= price <= horizon.plan.high:
            self._check_bounds(horizon, time_us, price)
        is_securing = horizon.target is not None and self._secure(horizon, time_us, price)
        if self._policy:
            self._policy.review(time_us, None if is_securing else price)
        elif self._trigger and not is_securing and (lots := decider.demanded(value_of(price, self._buying))):
            self._cross(horizon, lots, time_us, price)
        self._update_filter()

    def _cross(self, horizon: Horizon, lots: int, time_us: int, price: float) -> None:
        if not (horizon.limit and self._holds_back(horizon, time_us, price, "threshold")):
            self._give(horizon, horizon.order(horizon.within_rate(lots, time_us, price), time_us, price, "threshold"))

    def _holds_back(self, horizon: Horizon, time_us: int, price: float, reason: Reason) -> bool:
        return price_limit.holds_back(horizon, time_us, price, reason, self._emit)

    def _secure(self, horizon: Horizon, time_us: int, price: float) -> bool:
        """Orders the rest of a target if the holding is about to stop sufficing at this price, and says whether it is.
        A resting order is cancelled first, and its report brings the next attempt."""
        assert horizon.target
        if (value := value_of(price, self._buying)) >= horizon.securing_value:
            return False
        self._cancel(horizon, time_us)
        if self._may_order() and horizon.has_rest and not (horizon.resting and horizon.resting.order):
            if not horizon.target.is_secured and horizon.is_within_limit(price):
                horizon.target.is_secured = True
                horizon.interrupt("secured")
                self._emit(events.securing(horizon, price, time_us))
            self._cross(horizon, horizon.rest_lots(value), time_us, price)
        return True

    def _note_last_price(self) -> None:
        """Catches up with the ticks that the filter has kept from a batch."""
        times, prices = self._filter.pending
        if times:
            self.state.last_us, self.state.last_price = times[-1], prices[-1]
        if len(times) >= MAX_PENDING:
            self.fold()

    # A horizon's life, in order

    def _open_if_due(self, time_us: int, price: float) -> None:
        """Opens a horizon if one should be open. A single horizon opens even after its deadline, and then ends at
        once."""
        state = self.state
        assert self.schedule and self.bars
        if (span := self._opener.due(self.schedule, self.next_start_us, time_us)) is None:
            return
        funds = self._opener.funds(self.schedule, span, time_us, price, self._settler.executor_online)
        if funds is None:
            return self._update_filter()
        self.fold()
        horizon, rule = self._opener.open(funds, span, self.bars, time_us, price)
        if state.recovered:
            book_recovered(state, horizon, time_us)
            drop_passed(state)
        self._follow(horizon, rule)
        self._filter.best = horizon.seen.first
        if self.terms.position.deposits == "join":
            horizon.reading_us = next_reading_us(horizon.length_us, horizon.end_us, time_us)
        if horizon.target and self._live:
            horizon.target.margin = LIVE_MARGIN
            if self._buying and not horizon.assumed and self._executor != "paper":
                horizon.target.slippage = self.terms.orders.slippage
            horizon.reading_us = time_us + min(MINUTE, horizon.length_us // 20)
        if time_us >= horizon.end_us:
            state.last_us, state.last_price = time_us, price
            self._check_bounds(horizon, time_us, price)
            self._end(horizon, "deadline", time_us, late=True)
        elif self._must_force(horizon, time_us):
            self._force_conversion(horizon, time_us, price, stale=False)
        self._update_filter()

    def _follow(self, horizon: Horizon, rule: Rule | None = None) -> Decider:
        """Joins its rule to the open horizon. Call it again when the horizon's quantity has changed."""
        plan = horizon.plan
        rule = rule or make_rule(self.terms, plan.low, plan.high, plan.prediction, plan.distrust)
        if isinstance(rule, TargetGuard):
            self._decider = TargetDecider(horizon, rule, self._pace)
        else:
            by_tranche = horizon.tranches and not self.terms.strategy.is_own
            self._decider = (TrancheDecider if by_tranche else self._strategy.decider)(horizon, rule, self._pace)
        self._policy = None
        if horizon.resting:
            lent = self._may_order, self._may_rest, self._may_place, self._give, self._cancel, self._poll
            self._policy = RestingPolicy(
                horizon, self._decider, Orders(*lent, self._holds_back), lambda: self._spread()
            )
        return self._decider

    def _check_bounds(self, horizon: Horizon, time_us: int, price: float) -> None:
        if horizon.note_breach(price):
            self._outputs.append(events.bounds_left(horizon, price, time_us))

    def _give(self, horizon: Horizon, order: Order) -> None:
        """Gives an order. Every one leaves through here. In a replay on paper, its fill follows at once."""
        ensure(self.state.resting_until_us is None, "no order is given within min_gap of the last")
        self._outputs.append(order)
        self.state.orders_given += 1
        if self._executor and not self.state.mode:
            self.state.mode = self._executor
        if order.rests_until_us is not None:  # it takes a turn only once it has traded
            return
        if horizon.rate:
            self.state.resting_until_us = order.time_us + horizon.rate.gap_us
        if self._expects_reports and horizon.assumed:
            horizon.expecting.append(order.sequence)
        fill = None
        if self._filler and horizon.awaited:
            fill = self._filler(order)
            self._outputs.append(fill)
            horizon.book(fill, order.time_us)
        self._sizer.note_trade(order, fill, self.terms.market.fee)

    def _run_due(self, now_us: int) -> None:
        """Does what the clock alone brings about: retries, and the compulsory conversion."""
        if (resting_us := self.state.resting_until_us) is not None and resting_us <= now_us:
            self.state.resting_until_us = None
        self._settler.run_due(now_us)
        horizon = self.state.horizon
        if horizon and horizon.retry_us and horizon.retry_us <= now_us:
            horizon.retry_us = None
        if horizon and horizon.limit and horizon.limit.warning_us <= now_us:
            self._outputs += filter(None, [price_limit.look_ahead(horizon, now_us, self.state.last_price)])
        if horizon and horizon.reading_us <= now_us < horizon.end_us:
            self._read_balance(horizon, now_us)
        if horizon and now_us >= horizon.end_us and not (self.state.paused and horizon.overdue):
            self._meet_deadline(horizon, now_us)
        elif horizon and self._must_force(horizon, now_us):
            self._force_conversion(horizon, now_us, self.state.last_price, stale=not self._price_is_sound(now_us))
        self._review(now_us)
        self._update_filter()

    def _must_force(self, horizon: Horizon, now_us: int) -> bool:
        return now_us >= horizon.forced_from_us and self.state.resting_until_us is None and not self.state.paused

    def _force_conversion(self, horizon: Horizon, now_us: int, price: float, stale: bool) -> None:
        """Gives one order of a compulsory conversion that has to begin before the deadline. It does not wait for
        `retry_us`, since the gap bounds its attempts already, and the room for failures is counted in turns."""
        if price_limit.holds_back(horizon, now_us, price, "deadline", self._emit, stale and self._live):
            return
        horizon.priced_blindly |= stale
        lots = horizon.within_rate(horizon.rest_lots(value_of(price, self._buying)), now_us, price)
        self._give(horizon, horizon.order(lots, now_us, price, "deadline", stale))

    def _meet_deadline(self, horizon: Horizon, now_us: int) -> None:
        """Ends a horizon whose deadline has come. A pause holds the deadline only if there is something left to
        order."""
        self._cancel(horizon, now_us)
        if self.state.paused and (horizon.rest_lots(horizon.seen.last) or (horizon.resting and horizon.resting.order)):
            self.fold()
            self.state.advance(horizon, "deadline while paused")
            self._outputs.append(events.held(horizon, now_us))
        elif horizon.overdue:
            self._end(horizon, "resume", now_us, late=True)
        elif now_us - horizon.end_us > LATE_US:
            self._end(horizon, "deadline", now_us, late=True)
        else:
            self._end(horizon, "deadline", now_us if horizon.rate else horizon.end_us, late=False)

    def _end(self, horizon: Horizon, event: StageEvent, time_us: int, late: bool) -> None:
        """Ends the rule's part in a horizon. The learner is taught, and all that is left is ordered."""
        self.fold()
        self._cancel(horizon, time_us)
        self._sizer.stop_reading(horizon)
        is_learning = bool(horizon.seen.records)
        if is_learning and (horizon.plan.prediction or self._strategy.paced):
            self.state.learner.update(rewards(self.terms, horizon))
        if late and horizon.rest_lots(horizon.seen.last) > 0:
            horizon.interrupt("late")
        if event == "deadline":
            self.state.experience.note(horizon, self.terms.bounds.coverage)
        self.state.advance(horizon, event)
        self._decider = self._policy = None
        self._settler.begin(horizon, time_us, late)

    def _give_up(self, horizon: Horizon, cause: Cause, now_us: int) -> None:
        if horizon is self.state.horizon:
            self.fold()
            self._cancel(horizon, now_us)
            self._sizer.stop_reading(horizon)
            self._decider = self._policy = None
        self._settler.give_up(horizon, cause, now_us)

    def _after_report(self, horizon: Horizon, order: Order, fill: Fill, now_us: int) -> None:
        """Does what follows from a booked report. An empty account ends a horizon only after its deadline. Until then,
        a deposit may still be meant for it."""
        if self.state.recovered:
            book_recovered(self.state, horizon, now_us)
        if fill.quantity:
            self.state.booked_from_us = max(self.state.booked_from_us or 0, horizon.start_us)
        self._take_turn(horizon, order, fill, now_us)
        self._settler.after_report(horizon, fill.exhausted and order.reason in ("deadline", "finish"), now_us)
        if horizon is self.state.horizon and horizon.forced_from_us < now_us < horizon.end_us:
            self._run_due(now_us)  # or the order would be dated at its turn, which has passed
        self._review(now_us)
        self._update_filter()

    # Amounts that join an open horizon

    @property
    def _is_reading(self) -> bool:
        """Whether the balance is being read. Only a quiet account can tell it, so no order is given that can wait."""
        return bool(self.state.horizon and self.state.horizon.reading_until_us) and self._can_ask

    @property
    def _can_ask(self) -> bool:
        return self._executor is not None and (self._executor != "paper" or self.terms.position.deposits == "join")

    def _read_balance(self, horizon: Horizon, now_us: int) -> None:
        """Reads the balance. A deposit joins, and a target learns what it can count on."""
        self._poll(horizon, now_us)
        if (holding := self._sizer.read(horizon, now_us, self._can_ask)) is None:
            return self._cancel(horizon, now_us) if self._is_reading else None
        terms, price = self.sized_terms, self.state.last_price
        free = self._sizer.share_of(holding, terms, without=horizon)
        if self.terms.position.deposits == "join" and not horizon.is_amended:
            held = horizon.with_fee(Money(horizon.quantity - horizon.converted, horizon.unit)).amount
            deposit = resizing.within_rate(horizon, terms, max(ZERO, free - held), now_us)
            if resizing.lots_in(horizon, deposit) >= horizon.dust_lots:
                self._join(horizon, deposit, now_us, is_deposit=True)
                self._emit(events.joined(horizon, deposit, "a deposit", now_us))
        if (target := horizon.target) and self._live and self._executor != "paper" and horizon.has_rest:
            free = before_fee(terms, free) if self._buying else free
            # A holding that is too small already is waited for: there is nothing to secure, and more may be paid in.
            is_enough = free >= horizon.lots_for(horizon.unordered, value_of(price, self._buying)) * horizon.lot
            target.lacking_lots = max(0, horizon.left_lots - int(free / horizon.lot)) if is_enough else 0
            if not target.has_warned and (warning := events.account_is_short(horizon, terms, free, now_us)):
                target.has_warned = True
                self._emit(warning)

    def _join(self, horizon: Horizon, amount: Decimal, now_us: int, is_deposit: bool = False) -> None:
        self.fold()
        resizing.grow(horizon, self.sized_terms, amount, now_us, self.state.last_price, is_deposit)
        self._filter.best = horizon.summaries[-1].high
        self._follow(horizon)

    def _take_carried(self, now_us: int) -> None:
        """Lets what is carried join the horizon that is open, as far as that has room and time for it."""
        state, horizon = self.state, self.state.horizon
        if horizon and now_us < horizon.end_us and carry.applies(self.terms, horizon) and not horizon.is_amended:
            amount = carry.under_the_cap(state, horizon.stated_quantity)
            if resizing.lots_in(horizon, amount := resizing.within_rate(horizon, self.sized_terms, amount, now_us)):
                self._join(horizon, amount, now_us)
                state.carried, horizon.carried_in = state.carried - amount, horizon.carried_in + amount
                self._emit(events.joined(horizon, amount, "what an earlier horizon has left", now_us))
                self._review(now_us)

    def _drop_carried(self, now_us: int, horizons: list[Horizon], cause: VoidCause) -> None:
        """Drops what waits to be carried, and what these horizons have taken over, since it is no longer known to be
        left. A balance needs no such care."""
        state, dropped = self.state, self.state.carried
        for horizon in horizons:
            if horizon.carried_in and horizon.keep is None and not horizon.given_up:
                dropped, own = dropped + horizon.carried_in, horizon.stated_quantity - horizon.carried_in
                horizon.interrupt(cause)
                resizing.shrink(horizon, self.sized_terms, max(own, horizon.lot))
                horizon.carried_in = ZERO
                if horizon is state.horizon:
                    self._follow(horizon)
                elif not horizon.retry_us:  # it may have nothing left now, and then closes
                    horizon.retry_us = now_us
        state.carried = ZERO
        if dropped and not self.terms.position.from_balance:
            self._emit(events.carried_dropped(Money(dropped, self.terms.units.given), now_us))

    # Resting orders

    def _review(self, now_us: int) -> None:
        """Lets the policy act by the last price. Once the deadline is due, that comes first."""
        if self._policy and (horizon := self.state.horizon) and now_us < horizon.end_us:
            price = self.state.last_price if self._price_is_sound(now_us) else None
            is_securing = price and horizon.target and self._secure(horizon, now_us, price)
            self._policy.review(now_us, None if is_securing else price)

    def _may_order(self) -> bool:
        state, horizon = self.state, self.state.horizon
        is_held = state.paused or state.resting_until_us is not None or self._backlog
        return bool(horizon and not (is_held or horizon.retry_us))

    def _may_rest(self) -> bool:
        return bool(self.state.executor_rests)

    def _may_place(self) -> bool:
        return bool(self._book or self._settler.executor_online) and not (self._is_stopping or self._is_reading)

    def _cancel(self, horizon: Horizon, now_us: int) -> None:
        if (resting := horizon.resting) and (order := resting.order) and not resting.is_cancelled:
            resting.cancelled_us = now_us
            self._outputs.append(Cancel(order.horizon_start_us, order.sequence))
            self._poll(horizon, now_us)

    def _poll(self, horizon: Horizon, now_us: int) -> None:
        if self._book and (resting := horizon.resting) and (order := resting.order):
            fill = self._book(order, now_us)
            if fill.quantity or resting.is_cancelled:
                self._outputs.append(fill)
                horizon.book(fill, now_us)
                self._sizer.note_trade(order, fill, self.terms.market.fee)
                self._take_turn(horizon, order, fill, now_us)

    def _take_turn(self, horizon: Horizon, order: Order, fill: Fill, now_us: int) -> None:
        """Begins `min_gap` with the report of a resting order that has traded, which may have been just now."""
        if horizon.rate and fill.quantity and order.rests_until_us is not None:
            self.state.resting_until_us = now_us + horizon.rate.gap_us

    def _trade_in(self, mode: TradeMode, now_us: int) -> None:
        """Moves the position to a more real mode, if this is one. From now on, fills that are less real than this no
        longer count, and nor do those of unclosed horizons."""
        state, old = self.state, self.state.mode
        if not is_more_real(mode, old):
            return
        state.mode = mode
        if old in PRETEND:
            state.retire_unconfirmed()
            self._sizer.forget()
            self._drop_carried(now_us, state.horizons, "practice")
            for horizon in list(state.horizons):
                if horizon.keep is not None and not horizon.given_up:
                    self.fold()
                    self._policy = None if horizon is state.horizon else self._policy
                    state.withdraw(horizon, reopen=horizon is state.horizon or not horizon.repeats)
                    self._emit(events.withdrawn(horizon, old, mode, now_us))
                elif amount := horizon.forget_reports(now_us):
                    self._emit(events.pretend_fills_dropped(horizon, amount, old, mode, now_us))

    @property
    def _expects_reports(self) -> bool:
        """Whether an executor is expected to report. With assumed settlement, a horizon waits for reports only if there
        is an executor to send them."""
        return self._settler.executor_online or self.state.first_executor is not None

    def _price_is_sound(self, time_us: int) -> bool:
        return not (self.price_is_old(time_us) or self.feed_stale or self.price_in_doubt)

    def _emit(self, output: Output) -> None:
        self._outputs.append(output)

    def _take_outputs(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs
