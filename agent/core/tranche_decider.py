"""The decider for a horizon with tranches. It asks the rule for each, and adds up the answers."""

import math

from agent.core.horizon import Horizon
from agent.core.strategies import PacedDecider
from agent.core.tranches import Tranche
from agent.strategy import Guard, Threshold
from agent.strategy.pace import Pace


class TrancheDecider(PacedDecider):
    """The link between one rule and several tranches. Each answer leaves in the tranches what they want of the order
    that follows."""

    def __init__(self, horizon: Horizon, rule: Threshold | Guard, pace: Pace | None) -> None:
        super().__init__(horizon, rule, pace)
        self._rule = rule
        self._known_trigger: tuple[object, float] = None, 0.0  # with the books that it was worked out for

    def trigger(self) -> float:
        books = self.horizon.taken_lots, self.horizon.worth, self.horizon.lots
        if self._known_trigger[0] != books:
            self._known_trigger = books, self._find_trigger()
        return self._known_trigger[1]

    def demanded(self, value: float) -> int:
        tranches = self._open_tranches()
        for each in tranches:
            each.must = self._must(each, value)
        return self._order_for(math.inf if value >= self.high else sum(each.must for each in tranches))

    def wanted(self, time_us: int, value: float, best: float, sold: float) -> float:
        """The pace runs on each tranche's own time, from its first price to the deadline. `best` is the best value
        since the last has joined."""
        horizon, pace = self.horizon, self._pace
        share = super().wanted(time_us, value, max(best, horizon.seen.high), sold)
        recent, lots = math.sqrt(self._pacing.variance), 0.0
        for each in self._open_tranches():
            seen, length_us = each.seen, max(1, horizon.end_us - each.seen.first_us)
            elapsed = min(1.0, max(0.0, (time_us - seen.first_us) / length_us))
            scale = math.sqrt(length_us / horizon.length_us)
            figures = value, seen.first, max(best, seen.high), elapsed, each.taken / each.lots
            try:
                view = self._view((*figures, horizon.plan.deviation * scale, recent * scale))
                own = pace.target(view) if pace else share
                each.advised = min(1.0, own) if own > 0 else 0.0  # written so that NaN means "wait"
            except Exception as error:  # noqa: BLE001  a user's pace must not be able to stop the guard or the deadline
                self.error = error
            lots += max(0.0, each.advised * each.lots - each.taken)
        return (horizon.taken_lots + lots) / horizon.lots

    def allowed(self, share: float, value: float) -> int:
        horizon, rule, tranches = self.horizon, self._rule, self._open_tranches()
        wishes = [max(0.0, each.advised * each.lots - each.taken) for each in tranches]
        most = min(sum(wishes), share * horizon.lots - horizon.taken_lots)
        if not (isinstance(rule, Guard) and most + 1 >= horizon.plan.min_lots and most > 0):
            return 0
        scale = most / sum(wishes)
        for each, wish in zip(tranches, wishes, strict=True):
            each.must, each.asked = self._must(each, value), wish * scale
            if value >= self.low and not horizon.breached_worst:
                standing = each.taken / each.lots, each.worth / each.lots
                each.asked = each.lots * rule.clamp(each.asked / each.lots, value, *standing)
        return self._order_for(sum(each.asked for each in tranches))

    def keeps_its_promise(self) -> bool:
        return False

    def _open_tranches(self) -> list[Tranche]:
        """Those with something left. If the books have changed in a way that they cannot follow, as by a recovered
        trade, they go on as one, and the guarantee is void."""
        horizon = self.horizon
        if not (horizon.tranches and horizon.tranches.add_up_to(horizon.lots, horizon.taken_lots)):
            horizon.tranches = horizon.as_one_tranche()
            horizon.interrupt("backup")
        return [each for each in horizon.tranches.each if each.left > 1e-6]

    def _must(self, tranche: Tranche, value: float) -> float:
        rule, sold = self._rule, tranche.taken / tranche.lots
        if isinstance(rule, Guard):
            return tranche.lots * rule.must_sell(value, sold, tranche.worth / tranche.lots)
        return tranche.lots * max(0.0, rule.sold(value) - sold)

    def _order_for(self, lots: float) -> int:
        horizon = self.horizon
        return horizon.lots_towards(min(1.0, (horizon.taken_lots + lots) / horizon.lots + 1e-15))

    def _find_trigger(self) -> float:
        """The least value at which the tranches together demand a smallest order. With a band, what a guard demands
        can fall as the price rises, so the search ends at the least value at which one does so alone."""
        rule, tranches, least = self._rule, self._open_tranches(), self.horizon.plan.min_lots + 1e-3
        low, high = self.low, self.high
        if isinstance(rule, Guard):
            large = (each for each in tranches if each.left >= least)
            alone = (rule.trigger(least / each.lots, each.taken / each.lots, each.worth / each.lots) for each in large)
            high = min(alone, default=high)
        for _ in range(36):
            middle = (low + high) / 2
            low, high = (low, middle) if sum(self._must(each, middle) for each in tranches) >= least else (middle, high)
        return high
