"""Machines, processes and the course of one run: first a time of faults, then calm until all is settled."""

import asyncio
import collections
import contextlib
import random
from pathlib import Path
from typing import NamedTuple

from agent.core.errors import OtaError
from agent.core.state import KEPT_UNCONFIRMED
from agent.core.times import SECOND
from agent.daemon.position import Position
from agent.daemon.startup import StartFlags
from agent.executor.journal import ExecutorJournal
from agent.executor.main import serve
from agent.executor.service import AccountService, ServedPosition
from agent.journal.store import SqliteJournal
from agent.output.trades import trades_in
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside, first_of
from agent.venues.base import Quote, Reconnect, UnknownSymbol
from tests.simulation.broker import Broker
from tests.simulation.market import REQUEST_LIFETIME_S, Access, Market
from tests.simulation.owner import EXECUTOR_FAULTS, JOURNAL_FAULTS, Owner
from tests.support.simulation import EPOCH_US, Crash, Mortal

FAULTY_S, LONGEST_CALM_S = 100, 1500
# Each run has only some kinds of fault, so that rare pairs meet often and no fault hides the others.
MACHINERY = {
    "crash": ["crash"],
    "broker": ["outage", "lost acknowledgement", "repeat"],
    "requests": ["throttled", "lost request", "lost reply", "not found yet", "slow exchange", "partial"],
    "feed": ["feed gap"],
    "orders": ["lagging figures", "failed look-ups", "late request"],
    "balances": ["lagging balance", "odd balance", "rate limit"],
    "starts": ["unknown pair"],
}
MARKET = ["thin book", "one-sided book", "halt", "gap", "coarse prices", "fee in coin"]


class Refused(NamedTuple):
    """A start that was refused."""

    cause: str
    had_begun: bool


class Machine:
    """Its system clock can be wrong, and its steady clock cannot."""

    def __init__(self, world):
        self.world, self.error_us = world, 0

    def new_clock(self):
        return SystemClock(lambda: self.world.now_us() + self.error_us, lambda: self.world.now_us() - EPOCH_US)


class Life(Mortal):
    """One run of one process. To the agent, it is all that the daemon takes from the world."""

    def __init__(self, world, machine, hidden_by_old_rules):
        super().__init__(world)
        self.hidden_by_old_rules = hidden_by_old_rules
        self.clock, self.connect = machine.new_clock(), world.broker.connector(self)
        self.stop = asyncio.Event()  # SIGTERM
        self.states = []  # the agent's states that the broker has handed to this process

    async def listen(self, market, listener):
        self.clock.expect_witness()
        if self.world.happens("unknown pair", 0.3):
            listener.on_feed_lost(UnknownSymbol(market.venue, market.symbol, "unknown pair"))
        self.world.listeners[listener] = self.clock
        try:
            await self.ask_the_time()
        finally:
            del self.world.listeners[listener]

    async def ask_the_time(self):
        while True:
            await asyncio.sleep(2)
            if self.clock.doubted_us:
                self.clock.witness(self.world.now_us())


class Service:
    """A process that is started again whenever it ends, until it is stopped. Each start reads `config` anew."""

    def __init__(self, world, machine, config):
        self.world, self.machine, self.config = world, machine, config
        self.life, self._wanted = None, asyncio.Event()
        self.has_begun = False  # it has got through a start with its present journal
        self.refusals, self.on_refusal = [], lambda service, problem: None

    def start(self):
        self._wanted.set()

    async def stop(self, gracefully=False):
        self._wanted.clear()
        if self.life:
            (self.life.stop if gracefully else self.life.dead).set()
        while self.life:
            await asyncio.sleep(0.01)

    async def supervise(self):
        world = self.world
        while True:
            await self._wanted.wait()
            self.life = life = Life(world, self.machine, self.HIDDEN_BY_OLD_RULES)
            try:
                with contextlib.suppress(Crash):
                    await first_of(self.process(life), life.dead.wait())
            except OtaError as problem:
                self.refusals.append(Refused(str(problem), self.has_begun))
                self.on_refusal(self, str(problem))
            self.life = None
            waits_s = [0.1, 1, 3, 20 if world.faulty else 1] if life.dead.is_set() else [5]
            await asyncio.sleep(world.random.choice(waits_s))


class Agent(Service):
    HIDDEN_BY_OLD_RULES = ("/status", "/state")  # the access rules of version 0.1.0 keep these from it, in silence
    flags, position = StartFlags(), None

    async def process(self, life):
        position = Position(self.config, flags=self.flags)
        with position:
            self.position, self.has_begun = position, position.journal.state.orders_given > 0
            life.watch(position.journal._db)
            await position.run(life, life.stop)

    @property
    def settled(self):
        journal = self.position.journal
        unreported = self.world.every_report_must_arrive and journal.state.unconfirmed
        return not (journal.state.horizons or journal.first_unsent() or unreported)

    def trades(self):
        with contextlib.closing(SqliteJournal(self.config.agent.journal_path, read_only=True)) as journal:
            return trades_in(journal.orders_and_fills())

    def results(self):
        path = self.config.agent.journal_path
        if not path.exists():
            return []
        with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
            return journal.results()


class Executor(Service):
    HIDDEN_BY_OLD_RULES = ("/executor", "/state")
    ACCESS, live = Access, True

    async def process(self, life):
        with contextlib.closing(ExecutorJournal(self.config.agent.executor_journal_path)) as journal:
            life.watch(journal._db)
            if self.live:
                position = ServedPosition(self.config, life.connect, journal=journal)
                account = AccountService([position], life.clock, self.ACCESS(life, self.machine))
                async with alongside(self._note_a_start(life)):
                    await account.check(position.is_under_way())
                    return await account.run(life.stop)
            life.clock.witness(self.world.now_us())
            async with alongside(life.ask_the_time()):
                await serve(self.config, journal, life.clock, life.connect, None, asyncio.Event(), refuse_rivals=True)

    async def _note_a_start(self, life):
        while not any(sent.life is life for sent in self.world.market.sent[-5:]):
            await asyncio.sleep(1)
        self.has_begun = True
        await asyncio.Event().wait()

    @property
    def settled(self):
        path = self.config.agent.executor_journal_path
        if not (self.life and path.exists()):
            return False
        with contextlib.closing(ExecutorJournal(path, read_only=True)) as journal:
            # Under the old rules it never hears that a horizon was given up, and holds that one's orders unsent.
            # So it does those of a journal that was lost in a pause, which no other journal may lift.
            faults = set(self.world.faults)
            may_hold = self.world.broker.old_rules or ("pause" in faults and faults & JOURNAL_FAULTS)
            return all(record.stage == "queued" and may_hold for record in journal.unfinished())


class World:
    PARTS, faulty_s = (Market, Owner, Agent, Executor), FAULTY_S

    def __init__(self, seed, folder, only=None):
        """`only` names the kinds of fault, where the seed should not choose them."""
        self.random = draw = random.Random(seed)
        self.folder, self.faulty, self.faults = Path(folder), True, collections.Counter()
        self.points, self.crash_at = 0, None
        chosen, (market, owner, agent, executor) = self._choose_faults(), self.PARTS
        self.possible = set(chosen if only is None else only)
        self.crash_chance = 0.005 if "crash" in self.possible else 0
        # Where both sides may run without their journals, only the broker's memory can tell of earlier trades. So it
        # must keep that, and let it be read. The manual says so under "What is not protected".
        self._broker_is_needed = bool(self.possible & JOURNAL_FAULTS and self.possible & EXECUTOR_FAULTS)
        old_rules = draw.random() < 0.2 and not self._broker_is_needed
        self.broker, self.market = Broker(self, old_rules), market(self)
        self.listeners, self.quoting, self._feed_back_us = {}, True, 0
        self.owner = owner = owner(self)
        self.broker.old_rules &= "balance" not in owner.settings.job  # they hide the agent's question for it
        machine = Machine(self)
        self.agent = agent(self, machine, owner.config("agent"))
        self.executor = executor(self, machine if owner.one_machine else Machine(self), owner.config("executor"))
        self.second_agent = agent(self, Machine(self), owner.config("elsewhere"))
        self.second_executor = executor(self, Machine(self), owner.config("elsewhere"))

    def _choose_faults(self):
        draw = self.random
        chosen = [fault for faults in MACHINERY.values() if draw.random() < 0.5 for fault in faults]
        chosen += draw.sample(MARKET, draw.choice([0, 1, 2]))
        return chosen + draw.sample(Owner.FAULTS, draw.choice([0, 1, 2, 3]))

    def now_us(self):
        """The true time."""
        return EPOCH_US + round(self._loop.time() * SECOND)

    @property
    def every_report_must_arrive(self):
        """Otherwise a horizon may rightly stay unconfirmed: the agent did not wait, or could not ask again."""
        asks = all(each.settlement == "confirmed" and each.repeats for each in self.owner.history)
        events = (heard.body for heard in self.broker.heard["events"])
        unconfirmed = {event["horizon_start"] for event in events if event["outcome"] == "unconfirmed"}
        remembers = len(unconfirmed) <= KEPT_UNCONFIRMED and not set(self.faults) & JOURNAL_FAULTS
        return asks and remembers and not self.broker.old_rules

    def happens(self, fault, chance):
        if happened := self.faulty and fault in self.possible and self.random.random() < chance:
            self.faults[fault] += 1
        return happened

    def _quote(self):
        if self.happens("feed gap", 0.02):
            self._feed_back_us = self.now_us() + self.random.randint(1, 40) * SECOND
            for listener in list(self.listeners):
                with contextlib.suppress(Crash):
                    listener.on_feed_lost(Reconnect("gone"))
        bid, ask = self.market.top
        if self.quoting and bid and ask and not self.market.halted and self.now_us() >= self._feed_back_us:
            for listener, clock in list(self.listeners.items()):
                now_us = clock.now_us()
                clock.witness(self.now_us())
                with contextlib.suppress(Crash):
                    listener.on_quote(Quote(float(bid), float(ask), self.now_us()), now_us)

    async def _break_the_broker(self):
        while self.faulty:
            await asyncio.sleep(1)
            if self.happens("outage", 0.03):
                self.broker.stop(forget=not self._broker_is_needed and self.random.random() < 0.5)
                await asyncio.sleep(self.random.uniform(0.5, 8))
                self.broker.up = True

    async def run(self):
        self._loop = asyncio.get_running_loop()
        services = [self.agent, self.executor, self.second_agent, self.second_executor]
        async with alongside(self.market.run(self._quote), *(service.supervise() for service in services)):
            self._loop.call_later(self.faulty_s, setattr, self, "faulty", False)
            await asyncio.gather(self.owner.run(), self._break_the_broker())
            await self._wind_down()
            for service in services:
                await service.stop()
        self.results = self.agent.results()

    async def _wind_down(self):
        await asyncio.sleep(22)  # by then every process is running again
        self.owner.command("resume")
        await asyncio.sleep(5)
        self.quoting = False  # so that no further horizon opens
        for _ in range(LONGEST_CALM_S // 5):
            await asyncio.sleep(5)
            await self.owner.heed_alerts()
            if self.agent.settled and self.executor.settled:
                return await asyncio.sleep(REQUEST_LIFETIME_S)  # for a request that is still on its way
        raise AssertionError(f"it never settled: {self.agent.position.journal.state}, {self.executor.refusals[-1:]}")
