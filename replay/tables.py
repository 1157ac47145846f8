"""The columns that a replay, a comparison and a study share. All of them are shares of the best price."""

import math

from agent.core.resting import FILL_MARGIN
from replay.baselines import Estimate, Standing

SHARE_COLUMNS = ("proven", "expected", "mean", "1 in 20 below", "worst")
QUEUE = (
    "The place in the queue is only modelled: a resting order fills, at its own price, once a later price has gone "
    f"through it by {FILL_MARGIN - 1:.2%}."
)


def percent(share: float | None) -> str:
    """A share in percent. It is rounded down, as everywhere, so that one figure never appears in two forms."""
    return "–" if share is None else f"{math.floor(share * 1000 + 1e-9) / 10:.1f}%"


def share_cells(figures: Standing) -> list[str]:
    shares = figures.guarantee, figures.expected, figures.mean_share, figures.low_share, figures.worst_share
    return [percent(share) for share in shares]


def difference(estimate: Estimate, unit: str = "") -> str:
    """A difference in points, or with a `unit` of "%" in percent."""
    value, low, high = (f"{100 * each:+z.2f}" for each in estimate)
    return f"{value}{unit} ({low} to {high})"


def shares_explained(period: str, buying: bool) -> list[str]:
    best = f"what the {period}'s lowest price would have bought" if buying else f"the {period}'s best price"
    return [
        f"The percentages are shares of {best}, before fees, so 100% is perfect.",
        f'"Proven" holds only while the price stays inside the bounds. "Expected" is a statistic from earlier '
        f"{period}s, and needs no bounds. Both are those of the median {period}.",
    ]
