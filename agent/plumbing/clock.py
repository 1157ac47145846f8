"""The time that the runtime goes by."""

import time
from collections.abc import Callable
from typing import Protocol

import structlog

from agent.core.times import SECOND

STEP_US = SECOND  # a smaller change of the system clock is simply followed
AGREE_US = 5 * SECOND
VERDICT_US = 3 * SECOND


class Clock(Protocol):
    def now_us(self) -> int: ...


class SimulatedClock:
    """Shows whatever it was last set to."""

    def __init__(self, time_us: int = 0) -> None:
        self.time_us = time_us

    def now_us(self) -> int:
        return self.time_us


def _wall_us() -> int:
    return time.time_ns() // 1000


def _steady_us() -> int:
    """Cannot be set. On Linux it also counts the time spent suspended."""
    return (
        time.clock_gettime_ns(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic_ns()
    ) // 1000


class WallClock:
    """The system clock as it is, for a process that has no exchange's timestamps to judge a step by."""

    def now_us(self) -> int:
        return _wall_us()


class SystemClock:
    """UTC by the system clock, with the exchange's timestamps as referee when that clock is stepped.

    A step that the exchange confirms is followed, and one that it refutes is ignored. With no referee, a step forward
    is followed and a step back is not: either way the deadline cannot be missed.
    """

    def __init__(self, wall_us: Callable[[], int] = _wall_us, steady_us: Callable[[], int] = _steady_us) -> None:
        self._wall_us, self.steady_us = wall_us, steady_us
        self._offset_us = wall_us() - steady_us()
        self._stepped_to_us: int | None = None  # the system clock's offset, while we do not go by it
        self._stepped_at_us = 0
        self._refuted = False
        self._witnessed_us = -AGREE_US + steady_us()

    def now_us(self) -> int:
        steady_us = self.steady_us()
        offset_us = self._wall_us() - steady_us
        if abs(offset_us - self._offset_us) <= STEP_US:
            self._offset_us, self._stepped_to_us = offset_us, None
            return steady_us + offset_us
        if self._stepped_to_us is None or abs(offset_us - self._stepped_to_us) > STEP_US:
            self._stepped_to_us, self._stepped_at_us, self._refuted = offset_us, steady_us, False
            structlog.get_logger().warning("clock_stepped", by_s=round((offset_us - self._offset_us) / SECOND, 1))
        referee_due = (
            self._stepped_at_us - self._witnessed_us < AGREE_US and steady_us - self._stepped_at_us < VERDICT_US
        )
        if offset_us > self._offset_us and not self._refuted and not referee_due:
            self._offset_us, self._stepped_to_us = offset_us, None
        return steady_us + self._offset_us

    def witness(self, exchange_us: int) -> None:
        """The exchange says that it is now `exchange_us`."""
        self._witnessed_us = self.steady_us()
        if self._stepped_to_us is not None:
            offset_us = exchange_us - self._witnessed_us
            if abs(offset_us - self._stepped_to_us) < abs(offset_us - self._offset_us):
                self._offset_us, self._stepped_to_us = self._stepped_to_us, None
            else:
                self._refuted = True
