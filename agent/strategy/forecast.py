"""Bounds and a prediction for the next horizon, from finished ones alone.

With S the opening price and s the forecast deviation of the log return over a horizon, the prediction is
S·exp(0.6745 s), the median maximum of a random walk, and the bounds are S·exp(∓z s). z is a conformal quantile of how
far past horizons strayed, each in units of its own s: see `conformal`.

Where periods differ in length, s grows with the square root of the length, as it does for a random walk.
"""

import copy
import math
from collections import deque
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.strategy.conformal import ADAPTATION as ADAPTATION
from agent.strategy.conformal import adapted, quantile
from agent.strategy.floor import LONGEST_HISTORY, SHORTEST_HORIZON, Volatility, recent_volatility
from agent.strategy.season import season

MEDIAN_MAXIMUM = 0.6745
# In horizons. s is the geometric mean of a quick and a slow estimate: volatility clusters, and then reverts.
HALF_LIVES = np.array([[0.25], [26.0]])
REMEMBERED = 260  # horizons that z is calibrated on
HOLE = 4  # a step this many times the usual one is a hole, and its return is left out
LEAST_RETURNS = 5
ASSUMED_VOLATILITY = 1.0  # a year, until prices say otherwise
FAT_TAILS = 1.34  # on the Gaussian z, until there are enough horizons to calibrate it
NARROWEST, WIDEST = 1e-5, math.log(1000)  # of z·s


def _portable_exp(x: float) -> float:
    """The exponential without the last bits, which differ between machines and must not reach an order."""
    return float(f"{math.exp(x):.9g}")


class Outlook(NamedTuple):
    """How far the price is forecast to move in a horizon."""

    deviation: float
    z: float
    measured: bool  # False if the deviation is assumed
    calibrated: bool  # False if z is the cautious constant

    @property
    def move(self) -> float:
        """The best price that is predicted, as a factor on the opening price."""
        return _portable_exp(min(10, MEDIAN_MAXIMUM * self.deviation))


class Forecaster:
    """A model of past periods, which gives the next horizon's bounds and prediction."""

    def __init__(
        self, years: float, coverage: float = 0.95, bounds: Callable[[float], tuple[float, float]] | None = None
    ) -> None:
        """Begins with no past. `years` is the length of a horizon. `bounds` takes an opening price, and replaces those
        from volatility."""
        self._given_bounds, self._years = bounds, years
        self.held: deque[bool] = deque(maxlen=REMEMBERED)  # whether each past period stayed inside its bounds
        self.previous: tuple[float, float] | None = None  # the last period's low and high
        self.coverage, self._assumed = coverage, ASSUMED_VOLATILITY * math.sqrt(years)
        self._level = coverage
        self._cautious_z = FAT_TAILS * NormalDist().inv_cdf(1 - (1 - coverage) / 4)
        self._scores: deque[float] = deque(maxlen=REMEMBERED)
        self._middles: deque[float] = deque(maxlen=REMEMBERED)  # the time of each score's period
        self._squares, self._weights = np.zeros(2), np.zeros(2)
        self._last: tuple[float, float] | None = None
        self._usual_step, self._moves, self._longest_span = math.inf, 0, 0.0
        self.days = 365 * years  # of the horizon that it looks at
        self._latest: tuple[tuple[NDArray[np.float64], NDArray[np.float64]], ...] = ()  # periods' times and closes
        self.outlook = self._look_ahead()

    def add_period(
        self,
        opening: float,
        high: float,
        low: float,
        times: NDArray[np.float64],
        closes: NDArray[np.float64],
        length: float = 1.0,
    ) -> None:
        """Learns from a finished period. `closes` sample the period at `times`, which count from any fixed moment. They
        and `length` are in usual horizons."""
        deviation = self.outlook.deviation * math.sqrt(length)
        span = float(times[-1] - times[0])
        self._longest_span = max(self._longest_span, span)
        if self.outlook.measured and 2 * span >= self._longest_span and high > low:  # a flat or partial one says little
            self._add_score(math.log(max(high / opening, opening / low)) / deviation)
            self._middles.append(float(times[-1]) - length / 2)
        bottom, top = self._bounds(opening, deviation)
        self.held.append(bottom <= low and high <= top)
        self.previous = low, high
        if self.days >= SHORTEST_HORIZON:
            self._latest = (*self._latest[-math.ceil(LONGEST_HISTORY / self.days) - 1 :], (times, closes))
        if self._last:
            times, closes = np.concatenate((self._last[:1], times)), np.concatenate((self._last[1:], closes))
        self._last = float(times[-1]), float(closes[-1])
        if len(times) > 1:
            self._add_returns(times[1:] - times[:-1], np.log(closes[1:] / closes[:-1]))
        self.outlook = self._look_ahead()

    def bounds(self, opening: float) -> tuple[float, float]:
        return self._bounds(opening, self.outlook.deviation)

    def volatility(self) -> Volatility | None:
        """That of the latest days, for the floor of a long horizon. None if there are too few."""
        if not self._latest:
            return None
        times, closes = map(np.concatenate, zip(*self._latest, strict=True))
        return recent_volatility(times * 365 * self._years, closes)

    def over(self, length: float, middle: float | None = None) -> "Forecaster":
        """A copy, only to be read, for a horizon of `length` usual ones. Given the time of its `middle`, the copy also
        allows for the hour and the weekday."""
        factor = math.sqrt(length)
        if middle is not None:
            days = 365 * self._years
            factor *= season(self._scores, [(middle - each) * days for each in self._middles], days)
        scaled = Forecaster.__new__(Forecaster)
        vars(scaled).update(vars(self))  # as `copy.copy` would, several times quicker
        scaled.days = self.days * length
        scaled.outlook = self.outlook._replace(deviation=self.outlook.deviation * factor)
        return scaled

    def copy(self) -> "Forecaster":
        """A forecaster with the same past, which learns on by itself."""
        other = copy.copy(self)
        other.held, other._scores, other._middles = self.held.copy(), self._scores.copy(), self._middles.copy()
        return other

    def fresh(self, length: float = 1.0) -> "Forecaster":
        """A forecaster with the same settings and no past, whose usual horizon is `length` of these."""
        return Forecaster(length * self._years, self.coverage, self._given_bounds)

    def _bounds(self, opening: float, deviation: float) -> tuple[float, float]:
        if self._given_bounds:
            return self._given_bounds(opening)
        factor = _portable_exp(min(WIDEST, max(NARROWEST, self.outlook.z * deviation)))
        return opening / factor, opening * factor

    def _add_score(self, score: float) -> None:
        if self.outlook.calibrated:
            self._level = adapted(self._level, score > self.outlook.z, self.coverage)
        self._scores.append(score)

    def _add_returns(self, steps: NDArray[np.float64], returns: NDArray[np.float64]) -> None:
        ranked = np.sort(steps)
        middle = ranked.item((len(steps) - 1) // 2)
        self._usual_step = middle if len(steps) > 2 else min(middle, max(2 * self._usual_step, 1e-3))
        if not 0 < ranked.item(0) <= ranked.item(-1) <= HOLE * self._usual_step:
            kept = (steps > 0) & (steps <= HOLE * self._usual_step)
            steps, returns = steps[kept], returns[kept]
        if not (moves := int(np.count_nonzero(returns))):  # a frozen market is a hole too
            return
        lasting = np.minimum(steps, 1)
        ends = lasting.cumsum()
        weights, fading = lasting * np.exp2((ends - ends[-1]) / HALF_LIVES), np.exp2(-ends[-1] / HALF_LIVES[:, 0])
        self._squares = self._squares * fading + np.add.reduce(weights * (returns * returns / steps), 1)
        self._weights = self._weights * fading + np.add.reduce(weights, 1)
        self._moves += moves

    def _look_ahead(self) -> Outlook:
        measured = self._moves >= LEAST_RETURNS and self._weights[1] >= 0.5
        deviation = math.prod((self._squares / self._weights).tolist()) ** 0.25 if measured else self._assumed
        if (z := quantile(self._scores, self._level, self.coverage)) is None:
            return Outlook(deviation, max([self._cautious_z, *self._scores]), bool(measured), calibrated=False)
        return Outlook(deviation, z, bool(measured), calibrated=True)
