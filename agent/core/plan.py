"""A horizon's plan: its bounds, prediction and distrust, fixed at its first price, and what they guarantee."""

from typing import Literal

import msgspec

from agent.core.money import percent_down, readable
from agent.core.times import DAY, HOUR, format_duration
from agent.core.times import period_name as period_name

ExpectedFrom = Literal["record", "table"]


class Lasting(msgspec.Struct, frozen=True):
    """What the rule still ensures under a limit on the rate. A peak can pass before we have sold into it, so these
    hold only against the best price that lasts for `turns` chances to order, all `lead_us` before the deadline."""

    robustness: float
    consistency: float
    guarantee: float
    turns: int
    gap_us: int
    lead_us: int


class Plan(msgspec.Struct, frozen=True):
    """A horizon's bounds, prediction and distrust, and what they guarantee."""

    low: float
    high: float
    prediction: float | None
    distrust: float
    robustness: float
    consistency: float
    guarantee: float  # the share of the best price that is ensured, allowing for lots and the smallest order
    guarantee_if_right: float  # the same, if the prediction holds
    min_lots: int
    deviation: float  # of the log return over the horizon
    held: int  # the released name of `periods_in_bounds`: bounds made in this way held in so many past periods,
    judged: int  # out of this many
    fallback: str | None = None  # what stands in for history that is lacking
    cap_missed: bool = False  # no distrust meets max_robustness
    lasting: Lasting | None = None  # set under a limit on the rate. The figures above are then those of the bounds.
    measured: bool = False  # the deviation comes from past prices, and is not assumed
    expected: float | None = None  # a statistic: the share of the best price that is reached,
    coverage: float = 0.95  # in this share of horizons, wherever prices go,
    experience: int = 0  # going by so many past ones
    window_us: int = 0  # with resting orders, the guarantee leaves out so long at either end
    table_days: int = 0  # if `expected` is from the table for coins, the days of prices that it rests on,
    table_twap: float | None = None  # and what the table expects of TWAP

    @property
    def expected_from(self) -> ExpectedFrom | None:
        """Whether `expected` is from the position's own record, or from the table that stands in for one."""
        return None if self.expected is None else "table" if self.table_days else "record"

    @property
    def beats_twap(self) -> bool:
        """Whether it proves noticeably more than the bounds alone do, which is all that is proven of TWAP."""
        least = self.low / self.high
        return self.guarantee - least > 0.01 * (1 - least)

    @property
    def periods_in_bounds(self) -> int:
        return self.held


def promise(plan: Plan, length_us: int, buying: bool, cash: str = "") -> str:
    """The guarantee, its condition and that condition's record, in plain words. `cash` is the bounds' currency."""
    period = period_name(length_us)
    record = "have no record here yet"
    if plan.judged:
        record = f"held in {plan.periods_in_bounds} of the last {plan.judged} {period}s"
    best = f"what the {period}'s lowest price would buy" if buying else f"the {period}'s best price"
    windows = f" outside its first and last {format_duration(plan.window_us)}" if plan.window_us else ""
    if not plan.lasting:
        best += windows
    if (lasting := plan.lasting) and lasting.guarantee > plan.guarantee:
        best += (
            f", and {percent_down(lasting.guarantee)} if you count only prices that last for {lasting.turns:,} "
            f"chances to order (about {_rough_duration(lasting.turns * lasting.gap_us)}) before the final "
            f"{format_duration(lasting.lead_us)}"
        )
        best += f" and after the first {format_duration(plan.window_us)}" if plan.window_us else ""
    high = f"{readable(plan.high)} {cash}".rstrip()
    return (
        f"you get at least {percent_down(plan.guarantee)} of {best}, "
        f"if it stays between {readable(plan.low)} and {high} (such bounds {record})"
    )


def _rough_duration(length_us: int) -> str:
    return f"{length_us / HOUR:.3g} hours" if 2 * HOUR < length_us < 2 * DAY else format_duration(length_us)
