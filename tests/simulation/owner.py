"""The operator, who makes mistakes. When a start is refused, they do what the refusal tells them to."""

import asyncio
import json
import random
import shutil
from decimal import Decimal
from typing import NamedTuple

from agent.core.times import DAY, HOUR, SECOND, iso
from agent.daemon.startup import StartFlags
from tests.simulation.market import LIMITS, START
from tests.support import config
from tests.support.simulation import EPOCH_US

QUANTITIES = {"sell": [1, Decimal("0.4"), 3], "buy": [500, 120]}
JOURNAL_FAULTS = {"lost agent journal", "old agent journal", "second daemon"}
EXECUTOR_FAULTS = {"lost executor journal", "old executor journal", "second executor", "paper executor"}
JOBS = [None] * 8 + ["rate", "rate", "balance", "balance", "balance and rate", "fee included", "window"]
KEEP = {"BTC": 7, "ETH": 7, "USD": 900}
GAP_S, PARTS = 1, 4
STRATEGIES = ["one-way", "one-max", "guarded"]


class Settings(NamedTuple):
    side: str
    quantity: Decimal
    strategy: str
    settlement: str
    start: bool  # whether the config names the first horizon's start
    length_s: int
    end_us: int | None  # for a single horizon
    repeat: bool
    patient: bool  # a rest is pursued for longer than any fault lasts
    job: str = ""
    at: str = "00:01"  # the deadline of a daily window
    hasty: bool = False  # `absent_after` is shorter than a request lives
    has_min_order: bool = True
    rest_for_s: int = 0  # 0 if no order rests
    target: Decimal | None = None
    limit_price: Decimal | None = None
    carry: bool = False
    joins: bool = False

    @property
    def unit(self):
        return "BTC" if self.side == "sell" else "USD"

    @property
    def max_order(self):
        return Decimal(self.quantity) / PARTS if "rate" in self.job else None

    @property
    def repeats(self):
        return self.repeat and not self.end_us

    def toml(self):
        quantity = f'"balance"; position.keep = {KEEP[self.unit]}' if "balance" in self.job else self.quantity
        lines = [
            f'position.side = "{self.side}"; position.quantity = {quantity}; strategy.name = "{self.strategy}"',
            f"position.min_order = {Decimal('0.03') * self.quantity}" if self.has_min_order else "",
            f'orders.settlement = "{self.settlement}"',
            f'orders.resting = true; orders.rest_for = "{self.rest_for_s}s"' if self.rest_for_s else "",
            f"market.min_quantity = {LIMITS.min_quantity}" if self.rest_for_s else "",
            'bounds.method = "relative"; bounds.low = 0.98; bounds.high = 1.02; market.lot_size = 0.00001',
            'agent.checkpoint_every = "4s"',
            f"executor.max_quantity = {(500 if 'balance' in self.job else 10) * self.quantity}",
            f'orders.max_order = {self.max_order}; orders.min_gap = "{GAP_S}s"' if self.max_order else "",
            f"paper.balance = {KEEP[self.unit] + 2 * self.quantity}" if "balance" in self.job else "",
            "position.fee_included = true; market.fee = 0.001"
            if (self.job, self.side) == ("fee included", "buy")
            else "",
            'executor.timeout = "1s"; executor.absent_after = "2s"' if self.hasty else "",
            f"position.target = {self.target}" if self.target else "",
            f"position.limit_price = {self.limit_price}" if self.limit_price else "",
            "position.carry = true" if self.carry else "",
            'position.deposits = "join"' if self.joins else "",
            self._horizon(),
            f"horizon.start = {iso(EPOCH_US)}" if self.start else "",
            "" if self.repeat else "horizon.repeat = false",
            'orders.give_up_after = "15m"' if self.patient else "",
        ]
        return "; ".join(lines)

    def _horizon(self):
        if self.job == "window":
            return f'horizon.every = "day"; horizon.at = "{self.at}"; horizon.window = "{self.length_s}s"'
        return f"horizon.end = {iso(self.end_us)}" if self.end_us else f'horizon.length = "{self.length_s}s"'


class Owner:
    FAULTS = (
        "pause",
        "finish",
        "abandon",
        "config edit",
        "lost agent journal",
        "old agent journal",
        "lost executor journal",
        "second daemon",
        "second executor",
        "paper executor",
        "paper first",
        "wrong clock",
        "withdrawal",
        "withdrawal above the reserve",
        "coins on hold",
        "clock drift",
    )

    def __init__(self, world):
        self.world, draw = world, world.random
        side = draw.choice(["sell", "sell", "buy"])
        self.settings = Settings(
            side,
            QUANTITIES[side][0],
            draw.choice(STRATEGIES),
            draw.choice(["confirmed", "confirmed", "assumed"]),
            start=draw.random() < 0.3,
            length_s=draw.choice([20, 35]),
            end_us=EPOCH_US + draw.randint(40, 90) * SECOND if draw.random() < 0.15 else None,
            repeat=draw.random() < 0.9,
            patient=draw.random() < 0.5,
        )
        self.one_machine = draw.random() < 0.5
        if job := random.Random(str(draw.getstate())).choice(JOBS):  # drawn aside, so that it shifts no other draw
            side = "buy" if job == "fee included" else side
            self.settings = self.settings._replace(job=job, side=side, quantity=QUANTITIES[side][0])
        if job == "window":
            self.settings = self.settings._replace(end_us=None, start=draw.random() < 0.7)
            world.possible.add("config edit")
        self.settings = self.settings._replace(hasty="late request" in world.possible and draw.random() < 0.7)
        self.history = [self.settings]
        self.commands, self._alerts_read = [], 0
        self._backup = world.folder / "backup"

    def config(self, folder, settings=None):
        folder = "agent" if folder == "executor" and self.one_machine else folder
        return config(f'agent.state_dir = "{self.world.folder / folder}"; {(settings or self.settings).toml()}')

    def _usual_balance(self, currency):
        share = QUANTITIES["sell" if currency == "BTC" else "buy"][0]
        return Decimal(KEEP[currency] + share) if "balance" in self.settings.job else START[currency]

    async def _be_paid(self):
        market = self.world.market
        while self.world.faulty and "balance" in self.settings.job:
            await self._while(30)
            paid = self.settings.quantity * Decimal("0.3")
            market.set_balance(self.settings.unit, market.balances[self.settings.unit] + paid)

    def command(self, name, **fields):
        if self.world.broker.up:
            self.commands.append(body := {"command": name, "id": str(len(self.commands) + 1), **fields})
            self.world.broker.publish("ota/live/btc/commands", json.dumps(body).encode())

    async def run(self):
        world = self.world
        for currency in START:
            world.market.set_balance(currency, self._usual_balance(currency))
        world.market.withdrawn_us.clear()
        world.agent.on_refusal, world.executor.on_refusal = self._heed_agent, self._heed_executor
        if world.happens("wrong clock", 0.5):
            self._set_clock(world.agent.machine)
        world.executor.live = not world.happens("paper first", 1)
        world.agent.start()
        world.executor.start()
        faults = (self._repeat(fault) for fault in self.FAULTS if fault in world.possible)
        await asyncio.gather(self._be_paid(), *faults)
        while world.faulty:
            await asyncio.sleep(1)
        for service in (world.agent, world.executor):
            service.machine.error_us = 0

    async def _repeat(self, fault):
        act = getattr(self, "_" + fault.replace(" ", "_"))
        while self.world.faulty:
            await asyncio.sleep(self.world.random.uniform(0.5, 1.5))
            if self.world.happens(fault, 0.025):
                await act()
        if fault == "paper first" and not self.world.executor.live:
            await act()

    async def _while(self, most_s):
        await asyncio.sleep(self.world.random.uniform(0, most_s))

    # What refusals say to do

    def _heed_agent(self, agent, problem):
        if "--take-over" in problem:
            agent.flags = StartFlags(take_over=True)
        elif "[horizon] start must be" in problem:
            self.settings = self.settings._replace(start=False)
            agent.config = self.config("agent")

    def _heed_executor(self, executor, problem):
        """It is started once under each earlier config, so that it may see their horizons to the end."""
        if "start the executor once with the earlier" in problem:
            executor.config = self.config("executor", self.world.random.choice(self.history))

    async def heed_alerts(self):
        """An executor on another machine learns of an earlier config's horizon only from its orders."""
        alerts, executor = self.world.broker.heard["alerts"], self.world.executor
        unread, self._alerts_read = alerts[self._alerts_read :], len(alerts)
        if any("Start it with the same config" in alert.body["message"] for alert in unread):
            for settings in self.history:
                await executor.stop()
                executor.config = self.config("executor", settings)
                executor.start()
                await asyncio.sleep(8)
            self._alerts_read = len(alerts)

    # Mistakes and ordinary acts

    async def _pause(self):
        self.command("pause")
        await self._while(40)
        self.command("resume")

    async def _finish(self):
        self.command("finish")

    async def _abandon(self):
        self.command("abandon")

    async def _config_edit(self):
        world, old = self.world, self.settings
        draw, side = world.random, "buy" if old.side == "sell" else "sell"
        edits = [
            {"side": side, "quantity": QUANTITIES[side][0]},
            {"quantity": draw.choice(QUANTITIES[old.side])},
            {"strategy": draw.choice(STRATEGIES)},
            {"settlement": "confirmed"},
            {"length_s": draw.choice([15, 25, 45])},
            {"end_us": world.now_us() // SECOND * SECOND + draw.randint(10, 60) * SECOND},
        ]
        if old.job == "window":
            edits = [{"at": "00:02"}, {"at": "00:02"}, {"at": "00:01"}, {"length_s": draw.choice([15, 25, 45])}]
        self.settings = old._replace(**draw.choice(edits))
        self.history.append(self.settings)
        for name in draw.sample(["agent", "executor"], 2):
            service = getattr(world, name)
            await service.stop()
            service.config = self.config(name)
            service.start()
            await self._while(5)

    async def _replace_journal(self, service, path, copy=None):
        await service.stop()
        service.has_begun = False
        for file in path.parent.glob(f"{path.name}*"):
            file.unlink()
        if copy:
            shutil.copy(copy, path)
        await self._while(10)
        service.start()

    async def _lost_agent_journal(self):
        agent = self.world.agent
        agent.flags = StartFlags()
        await self._replace_journal(agent, agent.config.agent.journal_path)

    async def _old_agent_journal(self):
        """A backup is made, and put back some time later."""
        agent = self.world.agent
        await agent.stop()
        agent.start()
        if (path := agent.config.agent.journal_path).exists():
            shutil.copy(path, self._backup)
            await self._while(40)
            agent.flags = StartFlags()
            await self._replace_journal(agent, path, self._backup)

    async def _lost_executor_journal(self):
        executor = self.world.executor
        await self._replace_journal(executor, executor.config.agent.executor_journal_path)

    async def _run_for_a_while(self, service):
        service.config = self.config("elsewhere")
        service.start()
        await self._while(40)
        await service.stop()

    async def _second_daemon(self):
        await self._run_for_a_while(self.world.second_agent)

    async def _second_executor(self):
        self.world.second_executor.live = True
        await self._run_for_a_while(self.world.second_executor)

    async def _paper_executor(self):
        """`--live` is forgotten: in the executor's own folder, or in another one while the real executor is down."""
        world = self.world
        await world.executor.stop()
        if world.random.random() < 0.5:
            world.second_executor.live = False
            await self._run_for_a_while(world.second_executor)
        else:
            world.executor.live = False
            world.executor.start()
            await self._while(30)
        await self._paper_first()

    async def _paper_first(self):
        """Practice is over."""
        executor = self.world.executor
        await executor.stop()
        executor.live = True
        executor.start()

    def _set_clock(self, machine):
        draw = self.world.random
        machine.error_us = draw.choice([-1, 1]) * draw.choice([15 * SECOND, 90 * SECOND, HOUR, 400 * DAY])

    async def _wrong_clock(self):
        world = self.world
        self._set_clock(machine := world.random.choice([world.agent, world.executor]).machine)
        await self._while(60)
        machine.error_us = 0

    async def _clock_drift(self):
        """The clock goes wrong in steps that are too small to be noticed as such."""
        machine = self.world.random.choice([self.world.agent, self.world.executor]).machine
        step_us = self.world.random.choice([-1, 1]) * SECOND // 2
        while self.world.faulty and abs(machine.error_us) < 5 * SECOND:
            machine.error_us += step_us
            await asyncio.sleep(1.5)
        await self._while(40)
        machine.error_us = 0

    async def _coins_on_hold(self):
        """An order of the owner's own holds all or most of the balance, and is then cancelled."""
        market, unit = self.world.market, self.settings.unit
        market.held[unit] = market.balances[unit] * self.world.random.choice([1, Decimal("0.95")])
        await self._while(30)
        market.held[unit] = Decimal(0)

    async def _withdrawal_above_the_reserve(self):
        market, unit = self.world.market, self.settings.unit
        if "balance" in self.settings.job and (spare := market.balances[unit] - KEEP[unit]) > 0:
            market.set_balance(unit, KEEP[unit] + spare * self.world.random.choice([0, Decimal("0.1")]))

    async def _withdrawal(self):
        """The account is nearly emptied, and later something is paid in that is not meant for any ended horizon."""
        market, currency = self.world.market, "BTC" if self.settings.side == "sell" else "USD"
        market.set_balance(currency, self.settings.quantity * self.world.random.choice([0, Decimal("0.2")]))
        await self._while(60)
        market.set_balance(currency, self._usual_balance(currency))
