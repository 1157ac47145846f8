"""All that a restart needs, but for past prices."""

import msgspec

from agent.core.horizon import Horizon
from agent.core.invariants import ensure
from agent.core.lifecycle import HORIZON_LIFE, Stage, StageEvent
from agent.core.terms import Terms
from agent.strategy.learner import Learner


class State(msgspec.Struct):
    """The fields are the journal's keys and the constructor's keywords, so they keep their released names."""

    start_us: int | None = None  # where the schedule begins
    horizon: Horizon | None = None  # the one that is open or overdue
    settling: list[Horizon] = []  # ended, with reports awaited or a rest to order again
    used_until_us: int | None = None  # the end of the last horizon opened: no other may begin before it
    skipped_until_us: int | None = None
    skipped: int = 0
    last_us: int | None = None
    last_price: float = 0.0
    paused: bool = False
    told: dict[int, float] = {}  # use `predictions`
    commands: list[str] = []  # the ids of the last ones obeyed
    learner: Learner = msgspec.field(default_factory=Learner)

    @property
    def predictions(self) -> dict[int, float]:
        """Predictions from outside, by the start of their horizon."""
        return self.told

    @property
    def horizons(self) -> list[Horizon]:
        """Every horizon that has not closed, oldest first."""
        return [*self.settling, self.horizon] if self.horizon else self.settling

    def stage_of(self, horizon: Horizon) -> Stage:
        """The stage is not stored. It follows from where the horizon is kept, so the two cannot disagree."""
        if horizon is self.horizon:
            return "overdue" if horizon.overdue else "open"
        if any(horizon is other for other in self.settling):
            return "settling"
        return "closed" if horizon.ended else "none"

    def advance(self, horizon: Horizon, event: StageEvent) -> None:
        """Moves a horizon to its next stage, if the life cycle allows the event."""
        stage = HORIZON_LIFE.after(self.stage_of(horizon), event)
        horizon.check_books()
        match stage:
            case "open":
                is_free = self.used_until_us is None or self.used_until_us <= horizon.start_us
                ensure(self.horizon is None and is_free, "horizons never overlap")
                self.horizon, self.used_until_us = horizon, horizon.end_us
            case "overdue":
                horizon.overdue = True
            case "settling":
                horizon.ended = "finish" if event == "finish" else "deadline"
                self.horizon = None
                self.settling.append(horizon)
            case "closed":
                ensure(horizon.settled, "a horizon closes only when no report is awaited and at most dust is left")
                self.settling.remove(horizon)

    def take_prediction(self, start_us: int) -> float | None:
        """Gives the prediction for the horizon that opens now, and drops those of horizons that were skipped."""
        prediction = self.predictions.get(start_us)
        for start in [start for start in self.predictions if start <= start_us]:
            del self.predictions[start]
        return prediction

    def change_terms(self, old: Terms, new: Terms) -> None:
        """Forgets what was true only under the old terms. No horizon may be open."""
        if (old.market.symbol, old.buying) != (new.market.symbol, new.buying):
            self.last_price = 0.0
            self.predictions.clear()
        if old.strategy.name != new.strategy.name:
            self.learner = Learner()
        if old.horizon != new.horizon:
            self.skipped_until_us = None
            self.predictions.clear()
            # A single horizon keeps its start: moving its end must not sell the position a second time.
            if new.horizon.repeats or self.used_until_us is None:
                self.start_us = None
