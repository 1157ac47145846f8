import collections
import logging
import os

import pytest

from agent.core import carry, price_limit, resizing
from agent.core.engine import Engine
from agent.core.horizon import Horizon
from agent.core.target import Target
from agent.executor.gateway import PositionGateway
from agent.plumbing.logs import configure_logs
from tests.simulation.money import CHANGES, MoneyWorld
from tests.simulation.money_judge import MoneyJudge
from tests.support.simulation import simulate

SEEDS = int(os.environ.get("OTA_SEEDS", 60))
PARTS = max(1, SEEDS // 500)


@pytest.fixture(autouse=True)
def quiet(isolated):
    configure_logs(logging.CRITICAL)


def judged(seed, **options):
    print("seed", seed, options)
    judge = MoneyJudge(simulate(seed, MoneyWorld, **options))
    judge.check()
    return judge


def what_happened(judge):
    said = " ".join(each.body["message"] for each in judge.heard["events"])
    phrases = ("is met", "about to stop sufficing", "holding an order back", "from a deposit", "is carried over")
    return [*(each for each in phrases if each in said), *(command["command"] for _, _, command in judge.changes)]


@pytest.mark.parametrize("part", range(PARTS))
def test_the_account_agrees_when_the_job_is_stated_in_money(part):
    """It goes on after a failure, so that one long run names every seed that fails."""
    happened, faults, failures = collections.Counter(), set(), {}
    for seed in range(part, SEEDS, PARTS):
        try:
            judge = judged(seed)
        except AssertionError as failure:
            failures[seed] = str(failure)[:300]
            continue
        happened.update(what_happened(judge))
        faults |= judge.faults
    assert not failures, "\n".join(f"seed {seed}: {failure}" for seed, failure in failures.items())
    assert len(happened) == 7 and faults >= set(CHANGES), happened


def carries_twice(state, terms, horizon, result, keep_rest=carry.keep_rest):
    return keep_rest(state, terms, horizon, result) + keep_rest(state, terms, horizon, result)


def knows_no_limit(horizon, price, now_us, set_limit=price_limit.set_limit):
    set_limit(horizon, None, now_us)


@pytest.mark.parametrize(
    ("faults", "broken", "verdict"),
    [
        ([], [(carry, "keep_rest", carries_twice)], "more was traded|too much"),
        ([], [(Target, "note", lambda *_: None)], "other proceeds|is missed"),
        ([], [(Horizon, "rest_lots", lambda self, *_, **__: self.left_lots)], "more than the target"),
        ([], [(Engine, "_join", lambda *_, **__: None)], "a deposit was left|an amount is lost"),
        (["lower quantity"], [(resizing, "shrink", lambda *_: None)], "more was traded than"),
        (["cancel"], [(Engine, "cancel", lambda *_: [])], "ordered after it was cancelled"),
        (
            [],
            [("agent.core.planning", "set_limit", knows_no_limit), (PositionGateway, "owners_limit", lambda *_: None)],
            "beyond the limit",
        ),
    ],
)
def test_the_judge_notices_a_fault_that_is_put_in(monkeypatch, faults, broken, verdict):
    for owner, name, value in broken:
        monkeypatch.setattr(*([f"{owner}.{name}"] if isinstance(owner, str) else [owner, name]), value)
    with pytest.raises(AssertionError, match=verdict):
        for seed in range(80):
            judged(seed, only=faults)


def test_the_executor_alone_keeps_every_trade_within_the_limit(monkeypatch):
    monkeypatch.setattr("agent.core.planning.set_limit", knows_no_limit)
    refused = 0
    for seed in range(12):
        judge = MoneyJudge(simulate(seed, MoneyWorld, only=[]))
        judge.no_trade_is_beyond_the_limit()
        refused += any("config lacks that limit_price" in each.body["message"] for each in judge.heard["alerts"])
    assert refused
