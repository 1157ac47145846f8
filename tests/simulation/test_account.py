import collections
import logging
import os

import pytest

from agent.executor import collar, order_tracker, preflight
from agent.executor.ownership import OrderOwnership
from agent.plumbing.logs import configure_logs
from tests.simulation.judge import Judge
from tests.simulation.owner import Owner
from tests.simulation.world import MACHINERY, MARKET, World
from tests.support.simulation import simulate

SEEDS = int(os.environ.get("OTA_SEEDS", 80))
PARTS = max(2, SEEDS // 500)  # so that a long run is shared among the cores
EVERY_FAULT = {*Owner.FAULTS, *MARKET, *(fault for faults in MACHINERY.values() for fault in faults)}


@pytest.fixture(autouse=True)
def quiet(isolated):
    configure_logs(logging.CRITICAL)


def judged(seed, **options):
    print("seed", seed)
    world = simulate(seed, World, **options)
    Judge(world).check()
    return world


@pytest.mark.parametrize("part", range(PARTS))
def test_the_account_agrees_with_all_that_was_reported(part):
    """It goes on after a failure, so that one long run names every seed that fails."""
    faults, outcomes, failures = collections.Counter(), set(), {}
    for seed in range(part, SEEDS, PARTS):
        try:
            world = judged(seed)
        except AssertionError as failure:
            failures[seed] = str(failure)[:300]
            continue
        faults += world.faults
        outcomes |= {heard.body["outcome"] for heard in world.broker.heard["events"]}
    assert not failures, "\n".join(f"seed {seed}: {failure}" for seed, failure in failures.items())
    happened = {"crash" if fault.startswith("crash") else fault for fault in faults}
    assert len(EVERY_FAULT - happened) <= (2 if SEEDS < 1000 else 0), f"these never happened: {EVERY_FAULT - happened}"
    assert outcomes >= {"converted", "short", "unconfirmed"}


@pytest.mark.parametrize("seed", range(4))
def test_without_faults_every_horizon_converts(seed):
    world = judged(seed, only=[])
    assert {result.outcome for result in world.results} == {"converted"} and world.market.trades


def test_a_seed_repeats_its_run():
    first, again = (simulate(7, World) for _ in range(2))
    assert first.market.trades == again.market.trades != [] and first.faults == again.faults


@pytest.mark.parametrize(
    ("faults", "broken", "name", "value", "verdict"),
    [
        (["pause", "slow exchange"], OrderOwnership, "is_paused", lambda *_: False, "sent in a pause"),
        (["thin book", "one-sided book"], collar.Collar, "_less", lambda _, price, share: price / 3, "collar"),
        (["lost reply", "not found yet"], order_tracker.OrderTracker, "_take_absence", None, "more was traded"),
        (["lagging figures"], order_tracker, "weigh_figures", lambda *_: "final", "more was traded"),
        (["late request"], order_tracker, "least_absent_s", lambda _: 0, "more was traded|, but Trade"),
        (["unknown pair", "crash"], preflight, "has_served", lambda *_: False, "had begun was stopped"),
    ],
)
def test_the_judge_notices_a_fault_that_is_put_into_the_executor(monkeypatch, faults, broken, name, value, verdict):
    def takes_doubt_for_nothing_traded(self, tracked, asked_s):
        self._end(tracked, tracked.child, "cancelled")

    monkeypatch.setattr(broken, name, value or takes_doubt_for_nothing_traded)
    with pytest.raises(AssertionError, match=verdict):
        for seed in range(60):
            judged(seed, only=faults)
