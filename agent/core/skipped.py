"""The record of horizons that never opened."""

from datetime import UTC
from typing import Literal

import msgspec

from agent.core.currencies import Money
from agent.core.outputs import Event
from agent.core.terms import Terms
from agent.core.times import moment

KEPT_RUNS = 100
SkipCause = Literal["price", "pause", "balance", "max_order", "empty", "changed"]
CLAUSES: dict[SkipCause, str] = {  # they follow "since"
    "price": "no price was seen",
    "pause": "you paused",
    "balance": "the balance was not known",
    "max_order": "max_order was under the smallest order",
    "empty": "the account had nothing to convert",
    "changed": "the schedule was changed",
}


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


def skipped_event(run: SkippedRun, terms: Terms, since_us: int, time_us: int) -> Event:
    """The event for a run. It names horizons by their deadlines, as the pages do."""
    zone = deadlines.zone if (deadlines := terms.horizon.deadlines) else UTC
    first, last = moment(run.first_deadline_us, zone), moment(run.last_deadline_us, zone)
    which = f"The horizon of {first} was" if run.count == 1 else f"The {run.count:,} horizons of {first} to {last} were"
    message = f"{which} skipped, since {CLAUSES[run.cause]}."
    if run.cause == "price":
        message += " That happens while the program is stopped, or has no feed."
    message += " Nothing is converted for that time."
    if run.each:
        left = Money(run.count * run.each.amount, run.each.currency)
        message += f" That leaves {left} {'unspent' if terms.buying else 'unsold'}."
    return Event("horizons_skipped", time_us, message, since_us)
