import collections
import logging
import os

import pytest

from agent.executor.history import PositionHistory
from agent.executor.recovery import Recovery
from agent.plumbing.logs import configure_logs
from tests.simulation.shared_key import OWNERS_FAULTS, SharedKeyJudge, SharedKeyWorld
from tests.support.simulation import simulate

SEEDS = int(os.environ.get("OTA_SEEDS", 16))
PARTS = max(1, SEEDS // 500)


@pytest.fixture(autouse=True)
def quiet(isolated):
    configure_logs(logging.CRITICAL)


def judged(seed, **options):
    print("seed", seed)
    world = simulate(seed, SharedKeyWorld, **options)
    SharedKeyJudge(world).check()
    return world


@pytest.mark.parametrize("part", range(PARTS))
def test_the_statements_of_three_positions_on_one_key_agree_with_the_account(part):
    """It goes on after a failure, so that one long run names every seed that fails."""
    faults, failures = collections.Counter(), {}
    for seed in range(part, SEEDS, PARTS):
        try:
            faults += judged(seed).faults
        except AssertionError as failure:
            failures[seed] = str(failure)[:300]
    assert not failures, "\n".join(f"seed {seed}: {failure}" for seed, failure in failures.items())
    assert set(OWNERS_FAULTS) <= set(faults)


@pytest.mark.parametrize("seed", [591, 1034, 4393, 4833, 6743])
def test_a_seed_that_once_failed(seed):
    assert judged(seed).market.trades


@pytest.mark.parametrize(
    ("fault", "broken", "name", "value"),
    [
        ("both restored", PositionHistory, "lacking", lambda *_: []),
        ("agent restored", Recovery, "hear", lambda *_: None),
    ],
)
def test_the_judge_notices_an_executor_that_does_not_recover(monkeypatch, fault, broken, name, value):
    monkeypatch.setattr(broken, name, value)
    with pytest.raises(AssertionError, match=r"twice|more was traded|differs by|lacks trades|not converted|settled"):
        for seed in range(20):
            judged(seed, only=[fault])
