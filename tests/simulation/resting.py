"""A position whose orders rest. Its owner strikes while one is in the book, and its runs are short."""

import asyncio
import shutil
from dataclasses import dataclass

from agent.core.times import MINUTE, NEVER, SECOND, parse_time
from agent.daemon.startup import StartFlags
from agent.plumbing.tasks import first_of
from agent.reports.records import read_records
from tests.simulation.book import BookAccess, BookMarket
from tests.simulation.market import LIST_LAG_S, REQUEST_LIFETIME_S
from tests.simulation.owner import QUANTITIES, Owner, Settings
from tests.simulation.world import LONGEST_CALM_S, MACHINERY, MARKET, Agent, Executor, World

# None of these is an outage, so with only these every promise holds.
ORDINARY = ["cancel races a fill", "lingering hold", "would cross", "own order", "fee in coin"]
SLOW_CANCELS = ["lost cancel", "ignored cancel", "queued cancel", "short rate limit"]
JOBS = [""] * 5 + ["rate", "rate", "balance", "balance", "balance and rate", "fee included"]
LARGE = 20  # coins, of which the exchange's smallest order is less than a ten-thousandth
MOST_STEPS = 40  # from one order's arrival in the book to the next one's
START_US = 2 * SECOND  # that a process needs to connect


@dataclass
class Run:
    """One run of a process."""

    service: object
    began_us: int
    ended_us: int = NEVER
    was_graceful: bool = False


class Watched:
    """A service whose runs the world keeps, and whose kill may be that of the whole machine."""

    not_before_us = 0

    async def process(self, life):
        world = self.world
        if (wait_us := self.not_before_us - world.now_us()) > 0:
            await first_of(asyncio.sleep(wait_us / SECOND), life.stop.wait())
            if life.stop.is_set():
                return
        world.runs.append(run := Run(self, world.now_us()))
        try:
            await super().process(life)
        finally:
            run.ended_us, run.was_graceful = world.now_us(), life.stop.is_set() and not life.dead.is_set()
            if life.dead.is_set() and world.kills_both and world.points >= world.crash_at:
                world.kills_both = False
                for other in filter(None, (world.agent.life, world.executor.life)):
                    other.dead.set()


class RestingAgent(Watched, Agent):
    pass


class RestingExecutor(Watched, Executor):
    ACCESS = BookAccess


class RestingOwner(Owner):
    FAULTS = (
        *("pause", "finish", "abandon", "stop agent", "stop executor", "stop both", "kill one", "kill both"),
        *("old agent journal", "old executor journal", "lost agent journal", "lost executor journal"),
        *("second daemon", "second executor", "config edit", "wrong clock", "clock drift"),
        *("withdrawal", "withdrawal above the reserve", "coins on hold", "own order"),
    )

    def __init__(self, world):
        super().__init__(world)
        draw, self.one_machine = world.random, True
        world.possible &= world.chosen
        job = draw.choice(JOBS)
        side = "buy" if job == "fee included" else draw.choice(["sell", "buy"])
        is_large = (job, side) == ("", "sell") and draw.random() < 0.3
        length_s, rest_for_s = draw.choice([(28, 5)] if "rate" in job else [(16, 3), (20, 6), (24, 9)])
        self.settings = Settings(
            side,
            LARGE if is_large else QUANTITIES[side][0],
            draw.choice(["guarded"] * 4 + ["one-way", "one-max"]),
            "confirmed",
            start=draw.random() < 0.3,
            length_s=length_s,
            end_us=None,
            repeat=draw.random() < 0.3,
            patient=draw.random() < 0.7,
            job=job,
            hasty=draw.random() < 0.7,
            has_min_order=not is_large,
            rest_for_s=rest_for_s,
        )
        self.history, self.stops, self._backups = [self.settings], [], []

    async def _while(self, most_s):
        await super()._while(most_s / 4)

    async def _be_paid(self):
        if self.settings.repeats:
            await super()._be_paid()

    async def _repeat(self, fault):
        world, act = self.world, getattr(self, "_" + fault.replace(" ", "_"))
        while world.faulty:
            await asyncio.sleep(world.random.uniform(0.3, 1.5))
            is_late = fault == "abandon" and world.now_us() >= world.deadline_us
            if world.happens(fault, 0.15 if world.market.ours or is_late else 0.02):
                await act()

    async def _stop(self, *services):
        began_us, lives = self.world.now_us(), [service.life for service in services]
        for service in services:
            await service.stop(gracefully=True)
        await self._while(30)
        if all(life and not life.dead.is_set() for life in lives):  # a stop that a kill cuts short is none
            self.stops.append((began_us, self.world.now_us()))
        for service in services:
            service.start()

    async def _stop_agent(self):
        await self._stop(self.world.agent)

    async def _stop_executor(self):
        await self._stop(self.world.executor)

    async def _stop_both(self):
        await self._stop(*self.world.random.sample([self.world.agent, self.world.executor], 2))

    async def _kill_one(self, both=False):
        world = self.world
        world.crash_at, world.kills_both = world.points + world.random.randint(1, MOST_STEPS), both
        await asyncio.sleep(4)

    async def _kill_both(self):
        await self._kill_one(both=True)

    async def _restore(self, service, path):
        """A backup is made while all is running, as a snapshot of the disk would be, and is put back later."""
        world, draw = self.world, self.world.random
        self._backups.append(backup := world.folder / f"backup{len(self._backups)}")
        backup.mkdir()
        for file in path.parent.glob(f"{path.name}*"):
            shutil.copy(file, backup)
        await self._while(24)
        while world.faulty and not world.market.ours and draw.random() < 0.95:
            await asyncio.sleep(0.3)
        await self._replace_journal(service, path, backup)

    async def _replace_journal(self, service, path, copy=None):
        world = self.world
        await service.stop()
        service.has_begun, service.flags = False, StartFlags()
        for file in path.parent.glob(f"{path.name}*"):
            file.unlink()
        for file in copy.iterdir() if copy else ():
            shutil.copy(file, path.parent)
        await self._while(10)
        if service is world.executor and world.possible & {"late request", "slow exchange", "not found yet"}:
            # The manual says to wait until the requests of the executor before have arrived and are listed.
            service.not_before_us = world.now_us() + (REQUEST_LIFETIME_S + LIST_LAG_S) * SECOND
        service.start()

    async def _old_agent_journal(self):
        await self._restore(self.world.agent, self.world.agent.config.agent.journal_path)

    async def _old_executor_journal(self):
        await self._restore(self.world.executor, self.world.executor.config.agent.executor_journal_path)

    async def _config_edit(self):
        """Resting is switched off, or its time or the strategy is changed, for one process after the other."""
        world, draw = self.world, self.world.random
        edits = [{"rest_for_s": 0}, {"rest_for_s": draw.choice([2, 7])}, {"strategy": "one-way"}]
        self.settings = self.settings._replace(**draw.choice(edits))
        self.history.append(self.settings)
        for service in draw.sample([world.agent, world.executor], 2):
            await service.stop(gracefully=draw.random() < 0.5)
            service.config = self.config("agent")
            service.start()
            await self._while(5)

    async def _own_order(self):
        if len(self.world.market.by_hand) < 2:
            self.world.market.rest_by_hand(self.world.random.choice(["sell", "buy"]))


class RestingWorld(World):
    PARTS = BookMarket, RestingOwner, RestingAgent, RestingExecutor

    def __init__(self, seed, folder, only=None, kill_after=None):
        """`kill_after` is a number of steps from the first order's arrival in the book, and whether both are killed."""
        self.times_of_faults, self.runs, self.kills_both, self._is_ending = [], [], False, False
        self._only, self._kill_after, self._loop = only, kill_after, None
        super().__init__(seed, folder, only)
        self.faulty_s = self.owner.settings.length_s + 6
        self.broker.old_rules &= only is None and self.random.random() < 0.2

    def _choose_faults(self):
        draw = self.random
        chosen = [fault for fault in ORDINARY if draw.random() < 0.5]
        if draw.random() < 0.8:
            chosen += [fault for fault in SLOW_CANCELS if draw.random() < 0.3]
            chosen += draw.sample(RestingOwner.FAULTS, draw.choice([0, 1, 1, 2, 3]))
            if draw.random() < 0.6:
                chosen += [fault for faults in MACHINERY.values() if draw.random() < 0.3 for fault in faults]
                chosen += draw.sample(MARKET, draw.choice([0, 0, 1]))
        self.chosen = set(chosen if self._only is None else self._only)
        return chosen

    def happens(self, fault, chance):
        if (happened := super().happens(fault, chance)) and self._loop:
            self.times_of_faults.append((self.now_us(), fault))
        return happened

    @property
    def deadline_us(self):
        """The latest that the agent has named."""
        deadlines = (heard.body["deadline"] for heard in reversed(self.broker.heard["state"]))
        return parse_time(deadline) if (deadline := next(filter(None, deadlines), None)) else NEVER

    def was_running(self, service, since_us, until_us):
        """Whether one run of it had got through its start by then, and lasted so long unless it was told to stop."""
        runs = (run for run in self.runs if run.service is service and run.began_us <= since_us - START_US)
        return any(run.ended_us >= (since_us if run.was_graceful else until_us) for run in runs)

    def note_offer(self):
        if self._kill_after:
            (steps, self.kills_both), self._kill_after = self._kill_after, None
            self.crash_at = self.points + steps

    def _quote(self):
        if self._is_ending and self.quoting:  # so that no further horizon opens
            self.quoting = 0 < self.deadline_us - self.now_us() <= MINUTE
        super()._quote()

    async def run(self):
        await super().run()
        self.records = read_records(self.agent.config)

    async def _wind_down(self):
        self.crash_at, self.kills_both = None, False
        calm_us = self.now_us()
        while not {self.agent, self.executor} <= {run.service for run in self.runs if run.ended_us > calm_us}:
            await asyncio.sleep(1)
        self._is_ending = True
        for _ in range(LONGEST_CALM_S):
            states = self.broker.heard["state"]
            if states and states[-1].body["paused"]:
                self.owner.command("resume")
            await asyncio.sleep(1)
            if not self.quoting and self._has_settled:
                return
        raise AssertionError(f"it never settled: {self.agent.position.journal.state}, {self.executor.refusals[-1:]}")

    @property
    def _has_settled(self):
        late_s = REQUEST_LIFETIME_S if "late request" in self.faults else 8 if "slow exchange" in self.faults else 1
        is_quiet = not self.market.sent or self.market.sent[-1].time_us < self.now_us() - late_s * SECOND
        return is_quiet and self.agent.settled and self.executor.settled
