"""Reading an account's orders to the end, for a command that has time and may share its key with an executor."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from agent.core.errors import OtaError
from agent.executor.exchange import (
    ClockRefusal,
    ExchangeError,
    Execution,
    ListedOrder,
    NotOffered,
    RateLimitWait,
    Refusal,
    Throttled,
    Unreached,
    details_of,
)
from agent.executor.exchanges.base import Adapter
from agent.executor.exchanges.rate_limit import Bucket, RateLimiter

T = TypeVar("T")
BURST_SHARE = 0.75  # of each rate limit's burst. The rest is left for a running executor.
PAUSE_S = 1.0  # after a failed request
MOST_FAILURES = 3  # in a row, of one request
MOST_THROTTLES = 20
LONGEST_WAIT_S = 300
MOST_PAGES = 20_000


class AccountReader:
    """The reader of one API key's account. `on_wait` is called before it waits for the rate limit."""

    def __init__(self, adapter: Adapter, on_wait: Callable[[], None]) -> None:
        self._adapter, self._on_wait = adapter, on_wait
        rates = {name: Bucket(max(1, it.burst * BURST_SHARE), it.per_second) for name, it in adapter.rates.items()}
        adapter.api.limiter = RateLimiter(rates)
        adapter.never_wait_longer(PAUSE_S)

    async def orders(self, symbols: Sequence[str], since_us: int) -> list[ListedOrder]:
        """The orders on all pages, each once, and the oldest first."""
        found: dict[tuple[str, str], ListedOrder] = {}
        cursor = None
        for _ in range(MOST_PAGES):
            orders, cursor = await self._patiently(partial(self._adapter.list_orders, symbols, since_us, cursor))
            found |= {(order.symbol, order.exchange_id): order for order in orders}
            if cursor is None:
                return sorted(found.values(), key=lambda order: order.time_us)
        raise OtaError(f"{self._adapter.name} lists more than {MOST_PAGES:,} pages of orders; give a later --from")

    async def looked_up(self, order: ListedOrder) -> ListedOrder:
        """An order with the outcome that a look-up gives, if that is about this very order."""
        if order.client_id is None:
            return order
        market = self._adapter.for_market(order.symbol)
        found = await self._patiently(partial(market.look_up, order.client_id, order.exchange_id, order.time_us))
        is_same = isinstance(found, Execution) and details_of(found).exchange_id in (None, order.exchange_id)
        return order._replace(outcome=found) if found and is_same else order

    async def _patiently(self, request: Callable[[], Awaitable[T]]) -> T:
        """Makes a request, and makes it again after a wait for the rate limit or a failure that may pass. A nonce can
        be refused because the executor has just used a later one."""
        failures = throttles = 0
        while True:
            try:
                return await request()
            except RateLimitWait as wait:
                if wait.wait_s > LONGEST_WAIT_S:
                    raise self._unread(wait) from None
                self._on_wait()
                await asyncio.sleep(wait.wait_s)
            except ExchangeError as error:
                if isinstance(error, Throttled | ClockRefusal) and not isinstance(error, Unreached):
                    throttles += 1
                else:
                    is_lasting = isinstance(error, Refusal) and not isinstance(error, Unreached)
                    failures += MOST_FAILURES if is_lasting else 1
                if failures >= MOST_FAILURES or throttles >= MOST_THROTTLES:
                    raise self._unread(error) from None
                await asyncio.sleep(PAUSE_S)

    def _unread(self, error: ExchangeError) -> OtaError:
        cause = f"it does not list an account's orders ({error})" if isinstance(error, NotOffered) else error
        return OtaError(f"nothing was compared, since the account on {self._adapter.name} could not be read: {cause}")
