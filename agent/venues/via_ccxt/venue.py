"""A venue whose frames and requests are ccxt's business."""

from contextlib import AbstractAsyncContextManager
from decimal import Decimal
from typing import TYPE_CHECKING

from agent.venues.via_ccxt.market import CcxtMarket

if TYPE_CHECKING:
    from agent.venues.candles import Pages
    from agent.venues.http import TrafficRecorder, Witness
    from agent.venues.stream import Stream


class CcxtVenue(CcxtMarket):
    """A market, with the ways to reach it. Each is imported when it is used, since reading a config loads this file."""

    def stream(
        self, url: str | None, rest_url: str | None, witness: "Witness", tap: "TrafficRecorder | None"
    ) -> AbstractAsyncContextManager["Stream"]:
        """Opens a connection. With `url` and no `rest_url`, it makes no request."""
        from agent.venues.via_ccxt.stream import open_stream

        return open_stream(self, url, rest_url, witness, tap)

    def candle_client(
        self, url: str | None, attempts: int, tap: "TrafficRecorder | None"
    ) -> AbstractAsyncContextManager["Pages"]:
        from agent.venues.via_ccxt.candles import open_pages

        return open_pages(self, url, attempts, tap)

    async def limits(self, rest_url: str | None) -> tuple[Decimal, Decimal, Decimal] | None:
        """The step of an amount, the least amount and the least value, each 0 if the exchange states none.

        It asks `rest_url`, or the real exchange if that is None. It gives None if the markets cannot be had, and raises
        UnknownSymbol if ours is not among them, or Blocked.
        """
        from agent.venues.candles import Blocked
        from agent.venues.via_ccxt.client import CcxtError, open_client

        try:
            async with open_client(self, None, rest_url or self.rest_url) as client:
                await client.load_market()
                return client.limits()
        except CcxtError as failure:
            if failure.status == 451:
                raise Blocked(self) from None
            return None

    @property
    def is_inactive(self) -> bool:
        """Whether the list of markets has been read, and says that ours takes no orders."""
        return bool(self.listed) and self.listed.market(self.symbol).get("active") is False
