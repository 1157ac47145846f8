"""A venue whose frames and requests are ccxt's business."""

import re
from contextlib import AbstractAsyncContextManager
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NoReturn

from agent.core.errors import InputError
from agent.core.times import DAY, SECOND
from agent.venues.base import Venue
from agent.venues.via_ccxt.names import PREFIX, cannot_stream, name_problem, usual_symbol

if TYPE_CHECKING:
    from agent.venues.candles import Pages
    from agent.venues.stream import Stream, Witness
    from agent.venues.web import Tap

LARGEST_PAGE, SMALL_PAGE = 1000, 100
_NEWEST_PAGE_ONLY = {"gemini": 2016, "kraken": 720}


class CcxtVenue(Venue):
    """Making one imports ccxt, and asks the exchange nothing."""

    bitcoin_lot = ""  # only the exchange knows
    retry_s = 2.0

    def __init__(self, name: str, symbol: str) -> None:
        super().__init__(symbol)
        if problem := name_problem(name):
            raise InputError(problem)
        try:
            import ccxt.pro
        except ImportError:
            raise InputError(
                f'{name} needs ccxt: install the package with its "live" extra, as in pip install ".[live]"'
            ) from None
        self.name, self.id = name, name.removeprefix(PREFIX)
        self.kind: Any = getattr(ccxt.pro, self.id) if self.id in ccxt.pro.exchanges else None
        sample = self.kind and self.kind()
        if not (sample and sample.has.get("spot") and sample.has.get("watchOrderBook")):
            raise InputError(cannot_stream(self.id))
        self.listed: Any = None  # a ccxt client that has loaded the markets, which later ones take over
        self.has_candles = bool(sample.has.get("fetchOHLCV"))
        self.usual_symbol, self.rest_url = usual_symbol(self.id), _rest_url(sample)
        frames = [each for each in sample.timeframes or () if re.fullmatch(r"\d+[smhd]", each)] or ["1m", "1h", "1d"]
        steps = sorted((sample.parse_timeframe(each), each) for each in frames)
        self.steps = {step_s: each for step_s, each in steps if DAY % (step_s * SECOND) == 0}
        claimed = (((sample.features or {}).get("spot") or {}).get("fetchOHLCV") or {}).get("limit")
        self.page = _NEWEST_PAGE_ONLY.get(self.id) or min(claimed or SMALL_PAGE, LARGEST_PAGE)
        self.pages_back = self.id not in _NEWEST_PAGE_ONLY

    def stream(
        self, url: str | None, rest_url: str | None, witness: "Witness", tap: "Tap | None"
    ) -> AbstractAsyncContextManager["Stream"]:
        """With `url` and no `rest_url`, it makes no request."""
        from agent.venues.via_ccxt.stream import open_stream

        return open_stream(self, url, rest_url, witness, tap)

    def candle_client(self, url: str | None, attempts: int, tap: "Tap | None") -> AbstractAsyncContextManager["Pages"]:
        from agent.venues.via_ccxt.candles import open_pages

        return open_pages(self, url, attempts, tap)

    async def limits(self, rest_url: str | None) -> tuple[Decimal, Decimal, Decimal] | None:
        """The step of an amount, the least amount and the least value, each 0 if the exchange states none.

        It asks `rest_url`, or the real exchange if that is None. It gives None if the markets cannot be had, and raises
        UnknownSymbol if ours is not among them.
        """
        from agent.venues.via_ccxt.client import Failed, open_client

        try:
            async with open_client(self, None, rest_url or self.rest_url) as client:
                await client.load_market()
                return client.limits()
        except Failed:
            return None

    def _left_to_ccxt(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("use Feed and candle_client, which let ccxt speak to the exchange")

    subscriptions = parse = candle_request = candles = _left_to_ccxt


def _rest_url(sample: Any) -> str:
    """The host of its public REST interface. ccxt may use others beside it."""

    def hosts(entry: Any) -> list[str]:
        if isinstance(entry, dict):
            keys = sorted(entry, key=lambda key: key not in ("public", "spot", "rest"))
            return [host for key in keys for host in hosts(entry[key])]
        return re.findall(r"^https://[^/]+", sample.implode_hostname(entry)) if isinstance(entry, str) else []

    return next(iter(hosts(sample.urls["api"])), "")
