"""The table of strategies. A new strategy is one entry in `STRATEGIES`, and no other code compares their names."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from agent.core.decide import Decider, GuardDecider, ThresholdDecider
from agent.core.rules import Rule, value_of
from agent.strategy import guard, one_max, one_max_distrust, one_way, one_way_distrust


class Options(Protocol):
    """The keys of [strategy] that only some rules read."""

    @property
    def smooth(self) -> bool: ...

    @property
    def tolerance(self) -> float | None: ...

    @property
    def consistency(self) -> float | None: ...


class Basis(NamedTuple):
    """What a horizon's rule is made from. The bounds are values, and the prediction is a price: see `rules`."""

    worst: float
    best: float
    prediction: float | None
    distrust: float
    buying: bool

    @property
    def predicted_value(self) -> float | None:
        return self.prediction and value_of(self.prediction, self.buying)


class Strategy(NamedTuple):
    rule: Callable[[Basis, Options], Rule]
    least_distrust: Callable[[float, float], float]  # for bounds θ apart, the least λ that keeps a given robustness
    decider: type[Decider]
    has_slack: bool = True  # it converts in parts, so its orders lag or lead its rule by up to one smallest order
    solves: bool = True  # its rule needs SciPy
    uses_band: bool = False  # it uses a prediction only with a tolerance, and promises its consistency in that band

    @property
    def paced(self) -> bool:
        return self.decider.paced


def _one_way(basis: Basis, options: Options) -> Rule:
    return one_way(basis.worst, basis.best, basis.predicted_value, basis.distrust)


def _one_max(basis: Basis, options: Options) -> Rule:
    return one_max(basis.worst, basis.best, basis.predicted_value, basis.distrust, smooth=options.smooth)


def _guarded(basis: Basis, options: Options) -> Rule:
    if basis.prediction is None or options.tolerance is None:
        return guard(basis.worst, basis.best, basis.distrust)
    edges = basis.prediction * (1 - options.tolerance), basis.prediction * (1 + options.tolerance)
    bottom, top = sorted(value_of(price, basis.buying) for price in edges)
    return guard(basis.worst, basis.best, basis.distrust, (bottom, top), options.consistency)


STRATEGIES = {
    "guarded": Strategy(_guarded, one_way_distrust, GuardDecider, uses_band=True),
    "one-max": Strategy(_one_max, one_max_distrust, ThresholdDecider, has_slack=False, solves=False),
    "one-way": Strategy(_one_way, one_way_distrust, ThresholdDecider),
}
