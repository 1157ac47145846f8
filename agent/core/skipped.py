"""The record of horizons that never opened."""

from typing import Literal

import msgspec

from agent.core.currencies import Money
from agent.core.terms import Terms

KEPT_RUNS = 100
# No price came or the position was paused, that or the balance was not known, the account had nothing to convert, or
# the schedule was changed.
SkipCause = Literal["price", "balance", "empty", "changed"]


class SkippedRun(msgspec.Struct, frozen=True):
    """Horizons in a row that never opened, all for one cause."""

    start_us: int
    first_deadline_us: int
    last_deadline_us: int
    count: int
    cause: SkipCause
    each: Money | None = None  # what each would have converted, unless that depends on the balance or on a target


def fixed_amount(terms: Terms) -> Money | None:
    """What each horizon converts under these terms, if that is known before it opens."""
    position = terms.position
    return None if position.from_balance or position.target else Money(position.quantity, terms.units.given)


def with_run(runs: list[SkippedRun], run: SkippedRun, used_until_us: int | None) -> list[SkippedRun]:
    """The record with a further run. That joins the last one if they are alike, and no horizon has opened since.
    `used_until_us` is the end of the last horizon that did."""
    last = runs[-1] if runs else None
    if last and (last.cause, last.each) == (run.cause, run.each) and (used_until_us or 0) <= last.last_deadline_us:
        joined = msgspec.structs.replace(last, last_deadline_us=run.last_deadline_us, count=last.count + run.count)
        return [*runs[:-1], joined]
    return [*runs, run][-KEPT_RUNS:]
