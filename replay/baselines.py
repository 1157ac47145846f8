"""Ways to convert, measured on the same horizons: a strategy, and the simple ways that it is set beside.

People are shown shares of the best price. A share is 1 over the ratio.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.core.outputs import Result
from agent.strategy.track import Track, score

RESAMPLES, BLOCK = 1000, 4
TWAP, RESTING_TWAP = "TWAP", "resting TWAP"
BASELINES = {TWAP: "twap_ratio", "at once": "at_once_ratio", "at the deadline": "at_deadline_ratio"}
Floats = NDArray[np.float64]


class Method(NamedTuple):
    """The results of one way to convert. Each array has one value for each horizon."""

    ratios: Floats
    guarantees: Floats
    expected: Floats  # NaN where it was not known
    proceeds: Floats
    unslipped: Floats  # its shares before slippage, which is what is proven and expected

    def only(self, chosen: NDArray[np.bool_]) -> "Method":
        return Method(*(values[chosen] for values in self))


class Standing(NamedTuple):
    """The figures that sum up one way to convert."""

    guarantee: float  # in the median horizon
    expected: float | None  # likewise, among those where it was known
    expected_reached: float | None  # in this share of them
    mean_share: float
    low_share: float  # 1 horizon in 20 got less
    worst_share: float
    proceeds: float


class Estimate(NamedTuple):
    """A figure with its 95% interval."""

    value: float
    low: float
    high: float


class Against(NamedTuple):
    """A way's figures less TWAP's. For proceeds, it is by how much of TWAP's they are larger."""

    mean: Estimate  # of the ratio
    p95: Estimate
    proceeds: Estimate
    mean_share: Estimate
    low_share: Estimate


def own_method(results: Sequence[Result], slipped: float | Floats = 1.0) -> Method:
    """The results of the agent's own way. Its fills kept `slipped` of their orders' prices."""
    rows = [(each.ratio, each.plan.guarantee, each.plan.expected, each.proceeds) for each in results]
    ratios, guarantees, expected, proceeds = np.array(rows, dtype=np.float64).T
    return Method(ratios, guarantees, expected, proceeds, 1 / ratios / slipped)


def baseline(name: str, results: Sequence[Result], slipped: float | Floats = 1.0) -> Method:
    """The results of a simple way on the same horizons.

    It converts the same quantities for the same share in fees, and keeps `slipped` of what is left.
    """
    ratios = [getattr(result, BASELINES[name]) for result in results]
    promises = [each.at_once_promise if name == "at once" else each.plan.low / each.plan.high for each in results]
    perfect = np.array([float(result.proceeds) * result.ratio for result in results])
    expected = np.array(_expected(results, ratios, name == TWAP), dtype=np.float64)
    return Method(np.array(ratios), np.array(promises), expected, slipped * perfect / ratios, 1 / np.array(ratios))


def _expected(results: Sequence[Result], ratios: Sequence[float], is_twap: bool) -> list[float | None]:
    """Each horizon's expected share as the engine works it out, but from these horizons alone."""
    track, shares = Track(), []
    for result, ratio in zip(results, ratios, strict=True):
        plan = result.plan
        share = track.expected(plan.deviation, plan.coverage) if plan.measured else None
        shares.append(plan.table_twap if share is None and is_twap else share)
        if plan.measured and result.complete:
            track.add(score(1 / ratio, plan.deviation), plan.coverage)
    return shares


def standing(way: Method) -> Standing:
    shares, known = 1 / way.ratios, ~np.isnan(way.expected)
    return Standing(
        float(np.median(way.guarantees)),
        float(np.median(way.expected[known])) if known.any() else None,
        float(np.mean(way.unslipped[known] >= way.expected[known])) if known.any() else None,
        float(shares.mean()),
        float(1 / np.percentile(way.ratios, 95)),
        float(shares.min()),
        float(way.proceeds.sum()),
    )


def resamples(count: int, seed: int) -> NDArray[np.intp]:
    """Circular blocks of neighbouring horizons, since wild weeks come together."""
    block = max(1, min(BLOCK, count // 4))
    starts = np.random.default_rng(abs(seed)).integers(count, size=(RESAMPLES, -(-count // block), 1))
    return np.asarray((starts + np.arange(block)).reshape(RESAMPLES, -1)[:, :count] % count)


class Yardstick:
    """TWAP's results, resampled so that other ways can be set against them.

    Each resample takes the same horizons for both.
    """

    def __init__(self, twap: Method, seed: int) -> None:
        count = len(twap.ratios)
        self._picks = np.vstack([np.arange(count), resamples(count, seed)])  # the first row is the sample itself
        self._twap = self._measures(twap)

    def against(self, way: Method) -> Against:
        mean, p95, proceeds, share = self._measures(way)
        twap_mean, twap_p95, twap_proceeds, twap_share = self._twap
        differences = mean - twap_mean, p95 - twap_p95, proceeds / twap_proceeds - 1, share - twap_share
        return Against(*map(_estimate, (*differences, 1 / p95 - 1 / twap_p95)))

    def _measures(self, way: Method) -> tuple[Floats, Floats, Floats, Floats]:
        ratios, proceeds = way.ratios[self._picks], way.proceeds[self._picks]
        return ratios.mean(axis=1), np.percentile(ratios, 95, axis=1), proceeds.sum(axis=1), (1 / ratios).mean(axis=1)


def _estimate(samples: Floats) -> Estimate:
    return Estimate(float(samples[0]), *np.percentile(samples[1:], [2.5, 97.5]).tolist())
