"""The exchanges that can be traded on. ccxt signs and carries the requests; its unified calls are not used, since they
drop or misplace the client id on most of them."""

import contextlib
import importlib
from collections.abc import AsyncIterator
from pathlib import Path

from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError
from agent.core.terms import MarketTerms
from agent.executor.exchanges.base import Adapter
from agent.venues.http import BadProxy, usable_proxy
from agent.venues.via_ccxt import refuse_trading

NAMES = ("binance", "binanceus", "coinbase", "gemini", "kraken")


@contextlib.asynccontextmanager
async def open_exchange(
    market: MarketTerms, settings: ExecutorSettings, state_folder: Path | None = None
) -> AsyncIterator[Adapter]:
    """One market's adapter. With a `state_folder`, a ban lasts over a restart."""
    refuse_trading(market.venue)
    if market.venue not in NAMES:
        raise InputError(f"live trading works on {', '.join(NAMES)}, not on {market.venue}")
    kind: type[Adapter] = importlib.import_module(f"{__name__}.{market.venue}").ADAPTER
    adapter = kind(market.symbol, settings)
    if state_folder:
        adapter.api.keep_bans_in(state_folder)
    try:
        usable_proxy(adapter.api.address)
        yield adapter
    except BadProxy as error:
        raise InputError(f"cannot reach {market.venue}: {error}") from None
    finally:
        await adapter.client.close()
