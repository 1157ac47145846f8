"""What a daemon has learned so far, for planning outside it."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

from agent.core.bars import BarBuilder, bars_as_ticks
from agent.core.planning import new_forecaster
from agent.core.schedule import make_schedule
from agent.core.terms import Terms
from agent.journal.store import SqliteJournal
from agent.strategy.forecast import Forecaster
from agent.strategy.learner import Learner


class Past(NamedTuple):
    length_us: int
    forecaster: Forecaster
    learner: Learner
    price: float | None


def stored_past(terms: Terms, path: Path | None) -> Past:
    """As a horizon that opened at the last stored price would see it. Empty without a journal of this symbol."""
    length_us = make_schedule(terms.horizon, time.time_ns() // 1000).usual_length_us
    forecaster = new_forecaster(terms, length_us)
    if path is not None and path.exists():
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            if journal.terms and journal.terms.market.symbol == terms.market.symbol and (bars := journal.bars()):
                opening_us = bars[-1].last_us + 1
                builder = BarBuilder(opening_us, length_us, forecaster)
                builder.add(*bars_as_ticks(bars))
                builder.move_to(opening_us)
                return Past(length_us, forecaster, journal.state.learner, bars[-1].close)
    return Past(length_us, forecaster, Learner(), None)
