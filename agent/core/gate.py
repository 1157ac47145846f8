"""Decides which ticks wake the engine, and holds the others until they are folded into bars.

The gate's invariant: a tick whose value lies in [below, above), and whose time is before `boundary_us`, can cause no
order, no event and no change of stage. The engine keeps that true by calling `watch` after everything that it does.
Waking the engine for nothing only costs time. Letting a tick pass that should have woken it loses an order.

Values are prices when selling, and their inverses when buying: see `rules`.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np

from agent.core.ticks import Ticks
from agent.core.times import NEVER

MAX_PENDING = 4096  # ticks held before they are folded
NEAR = 16  # ticks: see `_first_outside`
Handler = Callable[[int, float], None]  # takes a tick's time and price


class Gate:
    def __init__(self, buying: bool, keeps_best: bool, best: float) -> None:
        """Until the first `watch`, any tick wakes the engine, since a schedule may still have to be laid."""
        self._buying, self._keeps_best = buying, keeps_best
        self.best = best  # the highest value in this horizon, for the pace. Batches update it only with `keeps_best`.
        self._pending = Ticks.of(())
        self.loose: list[Any] = []  # the times and prices, in turn, of single ticks that `Engine.on_tick` has let pass
        self.below, self.above = 0.0, math.inf
        self.boundary_us = self._stage_us = -NEVER

    def watch(self, below: float, above: float, stage_us: int, pace_us: int) -> None:
        """From `stage_us` on, a horizon may open or end, or a retry fall due. At `pace_us` only the pace is due."""
        self.below, self.above, self._stage_us = below, above, stage_us
        self.boundary_us = pace_us if pace_us < stage_us else stage_us

    def watch_pace(self, pace_us: int) -> None:
        """The same, when nothing else has changed."""
        self.boundary_us = pace_us if pace_us < self._stage_us else self._stage_us

    @property
    def pending(self) -> Ticks:
        """The ticks that have not been folded."""
        if self.loose:
            self._gather()
        return self._pending

    def scan(self, ticks: Ticks, on_time: Handler, on_pace: Handler, on_price: Handler) -> None:
        """Keeps every tick, and calls a handler for each that needs one. A tick's time is handled before its price.

        When `on_time` is called, `pending` ends with the tick before, which is the last price of a horizon that ends.
        """
        times, prices = ticks
        if self.loose:
            self._gather()
        values = array("d", [1 / price for price in prices]) if self._buying else prices
        done = kept = 0
        while done < len(times):
            if times[done] >= self._stage_us:
                self._keep(ticks, kept, done)
                kept = done
                on_time(times[done], prices[done])
            elif times[done] >= self.boundary_us:
                on_pace(times[done], prices[done])
            boundary_us = self.boundary_us
            stop = bisect_left(times, boundary_us, done + 1)
            if self._keeps_best:  # a pace cuts the ticks into short segments, and most of those wake nobody
                segment = values[done:stop].tolist()
                if (top := max(segment)) < self.above and min(segment) >= self.below:
                    self.best, done = top if top > self.best else self.best, stop
                    continue
            index = _first_outside(values, done, stop, self.below, self.above)
            while index < stop:
                on_price(times[index], prices[index])
                if self.boundary_us < boundary_us:  # the segment may now reach past the boundary
                    stop = index + 1
                index = _first_outside(values, index + 1, stop, self.below, self.above)
            if self._keeps_best and (top := max(values[done:stop])) > self.best:
                self.best = top
            done = stop
        self._keep(ticks, kept, len(times))

    def take_pending(self) -> Ticks:
        pending, self._pending = self.pending, Ticks(array("q"), array("d"))
        return pending

    def _gather(self) -> None:
        """A list is quicker to add one tick to, and an array to add many to."""
        times, prices = self.loose[::2], self.loose[1::2]
        self._pending.times_us.fromlist(times)
        self._pending.prices.fromlist(prices)
        self.best = max(self.best, 1 / min(prices) if self._buying else max(prices))
        self.loose.clear()

    def _keep(self, ticks: Ticks, start: int, stop: int) -> None:
        self._pending.times_us.extend(ticks.times_us[start:stop])
        self._pending.prices.extend(ticks.prices[start:stop])


def _first_outside(values: "array[float]", start: int, stop: int, below: float, above: float) -> int:
    """The index of the first such value from `start` on, or else `stop`. One order often follows another closely, so
    the nearest values are looked at one by one, which is quicker than a call to NumPy."""
    near = stop if stop - start <= 4 * NEAR else start + NEAR
    for index in range(start, near):
        if not below <= values[index] < above:
            return index
    if near == stop:
        return stop
    rest = np.frombuffer(values)[near:stop]
    outside = (rest >= above) | (rest < below)
    first = int(outside.argmax())
    return near + first if outside[first] else stop
