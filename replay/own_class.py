"""A user's own pace or strategy in a replay, where one that never answers must not pass for one that waits."""

import traceback
from pathlib import Path
from typing import Any

from agent.core.errors import InputError, excerpt
from agent.core.terms import OwnClass, StrategyTerms
from agent.runtime.paces import own_pace
from agent.strategy.pace import Pace, View


class CountedCalls:
    """A user's class, with a count of its calls and of those that failed."""

    def __init__(self, own: OwnClass, pace: Pace) -> None:
        self._own, self._pace = own, pace
        self._calls = self._failures = 0
        self._first_failure = ""

    @classmethod
    def of(cls, strategy: StrategyTerms, given: Any = None) -> "CountedCalls | None":
        own, pace = strategy.own_class, own_pace(strategy, given)
        return None if own is None or pace is None else cls(own, pace)

    def target(self, view: View) -> float:
        self._calls += 1
        try:
            return float(self._pace.target(view))
        except Exception as error:
            self._failures += 1
            self._first_failure = self._first_failure or _described(error)
            raise

    def verdict(self) -> list[str]:
        """A warning if some calls have failed. Raises InputError if all have, since the result is then not its own."""
        if not self._failures:
            return []
        failed = f"Your {self._own.role} {self._own.name} failed"
        if self._failures == self._calls:
            raise InputError(f"{failed} at every call, so there is no result. It began with {self._first_failure}")
        return [
            f"{failed} at {self._failures:,} of its {self._calls:,} calls, each of which counted as waiting. It began "
            f"with {self._first_failure}."
        ]


def _described(error: Exception) -> str:
    """An error with its place in the user's code. One that has none is from reading the answer as a number."""
    _, *theirs = traceback.extract_tb(error.__traceback__)
    place = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}" if theirs else None
    return f"{type(error).__name__}: {excerpt(error, 200)} ({place or 'target must take a view and return a number'})"
