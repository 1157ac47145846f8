"""The rate limiter, which keeps requests inside an exchange's limits.

ccxt's own limiter spaces every request evenly and saves nothing up while idle, which makes each order seconds late.
Exchanges count in buckets that allow a burst, so these do too.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from agent.executor.exchange import RateLimitWait


class Bucket(NamedTuple):
    """One rate limit: a burst of requests, and the rate at which it comes back."""

    burst: float
    per_second: float


class RateLimiter:
    """One key's buckets, and any wait that the exchange has asked for."""

    def __init__(self, rates: Mapping[str, Bucket], now_s: Callable[[], float] = time.monotonic) -> None:
        self._rates, self._now_s = rates, now_s
        self._full_at_s = dict.fromkeys(rates, 0.0)  # when each bucket will have refilled
        self._wanted_until_s = dict.fromkeys(rates, 0.0)  # when the requests that it has turned away will fit
        self._silent_until_s = 0.0
        self.longest_wait_s = 30.0  # a request that would wait longer raises Deferred instead

    async def take(self, bucket: str, cost: float) -> None:
        """Returns when the request may leave."""
        await self.make_room(bucket, cost)
        self._full_at_s[bucket] = max(self._now_s(), self._full_at_s[bucket]) + cost / self._rates[bucket].per_second

    async def make_room(self, bucket: str, cost: float) -> None:
        """Returns when the bucket has that much, and takes none of it."""
        rate, told_s = self._rates[bucket], self.told_s
        wait_s = self._full_at_s[bucket] - self._now_s() - (rate.burst - cost) / rate.per_second
        if told_s > self.longest_wait_s:
            raise RateLimitWait(f"the exchange has asked for no requests for another {told_s:.0f} s", told_s, told=True)
        if wait_s > self.longest_wait_s:
            self._wanted_until_s[bucket] = max(self._wanted_until_s[bucket], self._now_s() + wait_s)
            raise RateLimitWait(f"the exchange's rate limit allows this request in {wait_s:.0f} s", wait_s)
        if max(told_s, wait_s) > 0:
            await asyncio.sleep(max(told_s, wait_s))

    def room(self, bucket: str, within_s: float) -> float:
        """How much the bucket can spare within so many seconds. That is nothing while we must be silent, and while a
        request that it has turned away waits, since cheaper ones could otherwise keep that out for ever."""
        if self.told_s or self._now_s() < self._wanted_until_s[bucket]:
            return 0.0
        rate, owed_s = self._rates[bucket], max(0.0, self._full_at_s[bucket] - self._now_s())
        return max(0.0, rate.burst + (within_s - owed_s) * rate.per_second)

    @property
    def told_s(self) -> float:
        """For how much longer the exchange has asked us to be silent."""
        return max(0.0, self._silent_until_s - self._now_s())

    def stay_silent(self, wait_s: float) -> None:
        self._silent_until_s = max(self._silent_until_s, self._now_s() + wait_s)

    def note_exhausted(self, bucket: str) -> None:
        """Notes that the exchange counts more than we do, as when another program uses the same key."""
        rate = self._rates[bucket]
        self._full_at_s[bucket] = self._now_s() + rate.burst / rate.per_second
