"""How long to wait before trying again."""

import random
import re
import time
from collections.abc import Iterator

from agent.plumbing.clock import header_time_s


def backoff_s(first_s: float, longest_s: float, jitter: random.Random) -> Iterator[float]:
    """Waits that double up to a limit.

    Each wait is stretched by up to half, so that clients cut off together return apart.
    """
    wait_s = first_s
    while True:
        yield wait_s * jitter.uniform(1, 1.5)
        wait_s = min(longest_s, 2 * wait_s)


def retry_after_s(header: str | None, default_s: float, longest_s: float = 3600, now_s: float | None = None) -> float:
    """The wait that a Retry-After header asks for, in seconds or by a date. `now_s` is the server's own time."""
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", (header or "").strip()):
        return min(longest_s, float(header or 0))
    until_s = header_time_s(header)
    return default_s if until_s is None else min(longest_s, max(0, until_s - (now_s or time.time())))
