"""A bound that the next score stays under in a given share of cases, from past scores alone.

It is a conformal quantile, whose level adapts as in Gibbs and Candès (2021): up after a miss, and down a little after
each score that stayed under it, so that the long-run coverage is the one asked for.
"""

import math
from collections.abc import Collection
from functools import lru_cache

ADAPTATION = 0.4  # a miss moves the level by about this share of 1 − coverage


@lru_cache(maxsize=16)
def least_scores(coverage: float) -> int:
    """How many scores a bound needs. With fewer, even the largest is passed too often."""
    return math.ceil((coverage - 1e-9) / (1 - coverage))


def quantile(scores: Collection[float], level: float, coverage: float) -> float | None:
    """The bound at this level, or None while there are too few scores."""
    if (count := len(scores)) < least_scores(coverage):
        return None
    return sorted(scores)[min(count, math.ceil((count + 1) * level - 1e-9)) - 1]


def adapted(level: float, missed: bool, coverage: float) -> float:
    allowed = 1 - coverage
    return min(1.0, max(1 - min(0.75, 3 * allowed), level + ADAPTATION * allowed * (missed - allowed)))
