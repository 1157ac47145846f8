"""Binance.US. Its orders are Binance's, but it has its own accounts and keys, few wallet requests and no sandbox."""

from typing import Any

from agent.executor.exchange import NotOffered
from agent.executor.exchanges.base import Fees, number, understood
from agent.executor.exchanges.binance import Binance
from agent.executor.exchanges.listing import signed_number

_WALLET_REQUESTS = ("sapiGetAssetQueryTradingFee", "sapiGetCapitalWithdrawHistory")


class BinanceUS(Binance):
    """One market on Binance.US. It allows the same weight a minute as Binance, and no request of ours weighs more."""

    name = "binanceus"
    url = "https://api.binance.us"
    sandbox_url = None
    cannot_rest = "binanceus cannot expire an order"
    rights_needed = "to read and to trade spot, on Binance.US itself and from this machine's address"
    elsewhere = ""

    async def call(self, endpoint: str, **parameters: Any) -> Any:
        """Makes a request, unless it is one of Binance's wallet requests that Binance.US lacks."""
        if endpoint.startswith("sapi") and endpoint not in _WALLET_REQUESTS:
            raise NotOffered(f"{self.name} has no such request")
        return await super().call(endpoint, **parameters)

    @understood
    async def read_fees(self) -> Fees:
        """The pair's fees, without the discount for paying in BNB."""
        rows = await self.call("sapiGetAssetQueryTradingFee", symbol=self._pair)
        (row,) = (each for each in rows if each["symbol"] == self._pair)
        return Fees.of(number(row["takerCommission"]), lambda: signed_number(row["makerCommission"]))


ADAPTER = BinanceUS
