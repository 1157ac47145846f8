import dataclasses
import math

import numpy as np
import pytest

from agent.core.times import DAY, HOUR, MINUTE, WEEK, format_duration
from replay.study.compare import run_engine
from tests.support import config
from tests.support.histories import FILES, real, walk


def run(history, text=""):
    return run_engine(config(text).terms, history)


def error(results):
    return np.mean(
        [abs(result.plan.prediction / result.best_price - 1) for result in results if result.plan.prediction]
    )


@pytest.mark.parametrize("name", FILES)
def test_real_prices_stay_inside_and_the_prediction_beats_last_weeks_maximum(name):
    results = run(real(name))
    assert 0.92 <= np.mean([result.in_bounds for result in results]) <= 0.99
    assert error(results) < error(run(real(name), 'prediction.method = "previous-max"'))


def test_the_bounds_on_bitcoin_are_tighter_than_the_plain_method_gives():
    assert np.median([result.plan.high / result.plan.low for result in run(real("btc"))]) < 1.85


@pytest.mark.parametrize("coverage", [0.7, 0.95])
@pytest.mark.parametrize(("length_us", "bar_us"), [(HOUR, MINUTE), (WEEK, DAY), (DAY, 8 * HOUR), (30 * DAY, HOUR)])
def test_any_length_and_bar_size_is_calibrated(length_us, bar_us, coverage):
    bars = length_us // bar_us
    results = run(
        walk(500 * bars, bar_us, 0.002),
        f'horizon.length = "{format_duration(length_us)}"; bounds.coverage = {coverage}',
    )
    assert np.mean([result.in_bounds for result in results]) == pytest.approx(coverage, abs=0.03)
    assert np.median([result.plan.deviation for result in results]) == pytest.approx(0.002 * math.sqrt(bars), rel=0.15)
    assert (results[-1].plan.held, results[-1].plan.judged) == (
        sum(result.in_bounds for result in results[-261:-1]),
        260,
    )


def test_too_little_history_is_said_and_is_cautious():
    plans = [result.plan for result in run(walk(168 * 30))]
    assert "100% a year" in plans[0].fallback and plans[0].prediction is None
    assert "calibrate" in plans[5].fallback and plans[-1].fallback is None
    assert plans[0].high / plans[0].low > plans[5].high / plans[5].low > 1.3


@pytest.mark.parametrize("moving", [slice(0), slice(0, 168 * 25), slice(168 * 25, None)])
def test_flat_prices_break_nothing(moving):
    history, prices = walk(168 * 60), np.full(168 * 60, 100.0)
    prices[moving] = history.prices[moving]
    results = run(dataclasses.replace(history, prices=prices))
    assert len(results) == 59 and all(1.01 < result.plan.high / result.plan.low < 10 for result in results)


def test_a_jump_across_a_hole_does_not_count_as_volatility():
    history = walk(168 * 30)
    after = np.arange(len(history)) >= 168 * 28
    holed = dataclasses.replace(
        history, times_us=history.times_us + 9 * WEEK * after, prices=history.prices * (1 + 2 * after)
    )
    assert run(holed)[-1].plan.deviation == pytest.approx(run(history)[-1].plan.deviation, rel=0.05)
    assert run(holed, 'horizon.length = "6d"')[-1].plan.deviation < 0.08
