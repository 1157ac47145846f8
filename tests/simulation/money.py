"""A position whose job is stated in money: a target, a limit, carrying over, deposits, and an owner who changes their
mind. Its orders mostly rest, and all the faults of that simulation happen too."""

import asyncio
from decimal import Decimal

from agent.core.times import SECOND
from tests.simulation.book import BookMarket
from tests.simulation.owner import EXECUTOR_FAULTS
from tests.simulation.resting import RestingAgent, RestingExecutor, RestingOwner, RestingWorld

CHANGES = ["lower quantity", "higher quantity", "new limit", "cancel"]
USUAL_PRICE = 120
PATIENCE_S = 60  # after which the owner gives up a rest that the limit still holds back


class MoneyOwner(RestingOwner):
    FAULTS = (*RestingOwner.FAULTS, *CHANGES)

    def __init__(self, world):
        super().__init__(world)
        draw, settings = world.random, self.settings
        if draw.random() < 0.2:
            settings = settings._replace(job=draw.choice(["balance", "balance and rate"]), has_min_order=True)
            settings = settings._replace(quantity=1 if settings.side == "sell" else 500, length_s=28, rest_for_s=5)
        settings = settings._replace(repeat=draw.random() < 0.6, rest_for_s=settings.rest_for_s * (draw.random() < 0.8))
        if draw.random() < 0.35:
            worth = settings.quantity * Decimal(USUAL_PRICE) ** (1 if settings.side == "sell" else -1)
            share = Decimal(draw.choice(["0.3", "0.7", "0.7", "0.96", "1.1"]))
            strategy = settings.strategy.replace("one-max", "one-way")
            settings = settings._replace(target=Decimal(str(float(round(worth * share, 3)))), strategy=strategy)
        self.settings = settings._replace(
            limit_price=self._some_limit(USUAL_PRICE) if draw.random() < 0.45 else None,
            carry=settings.repeats and not settings.target and draw.random() < 0.7,
            joins="balance" in settings.job and draw.random() < 0.8,
        )
        self.history, self.deposits = [self.settings], []

    def _some_limit(self, price):
        beyond = self.world.random.uniform(-0.012, 0.004) * (1 if self.settings.side == "sell" else -1)
        return Decimal(str(round(price * (1 + beyond), 3)))

    async def _be_paid(self):
        market, unit = self.world.market, self.settings.unit
        while self.world.faulty and "balance" in self.settings.job:
            await self._while(60)
            paid = self.settings.quantity * Decimal(self.world.random.choice(["0.02", "0.1", "0.3"]))
            market.set_balance(unit, market.balances[unit] + paid)
            self.deposits.append((self.world.now_us(), paid))

    async def _amend_by(self, *factors):
        self.command("amend", quantity=str(self.settings.quantity * Decimal(self.world.random.choice(factors))))
        await self._while(60)

    async def _lower_quantity(self):
        await self._amend_by("0.1", "0.5", "0.8")

    async def _higher_quantity(self):
        if "balance" not in self.settings.job:
            await self._amend_by("1.2", "2", "11")  # the last is over the cap

    async def _new_limit(self):
        price = self._some_limit(self.world.market.fair)
        self.command("amend", limit_price=str(price) if self.world.random.random() < 0.7 else None)
        await self._while(40)

    async def _cancel(self):
        await self._while(40)
        self.command("cancel")
        await self._while(120)


class MoneyWorld(RestingWorld):
    PARTS = BookMarket, MoneyOwner, RestingAgent, RestingExecutor

    def __init__(self, seed, folder, only=None):
        super().__init__(seed, folder, only)
        settings = self.owner.settings
        self.faulty_s += settings.length_s * (settings.carry or settings.joins) * settings.repeats
        self.broker.old_rules = False  # the release that had them knew none of these keys

    def _choose_faults(self):
        chosen = super()._choose_faults()
        if self._only is None:
            chosen = [each for each in chosen if self.random.random() < 0.8]
            chosen += [change for change in CHANGES if self.random.random() < 0.2]
            self.chosen = set(chosen)
        return chosen

    async def _wind_down(self):
        giving_up = asyncio.create_task(self._give_up_on_the_limit(self.now_us()))
        try:
            await super()._wind_down()
        finally:
            giving_up.cancel()

    async def _give_up_on_the_limit(self, calm_us):
        while True:
            await asyncio.sleep(10)
            states = self.broker.heard["state"]
            is_late = self.now_us() > calm_us + (self.owner.settings.length_s + PATIENCE_S) * SECOND
            if is_late and states and states[-1].body["settling_horizons"] and self.has_had_a_limit:
                self.has_given_up = True
                self.owner.command("abandon")

    has_given_up = False

    @property
    def every_report_must_arrive(self):
        """Trades that a restored executor hands over may have carried a rest, which then stays unconfirmed."""
        may_have_carried = self.owner.settings.carry and set(self.faults) & EXECUTOR_FAULTS
        return super().every_report_must_arrive and not may_have_carried

    @property
    def has_had_a_limit(self):
        return bool(self.owner.settings.limit_price or self.faults["new limit"])
