"""What resting orders gain on real prices: `python -m tests.benchmarks.resting`.

Each file is replayed on paper with `guarded`, once with resting orders and once without, in the whole weeks from 2019
on. The earlier prices only warm up the bounds. The second table starts the weeks of Bitfinex BTC on each weekday.
"""

import functools
import itertools

import numpy as np

from agent.cli.common import print_table
from replay.baselines import RESTING_TWAP, TWAP, Yardstick
from replay.read import ReadOptions, read_history
from replay.run import replay_now
from replay.summary import maker_share, ways_of
from replay.tables import percent
from tests.support import config, shared
from tests.support.histories import FILES

WIDE, NARROW = ("0.4%", "0.8%"), ("0.25%", "0.4%")
SIDES = {"sell": 1, "buy": 10_000}


@functools.cache
def with_ranges(name):
    return read_history([shared(FILES[name])], ReadOptions(ranges=True))


def settings(side, fees, resting, day=7):
    return config(
        f'strategy.name = "guarded"; mqtt.url = "none"; horizon.start = 2019-01-{day:02}; position.side = "{side}"; '
        f'position.quantity = {SIDES[side]}; orders.settlement = "confirmed"; market.fee = "{fees[1]}"'
        + f'; orders.resting = true; market.maker_fee = "{fees[0]}"'
        * resting
    )


def measured(history, side, fees, day=7):
    """The results of the whole weeks with resting orders, and the ways to convert in them."""
    rested, taken = (replay_now(settings(side, fees, each, day), history, orders=False) for each in (True, False))
    whole = np.array([result.complete for result in rested.results])
    ways = ways_of(rested, [TWAP]) | {"taking": ways_of(taken, [])["agent"]}
    return list(itertools.compress(rested.results, whole)), {name: way.only(whole) for name, way in ways.items()}


def lead(ways, name, other):
    """By how much of the other's the proceeds are larger, in basis points, with its interval."""
    return [1e4 * each for each in Yardstick(ways[other], 0).against(ways[name]).proceeds]


def _row(name, side, fees):
    results, ways = measured(with_ranges(name), side, fees)
    pairs = ("agent", "taking"), ("agent", TWAP), ("agent", RESTING_TWAP), (RESTING_TWAP, TWAP)
    leads = ("{:+z.1f} ({:+z.1f} to {:+z.1f})".format(*lead(ways, *pair)) for pair in pairs)
    lost = np.mean(ways["agent"].proceeds < ways["taking"].proceeds)
    inside = [each for each in results if each.in_bounds]
    kept = f"{sum(1 / each.promised_ratio >= each.plan.guarantee - 1e-9 for each in inside)} of {len(inside)}"
    return name, " / ".join(fees), side, str(len(results)), percent(maker_share(results)), *leads, f"{lost:.0%}", kept


def _weekdays(side):
    runs = [measured(with_ranges("btc"), side, WIDE, day) for day in range(1, 8)]
    shares = [maker_share(results) for results, _ in runs]
    leads = ([lead(ways, "agent", other)[0] for _, ways in runs] for other in ("taking", TWAP, RESTING_TWAP))
    return (
        side,
        f"{percent(min(shares))} to {percent(max(shares))}",
        *(f"{min(x):+.1f} to {max(x):+.1f}" for x in leads),
    )


if __name__ == "__main__":
    over = "over taking", "over taking TWAP", "over resting TWAP"
    header = "data", "fees", "side", "weeks", "maker", *over, "resting TWAP over taking TWAP", "lost", "kept"
    cases = itertools.product(("btc", "eth", "gemini"), (WIDE, NARROW), SIDES)
    print_table(header, [_row(name, side, fees) for name, fees, side in cases], whole=True)
    print_table(("side", "maker", *over), list(map(_weekdays, SIDES)), whole=True)
