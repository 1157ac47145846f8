"""Keeps old and wild quotes away from the engine. No I/O: the caller says what time it is."""

import math
from collections.abc import Sequence

from agent.core.times import SECOND


class Freshness:
    """Judges one connection's quotes by the exchange's timestamps.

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
        newest_us, lag_us = self._newest_us, steady_us - exchange_us
        if newest_us is not None and exchange_us <= newest_us:
            return exchange_us == newest_us and steady_us - self._newest_seen_us < SECOND
        believed = newest_us is not None or abs(now_us - exchange_us) <= self._stale_us
        self._newest_us, self._newest_seen_us = exchange_us, steady_us if believed else steady_us - SECOND
        if lag_us < self._least_lag_us:
            self._least_lag_us = lag_us
        return believed and lag_us - self._least_lag_us <= self._stale_us


class JumpFilter:
    """A price further than `limit` from the last counts only when the quotes stay there for `confirm_us`.

    The very first price has nothing to be compared with. It counts when the next agrees, or none disagrees in time.
    """

    def __init__(self, limit: float, confirm_us: int, last: float | None = None) -> None:
        self._factor, self._confirm_us, self._last = 1 + limit, confirm_us, last
        self._suspect: float | None = None
        self._since_us, self._seconded = 0, False

    @property
    def in_doubt(self) -> bool:
        return self._suspect is not None

    def accept(self, price: float, now_us: int) -> Sequence[float]:
        """The prices that the engine may now see."""
        last, suspect, factor = self._last, self._suspect, self._factor
        if last is not None and last / factor <= price <= last * factor:
            self._last, self._suspect = price, None
            return (price,)
        self._suspect = price
        if suspect is None or not suspect / factor <= price <= suspect * factor:
            self._since_us, self._seconded = now_us, False
        elif last is None or now_us - self._since_us >= self._confirm_us:
            self._last, self._suspect = price, None
            return (suspect, price) if last is None else (price,)
        else:
            self._seconded = True
        return ()

    def waited(self, now_us: int) -> Sequence[float]:
        """A price that has stood uncontradicted on a quiet feed. A lone one counts only if it is the very first."""
        credible = self._last is None or self._seconded
        if credible and self._suspect is not None and now_us - self._since_us >= self._confirm_us:
            self._last, self._suspect = self._suspect, None
            return (self._last,)
        return ()
