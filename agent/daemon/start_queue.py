"""The queue in which the positions of one process wait for the heavy steps of their starts."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from agent.journal.group_commit import GroupCommit

TURN_S = 0.05  # after so long, the queue lets the event loop serve deadlines, feeds and brokers
CONNECTIONS_A_TURN = 10  # one at a time is slower, and all at once leave the process with 5% more memory
T = TypeVar("T")


class StartQueue:
    """Runs steps one after another, so that the memory which a step needs is not needed by all at once. The steps of
    one turn wait for the disk together. No step begins while a deadline batch is due or under way."""

    def __init__(self, commits: GroupCommit, deadline_batch: Callable[[], asyncio.Task[None] | None]) -> None:
        self._commits, self._deadline_batch = commits, deadline_batch
        self._steps: deque[tuple[Callable[[], Any], asyncio.Future[Any], bool]] = deque()

    async def run(self, step: Callable[[], T], *, connects: bool = False) -> T:
        """Gives the step's result, or raises its error, once its commits are over. A step is not run if its caller is
        cancelled while it waits. Say `connects` if the caller goes on to connect to the broker."""
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[T] = loop.create_future()
        if not self._steps:
            loop.call_soon(self._take_turn)
        self._steps.append((step, outcome, connects))
        return await outcome

    def _take_turn(self) -> None:
        loop = asyncio.get_running_loop()
        if batch := self._deadline_batch():
            return batch.add_done_callback(lambda _: self._take_turn())
        until_s, connections = loop.time() + TURN_S, 0
        with self._commits.gathering():
            while self._steps:
                step, outcome, connects = self._steps.popleft()
                _run_step(step, outcome)
                connections += connects
                if connections >= CONNECTIONS_A_TURN or loop.time() >= until_s:
                    break
        if self._steps:
            loop.call_soon(self._take_turn)


def _run_step(step: Callable[[], T], outcome: asyncio.Future[T]) -> None:
    if not outcome.cancelled():
        try:
            outcome.set_result(step())
        except Exception as error:  # noqa: BLE001  it is raised in the task of the position that it belongs to
            outcome.set_exception(error)
