"""What a daemon has learned so far, for planning outside it."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from agent.core.bars import Bar, BarBuilder, Period, bars_as_ticks
from agent.core.engine import Engine
from agent.core.planning import new_forecaster
from agent.core.schedule import make_schedule
from agent.core.shadow_run import score_past_periods
from agent.core.terms import Terms
from agent.core.track_record import TrackRecord, convert_alike
from agent.journal.store import SqliteJournal
from agent.strategy.forecast import Forecaster
from agent.strategy.learner import Learner


class Past(NamedTuple):
    """The forecaster, the learner and the last price that a journal yields."""

    length_us: int
    forecaster: Forecaster
    learner: Learner
    price: float | None


def stored_past(terms: Terms, path: Path | None) -> Past:
    return past_and_experience(terms, path)[0]


def past_and_experience(terms: Terms, path: Path | None) -> tuple[Past, TrackRecord]:
    return recall(terms, path)[:2]


def recall(
    terms: Terms, path: Path | None, completed: Callable[[list[Bar]], list[Bar]] = list
) -> tuple[Past, TrackRecord, list[Period]]:
    """A journal's past, track record and latest periods, as a whole horizon that opened at the last stored price would
    see them, but at the hours of a calendar's next one. Empty without a journal of this symbol. `completed` may add
    other bars to the journal's."""
    now_us = time.time_ns() // 1000
    schedule = make_schedule(terms.horizon, now_us)
    unit_us = schedule.usual_length_us
    length_us = terms.horizon.length_from(now_us) if schedule.repeats else unit_us
    bars, learner, experience = [], Learner(), TrackRecord()
    if path is not None and path.exists():
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            if journal.terms and journal.terms.market.symbol == terms.market.symbol and (bars := journal.bars()):
                learner = journal.state.learner
                if convert_alike(journal.terms, terms):
                    experience = journal.state.experience
    bars = completed(bars)
    opening_us = bars[-1].last_us + 1 if bars else now_us
    builder = BarBuilder(opening_us, unit_us, new_forecaster(terms, unit_us))
    builder.add(*bars_as_ticks(bars))
    builder.move_to(opening_us)
    end_us = schedule.end_of(schedule.current_or_next(max(now_us, schedule.first_start_us)))
    forecaster = builder.looking_at(end_us - length_us, end_us, by_the_clock=schedule.by_the_clock)
    score_past_periods(Engine, experience, terms, finished := builder.take_finished(), learner)
    past = Past(length_us, forecaster, learner, bars[-1].close if bars else None)
    return past, experience, [each.period for each in finished]
