"""The pace filter, which decides which of a pace's looks in a long batch need an engine's attention."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from agent.core.horizon import Horizon
from agent.core.trigger import Stretch
from agent.strategy.deferred import np
from agent.strategy.pace import Trailing

if TYPE_CHECKING:
    from numpy.typing import NDArray

LEAST_LOOKS = 32  # fewer are quicker to take one by one
MARGIN = 1e-9  # of the position. It is far more than NumPy's last digits can differ from Python's.


class PaceFilter:
    """The looks of the trailing pace in one stretch of ticks, worked out all at once. Each rests only on the prices up
    to its own.

    At three looks in four the pace asks for less than a smallest order. The filter passes over those, and leaves the
    horizon's pacing exactly as they would have. It decides no order: the engine is woken for every other look, and asks
    the pace as it always does.
    """

    def __init__(
        self,
        horizon: Horizon,
        pace: Trailing,
        step_us: int,
        stretch: Stretch,
        refuses: Callable[[float], bool],
        watch_pace: Callable[[int], None],
    ) -> None:
        """`refuses` says whether the guard forbids a smallest order at a value. `watch_pace` is told when the pace is
        due, after looks have been passed over."""
        assert horizon.pacing
        self._horizon, self._pacing, self._refuses, self._watch_pace = horizon, horizon.pacing, refuses, watch_pace
        self._least_share = horizon.plan.min_lots / horizon.lots - MARGIN
        times_us = np.frombuffer(stretch.times_us, np.int64)
        ticks = _looks(times_us, self._pacing.due_us, step_us)
        values, passed_us = stretch.values[ticks], times_us[ticks] - horizon.start_us
        elapsed = passed_us / horizon.length_us
        self._ticks: list[int] = [*ticks.tolist(), len(times_us)]
        self._values: list[float] = values.tolist()
        self._elapsed: list[float] = elapsed.tolist()
        self._variances = self._pacing.variances(self._values, self._elapsed)
        self._dues_us: list[int] = ((passed_us // step_us + 1) * step_us + horizon.start_us).tolist()
        bests = np.maximum(stretch.highs[ticks], stretch.best)
        self._shares = pace.targets(values, bests, elapsed, horizon.plan.deviation, np.sqrt(self._variances))
        self._low = 1 / horizon.plan.high if horizon.buying else horizon.plan.low
        self._next = 0  # among the looks

    @staticmethod
    def suits(horizon: Horizon, step_us: int, stretch: Stretch) -> bool:
        """Whether the stretch has many looks, which come once a step whatever is ordered, and of which only the orders
        matter. A limit on the rate adds looks, a resting policy takes all advice, and the learner keeps every look."""
        assert horizon.pacing
        due_us = horizon.pacing.due_us
        return (
            not (horizon.rate or horizon.resting or horizon.seen.records)
            and horizon.plan.deviation > 0
            and stretch.times_us[-1] - max(due_us, stretch.times_us[0]) >= LEAST_LOOKS * step_us
            and (due_us - horizon.start_us) % step_us == 0
            and (due_us - horizon.start_us) / horizon.length_us > horizon.pacing.elapsed
        )

    def next_look(self, first: int, last: int) -> int:
        """The tick of the first look, from the tick `first` on, that needs the engine or comes after the tick `last`.
        The engine must have been woken for each look before `first` that this has given."""
        ticks, shares, horizon, index = self._ticks, self._shares, self._horizon, self._next
        if ticks[index] < first:
            index += 1
        begun, enough = index, horizon.taken_lots / horizon.lots + self._least_share
        refused = 0.0  # the guard is stricter at lower values, as long as they are within the bounds
        while ticks[index] <= last:
            if not shares[index] < enough and not self._low <= (value := self._values[index]) <= refused:
                if not self._refuses(value):
                    break
                refused = value
            index += 1
        if index > begun:
            self._catch_up(index - 1)
        self._next = index
        return ticks[index]

    def _catch_up(self, index: int) -> None:
        """Leaves the pacing as that look would have."""
        pacing = self._pacing
        pacing.value, pacing.elapsed = self._values[index], self._elapsed[index]
        pacing.variance, pacing.due_us = self._variances[index], self._dues_us[index]
        self._watch_pace(pacing.due_us)


def _looks(times_us: "NDArray[np.int64]", due_us: int, step_us: int) -> "NDArray[np.intp]":
    """The first tick of each step that has one, from the step that begins at `due_us` on."""
    edges = times_us.searchsorted(np.arange(due_us, times_us[-1] + step_us + 1, step_us))
    return edges[:-1][edges[1:] > edges[:-1]]
