"""Checks on the program itself. Unlike `assert`, they stay on when Python is optimised."""

from agent.core.errors import OtaError


class BrokenInvariant(OtaError):
    """Something that must always hold does not. Going on could move money wrongly, so the position stops."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"a safety check failed: {problem}. This is a fault in ota-agent, and nothing more is ordered")


def ensure(holds: object, rule: str) -> None:
    """`rule` says what must hold."""
    if not holds:
        raise BrokenInvariant(rule)
