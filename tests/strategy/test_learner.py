import math
import random

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.state import State
from agent.strategy.learner import GRID, Learner, regret_bound
from replay.study.compare import run_engine
from tests.support import config, ota
from tests.support.engine import FIXED, SHORT, Driver
from tests.support.histories import walk

LEARN = 'strategy.distrust = "learn"; '


@pytest.mark.parametrize("scale", [1, 0.01])
@pytest.mark.parametrize("period", [1, 7, 300, 1400])
def test_regret_stays_within_the_bound_on_rewards_that_switch(period, scale):
    rounds, learner, noise, expected, drawn = 2000, Learner(), random.Random(period), 0, 0
    for step in range(rounds):
        best = [0.1, 0.9, 0.15][step // period % 3]
        rewards = [scale * (1 - abs(distrust - best)) * noise.uniform(0.9, 1) for distrust in GRID]
        expected += np.dot(learner.weights(), rewards)
        drawn += rewards[learner.choose(seed=1)]
        learner.update(rewards)
    assert max(learner.totals) - expected <= regret_bound(rounds, scale)
    assert max(learner.totals) - drawn <= scale * math.sqrt(rounds * math.log(len(GRID)) / 2)
    assert max(learner.totals) - np.mean(learner.totals) > regret_bound(rounds, scale)  # not learning would fail


def test_it_learns_to_trust_an_exact_prediction():
    agent = Driver(LEARN + 'prediction.method = "fixed"; prediction.value = 130', FIXED + SHORT)
    for start in range(0, 3000, 100):
        agent.ticks(*((start + step, 101 + step) for step in range(30)), (start + 50, 100))
    assert all(result.ratio == 1 and result.plan.distrust < 0.5 for result in agent.results[-10:])


def test_it_is_seeded_and_keeps_what_it_learned_over_restarts():
    terms, history = (
        config(LEARN + 'bounds.method = "relative"; prediction.method = "fixed"; prediction.value = 100').terms,
        walk(168 * 30),
    )
    state, results = State(), []
    for batch in history.batches(100):
        engine = Engine(terms, state)
        results += [output for output in engine.on_ticks(batch) if isinstance(output, Result)]
        engine.fold()
        state = msgspec.json.decode(msgspec.json.encode(engine.state), type=State)

    def chosen(results):
        return [result.plan.distrust for result in results]

    assert chosen(results) == chosen(run_engine(terms, history)) and state.learner.rounds == 29
    assert chosen(results) != chosen(
        run_engine(msgspec.structs.replace(terms, strategy=config(LEARN + "strategy.seed = 1").strategy), history)
    )


@given(
    st.sampled_from(["one-way", "one-max"]),
    st.sampled_from(["0", "0.5", '"learn"']),
    st.floats(1, 1.6),
    st.integers(0, 99),
)
def test_no_distrust_breaks_the_cap(name, distrust, cap, seed):
    agent = Driver(
        f'strategy.name = "{name}"; strategy.distrust = {distrust}; strategy.max_robustness = {cap}; '
        f"strategy.seed = {seed}; "
        'prediction.method = "fixed"; prediction.value = 130',
        FIXED + SHORT,
    )
    plan = agent.path([120]).plan
    if plan.cap_missed:
        assert plan.distrust == 1 and "cannot be met" in agent.events("horizon_opened")[0].message
    assert plan.cap_missed == (plan.robustness > cap)
    if distrust == "0" and not plan.cap_missed:
        assert plan.robustness == pytest.approx(min(cap, 1.5))


def test_a_replay_reports_a_cap_that_cannot_be_met(tmp_path):
    (tmp_path / "config.toml").write_text("strategy.max_robustness = 1.01")
    assert "max_robustness could not be met" in ota("replay", "--broker", "none").stdout
    assert "cannot be met" in ota("plan").stdout
