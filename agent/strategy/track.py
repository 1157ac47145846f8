"""A strategy's track record, and the share of the best price that it lets one expect.

A past horizon's score is ln(ratio)/s, with s the deviation that was forecast for it, so that calm and wild horizons can
be compared. If z is a quantile of the scores, the next horizon reaches exp(−z·s) of its best price in about `coverage`
of cases. That is a statistic: it needs no bounds, and it proves nothing of any one horizon.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from agent.strategy.conformal import adapted, least_scores, quantile

USUAL_ROOM = 104  # scores, which is two years of weeks. Chosen on prices up to 2018.


def room(coverage: float) -> int:
    return max(USUAL_ROOM, 2 * least_scores(coverage))


def score(share: float, deviation: float) -> float:
    """The score of a horizon that got this share of its best price. It is rounded up, to keep a stored record small."""
    return math.ceil(1000 * max(0.0, -math.log(share)) / deviation - 1e-6) / 1000


@dataclass
class Track:
    """The scores of past horizons, and the level at which they are read."""

    scores: list[float] = field(default_factory=list)  # oldest first
    level: float | None = None

    def add(self, score: float, coverage: float) -> None:
        if (z := self._z(coverage)) is not None:
            self.level = adapted(self.level or coverage, score > z, coverage)
        self.scores = [*self.scores, score][-room(coverage) :]

    def add_earlier(self, scores: Iterable[float], coverage: float) -> None:
        later, self.scores, self.level = self.scores, [], None
        for each in (*scores, *later):
            self.add(each, coverage)

    def expected(self, deviation: float, coverage: float) -> float | None:
        """The share of the best price to expect, or None while the record is too short."""
        return None if (z := self._z(coverage)) is None else math.floor(1e6 * math.exp(-z * deviation)) / 1e6

    def _z(self, coverage: float) -> float | None:
        return quantile(self.scores, self.level or coverage, coverage)
