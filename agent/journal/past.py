"""What a daemon has learned so far, for planning outside it."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

from agent.core.plan import new_forecaster
from agent.core.tape import Tape, bars_as_ticks
from agent.core.terms import Terms
from agent.core.times import to_us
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
    start = terms.horizon.start
    length_us = terms.horizon.length_from(to_us(start) if start else time.time_ns() // 1000)
    forecaster = new_forecaster(terms, length_us)
    if path is not None and path.exists():
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            if journal.terms and journal.terms.market.symbol == terms.market.symbol and (bars := journal.bars()):
                tape = Tape(bars[-1].last_us + 1, length_us, forecaster)
                tape.add(*bars_as_ticks(bars))
                tape.move_to(bars[-1].last_us + 1)
                return Past(length_us, forecaster, journal.state.learner, bars[-1].close)
    return Past(length_us, forecaster, Learner(), None)
