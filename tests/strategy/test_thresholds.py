import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.strategy import one_max, one_way
from tests.support import reference

RULES = {"one-way": one_way, "one-max": one_max}
rules = st.sampled_from([one_way, one_max, functools.partial(one_max, smooth=True)])
thetas = st.sampled_from([1.0001, 1.001, 1000.0]) | st.floats(math.log(1e-4), math.log(999)).map(
    lambda x: 1 + math.exp(x)
)
shares = st.sampled_from([0, 1e-15, 1e-12, 1e-9, 1e-6, 1 - 1e-6, 1 - 1e-9, 1 - 1e-12, 1 - 1e-15, 1]) | st.floats(0, 1)
lows = st.sampled_from([1e-6, 1.0, 2.0, 353.0, 91250.1])


def between(low, high, share):
    return min(high, low + (high - low) * share)


def rise_and_crash(rule, peak, steps=400):
    """Definition 4.3. It also stops just short of every step of φ, where the rule is at its weakest."""
    low = rule.low
    rise = (low + (peak - low) * np.geomspace(1e-6, 1, steps)).tolist()
    corners = [x for ramp in rule.ramps for x in (math.nextafter(ramp.price, 0), ramp.price) if low <= x <= peak]
    return [*sorted([low, peak, *(min(x, peak) for x in rise), *corners]), low]


def test_both_rules_match_the_reference():
    cases = reference("thresholds.json")
    assert len(cases) == 240
    for case in cases:
        rule = RULES[case["strategy"]](case["low"], case["high"], case["prediction"], case["distrust"])
        assert (rule.robustness, rule.consistency) == pytest.approx((case["robustness"], case["consistency"]), abs=1e-7)
        assert [rule.sold(price) for price, _ in case["sold"]] == pytest.approx([w for _, w in case["sold"]], abs=1e-7)


@settings(max_examples=1500)
@given(rules, lows, thetas, shares, shares, shares, st.lists(shares, min_size=1, max_size=20))
def test_no_path_beats_robustness(make, low, theta, distrust, predicted, peak, points):
    high = low * theta
    rule = make(low, high, between(low, high, predicted), distrust)
    peaks = [between(low, high, peak), *(max(low, math.nextafter(ramp.price, 0)) for ramp in rule.ramps)]
    for path in [[between(low, high, point) for point in points], *(rise_and_crash(rule, top, 60) for top in peaks)]:
        assert max(path) / rule.proceeds(path) <= rule.robustness * (1 + 1e-9)


@settings(max_examples=1500)
@given(rules, lows, thetas, shares, shares, st.lists(shares, max_size=20), st.integers(0, 20))
def test_no_path_beats_consistency_when_the_prediction_is_exact(make, low, theta, distrust, predicted, points, where):
    prediction = between(low, low * theta, predicted)
    rule = make(low, low * theta, prediction, distrust)
    wander = [between(low, prediction, point) for point in points]
    wander.insert(where, prediction)
    for path in (wander, rise_and_crash(rule, prediction)):
        assert prediction / rule.proceeds(path) <= rule.consistency * (1 + 1e-9)


@settings(max_examples=60)
@given(rules, thetas, shares)
def test_the_worst_paths_reach_both_ratios(make, theta, distrust):
    rule = make(1, theta, theta, distrust)
    peaks = [theta, *(max(1, math.nextafter(ramp.price, 0)) for ramp in rule.ramps)]
    ratios = [peak / rule.proceeds(rise_and_crash(rule, peak, 20_000)) for peak in peaks]
    assert max(ratios) == pytest.approx(rule.robustness, rel=1e-3)
    assert ratios[0] == pytest.approx(rule.consistency, rel=1e-3)


@settings(max_examples=60)
@given(thetas, st.floats(0.01, 1), shares, st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_the_closed_form_solves_line_3_of_algorithm_1(theta, distrust, predicted, points):
    rule = one_way(1, theta, between(1, theta, predicted), distrust)
    grid = np.linspace(0, 1, 4001)
    cost = np.concatenate([[0], np.cumsum([(rule.phi(w) - 1) / 4000 for w in (grid[1:] + grid[:-1]) / 2])])
    at, high = 0, 1
    for price in (between(1, theta, point) for point in points):
        gain = (price - 1) * grid[at:] - cost[at:]
        at += int(np.flatnonzero(gain >= gain.max() - 1e-13 * (theta - 1))[-1])
        high = max(high, price)
        assert rule.sold(high) == pytest.approx(grid[at], abs=5e-4)


def test_phi_without_a_prediction_is_the_classic_threshold():
    rule = one_way(2, 10)
    alpha = rule.robustness
    assert alpha == pytest.approx(math.log(4 / (alpha - 1))) == rule.consistency
    for w in (0, 0.3, 1):
        assert rule.phi(w) == pytest.approx(2 + (2 * alpha - 2) * math.exp(alpha * w))
    assert one_max(2, 10, None, 0.2).phi(0.5) == pytest.approx(math.sqrt(20))


def test_a_price_equal_to_the_flat_step_takes_all_of_it():
    rule = one_way(2, 10, 8, 0.5)
    step = rule.ramps[1]
    assert rule.sold(step.price) - rule.sold(math.nextafter(step.price, 0)) > 0.5


@pytest.mark.parametrize("make", RULES.values())
@pytest.mark.parametrize(
    "bad", [(10, 2), (0, 2), (2, math.inf), (2, 10, 5, 2), (2, 10, math.nan), (2, 10, 5, math.nan)]
)
def test_bad_arguments_are_refused(make, bad):
    with pytest.raises(ValueError, match=r"bounds|distrust|prediction"):
        make(*bad)
