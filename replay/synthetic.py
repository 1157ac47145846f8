"""A made-up market, for a first run without any data."""

import math
import random

import numpy as np

from agent.core.times import MINUTE, WEEK, YEAR, parse_time
from replay.history import History

START_US = parse_time("2024-01-01")
STEP_US = 5 * MINUTE


def synthetic_history(seed: int = 0, weeks: int = 26) -> History:
    """A fair random walk from 40,000 with a yearly volatility near 60%, in calm and wild spells."""
    draw = random.Random(seed).gauss  # unlike NumPy's generators, this stream stays the same over versions
    base = 0.6 * math.sqrt(STEP_US / YEAR)
    price, spell, prices = 40_000.0, 0.0, []
    for _ in range(weeks * WEEK // STEP_US):
        prices.append(round(price, 2))
        spell += draw(0, 0.008) - spell / 3000
        deviation = base * math.exp(spell)
        price *= math.exp(draw(0, deviation) - deviation**2 / 2)
    times_us = START_US + STEP_US * np.arange(len(prices), dtype=np.int64)
    return History(times_us, np.array(prices), f"a SYNTHETIC market (seed {seed}), not real prices", synthetic=True)
