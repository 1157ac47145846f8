"""Replays whose orders are pinned."""

import asyncio
import functools
import hashlib
import itertools
import json

from replay.run import replay
from replay.synthetic import synthetic_history
from tests.support import config
from tests.support.histories import real

RELEASED_FIELDS = [
    "schema",
    "id",
    "mode",
    "agent",
    "sequence",
    "horizon_start",
    "time",
    "expires_at",
    "symbol",
    "side",
    "quantity",
    "cumulative_quantity",
    "price",
    "limit_price",
    "reason",
    "unit",
    "late",
    "synthetic",
]
SIDES = {"sell": "", "buy": 'position.side = "buy"; position.quantity = 5000; '}
PAPER = 'orders.settlement = "confirmed"; paper.partial_chance = 0.3; paper.slippage = 0.001; paper.fee = 0.004; '
OTHER_SETTINGS = {
    "a single horizon": 'horizon.start = 2024-02-01; horizon.length = "30d"; horizon.repeat = false',
    "an end": "horizon.end = 2024-03-15T17:00:00Z",
    "days, after a warm-up": 'horizon.start = 2024-05-01T09:30:00Z; horizon.length = "1d"',
    "fixed bounds that break": 'bounds.method = "fixed"; bounds.low = 36000; bounds.high = 44000',
    "relative bounds": 'bounds.method = "relative"; prediction.method = "previous-max"',
    "no prediction": 'prediction.method = "none"; market.lot_size = 0.001; market.min_notional = 500',
    "a cap on robustness": 'strategy.distrust = "learn"; strategy.max_robustness = 1.3; strategy.seed = 4',
    "smooth one-max": 'strategy.name = "one-max"; strategy.smooth = true; strategy.distrust = 0.5',
    "a band": 'strategy.name = "guarded"; strategy.tolerance = 0.05; strategy.distrust = 0.7',
    "the twap pace": 'strategy.name = "guarded"; strategy.pace = "twap"; position.min_order = 0.05',
    "no pace": 'strategy.name = "guarded"; strategy.pace = "none"',
}


def _cases():
    for market, name, side, distrust in itertools.product(
        ("synthetic", "paper", "btc"), ("one-way", "one-max", "guarded"), SIDES, ("0.8", '"learn"')
    ):
        text = f'{PAPER * (market == "paper")}{SIDES[side]}strategy.name = "{name}"; strategy.distrust = {distrust}'
        yield f"{market}, {name}, {side}, distrust {distrust.strip(chr(34))}", text
    for name, text in OTHER_SETTINGS.items():
        yield f"synthetic, {name}", text


CASES = dict(_cases())
_synthetic = functools.cache(synthetic_history)


def summary(case):
    """For each quarter of a year, the number of orders and a digest of their released fields."""
    history = real("btc") if case.startswith("btc") else _synthetic()
    done = asyncio.run(replay(config(f'mqtt.url = "none"; {CASES[case]}'), history))
    quarters = {}
    for order in map(json.loads, done.orders):
        quarter = f"{order['time'][:4]}Q{(int(order['time'][5:7]) + 2) // 3}"
        quarters.setdefault(quarter, []).append([order[field] for field in RELEASED_FIELDS])
    return {
        quarter: f"{len(rows)} {hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:16]}"
        for quarter, rows in quarters.items()
    }
