"""The order book of a replay: whether orders rest at all, when a resting one fills, and what TWAP gets by resting.

A resting order fills only when a later price goes through it by `FILL_MARGIN`, and then at its own price. That margin
is all that stands for its place in the queue. A row's close counts as the price at the row's time, so its high and low
lie between the row before and that time. Prices here are values: see `value_of`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from agent.config import Config
from agent.core.horizon import Resting
from agent.core.money import ZERO, value_of
from agent.core.outputs import Fill, Order, Result
from agent.core.resting import ASSUMED_SPREAD, FILL_MARGIN
from agent.executor.fee_gap import why_not_resting
from agent.executor.paper import Paper
from agent.venues.via_ccxt import PREFIX
from replay.history import History

THROUGH = FILL_MARGIN * (1 - 1e-12)  # as the engine rounds it
NEAR = 32  # so many ticks are looked at one by one, which is quicker than a call to NumPy
Floats = NDArray[np.float64]


def taker_fee(config: Config) -> Decimal:
    return Paper(config, config.paper).fee


def obstacle(config: Config) -> str | None:
    """What keeps the orders of a replay from resting, if the config asks for that."""
    if config.orders.settlement != "confirmed":
        return "a replay simulates resting orders only with --paper"
    if config.market.venue.removeprefix(PREFIX).startswith("binance"):
        return "orders never rest on Binance, which cannot make one expire"
    return why_not_resting(config, taker_fee(config))


def rests(config: Config) -> bool:
    """Whether orders rest in a replay of this config."""
    return config.orders.resting and obstacle(config) is None


class Trade(NamedTuple):
    """An order that has traded, with its fill."""

    order: Order
    fill: Fill

    @property
    def time_us(self) -> int:
        return self.fill.time_us or self.order.time_us


class RestingTwap(NamedTuple):
    """What TWAP gets with resting orders. Each array has one value for each horizon."""

    ratios: Floats
    maker_shares: Floats  # of what it obtained


class Rested(NamedTuple):
    """What a replay with resting orders has beside its results."""

    trades: list[Trade]
    twap: RestingTwap


class Book:
    """The fills of one replay with resting orders. `take` is the engine's filler, and `poll` its book."""

    def __init__(self, history: History, paper: Paper, buying: bool) -> None:
        self.trades: list[Trade] = []
        self._paper, self._buying = paper, buying
        self._times_us = np.ascontiguousarray(history.times_us)
        self._closes = 1 / history.prices if buying else np.ascontiguousarray(history.prices)
        far = history.lows if buying else history.highs
        self._bests = self._closes if far is None else np.fmax(self._closes, 1 / far if buying else far)
        self._time_view, self._best_view = self._times_us.data, self._bests.data  # quicker for single elements
        self._order: Order | None = None  # the last that was polled,
        self._through, self._next = 0.0, 0  # the value that fills it, and the first tick that it has not been shown

    def take(self, order: Order) -> Fill:
        return self._noted(order, self._paper(order))

    def poll(self, order: Order, now_us: int) -> Fill:
        """What a resting order has traded by then. The polls of one order must come in order of time."""
        times_us, start_us, sequence = self._time_view, order.horizon_start_us, order.sequence
        if order is not self._order:
            self._order, self._through = order, value_of(float(order.price), self._buying) * THROUGH
            self._next = bisect_right(times_us, order.time_us)
        until_us = min(now_us, order.rests_until_us or now_us)
        if (at := self._first_through(order.time_us, until_us)) is None:
            return Fill(start_us, sequence, ZERO, ZERO, ZERO, time_us=until_us)
        fill = self._paper.fill_as_maker(start_us, sequence, order.quantity, order.price)
        return self._noted(order, replace(fill, time_us=times_us[at]))

    def _noted(self, order: Order, fill: Fill) -> Fill:
        if fill.quantity:
            self.trades.append(Trade(order, fill))
        return fill

    def _first_through(self, placed_us: int, until_us: int) -> int | None:
        times_us, bests, through, first = self._time_view, self._best_view, self._through, self._next
        near = min(first + NEAR, len(times_us))
        for at in range(first, near):
            if times_us[at] > until_us:
                self._next = at
                return None
            # Of a bar that had begun when the order was placed, only the close is sure to be later.
            if bests[at] >= through and ((at and times_us[at - 1] >= placed_us) or self._closes[at] >= through):
                return at
        self._next = bisect_right(times_us, until_us, near)
        passed = np.flatnonzero(self._bests[near : self._next] >= through)
        return near + int(passed[0]) if passed.size else None

    def twap(self, results: Sequence[Result]) -> RestingTwap:
        """TWAP in the same horizons, in one slice for each window. As a slice of the agent's does, each rests at the
        best offer, follows that when it falls, and crosses when its time is up."""
        if not results:
            return RestingTwap(np.empty(0), np.empty(0))
        slices = [self._slices(result) for result in results]
        starts, until_us, reprice_us, crossings, weights = map(np.concatenate, zip(*slices, strict=True))
        offers = self._follow(starts, until_us, reprice_us)
        obtained = weights * np.where(offers > 0, offers, self._closes[crossings])
        firsts = np.cumsum([0, *(len(each[0]) for each in slices[:-1])])
        totals, as_maker = np.add.reduceat(obtained, firsts), np.add.reduceat(weights * offers, firsts)
        bests = np.array([value_of(result.best_price, self._buying) for result in results])
        return RestingTwap(bests / totals, as_maker / totals)

    def _slices(self, result: Result) -> tuple[NDArray[np.generic], ...]:
        """For each slice of a horizon: its first tick, the end of its rest, the time between its looks, the tick at
        which it would cross, and its share. If prices end early, all that is left crosses at the last one."""
        first, stop = self._times_us.searchsorted([result.start_us, result.end_us])
        times_us, timing = self._times_us[first : max(stop, first + 1)], Resting(result.plan.window_us, 0)
        starts = np.flatnonzero(np.diff((times_us - times_us[0]) // max(1, timing.window_us), prepend=-1))
        if not result.complete and starts[-1] < len(times_us) - 1:
            starts = np.append(starts, len(times_us) - 1)
        end_us = max(result.end_us, times_us[-1] + 1)
        until_us = np.minimum(times_us[starts] + timing.window_us, end_us - timing.cancel_lead_us)
        crossings = np.where(until_us < times_us[starts] + timing.window_us, stop, times_us.searchsorted(until_us))
        shares = np.diff(times_us[starts], append=end_us) / (end_us - times_us[0])
        reprice_us = np.full(len(starts), timing.reprice_us)
        return first + starts, until_us, reprice_us, first + np.minimum(crossings, len(times_us) - 1), shares

    def _follow(self, starts: NDArray[np.intp], until_us: NDArray[np.int64], reprice_us: NDArray[np.int64]) -> Floats:
        """The value at which each slice fills, or 0. All slices go forward together, one tick at a time."""
        times_us, closes = self._times_us, self._closes
        lengths = times_us.searchsorted(until_us, "right") - starts
        offers, placed_us, filled = closes[starts] * ASSUMED_SPREAD, times_us[starts], np.zeros(len(starts), bool)
        look_us, waiting, step = placed_us + reprice_us, np.flatnonzero(lengths > 1), 1
        while waiting.size:
            at = starts[waiting] + step
            now_us, best_offers = times_us[at], closes[at] * ASSUMED_SPREAD
            fills = (now_us > placed_us[waiting]) & (self._bests[at] >= offers[waiting] * THROUGH)
            looks = ~fills & (now_us >= look_us[waiting])
            moves = looks & (best_offers < offers[waiting])
            look_us[waiting[looks]] = now_us[looks] + reprice_us[waiting[looks]]
            offers[waiting[moves]], placed_us[waiting[moves]] = best_offers[moves], now_us[moves]
            filled[waiting[fills]], step = True, step + 1
            waiting = waiting[~fills & (lengths[waiting] > step)]
        return np.where(filled, offers, 0.0)
