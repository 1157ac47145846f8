"""The time that the runtime goes by."""

import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from typing import Protocol

import structlog

from agent.core.times import SECOND, format_duration

STEP_US = SECOND  # a smaller change of the system clock is simply followed
AGREE_US = 5 * SECOND  # a witness this near to a clock confirms it
VERDICT_US = 30 * SECOND  # how long a witness is waited for
SECOND_OPINION_US = SECOND  # a witness that agrees with no clock of ours must say the same again this much later


class Clock(Protocol):
    """A source of the time, in microseconds of UTC."""

    def now_us(self) -> int: ...


class SimulatedClock:
    """A clock that shows whatever it was last set to."""

    def __init__(self, time_us: int = 0) -> None:
        self.time_us = time_us

    def now_us(self) -> int:
        return self.time_us


def header_time_s(header: str | None) -> int | None:
    """The time that an HTTP header such as Date gives, in whole seconds, or None if it cannot be read."""
    try:
        moment = parsedate_to_datetime(header or "")
    except (ValueError, OverflowError):
        return None
    return int(moment.timestamp()) if moment.tzinfo else None


def header_time_us(header: str | None) -> int | None:
    """The best guess at the time of such a header, which is the middle of its second."""
    time_s = header_time_s(header)
    return None if time_s is None else time_s * SECOND + SECOND // 2


def _wall_us() -> int:
    return time.time_ns() // 1000


def steady_us() -> int:
    """A clock that cannot be set. On Linux it also counts the time spent suspended."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1000
    return time.monotonic_ns() // 1000


class WallClock:
    """The system clock as it is, for a command that decides nothing by it."""

    def now_us(self) -> int:
        return _wall_us()


class SystemClock:
    """UTC by the system clock, with the exchange as a second witness after a start and after every step.

    At a start, nothing irreversible may be done until the clock is `settled`. After a step, time goes on as it was
    until the exchange has said which is right, so a running daemon still meets its deadline. If no witness comes, the
    system clock is followed with an alert, but never backwards, since that could make it miss the deadline.

    Each clock is held as its offset from the steady clock.
    """

    def __init__(self, wall_us: Callable[[], int] = _wall_us, steady_us: Callable[[], int] = steady_us) -> None:
        self._wall_us, self.steady_us = wall_us, steady_us
        self._offset_us = self._system_us = wall_us() - steady_us()  # the one that we go by, and the system's
        self._follows_system = True
        self._asked_us: int | None = None  # since when a witness has been waited for
        self._dissent: tuple[int, int] | None = None  # when a witness agreed with neither, and the offset that it gave
        self.settled = False  # the start is over: a witness has spoken, or has been waited for long enough
        self.witnessed = False  # the time that we go by has been confirmed
        self.corrections = 0  # how often that time has jumped
        self.alerts: list[str] = []

    def now_us(self) -> int:
        steady_us = self.steady_us()
        system_us = self._wall_us() - steady_us
        if abs(system_us - self._system_us) > STEP_US:
            self._on_step(system_us, steady_us)
        self._system_us = system_us
        if self._asked_us is not None and steady_us - self._asked_us >= VERDICT_US:
            self._go_on_alone()
        if self._follows_system:
            self._offset_us = system_us
        return steady_us + self._offset_us

    def expect_witness(self) -> None:
        """Starts the wait for the first witness, now that one can be asked."""
        if not self.settled and self._asked_us is None:
            self.corrections += not self._follows_system
            self._asked_us, self._follows_system = self.steady_us(), True

    @property
    def doubted_us(self) -> int:
        """For how long a witness has been waited for, or 0 if none is needed."""
        return 0 if self._asked_us is None else max(1, self.steady_us() - self._asked_us)

    @property
    def is_corrected(self) -> bool:
        """Whether the time that we go by is not the system's."""
        return not self._follows_system

    def witness(self, exchange_us: int) -> None:
        """Takes the time from a quote. Quotes can lag, so they are heard only while the clock is in doubt."""
        if self._asked_us is not None or not (self.witnessed and self._follows_system):
            self._hear(exchange_us, may_dissent=self._asked_us is not None or not self.witnessed)

    def witness_date(self, header: str | None) -> None:
        """Takes the time from the Date of an HTTP reply. That is heard at any time, so a drift is noticed too."""
        if (time_us := header_time_us(header)) is not None:
            self._hear(time_us, may_dissent=True)

    def _hear(self, exchange_us: int, may_dissent: bool) -> None:
        self.now_us()
        steady_us = self.steady_us()
        offset_us = exchange_us - steady_us
        from_system_us, from_ours_us = abs(offset_us - self._system_us), abs(offset_us - self._offset_us)
        if from_system_us <= min(AGREE_US, from_ours_us):
            self._confirm(self._system_us, follows_system=True)
        elif from_ours_us <= AGREE_US:
            if self._asked_us is not None:
                self._alert_wrong_clock(self._offset_us)
            self._confirm(self._offset_us, follows_system=False)
        elif may_dissent:
            self._asked_us = steady_us if self.witnessed and self._asked_us is None else self._asked_us
            self._on_dissent(steady_us, offset_us)

    def _on_step(self, system_us: int, steady_us: int) -> None:
        structlog.get_logger().warning("clock_stepped", by_s=round((system_us - self._system_us) / SECOND, 1))
        self._dissent = None
        if not self.settled:  # the old time had no more to be said for it, but time goes back only to face a witness
            self._follows_system = self._asked_us is not None or system_us > self._offset_us
            self.corrections += self._follows_system
        elif abs(system_us - self._offset_us) <= (STEP_US if self._follows_system else AGREE_US):
            self._follows_system, self._asked_us = True, None  # it has been set to the time that we go by
        else:
            self._follows_system, self._asked_us = False, steady_us

    def _on_dissent(self, steady_us: int, offset_us: int) -> None:
        """Weighs a reading that agrees with neither of our clocks. One reading could be an old frame or a cached reply.
        A second that has moved on in step with it is not."""
        if self._dissent is None or abs(offset_us - self._dissent[1]) > AGREE_US:
            self._dissent = steady_us, offset_us
            return
        waited_us, drift_us = steady_us - self._dissent[0], abs(offset_us - self._dissent[1])
        if waited_us >= SECOND_OPINION_US and 2 * drift_us <= waited_us:
            self._alert_wrong_clock(offset_us)
            self._confirm(offset_us, follows_system=False)

    def _confirm(self, offset_us: int, follows_system: bool) -> None:
        self.corrections += abs(offset_us - self._offset_us) > STEP_US
        self._offset_us, self._follows_system = offset_us, follows_system
        self._asked_us = self._dissent = None
        self.settled = self.witnessed = True

    def _go_on_alone(self) -> None:
        self._asked_us, self.settled, self.witnessed = None, True, False
        problem = f"No exchange has confirmed the time within {VERDICT_US // SECOND} s."
        if self._follows_system or self._system_us > self._offset_us:
            self.corrections += not self._follows_system
            self._follows_system = True
            self.alerts.append(f"{problem} Going by this machine's clock alone; check that it is right.")
        else:
            self.alerts.append(f"{problem} This machine's clock was set back, and that is not followed; check it.")

    def _alert_wrong_clock(self, right_us: int) -> None:
        error_us = self._system_us - right_us
        amount = format_duration(abs(error_us) // SECOND * SECOND)
        self.alerts.append(
            f"This machine's clock is {amount} {'ahead of' if error_us > 0 else 'behind'} the exchange's. "
            "Going by the exchange's time; set the clock right."
        )
