"""How long to wait before trying again, and how often to speak."""

import random
from collections.abc import Iterator

from agent.core.times import SECOND


def backoff_s(first_s: float, longest_s: float, jitter: random.Random) -> Iterator[float]:
    """Doubles up to a limit. Each wait is stretched by up to half, so that clients cut off together return apart."""
    wait_s = first_s
    while True:
        yield wait_s * jitter.uniform(1, 1.5)
        wait_s = min(longest_s, 2 * wait_s)


def retry_after_s(header: str | None, default_s: float) -> float:
    """The wait that a Retry-After header asks for in seconds, up to an hour."""
    return min(3600, int(header)) if header and header.isdecimal() and len(header) < 10 else default_s


class PerSecond:
    """Lets so many things through in each second, so that a flood of bad input causes no flood of answers."""

    def __init__(self, limit: int) -> None:
        self._limit, self._second, self._count = limit, 0, 0

    def allows(self, now_us: int) -> bool:
        second = now_us // SECOND
        self._second, self._count = second, self._count + 1 if second == self._second else 1
        return self._count <= self._limit
