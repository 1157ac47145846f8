"""The filters that keep old and wild quotes from the engine. They do no I/O: the caller says what time it is."""

import math
from collections.abc import Sequence

from agent.core.times import SECOND

AHEAD_US = 2 * SECOND


class Freshness:
    """The filter that judges one connection's quotes by the exchange's timestamps.

    Our clock may be off, so a quote is old when it lags more than those before it did, or when its time stands still.
    """

    def __init__(self, stale_us: int) -> None:
        self._stale_us = stale_us
        self._newest_us: int | None = None
        self._newest_seen_us = 0
        self._least_lag_us = math.inf

    def fresh(self, exchange_us: int | None, now_us: int, steady_us: int) -> bool:
        if exchange_us is None:
            return True
        if self._newest_us is not None and exchange_us < self._newest_us:
            self._forget_a_time_from_the_future(exchange_us, now_us)
        newest_us, lag_us = self._newest_us, steady_us - exchange_us
        if newest_us is not None and exchange_us <= newest_us:
            return exchange_us == newest_us and steady_us - self._newest_seen_us < SECOND
        believed = newest_us is not None or abs(now_us - exchange_us) <= self._stale_us
        self._newest_us, self._newest_seen_us = exchange_us, steady_us if believed else steady_us - SECOND
        if lag_us < self._least_lag_us:
            self._least_lag_us = lag_us
        return believed and lag_us - self._least_lag_us <= self._stale_us

    def _forget_a_time_from_the_future(self, exchange_us: int, now_us: int) -> None:
        """Forgets the newest time if it was ahead of the clock. Otherwise one stray quote that is stamped ahead would
        make every sound one after it look old."""
        if abs(now_us - exchange_us) <= AHEAD_US and (self._newest_us or 0) - now_us > AHEAD_US:
            self._newest_us, self._least_lag_us = None, math.inf


class JumpFilter:
    """The filter of sudden jumps. A price further than `limit` from the last counts only when the quotes stay there for
    `confirm_us`.

    The time between two quotes at the new price counts for it, and the time after any other quote counts against it. So
    a stray quote now and then delays a real move a little, and cannot hold it back.

    The very first price has nothing to be compared with. It counts when the next agrees, or none disagrees in time.
    """

    def __init__(self, limit: float, confirm_us: int, last: float | None = None) -> None:
        self._factor, self._confirm_us, self._last = 1 + limit, confirm_us, last
        self._suspect: float | None = None
        self._lead_us = self._quoted_us = 0  # the time in the suspect's favour, as of the latest quote
        self._standing = self._seconded = (
            False  # whether the latest quote was at the suspect, and whether any other was
        )

    @property
    def in_doubt(self) -> bool:
        return self._suspect is not None

    def accept(self, price: float, now_us: int) -> Sequence[float]:
        """The prices that the engine may now see."""
        last, factor = self._last, self._factor
        if last is not None and last / factor <= price <= last * factor:
            self._last = price
            if self._suspect is not None:
                self._weigh(now_us, agrees=False)
            return (price,)
        suspect = self._suspect
        agrees = suspect is not None and suspect / factor <= price <= suspect * factor
        if suspect is not None:
            self._weigh(now_us, agrees)
        if self._suspect is None:
            self._suspect, self._lead_us, self._quoted_us = price, 0, now_us
            self._standing, self._seconded = True, False
        elif agrees:
            self._suspect, self._seconded = price, True
            if last is None or self._lead_us >= self._confirm_us:
                self._last, self._suspect = price, None
                return (suspect or price, price) if last is None else (price,)
        return ()

    def move_to(self, price: float) -> None:
        """Takes the last of some prices that were not shown to it, none of which was a jump."""
        self._last = price

    def waited(self, now_us: int) -> Sequence[float]:
        """A price that has stood uncontradicted on a quiet feed. A lone one counts only if it is the very first."""
        credible = self._standing and (self._last is None or self._seconded)
        if credible and self._suspect is not None and self._lead_us + now_us - self._quoted_us >= self._confirm_us:
            self._last, self._suspect = self._suspect, None
            return (self._last,)
        return ()

    def _weigh(self, now_us: int, agrees: bool) -> None:
        """Drops the suspect once it has been contradicted for as long as it had stood."""
        passed_us = now_us - self._quoted_us
        if not self._standing:
            self._lead_us -= passed_us
        elif agrees:
            self._lead_us += passed_us
        if self._lead_us <= 0 and not (self._standing and agrees):
            self._suspect = None
        self._quoted_us, self._standing = now_us, agrees
