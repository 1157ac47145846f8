import collections
import json
import logging
import os

import pytest

from agent.plumbing.logs import configure_logs
from tests.support.processes import check_fully_ordered, distinct_orders
from tests.support.simulation import simulate

SEEDS = int(os.environ.get("OTA_SEEDS", 80))
SETTINGS = [
    "",
    'strategy.name = "one-max"',
    'prediction.method = "none"',
    'strategy.distrust = "learn"',
    'strategy.name = "guarded"',
    'position.side = "buy"',
]


def check(world):
    horizons = distinct_orders(world.published["orders"])
    check_fully_ordered(horizons)
    opened = {
        event["horizon_start"]
        for event in map(json.loads, world.published["events"])
        if event["event"] == "horizon_opened"
    }
    assert opened == set(horizons) != set() and len(world.results) == len(opened)
    assert list(dict.fromkeys(world.published["orders"])) == world.journalled


@pytest.mark.parametrize("part", range(4))
def test_seeded_faults(part):
    configure_logs(logging.CRITICAL)
    faults = collections.Counter()
    for seed in range(part, SEEDS, 4):
        print("seed", seed)
        world = simulate(seed, settings=SETTINGS[seed // 4 % len(SETTINGS)])
        check(world)
        faults += world.faults
    assert len(faults) == 10, f"a kind of fault never happened: {faults}"


def test_a_crash_at_each_of_the_first_150_writes_and_publishes_in_turn():
    configure_logs(logging.CRITICAL)
    for point in range(1, 151):
        world = simulate(1, crash_at=point, crash_chance=0)
        assert sum(count for fault, count in world.faults.items() if fault.startswith("crash")) == 1
        check(world)
