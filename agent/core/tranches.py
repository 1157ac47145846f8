"""Tranches: the parts of a horizon that have joined it at different times.

Nothing can be promised of a price from before an amount arrived, and one rule over the sum would break the guarantee.
So each tranche follows the rule by itself, from its own first price to the common deadline, and one order serves them
all. They only steer the orders. The horizon's own books stay exact, so the figures here are floats.
"""

from collections.abc import Callable, Collection, Sequence

import msgspec

from agent.core.price_summary import PriceSummary

KEPT_PARTS = 8  # of the latest orders that are assumed to have filled, since a report may still correct them


class Tranche(msgspec.Struct):
    """One amount, with the prices that it has seen. Amounts are in lots."""

    lots: int
    least_lots: int  # the smallest order when it joined, which is the most by which it can lag its rule
    seen: PriceSummary
    taken: float = 0.0
    worth: float = 0.0
    advised: float = 0.0  # the share that the pace last asked of it
    # What it wants of the next order, by the rule's last answer.
    must: float = 0.0
    asked: float = 0.0

    @property
    def left(self) -> float:
        return max(0.0, self.lots - self.taken)


class Part(msgspec.Struct, array_like=True):
    """One tranche's part in an order."""

    index: int
    must: float
    lots: float


def _shared_out(amount: float, claims: Sequence[Sequence[float]]) -> list[float]:
    """An amount in parts. Each row of `claims` is met in proportion before the next, and includes those before it."""
    parts = [0.0] * len(claims[0])
    for row in claims:
        further = [max(0.0, claim - part) for claim, part in zip(row, parts, strict=True)]
        if (total := sum(further)) > 0:
            share = min(1.0, amount / total)
            parts = [part + share * each for part, each in zip(parts, further, strict=True)]
            amount -= share * total
    return parts


class Tranches(msgspec.Struct):
    """A horizon's tranches, the oldest first, and their parts in its orders."""

    each: list[Tranche]
    parts: dict[int, list[Part]] = {}  # by the order's sequence

    def take(self, sequence: int, lots: int, value: float, awaited: Collection[int]) -> None:
        """Shares an order out: first for what is compulsory, then for what the pace has asked, and then evenly."""
        musts = [min(each.must, each.left) for each in self.each]
        asked = [min(each.asked, each.left) for each in self.each]
        shares = _shared_out(lots, [musts, asked, [each.left for each in self.each]])
        self.parts = {key: parts for key, parts in self.parts.items() if key in awaited or key > sequence - KEPT_PARTS}
        self.parts[sequence] = [Part(at, min(musts[at], share), share) for at, share in enumerate(shares) if share]
        for tranche, share in zip(self.each, shares, strict=True):
            tranche.taken, tranche.worth = tranche.taken + share, tranche.worth + share * value
            tranche.must = tranche.asked = 0.0

    def settle(self, sequence: int, ordered_value: float, filled_lots: int, value: float) -> None:
        """Replaces an order's parts by those of its fill, of which the compulsory ones come first."""
        parts = self.parts.pop(sequence, [])
        shares = _shared_out(filled_lots, [[part.must for part in parts], [part.lots for part in parts]])
        for part, share in zip(parts, shares, strict=True):
            tranche = self.each[part.index]
            tranche.taken += share - part.lots
            tranche.worth += share * value - part.lots * ordered_value

    def add_up_to(self, lots: int, taken_lots: int) -> bool:
        taken = sum(each.taken for each in self.each)
        return sum(each.lots for each in self.each) == lots and abs(taken - taken_lots) <= 0.5 + 1e-9 * lots

    def mean(self, figure: Callable[[PriceSummary], float]) -> float:
        """The mean of a figure of the tranches' prices, by their amounts."""
        return sum(each.lots * figure(each.seen) for each in self.each) / sum(each.lots for each in self.each)

    @property
    def lag(self) -> float:
        """The share of the whole by which the orders can lag the rules, where it costs most. An older tranche has seen
        every price that a newer one has, so at worst the oldest few have seen a high price and the others none."""
        most = lagging = lots = 0.0
        for each in self.each:
            lagging, lots = lagging + min(each.lots, each.least_lots), lots + each.lots
            most = max(most, lagging / lots)
        return most
