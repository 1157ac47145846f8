"""The worst price at which an order may trade.

The best price on our side of the book cannot be trusted alone. That side may be empty but for one absurd offer, and our
own trades use it up. The far side is one that we cannot move. So the collar is measured from an anchor, which is where
both sides recently stood, and it follows a fall only as far as the far side has fallen too.

The words here are a seller's: "near" is the bid, "far" the ask, and better is higher. For a buyer all is mirrored.

Prices alone cannot tell every case apart:
- A real fall of less than LARGE_FALL just after we have used up the book looks like our own doing, so the rest waits
  for up to IMPACT_US.
- A lower price that we caused counts as the market's once it has stood for that long. In a book that never recovers,
  the collar can so move down by its width each time.
- An order that fills in full leaves no mark, so after it the collar follows a far side that has moved in behind us.
"""

from decimal import Decimal
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from agent.core.money import WIDEST_SPREAD
from agent.core.times import HOUR, MINUTE, SECOND
from agent.executor.journal import ExecutorJournal
from agent.mqtt.messages import OrderMessage

LARGE_FALL = Decimal("0.03")  # a fall of the whole market by more than this must last before it is followed
CONFIRM_US = 8 * SECOND
SAME = Decimal("0.001")  # prices this close count as one
KEPT_US = 6 * HOUR  # an anchor that no order has used for so long is dropped; retries come more often than that
STORE_EVERY_US = 10 * SECOND  # for orders that need no collar, so that a burst of them does not wait for the disk
LAG_US = 2 * MINUTE  # by which the agent's recent prices may trail a fall that we have seen
IMPACT_US = 10 * MINUTE  # a price that has stood for this long after our last trade is the market's own
FURTHER_FALL = Decimal("0.005")  # and so is one that falls by this much more while we do not trade
_WIDEST = Decimal(str(WIDEST_SPREAD))


class Anchor(msgspec.Struct, frozen=True):
    """Where both sides of the book have recently stood."""

    near: Decimal
    far: Decimal
    two_sided: bool  # False if it is only an order's own price, which may itself have been a lone offer
    followed: Decimal  # the last price that the collar was measured from
    used_us: int


class OwnImpact(msgspec.Struct, frozen=True):
    """The mark of a trade of ours that has used up the book as far as its limit. Makers then move the far side in
    behind it, so for a while not even that side shows where the market is."""

    before: Decimal  # what the collar was measured from
    time_us: int
    far: Decimal | None = None  # where the far side stood at the next look


class Limit(NamedTuple):
    """The worst price that the collar allows."""

    price: Decimal
    is_final: bool = True  # False while a large fall is still being confirmed


class Collar:
    """The collar of one symbol and side. Its anchor is in the journal, so that a restart cannot move it."""

    def __init__(self, journal: ExecutorJournal, name: str, buying: bool) -> None:
        self._journal, self._name = journal, f"anchor on {name}"
        self._sign = -1 if buying else 1
        self._kept = journal.note(self._name, Anchor)
        self._impact_name = f"dent on {name}"
        self._impact = journal.note(self._impact_name, OwnImpact)
        self._stored_us = self._kept.used_us if self._kept else None
        self._fallen_us: int | None = None  # since when the whole market has been seen far below the anchor
        self._looked_us = 0
        self.price_step = Decimal(0)  # of the market, where it is known

    def is_moot(self, order: OrderMessage, width: Decimal, now_us: int) -> bool:
        """Whether the order's own limit is tight enough already, so that the book need not be fetched."""
        if order.compulsory or order.limit_price is None:
            return False
        anchor = self._anchor(order, now_us)
        vouched = anchor.two_sided or (not order.context and order.reason == "threshold")
        if not vouched or self._is_worse(Decimal(order.limit_price), self._less(anchor.near, width + SAME)):
            return False
        if anchor.two_sided:
            self._kept = anchor
            if self._stored_us is None or abs(now_us - self._stored_us) > STORE_EVERY_US:
                self._keep(anchor)
        return True

    def limit(self, order: OrderMessage, book: tuple[Decimal, Decimal], width: Decimal, now_us: int) -> Limit:
        near, far = book[:: self._sign]
        is_two_sided = self._is_two_sided(*book)
        past = anchor = self._anchor(order, now_us)
        if is_two_sided and self._replaces(anchor, near, far):
            anchor = self._moved(anchor, near, far)
        elif is_two_sided and anchor.two_sided and self._is_worse(anchor.near * far, near * anchor.far):
            anchor = replace(anchor, far=anchor.near * far / near)  # a wide spread in the past is no room to walk in
        supported = anchor.near * far / anchor.far if self._is_worse(far, anchor.far) else anchor.near
        if not anchor.two_sided:
            supported = self._best(supported, self._less(far, _WIDEST))
        is_hole = abs(far - near) > self.price_step and self._is_worse(near, self._less(supported, SAME))
        reference = supported if is_hole else near
        if (before := self._before_our_impact(reference, far, width, now_us)) is not None:
            reference = before
        if not self._is_confirmed(reference, past.followed, now_us):
            return Limit(self._less(past.followed, width), is_final=False)
        self._keep(replace(anchor, followed=reference))
        return Limit(self._less(reference, width))

    def note_swept(self, now_us: int) -> None:
        """Notes that an order has traded in part, and so has taken all that there was within its limit."""
        if self._kept:
            impact = self._impact if self._impact and now_us - self._impact.time_us < IMPACT_US else None
            self._keep_impact(
                OwnImpact(self._best(self._kept.followed, impact.before if impact else self._kept.followed), now_us)
            )

    def _before_our_impact(self, reference: Decimal, far: Decimal, width: Decimal, now_us: int) -> Decimal | None:
        """The price from before our trade, if the fall to `reference` may be our own doing: it is small, recent, and
        has not gone on."""
        if (impact := self._impact) is None or not 0 <= now_us - impact.time_us < IMPACT_US:
            return None
        has_gone_on = impact.far is not None and self._is_worse(far, self._less(impact.far, FURTHER_FALL))
        if has_gone_on or self._is_worse(far, self._less(impact.before, max(LARGE_FALL, 2 * width))):
            self._keep_impact(replace(impact, time_us=now_us - IMPACT_US))
            return None
        if impact.far is None:
            self._keep_impact(replace(impact, far=far))
        return impact.before if self._is_worse(reference, impact.before) else None

    def _keep_impact(self, impact: OwnImpact) -> None:
        self._impact = impact
        self._journal.keep_note(self._impact_name, impact)

    def limit_without_book(self, order: OrderMessage, width: Decimal, now_us: int) -> Limit | None:
        """The limit while a side of the book is missing. The recent past alone gives one, if it had both sides."""
        anchor = self._anchor(order, now_us)
        if not anchor.two_sided:
            return None
        self._keep(anchor)
        return Limit(self._less(anchor.followed, width))

    def _anchor(self, order: OrderMessage, now_us: int) -> Anchor:
        """The anchor that is kept, unless the agent's recent prices are better. Worse ones may be our own doing."""
        context, price = order.context, Decimal(order.price)
        offered = Anchor(price, price, False, price, now_us)
        if context and context.recent_bid and context.recent_ask:
            recent = Decimal(context.recent_bid), Decimal(context.recent_ask)
            if self._is_two_sided(*recent):
                near, far = recent[:: self._sign]
                offered = Anchor(near, far, True, near, now_us)
        kept = self._kept
        if kept is None or abs(now_us - kept.used_us) > KEPT_US:
            return offered
        is_better = self._is_worse(kept.near, offered.near)
        if not offered.two_sided:
            return offered if is_better and not kept.two_sided else replace(kept, used_us=now_us)
        if is_better or not kept.two_sided:
            return replace(self._moved(kept, offered.near, offered.far), followed=offered.near, used_us=now_us)
        if self._is_worse(kept.near * offered.far, offered.near * kept.far):  # as for the book, in `limit`
            kept = replace(kept, far=kept.near * offered.far / offered.near)
        # The agent's own recent past can vouch for a fall, if its far side has fallen too.
        followed = self._worst(kept.near * offered.far / kept.far, kept.near)
        if now_us - kept.used_us <= LAG_US:
            followed = self._worst(followed, kept.followed)
        return replace(kept, followed=followed, used_us=now_us)

    def _moved(self, anchor: Anchor, near: Decimal, far: Decimal) -> Anchor:
        """The anchor at a new book. It keeps the narrower spread, since our own trades may have widened the other."""
        if anchor.two_sided:
            far = self._worst(far, near * anchor.far / anchor.near)
        return replace(anchor, near=near, far=far, two_sided=True)

    def _replaces(self, anchor: Anchor, near: Decimal, far: Decimal) -> bool:
        """Whether a book with both sides is the new anchor, as it is if it is better or the first that is seen."""
        if anchor.two_sided:
            return self._is_worse(anchor.near, near)
        return self._is_worse(far, anchor.far) or not self._is_worse(near, self._less(anchor.near, SAME))

    def _is_confirmed(self, reference: Decimal, followed: Decimal, now_us: int) -> bool:
        """Whether a fall is small or has lasted. Two looks that lie far apart may have caught two separate glitches, so
        the wait then begins anew."""
        looked_us, self._looked_us = self._looked_us, now_us
        if not self._is_worse(reference, self._less(followed, LARGE_FALL)):
            self._fallen_us = None
            return True
        if self._fallen_us is None or not 0 <= now_us - looked_us <= 2 * CONFIRM_US:
            self._fallen_us = now_us
        return now_us - self._fallen_us >= CONFIRM_US

    def _keep(self, anchor: Anchor) -> None:
        self._kept, self._stored_us = anchor, anchor.used_us
        self._journal.keep_note(self._name, anchor)

    def _less(self, price: Decimal, share: Decimal) -> Decimal:
        return price * (1 - self._sign * share)

    def _is_worse(self, price: Decimal, than: Decimal) -> bool:
        return self._sign * (price - than) < 0

    def _best(self, *prices: Decimal) -> Decimal:
        return max(prices, key=lambda price: self._sign * price)

    def _worst(self, *prices: Decimal) -> Decimal:
        return min(prices, key=lambda price: self._sign * price)

    def _is_two_sided(self, bid: Decimal, ask: Decimal) -> bool:
        """Whether the two sides vouch for each other. A spread of one price step does, however tiny the price."""
        return min(ask * (1 - _WIDEST), ask - self.price_step) <= bid <= ask
