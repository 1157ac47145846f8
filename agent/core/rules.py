"""What the engine's prices are to the mathematics.

The mathematics always sells. Buying is selling cash at 1/price, so rules work on values: prices when selling, and their
inverses when buying.
"""

from agent.strategy import Guard, Threshold

Rule = Threshold | Guard


def value_of(price: float, buying: bool) -> float:
    return 1 / price if buying else price


def price_of(value: float, buying: bool) -> float:
    """The digits that two inversions disturb are dropped."""
    return float(f"{1 / value:.15g}") if buying else value
