"""What each λ of the learner's grid would have earned on a horizon that has ended."""

from agent.core.horizon import Horizon
from agent.core.planning import least_distrust, make_rule
from agent.core.terms import Terms
from agent.strategy import Guard
from agent.strategy.learner import GRID
from agent.strategy.pace import PACES, NoPace, Pace, View


def rewards(terms: Terms, horizon: Horizon) -> list[float]:
    """As 1/ratio, for a whole horizon. A λ that would break max_robustness is scored as the least that does not."""
    plan, seen = horizon.plan, horizon.seen
    least, pace = least_distrust(terms, plan.low, plan.high), PACES.get(terms.strategy.pace, NoPace)()
    rules = (make_rule(terms, plan.low, plan.high, plan.prediction, max(least, distrust)) for distrust in GRID)
    path, weight = [*seen.records, seen.high, seen.last], _weight(terms, horizon)
    return [
        (_guarded(rule, pace, horizon) if isinstance(rule, Guard) else rule.proceeds(path)) / seen.high * weight
        for rule in rules
    ]


def _weight(terms: Terms, horizon: Horizon) -> float:
    """A calendar's first horizon counts by its share of a whole one. Under a half, it does not count at all: the
    learner's rate adapts to the size of the rewards, so it would follow even the faintest lesson until the next."""
    if terms.horizon.every is None or not (whole_us := terms.horizon.shortest_us):
        return 1.0
    share = min(1.0, horizon.length_us / whole_us)
    return share if share >= 0.5 else 0.0


def _guarded(guard: Guard, pace: Pace, horizon: Horizon) -> float:
    """On the prices that the pace was shown, and the highs between them. A user's own pace is not asked again."""
    sold = cash = highest = 0.0
    void = False
    path = horizon.pacing.path if horizon.pacing else []
    for value, best, elapsed, recent in path:
        if best > highest:
            highest = best
            sale = guard.must_sell(best, sold, cash)
            sold, cash = sold + sale, cash + sale * best
        void |= value < guard.low
        view = View(value, horizon.seen.first, best, elapsed, sold, horizon.plan.deviation, recent)
        wanted = pace.target(view) - sold
        if wanted > 0:
            sale = wanted if void else guard.clamp(wanted, value, sold, cash)
            sold, cash = sold + sale, cash + sale * value
    return cash + (1 - sold) * horizon.seen.last
