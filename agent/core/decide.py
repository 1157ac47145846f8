"""What a horizon's rule says: when to order next, and how much."""

from abc import ABC, abstractmethod
from functools import partial

from agent.core.horizon import Horizon
from agent.core.rules import Rule
from agent.strategy import Guard, Threshold
from agent.strategy.pace import LOOKS, Pace, View

_view = partial(tuple.__new__, View)  # twice as quick as View(...), and this is most of a guarded replay


class Decider(ABC):
    """Prices here are values: see `rules`."""

    def __init__(self, horizon: Horizon, rule: Rule) -> None:
        self.horizon, self.low, self.high = horizon, rule.low, rule.high

    @abstractmethod
    def trigger(self) -> float:
        """The least value at which the rule demands an order."""

    @abstractmethod
    def demanded(self, value: float) -> int:
        """In lots."""


class ThresholdDecider(Decider):
    def __init__(self, horizon: Horizon, rule: Threshold) -> None:
        super().__init__(horizon, rule)
        self._rule = rule

    def trigger(self) -> float:
        horizon = self.horizon
        return self._rule.price_for((horizon.taken_lots + horizon.plan.min_lots) / horizon.lots)

    def demanded(self, value: float) -> int:
        return self.horizon.lots_towards(self._rule.sold(value))


class GuardDecider(Decider):
    """An order that awaits its report counts at its own price, and a filled one at what it really got."""

    def __init__(self, horizon: Horizon, rule: Guard, pace: Pace | None) -> None:
        """Without a `pace`, it follows the share that it has been told."""
        super().__init__(horizon, rule)
        self._guard, self._pace = rule, pace
        self._least = horizon.plan.min_lots / horizon.lots
        self._step_us = -((horizon.start_us - horizon.end_us) // LOOKS)
        self.error: Exception | None = None

    def trigger(self) -> float:
        horizon = self.horizon
        return self._guard.trigger(self._least, horizon.taken_lots / horizon.lots, horizon.worth / horizon.lots)

    def demanded(self, value: float) -> int:
        horizon = self.horizon
        sold = horizon.taken_lots / horizon.lots
        return horizon.lots_towards(
            1 if value >= self.high else sold + self._guard.must_sell(value, sold, horizon.worth / horizon.lots)
        )

    def advised(self, time_us: int, value: float, best: float) -> int:
        """Asks the pace. Once a price has fallen below L there is no promise left to keep, and the pace has its way."""
        horizon, pacing = self.horizon, self.horizon.pacing
        assert pacing
        start_us, length_us = horizon.start_us, horizon.end_us - horizon.start_us
        elapsed, sold = (time_us - start_us) / length_us, horizon.taken_lots / horizon.lots
        pacing.due_us = time_us + self._step_us - (time_us - start_us) % self._step_us
        recent = pacing.look(value, elapsed)
        if horizon.seen.records and len(pacing.path) < 2 * LOOKS:
            pacing.path.append((value, best, elapsed, recent))
        try:
            view = _view((value, horizon.seen.first, best, elapsed, sold, horizon.plan.deviation, recent))
            sale = (float(self._pace.target(view)) if self._pace else pacing.told) - sold
        except Exception as error:  # noqa: BLE001  a user's pace must not be able to stop the guard or the deadline
            self.error, sale = error, 0.0
        if not sale >= self._least:
            return 0
        if not horizon.left_low and value >= self.low:
            cash = horizon.worth / horizon.lots
            if not self._guard.allows(self._least, value, sold, cash):
                return 0
            sale = self._guard.clamp(sale, value, sold, cash)
        return horizon.lots_towards(min(1.0, sold + sale + 1e-15))


def decider(horizon: Horizon, rule: Rule, pace: Pace | None) -> Decider:
    return GuardDecider(horizon, rule, pace) if isinstance(rule, Guard) else ThresholdDecider(horizon, rule)
