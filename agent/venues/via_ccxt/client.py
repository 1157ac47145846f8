"""A ccxt client with a restricted session, which knows our market and has one kind of error."""

import asyncio
import contextlib
import difflib
import re
from collections.abc import AsyncIterator, Iterator
from decimal import Decimal
from typing import Any

import ccxt

from agent.core.money import ZERO
from agent.venues.base import UnknownSymbol
from agent.venues.candles import Blocked
from agent.venues.http import TrafficRecorder, Witness, in_words
from agent.venues.restricted_session import RestrictedSession
from agent.venues.stream import asked_wait_s
from agent.venues.via_ccxt.market import CcxtMarket
from agent.venues.via_ccxt.names import likely_id


class CcxtError(Exception):
    """The error for a call of ccxt's that has failed. `status` is that of the last reply, or 0 if there was none."""

    def __init__(self, error: BaseException, session: RestrictedSession) -> None:
        # ccxt's message names the exchange's own address, which is not where a redirected request went.
        said = re.sub(r"\b(GET|POST) https?://\S+ ", "", in_words(error, 400))[:160]
        super().__init__(session.trouble or said)
        self.status, self.wait_s = session.status, asked_wait_s(session.status, session.retry_after)
        busy = self.status == 200 and isinstance(error, ccxt.OperationFailed)  # some say so in the body alone
        self.may_pass = busy or bool(session.trouble) or self.status == 429 or self.status >= 500
        session.forget()


class Client:
    """A ccxt client for one market."""

    def __init__(self, venue: CcxtMarket, session: RestrictedSession) -> None:
        self.venue, self.session = venue, session
        self.exchange: Any = venue.kind({"session": session, "timeout_on_exit": 0, "ssl_context": False})
        self.exchange.options["defaultType"] = "spot"
        wanted = self.exchange.options.get("fetchMarkets")
        if isinstance(wanted, dict) and "spot" in (types := wanted.get("types", ())):  # the others only cost time
            wanted["types"] = ["spot"] if isinstance(types, list) else {kind: kind == "spot" for kind in types}

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001  ccxt's parsers can raise anything at an answer of the wrong shape
            raise self.failure(error) from None

    def failure(self, error: BaseException) -> Exception:
        if isinstance(error, ccxt.BadSymbol):
            return UnknownSymbol(self.venue.name, self.venue.symbol, error)
        if isinstance(error, ccxt.AuthenticationError) and "credential" in str(error):
            return Blocked(self.venue, "streams its book only to those with a key")
        return CcxtError(error, self.session)

    async def load_market(self) -> None:
        """Asks for the list of markets, unless the venue has it already. Raises CcxtError or UnknownSymbol."""
        venue, exchange = self.venue, self.exchange
        if venue.listed:
            exchange.set_markets_from_exchange(venue.listed)
            return
        with self.errors():
            markets = await exchange.load_markets()
        if not (spot := [symbol for symbol, market in markets.items() if market.get("spot")]):
            raise CcxtError(ValueError("its list of markets is empty"), self.session)
        if venue.symbol not in spot:
            near = ", ".join(difflib.get_close_matches(venue.symbol, spot))
            raise UnknownSymbol(venue.name, venue.symbol, f"a list without it{near and f', but with {near}'}")
        venue.listed = exchange

    def assume_market(self) -> None:
        """Makes up enough of a market to subscribe to its book."""
        base, quote = self.venue.base, self.venue.quote
        market_id = likely_id(self.venue.id, base, quote)
        names = {"id": market_id, "lowercaseId": market_id.lower(), "symbol": self.venue.symbol}
        coins = {"base": base, "quote": quote, "baseId": base, "quoteId": quote}
        market = {**names, **coins, "type": "spot", "spot": True, "active": True, "info": {}}
        self.exchange.set_markets([self.exchange.safe_market_structure(market)])

    def limits(self) -> tuple[Decimal, Decimal, Decimal]:
        market, mode = self.exchange.market(self.venue.symbol), self.exchange.precisionMode
        precision, limits = market["precision"].get("amount"), market["limits"]
        step = _amount(precision) if mode == ccxt.TICK_SIZE else ZERO  # significant digits make no step
        if mode == ccxt.DECIMAL_PLACES and precision is not None:
            step = Decimal(1).scaleb(-int(precision))
        least, least_value = (_amount((limits.get(kind) or {}).get("min")) for kind in ("amount", "cost"))
        return step, least, least_value


@contextlib.asynccontextmanager
async def open_client(
    venue: CcxtMarket,
    ws_url: str | None,
    rest_url: str | None,
    witness: Witness | None = None,
    tap: TrafficRecorder | None = None,
) -> AsyncIterator[Client]:
    own_rest_url = None if rest_url == venue.rest_url else rest_url
    session = RestrictedSession(ws_url, own_rest_url, bool(rest_url) or not ws_url, witness, tap)
    client = Client(venue, session)
    try:
        yield client
    finally:
        client.exchange.session = None  # or ccxt warns, when it is collected, of a session that is not its own
        await session.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await client.exchange.close()


def _amount(value: object) -> Decimal:
    amount = Decimal(str(value or 0))
    return amount if amount.is_finite() and amount > 0 else ZERO
