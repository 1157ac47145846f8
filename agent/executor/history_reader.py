"""The history reader, which goes through the account's list of orders for all of its positions, a request at a time."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from agent.core.errors import excerpt
from agent.executor.account import Account
from agent.executor.exchange import (
    ExchangeError,
    ListedOrder,
    NotOffered,
    RateLimitWait,
    Refusal,
    Throttled,
    Withdrawal,
)
from agent.executor.gateway import PositionGateway
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER

AGAIN_S = 3600  # between readings that no position waits for
LATE_S = 150  # after a start, by when a request of the process before has arrived and is listed, if it ever is
MOST_PAGES = 4000  # of one reading


@dataclass
class Reading:
    """One pass through the account's lists."""

    interruptions: dict[PositionGateway, int]  # the positions that it is for, each with its count at the start
    symbols: list[str]
    since_us: int
    began_us: int
    currencies: list[str]  # those whose withdrawals are still to be read
    is_awaited: bool
    lacks_open_orders: bool  # they are read first, so that none is missed as it ends
    withdrawals_since_us: int | None  # None if they are not read, or that has failed
    cursor: object = None
    pages: int = 0
    has_all_orders: bool = False
    orders: dict[str, ListedOrder] = field(default_factory=dict)  # by the exchange's id
    withdrawals: list[Withdrawal] = field(default_factory=list)
    told: set[str] = field(default_factory=set)  # the owner's own of both, which one position has told of


class HistoryReader:
    """The readings of one account. `gateways` are its positions, and `take` is given each with a whole reading."""

    def __init__(
        self, account: Account, gateways: list[PositionGateway], take: Callable[[PositionGateway, Reading], None]
    ) -> None:
        self._account, self._gateways, self._take = account, gateways, take
        self._now_s = asyncio.get_running_loop().time
        self._reading: Reading | None = None
        self._waits = backoff_s(1, 8, JITTER)
        self._next_request_s, self._next_reading_s = 0.0, math.inf
        self.is_offered = self._lists_withdrawals = True
        self.problem = (
            "the account has many, and the rate limit allows only a few requests"  # why a reading is not over yet
        )

    @property
    def is_awaited(self) -> bool:
        return not all(gateway.history.is_complete for gateway in self._gateways)

    @property
    def due_s(self) -> float:
        """When the next request is due."""
        if not self._gateways:
            return math.inf
        return self._next_request_s if self._reading or self.is_awaited else self._next_reading_s

    async def step(self) -> None:
        """Makes the next request, and hands the reading over if that was its last."""
        if self._reading and self.is_awaited and not self._reading.is_awaited:
            self._reading = None
        reading = self._reading = self._reading or self._begin()
        try:
            await (self._read_withdrawals if reading.has_all_orders else self._read_orders)(reading)
        except RateLimitWait as wait:
            self._next_request_s, self.problem = self._now_s() + max(0.05, wait.wait_s), str(wait)
        except NotOffered as refusal:
            self._go_without(refusal)
        except ExchangeError as error:
            self.problem, self._next_request_s = str(error), self._now_s() + next(self._waits)
            if not reading.is_awaited:  # the next reading covers this one's time too
                self._reading, self._next_reading_s = None, self._now_s() + LATE_S
        if reading.has_all_orders and not reading.currencies:
            self._reading, self._waits = None, backoff_s(1, 8, JITTER)
            self._next_reading_s = self._now_s() + (LATE_S if reading.is_awaited else AGAIN_S)
            for gateway in [each for each in self._gateways if each in reading.interruptions]:
                self._take(gateway, reading)

    def _begin(self) -> Reading:
        """A reading for the positions that wait for one, or else for all. Withdrawals are read only when none waits."""
        waiting = [gateway for gateway in self._gateways if not gateway.history.is_complete]
        gateways, reads_withdrawals = waiting or self._gateways, self._lists_withdrawals and not waiting
        return Reading(
            {gateway: gateway.history.interruptions for gateway in gateways},
            sorted({symbol for gateway in gateways for symbol in gateway.risk.symbols}),
            min(gateway.history.since_us for gateway in gateways),
            gateways[0].clock.now_us(),
            sorted({gateway.config.units.given for gateway in gateways}) if reads_withdrawals else [],
            bool(waiting),
            any(gateway.config.orders.resting for gateway in waiting),
            min(gateway.history.withdrawals_since_us for gateway in gateways) if reads_withdrawals else None,
        )

    async def _read_orders(self, reading: Reading) -> None:
        if reading.lacks_open_orders:
            with contextlib.suppress(NotOffered):
                listed = await self._account.api.list_open_orders(reading.symbols)
                reading.orders |= {order.exchange_id: order for order in listed}
            reading.lacks_open_orders = False
            return
        if reading.pages >= MOST_PAGES:
            raise ExchangeError(f"the exchange lists more than {MOST_PAGES:,} pages of orders")
        page = await self._account.api.list_orders(reading.symbols, reading.since_us, reading.cursor)
        reading.orders |= {order.exchange_id: order for order in page.orders}
        reading.cursor, reading.pages, reading.has_all_orders = page.cursor, reading.pages + 1, page.cursor is None

    async def _read_withdrawals(self, reading: Reading) -> None:
        """No order depends on withdrawals, and the key need not have the right to see them."""
        since_us = reading.withdrawals_since_us or 0
        try:
            reading.withdrawals += await self._account.api.list_withdrawals(reading.currencies[-1], since_us)
        except RateLimitWait:
            raise
        except ExchangeError as error:
            self._lists_withdrawals = isinstance(error, Throttled) or not isinstance(error, Refusal)
            reading.currencies, reading.withdrawals_since_us = [], None
        else:
            reading.currencies.pop()

    def _go_without(self, refusal: NotOffered) -> None:
        self._reading, self._next_reading_s, self.is_offered = None, math.inf, False
        for gateway in self._gateways:
            gateway.note_no_history()
            gateway.log.warning(
                "history_not_offered",
                message=f"The account's orders cannot be listed ({excerpt(refusal, 200)}), so a restored backup or a "
                "lost journal may go unnoticed.",
            )
