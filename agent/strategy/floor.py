"""The floor for a long horizon on a coin: a share of the best price to expect, from a table and a few days of prices.

With σ the daily volatility of the latest days and D the horizon's days, s = √(0.05·σ·D) and the floor is exp(−z·s). The
square root pulls σ halfway towards a typical coin's 5% a day. Each z is the 95% quantile over 13 coins, in horizons of
7, 30 and 91 days that ended before 2020. It is a statistic over coins and years, and proves nothing of any one horizon.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COVERAGE = 0.95
TYPICAL_VOLATILITY = 0.05  # a day
SHORTEST_HORIZON, LONGEST_HORIZON = 8, 93  # days. A week soon has a record of its own.
FILLED = 0.9  # the share of a row's days that the prices must cover
LEAST_RETURNS = 4


class Row(NamedTuple):
    """The z of `guarded` at its defaults, and of TWAP. Each pair is for selling and for buying."""

    guarded: tuple[float, float]
    twap: tuple[float, float]


TABLE = {  # by the days of prices, the most first
    30: Row((1.53, 1.65), (1.78, 1.89)),
    7: Row((1.64, 1.76), (1.91, 2.06)),
    3: Row((1.72, 1.84), (2.00, 2.13)),
}
LONGEST_HISTORY = max(TABLE)


class Volatility(NamedTuple):
    """The deviation of a day's log return, and the days of prices that it is from."""

    daily: float
    days: int


def recent_volatility(days: NDArray[np.float64], closes: NDArray[np.float64]) -> Volatility | None:
    """The volatility over the most days of the table that these closes fill, counted back from the last.

    A step of over four times the usual one is a hole. The first close has no return, but its bar counts as filled.
    """
    steps, returns = np.diff(days), np.diff(np.log(closes))
    if len(steps) < LEAST_RETURNS:
        return None
    usual = float(np.median(steps))
    for span in TABLE:
        kept = (days[1:] > days[-1] - span + 1e-9) & (steps <= 4 * usual)
        covered = float(steps[kept].sum())
        if (count := np.count_nonzero(returns[kept])) >= LEAST_RETURNS and covered + usual >= FILLED * span:
            return Volatility(_as_if_hourly(int(count)) * math.sqrt(np.square(returns[kept]).sum() / covered), span)
    return None


def _as_if_hourly(count: int) -> float:
    """The factor on a volatility from so many of a long horizon's bars. The table is for hourly returns, and fewer and
    longer ones mostly show less. This takes away the mean difference between the two floors on BTC up to 2018."""
    return 1.05 + 0.6 / count


def floors(volatility: Volatility, horizon_days: float, buying: bool) -> tuple[float, float]:
    """The floor of `guarded` and that of TWAP, rounded down."""
    deviation = math.sqrt(TYPICAL_VOLATILITY * volatility.daily * horizon_days)
    guarded, twap = (math.floor(1e6 * math.exp(-z[buying] * deviation)) / 1e6 for z in TABLE[volatility.days])
    return guarded, twap
