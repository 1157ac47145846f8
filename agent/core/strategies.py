"""The strategies: how each makes its rule, and what that rule says about when to order and how much.

A new strategy is one entry in `STRATEGIES`, and no other code compares their names.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

from agent.core.horizon import Horizon, Pacing
from agent.core.money import value_of
from agent.core.pace_filter import PaceFilter
from agent.core.times import NEVER, SECOND
from agent.core.trigger import ABOVE_ALL, NextLook, Stretch
from agent.strategy import Guard, Threshold, guard, one_max, one_max_distrust, one_way, one_way_distrust
from agent.strategy.pace import LOOKS, PACES, Pace, Trailing, View
from agent.strategy.target import TargetGuard, TargetThreshold

Rule = Threshold | Guard | TargetGuard
RUNG = 0.02  # of the position
# Makes a View from a tuple of its fields. It skips the Python constructor that NamedTuple generates, and so is twice
# as quick. Asking the pace is most of the work in a guarded replay. Ours read no bounds and no prediction.
_view = partial(tuple.__new__, View)


class Decider(ABC):
    """The link between a rule and a horizon's books. Prices here are values: see `value_of`."""

    paced: ClassVar[bool] = False  # whether it also acts by the clock, on a pace's advice

    def __init__(self, horizon: Horizon, rule: Rule, pace: Pace | None = None) -> None:
        self.horizon, self.low, self.high = horizon, rule.low, rule.high
        self.error: Exception | None = None  # the last that its pace raised
        self.least_share = horizon.plan.min_lots / horizon.lots  # of the job, that one smallest order converts
        self._has_rungs = False

    @abstractmethod
    def trigger(self) -> float:
        """The least value at which the rule demands an order."""

    @abstractmethod
    def demanded(self, value: float) -> int:
        """The lots that the rule demands at this value."""

    @property
    def pace_due_us(self) -> int:
        """The time from which the first tick must be shown to `advised`."""
        return NEVER

    def advised(self, time_us: int, value: float, best: float) -> int:
        """The lots that the pace asks for, as far as the rule allows them."""
        return 0

    def wanted(self, time_us: int, value: float, best: float, sold: float) -> float:
        """The share that the pace wants converted. This also sets the time of its next look."""
        return 0.0

    def filter_pace(self, stretch: Stretch, watch_pace: Callable[[int], None]) -> NextLook | None:
        """The function that passes over the looks which can cause no order, if there is one: see `PaceFilter`."""
        return None

    def allowed(self, share: float, value: float) -> int:
        """The lots that bring the share sold towards `share`, as far as the rule allows that at this value."""
        return 0

    def keeps_its_promise(self) -> bool:
        """Whether the rule can still keep its ratio, after the quantity has been lowered."""
        return not self.horizon.taken_lots

    def allow_rungs(self) -> None:
        """Makes the rule keep whatever its rungs need. Without this, there are none."""
        self._has_rungs = True

    def rung(self) -> tuple[int, float]:
        """The lots that may rest above the market, and their value. By default it is the next order that the rule would
        demand, at the value at which it would."""
        if not (self._has_rungs and self.horizon.has_an_order_left):
            return 0, 0.0
        trigger = self.trigger()
        return max(self.horizon.plan.min_lots, self.demanded(trigger)), trigger

    def ask_again(self, time_us: int) -> None:  # noqa: B027
        """Makes the pace due again. An order was cut down, so it should not have to wait for its next look."""

    def aim_at(self, share: float) -> None:  # noqa: B027
        """Takes a target from a pace outside the process."""

    def first_failure(self) -> Exception | None:
        """The pace's error, but only once in a horizon, so that a broken pace causes one warning."""
        return None


class ThresholdDecider(Decider):
    """The decider for a threshold, which has no pace."""

    def __init__(self, horizon: Horizon, rule: Threshold, pace: Pace | None = None) -> None:
        super().__init__(horizon, rule)
        self._rule = rule

    def trigger(self) -> float:
        horizon = self.horizon
        return self._rule.price_for((horizon.taken_lots + horizon.plan.min_lots) / horizon.lots)

    def demanded(self, value: float) -> int:
        return self.horizon.lots_towards(self._rule.sold(value))


class PacedDecider(Decider):
    """A decider that also follows a pace, unless its rule is a threshold. An order that awaits its report counts at its
    own price, and a filled one at what it really got."""

    paced = True

    def __init__(self, horizon: Horizon, rule: Rule, pace: Pace | None) -> None:
        """Joins a rule and a pace to a horizon. Without a `pace`, it follows the share that `aim_at` was last given."""
        super().__init__(horizon, rule)
        self._pace = pace
        self._view = _view if type(pace) in PACES.values() else self._whole_view
        self._length_us = horizon.length_us
        self._step_us = (self._length_us + LOOKS - 1) // LOOKS
        if horizon.pacing is None:
            seen = horizon.seen
            elapsed = (seen.first_us - horizon.start_us) / self._length_us
            due_us = NEVER if isinstance(rule, Threshold | TargetThreshold) else seen.first_us
            horizon.pacing = Pacing(due_us, seen.first, elapsed, horizon.plan.deviation**2)
        self._pacing = horizon.pacing

    def _whole_view(self, figures: tuple[float, float, float, float, float, float, float]) -> View:
        """The view for a user's class, which has the bounds and the prediction too."""
        prediction = self.horizon.plan.prediction
        return View(*figures, self.low, self.high, prediction and value_of(prediction, self.horizon.buying))

    @property
    def pace_due_us(self) -> int:
        return self._pacing.due_us

    def advised(self, time_us: int, value: float, best: float) -> int:
        sold = self.horizon.share_taken
        share = self.wanted(time_us, value, best, sold)
        return self.allowed(share, value) if share - sold >= self.least_share else 0

    def ask_again(self, time_us: int) -> None:
        self._pacing.due_us = time_us

    def aim_at(self, share: float) -> None:
        self._pacing.target_share = share
        self._pacing.due_us = self.horizon.start_us  # so that the next tick acts on it

    def first_failure(self) -> Exception | None:
        if self.error is None or self._pacing.failed:
            return None
        self._pacing.failed = True
        return self.error

    def wanted(self, time_us: int, value: float, best: float, sold: float) -> float:
        horizon, pacing = self.horizon, self._pacing
        passed_us = time_us - horizon.start_us
        elapsed = passed_us / self._length_us
        pacing.due_us = time_us + self._step_us - passed_us % self._step_us
        recent = pacing.look(value, elapsed)
        if horizon.seen.records and len(pacing.path) < 2 * LOOKS:
            pacing.path.append((value, best, elapsed, recent))
        if self._pace is None:
            return pacing.target_share
        try:
            view = self._view((value, horizon.seen.first, best, elapsed, sold, horizon.plan.deviation, recent))
            return float(self._pace.target(view))
        except Exception as error:  # noqa: BLE001  a user's pace must not be able to stop the guard or the deadline
            self.error = error
            return math.nan  # no advice, so a slice that rests keeps its time to cross


class GuardDecider(PacedDecider):
    """The decider for a guard and its pace."""

    def __init__(self, horizon: Horizon, rule: Guard, pace: Pace | None) -> None:
        super().__init__(horizon, rule, pace)
        self._guard = rule
        self._rung_share = 0.0  # unless the guard has room for more than a smallest order

    def filter_pace(self, stretch: Stretch, watch_pace: Callable[[int], None]) -> NextLook | None:
        horizon, pace = self.horizon, self._pace
        if type(pace) is Trailing and PaceFilter.suits(horizon, self._step_us, stretch):
            return PaceFilter(horizon, pace, self._step_us, stretch, self._refuses, watch_pace).next_look
        return None

    def allow_rungs(self) -> None:
        super().allow_rungs()
        if guard := self._guard.with_rungs(share := max(RUNG, self.least_share)):
            self._guard, self._rung_share = guard, share

    def rung(self) -> tuple[int, float]:
        if not self._rung_share:
            return super().rung()
        horizon = self.horizon
        sold = horizon.taken_lots / horizon.lots
        value = self._guard.rung_price(sold, horizon.worth / horizon.lots)
        return horizon.lots_towards(1 if value >= self.high else sold + self._rung_share + 1e-15), value

    def trigger(self) -> float:
        horizon = self.horizon
        return self._guard.trigger(self.least_share, horizon.taken_lots / horizon.lots, horizon.worth / horizon.lots)

    def demanded(self, value: float) -> int:
        horizon = self.horizon
        if value >= self.high:
            return horizon.lots_towards(1)
        sold, cash = horizon.taken_lots / horizon.lots, horizon.worth / horizon.lots
        return horizon.lots_towards(sold + self._guard.must_sell(value, sold, cash))

    def allowed(self, share: float, value: float) -> int:
        """Once a price has passed the worst bound there is no promise left to keep, and the pace has its way."""
        horizon = self.horizon
        sold = horizon.taken_lots / horizon.lots
        sale = share - sold
        if not sale >= self.least_share:  # written so that NaN means "wait"
            return 0
        if value >= self.low and not horizon.breached_worst:
            if self._refuses(value):
                return 0
            sale = self._guard.clamp(sale, value, sold, horizon.worth / horizon.lots)
        return horizon.lots_towards(min(1.0, sold + sale + 1e-15))  # the sum must not round down by a lot

    def _refuses(self, value: float) -> bool:
        """Whether the guard keeps the pace from giving even a smallest order at this value."""
        horizon = self.horizon
        sold, cash = horizon.taken_lots / horizon.lots, horizon.worth / horizon.lots
        is_refused = value >= self.low and not self._guard.allows(self.least_share, value, sold, cash)
        return is_refused and not horizon.breached_worst

    def keeps_its_promise(self) -> bool:
        horizon = self.horizon
        return self._guard.allows(0, self.low, horizon.taken_lots / horizon.lots, horizon.worth / horizon.lots)


class OwnDecider(PacedDecider):
    """The decider for a user's own strategy, whose answers stand as they are. Its rule only holds the bounds.

    A published rule must see a peak as it happens, so it is asked at every price, up to once a second. It is asked
    about the whole horizon, whatever has joined that later.
    """

    def __init__(self, horizon: Horizon, rule: Rule, pace: Pace | None) -> None:
        super().__init__(horizon, rule, pace)
        self._step_us = min(self._step_us, SECOND)

    def trigger(self) -> float:
        """It demands nothing. A price past the best bound still needs a look, since that voids the guarantee."""
        return ABOVE_ALL if self.horizon.breached_best else math.nextafter(self.high, math.inf)

    def demanded(self, value: float) -> int:
        return 0

    def wanted(self, time_us: int, value: float, best: float, sold: float) -> float:
        return super().wanted(time_us, value, max(best, self.horizon.seen.high), sold)

    def advised(self, time_us: int, value: float, best: float) -> int:
        return self.allowed(self.wanted(time_us, value, best, self.horizon.share_taken), value)

    def allowed(self, share: float, value: float) -> int:
        return self.horizon.lots_towards(min(1.0, share + 1e-15)) if share > 0 else 0  # NaN means "wait"

    def rung(self) -> tuple[int, float]:
        return 0, 0.0

    def keeps_its_promise(self) -> bool:
        return True


def decider(horizon: Horizon, rule: Threshold | Guard, pace: Pace | None) -> Decider:
    """The decider for a rule that was made without the table of strategies."""
    return GuardDecider(horizon, rule, pace) if isinstance(rule, Guard) else ThresholdDecider(horizon, rule)


class Options(Protocol):
    """The keys of [strategy] that only some rules read."""

    @property
    def smooth(self) -> bool: ...

    @property
    def tolerance(self) -> float | None: ...

    @property
    def consistency(self) -> float | None: ...


class Basis(NamedTuple):
    """What a horizon's rule is made from. The bounds are values, and the prediction is a price: see `value_of`."""

    worst: float
    best: float
    prediction: float | None
    distrust: float
    buying: bool

    @property
    def predicted_value(self) -> float | None:
        return self.prediction and value_of(self.prediction, self.buying)


class Strategy(NamedTuple):
    """One entry in the table of strategies."""

    rule: Callable[[Basis, Options], Rule]
    least_distrust: Callable[[float, float], float]  # for bounds θ apart, the least λ that keeps a given robustness
    decider: type[Decider]
    has_slack: bool = True  # it converts in parts, so its orders lag or lead its rule by up to one smallest order
    solves: bool = True  # its rule needs SciPy
    uses_band: bool = False  # it uses a prediction only with a tolerance, and promises its consistency in that band
    target_rule: type[TargetGuard] | None = None  # its rule for a target, if it has one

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
    "guarded": Strategy(_guarded, one_way_distrust, GuardDecider, uses_band=True, target_rule=TargetGuard),
    "one-max": Strategy(_one_max, one_max_distrust, ThresholdDecider, has_slack=False, solves=False),
    "one-way": Strategy(_one_way, one_way_distrust, ThresholdDecider, target_rule=TargetThreshold),
}


def _bounds_alone(basis: Basis, options: Options) -> Rule:
    """The rule that any orders keep: each gets at least the worst bound."""
    return Guard(basis.worst, basis.best, [(basis.worst, basis.best / basis.worst)])


OWN = Strategy(
    _bounds_alone, lambda theta, robustness: 0.0, OwnDecider, has_slack=False, solves=False
)  # a user's class
