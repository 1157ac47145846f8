"""What happens to a horizon after it has ended: its rest is ordered, pursued, perhaps given up, and then it closes."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from agent.core import carry, events, price_limit
from agent.core.currencies import pair_of
from agent.core.horizon import Horizon, result_of
from agent.core.lifecycle import StageEvent
from agent.core.limits import sized
from agent.core.money import price_of, value_of
from agent.core.outputs import Cause, Order, Output
from agent.core.state import State
from agent.core.terms import Terms
from agent.core.times import HOUR, MINUTE, NEVER, SECOND, parse_duration

# After giving up, how long the reports of orders that are still out are waited for, if an executor is there to send
# them. The first is longer than an executor needs to find out that an order never arrived.
REPORT_PATIENCE_US, ABANDON_PATIENCE_US = 3 * MINUTE, 5 * SECOND


class Settler:
    """The part of the engine that sees ended horizons to their close. The engine lends it four functions. Like the
    engine, it does no I/O and reads no clock."""

    def __init__(
        self,
        terms: Terms,
        state: State,
        live: bool,
        give: Callable[[Horizon, Order], None],
        emit: Callable[[Output], None],
        price_is_sound: Callable[[int], bool],
        on_carried: Callable[[int], None],
        announces: bool = True,
    ) -> None:
        self._terms, self._state, self._live, self._announces = terms, state, live, announces
        self._give, self._emit, self._price_is_sound = give, emit, price_is_sound
        self._on_carried, self.executor_online = on_carried, False

    @property
    def due_us(self) -> int:
        return min(map(self._due_us, self._state.settling), default=NEVER)

    def give_up_us(self, horizon: Horizon) -> int | None:
        """When its rest is no longer pursued, or None if there is no limit. A changed limit applies at once."""
        since_us = horizon.end_us if horizon.pursued_from_us is None else horizon.pursued_from_us
        if limit := self._terms.orders.give_up_after:
            return since_us + parse_duration(limit)
        repeats = self._terms.horizon.repeats if horizon.repeats is None else horizon.repeats
        return since_us + self._usual_pursuit_us(horizon) if repeats else None

    def _usual_pursuit_us(self, horizon: Horizon) -> int:
        """How long a rest is pursued by default, which is one horizon. A calendar's first can be very short, and a
        limit on the rate can need longer than one. A rest that is carried loses nothing by being given up, and is to
        join the next horizon early."""
        calendar = self._terms.horizon
        usual_us = max(horizon.length_us, (calendar.shortest_us if calendar.every else None) or 0)
        if carry.applies(self._terms, horizon):
            usual_us = min(HOUR, usual_us // 2)
        return max(usual_us, horizon.rate.lead_us(horizon.lots) if horizon.rate else 0)

    def begin(self, horizon: Horizon, time_us: int, late: bool) -> None:
        """Gives the compulsory order. The pursuit counts from now, so a deadline met late still gets its attempts."""
        horizon.pursued_from_us, horizon.repeats = time_us, self._terms.horizon.repeats
        is_waiting = horizon.rate is not None and bool(horizon.awaited or horizon.expecting)
        self._order_rest(horizon, time_us, late)
        if is_waiting or (horizon.rate and horizon.has_rest):  # it goes at later prices, of which the plan says nothing
            horizon.interrupt("behind")
            if horizon.ended == "deadline" and not price_limit.is_holding(horizon):
                self._emit(events.behind(horizon, time_us, self._live))

    def run_due(self, now_us: int) -> None:
        for horizon in [horizon for horizon in self._state.settling if self._due_us(horizon) <= now_us]:
            if horizon.given_up:
                self._close(horizon, "out of patience", now_us)
            elif now_us >= (self.give_up_us(horizon) or NEVER):
                self.give_up(horizon, "limit" if price_limit.is_holding(horizon) else "time", now_us)
            else:
                self._order_rest(horizon, now_us, late=horizon.rate is None or now_us > horizon.end_us)

    def after_pause(self, now_us: int) -> None:
        """Begins anew the pursuits that ran out during a pause. A pause was asked for, so it must not be the reason
        that a rest is never tried again."""
        for horizon in self._state.settling:
            if now_us >= (self.give_up_us(horizon) or NEVER):
                horizon.pursued_from_us = now_us

    def after_report(self, horizon: Horizon, exhausted: bool, now_us: int) -> None:
        stage = self._state.stage_of(horizon)
        if stage == "closed":
            self._close(horizon, "late report", now_us)
        elif stage == "settling" and exhausted and horizon.has_rest:
            self.give_up(horizon, "balance", now_us)
        else:
            self.close_if_settled(horizon, now_us)

    def give_up(self, horizon: Horizon, cause: Cause, now_us: int) -> None:
        """Gives a horizon up, so that nothing more is ordered for it. It closes as soon as what is still out has been
        reported."""
        self._state.advance(horizon, "give up", cause)
        horizon.patience_us = now_us + self._patience_us(horizon, cause)
        if horizon.settled:
            self._close(horizon, "settled", now_us)
        elif horizon.patience_us == now_us:
            self._close(horizon, "out of patience", now_us)

    def close_if_settled(self, horizon: Horizon, time_us: int) -> None:
        if horizon.ended and horizon.settled:
            self._close(horizon, "settled", time_us)

    def _due_us(self, horizon: Horizon) -> int:
        if horizon.given_up:
            return horizon.patience_us
        if self._state.paused:
            return NEVER
        return min(horizon.retry_us or NEVER, self.give_up_us(horizon) or NEVER)

    def _patience_us(self, horizon: Horizon, cause: Cause) -> int:
        if not self.executor_online or cause == "journal":
            return 0
        if cause == "abandon":
            return ABANDON_PATIENCE_US
        return min(REPORT_PATIENCE_US, max(ABANDON_PATIENCE_US, horizon.length_us))

    def _order_rest(self, horizon: Horizon, time_us: int, late: bool) -> None:
        """Gives the compulsory order, and each retry of it. Where the last price cannot be trusted, it sets no
        limit."""
        assert horizon.ended
        horizon.retry_us = None
        terms = sized(self._terms, self._state.sizing)
        # The config may have moved to another market since, whose prices and sizes say nothing of this one.
        is_same_market = (horizon.symbol, horizon.buying) == (terms.market.symbol, terms.buying)
        price = self._state.last_price if is_same_market else 0.0
        if price:  # it was valued at the worst bound, where far more counts as dust
            horizon.dust_lots = min(horizon.dust_lots, math.ceil(terms.dust_lots(price) * terms.lot / horizon.lot))
        stale = not (price and self._price_is_sound(time_us))
        price = price or price_of(horizon.seen.last, horizon.buying)
        lots = horizon.rest_lots(value_of(price, horizon.buying))
        if horizon.resting and horizon.resting.order:  # its report brings the next attempt
            lots = horizon.leaving(lots, horizon.dust_lots)
        if lots and horizon.has_rest and self._state.resting_until_us is None:
            if price_limit.holds_back(horizon, time_us, price, horizon.ended, self._emit, stale and self._live):
                return self._wait_for_the_limit(horizon, time_us)
            horizon.priced_blindly |= stale and late
            lots = horizon.within_rate(lots, time_us, price)
            self._give(horizon, horizon.order(lots, time_us, price, horizon.ended, stale, late))
        if horizon.has_rest and (resting_us := self._state.resting_until_us) is not None:
            horizon.retry_us = max(resting_us, horizon.retry_us or resting_us)
        self.close_if_settled(horizon, time_us)

    def _wait_for_the_limit(self, horizon: Horizon, time_us: int) -> None:
        """Keeps a rest until the price is back. One that is carried waits for that in the next horizon."""
        assert horizon.limit
        if carry.applies(self._terms, horizon) and not self._terms.orders.give_up_after:
            self.give_up(horizon, "limit", time_us)
        else:
            horizon.retry_us = horizon.limit.retry_us

    def _close(self, horizon: Horizon, event: StageEvent, time_us: int) -> None:
        """Gives the result. A late report gives it again, and people are told once nothing is unknown any more."""
        self._state.advance(horizon, event)
        result = result_of(horizon, self._live, self._state.mode)
        self._state.keep_for_late_reports(horizon, result.outcome == "unconfirmed")
        if event != "late report":
            result = replace(result, carried_out=carry.keep_rest(self._state, self._terms, horizon, result))
        self._emit(result)
        if event == "late report" and result.outcome == "unconfirmed":
            return
        given, obtained = horizon.units
        if self._announces:
            cash, has_rate = pair_of(horizon.symbol).cash, horizon.rate is not None
            self._emit(events.closed(result, time_us, given, says_when=has_rate, cash=cash, obtained=obtained))
        if result.needs_a_person:
            self._emit(events.not_converted(result, time_us, given, obtained))
        if result.carried_out:
            self._on_carried(time_us)
