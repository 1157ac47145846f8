"""What every table of the config is built from."""

from decimal import Decimal

import msgspec

from agent.core.money import LARGEST_AMOUNT, SMALLEST_AMOUNT


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the config file."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def require_amount(name: str, amount: Decimal | None, *, zero: bool = False) -> None:
    if amount is not None:
        fits = amount.is_finite() and (SMALLEST_AMOUNT <= amount <= LARGEST_AMOUNT or (zero and amount == 0))
        require(fits, f"{name} must be {'0, or ' if zero else ''}from 1e-18 to 1e15, not {amount}")


def require_share(name: str, share: Decimal | float) -> None:
    require(0 <= float(share) < 1, f'{name} must be a share from 0 up to 1, such as 0.004 or "0.4%", not {share}')
