"""The filter that turns one position's quotes into prices for the engine, and remembers what the market has lately
been."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from agent.core.money import WIDEST_SPREAD
from agent.core.resting import ASSUMED_SPREAD
from agent.core.times import MINUTE, SECOND
from agent.venues.base import Quote
from agent.venues.filters import JumpFilter

REMEMBERED_S = 120
LONE_US = 10 * MINUTE  # a side that has stood alone for this long is taken to be the market


class MissedQuotes(NamedTuple):
    """Quotes that came while a position was suspended. On its side of the book, none of them jumped."""

    last: Quote
    samples: Sequence[Quote]  # one for each second
    sampled_us: int


class Quotes:
    """One position's filter of quotes. A jump against us counts only if the other side of the book has come along. If
    it has not, our side is merely empty, and its best price is no price at all."""

    def __init__(self, buying: bool, max_jump: float, confirm_us: int, last: float | None) -> None:
        self._buying, self._factor, self._price = buying, 1 + max_jump, last
        self._jumps = JumpFilter(max_jump, confirm_us, last)
        self._widest = self._factor  # an ask over bid beyond this means that one side has jumped alone
        self._lone_since_us: int | None = None
        self._latest: Quote | None = None
        self._accepted: Quote | None = None
        self._past: deque[Quote] = deque(maxlen=REMEMBERED_S)
        self._sampled_us = 0

    @property
    def in_doubt(self) -> bool:
        return self._jumps.in_doubt or self._lone_since_us is not None

    def spread(self) -> float:
        """The ask over the bid, in the quote that gave the last price."""
        return max(1.0, self._accepted.ask / self._accepted.bid) if self._accepted else ASSUMED_SPREAD

    @property
    def why_no_price(self) -> str:
        if self._lone_since_us is not None:
            return f"the {'ask' if self._buying else 'bid'} has jumped away alone, so that side of the book is empty"
        return "quotes jump about and none is confirmed" if self._jumps.in_doubt else "no fresh price has come"

    def accept(self, quote: Quote, now_us: int) -> Sequence[float]:
        """The prices that the engine may now see."""
        if quote.ask > quote.bid * self._widest and self._stands_alone(quote, now_us):
            return ()
        self._lone_since_us, self._latest = None, quote
        if prices := self._jumps.accept(quote.ask if self._buying else quote.bid, now_us):
            self._accepted, self._price = quote, prices[-1]
        return prices

    def waited(self, now_us: int) -> Sequence[float]:
        """Gives a price that has stood for long enough on a quiet feed. Call it several times a second."""
        prices = () if self._lone_since_us is not None else self._jumps.waited(now_us)
        if prices:
            self._accepted, self._price = self._latest, prices[-1]
        if (quote := self._accepted) and abs(now_us - self._sampled_us) >= SECOND:
            self._sample([quote], now_us)
        return prices

    def rests_on(self, quote: Quote) -> bool:
        """Whether this very quote gave the last price, and nothing is in doubt."""
        return self._accepted is quote and not self.in_doubt

    def catch_up(self, heard: MissedQuotes) -> None:
        self._accepted = self._latest = heard.last
        self._price = heard.last.ask if self._buying else heard.last.bid
        self._jumps.move_to(self._price)
        if heard.samples:
            self._sample(heard.samples, heard.sampled_us)

    def _sample(self, quotes: Sequence[Quote], now_us: int) -> None:
        self._sampled_us, self._widest = now_us, quotes[-1].ask / quotes[-1].bid * self._factor
        self._past.extend(filter(_is_two_sided, quotes))

    @property
    def recent(self) -> Quote | None:
        """The middle one of the last two minutes' quotes that had both sides. The executor's collar starts from it."""
        if not self._past:
            return self._accepted if self._accepted and _is_two_sided(self._accepted) else None
        return sorted(self._past, key=lambda quote: -quote.ask if self._buying else quote.bid)[len(self._past) // 2]

    def _stands_alone(self, quote: Quote, now_us: int) -> bool:
        if self._price is None:
            return False
        worsened = quote.ask / self._price if self._buying else self._price / quote.bid
        if worsened <= self._factor:
            return False
        if self._lone_since_us is None:
            self._lone_since_us = now_us
        if now_us - self._lone_since_us < LONE_US:
            return True
        self._widest = quote.ask / quote.bid * self._factor
        self._accepted = None
        return False


def _is_two_sided(quote: Quote) -> bool:
    return quote.ask * (1 - WIDEST_SPREAD) <= quote.bid <= quote.ask
