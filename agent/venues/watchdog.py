"""The watchdog that tells a quiet market from a dead connection. It does no I/O: the caller gives a steady clock's
time.

Silence proves nothing, so there are two other witnesses. A sign of life shows that the socket works: a heartbeat where
the venue sends them, and otherwise the answer to a ping. The book, asked for over REST, shows whether the subscription
does. With signs of life alone the last price *stands* for a limited time: it may set a limit, but it is no new price.
"""

from agent.core.times import SECOND
from agent.venues.base import Quote, Venue, doubt_symbol

# In units of `stale_after`:
PATIENCE = 4  # how long a price stands on signs of life alone
LONG_PATIENCE = 8  # the same where heartbeats come with a subscription that tells of every change
TRADELESS = 40  # how long the book may move with no quote on a socket that tells only of trades
GRACE_US = 2 * SECOND  # for the socket to catch up with the book, or to follow a bad quote with a good one

OLD = "quotes have only been repeats or had an old time"
EMPTY = "the book has had an empty or crossed side, or its frames could not be read"


class FeedWatchdog:
    """The watchdog of one connection."""

    def __init__(self, venue: Venue, stale_us: int, opened_us: int) -> None:
        self._venue, self._stale_us = venue, stale_us
        self._grace_us = min(GRACE_US, stale_us // 3)
        self.vouches = venue.heartbeats and venue.tells_every_change  # whether silence means that nothing has changed
        self._patience_us = stale_us * (LONG_PATIENCE if self.vouches else PATIENCE)
        self.priced = False
        self.priced_us = self.quoted_us = self._alive_us = opened_us  # by any means, by the socket, and any sign
        self._top: Quote | None = None  # the last that we were told, believed or not
        self._flaw: tuple[str, int] | None = None  # why the last price does not stand, and since when
        self._moved_us: int | None = None  # when the book was first seen to differ from what the socket had said

    def on_quote(self, quote: Quote, now_us: int) -> None:
        self.priced_us = self.quoted_us = self._alive_us = now_us
        self.priced, self._top, self._flaw, self._moved_us = True, quote, None, None

    def on_flaw(self, flaw: str, now_us: int, quote: Quote | None = None) -> None:
        self._top, self._flaw = quote or self._top, (flaw, self._flaw[1] if self._flaw else now_us)

    def on_book(self, quote: Quote, now_us: int) -> None:
        if self._top and self._top[:2] != quote[:2] and self._moved_us is None:
            self._moved_us = now_us
        self.priced, self.priced_us, self._top, self._flaw = True, now_us, quote, None

    def on_life(self, now_us: int) -> bool:
        """Notes a sign of life, and says whether the last price still stands."""
        self._alive_us = now_us
        return self.priced and not self._flaw and now_us - self.priced_us < self._patience_us

    def book_due(self, now_us: int) -> bool:
        """Whether to ask for the book: soon, where no price comes on connecting, and then in time for the answer to
        come before `stale_after`."""
        share = 2 if self._venue.tells_every_change else 1
        return now_us - self.priced_us >= max(SECOND, self._stale_us * share // 3 if self.priced else 0)

    def problem(self, now_us: int) -> str | None:
        """Why the connection must be replaced, if it must."""
        quiet_us, stale_us = now_us - self.priced_us, self._stale_us
        if self._moved_us is not None:
            allowed_us = GRACE_US if self._venue.tells_every_change else TRADELESS * stale_us
            if now_us - self._moved_us >= allowed_us:
                return "the book has moved and the socket has not said so, so the subscription may have ended"
        dead = now_us - self._alive_us >= stale_us
        if self._flaw and (dead or (quiet_us >= stale_us and now_us - self._flaw[1] >= self._grace_us)):
            return f"for {_seconds(stale_us)}, {self._flaw[0]}"
        if not (dead or quiet_us >= self._patience_us):
            return None
        if not self.priced:
            return self.no_first_price(stale_us if dead else self._patience_us)
        if dead:
            return f"no price has come for {_seconds(stale_us)}, nor any sign of life"
        return f"no price has come for {_seconds(self._patience_us)}, and the book could not be asked for one"

    def no_first_price(self, waited_us: int) -> str:
        venue = self._venue
        doubt = doubt_symbol(venue.symbol, f"is {venue.symbol} a symbol on {venue.name}?")
        return f"no price came within {_seconds(waited_us)} of subscribing; {doubt}"


def _seconds(duration_us: int) -> str:
    return f"{duration_us / SECOND:g} s"
