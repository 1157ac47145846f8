"""The account's lists of orders and withdrawals, through real ccxt."""

import time
from decimal import Decimal as D

import pytest

from agent.core.times import SECOND
from agent.executor.client_ids import ClientId
from agent.executor.exchange import (
    ExchangeError,
    KeyRefusal,
    NotOffered,
    Provisional,
    RateLimitWait,
    Refusal,
    Working,
    details_of,
)
from agent.executor.exchanges import binance, gemini, open_exchange
from agent.executor.exchanges.rate_limit import Bucket, RateLimiter
from tests.support import config

OURS = str(ClientId("0123456789", 5, 1))
SINCE_S = int(time.time()) - 3600
SINCE_US = SINCE_S * SECOND


def on(*names):
    return pytest.mark.parametrize("desk", names, indirect=True)


@pytest.fixture
async def adapter(desk, monkeypatch):
    """An adapter that has checked its key, with pages of five and no rate limit."""
    desk.exchange.page_size = 5
    for module in (binance, gemini):
        monkeypatch.setattr(module, "PAGE", 5)
    settings = config(desk.text)
    async with open_exchange(settings.market, settings.executor) as adapter:
        adapter.api.limiter = RateLimiter(dict.fromkeys(adapter.rates, Bucket(1e6, 1e6)))
        await adapter.check_sight()
        desk.exchange.requests.clear()
        yield adapter


async def listed(adapter, symbols=("BTC/USD",), between=lambda: None):
    page = await adapter.list_orders(symbols, SINCE_US)
    orders = page.orders
    while page.cursor is not None:
        between()
        page = await adapter.list_orders(symbols, SINCE_US, page.cursor)
        orders += page.orders
    return {int(order.exchange_id): order for order in orders}


def record_many(book, count, first_s=SINCE_S):
    """Adds orders, of which every three share their time."""
    return {book.record(None, time_s=first_s + index // 3).number for index in range(count)}


async def test_an_order_has_its_ids_terms_and_outcome(desk, adapter):
    trade = desk.book.trade(OURS, "sell", "2", "99", share="0.25")
    (order,) = (await listed(adapter)).values()
    assert order[:4] + order[5:7] == ("1", OURS, "BTC/USD", "sell", D(2), D(99))
    assert abs(order.time_us - trade.time_s * SECOND) <= 1000
    assert order.outcome[:2] == (D("0.5"), D(50)) and details_of(order.outcome).exchange_id == "1"
    has_fee = desk.exchange.name != "binance"
    assert (order.outcome.fee, isinstance(order.outcome, Provisional)) == (trade.fee * has_fee, not has_fee)
    assert desk.exchange.requests == ["list"] * (2 if desk.exchange.name == "gemini" else 1)


async def test_only_the_markets_that_are_asked_for_are_listed(desk, adapter):
    for symbol in ("BTC/USD", "ETH/USD", "BTC/EUR", "ETH/BTC"):
        desk.book.record(OURS, symbol=symbol)
    orders = await listed(adapter, ["ETH/USD", "BTC/USD"])
    assert {number: order.symbol for number, order in orders.items()} == {1: "BTC/USD", 2: "ETH/USD"}
    assert len(desk.exchange.requests) == (2 if desk.exchange.name in ("binance", "gemini") else 1)


@pytest.mark.parametrize(("count", "days_before"), [(5, 0.5), (17, 0.5), (17, 3)])
async def test_no_order_is_skipped_although_times_are_shared_and_new_orders_arrive(desk, adapter, count, days_before):
    older = record_many(desk.book, 7, SINCE_S - days_before * 86400)
    wanted, arrivals = record_many(desk.book, count), iter(range(3))

    def arrive():
        if next(arrivals, None) is not None:
            desk.book.record(None)

    found = set(await listed(adapter, between=arrive))
    assert wanted <= found and not older & found


async def test_a_cursor_serves_again_after_a_wait_or_a_failure(desk, adapter):
    wanted, found, cursor = record_many(desk.book, 12), set(), None
    limiter, held = adapter.api.limiter, RateLimiter(adapter.rates)
    held.stay_silent(100)
    while True:
        adapter.api.limiter = held
        with pytest.raises(RateLimitWait):
            await adapter.list_orders(["BTC/USD"], SINCE_US, cursor)
        adapter.api.limiter = limiter
        desk.answer("list", (503, "busy"))
        with pytest.raises(ExchangeError) as failure:
            await adapter.list_orders(["BTC/USD"], SINCE_US, cursor)
        assert not isinstance(failure.value, Refusal)
        desk.exchange.requests.clear()
        orders, cursor = await adapter.list_orders(["BTC/USD"], SINCE_US, cursor)
        found |= {int(order.exchange_id) for order in orders}
        assert desk.exchange.requests == ["list"]
        if cursor is None:
            break
    assert found == wanted


async def test_only_the_first_page_can_say_that_there_is_no_such_list(desk, adapter):
    record_many(desk.book, 12)
    desk.answer("list", (404, "{}"), None, (404, "{}"))
    with pytest.raises(NotOffered):
        await listed(adapter)
    with pytest.raises(Refusal) as refusal:
        await listed(adapter)
    assert not isinstance(refusal.value, NotOffered)


@pytest.mark.parametrize("body", ["{}", '{"error": [], "result": {}}', "<html>Welcome</html>", "null"])
async def test_an_answer_that_is_no_list_is_not_an_empty_one(desk, adapter, body):
    desk.answer("list", (200, body))
    with pytest.raises(ExchangeError) as failure:
        await listed(adapter)
    assert not isinstance(failure.value, NotOffered)


BY_CASH = {
    "kraken": {"oflags": "viqc", "vol": "100", "descr": {"pair": "XBTUSD", "type": "buy", "ordertype": "market"}},
    "binance": {"origQty": "0.0", "price": "0.0", "origQuoteOrderQty": "100"},
    "coinbase": {"order_configuration": {"market_market_ioc": {"quote_size": "100"}}},
    "gemini": {"original_amount": None, "price": None, "total_spend": "100"},
}
NO_SIDE = {"side": None, "descr": {"pair": "XBTUSD"}}


async def test_the_owners_odd_orders_leave_the_page_readable(desk, adapter):
    desk.book.record(None, "buy", odd=BY_CASH[desk.exchange.name])
    desk.book.record(None, odd={"status": "NEW_KIND", "is_live": True})
    desk.book.record(None, odd=dict.fromkeys(("cost", "cummulativeQuoteQty", "filled_value", "executed_amount"), "-1"))
    desk.book.record(None, odd=NO_SIDE, time_s=time.time() + 1)
    desk.book.record(OURS, time_s=time.time() + 2)
    orders = await listed(adapter)
    assert (orders[1].size, orders[1].limit, orders[1].outcome.cost) == (1, 0, 100)
    assert (orders[2].outcome, orders[3].outcome, 4 in orders) == (Working("2"), Working("3"), False)
    assert orders[5].client_id == OURS


async def test_an_unreadable_order_that_may_be_ours_is_an_error(desk, adapter):
    desk.book.record(OURS, odd=NO_SIDE)
    with pytest.raises(ExchangeError, match="not understood"):
        await listed(adapter)


async def test_a_look_up_leaves_out_another_markets_order_with_the_same_client_id(desk, adapter):
    desk.book.record(OURS, amount=7, symbol="ETH/USD")
    assert await adapter.look_up(OURS, None, SINCE_US) is None
    desk.book.record(OURS, amount=2)
    found = await adapter.look_up(OURS, None, SINCE_US)
    assert (found.amount, details_of(found).exchange_id) == (2, "2")


@on("kraken", "gemini")
async def test_orders_with_one_client_id_are_summed_under_all_their_ids(desk, adapter):
    for limit in ("99", "200", "99"):
        desk.book.trade(OURS, "sell", "1", limit)
    found = await adapter.look_up(OURS, None, SINCE_US)
    assert (found.amount, details_of(found).exchange_id) == (2, "1,3")
    assert await adapter.look_up(OURS, "1,3", SINCE_US) == found


@on("coinbase")
@pytest.mark.parametrize(
    ("page", "cause"), [({"proof_token_required": True}, "second factor"), ({"has_next": True, "cursor": ""}, "no way")]
)
async def test_a_list_that_coinbase_withholds_is_an_error(desk, adapter, page, cause):
    desk.exchange.instead = lambda name: (200, {"orders": [], "has_next": False} | page)
    for request in (listed(adapter), adapter.look_up(OURS, None, SINCE_US)):
        with pytest.raises(ExchangeError, match=cause):
            await request


@on("gemini")
async def test_more_orders_at_one_time_than_a_page_of_geminis_holds_is_an_error(desk, adapter):
    for _ in range(6):
        desk.book.record(None, time_s=SINCE_S + 1)
    with pytest.raises(ExchangeError, match="at one time"):
        await listed(adapter)


@on("kraken")
@pytest.mark.parametrize("count", [7, 5])
async def test_krakens_pages_must_reach_its_count_and_are_otherwise_read_anew(desk, adapter, count):
    wanted = record_many(desk.book, 7)
    cursor = (await adapter.list_orders(["BTC/USD"], SINCE_US)).cursor
    desk.answer("list", (200, {"error": [], "result": {"closed": {}, "count": count}}))
    with pytest.raises(ExchangeError, match="counts 7 closed orders, and its pages hold 5"):
        await adapter.list_orders(["BTC/USD"], SINCE_US, cursor)
    first = await adapter.list_orders(["BTC/USD"], SINCE_US, cursor)
    last = await adapter.list_orders(["BTC/USD"], SINCE_US, first.cursor)
    assert ({int(order.exchange_id) for order in first.orders + last.orders}, last.cursor) == (wanted, None)


@on("kraken")
@pytest.mark.parametrize(("error", "kind"), [("EGeneral:Unknown method", NotOffered), ("EService:Busy", ExchangeError)])
async def test_krakens_errors_come_with_status_200(desk, adapter, error, kind):
    desk.answer("list", (200, {"error": [error]}))
    with pytest.raises(ExchangeError) as failure:
        await listed(adapter)
    assert type(failure.value) is kind


@on("kraken")
async def test_a_query_start_date_inside_the_span_is_an_error_until_it_is_removed(desk, adapter):
    desk.book.record(OURS, time_s=SINCE_S + 1)
    desk.exchange.key_settings = {"queryFrom": str(SINCE_S + 60)}
    await adapter.check_sight()
    with pytest.raises(KeyRefusal, match="query start date"):
        await listed(adapter.for_market("ETH/USD"))
    desk.exchange.key_settings = {}
    assert list(await listed(adapter)) == [1]


@on("kraken")
async def test_query_dates_that_could_not_be_read_are_asked_for_again_but_not_for_ever(desk, adapter):
    desk.exchange.instead = lambda name: (503, "busy") if name == "rights" else None
    await adapter.check_sight()
    with pytest.raises(ExchangeError, match="query dates"):
        await listed(adapter)
    assert await listed(adapter) == {}
    assert desk.exchange.requests == ["rights"] * 3 + ["list"]


async def test_withdrawals_leave_out_deposits_failures_older_ones_and_other_currencies(desk, adapter):
    desk.book.transfer("BTC", "-9").time_s = SINCE_S - 60
    for currency, amount, has_failed in (("BTC", 3, False), ("BTC", -4, True), ("USD", -5, False)):
        desk.book.transfer(currency, amount, has_failed)
    made = desk.book.transfer("BTC", "-0.5")
    (found,) = await adapter.list_withdrawals("BTC", SINCE_US)
    assert found[:3] == ("5", "BTC", D("0.5")) and abs(found.time_us - made.time_s * SECOND) <= SECOND


async def test_a_key_that_may_not_list_withdrawals_asks_once_and_goes_on(desk, adapter):
    desk.answer("withdrawals", (503, "busy"), (401, '{"error": ["EGeneral:Permission denied"]}'))
    with pytest.raises(ExchangeError, match="busy"):
        await adapter.list_withdrawals("BTC", SINCE_US)
    for market in (adapter, adapter.for_market("ETH/USD")):
        with pytest.raises(NotOffered, match="does not show withdrawals"):
            await market.list_withdrawals("BTC", SINCE_US)
    assert desk.exchange.requests.count("withdrawals") == 2 and await adapter.balance("BTC") == 1000


@on("kraken")
async def test_three_of_krakens_pages_use_up_its_counter(desk, adapter):
    adapter.api.limiter = RateLimiter(adapter.rates)
    adapter.never_wait_longer(0.3)
    record_many(desk.book, 50)
    with pytest.raises(RateLimitWait):
        await listed(adapter)
    assert desk.exchange.requests == ["list"] * 3
