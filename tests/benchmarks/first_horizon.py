"""How often a new user's first horizon stays inside its bounds: `python -m tests.benchmarks.first_horizon [STARTS]`.

The daemon's own warm-up and engine plan each horizon, from the candles that the venue would have served at its start.
A horizon holds if no high or low of the price file leaves the bounds. Starts overlap, so they are not independent:
"apart" is how many horizons fit end to end in the same years, and says more about the error than their number does.
"""

import asyncio
import itertools
import statistics
import sys
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from agent.cli.common import print_table
from agent.core.engine import Engine
from agent.core.times import SECOND
from agent.daemon.warmup import past_ticks, reach_back
from agent.venues import load_venue
from tests.support import config
from tests.support.candles import DAY_S, HOUR_S, real_market
from tests.support.histories import FILES

LATER_S = datetime(2019, 1, 1, tzinfo=UTC).timestamp()
COVERAGES, TOLERANCE = (0.95, 0.9), 0.03


class Trial(NamedTuple):
    start_s: int
    held: bool
    guarantee: float
    warned: bool


def starts(market, days, count, seed=0):
    """Whole hours, spread evenly, with a year of the file behind them and the horizon before its end."""
    times = market.hours[:, 0]
    times = times[(times >= times[0] + 364 * DAY_S) & (times + days * DAY_S <= times[-1] + HOUR_S)]
    random = np.random.default_rng(seed)
    return [int(random.choice(part)) for part in np.array_split(times, count)]


async def warm_up(market, venue, days, now_s, coarse=True):
    """Without `coarse`, it stops after the first request, which on Kraken and Gemini is that for the finest size."""
    source, bars = load_venue(venue, "BTC/USD"), []
    async for so_far in reach_back(source, market.page(venue, now_s), days * DAY_S * SECOND, None, now_s * SECOND):
        bars = so_far
        if not coarse:
            break
    return bars


def first_plan(terms, ticks, start_s, opening):
    engine = Engine(terms)
    engine.begin(start_s * SECOND)
    engine.warm(ticks, saved_until_us=start_s * SECOND)
    engine.on_tick(start_s * SECOND, opening)
    return engine.state.horizon.plan


async def trials(market, venue, days, count, coarse=True, coverages=COVERAGES):
    """A list for each coverage."""
    terms = {each: config(f'horizon.length = "{days}d"; bounds.coverage = {each}').terms for each in coverages}
    found = {each: [] for each in coverages}
    for start_s in starts(market, days, count):
        ticks = past_ticks([], await warm_up(market, venue, days, start_s, coarse), *[start_s * SECOND] * 2)
        hours = market.between(start_s, start_s + days * DAY_S)
        for each in coverages:
            plan = first_plan(terms[each], ticks, start_s, float(hours[0, 1]))
            held = plan.low <= hours[:, 3].min() and hours[:, 2].max() <= plan.high
            found[each].append(Trial(start_s, bool(held), plan.guarantee, plan.fallback is not None))
    return found


def share_held(found):
    return statistics.fmean(trial.held for trial in found)


def _row(coverage, days, venue, name, before, after, apart):
    def held(found):
        return f"{share_held(found):.1%}" if found else ""

    def promise(found):
        return f"{statistics.median(trial.guarantee for trial in found):.1%}"

    early = [trial for trial in after if trial.start_s + days * DAY_S <= LATER_S]
    later = [trial for trial in after if trial.start_s >= LATER_S]
    warned = (f"{statistics.fmean(trial.warned for trial in found):.0%}" for found in (before, after))
    verdict = "ok" if abs(share_held(after) - coverage) <= TOLERANCE + 1e-9 else "MISSED"
    return (
        *(f"{coverage:.0%}", f"{days}d", venue, name, str(len(after)), str(apart)),
        *(held(before), held(after), held(early), held(later)),
        *(f"{promise(before)} → {promise(after)}", " → ".join(warned), verdict),
    )


async def table(count):
    rows = {coverage: [] for coverage in COVERAGES}
    for days, venue in itertools.product((7, 30), ("kraken", "gemini")):
        print(f"measuring {days} days on {venue}", file=sys.stderr)
        runs = {
            name: [await trials(real_market(name), venue, days, count, coarse) for coarse in (False, True)]
            for name in FILES
        }
        for coverage in COVERAGES:
            parts = {name: (before[coverage], after[coverage]) for name, (before, after) in runs.items()}
            apart = {name: (run[-1].start_s - run[0].start_s) // (days * DAY_S) + 1 for name, (run, _) in parts.items()}
            parts["all"] = tuple(list(itertools.chain(*side)) for side in zip(*parts.values(), strict=True))
            rows[coverage] += [_row(coverage, days, venue, name, *parts[name], apart.get(name, "")) for name in parts]
    return list(itertools.chain(*rows.values()))


if __name__ == "__main__":
    heads = "stated", "horizon", "venue", "prices", "starts", "apart", "fine only", "held", "to 2018", "from 2019"
    measured = asyncio.run(table(int(sys.argv[1]) if sys.argv[1:] else 300))
    print_table((*heads, "median promise", "warned", ""), measured)
    sys.exit(any(row[-1] != "ok" for row in measured))
