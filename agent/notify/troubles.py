"""Decides when a fault that lasts is worth a message, and when it is really over."""

from collections.abc import Collection, Iterator, Mapping
from typing import Literal, NamedTuple

import msgspec

from agent.core.times import HOUR, SECOND

STEADY_US = 30 * SECOND  # a fault that has stayed away for this long is over
RELAPSE_US = HOUR  # one that is back within this time is flapping, and must then stay away for as long


class Fault(NamedTuple):
    title: str
    text: str
    patience_us: int = 0  # in all, however often it comes and goes


class Trouble(msgspec.Struct):
    """A fault that has been told of."""

    title: str
    text: str
    since_us: int
    is_flapping: bool = False
    gone_us: int | None = None  # since when the fault has stayed away
    is_over: bool = False  # it is then kept only to know a relapse


class Change(NamedTuple):
    kind: Literal["began", "ended", "moved"]  # the last needs storing, and no message
    key: str
    trouble: Trouble


class _Brewing(NamedTuple):
    since_us: int
    last_us: int
    lasted_us: int


class Troubles:
    def __init__(self, told: dict[str, Trouble]) -> None:
        """`told` is changed in place, and is all that needs to outlast a restart."""
        self._told = told
        self._brewing: dict[str, _Brewing] = {}
        self._looked_us: int | None = None
        self._first_look_us: int | None = None

    def look(self, faults: Mapping[str, Fault], unknown: Collection[str], now_us: int) -> Iterator[Change]:
        """`faults` are those that are there now. Of the keys in `unknown` it cannot be said, so none of them ends."""
        step_us = min(max(0, now_us - (self._looked_us or now_us)), 5 * SECOND)  # a step of the clock is no long fault
        self._looked_us = now_us
        self._first_look_us = min(now_us, self._first_look_us or now_us)
        for key, fault in faults.items():
            if change := self._present(key, fault, step_us, now_us):
                yield change
        for key in [key for key in self._brewing if now_us - self._brewing[key].last_us >= STEADY_US]:
            del self._brewing[key]
        for key in [key for key in self._told if key not in faults]:
            if change := self._absent(key, key in unknown, now_us):
                yield change

    def withdraw(self, keys: Collection[str]) -> None:
        """For faults that are still there, and that something worse has overtaken. Nobody is told of their end."""
        for key in keys:
            self._brewing.pop(key, None)
            if (trouble := self._told.get(key)) and trouble.gone_us is None:
                del self._told[key]

    def _present(self, key: str, fault: Fault, step_us: int, now_us: int) -> Change | None:
        if (told := self._told.get(key)) and not told.is_over:
            was_gone, told.gone_us = told.gone_us is not None, None
            return Change("moved", key, told) if was_gone else None
        before = self._brewing.get(key, _Brewing(now_us, now_us, -step_us))
        self._brewing[key] = brewing = _Brewing(before.since_us, now_us, before.lasted_us + step_us)
        if brewing.lasted_us < fault.patience_us:
            return None
        del self._brewing[key]
        self._told[key] = trouble = Trouble(fault.title, fault.text, brewing.since_us, is_flapping=told is not None)
        return Change("began", key, trouble)

    def _absent(self, key: str, is_unknown: bool, now_us: int) -> Change | None:
        """The time during which the daemon was down does not count, since nobody was looking."""
        trouble = self._told[key]
        if trouble.is_over:
            if now_us - (trouble.gone_us or 0) < RELAPSE_US:
                return None
            del self._told[key]
            return Change("moved", key, trouble)
        if is_unknown:
            return None
        if trouble.gone_us is None:
            trouble.gone_us = now_us
            return Change("moved", key, trouble)
        watched_us = now_us - max(trouble.gone_us, self._first_look_us or 0)
        if watched_us < (RELAPSE_US if trouble.is_flapping else STEADY_US):
            return None
        trouble.is_over = True
        return Change("ended", key, trouble)
