"""How the terms in use have done in past horizons. `expected` rests on this, and no order does."""

from dataclasses import dataclass

from msgspec.structs import replace

from agent.core.horizon import Horizon
from agent.core.terms import Terms
from agent.strategy.track import Track, score


@dataclass
class TrackRecord(Track):
    """The scores of horizons that really ran, and of shadow runs where there are too few of those."""

    since_us: int | None = None  # no period between these two may be scored again
    until_us: int | None = None

    def cover(self, start_us: int, end_us: int) -> None:
        self.since_us = start_us if self.since_us is None else min(self.since_us, start_us)
        self.until_us = end_us if self.until_us is None else max(self.until_us, end_us)

    def note(self, horizon: Horizon, coverage: float) -> None:
        """Scores a horizon at its deadline, before slippage, and with what is left at the last price. One that was
        disturbed, or saw less than half of its time, says little of the strategy and is left out."""
        seen, plan = horizon.seen, horizon.plan
        is_disturbed = horizon.interrupted or horizon.lost_turns or horizon.written_off_lots or horizon.tranches
        if is_disturbed or not plan.measured or 2 * (seen.last_us - seen.first_us) < horizon.length_us:
            return
        rest = horizon.rest_lots(seen.last)
        share = (horizon.worth + horizon.slipped + rest * seen.last) / max(1, horizon.taken_lots + rest) / seen.high
        if share > 0 and plan.deviation > 0:
            self.add(score(share, plan.deviation), coverage)
            self.cover(horizon.start_us, horizon.end_us)


def convert_alike(one: Terms, other: Terms) -> bool:
    """Whether the track record of one set of terms holds for the other."""
    return _manner(one) == _manner(other)


def _manner(terms: Terms) -> object:
    limits = terms.orders.max_order, terms.orders.min_gap
    sizes = terms.position.min_order, terms.position.quantity if any(limits) or terms.position.min_order else None
    rules = terms.strategy, terms.bounds, terms.prediction, terms.position.target is None
    return terms.market.symbol, terms.buying, replace(terms.horizon, start=None), rules, limits, sizes
