"""How often the table's floor is reached by this agent: `python -m tests.benchmarks.floor`.

Each start is a new user's first horizon, with only so many days of prices behind it. The table was fitted with bounds
of its own and hourly returns, and the agent has its own bounds and 168 bars to a horizon. The last column shows what
those bars cost: the mean difference from the floor that hourly returns give, in points, and its mean size.
"""

import itertools
import math

import numpy as np

from agent.cli.common import print_table
from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.times import DAY, HOUR, iso, parse_time
from agent.strategy.floor import Volatility, floors
from replay.tables import percent
from tests.support import config
from tests.support.histories import real

LATER_US, EVERY_US = parse_time("2020-01-01"), 4 * DAY


def first_horizon(history, start_us, days, known_days, side):
    text = f'strategy.name = "guarded"; position.side = "{side}"; horizon.start = {iso(start_us)}'
    engine = Engine(config(f'{text}; horizon.length = "{days}d"; position.quantity = 1000').terms)
    first, opening, last = history.times_us.searchsorted([start_us - known_days * DAY, start_us, start_us + days * DAY])
    if last - first < 0.8 * (days + known_days) * DAY / np.median(np.diff(history.times_us[first:last])):
        return None
    engine.warm(history.ticks(first, opening), start_us)
    outputs = engine.on_ticks(history.ticks(opening, last)) + engine.on_clock(start_us + days * DAY)
    return next((each for each in outputs if isinstance(each, Result) and each.plan.table_days == known_days), None)


def from_hourly_returns(history, result, days, side):
    known_days = result.plan.table_days
    hours = np.arange(result.start_us - known_days * DAY, result.start_us + 1, HOUR)
    returns = np.diff(np.log(history.prices[history.times_us.searchsorted(hours) - 1]))
    return floors(Volatility(math.sqrt(24 * np.mean(returns**2)), known_days), days, side == "buy")[0]


def reached(results, twap=False):
    shares = [(1 / r.twap_ratio, r.plan.table_twap) if twap else (1 / r.ratio, r.plan.expected) for r in results]
    return percent(np.mean([got >= floor for got, floor in shares]))


def row(days, known_days, side):
    results, distances = [], []
    for history in map(real, ("btc", "gemini", "eth")):
        first_us = int(history.times_us[0]) // DAY * DAY + 32 * DAY
        for start_us in range(first_us, int(history.times_us[-1]) - days * DAY, EVERY_US):
            if result := first_horizon(history, start_us, days, known_days, side):
                results.append(result)
                distances.append(result.plan.expected - from_hourly_returns(history, result, days, side))
    later = [each for each in results if each.start_us >= LATER_US]
    levels = (
        percent(np.median([getattr(each.plan, name) for each in results]))
        for name in ("guarantee", "expected", "table_twap")
    )
    counts = reached(results), reached(later), reached(results, twap=True), reached(later, twap=True)
    distance = f"{100 * np.mean(distances):+.1f}, {100 * np.mean(np.abs(distances)):.1f}"
    return str(days), str(known_days), side, f"{len(results)}, {len(later)}", *levels, *counts, distance


if __name__ == "__main__":
    heads = "days", "history", "side", "starts, from 2020", "proven", "floor", "TWAP's", "reached", "from 2020"
    rows = [row(*case) for case in itertools.product((30, 91), (3, 7, 30), ("sell", "buy"))]
    print_table((*heads, "by TWAP", "from 2020", "off hourly"), rows, whole=True)
