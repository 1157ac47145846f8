"""A rule as a short list of steps, for people to read."""

from agent.core.rules import Rule, price_of


def ladder(rule: Rule, buying: bool) -> list[tuple[float, float]]:
    """(price, share converted) where converting begins, and at every tenth of the position."""
    values = sorted({rule.price_for(max(1e-12, tenth / 10)) for tenth in range(11)})
    return [(price_of(value, buying), rule.sold(value)) for value in values]
