"""The rules for a target. The reference values were worked out apart from this code, and by a linear program."""

import itertools
import math

import pytest

from agent.strategy.target import TargetGuard, TargetThreshold, enough, target_distrust, target_ratio

L, U, C = 80_000, 120_000, 5000


@pytest.mark.parametrize(
    ("theta", "rho"), [(1.1, 1.035863391), (1.5, 1.164452400), (2, 1.302017136), (4, 1.723747416), (10, 2.553243324)]
)
def test_the_ratio(theta, rho):
    assert target_ratio(theta) == pytest.approx(rho, abs=1e-9)
    assert (1 - 1 / theta) / (1 - 1 / rho) == pytest.approx(math.exp(1 / rho))
    assert target_distrust(theta, target_ratio(theta, 0.6)) == pytest.approx(0.6)


def test_the_threshold():
    rule = TargetThreshold(L, U)
    assert [rule.price_for(0), rule.price_for(0.5)] == pytest.approx([93_156.19197, 102_167.15187], abs=1e-5)
    assert rule.price_for(1) == pytest.approx(U)
    assert rule.sold(100_000) == pytest.approx(0.405167877, abs=1e-9)
    assert TargetThreshold(1 / U, 1 / L).sold(1 / 90_000) == pytest.approx(0.665007920, abs=1e-9)


def test_the_guard_at_its_first_price():
    guard = TargetGuard(L, U, 0.9)
    assert guard.robustness == pytest.approx(1.198007160, abs=1e-9)
    assert guard.must_obtain(100_000, 0, 0) == pytest.approx(0.207971361, abs=1e-9)
    assert guard.clamp(1, 100_000, 0, 0) == pytest.approx(0.989930295, abs=1e-8)
    assert C * enough(L, guard.robustness, 100_000) == pytest.approx(0.059900358, abs=1e-9)


def cost(rule, prices, wanted=0.0):
    done = spent = 0.0
    for price in prices[:-1]:
        share = rule.clamp(wanted, price, done, spent)
        done, spent = done + share, spent + share / price
    return spent + (1 - done) / prices[-1]


@pytest.mark.parametrize(
    ("rule", "coins"), [(TargetThreshold(L, U), 0.051279254), (TargetGuard(L, U, 0.9), 0.054454871)]
)
def test_a_whole_path(rule, coins):
    assert C * cost(rule, [100_000, 110_000, 90_000, 80_000]) == pytest.approx(coins, abs=1e-9)


@pytest.mark.parametrize(("theta", "distrust"), [(1.1, 1), (1.5, 0.9), (4, 0.5)])
@pytest.mark.parametrize("wanted", [0, 0.3, 1])
def test_no_path_on_a_grid_breaks_the_ratio_or_needs_more_than_the_holding(theta, distrust, wanted):
    guard, grid = TargetGuard(1, theta, distrust), [theta ** (step / 6) for step in range(7)]
    for prices in itertools.product(grid, repeat=3):
        given = cost(guard, [*prices, 1], wanted)
        assert given * max(prices) <= guard.robustness * (1 + 1e-8), prices
        assert given <= enough(1, guard.robustness, prices[0]) * (1 + 1e-8), prices


@pytest.mark.parametrize("theta", [1.1, 2, 10])
def test_a_price_that_creeps_up_and_then_drops_costs_the_threshold_exactly_its_ratio(theta):
    rule = TargetThreshold(1, theta)
    for peak in (0.6, 0.8, 1):
        prices = [theta ** (peak * step / 4000) for step in range(4001)]
        assert cost(rule, [*prices, 1]) * prices[-1] == pytest.approx(rule.robustness, rel=1e-3)
