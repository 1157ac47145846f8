import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.strategy import guard, one_max, one_way

SHARES = np.linspace(0, 1, 41)


def each(function, values):
    return [function(value) for value in values.tolist()]


@given(st.floats(1.01, 50), st.floats(0, 1), st.sampled_from([0, 0.01, 0.5, 0.9, 1]))
def test_arrays_give_what_single_numbers_give(theta, where, distrust):
    low, high = 100.0, 100 * theta
    prediction = low + where * (high - low)
    prices = np.append(np.linspace(low / 2, 1.1 * high, 60), [low, high, prediction])
    for rule in (one_way(low, high, prediction, distrust), one_max(low, high, prediction, distrust)):
        steps = np.append(prices, [ramp.price for ramp in rule.ramps])
        assert rule.sold(steps) == pytest.approx(each(rule.sold, steps), abs=1e-12)
        assert rule.phi(SHARES) == pytest.approx(each(rule.phi, SHARES), rel=1e-12)
        assert rule.price_for(SHARES) == pytest.approx(each(rule.price_for, SHARES), rel=1e-12)
    rule = guard(low, high, max(0.01, distrust), (0.95 * prediction, 1.05 * prediction))
    assert rule.floor(prices) == pytest.approx(each(rule.floor, prices), rel=1e-12)
    assert rule.sold(prices) == pytest.approx(each(rule.sold, prices), abs=1e-12)
    assert rule.price_for(SHARES[1:-1]) == pytest.approx(each(rule.price_for, SHARES[1:-1]), rel=1e-9)


@pytest.mark.parametrize("rule", [one_way(100, 150, 130, 0.5), guard(100, 150, 0.9)])
def test_shapes_and_kinds(rule):
    assert rule.sold(np.arange(100, 160, 10).reshape(2, 3)).shape == (2, 3)
    assert rule.sold(np.array([])).shape == (0,)
    assert np.isnan(rule.sold(np.array([140, np.nan]))).tolist() == [False, True]
    for many in ([140, 150], pd.Series([140, 150]), pl.Series([140, 150])):
        assert rule.sold(many) == pytest.approx([rule.sold(140), 1])
    assert type(rule.sold(140)) is float and rule.sold(np.int64(140)) == pytest.approx(rule.sold(140))


def test_a_share_out_of_range_is_refused_in_an_array_too():
    with pytest.raises(ValueError, match=r"not 1\.5"):
        one_way(100, 150).phi(np.array([0.5, 1.5]))
