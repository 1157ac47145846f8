"""The state machine. Ticks, times and commands go in; orders, events and results come out."""

import math
from array import array
from bisect import bisect_left

import msgspec

from agent.core.horizon import Horizon, Seen
from agent.core.money import plain, readable
from agent.core.outputs import Event, EventKind, Output, Reason
from agent.core.plan import cautions, new_forecaster, plan_horizon, promise
from agent.core.rules import Rule, make_rule, rewards
from agent.core.tape import Tape
from agent.core.terms import Terms
from agent.core.ticks import Ticks
from agent.core.times import NEVER, SECOND, iso, parse_duration, to_us
from agent.strategy.learner import Learner

LATE_US = SECOND  # a compulsory order further than this from its deadline is marked late
MAX_PENDING = 4096  # ticks held before they are folded


class State(msgspec.Struct):
    """All that a restart needs, but for past prices."""

    start_us: int | None = None  # horizon k begins k lengths after this
    horizon: Horizon | None = None
    used_until_us: int | None = None  # the end of the last horizon opened: no other may begin before it
    skipped_until_us: int | None = None
    skipped: int = 0
    last_us: int | None = None
    last_price: float = 0.0
    paused: bool = False
    told: dict[int, float] = {}  # outside predictions, by the start of their horizon
    commands: list[str] = []  # the ids of the last ones obeyed
    learner: Learner = msgspec.field(default_factory=Learner)


class Engine:
    """Give it ticks and clock readings in order of time. Every method that takes one returns what follows from it."""

    def __init__(self, terms: Terms, state: State | None = None, last_horizon: bool = False) -> None:
        """With `last_horizon`, none opens after the one that is open in `state`."""
        self.terms, self.last_horizon = terms, last_horizon
        self.state = state or State()
        self.feed_stale = False
        self.length_us = 0
        self.tape: Tape | None = None
        self._stale_us = parse_duration(terms.market.stale_after)
        self._rule: Rule | None = None
        self._pending = Ticks.of(())
        self._outputs: list[Output] = []
        # A tick needs a closer look only if its price is outside [below, above), or its time reaches the boundary.
        self._below, self._above, self._boundary_us = 0.0, math.inf, -NEVER
        if horizon := self.state.horizon:
            plan = horizon.plan
            self._rule = make_rule(terms, plan.low, plan.high, plan.prediction, plan.distrust)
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
        done, count = 0, len(times)
        while done < count:
            if times[done] >= self._boundary_us:
                self._cross(times[done], prices[done])
            stop = count if times[-1] < self._boundary_us else bisect_left(times, self._boundary_us, done + 1)
            below, above = self._below, self._above
            for index, price in enumerate(prices[done:stop], done):
                if price >= above or price < below:
                    self._wake(times[index], price)
                    below, above = self._below, self._above
            self._pending.times_us.extend(times[done:stop])
            self._pending.prices.extend(prices[done:stop])
            self.state.last_us, self.state.last_price = times[stop - 1], prices[stop - 1]
            done = stop
        if len(self._pending.prices) >= MAX_PENDING:
            self.fold()
        return self._take()

    def on_clock(self, now_us: int) -> list[Output]:
        if now_us >= self._boundary_us and self.tape is not None:
            self._meet_deadline(now_us)
            self._report_skipped(now_us)
        return self._take()

    def finish(self, now_us: int) -> list[Output]:
        """Ends the open horizon now. The next one begins when it would have."""
        if self.state.horizon and not self.state.paused:
            self._close(self.state.horizon, now_us, "finish", late=False)
        return self._take()

    def pause(self) -> None:
        """Holds every order, and opens no horizon."""
        self.state.paused = True
        if self.state.horizon and self.state.horizon.phase != "sold_out":
            self.state.horizon.interrupted = True
        self._arm()

    def resume(self, now_us: int) -> list[Output]:
        self.state.paused = False
        self._arm()
        return self.on_clock(now_us)

    def fold(self) -> None:
        """Brings the tape and the horizon's summary up to the last tick. Call it before reading or storing either."""
        times, prices = self._pending
        if not times or self.tape is None:
            return
        self._pending = Ticks(array("q"), array("d"))
        self.tape.add(times, prices)
        if (horizon := self.state.horizon) and not horizon.held:
            horizon.seen.add(times, prices)

    @property
    def due_us(self) -> int:
        """When `on_clock` is next needed for an order."""
        horizon = self.state.horizon
        return horizon.end_us if horizon and not horizon.held else NEVER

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
        return self.tape is not None and self.state.horizon is None and self.next_start_us is None

    @property
    def trigger(self) -> float | None:
        """The price at which the next order is due."""
        horizon = self.state.horizon
        if horizon is None or self._rule is None or self.state.paused or horizon.sold_lots == horizon.lots:
            return None
        return self._rule.price_for((horizon.sold_lots + horizon.plan.min_lots) / horizon.lots)

    def _take(self) -> list[Output]:
        outputs, self._outputs = self._outputs, []
        return outputs

    def _event(self, kind: EventKind, time_us: int, message: str, start_us: int | None = None) -> None:
        self._outputs.append(Event(kind, time_us, message, start_us))

    def _arm(self) -> None:
        horizon = self.state.horizon
        self._below, self._above = 0.0, math.inf
        if horizon is None:
            start_us = self.next_start_us
            self._boundary_us = NEVER if start_us is None else start_us
        elif horizon.held and self.state.paused:
            self._boundary_us = NEVER
        else:
            self._boundary_us = horizon.end_us
            if not horizon.left_low:
                self._below = horizon.plan.low
            if trigger := self.trigger:
                self._above = trigger * (1 - 1e-12)  # early, so that rounding cannot hide an order
            elif not horizon.left_high:
                self._above = math.nextafter(horizon.plan.high, math.inf)

    def _cross(self, time_us: int, price: float) -> None:
        self.begin(time_us)
        if self.state.horizon:
            self._meet_deadline(self.state.horizon.end_us)
        self._report_skipped(time_us)
        start_us = self.next_start_us
        if self.state.horizon is None and start_us is not None and time_us >= start_us and not self.state.paused:
            self._open(self.start_of(time_us), time_us, price)

    def _open(self, start_us: int, time_us: int, price: float) -> None:
        terms, state = self.terms, self.state
        self.fold()
        tape = self.begin(start_us)
        tape.move_to(time_us)
        plan, self._rule = plan_horizon(terms, price, tape.forecaster, state.learner, state.told.get(start_us))
        state.told = {start: value for start, value in state.told.items() if start > start_us}
        state.used_until_us = end_us = start_us + self.length_us
        seen = Seen(time_us, price, time_us, price, price, price, [price] if terms.strategy.distrust == "learn" else [])
        state.horizon = horizon = Horizon(start_us, end_us, plan, seen, terms.lot, terms.lots, terms.market.fee)
        amount = f"{plain(terms.position.quantity)} {terms.units[0]}"
        message = f"{amount} to convert by {iso(end_us)}: {promise(plan, self.length_us)}."
        self._event("horizon_opened", time_us, " ".join([message, *cautions(plan, terms)]), start_us)
        if time_us >= end_us:
            state.last_us, state.last_price = time_us, price
            self._check_bounds(horizon, time_us, price)
            self._close(horizon, time_us, "deadline", late=True)
        self._arm()

    def _wake(self, time_us: int, price: float) -> None:
        horizon, rule = self.state.horizon, self._rule
        assert horizon and rule
        if not horizon.plan.low <= price <= horizon.plan.high:
            self._check_bounds(horizon, time_us, price)
        if not self.state.paused and (lots := horizon.lots_towards(rule.sold(price))):
            self._outputs.append(horizon.order(lots, time_us, price, "threshold", False, False))
        self._arm()

    def _check_bounds(self, horizon: Horizon, time_us: int, price: float) -> None:
        plan = horizon.plan
        if price < plan.low and not horizon.left_low:
            horizon.left_low, side = True, f"below the lower bound of {readable(plan.low)}"
        elif price > plan.high and not horizon.left_high:
            horizon.left_high, side = True, f"above the upper bound of {readable(plan.high)}"
        else:
            return
        message = f"The price, {readable(price)}, is {side}. The guarantee is void for this horizon."
        self._event("bounds_left", time_us, message, horizon.start_us)

    def _meet_deadline(self, now_us: int) -> None:
        horizon = self.state.horizon
        if horizon is None or now_us < horizon.end_us:
            return
        if not self.state.paused or horizon.phase == "sold_out":
            late = horizon.held or now_us - horizon.end_us > LATE_US
            self._close(horizon, now_us if late else horizon.end_us, "deadline", late)
        elif not horizon.held:
            self.fold()
            horizon.held = True
            message = "The deadline has passed during a pause. What is left converts on resume."
            self._event("deadline_held", now_us, message, horizon.start_us)
            self._arm()

    def _close(self, horizon: Horizon, time_us: int, reason: Reason, late: bool) -> None:
        state = self.state
        self.fold()
        if left := horizon.lots - horizon.sold_lots:
            stale = self.feed_stale or time_us - (state.last_us or 0) > self._stale_us
            horizon.interrupted |= late
            self._outputs.append(horizon.order(left, time_us, state.last_price, reason, stale, late))
        result, plan, seen = horizon.result(time_us), horizon.plan, horizon.seen
        if seen.records and plan.prediction:
            state.learner.update(
                rewards(self.terms, plan.low, plan.high, plan.prediction, [*seen.records, seen.high, seen.last])
            )
        message = f"Converted at an average of {readable(result.average_price)}; the ratio is {result.ratio:.3f}."
        self._outputs.append(result)
        self._event("horizon_closed", time_us, message, horizon.start_us)
        state.horizon = self._rule = None
        self._arm()

    def _report_skipped(self, now_us: int) -> None:
        state, start_us = self.state, self.next_start_us
        if state.horizon or start_us is None or not self.terms.horizon.repeats:
            return
        start_us = max(start_us, state.skipped_until_us or start_us)
        count = (now_us - start_us) // self.length_us
        if count > 0:
            state.skipped += count
            state.skipped_until_us = start_us + count * self.length_us
            message = (
                f"{count} {'horizon' if count == 1 else 'horizons'} from {iso(start_us)} to "
                f"{iso(state.skipped_until_us)} passed without a price or in a pause. Nothing is converted for it."
            )
            self._event("horizons_skipped", now_us, message, start_us)
