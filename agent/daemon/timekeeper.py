"""Watches the clock for all the positions of a process, and meets a deadline that several share in one go."""

import asyncio
import gc
from collections.abc import Callable
from dataclasses import dataclass

from agent.core.times import NEVER, SECOND
from agent.journal.group import GroupCommit
from agent.plumbing.clock import Clock

POLL_S = 0.25  # the clock is read this often, since a long sleep would not notice a step or a suspension
TURN_S = 2.0  # in a rush, the orders that are stored by then go out before more are made
LOOPS_TO_SEND = 4  # turns of the event loop, from waking a link to the write on its socket


@dataclass(slots=True)
class _Rest:
    due_us: int
    act: Callable[[], None]
    over: asyncio.Future[None]
    timer: asyncio.TimerHandle


class Timekeeper:
    """When several positions fall due together, there is a *rush*: their orders are stored as a group and sent, and
    only then does anything else happen to them, such as the opening of their next horizons."""

    def __init__(self, clock: Clock, group: GroupCommit) -> None:
        self.clock, self._group = clock, group
        self._resting: dict[object, _Rest] = {}
        self.due_us = NEVER  # nobody is due before this, and there is no rush before it
        self._timer: asyncio.TimerHandle | None = None
        self.rush: asyncio.Task[None] | None = None

    async def rest(self, who: object, seconds: float, due_us: int, act: Callable[[], None]) -> None:
        """Returns after `seconds`, or at `due_us`. In a rush, `act` has been called by then. It must not raise."""
        loop = asyncio.get_running_loop()
        over = loop.create_future()
        rest = self._resting[who] = _Rest(due_us, act, over, loop.call_later(seconds, _end, over))
        if due_us < self.due_us or self._timer is None:
            self.due_us = min(due_us, self.due_us)
            self._set_timer()
        try:
            await over
        finally:
            rest.timer.cancel()
            self._resting.pop(who, None)

    def stir(self, who: object) -> None:
        """Something has happened to it, so its rest ends within `POLL_S`."""
        loop = asyncio.get_running_loop()
        if (rest := self._resting.get(who)) and rest.timer.when() > loop.time() + POLL_S:
            rest.timer.cancel()
            rest.timer = loop.call_later(POLL_S, _end, rest.over)

    def look(self) -> asyncio.Task[None] | None:
        """Wakes whoever is due. It gives the rush, if there is one."""
        if self.rush is None and self.clock.now_us() >= self.due_us:
            due = self._take_due()
            if len(due) > 1:
                self.due_us, self.rush = -NEVER, asyncio.create_task(self._meet(due))
            else:
                self._release(due)
        return self.rush

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        wait_s = POLL_S if self.rush else min(POLL_S, max(0.001, (self.due_us - self.clock.now_us()) / SECOND))
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self.look()
        if self._resting:
            self._set_timer()

    def _take_due(self) -> list[_Rest]:
        now_us = self.clock.now_us()
        due = [self._resting.pop(who) for who, rest in list(self._resting.items()) if rest.due_us <= now_us]
        for rest in due:
            rest.timer.cancel()
        return due

    def _release(self, rests: list[_Rest]) -> None:
        for rest in rests:
            _end(rest.over)
        self.due_us = min((rest.due_us for rest in self._resting.values()), default=NEVER)

    async def _meet(self, due: list[_Rest]) -> None:
        """Those that fall due meanwhile join in. Each acts once, so a rush always ends."""
        now_s, done = asyncio.get_running_loop().time, 0
        was_collecting = gc.isenabled()
        gc.disable()  # a full collection takes about half as long as the rush
        try:
            while done < len(due):
                until_s = now_s() + TURN_S
                with self._group.gathering():
                    while done < len(due) and now_s() < until_s:
                        if not due[done].over.done():
                            due[done].act()
                        done += 1
                for _ in range(LOOPS_TO_SEND):
                    await asyncio.sleep(0)
                due += self._take_due()
        finally:
            if was_collecting:
                gc.enable()
            self.rush = None
            self._release(due)
            self._set_timer()


def _end(over: asyncio.Future[None]) -> None:
    if not over.done():
        over.set_result(None)
