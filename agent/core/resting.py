"""Resting orders: when a horizon offers an amount in the book, at what price, and when it crosses the spread instead.

One order rests at a time, at one price. To move it, it is cancelled, and the next is worked out from its final report.
It is one of these:

- In the opening window, what the rule demands and the pace advises. It follows the best offer.
- Between the windows, a slice that the pace has advised. It follows the best offer, and crosses when its time is up.
- While there is no slice, a rung: an amount at a price above the market, which the rule would soon demand.
- In the closing window, all that is left. It follows the best offer, and is cancelled in time to cross at the deadline.

The guarantee is kept against the best price between the windows. The proof needs one fact about the exchange: the bid
cannot reach the price of a resting sale without filling it. It takes no account of the time that a request needs.

For a position of 1 with the share w sold, G = cash + (1 − w)L is what is already safe. The guard keeps G at or above
the best bid over γ. To be able to go on doing so up to U, it keeps the share need(G) = ln((U − L)/(γG − L))/γ unsold.
Five rules keep that true, and the code names each where it is kept:

1. Only fills count. The price at which the guard must sell is worked out as if the resting order will not fill.
2. What is compulsory crosses. When the bid reaches that price, the resting order is cancelled. What is due even if it
   has filled crosses at once, and anything further follows its report.
3. Every placement is clamped anew. An amount may rest at a price only if its fill would leave κ·need(G) unsold, so a
   slice that follows the price down may shrink.
4. A rung of the size q lies at γG or above. Its fill multiplies γG − L by 1 + γq. With κ = γq/ln(1 + γq), that lowers
   κ·need(G) by exactly q. The function need is convex, so a part fill keeps the rule too.
5. The reserve is offered only when prices no longer count, which is in the closing window.

The other strategies never sell under their threshold before the closing window, which is all that their proofs ask.
Under a limit on the rate there is no rung, since it would take the turns that the guard needs.

Prices here are values: see `value_of`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from agent.core.horizon import Horizon, Resting
from agent.core.money import price_of, rounded, value_of
from agent.core.outputs import Order, Reason
from agent.core.strategies import Decider
from agent.core.times import NEVER
from agent.core.trigger import ABOVE_ALL

FILL_MARGIN = 1.0002  # a resting order counts as surely filled once a later price is past it by this factor
ASSUMED_SPREAD = 1.0001  # the best offer over the price, where there are no quotes
WIDEST_SPREAD = 1.005  # in a wider book, an order rests inside the spread
RUNG_NEAR = 0.99  # a rung is placed only once the price is this near. On BTC up to 2018, 0.98 gained no more.
NEGLIGIBLE_ONE_IN = 10_000  # see `_leaving_enough`


class Orders(NamedTuple):
    """The functions that the engine lends to the policy."""

    may_order: Callable[[], bool]
    may_rest: Callable[[], bool]  # if not, what would have rested crosses
    may_place: Callable[[], bool]  # if not, it waits
    give: Callable[[Horizon, Order], None]
    cancel: Callable[[Horizon, int], None]  # asks for the resting order's report. In a replay, that is booked at once.
    poll: Callable[[Horizon, int], None]  # in a replay, books the resting order if it has filled
    holds_back: Callable[[Horizon, int, float, Reason], bool]  # whether the owner's limit forbids this price


class RestingPolicy:
    """The orders of one open horizon that may rest. Like the engine, it does no I/O and reads no clock.

    `review` must be called at `Resting.due_us`, for a tick from `Resting.look_us` on or at `wakes_above`, and whenever
    orders become possible again.
    """

    def __init__(self, horizon: Horizon, decider: Decider, orders: Orders, spread: Callable[[], float]) -> None:
        assert horizon.resting
        self._horizon, self._decider, self._orders, self._spread = horizon, decider, orders, spread
        self._resting: Resting = horizon.resting
        if horizon.rate is None:  # otherwise a rung would take the turns that the rule needs
            decider.allow_rungs()

    def wakes_above(self, trigger: float | None) -> float:
        """The least value that needs a review. `trigger` is the rule's, or None while it may not order."""
        resting, horizon = self._resting, self._horizon
        if (order := resting.order) and not resting.is_cancelled:
            return min(self._value(order) * FILL_MARGIN, resting.trigger or ABOVE_ALL)
        if not trigger or resting.is_closing or (order and (horizon.rate or not resting.trigger)):
            return ABOVE_ALL
        return min(trigger, resting.rung_from or ABOVE_ALL)

    def ask_pace(self, now_us: int, value: float, best: float) -> bool:
        """Takes the pace's advice. False if that needs no review, as most does not."""
        horizon, resting = self._horizon, self._resting
        sold = horizon.share_taken - (horizon.share_of(resting.order) if resting.order else 0)
        share = self._decider.wanted(now_us, value, best, sold)
        if not math.isnan(share):
            resting.advised = min(1.0, max(0.0, share))
        if resting.order or resting.slice_share or now_us >= resting.look_us:
            return True
        is_enough = share - sold + 1 / horizon.lots >= self._decider.least_share
        return is_enough and bool(self._decider.allowed(resting.advised, self._best_offer(value)))

    def review(self, now_us: int, price: float | None) -> None:
        """Cancels, crosses and places what is due. Without a price that can be trusted, it places nothing."""
        horizon, resting = self._horizon, self._resting
        value = price and value_of(price, horizon.buying)
        if (order := resting.order) and not resting.is_cancelled:
            self._orders.poll(horizon, now_us)
            if resting.order and not self._must_cancel(order, now_us, value):
                return
            self._orders.cancel(horizon, now_us)
        closing_us = self._last_us - resting.window_us
        resting.is_closing, resting.rung_from = closing_us <= now_us, 0.0
        resting.look_us = NEVER if price else now_us
        if price and self._orders.may_order():
            self._order(now_us, price, closing_us)
        if (order := resting.order) and not resting.is_cancelled:
            resting.due_us = order.rests_until_us or now_us
        else:
            times_us = resting.opened_us, closing_us, resting.cross_us, resting.retry_us
            resting.due_us = min([each for each in times_us if each > now_us], default=NEVER)

    @property
    def _last_us(self) -> int:
        """When the compulsory conversion begins. Under a limit on the rate, a trade holds it up for one gap."""
        horizon = self._horizon
        if horizon.rate is None:
            return horizon.end_us
        return horizon.end_us - horizon.rate.lead_us(horizon.unfilled_lots) - horizon.rate.gap_us

    def _value(self, order: Order) -> float:
        return value_of(float(order.price), order.buying)

    def _best_offer(self, value: float) -> float:
        return value * min(WIDEST_SPREAD, self._spread())

    def _must_cancel(self, order: Order, now_us: int, value: float | None) -> bool:
        resting, offered = self._resting, self._value(order)
        resting.is_passed = bool(value and value >= offered * FILL_MARGIN * (1 - 1e-12))
        if resting.is_passed or now_us >= (order.rests_until_us or 0) or not self._orders.may_rest():
            return True
        if not value:
            return False
        if resting.trigger and value >= resting.trigger * (1 - 1e-12):
            return True
        if resting.is_rung:  # it gives way to a slice, for which its own amount would be free again
            share = resting.advised + self._horizon.share_of(order)
            return bool(self._decider.allowed(share, self._best_offer(value)))
        if now_us < resting.look_us:
            return False
        resting.look_us = now_us + resting.reprice_us
        return self._best_offer(value) < offered * (1 - 1e-10)

    def _order(self, now_us: int, price: float, closing_us: int) -> None:
        """Gives what is due while no order rests, or the last is being cancelled."""
        horizon, resting, orders = self._horizon, self._resting, self._orders
        value, until_us = value_of(price, horizon.buying), closing_us + resting.window_us - resting.cancel_lead_us
        may_rest, offer = orders.may_rest() and now_us < until_us, self._best_offer(value)
        is_opening = may_rest and now_us < resting.opened_us
        if resting.order and (horizon.rate or is_opening):
            return
        if resting.is_closing:  # Rule 5: the reserve is offered only once prices no longer count.
            if may_rest and horizon.has_rest:
                self._rest(horizon.rest_lots(offer, rests=True), now_us, offer, "pace", until_us)
            return
        demanded = self._decider.demanded(value)
        if demanded and not (is_opening and self._leaving_enough(demanded)):
            # Rule 2: what is compulsory crosses. An order that is being cancelled counts as filled here, so this much
            # is due whatever has become of it.
            self._cross(demanded, now_us, price, "threshold")
            demanded = 0
        if resting.order:
            return
        if resting.slice_share and now_us >= resting.cross_us:
            self._cross_slice(now_us, price)
        advised = self._slice(now_us, offer)
        if demanded > advised:
            self._rest(demanded, now_us, offer, "threshold", resting.opened_us)
        elif advised and may_rest and self._leaving_enough(advised):
            until_us = resting.opened_us if is_opening else min(resting.cross_us, closing_us)
            self._rest(advised, now_us, offer, "pace", until_us)
        elif advised:
            self._cross_slice(now_us, price)
        elif may_rest and not is_opening:
            self._rest_a_rung(now_us, value, min(now_us + resting.window_us, closing_us))

    def _slice(self, now_us: int, value: float) -> int:
        """The lots of the slice at this value. A new one begins if the last is done and the pace advises more."""
        resting, decider = self._resting, self._decider
        # Rule 3: `allowed` clamps the amount anew at each price.
        if resting.slice_share and (lots := decider.allowed(min(resting.slice_share, resting.advised), value)):
            return lots
        lots = decider.allowed(resting.advised, value)
        resting.slice_share, resting.cross_us = (resting.advised, now_us + resting.window_us) if lots else (0.0, 0)
        return lots

    def _cross_slice(self, now_us: int, price: float) -> None:
        if not self._orders.may_order():
            return
        resting = self._resting
        share, resting.slice_share = min(resting.slice_share, resting.advised), 0.0
        if lots := self._decider.allowed(share, value_of(price, self._horizon.buying)):
            self._cross(lots, now_us, price, "pace")

    def _rest_a_rung(self, now_us: int, value: float, until_us: int) -> None:
        lots, rung = self._decider.rung()  # Rule 4
        if not self._leaving_enough(lots):
            return
        rung = self._horizon.raised_to_limit(rung)
        if value < rung * RUNG_NEAR * (1 - 1e-11):
            self._resting.rung_from = rung * RUNG_NEAR
        else:
            self._rest(lots, now_us, max(rung, self._best_offer(value)), "threshold", until_us, is_rung=True)

    def _leaving_enough(self, lots: int) -> int:
        """What may rest of so many lots. The last smallest order rests only if a part of it would not be missed."""
        horizon = self._horizon
        if not self._resting.is_closing:
            return horizon.leaving(lots, horizon.plan.min_lots)
        is_negligible = horizon.dust_lots * NEGLIGIBLE_ONE_IN <= horizon.lots
        return horizon.leaving(lots, horizon.dust_lots) or (lots if is_negligible else 0)

    def _rest(self, lots: int, now_us: int, value: float, reason: Reason, until_us: int, is_rung: bool = False) -> None:
        """Places an order, unless another awaits its report or none may be placed just now."""
        horizon, resting, orders = self._horizon, self._resting, self._orders
        is_free = not horizon.awaited and now_us >= resting.retry_us and orders.may_order() and orders.may_place()
        if not (is_free and (lots := self._leaving_enough(lots))):
            return
        price = rounded(price_of(value, horizon.buying), 12)
        if horizon.limit and orders.holds_back(horizon, now_us, price, "pace"):
            resting.look_us = now_us + resting.reprice_us
            return
        if horizon.target:  # a maker's fee takes less of it
            lots = min(lots, horizon.rest_lots(value, rests=True))
        if horizon.rate:
            lots = horizon.rate.cut(lots, horizon.left_lots, horizon.plan.min_lots)
        # Rule 1: the trigger goes by what has filled, so it is worked out before this order takes its lots.
        is_counted = resting.opened_us <= now_us and not resting.is_closing
        resting.trigger = horizon.trigger_for(self._decider.trigger()) if is_counted else 0.0
        resting.is_rung, resting.look_us = is_rung, NEVER if is_rung else now_us + resting.reprice_us
        orders.give(horizon, horizon.order(lots, now_us, price, reason, rests_until_us=until_us))

    def _cross(self, lots: int, now_us: int, price: float, reason: Reason) -> None:
        horizon = self._horizon
        lots = horizon.leaving(lots, horizon.plan.min_lots) if self._resting.order else lots
        if lots and not (horizon.limit and self._orders.holds_back(horizon, now_us, price, reason)):
            self._orders.give(horizon, horizon.order(horizon.within_rate(lots, now_us, price), now_us, price, reason))
