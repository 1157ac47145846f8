"""What the positions of one process share, so that many which wait cost little more than one."""

import asyncio
from collections.abc import Hashable

from agent.core.terms import Terms
from agent.core.times import SECOND
from agent.daemon.audience import Audience
from agent.daemon.services import feed_key
from agent.daemon.timekeeper import Timekeeper
from agent.journal.group import GroupCommit
from agent.plumbing.clock import Clock

BEST_PRICES_A_SECOND = 100  # that are stored, over all positions


class Crowd:
    def __init__(self, clock: Clock, size: int = 1) -> None:
        self.best_price_us = size * SECOND // BEST_PRICES_A_SECOND  # how long a new one may have to wait to be stored
        self.commits = GroupCommit()
        self.timekeeper = Timekeeper(clock, self.commits)
        self._audiences: dict[Hashable, Audience] = {}
        self._turn = asyncio.Lock()

    def audience(self, terms: Terms, max_jump: float) -> Audience:
        key = feed_key(terms.market), terms.buying, max_jump
        if key not in self._audiences:
            self._audiences[key] = Audience(terms.buying, max_jump, self.timekeeper, self.commits)
        return self._audiences[key]

    async def next_turn(self) -> None:
        """Before a heavy step of a start. One position goes on in each turn of the event loop, so that deadlines and
        brokers are served in between, and the memory that the step needs is not needed by all at once."""
        async with self._turn:
            await asyncio.sleep(0)

    def close(self) -> None:
        self.commits.close()
