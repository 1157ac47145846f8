import asyncio
import collections
import logging
import os
from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.core.horizon import Horizon
from agent.core.times import SECOND
from agent.daemon.runner import LiveRuntime
from agent.executor import order_manager
from agent.executor.account import Account
from agent.executor.exchange import NotOffered
from agent.executor.order_manager import OrderManager
from agent.executor.order_tracker import OrderTracker
from agent.plumbing.logs import configure_logs
from tests.simulation.book import BookAccess, BookMarket, MakerTrade
from tests.simulation.resting import MOST_STEPS, ORDINARY, SLOW_CANCELS, RestingOwner, RestingWorld
from tests.simulation.resting_judge import RestingJudge
from tests.support.simulation import simulate

SEEDS = int(os.environ.get("OTA_SEEDS", 24))
PARTS = max(1, SEEDS // 500)


@pytest.fixture(autouse=True)
def quiet(isolated):
    configure_logs(logging.CRITICAL)


def judged(seed, **options):
    print("seed", seed, options)
    world = simulate(seed, RestingWorld, **options)
    RestingJudge(world).check()
    return world


@pytest.mark.parametrize("part", range(PARTS))
def test_the_account_agrees_when_orders_rest(part):
    """It goes on after a failure, so that one long run names every seed that fails."""
    faults, failures, with_makers, seeds = collections.Counter(), {}, 0, range(part, SEEDS, PARTS)
    for seed in seeds:
        try:
            world = judged(seed)
        except AssertionError as failure:
            failures[seed] = str(failure)[:300]
            continue
        faults += world.faults
        with_makers += any(isinstance(trade, MakerTrade) and trade.amount for trade in world.market.trades)
    assert not failures, "\n".join(f"seed {seed}: {failure}" for seed, failure in failures.items())
    assert with_makers > len(seeds) / 2
    assert set(faults) >= {*ORDINARY, *SLOW_CANCELS, *(RestingOwner.FAULTS if SEEDS >= 500 else ())}


@pytest.mark.parametrize("both", [False, True])
def test_a_kill_at_each_step_while_an_order_rests(both):
    """A long run takes every step, and a short one some of them."""
    for steps in range(1 + 4 * both, MOST_STEPS + 1, 1 if SEEDS >= 500 else 9):
        world = judged(1, only=["cancel races a fill"], kill_after=(steps, both))
        assert any(fault.startswith("crash") for fault in world.faults)
        assert {result.outcome for result in world.results} == {"converted"}


@pytest.mark.parametrize("seed", range(3))
def test_no_order_rests_beside_one_absurd_offer(monkeypatch, seed):
    """The agent has no earlier price to doubt it by."""
    run = BookMarket.run

    async def begins_with_it(market, on_change):
        market._odd_side, market._levels = market.world.owner.settings.side, [[0.5, Decimal(1000)]]
        market._odd_until_us = market.world.now_us() + 9 * SECOND * market.world.happens("one-sided book", 1)
        await run(market, on_change)

    monkeypatch.setattr(BookMarket, "run", begins_with_it)
    assert judged(seed, only=["one-sided book"]).market.offers_made


def test_a_seed_repeats_its_run():
    first, again = (simulate(1, RestingWorld) for _ in range(2))
    assert first.market.fills == again.market.fills != [] and first.faults == again.faults


async def reports_a_cancel_as_final(self, tracked):
    if tracked.child.state == "pending_cancel":
        return self._end(tracked, tracked.child, "cancelled")
    await LOOK_UP(self, tracked)


async def cancels_all(self, reference, age_s):
    for each in list(self.market.book):
        self.market.cancel(each)


async def rests_for_a_day(self, request, must_abort):
    return await self.place(request._replace(lifetime_s=86_400))


async def attends_late(self, tracked):
    await asyncio.sleep(6)
    await ATTEND(self, tracked)


def ends_as_a_taker(self, tracked, child, event):
    END(self, tracked, replace(child, time_in_force="ioc"), event)


async def does_nothing(*_):
    pass


ATTEND, LOOK_UP, END = OrderTracker.attend, OrderTracker.look_up, OrderTracker._end


@pytest.mark.parametrize(
    ("faults", "broken", "name", "value", "verdict"),
    [
        (["cancel races a fill"], OrderTracker, "look_up", reports_a_cancel_as_final, "placed again|, but Maker"),
        (["queued cancel"], OrderTracker, "look_up", reports_a_cancel_as_final, "placed again|in the book|, but Maker"),
        (["own order"], BookAccess, "cancel", cancels_all, "the owner's order"),
        ([], BookAccess, "rest_unless", rests_for_a_day, "its expiry"),
        (["stop executor"], OrderManager, "clear_the_book", does_nothing, "in the book after a stop"),
        (["stop agent"], LiveRuntime, "cancel_resting", lambda _: None, "in the book after a stop"),
        (["pause"], BookAccess, "cancel", does_nothing, "in the book after a pause"),
        (["lingering hold"], Account, "has_just_released", lambda *_: False, "an alert|after the deadline"),
        (["would cross"], order_manager, "WouldCross", NotOffered, "an alert"),
        ([], OrderTracker, "attend", attends_late, "after the deadline"),
        ([], OrderTracker, "_end", ends_as_a_taker, "fees saved|maker share"),
    ],
)
def test_the_judge_notices_a_fault_that_is_put_in(monkeypatch, faults, broken, name, value, verdict):
    monkeypatch.setattr(broken, name, value)
    with pytest.raises(AssertionError, match=verdict):
        for seed in range(40):
            judged(seed, only=faults)


def test_the_judge_notices_a_rest_that_a_part_fill_has_stranded(monkeypatch):
    monkeypatch.setattr(Horizon, "leaving", lambda _, lots, least: lots)
    monkeypatch.setattr(BookMarket, "_meet", lambda market, offer: offer.trade.amount or market._fill(offer, 0.98))
    with pytest.raises(AssertionError, match="stranded"):
        for seed in range(40):
            judged(seed, only=[])
