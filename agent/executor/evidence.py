"""The one rule for when an exchange's answers may settle something that cannot be undone.

Such things are placing an order that may have been sent before, giving a final report, calling a rest dust, giving a
horizon up for an empty account, and telling the balance that a horizon is sized by.

Only a clear answer counts. A failed request is none, and neither is a figure that we remember from earlier. One answer
is enough if it is corroborated, which means that our own records say the same. An answer that stands alone, such as "no
such order" or "no coins", must come three times in a row, and must still be the answer when whatever could change it
has had its time.
"""

import math
from decimal import Decimal
from typing import Literal

from agent.executor.exchange import Execution, Provisional, Working, details_of, has_fee
from agent.executor.orders import ChildOrder

AGREEING = 3  # answers in a row
APART_S = 0.5  # at least, between two requests for the same answer
BALANCE_LAG_S = 15  # an exchange may show an old balance, or hold an unfilled part, for this long after an order
FILLS_LAG_S = 20  # an exchange is given this long to list the trades of an order that has ended
ROUNDING = Decimal("0.02")  # of a tiny cost, by which an exchange's rounding may make a sale seem to be under its limit
NEAR = Decimal("0.002")  # an average price this near to what was to be expected needs no second answer
CLOCK_MARGIN_S = 5  # beyond a signed request's life, for the difference between our idea of the time and the exchange's


class Evidence:
    """An exchange's answers to one question, for as long as they have been the same. Times are the event loop's."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Forgets the answers so far. A request that fails must do this, since it breaks their row."""
        self._answer: object = None
        self._count = 0
        self._first_s = self._last_s = -math.inf

    def add(self, answer: object, asked_s: float) -> None:
        if not self._count or answer != self._answer:
            self._answer, self._count, self._first_s = answer, 0, asked_s
        self._count, self._last_s = self._count + 1, asked_s

    def is_conclusive(
        self, *, lasting_s: float = 0, not_before_s: float = -math.inf, corroborated: bool = False
    ) -> bool:
        """Whether the last answer may be acted on. It must have stood for `lasting_s`, and have been asked for at
        `not_before_s` or later."""
        is_repeated = self._count >= (1 if corroborated else AGREEING)
        return is_repeated and self._last_s >= max(not_before_s, self._first_s + lasting_s)


def least_absent_s(request_lifetime_s: float) -> float:
    """The shortest `absent_after` that is safe on an exchange whose signed requests live for so long."""
    return request_lifetime_s and request_lifetime_s + CLOCK_MARGIN_S


def weigh_figures(
    child: ChildOrder, answer: Execution | Working, slippage: Decimal, fee: Decimal | None
) -> Literal["lagging", "provisional", "final"]:
    """How far an answer about an order can be believed.

    Figures that contradict the order's status, its limit or an earlier answer are *lagging*, and settle nothing however
    long they stand. Those that could be true but may still grow are *provisional*, and need to be repeated. Such is a
    cost under what the order was sized by, whose limit left room for `slippage`, and no fee where the account pays
    `fee`.
    """
    if isinstance(answer, Working) or answer.amount < child.filled:
        return "lagging"
    details = details_of(answer)
    if details.is_filled and (not answer.amount or answer.amount < (details.size or child.amount or 0)):
        return "lagging"
    at_limit = answer.amount * (child.limit or 0)
    if child.side == "sell" and answer.cost < at_limit * (1 - ROUNDING):
        return "lagging"
    is_cheap = answer.cost < at_limit * (1 - NEAR - (slippage if child.side == "buy" else 0))
    is_free = answer.amount and fee and not has_fee(answer)
    return "provisional" if isinstance(answer, Provisional) or is_cheap or is_free else "final"
