"""What a horizon keeps of its target: the amount to obtain, and what fees take from it."""

from decimal import Decimal

import msgspec

from agent.core.money import ZERO
from agent.core.outputs import Fill

SECURING_MARGIN = 1.02  # a target is secured while the holding still exceeds what it takes by this factor
LIVE_MARGIN = Decimal("1.0001")  # on a live order that is to meet the target, for the exchange's rounding
_TELLING = Decimal("0.01")  # of the target. The fee of a smaller trade may be mostly rounding.


class Target(msgspec.Struct):
    """A horizon's target, in the currency that is obtained. It counts what arrives in the account, so a fee that is
    charged in another currency takes nothing from it."""

    amount: Decimal
    fee: Decimal  # the share that is taken from what a crossing order obtains
    maker_fee: Decimal = ZERO  # the same for a resting one. Until it is known, such an order falls a little short.
    margin: Decimal = Decimal(1)
    slippage: Decimal = ZERO  # by which a purchase's limit is above its price. The executor sizes it at that limit.
    deducted: Decimal = ZERO  # the fees that reported trades have paid out of what they obtained
    lacking_lots: int = 0  # by which the account holds less than the horizon may give
    is_secured: bool = False
    has_warned: bool = False  # of what the account holds

    def note(self, fill: Fill, gross: Decimal, buying: bool) -> None:
        """Takes in a trade's fee. Without the exchange's own figures, that is in the quote currency."""
        deducted = fill.deducted if fill.deducted is not None else ZERO if buying else fill.fee
        if not fill.fees_known:
            self.deducted += max(deducted, gross * self.fee)
            return
        self.deducted += deducted
        if gross >= _TELLING * self.amount and (share := deducted / gross) < 1:
            self.fee, self.maker_fee = (self.fee, share) if fill.maker else (share, self.maker_fee)

    def after_fee(self, gross: Decimal, rests: bool = False) -> Decimal:
        return gross * (1 - (self.maker_fee if rests else self.fee))
