"""The rule for refusing a start: only a first start is refused for something that may pass.

A position that has begun has a deadline, under way or coming. A taken port, an "unknown symbol", a blocked country and
a pace or a secret that cannot be loaded then only warn, and are tried again. What could convert the position twice is
refused at every start, and so is a config that leaves nothing to do.
"""

import contextlib

from agent.core.errors import BrokenInvariant, OtaError
from agent.core.terms import Terms
from agent.journal.database import JournalError, JournalInUse
from agent.journal.store import SqliteJournal
from agent.mqtt.settings import UnreadableSecret

_REFUSED = "first start refused"  # the name of a note in the journal


def has_begun(journal: SqliteJournal, wanted: Terms) -> bool:
    """Whether a horizon is under way, or an earlier start has laid the schedule and was not refused.

    With no horizon under way, another market or class of the user's makes a first start, since its name may be a
    typing mistake.
    """
    state, stored = journal.state, journal.terms
    if state.horizons:
        return True
    has_run = state.start_us is not None or state.used_until_us is not None
    return has_run and stored is not None and _names(stored) == _names(wanted) and not journal.notes(_REFUSED, bool)


def _names(terms: Terms) -> tuple[str | None, ...]:
    own = terms.strategy.own_class
    return terms.market.venue, terms.market.symbol, own and own.name, own and own.file


def note_refusal(journal: SqliteJournal) -> None:
    """Stores that a first start was refused. It may have laid the schedule, but the next start is a first one too."""
    with contextlib.suppress(JournalError):
        journal.keep_note(_REFUSED, True)
        journal.store_notes()


def forget_refusal(journal: SqliteJournal) -> None:
    """Removes that note with the journal's next write."""
    journal.keep_note(_REFUSED, None)


def is_refusal(error: Exception, has_begun: bool) -> bool:
    """Whether the position is meant to stay stopped. After any other error, starting it again may help."""
    if isinstance(error, JournalError | BrokenInvariant):
        return isinstance(error, JournalInUse)
    if isinstance(error, UnreadableSecret):
        return not has_begun
    return isinstance(error, OtaError)
