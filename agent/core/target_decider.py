"""The decider for a target. Its rule speaks of shares of the target, and an order is what such a share takes."""

from decimal import Decimal

from agent.core.horizon import Horizon
from agent.core.strategies import PacedDecider
from agent.strategy.pace import Pace
from agent.strategy.target import TargetGuard


class TargetDecider(PacedDecider):
    """The link between a target's rule and a horizon's books."""

    def __init__(self, horizon: Horizon, rule: TargetGuard, pace: Pace | None) -> None:
        assert horizon.target
        super().__init__(horizon, rule, pace)
        self._rule, self._target = rule, horizon.target
        self.least_share = float(horizon.plan.min_lots * horizon.lot / self._target.amount) * rule.high

    def trigger(self) -> float:
        return self._rule.trigger(self.least_share, *self._standing)

    def demanded(self, value: float) -> int:
        if value >= self.high:
            return self._lots(1.0, value)
        return self._lots(self._rule.must_obtain(value, *self._standing), value)

    def allowed(self, share: float, value: float) -> int:
        done, spent = self._standing
        if not (more := share - done) >= self.least_share:  # written so that NaN means "wait"
            return 0
        if value >= self.low and not self.horizon.breached_worst:
            more = self._rule.clamp(more, value, done, spent)
        return self._lots(more, value)

    def keeps_its_promise(self) -> bool:
        return True

    @property
    def _standing(self) -> tuple[float, float]:
        """The share of the target that is obtained or ordered, and its cost for a target of 1 without a fee."""
        horizon, target = self.horizon, self._target
        return horizon.share_taken, float(target.after_fee(horizon.taken_lots * horizon.lot) / target.amount)

    def _lots(self, share: float, value: float) -> int:
        """The order for a further share: never under the smallest, nor leaving less than that."""
        horizon = self.horizon
        if not horizon.has_rest or (share < 1 and share < self.least_share * (1 - 1e-9)):
            return 0
        if 1 - horizon.share_taken - share < self.least_share:
            return horizon.rest_lots(value)
        return min(horizon.left_lots, horizon.lots_for(Decimal(share) * self._target.amount, value))
