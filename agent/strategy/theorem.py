"""Theorem 3.4 for a threshold of your own."""

import itertools
from collections.abc import Callable, Sequence

from agent.strategy.deferred import np
from agent.strategy.threshold import checked


def guaranteed_ratios(
    phi: Callable[[float], float], low: float, high: float, cuts: Sequence[float] = (), steps: int = 50_000
) -> list[float]:
    """The ratio that a threshold `phi` of your own ensures, for a best price in each range.

    `cuts` divide [low, high] into ranges that include their lower end; the last includes `high` too. `phi` must not
    fall on [0, 1], and may have flats and jumps. With w sold, the maximum is below φ(w) and ∫φ + (1 − w)L is safe:
    cases I to III of the theorem are that quotient before, on and after φ. The integral is a lower sum over `steps`
    cells, so the answer never claims too much, and is above the exact ratio by a share of about θ/steps at most.
    """
    checked(low, high, None, 1)
    edges = [low, *cuts, high]
    if any(a >= b for a, b in itertools.pairwise(edges[:-1])) or edges[-2] > high:
        raise ValueError("cuts must rise, and lie above low and at most at high")
    values = np.array([phi(step / steps) for step in range(steps + 1)], dtype=float)
    if not (np.isfinite(values).all() and (np.diff(values) >= -1e-12 * high).all()):
        raise ValueError("phi must be finite, and must not fall")
    values = np.maximum.accumulate(np.maximum(values, low))
    # Cell i holds the maxima from starts[i] up to ends[i], which ensure safe[i].
    starts, ends = np.append(low, values), np.append(values, np.inf)
    safe = low + np.concatenate([[0, 0], np.cumsum(values[:-1] - low) / steps])
    ratios = []
    for index, (bottom, top) in enumerate(itertools.pairwise(edges)):
        reached = (starts < ends) & (ends > bottom) & (starts <= top if index == len(cuts) else starts < top)
        ratios.append(float(np.max(np.minimum(ends, top)[reached] / safe[reached])))
    return ratios
