"""Why a guarantee is void. A horizon keeps the first cause, and every message names that one."""

from typing import Literal

VoidCause = Literal[
    "bounds", "pause", "limit", "late", "behind", "turns", "lowered", "practice", "backup", "secured", "other"
]
# Void is final. An agent that is behind can catch up with later orders.
GuaranteeStanding = Literal["proven", "behind", "void"]
_CLAUSES: dict[VoidCause, str] = {
    "bounds": "the price left the bounds",
    "pause": "you paused",
    "limit": "your limit held an order back",
    "late": "the deadline order was late",
    "behind": "the limits on the rate took it past the deadline",
    "turns": "an order failed or was held up under the limits on the rate",
    "lowered": "the quantity was lowered",
    "practice": "the practice fills stopped counting",
    "backup": "a backup of the journal was restored",
    "secured": "the target had to be secured",
    "other": "the horizon was interrupted",  # by a version that did not record how
}


def clause(cause: VoidCause) -> str:
    """A cause in words that follow "since"."""
    return _CLAUSES[cause]
