"""How often calendar horizons stay inside their bounds: `python -m tests.benchmarks.calendars [STARTS]`.

The first table replays each price file through the engine. The second plans a new user's first horizon, from the
candles that Kraken would have served at its start, as `first_horizon` does. Both use the default coverage, 95%.
"""

import asyncio
import statistics
import sys
from array import array
from typing import NamedTuple

from agent.cli.common import print_table
from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.ticks import Ticks
from agent.core.times import DAY, SECOND
from agent.daemon.warmup import past_ticks, reach_back
from agent.venues import load_venue
from tests.benchmarks.first_horizon import LATER_S, starts
from tests.support import config
from tests.support.candles import real_market
from tests.support.histories import FILES, real

BERLIN = 'horizon.timezone = "Europe/Berlin"; '
MONTH = BERLIN + 'horizon.every = "month"; horizon.at = "17:00"; '
WEEK = BERLIN + 'horizon.every = "week"; '
MONDAY = WEEK + 'horizon.on = "mon"; '
CALENDARS = {
    "day": BERLIN + 'horizon.every = "day"; horizon.at = "17:00"; ',
    "week": MONDAY + 'horizon.at = "18:00"; ',
    "month": MONTH,
    "quarter": BERLIN + 'horizon.every = "quarter"; ',
    "8h to Monday 18:00": MONDAY + 'horizon.at = "18:00"; horizon.window = "8h"; ',
    "8h to Sunday 08:00": WEEK + 'horizon.at = "08:00"; horizon.window = "8h"; ',
    "1h to Friday 16:00": WEEK + 'horizon.on = "fri"; horizon.at = "16:00"; horizon.window = "1h"; ',
    "3d to month's end": MONTH + 'horizon.window = "3d"; ',
    "8h to month's end": MONTH + 'horizon.window = "8h"; ',
}
RUN_IN_US = 90 * DAY  # of each file, which only the forecasts see


class Trial(NamedTuple):
    start_s: int
    held: bool
    guarantee: float


def replayed(name, text, last_days=9999):
    """The results of whole horizons. One with a single price, as when the market is closed, proves nothing."""
    history, engine = real(name), Engine(config(text).terms)
    used = history.times_us >= history.times_us[-1] - last_days * DAY
    ticks = Ticks(array("q", history.times_us[used].tobytes()), array("d", history.prices[used].tobytes()))
    engine.begin(ticks.times_us[0] + RUN_IN_US)
    outputs = engine.on_ticks(ticks)
    results = [output for output in outputs if isinstance(output, Result)][1:]
    counts = (history.times_us.searchsorted([result.start_us, result.end_us]) for result in results)
    return [result for result, (first, last) in zip(results, counts, strict=True) if last - first > 1]


async def first_horizons(name, text, count, days_left):
    """Starts are spread over the file. With `days_left`, each is moved to within so many days of its deadline."""
    market, terms, found = real_market(name), config(text).terms, []
    for number, start_s in enumerate(starts(market, 92, count)):
        deadline_s = terms.horizon.deadlines.around(start_s * SECOND)[1] // SECOND
        if days_left:
            start_s = deadline_s - 3600 * (1 + number * 29 % (24 * days_left))
        engine = Engine(terms)
        engine.begin(start_s * SECOND)
        start_us = engine.next_start_us
        if not len(hours := market.between(start_us // SECOND, deadline_s)):
            continue
        page, bars = market.page("kraken", start_us // SECOND), []
        async for so_far in reach_back(load_venue("kraken", "BTC/USD"), page, engine.length_us, None, start_us):
            bars = so_far
        engine.warm(past_ticks([], bars, start_us, start_us), saved_until_us=start_us)
        engine.on_tick(start_us, float(hours[0, 1]))
        plan = engine.state.horizon.plan
        held = plan.low <= hours[:, 3].min() and hours[:, 2].max() <= plan.high
        found.append(Trial(start_s, bool(held), plan.guarantee))
    return found


def _held(held, interval=False):
    if not held:
        return ""
    share = f"{statistics.fmean(held):.1%}"
    if not interval:
        return f"{share} of {len(held)}"
    from scipy.stats import binomtest  # slow to load, and tests import this module

    low, high = binomtest(sum(held), len(held)).proportion_ci(method="wilson")
    return f"{share} ({100 * low:.0f} to {100 * high:.0f})"


def _by_years(trials):
    early = [trial.held for trial in trials if trial.start_s < LATER_S]
    later = [trial.held for trial in trials if trial.start_s >= LATER_S]
    promise = f"{statistics.median(trial.guarantee for trial in trials):.1%}"
    return _held(early), _held(later), _held(early + later, interval=True), promise


def replay_rows():
    for calendar, text in CALENDARS.items():
        print(f"replaying {calendar}", file=sys.stderr)
        for name in FILES:
            if len(results := replayed(name, text + 'strategy.name = "guarded"')) < 5:
                continue
            trials = [Trial(each.start_us // SECOND, each.in_bounds, each.plan.guarantee) for each in results]
            broken = sum(each.in_bounds and 1 / each.ratio < each.plan.guarantee - 1e-9 for each in results)
            later = [each for each in results if each.start_us >= LATER_S * SECOND] or results
            ours, twap = (statistics.fmean(1 / getattr(each, key) for each in later) for key in ("ratio", "twap_ratio"))
            reached = _held([1 / each.ratio >= each.plan.expected for each in results if each.plan.expected])
            yield calendar, name, *_by_years(trials), str(broken), f"{ours:.2%}", f"{twap:.2%}", reached


async def first_rows(count):
    cases = [("month", 0), ("month", 2), ("quarter", 0), ("week", 0), ("8h to Monday 18:00", 0)]
    rows = []
    for calendar, days_left in cases:
        print(f"starting {calendar}", file=sys.stderr)
        label = f"{calendar}, last {days_left} days" if days_left else calendar
        for name in FILES:
            rows.append((label, name, *_by_years(await first_horizons(name, CALENDARS[calendar], count, days_left))))
    return rows


if __name__ == "__main__":
    heads = "calendar", "prices", "to 2018", "from 2019", "all (95% interval)", "promise"
    print_table((*heads, "broken", "agent", "TWAP", "expected reached"), list(replay_rows()))
    print_table(heads, asyncio.run(first_rows(int(sys.argv[1]) if sys.argv[1:] else 150)))
