"""Three positions on one key, whose owner restores backups, loses both journals and trades by hand."""

import asyncio
import collections
import contextlib
import itertools
import random
import shutil
from datetime import UTC
from decimal import Decimal
from pathlib import Path

from agent.core.times import SECOND, iso, parse_time
from agent.daemon.startup import StartFlags
from agent.executor.exchange import OrderRequest
from agent.executor.journal import ExecutorJournal
from agent.executor.service import AccountService, ServedPosition
from agent.journal.store import SqliteJournal
from agent.plumbing.tasks import alongside
from agent.reports.period import Period
from agent.reports.records import read_records
from agent.reports.statement import make_statement
from tests.simulation.broker import Broker
from tests.simulation.market import LIST_LAG_S, REQUEST_LIFETIME_S, Access, Market
from tests.simulation.owner import KEEP, STRATEGIES
from tests.simulation.world import MACHINERY, Agent, Machine, Service, World
from tests.support import config
from tests.support.simulation import EPOCH_US

FAULTY_S, LONGEST_CALM_S = 70, 900
RESTORES = {"agent restored": [True, False], "executor restored": [False, True], "both restored": [True, True]}
OWNERS_FAULTS = [*RESTORES, "both lost", "trade by hand"]
# The symbol, side and quantity of each. The third shares a market or a balance with another.
JOBS = [("BTC/USD", "sell", 1), ("ETH/USD", "buy", 500)]
THIRD_JOBS = [("BTC/USD", "sell", 3), ("BTC/USD", "buy", 120), ("BTC/USD", "sell", "balance"), ("ETH/USD", "sell", 2)]


class Executor(Service):
    HIDDEN_BY_OLD_RULES = ()

    async def process(self, life):
        with contextlib.ExitStack() as stack:
            positions = [ServedPosition(each, life.connect) for each in self.config]
            for position in positions:
                stack.callback(position.close)
                life.watch(position.open()._db)
            account = AccountService(positions, life.clock, Access(life, self.machine))
            await account.check(any(position.is_under_way() for position in positions))
            await account.run(asyncio.Event())


def _has_opened(settings):
    if not (path := settings.agent.journal_path).exists():
        return False
    with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
        return journal.state.used_until_us is not None


class SharedKeyWorld(World):
    def __init__(self, seed, folder, only=None):
        self.random = draw = random.Random(seed)
        self.folder, self.faulty, self.faults = Path(folder), True, collections.Counter()
        self.points, self.crash_at = 0, None
        chosen = [fault for faults in MACHINERY.values() if draw.random() < 0.3 for fault in faults]
        self.possible = set(chosen + draw.sample(OWNERS_FAULTS, draw.choice([1, 2, 3])) if only is None else only)
        self.crash_chance, self._broker_is_needed = 0.003 * ("crash" in self.possible), False
        self.broker, self.market = Broker(self, old_rules=False), Market(self)
        self.listeners, self.quoting, self._feed_back_us = {}, True, 0
        self.configs = [self._config(f"p{n}", *job) for n, job in enumerate([*JOBS, draw.choice(THIRD_JOBS)])]
        self.market.agents, machine = [each.agent.id for each in self.configs], Machine(self)
        self.agents = [Agent(self, machine, each) for each in self.configs]
        self.executor = Executor(self, machine, self.configs)
        self.services, self.backups = [*self.agents, self.executor], []
        self.begun_anew = set()  # the positions whose journal was lost, or went back to before its first horizon

    def _config(self, name, symbol, side, quantity):
        draw, size = self.random, 10 if quantity == "balance" else quantity
        lines = [
            f'agent.id = "{name}"; agent.state_dir = "{self.folder / "state"}"; agent.checkpoint_every = "4s"',
            f'market.symbol = "{symbol}"; market.lot_size = 0.00001; position.side = "{side}"',
            f'position.quantity = "{quantity}"; position.min_order = {Decimal("0.1") * size}',
            f"position.keep = {KEEP['BTC']}" if quantity == "balance" else "",
            f'executor.max_quantity = {100 * size}; strategy.name = "{draw.choice(STRATEGIES)}"',
            'bounds.method = "relative"; bounds.low = 0.98; bounds.high = 1.02; orders.give_up_after = "15m"',
            f'orders.settlement = "{draw.choice(["confirmed"] * 4 + ["assumed"])}"',
            f'horizon.length = "{draw.choice([25, 40, 90])}s"; horizon.repeat = {str(draw.random() < 0.85).lower()}',
            f"horizon.start = {iso(EPOCH_US)}" if draw.random() < 0.3 else "",
        ]
        return config("; ".join(lines))

    async def run(self):
        self._loop = asyncio.get_running_loop()
        if self.configs[2].position.from_balance:
            self.market.set_balance("BTC", KEEP["BTC"] + Decimal(12))
        async with alongside(self.market.run(self._quote), *(service.supervise() for service in self.services)):
            self._loop.call_later(FAULTY_S, setattr, self, "faulty", False)
            for service in self.services:
                service.on_refusal = self._heed
                service.start()
            await asyncio.gather(self._look_after_journals(), self._trade_by_hand(), self._break_the_broker())
            await self._wind_down()
            for service in self.services:
                await service.stop()
        self.records = [read_records(each) for each in self.configs]
        self.agents_own = [agent.trades() for agent in self.agents]
        self.statements = [
            make_statement(each, records, Period(UTC)) for each, records in zip(self.configs, self.records, strict=True)
        ]

    def _heed(self, service, problem):
        if "--take-over" in problem:
            service.flags = StartFlags(take_over=True)
            if f"ota/live/{service.config.agent.id}/executor" not in self.broker.retained:
                self.begun_anew.add(service.config.agent.id)  # it cannot know that an executor would hand it the trades

    async def _look_after_journals(self):
        """Backups are made while all is running, as a snapshot of the disk would be."""
        while self.faulty:
            await asyncio.sleep(self.random.uniform(2, 12))
            shutil.copytree(self.folder / "state", backup := self.folder / f"backup{len(self.backups)}")
            self.backups.append(backup)
            for fault in [*RESTORES, "both lost"]:
                if self.happens(fault, 0.2):
                    backup = None if fault == "both lost" else self.random.choice(self.backups)
                    await self._put_back(backup, *RESTORES.get(fault, [True, True]))
                    break

    async def _put_back(self, backup, of_agents, of_executors):
        services = [*self.agents * of_agents, *[self.executor] * of_executors]
        for service in services:
            await service.stop()
            service.flags = StartFlags()
        paths = [each.agent.journal_path for each in self.configs * of_agents]
        for path in paths + [each.agent.executor_journal_path for each in self.configs * of_executors]:
            for file in path.parent.glob(f"{path.name}*"):
                file.unlink()
            for file in backup.glob(f"{path.name}*") if backup else ():
                shutil.copy(file, path.parent)
        self.begun_anew |= {each.agent.id for each in self.configs * of_agents if not _has_opened(each)}
        if of_agents and of_executors and self.broker.up and self.random.random() < 0.6:  # as the embedded one does
            self.broker.stop(forget=True)
            self.broker.up = True
        # The manual says to wait until the requests of the executor before have arrived and are listed.
        is_slow = of_executors and self.possible & {"late request", "slow exchange", "not found yet"}
        await asyncio.sleep((is_slow and REQUEST_LIFETIME_S + LIST_LAG_S) or self.random.uniform(0.2, 8))
        for service in services:
            service.start()

    async def _trade_by_hand(self):
        while self.faulty:
            await asyncio.sleep(self.random.uniform(1, 5))
            if self.happens("trade by hand", 0.3):
                side, symbol = self.random.choice([("sell", "ETH/USD"), ("buy", "ETH/USD"), ("buy", "BTC/USD")])
                ticket = OrderRequest(None, side, Decimal("0.25"), Decimal(1 if side == "sell" else 1000))
                self.market.match(ticket, 1, True, symbol)

    async def _wind_down(self):
        await asyncio.sleep(22 if self.crash_chance else 12)  # by then every process is running again
        self.quoting = False  # so that no further horizon opens
        for _ in range(LONGEST_CALM_S // 3):
            await asyncio.sleep(3)
            since_us = self.now_us() - (REQUEST_LIFETIME_S if "late request" in self.possible else 0) * SECOND
            is_quiet = not self.market.sent or self.market.sent[-1].time_us < since_us
            if is_quiet and all(agent.settled for agent in self.agents) and self._executor_has_settled:
                return await asyncio.sleep(4)
        raise AssertionError(f"it never settled: {[each.position.journal.state.horizons for each in self.agents]}")

    @property
    def _executor_has_settled(self):
        for each in self.configs:
            if not each.agent.executor_journal_path.exists():  # it was lost, and no start has got through since
                return False
            with contextlib.closing(ExecutorJournal(each.agent.executor_journal_path, read_only=True)) as journal:
                if journal.unfinished():
                    return False
        return self.executor.life is not None

    every_report_must_arrive = False


class SharedKeyJudge:
    """What must be true of each position. It knows the account and the orders that were published."""

    def __init__(self, world):
        self.world, self.orders = world, collections.defaultdict(list)
        for heard in world.broker.heard["orders"]:
            self.orders[heard.body["id"]].append(heard.body)

    def check(self):
        world = self.world
        for number, settings in enumerate(world.configs):
            trades = [trade for trade in world.market.trades if trade.amount and self._agent(trade) == f"p{number}"]
            self.nothing_traded_twice(settings, trades)
            self.the_statement_is_the_account(world.statements[number], trades)
            self.a_backup_carried_on(world.agents[number], world.agents_own[number], world.records[number], trades)
        self.the_reserve_was_kept()
        self.the_owner_was_told_once()

    def _agent(self, trade):
        return self.orders[trade.client_id][0]["agent"]

    def nothing_traded_twice(self, settings, trades):
        assert len({trade.client_id for trade in trades}) == len(trades), "an order traded twice"
        moved, ends = collections.Counter(), {}
        for trade in trades:
            order = self.orders[trade.client_id][0]
            moved[start := parse_time(order["horizon_start"])] += trade.quantity
            ends[start] = parse_time(order["context"]["horizon_end"])
        if not settings.position.from_balance:
            assert max(moved.values(), default=0) <= settings.position.quantity, f"more was traded: {moved}"
        starts = sorted(ends)
        assert all(ends[one] <= other for one, other in itertools.pairwise(starts)), "a time traded twice"
        assert settings.horizon.repeats or len(starts) <= 1, "a single horizon was converted more than once"

    def the_statement_is_the_account(self, statement, trades):
        stated = [trade for section in statement.sections for line in section.lines for trade in line.trades]
        ours = sorted((trade.order_id, trade.coins, trade.cash, sum(trade.fees.values())) for trade in stated)
        theirs = sorted((trade.client_id, trade.amount, trade.cost, trade.fee) for trade in trades)
        assert ours == theirs, f"the statement of {statement.agent} differs by {set(ours) ^ set(theirs)}"
        for line in (line for section in statement.sections for line in section.lines if line.result):
            if line.outcome != "unconfirmed":
                assert line.result.converted == line.total.given, f"{line.result}, but {line.total}"

    def a_backup_carried_on(self, agent, own, records, trades):
        """Only the loss of both journals needs the owner, or a backup from before the first horizon."""
        settings, name = agent.config, agent.config.agent.id
        if refusals := [each.cause for each in agent.refusals if "--take-over" in each.cause]:
            assert name in self.world.begun_anew or self._has_given_up(name), f"it was refused: {refusals[-1]}"
        if refusals or name in self.world.begun_anew:
            return
        if settings.horizon.repeats and settings.orders.settlement == "confirmed":  # which asks until it has a report
            assert {trade.order_id for trade in own} == {trade.client_id for trade in trades}, (
                f"the agent {name} lacks trades"
            )
        if settings.orders.settlement == "confirmed" and not self.world.configs[2].position.from_balance:
            for result in records.results:
                assert result.outcome == "converted" or result.dust == result.unconverted, f"not converted: {result}"

    def _has_given_up(self, name):
        return any(each.body["given_up"] for each in self.world.broker.heard["state"] if each.body["agent"] == name)

    def the_reserve_was_kept(self):
        is_hidden = "lagging balance" in self.world.faults and set(self.world.faults) & set(OWNERS_FAULTS)
        if self.world.configs[2].position.from_balance and not is_hidden:
            assert all(left >= KEEP["BTC"] for trade, left in self.world.market.left_after if trade.currency == "BTC")

    def the_owner_was_told_once(self):
        """Nothing of ours is called the owner's. Positions that share a market tell of a trade there only once."""
        alerts = [heard.body["message"] for heard in self.world.broker.heard["alerts"]]
        told = sum(message.count(" of 0.25 ") for message in alerts if "has not done" in message)
        assert all(" of 0.25 " in message or "withdrawal" in message for message in alerts if "has not done" in message)
        if not set(self.world.faults) - {"trade by hand"}:
            assert told <= len(self.world.market.by_hand)
