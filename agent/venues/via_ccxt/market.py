"""What ccxt knows of an exchange and of one of its markets."""

import re
from typing import Any, NoReturn

from agent.core.errors import InputError
from agent.core.times import DAY, SECOND
from agent.venues.base import Venue
from agent.venues.exchanges.binance import Binance
from agent.venues.via_ccxt.names import PREFIX, cannot_stream, name_problem, usual_symbol

LARGEST_PAGE, SMALL_PAGE = 1000, 100
_NEWEST_PAGE_ONLY = {"gemini": 2016, "kraken": 720}


class CcxtMarket(Venue):
    """One market as ccxt describes it. Making one imports ccxt, and asks the exchange nothing."""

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
        if self.id == Binance.name:
            self.if_blocked = Binance.if_blocked
        self.listed: Any = None  # a ccxt client that has loaded the markets, which later ones take over
        self.has_candles = bool(sample.has.get("fetchOHLCV"))
        self.usual_symbol, self.rest_url = usual_symbol(self.id), _rest_url(sample)
        frames = [each for each in sample.timeframes or () if re.fullmatch(r"\d+[smhd]", each)] or ["1m", "1h", "1d"]
        steps = sorted((sample.parse_timeframe(each), each) for each in frames)
        self.steps = {step_s: each for step_s, each in steps if DAY % (step_s * SECOND) == 0}
        claimed = (((sample.features or {}).get("spot") or {}).get("fetchOHLCV") or {}).get("limit")
        self.page = _NEWEST_PAGE_ONLY.get(self.id) or min(claimed or SMALL_PAGE, LARGEST_PAGE)
        self.pages_back = self.id not in _NEWEST_PAGE_ONLY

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
