"""Skipped horizons as the dashboard and the statement tell of them."""

from datetime import tzinfo

from agent.core.money import amount
from agent.core.skipped import CLAUSES, SkippedRun
from agent.core.state import State
from agent.output.horizons import horizon_name


def run_name(run: SkippedRun, zone: tzinfo) -> str:
    """The name of its one horizon, or of its first and its last."""
    first, last = (horizon_name(each, zone) for each in (run.first_deadline_us, run.last_deadline_us))
    return first if run.count == 1 else f"{first} to {last}"


def run_outcome(run: SkippedRun) -> str:
    return "skipped" if run.count == 1 else f"{run.count:,} skipped"


def run_in_words(run: SkippedRun) -> str:
    left = f" That left {amount(run.count * run.each.amount, run.each.currency)} unconverted." if run.each else ""
    return f"Nothing was converted, since {CLAUSES[run.cause]}.{left}"


def unlisted_note(state: State) -> str | None:
    """A sentence on the skipped horizons that a journal has counted and has no dates for, if there are any."""
    count = state.skipped + state.empty - sum(run.count for run in state.skipped_runs if run.cause != "changed")
    return f"Earlier horizons that were skipped, and whose dates the journal lacks: {count:,}." if count > 0 else None
