"""Filters that keep a warning, or a flood of them, from being given again and again."""

import math
from collections.abc import Hashable

from agent.core.times import SECOND


class RepeatFilter:
    """A record of which warnings have been given, each under a key that names its cause."""

    def __init__(self) -> None:
        self._given_s: dict[Hashable, float] = {}

    def allows(self, key: Hashable, now_s: float = 0, every_s: float = math.inf) -> bool:
        """Whether to give the warning now: the first time, and then once in `every_s`."""
        if key in self._given_s and now_s - self._given_s[key] < every_s:
            return False
        self._given_s[key] = now_s
        return True


class PerSecond:
    """A limit on how many things pass in each second, so that a flood of bad input causes no flood of answers."""

    def __init__(self, limit: int) -> None:
        self._limit, self._second, self._count = limit, 0, 0

    def allows(self, now_us: int) -> bool:
        second = now_us // SECOND
        self._second, self._count = second, self._count + 1 if second == self._second else 1
        return self._count <= self._limit
