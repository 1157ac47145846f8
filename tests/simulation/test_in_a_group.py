"""Both simulations again, with the agent as one of several in its process: it is suspended at times, and its commits
are grouped."""

import logging
import os

import pytest

from agent.daemon.group import PositionGroup
from agent.daemon.position import Position
from agent.plumbing.logs import configure_logs
from tests.daemon.test_simulation import SETTINGS, check
from tests.simulation.judge import Judge
from tests.simulation.world import World
from tests.support.simulation import simulate

SEEDS = max(18, int(os.environ.get("OTA_SEEDS", 0)) // 10)


@pytest.fixture(autouse=True)
def in_a_group(isolated, monkeypatch):
    configure_logs(logging.CRITICAL)
    run = Position.run

    async def grouped(position, services, stop):
        position._group = PositionGroup(services.clock)
        position.journal._db._group = position._group.commits
        await run(position, services, stop)

    monkeypatch.setattr(Position, "run", grouped)


def test_seeded_faults():
    for seed in range(SEEDS):
        print("seed", seed)
        check(simulate(seed, settings=SETTINGS[seed % len(SETTINGS)]))


def test_the_account_agrees_with_all_that_was_reported():
    for seed in range(SEEDS):
        print("seed", seed)
        Judge(simulate(seed, World)).check()
