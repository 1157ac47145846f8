"""Which of a config's terms a study can follow."""

from msgspec.structs import replace

from agent.core.errors import InputError
from agent.core.terms import Terms


def studied_terms(terms: Terms) -> Terms:
    """The terms without limits on the rate or resting orders, which ways such as converting at once do not have,
    and with one plain quantity for each horizon."""
    if not terms.horizon.repeats:
        raise InputError("a study needs repeating horizons: set [horizon] length or every, not end, and repeat = true")
    if terms.position.from_balance:
        raise InputError(
            'a study compares horizons of one quantity, so it cannot take [position] quantity = "balance". Set a '
            "usual amount in its place, or run `ota replay --deposits FILE`"
        )
    position = replace(terms.position, target=None, limit_price=None, carry=False)
    return replace(terms, position=position, orders=replace(terms.orders, max_order=None, min_gap=None, resting=False))
