"""How every doubt about a file is settled: each possible reading collects points, and one wins only by a clear lead."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

LEAD = 10  # points. Evidence that may settle a matter alone is worth at least this much.
T = TypeVar("T")


class Ballot(Generic[T]):
    """The points that each of several candidate readings has collected."""

    def __init__(self, candidates: Iterable[T]) -> None:
        """Starts each candidate at no points. Of candidates with equal points, the earlier ranks first."""
        self.points: dict[T, float] = dict.fromkeys(candidates, 0.0)

    def give(self, candidate: T, points: float) -> None:
        if candidate in self.points:
            self.points[candidate] += points

    def weigh(self, points: float, applies: Callable[[T], object]) -> None:
        """Gives the points to each candidate that the evidence applies to."""
        for candidate in self.points:
            self.points[candidate] += points * bool(applies(candidate))

    def ranked(self) -> list[T]:
        return sorted(self.points, key=lambda candidate: -self.points[candidate])

    def front(self, alike: Callable[[T, T], bool] = lambda best, other: False) -> list[T]:
        """The best, and then each rival that is too close to it. A rival that reads `alike` does not matter."""
        best, *others = self.ranked()
        close = (other for other in others if self.points[best] - self.points[other] < LEAD)
        return [best, *(other for other in close if not alike(best, other))]
