"""How often the expected share is reached: `python -m tests.benchmarks.expected [STARTS]`.

The first table replays each file from each of the seven weekdays. The second is of a new user's first week, planned
from the candles that the venue would have served, and then run on the file's own prices.
"""

import asyncio
import itertools
import sys

import numpy as np

from agent.cli.common import print_table
from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.times import DAY, SECOND, WEEK, iso
from agent.daemon.warmup import past_ticks
from replay.baselines import TWAP, baseline, own_method, standing
from replay.study.compare import run_engine
from replay.tables import percent
from tests.benchmarks.first_horizon import LATER_S, starts, warm_up
from tests.support import config
from tests.support.candles import real_market
from tests.support.histories import FILES, real

STRATEGIES = ("guarded", "one-way", "one-max")


def _span(shares):
    return f"{percent(min(shares))} to {percent(max(shares))}"


def _cells(runs):
    """Each run is a way and the starts of its horizons. The first begins at the file's first price."""
    known = [way.only(~np.isnan(way.expected)) for way, _ in runs]
    first, later = standing(known[0]), runs[0][1] >= LATER_S * SECOND
    from_2019 = percent(standing(runs[0][0].only(later)).expected_reached) if later.any() else ""
    reached = _span([standing(way).expected_reached for way in known])
    return percent(first.guarantee), percent(first.expected), percent(first.expected_reached), from_2019, reached


def running_rows():
    for name, strategy in itertools.product(FILES, STRATEGIES):
        history = real(name)
        texts = (
            f'strategy.name = "{strategy}"; horizon.start = {iso(int(history.times_us[0]) + day * DAY)}'
            for day in range(7)
        )
        runs = [run_engine(config(text).terms, history) for text in texts]
        begun = [np.array([result.start_us for result in results]) for results in runs]
        yield name, strategy, *_cells(list(zip(map(own_method, runs), begun, strict=True)))
        if strategy == STRATEGIES[-1]:
            yield name, TWAP, *_cells([(baseline(TWAP, run), us) for run, us in zip(runs, begun, strict=True)])


async def first_weeks(name, venue, count):
    history, market, results = real(name), real_market(name), {strategy: [] for strategy in STRATEGIES}
    for start_s in starts(market, 7, count):
        start_us = start_s * SECOND
        past = past_ticks([], await warm_up(market, venue, 7, start_s), start_us, start_us)
        for strategy, found in results.items():
            engine = Engine(config(f'strategy.name = "{strategy}"; horizon.start = {iso(start_us)}').terms)
            engine.warm(past, start_us)
            engine.on_ticks(history.ticks(*history.times_us.searchsorted([start_us, start_us + WEEK])))
            found += [each for each in engine.on_clock(start_us + WEEK) if isinstance(each, Result)]
    figures = [standing(own_method(found)) for found in results.values()]
    return name, venue, *(f"{percent(each.expected)}, {percent(each.expected_reached)}" for each in figures)


if __name__ == "__main__":
    heads = "prices", "way", "proven", "expected", "reached", "from 2019", "over the weekdays"
    print_table(heads, list(running_rows()))
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    cases = itertools.product(FILES, ("kraken", "gemini"))
    print_table(("prices", "venue", *STRATEGIES), [asyncio.run(first_weeks(*case, count)) for case in cases])
