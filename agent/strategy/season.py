"""How much wilder or calmer one time of the day and of the week is than the rest.

A window always falls at the same hours, so a forecast that is right on average can be wrong for it every time. Past
periods at those hours show by how much: their scores are compared with those of all periods.
"""

import math
from collections.abc import Sequence

import numpy as np

CYCLES = (1.0, 7.0)  # in days. The week explains only what the day has left.
NEAR = 1 / 24  # in days: periods count as being at the same time within this, or within a quarter of their length
DOUBT = 2.0  # a difference that rests on this many periods is believed by half. Chosen on prices up to 2018.


def season(scores: Sequence[float], days_ago: Sequence[float], period_days: float) -> float:
    """The time of day's and of week's factor on the deviation. `days_ago` runs from the middle of each scored period to
    that of the horizon."""
    if not scores:
        return 1.0
    rest, ago, shift = np.log(scores), np.array(days_ago), 0.0
    rest -= rest.mean()
    for cycle in CYCLES:
        alike = np.abs((ago + cycle / 2) % cycle - cycle / 2) <= max(NEAR, period_days / 4)
        difference = float(rest[alike].sum() / (alike.sum() + DOUBT))
        rest[alike] -= difference
        shift += difference
    return round(math.exp(shift), 6)
