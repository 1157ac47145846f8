"""A user's own pace or strategy in a replay, where one that never answers must not pass for one that waits."""

import traceback
from pathlib import Path
from typing import Any

from agent.core.errors import InputError, excerpt
from agent.core.terms import OwnClass, StrategyTerms
from agent.runtime import paces
from agent.strategy.pace import Pace, View

LARGEST_LIKELY = 1.1  # answer. A rule that steps towards everything may overshoot a little.


class CountedCalls:
    """A user's class, with a count of its calls and of those that failed."""

    def __init__(self, own: OwnClass, pace: Pace) -> None:
        self._own, self._pace = own, pace
        self._calls = self._failures = 0
        self._first_failure = ""
        self._largest = 1.0

    @classmethod
    def of(cls, strategy: StrategyTerms, given: Any = None) -> "CountedCalls | None":
        own, pace = strategy.own_class, paces.own_pace(strategy, given)
        return None if own is None or pace is None else cls(own, pace)

    def target(self, view: View) -> float:
        self._calls += 1
        try:
            share = paces.share_from(self._own, self._pace, view)
        except Exception as error:
            self._failures += 1
            self._first_failure = self._first_failure or _described(error)
            raise
        self._largest = max(self._largest, share)
        return share

    def verdict(self) -> list[str]:
        """Warnings of odd answers. Raises InputError if all calls have failed, since the result is then not its own."""
        yours, began = f"Your {self._own.role} {self._own.name}", f"It began with {self._first_failure}"
        if self._failures == self._calls > 0:
            raise InputError(f"{yours} failed at every call, so there is no result. {began}")
        warnings = []
        if self._failures:
            calls = f"{self._failures:,} of its {self._calls:,} calls"
            warnings.append(f"{yours} failed at {calls}, each of which counted as waiting. {began}.")
        if self._largest > LARGEST_LIKELY:
            warnings.append(
                f"{yours} answered as much as {self._largest:.3g}, which counted as 1 and so asked for everything. "
                "A share is from 0 to 1, and is no percentage."
            )
        return warnings


def _described(error: Exception) -> str:
    """An error with its place in the user's code. One that has none is from reading the answer as a number."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename not in (__file__, paces.__file__)]
    place = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}" if theirs else None
    return f"{type(error).__name__}: {excerpt(error, 200)} ({place or 'target must take a view and return a number'})"
