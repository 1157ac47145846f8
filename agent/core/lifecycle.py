"""The life of a horizon as a table, and the kind of table that it is.

`State.advance` is the only code that moves a horizon from one stage to another, and it asks this table each time. The
diagram in docs/architecture.md is drawn from it.
"""

from collections.abc import Mapping
from typing import Generic, Literal, TypeVar

from agent.core.errors import BrokenInvariant

S = TypeVar("S", bound=str)
E = TypeVar("E", bound=str)


class LifeCycle(Generic[S, E]):
    """A table that gives, for a stage and an event, the stage that follows. A pair that is not listed must never
    occur."""

    def __init__(self, subject: str, transitions: Mapping[tuple[S, E], S]) -> None:
        self.subject, self.transitions = subject, transitions

    def after(self, stage: S, event: E) -> S:
        try:
            return self.transitions[stage, event]
        except KeyError:
            raise BrokenInvariant(f"{self.subject} in the stage {stage!r} cannot meet the event {event!r}") from None

    def diagram(self) -> str:
        """The table in Mermaid's notation, with one arrow for each pair of stages."""
        arrows: dict[str, list[str]] = {}
        for (stage, event), following in self.transitions.items():
            origin = "[*]" if stage == "none" else stage
            arrows.setdefault(f"{origin} --> {following}", []).append(event)
        lines = [f"    {arrow}: {', '.join(events)}\n" for arrow, events in arrows.items()]
        return "stateDiagram-v2\n" + "".join(lines)


Stage = Literal["none", "open", "overdue", "settling", "given_up", "closed"]
StageEvent = Literal[
    "first price",
    "deadline",
    "finish",
    "deadline while paused",
    "resume",
    "give up",
    "settled",
    "out of patience",
    "late report",
    "withdraw",
]

HORIZON_LIFE: LifeCycle[Stage, StageEvent] = LifeCycle(
    "a horizon",
    {
        ("none", "first price"): "open",
        ("open", "deadline"): "settling",
        ("open", "finish"): "settling",
        ("open", "deadline while paused"): "overdue",
        ("open", "give up"): "given_up",  # when it is cancelled, or its journal is out of date
        ("overdue", "resume"): "settling",
        ("overdue", "finish"): "settling",  # only if the clock was set back to before the deadline during the pause
        ("overdue", "give up"): "given_up",
        ("settling", "settled"): "closed",  # no report is awaited, and at most dust is left
        ("settling", "give up"): "given_up",
        ("given_up", "settled"): "closed",
        ("given_up", "out of patience"): "closed",  # a report is still missing, so it closes as unconfirmed
        ("closed", "late report"): "closed",  # the result is corrected, and nothing is ordered
        # Its quantity came from a pretend balance, and real trading has begun. It leaves no result.
        ("open", "withdraw"): "closed",
        ("overdue", "withdraw"): "closed",
        ("settling", "withdraw"): "closed",
    },
)
