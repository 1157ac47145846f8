"""A market that is delisted or halted is not called only a dead feed."""

import contextlib

import pytest

from agent.daemon import market_limits
from agent.daemon.market_limits import LimitsSource, LimitsUpdater
from agent.plumbing.tasks import alongside
from agent.venues.base import UnknownSymbol
from agent.venues.limits import NotListed, fetch_limits
from tests.support.engine import CONFIRMED
from tests.support.exchange import FakeExchange
from tests.support.newsroom import Newsroom
from tests.support.quiet import QuietVenue, soon

BITSTAMP = {"market_symbol": "btcusd", "base_decimals": 8, "counter_decimals": 0, "minimum_order_value": "10"}
DENIALS = {
    "binance": (400, {"code": -1121, "msg": "Invalid symbol."}),
    "binanceus": (400, {"code": -1121, "msg": "Invalid symbol."}),
    "bitstamp": (200, [BITSTAMP | {"market_symbol": "ethusd"}]),
    "coinbase": (404, {"error": "NOT_FOUND", "message": "Product BTC-USD not supported"}),
    "gemini": (400, {"result": "error", "reason": "InvalidSymbol", "message": "no"}),
    "kraken": (200, {"error": ["EQuery:Unknown asset pair"]}),
}


class Market:
    """A running position whose exchange's word on the market can be changed."""

    def __init__(self, venue, exchange):
        self.exchange, self.venue, self.answer = exchange, venue, None
        exchange.instead = lambda name: self.answer or self._bitstamp()
        self.room = Newsroom(
            f'{CONFIRMED}notify.level = "alerts"; market.venue = "{venue}"; market.rest_url = "{exchange.url}"'
        )

    def _bitstamp(self):
        trading = "Enabled" if self.exchange.book.is_open else "Disabled"
        return (200, [BITSTAMP | {"trading": trading}]) if self.venue == "bitstamp" else None

    async def asked_again(self):
        """Waits for the answer to a request that has not been made yet. The next request shows that it has come."""
        count = len(self.exchange.requests)
        await soon(lambda: len(self.exchange.requests) >= count + 2)

    @property
    def said(self):
        return " ".join(letter.body for letter in self.room.letters)


@contextlib.asynccontextmanager
async def trading(venue):
    with FakeExchange({"binanceus": "binance", "bitstamp": "gemini"}.get(venue, venue)) as exchange:
        market = Market(venue, exchange)
        updater = LimitsUpdater(LimitsSource(), market.room.runtime, frozenset())
        async with alongside(updater.run()):
            await updater.asked.wait()
            market.room.executor()
            market.room.quote(101)
            market.room.wait(20)
            assert market.room.letters == []
            yield market


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    for name in ("KEPT_S", "AGAIN_AFTER_FAILURE_S"):
        monkeypatch.setattr(market_limits, name, 0.01)


@pytest.mark.parametrize("cause", ["delisted", "status"])
@pytest.mark.parametrize("venue", DENIALS)
async def test_a_silent_stream_has_the_exchange_asked_and_the_owner_hears_why_and_what_to_do(venue, cause):
    async with trading(venue) as market:
        room = market.room
        market.answer, market.exchange.book.is_open = DENIALS[venue] if cause == "delisted" else None, False
        room.lose_feed()
        await market.asked_again()
        room.wait(60)
        assert len(room.letters) == 1 and "The price feed is dead" not in room.titles
        assert all(words in market.said for words in (cause, "deadline may be missed", "`ota ctl pause`"))
        room.wait(3 * 86400, step=3600)
        assert any(cause in alert for alert in room.alerts)
        market.answer, market.exchange.book.is_open = None, True
        await market.asked_again()
        room.quote(101)
        room.wait(40)
        assert "The market is open again" in room.titles


@pytest.mark.parametrize("answer", [(404, "Not found"), (503, {"code": -1121}), (200, [])])
async def test_an_exchange_that_fails_has_neither_delisted_the_pair_nor_opened_it_again(answer):
    async with trading("bitstamp") as market:
        room, market.answer = market.room, answer
        room.lose_feed()
        await market.asked_again()
        room.wait(60)
        assert room.titles == ["The price feed is dead"]
        market.answer = DENIALS["bitstamp"]
        await market.asked_again()
        room.wait(2)
        market.answer = answer
        await market.asked_again()
        room.wait(60)
        assert "delisted" in market.said and "The market is open again" not in room.titles


async def test_the_stream_may_say_so_itself_and_a_restart_does_not_open_the_market():
    room = Newsroom(f'{CONFIRMED}notify.level = "alerts"; market.ws_url = "ws://127.0.0.1:1"')
    for _ in range(2):
        await LimitsUpdater(LimitsSource(), room.runtime, frozenset()).run()
        room.executor()
        if not room.letters:
            room.quote(101)
        room.price = None
        room.wait(10)
        room.runtime.on_feed_lost(UnknownSymbol("gemini", "BTC/USD", "Invalid stream name"))
        room.wait(60)
        assert len(room.letters) == 1 and "deadline may be missed" in room.letters[0].body
        room.restart()


async def test_a_market_that_gives_prices_is_not_called_delisted():
    async with trading("kraken") as market:
        market.answer = DENIALS["kraken"]
        market.room.runtime.market_in_doubt.set()
        await market.asked_again()
        market.room.wait(60)
        assert market.room.letters == []


async def test_an_answer_that_takes_a_moment_still_comes_before_the_word_of_a_dead_feed():
    async with trading("binance") as market:
        market.room.lose_feed()
        market.room.wait(17)  # which is past stale_after
        market.exchange.book.is_open = False
        await market.asked_again()
        market.room.wait(60)
        assert market.room.titles == ["The market is closed"]


async def test_a_first_start_ends_when_no_price_comes_and_the_list_of_markets_lacks_the_pair():
    with QuietVenue("bitstamp") as server:
        server.replies["/api/v2/markets/"] = [BITSTAMP]
        room = Newsroom(f'market.venue = "bitstamp"; market.symbol = "XBT/USD"; market.rest_url = "{server.url}"')
        updater = LimitsUpdater(LimitsSource(), room.runtime, frozenset())
        room.lose_feed()
        async with alongside(updater.run()):
            await updater.asked.wait()
        with pytest.raises(UnknownSymbol, match='write "BTC/USD"'):
            await room.runtime.keep_time()


async def test_ccxt_tells_of_a_halted_and_of_a_missing_market():
    listed = {"market": "BTC-EUR", "base": "BTC", "quote": "EUR", "status": "halted", "quantityDecimals": 8}
    with QuietVenue("bitvavo") as server:
        server.replies |= {"/v2/markets": [listed], "/v2/assets": []}
        assert (await fetch_limits("ccxt:bitvavo", "BTC/EUR", server.url)).closed
        with pytest.raises(NotListed):
            await fetch_limits("ccxt:bitvavo", "ETH/EUR", server.url)
