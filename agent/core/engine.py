"""The state machine. Ticks, times, fills and commands go in; orders, events and results come out."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Callable
from operator import length_hint

from agent.core import events
from agent.core.decide import Decider, GuardDecider, decider
from agent.core.horizon import Horizon
from agent.core.outputs import Fill, Order, Output, Reason
from agent.core.pacing import Pacing
from agent.core.plan import new_forecaster, plan_horizon
from agent.core.rules import make_rule, price_of
from agent.core.scoring import rewards
from agent.core.seen import Seen
from agent.core.state import State
from agent.core.tape import Tape
from agent.core.terms import Terms
from agent.core.ticks import Ticks
from agent.core.times import NEVER, SECOND, parse_duration, to_us
from agent.strategy.pace import PACES, Pace

LATE_US = SECOND  # a compulsory order further than this from its deadline is marked late
MAX_PENDING = 4096  # ticks held before they are folded


class Engine:
    """Give it ticks and clock readings in order of time. Every method that takes one returns what follows from it."""

    def __init__(
        self,
        terms: Terms,
        state: State | None = None,
        *,
        last_horizon: bool = False,
        filler: Callable[[Order], Fill] | None = None,
        pace: Pace | None = None,
    ) -> None:
        """With `last_horizon`, none opens after the one that is open in `state`. A `filler` answers each order on the
        spot, as paper fills do in a replay. `pace` takes the place of the one that the terms name."""
        self.terms, self.last_horizon, self._filler = terms, last_horizon, filler
        self.state = state or State()
        self.feed_stale = self.price_in_doubt = False
        self.length_us = 0
        self.tape: Tape | None = None
        self.due_us = NEVER  # when `on_clock` is next needed for an order
        self._stale_us = parse_duration(terms.market.stale_after)
        self._buying = terms.buying
        self._pace = pace or (PACES[terms.strategy.pace]() if terms.strategy.pace in PACES else None)
        self._decider: Decider | None = None
        self._trigger: float | None = None
        self._paced = terms.strategy.name == "guarded"
        self._best = self.state.horizon.seen.high if self.state.horizon else 0.0  # so far, for the pace
        self._pending = Ticks.of(())
        self._outputs: list[Output] = []
        # A tick needs a closer look only if its value is outside [below, above), or its time reaches the boundary.
        self._below, self._above, self._boundary_us = 0.0, math.inf, -NEVER
        if horizon := self.state.horizon:
            plan = horizon.plan
            self._decider = decider(
                horizon, make_rule(terms, plan.low, plan.high, plan.prediction, plan.distrust), self._pace
            )
        start_us = self.state.start_us if terms.horizon.start is None else to_us(terms.horizon.start)
        if start_us is not None:
            self.begin(start_us)

    def begin(self, start_us: int) -> Tape:
        """Lays the horizons from `start_us`, unless the terms or an earlier run have laid them already."""
        if self.tape is None:
            if end := self.terms.horizon.end:
                start_us = min(start_us, to_us(end) - 1000)
            self.state.start_us = start_us
            self.length_us = self.terms.horizon.length_from(start_us)
            self.tape = Tape(start_us, self.length_us, new_forecaster(self.terms, self.length_us))
            self._arm()
        return self.tape

    def warm(self, ticks: Ticks, saved_until_us: int) -> None:
        """Past prices, before any live one. They feed the forecasts, and can cause no order."""
        assert self.tape
        self.tape.keep_bars(saved_until_us)
        self.tape.add(*ticks)

    def on_ticks(self, ticks: Ticks) -> list[Output]:
        """A deadline that falls between two ticks is met on time. Live, call `on_clock` first, which knows better."""
        times, prices = ticks
        values = array("d", [1 / price for price in prices]) if self._buying else prices
        done = kept = 0
        count = len(times)
        while done < count:
            if times[done] >= self._boundary_us:
                if self._trigger and times[done] < self.due_us:  # only the pace is due, and the horizon goes on
                    self._ask_pace(times[done], prices[done])
                else:
                    self._keep(ticks, kept, kept := done)
                    self._cross(times[done], prices[done])
            boundary_us, below, above = self._boundary_us, self._below, self._above
            stop = bisect_left(times, boundary_us, done + 1)
            segment = values[done:stop].tolist()
            rest = iter(segment)
            for value in rest:
                if value >= above or value < below:
                    index = stop - 1 - length_hint(rest)
                    self._wake(times[index], prices[index])
                    below, above = self._below, self._above
                    if self._boundary_us < boundary_us:
                        del segment[index + 1 - done :]
                        stop = index + 1
                        break
            if self._paced and (top := max(segment)) > self._best:
                self._best = top
            done = stop
        self._keep(ticks, kept, count)
        return self._take()

    def on_tick(self, time_us: int, price: float) -> list[Output]:
        """The same for one tick, and quicker for one that needs no closer look."""
        value, (times, prices) = 1 / price if self._buying else price, self._pending
        if time_us >= self._boundary_us or value >= self._above or value < self._below or len(times) >= MAX_PENDING:
            return self.on_ticks(Ticks.one(time_us, price))
        if value > self._best:
            self._best = value
        times.append(time_us)
        prices.append(price)
        self.state.last_us, self.state.last_price = time_us, price
        return []

    def on_clock(self, now_us: int) -> list[Output]:
        if now_us >= self.due_us:
            self._run_due(now_us)
        if now_us >= self._boundary_us:
            self._report_skipped(now_us)
        return self._take()

    def on_fill(self, fill: Fill, now_us: int) -> list[Output]:
        """A report for an order that awaits none changes nothing. One for more than was ordered raises ValueError."""
        for horizon in self.state.horizons:
            if horizon.start_us == fill.horizon_start_us and (order := horizon.awaited.get(fill.sequence)):
                if not 0 <= fill.quantity <= order.quantity:
                    raise ValueError(f"it reports {fill.quantity} for an order of {order.quantity}")
                horizon.book(fill, now_us)
                self._close_if_settled(horizon, now_us)
                self._arm()
                break
        return self._take()

    def finish(self, now_us: int) -> list[Output]:
        """Ends the open horizon now. The next one begins when it would have."""
        if self.state.horizon and not self.state.paused:
            self._end(self.state.horizon, now_us, "finish", late=False)
        return self._take()

    def pause(self) -> None:
        """Holds every order, and opens no horizon."""
        self.state.paused = True
        for horizon in self.state.horizons:
            horizon.interrupted |= horizon.phase != "sold_out"
        self._arm()

    def resume(self, now_us: int) -> list[Output]:
        self.state.paused = False
        self._arm()
        return self.on_clock(now_us)

    def tell_pace(self, share: float) -> None:
        """An outside pace's target for the open horizon. The next tick acts on it."""
        if (horizon := self.state.horizon) and horizon.pacing:
            horizon.pacing.told, horizon.pacing.due_us = share, horizon.start_us
            self._arm()

    def fold(self) -> None:
        """Brings the tape and the horizon's summary up to the last tick. Call it before reading or storing either."""
        times, prices = self._pending
        if not times or self.tape is None:
            return
        self._pending = Ticks(array("q"), array("d"))
        self.tape.add(times, prices)
        if (horizon := self.state.horizon) and not horizon.held:
            horizon.seen.add(times, prices, self._buying)

    @property
    def trigger(self) -> float | None:
        """The price at which the rule demands its next order."""
        return self._trigger and price_of(self._trigger, self._buying)

    @property
    def next_start_us(self) -> int | None:
        """The earliest start of a horizon that is still to open, or None if there will be none."""
        start_us, used_us = self.state.start_us, self.state.used_until_us
        if start_us is None or used_us is None or used_us <= start_us:
            return start_us
        if self.last_horizon or not self.terms.horizon.repeats:
            return None
        return start_us - (start_us - used_us) // self.length_us * self.length_us

    def start_of(self, time_us: int) -> int:
        """The start of the horizon that holds `time_us`."""
        start_us = self.state.start_us or 0
        return time_us - (time_us - start_us) % self.length_us if self.terms.horizon.repeats else start_us

    @property
    def done(self) -> bool:
        idle = self.tape is not None and self.state.horizon is None and self.next_start_us is None
        return idle and (self.last_horizon or not self.state.settling)

    def _keep(self, ticks: Ticks, start: int, stop: int) -> None:
        if start < stop:
            self._pending.times_us.extend(ticks.times_us[start:stop])
            self._pending.prices.extend(ticks.prices[start:stop])
            self.state.last_us, self.state.last_price = ticks.times_us[stop - 1], ticks.prices[stop - 1]
            if len(self._pending.prices) >= MAX_PENDING:
                self.fold()

    def _take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs

    def _arm(self) -> None:
        state, horizon, rule = self.state, self.state.horizon, self._decider
        below, above, due_us, look_us, self._trigger = 0.0, math.inf, NEVER, NEVER, None
        if state.settling and not state.paused:
            due_us = min(other.retry_us or NEVER for other in state.settling)
        if horizon is None:
            look_us = NEVER if (start_us := self.next_start_us) is None else start_us
        elif rule and not (horizon.held and state.paused):
            due_us = min(due_us, horizon.end_us, horizon.retry_us or NEVER)
            if not horizon.left_low:
                below = rule.low
            if not (state.paused or horizon.retry_us) and horizon.lots - horizon.taken_lots >= horizon.plan.min_lots:
                self._trigger = rule.trigger()
                above = self._trigger * (1 - 1e-12)  # early, so that rounding cannot hide an order
                look_us = horizon.pacing.due_us if horizon.pacing else NEVER
            elif not horizon.left_high:
                above = math.nextafter(rule.high, math.inf)
        self._below, self._above, self.due_us = below, above, due_us
        self._boundary_us = due_us if due_us < look_us else look_us

    def _cross(self, time_us: int, price: float) -> None:
        if self.tape is None:
            self.begin(time_us)
        while self.due_us <= time_us:
            self._run_due(self.due_us)
        if self.state.horizon is None:
            self._report_skipped(time_us)
            start_us = self.next_start_us
            if start_us is not None and time_us >= start_us and not self.state.paused:
                self._open(self.start_of(time_us), time_us, price)
        if self._trigger and time_us >= self._boundary_us:
            self._ask_pace(time_us, price)

    def _ask_pace(self, time_us: int, price: float) -> None:
        horizon, rule = self.state.horizon, self._decider
        assert horizon and horizon.pacing and isinstance(rule, GuardDecider)
        value = 1 / price if self._buying else price
        lots = rule.advised(time_us, value, value if value > self._best else self._best)
        if rule.error and not horizon.pacing.failed:
            horizon.pacing.failed = True
            self._outputs.append(events.pace_failed(horizon, rule.error, time_us))
        if lots and (value < self._above or lots > rule.demanded(value)):
            self._give(horizon, horizon.order(lots, time_us, price, "pace"))
            self._arm()
        else:
            look_us = horizon.pacing.due_us
            self._boundary_us = look_us if look_us < self.due_us else self.due_us

    def _open(self, start_us: int, time_us: int, price: float) -> None:
        terms, state, tape = self.terms, self.state, self.begin(start_us)
        self.fold()
        tape.move_to(time_us)
        plan, rule = plan_horizon(terms, price, tape.forecaster, state.learner, state.told.get(start_us))
        state.told = {start: value for start, value in state.told.items() if start > start_us}
        state.used_until_us, value = start_us + self.length_us, 1 / price if self._buying else price
        state.horizon = horizon = Horizon(
            start_us=start_us,
            end_us=state.used_until_us,
            plan=plan,
            seen=Seen(time_us, value, time_us, value, value, [value] if terms.strategy.distrust == "learn" else []),
            symbol=terms.market.symbol,
            buying=terms.buying,
            lot=terms.lot,
            lots=terms.lots,
            dust_lots=terms.dust_lots(plan.high if self._buying else plan.low),
            fee=terms.market.fee if terms.orders.settlement == "assumed" else None,
        )
        if terms.strategy.name == "guarded":
            horizon.pacing = Pacing(time_us, value, (time_us - start_us) / self.length_us, plan.deviation**2)
        self._decider, self._best = decider(horizon, rule, self._pace), value
        self._outputs.append(events.opened(horizon, terms, time_us))
        if time_us >= horizon.end_us:
            state.last_us, state.last_price = time_us, price
            self._check_bounds(horizon, time_us, price)
            self._end(horizon, time_us, "deadline", late=True)
        self._arm()

    def _wake(self, time_us: int, price: float) -> None:
        horizon, rule = self.state.horizon, self._decider
        assert horizon and rule
        if not horizon.plan.low <= price <= horizon.plan.high:
            self._check_bounds(horizon, time_us, price)
        if self._trigger and (lots := rule.demanded(1 / price if self._buying else price)):
            self._give(horizon, horizon.order(lots, time_us, price, "threshold"))
        self._arm()

    def _give(self, horizon: Horizon, order: Order) -> None:
        self._outputs.append(order)
        if self._filler and horizon.awaited:
            self._outputs.append(fill := self._filler(order))
            horizon.book(fill, order.time_us)

    def _check_bounds(self, horizon: Horizon, time_us: int, price: float) -> None:
        under, over = price < horizon.plan.low, price > horizon.plan.high
        if self._buying:
            under, over = over, under
        if (under and not horizon.left_low) or (over and not horizon.left_high):
            horizon.left_low, horizon.left_high = horizon.left_low or under, horizon.left_high or over
            self._outputs.append(events.bounds_left(horizon, price, time_us))

    def _run_due(self, now_us: int) -> None:
        state, horizon = self.state, self.state.horizon
        for other in [] if state.paused else list(state.settling):
            if other.retry_us and other.retry_us <= now_us:
                self._order_rest(other, now_us, late=True)
        if horizon and horizon.retry_us and horizon.retry_us <= now_us:
            horizon.retry_us = None
        if horizon and now_us >= horizon.end_us:
            if not state.paused or not horizon.left_lots:
                late = horizon.held or now_us - horizon.end_us > LATE_US
                self._end(horizon, now_us if late else horizon.end_us, "deadline", late)
            elif not horizon.held:
                self.fold()
                horizon.held = True
                self._outputs.append(events.held(horizon, now_us))
        self._arm()

    def _end(self, horizon: Horizon, time_us: int, reason: Reason, late: bool) -> None:
        self.fold()
        state = self.state
        if horizon.seen.records and (horizon.plan.prediction or horizon.pacing):
            state.learner.update(rewards(self.terms, horizon))
        horizon.ended = reason
        horizon.interrupted |= late and horizon.left_lots > 0
        state.horizon = self._decider = None
        state.settling.append(horizon)
        self._order_rest(horizon, time_us, late)
        self._arm()

    def _order_rest(self, horizon: Horizon, time_us: int, late: bool) -> None:
        terms, horizon.retry_us = self.terms, None
        same_market = (horizon.symbol, horizon.buying, horizon.lot) == (terms.market.symbol, terms.buying, terms.lot)
        if price := self.state.last_price if same_market else 0.0:  # at the worst bound, far more would count as dust
            horizon.dust_lots = min(horizon.dust_lots, terms.dust_lots(price))
        if horizon.ended and horizon.has_rest:
            old = time_us - (self.state.last_us or 0) > self._stale_us
            stale = old or not price or self.feed_stale or self.price_in_doubt
            price = price or price_of(horizon.seen.last, horizon.buying)
            self._give(horizon, horizon.order(horizon.left_lots, time_us, price, horizon.ended, stale, late))
        self._close_if_settled(horizon, time_us)

    def _close_if_settled(self, horizon: Horizon, time_us: int) -> None:
        if horizon.ended and horizon.settled:
            self.state.settling.remove(horizon)
            self._outputs += [result := horizon.result(), events.closed(result, time_us)]

    def _report_skipped(self, now_us: int) -> None:
        state, start_us = self.state, self.next_start_us
        if state.horizon or start_us is None or not self.terms.horizon.repeats:
            return
        start_us = max(start_us, state.skipped_until_us or start_us)
        if (count := (now_us - start_us) // self.length_us) > 0:
            state.skipped += count
            state.skipped_until_us = start_us + count * self.length_us
            self._outputs.append(events.skipped(count, start_us, state.skipped_until_us, now_us))
