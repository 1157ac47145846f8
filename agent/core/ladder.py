"""A rule as a short list of steps, for people to read."""

from agent.strategy import Threshold


def ladder(rule: Threshold) -> list[tuple[float, float]]:
    """(price, share sold) where selling begins, and at every tenth of the position."""
    prices = sorted({rule.phi(0), *(rule.price_for(tenth / 10) for tenth in range(1, 11))})
    return [(price, rule.sold(price)) for price in prices]
