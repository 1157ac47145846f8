"""The time that the runtime goes by."""

from typing import Protocol


class Clock(Protocol):
    def now_us(self) -> int: ...


class SimulatedClock:
    """Shows whatever it was last set to."""

    def __init__(self, time_us: int = 0) -> None:
        self.time_us = time_us

    def now_us(self) -> int:
        return self.time_us
