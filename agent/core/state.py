"""All that a restart needs, but for past prices."""

from decimal import Decimal

import msgspec

from agent.core.errors import ensure
from agent.core.horizon import Horizon
from agent.core.lifecycle import HORIZON_LIFE, Stage, StageEvent
from agent.core.limits import Sizing
from agent.core.modes import TradeMode
from agent.core.money import ZERO
from agent.core.outputs import Cause, RecoveredTrade
from agent.core.skipped import SkippedRun, with_run
from agent.core.terms import HorizonTerms, Terms
from agent.core.track_record import TrackRecord, convert_alike
from agent.strategy.learner import Learner

KEPT_UNCONFIRMED, KEPT_GIVEN_UP = 4, 16


class State(msgspec.Struct):
    """The engine's stored state. The fields are the journal's keys and the constructor's keywords, so they keep their
    released names."""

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
    journal_id: str | None = None  # tells this journal from any other that is used under the same agent id
    orders_given: int = 0  # in all, which tells this journal from an older copy of it
    provisional: bool = False  # the schedule was laid by a clock that no other source has confirmed yet
    mode: TradeMode | None = None  # the most real place in which it has traded
    first_executor: str | None = None  # the journal of the first executor seen that was not on paper
    last_executor: str | None = None  # and of the latest, to which orders are addressed
    sizing: Sizing | None = None  # what the exchange last said of its steps, minimums and fee
    unconfirmed: list[Horizon] = []  # the last ones that closed with a report missing
    given_up: list[int] = []  # the starts of the last horizons given up, whose orders must no longer be placed
    given_up_through_us: int | None = None  # the latest start among horizons that were all given up together
    resting_until_us: int | None = None  # while this is set, `min_gap` has not passed since the last order
    withdrawn: tuple[int, int] | None = None  # the start of the last horizon withdrawn, and how many orders it gave
    empty: int = 0  # horizons that had nothing to convert
    experience: TrackRecord = msgspec.field(default_factory=TrackRecord)
    booked_from_us: int | None = None  # the start of the latest horizon with a trade, or else of the first
    recovery: str | None = None  # the id of the executor's last recovery
    recovered: list[RecoveredTrade] = []  # its trades, until their horizon is open and has room for them
    executor_rests: bool | None = None  # whether the last executor seen places resting orders
    cap: Decimal | None = None  # that executor's max_quantity
    carried: Decimal = ZERO  # what closed horizons have left, until another has room for it
    skipped_runs: list[SkippedRun] = []  # the latest, for the dashboard and the statement

    @property
    def predictions(self) -> dict[int, float]:
        """Predictions from outside, by the start of their horizon."""
        return self.told

    @property
    def horizons(self) -> list[Horizon]:
        """Every horizon that has not closed, oldest first."""
        return [*self.settling, self.horizon] if self.horizon else self.settling

    @property
    def last_deadline_us(self) -> int | None:
        """The deadline of the last horizon that was opened. None if there was none, or it is to open again."""
        return None if self.withdrawn and self.withdrawn[0] == self.used_until_us else self.used_until_us

    @property
    def schedule_is_used(self) -> bool:
        """Whether a horizon has opened since the schedule was laid."""
        return self.start_us is not None and self.used_until_us is not None and self.start_us < self.used_until_us

    def find(self, start_us: int) -> Horizon | None:
        """The horizon that a report for this start belongs to, if it is still kept."""
        return next((horizon for horizon in (*self.horizons, *self.unconfirmed) if horizon.start_us == start_us), None)

    def is_given_up(self, start_us: int) -> bool:
        through_us = self.given_up_through_us
        return start_us in self.given_up or (through_us is not None and start_us <= through_us)

    def stage_of(self, horizon: Horizon) -> Stage:
        """A horizon's stage in the life cycle. The stage is not stored. It follows from where the horizon is kept, so
        the two cannot disagree."""
        if horizon is self.horizon:
            return "overdue" if horizon.overdue else "open"
        if any(horizon is other for other in self.settling):
            return "given_up" if horizon.given_up else "settling"
        return "closed" if horizon.ended else "none"

    def advance(self, horizon: Horizon, event: StageEvent, cause: Cause | None = None) -> None:
        """Moves a horizon to its next stage, if the life cycle allows the event. Giving up needs a `cause`."""
        stage = HORIZON_LIFE.after(self.stage_of(horizon), event)
        horizon.check_books()
        match stage:
            case "open":
                is_free = self.used_until_us is None or self.used_until_us <= horizon.start_us
                ensure(self.horizon is None and is_free, "horizons never overlap")
                self.horizon, self.used_until_us = horizon, horizon.end_us
                self.provisional, self.booked_from_us = False, self.booked_from_us or horizon.start_us
            case "overdue":
                horizon.overdue = True
            case "settling":
                self._end(horizon, event)
            case "given_up":
                ensure(cause, "a horizon is given up only for a cause")
                if horizon is self.horizon:
                    self._end(horizon, "finish" if cause == "cancel" else event)
                horizon.given_up, horizon.retry_us = cause, None
                self.given_up = [*self.given_up, horizon.start_us][-KEPT_GIVEN_UP:]
            case "closed":
                ensure(horizon.settled or event != "settled", "a horizon is settled only when no report is awaited")
                self.settling = [other for other in self.settling if other is not horizon]
                if horizon is self.horizon:
                    self.horizon = None

    def withdraw(self, horizon: Horizon, reopen: bool) -> None:
        """Withdraws a horizon without a result. With `reopen`, its time is free for another horizon, whose orders must
        not take the same ids."""
        self.advance(horizon, "withdraw")
        if reopen and self.used_until_us == horizon.end_us:
            self.used_until_us, self.withdrawn = horizon.start_us, (horizon.start_us, horizon.sequence)

    def _end(self, horizon: Horizon, event: StageEvent) -> None:
        horizon.ended = "finish" if event == "finish" else "deadline"
        self.horizon = None
        self.settling.append(horizon)

    def keep_for_late_reports(self, horizon: Horizon, keep: bool) -> None:
        """Keeps a horizon that closed with a report missing for a while, so that its result can be corrected."""
        self.unconfirmed = [other for other in self.unconfirmed if other is not horizon]
        if keep:
            horizon.seen.records, horizon.pacing = [], None  # these are large, and only the learner needed them
            self.unconfirmed = [*self.unconfirmed, horizon][-KEPT_UNCONFIRMED:]

    def retire_unconfirmed(self) -> None:
        """Gives up the horizons that are kept for late reports. Their orders were for an executor or a journal that is
        no more, so none of them may be placed now."""
        starts = [horizon.start_us for horizon in self.unconfirmed if horizon.start_us not in self.given_up]
        self.given_up, self.unconfirmed = [*self.given_up, *starts][-KEPT_GIVEN_UP:], []

    def begin_after(self, until_us: int) -> None:
        """Has the schedule laid anew from that time, at a start with no horizon open."""
        self.used_until_us, self.start_us = until_us, None

    def note_skipped(self, run: SkippedRun) -> None:
        self.skipped_runs = with_run(self.skipped_runs, run, self.used_until_us)

    def take_prediction(self, start_us: int) -> float | None:
        """Gives the prediction for the horizon that opens now, and drops those of horizons that were skipped."""
        prediction = self.predictions.get(start_us)
        for start in [start for start in self.predictions if start <= start_us]:
            del self.predictions[start]
        return prediction

    def prepare(self, stored: Terms | None, wanted: Terms) -> None:
        """Adapts the state to the terms, at a start with no horizon open. A schedule whose clock no other source
        confirmed is laid again, unless its one horizon is used. Any schedule that is laid now stays provisional until
        one has."""
        is_over = stored and not stored.horizon.repeats and self.schedule_is_used
        if stored and self.provisional and stored.horizon.start is None and not is_over:
            self.start_us = None
        if stored:
            self._change_terms(stored, wanted)
        self.provisional |= self.start_us is None

    def _change_terms(self, old: Terms, new: Terms) -> None:
        """Forgets what was true only under the old terms."""
        if (old.market.symbol, old.buying) != (new.market.symbol, new.buying):
            self.last_price, self.carried = 0.0, ZERO
            self.predictions.clear()
        if not new.position.carry or old.position.from_balance != new.position.from_balance:
            self.carried = ZERO
        if old.strategy.name != new.strategy.name:
            self.learner = Learner()
        if not convert_alike(old, new):
            self.experience = TrackRecord()
        if old.horizon != new.horizon:
            self.skipped_until_us = None
            self.predictions.clear()
            self.start_us = self._start_after_change(old.horizon, new.horizon)
            self.provisional |= new.horizon.start is not None

    def _start_after_change(self, old: HorizonTerms, new: HorizonTerms) -> int | None:
        """Where the changed schedule begins, or None to lay it anew."""
        if new.repeats or self.used_until_us is None or new.start not in (None, old.start):
            return None
        if (old.repeats and new.end) or not self.schedule_is_used:  # one more horizon follows the last that was used
            return self.used_until_us if new.start and new.end else None
        return self.start_us  # moving a single horizon's end must not sell the position a second time
