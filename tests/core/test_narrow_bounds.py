"""A pegged price gives bounds so narrow that rounding decides whether a profile can be met."""

import pytest

from agent.strategy import guard, one_way_ratios


@pytest.mark.parametrize("theta", [1.00002, 1.0001, 1.001])
@pytest.mark.parametrize("banded", [False, True])
def test_a_guard_can_always_be_made(theta, banded):
    for step in range(200):
        low = 1 + step * 0.61
        rule = guard(low, low * theta, 1.0, (low * theta**0.4, low * theta**0.6) if banded else None)
        assert rule.robustness == pytest.approx(one_way_ratios(theta, 1.0)[0], rel=1e-12)
