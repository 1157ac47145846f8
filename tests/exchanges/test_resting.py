"""Post-only orders, their cancels and the maker's fee, through real ccxt."""

import time
from decimal import Decimal as D

import pytest

from agent.core.times import SECOND
from agent.executor.exchange import (
    ExchangeError,
    Failed,
    Itemised,
    KeyRefusal,
    NotOffered,
    OrderDetails,
    OrderRequest,
    Provisional,
    RateLimitWait,
    Refusal,
    RestingRequest,
    SendAborted,
    Working,
    WouldCross,
    details_of,
)
from agent.executor.exchanges import open_exchange
from agent.executor.exchanges.rate_limit import Bucket, RateLimiter
from tests.support import config
from tests.support.exchange import FEE, MAKER_FEE

RESTING = pytest.mark.parametrize("desk", ["kraken", "coinbase", "gemini"], indirect=True)
OURS = "01234567-89ab-8def-8123-456789abcdef"
PRICES = {"sell": D("100.05"), "buy": D(100)}


def on(*names):
    return pytest.mark.parametrize("desk", names, indirect=True)


@pytest.fixture
async def adapter(desk):
    """An adapter that has checked its key, with no rate limit."""
    settings = config(desk.text)
    async with open_exchange(settings.market, settings.executor) as adapter:
        adapter.api.limiter = RateLimiter(dict.fromkeys(adapter.rates, Bucket(1e6, 1e6)))
        await adapter.check_sight()
        desk.exchange.requests.clear()
        yield adapter


def rest(adapter, side="sell", limit=None, lifetime_s=60, must_abort=lambda: False, client_id=OURS):
    return adapter.rest_unless(RestingRequest(client_id, side, D(2), limit or PRICES[side], lifetime_s), must_abort)


async def look_up(adapter, order):
    """What has become of an order, which must be the same by either id."""
    by_reference, by_client_id = [
        await adapter.look_up(order.client_id, reference, int(order.time_s * SECOND))
        for reference in (str(order.number), None)
    ]
    assert (type(by_reference), by_reference) == (type(by_client_id), by_client_id)
    assert details_of(by_reference) == details_of(by_client_id)
    return by_reference


def assert_final(outcome, order, amount):
    cost = amount * order.limit
    assert type(outcome) is Itemised and outcome[:3] == (amount, cost, cost * MAKER_FEE)
    assert outcome.details == OrderDetails(str(order.number), amount == 2, D(2), is_post_only=True)


def stop_the_limiters_clock(adapter):
    """Gives the adapter its real rate limits, under which any request that would have to wait raises."""
    adapter.api.limiter = RateLimiter(adapter.rates, lambda: 0)
    adapter.never_wait_longer(0)
    return adapter.api.limiter


@RESTING
@pytest.mark.parametrize("side", PRICES)
async def test_an_order_rests_holds_its_funds_and_fills_as_a_maker(desk, adapter, side):
    assert adapter.cannot_rest is None and await rest(adapter, side) == Working("1")
    (order,) = desk.book.resting
    currency, held = ("BTC", 2) if side == "sell" else ("USD", 200 * (1 + MAKER_FEE))
    assert (order.side, order.limit, (await adapter.funds(currency)).held) == (side, PRICES[side], held)
    desk.exchange.fill("0.25")
    assert await look_up(adapter, order) == Working("1")
    desk.exchange.fill()
    assert_final(await look_up(adapter, order), order, 2)


@RESTING
@pytest.mark.parametrize("share", ["0", "0.25"])
@pytest.mark.parametrize("ender", ["we", "the owner", "time"])
async def test_an_order_that_leaves_the_book_tells_what_it_has_traded(desk, adapter, ender, share):
    """Other programs have taken a cancelled order for unfilled although it had traded."""
    await rest(adapter)
    (order,) = desk.exchange.fill(share)
    if ender == "we":
        await adapter.cancel("1", 0)
    elif ender == "the owner":
        desk.book.end(order)
    else:  # which is Gemini's heartbeat, and elsewhere the expiry
        desk.book.now_s = lambda: time.time() + 63
    assert_final(await look_up(adapter, order), order, 2 * D(share))
    assert not desk.book.resting and await adapter.funds("BTC") == (1000 - 2 * D(share), 0, "")
    (listed,) = (await adapter.list_orders(["BTC/USD"], 0)).orders
    assert_final(listed.outcome, order, 2 * D(share))


@RESTING
async def test_an_order_whose_cancel_was_only_acknowledged_is_still_working(desk, adapter):
    desk.exchange.queues_cancels = True
    await rest(adapter)
    await adapter.cancel("1", 0)
    (order,) = desk.exchange.fill("0.5")
    assert await look_up(adapter, order) == Working("1")
    desk.book.end(order)
    assert_final(await look_up(adapter, order), order, 1)


@RESTING
async def test_a_fill_that_overtakes_the_cancel_is_found(desk, adapter):
    await rest(adapter)
    (order,) = desk.exchange.fill()
    with pytest.raises(Refusal) as refused:
        await adapter.cancel("1", 0)
    assert refused.type is Refusal
    assert_final(await look_up(adapter, order), order, 2)


@RESTING
async def test_a_cancel_leaves_every_other_order_alone(desk, adapter):
    owners = desk.book.rest(None, "sell", 1, 150)
    await rest(adapter)
    await rest(adapter, client_id="another")
    await adapter.cancel("2", 0)
    assert desk.book.resting == [owners, *desk.book.find("another")] and desk.exchange.requests.count("cancel") == 1


@on("kraken", "coinbase")
async def test_a_refused_crossing_order_is_no_fault_of_the_key_or_the_network(desk, adapter):
    desk.exchange.refuses_crossing = True
    with pytest.raises(WouldCross):
        await rest(adapter, limit=desk.book.bid)
    assert desk.exchange.requests == ["place"] and await rest(adapter) == Working("1")


@on("coinbase")
@pytest.mark.parametrize(
    ("status", "body"),
    [
        (200, {"success": False, "failure_reason": "INVALID_LIMIT_PRICE_POST_ONLY"}),
        (200, {"success": False, "error_response": {"error": "INVALID_LIMIT_PRICE_POST_ONLY"}}),
        (200, {"success": False, "error_response": {"new_order_failure_reason": "INVALID_LIMIT_PRICE_POST_ONLY"}}),
        (400, {"error": "INVALID_ARGUMENT", "message": "INVALID_LIMIT_PRICE_POST_ONLY"}),
    ],
)
async def test_coinbase_may_name_the_crossing_in_any_field(desk, adapter, status, body):
    desk.answer("place", (status, body))
    with pytest.raises(WouldCross):
        await rest(adapter)


@RESTING
async def test_an_order_that_was_accepted_and_cancelled_at_once_is_not_waited_for(desk, adapter):
    desk.exchange.refuses_crossing = False
    answer = await rest(adapter, limit=desk.book.bid)
    outcome = await look_up(adapter, order := desk.book.trades[0])
    assert_final(outcome, order, 0)
    assert outcome.note == "it would have crossed the spread" and answer in (outcome, Working("1"))


@RESTING
async def test_other_refusals_and_unknown_outcomes_are_not_taken_for_a_crossing(desk, adapter):
    desk.exchange.faults = ["funds", "unknown"]
    for kind in (Refusal, ExchangeError):
        with pytest.raises(ExchangeError) as failed:
            await rest(adapter)
        assert failed.type is kind
    assert await look_up(adapter, desk.book.trades[0]) == Working("1")


@on("kraken")
async def test_krakens_post_only_mode_is_no_crossing(desk, adapter):
    desk.answer("place", (200, {"error": ["EService:Market in post_only mode"]}))
    with pytest.raises(Refusal) as refused:
        await adapter.place(OrderRequest(OURS, "sell", D(1), D(100)))
    assert refused.type is Refusal


@RESTING
async def test_an_order_is_held_back_if_it_must_be_and_a_cancel_is_not(desk, adapter):
    await rest(adapter)
    with pytest.raises(SendAborted):
        await rest(adapter, must_abort=lambda: True)
    await adapter.cancel("1", 0)
    assert desk.exchange.requests == ["place", "cancel"]


@on("kraken", "coinbase")
@pytest.mark.parametrize(("asked_s", "given_s"), [(-3, 6), (59.2, 60), (1e9, 28 * 86400)])
async def test_the_expiry_goes_by_the_exchanges_clock(desk, adapter, asked_s, given_s):
    desk.exchange.skew_s = -500
    for _ in range(2):
        await adapter.top_of_book()
    await rest(adapter, lifetime_s=asked_s)
    (order,) = desk.book.trades
    assert order.expires_s - order.time_s == pytest.approx(given_s, abs=2.5)


@RESTING
async def test_an_order_of_a_day_ago_is_found(desk, adapter):
    order = desk.book.rest(OURS, "sell", 2, PRICES["sell"])
    order.time_s -= 86400
    assert await look_up(adapter, order) == Working("1")
    desk.book.end(order)
    assert_final(await look_up(adapter, order), order, 0)


@RESTING
async def test_the_lists_together_hold_the_open_orders_of_our_markets(desk, adapter):
    desk.book.rest(None, "buy", 1, 50)
    desk.book.rest(None, "buy", 1, 50).symbol = "ETH/USD"
    await rest(adapter)
    desk.exchange.requests.clear()
    orders = await adapter.list_open_orders(["BTC/USD"])
    assert desk.exchange.requests == ([] if desk.exchange.name == "coinbase" else ["open orders"])
    orders += (await adapter.list_orders(["BTC/USD"], 0)).orders
    assert sorted((each.exchange_id, each.client_id, each.side, each.size, each.outcome) for each in orders) == [
        ("1", None, "buy", 1, Working("1")),
        ("3", OURS, "sell", 2, Working("3")),
    ]


@on("kraken", "gemini")
async def test_only_a_missing_request_means_that_open_orders_are_not_listed(desk, adapter):
    desk.answer("open orders", (404, "Not found"), (503, "busy"), (200, {"error": []}))
    for kind in (NotOffered, ExchangeError, ExchangeError):
        with pytest.raises(ExchangeError) as failed:
            await adapter.list_open_orders(["BTC/USD"])
        assert failed.type is kind


@on("coinbase")
@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({}, Itemised),
        ({"outstanding_hold_amount": "2"}, Provisional),
        ({"pending_cancel": True}, Provisional),
        ({"filled_size": "1", "filled_value": "100", "total_fees": "0.05"}, Provisional),
        ({"number_of_fills": "1"}, Working),
        ({"status": "OPEN", "pending_cancel": True}, Working),
        ({"status": "FAILED", "reject_reason": "HOLD_FAILURE"}, Failed),
    ],
)
async def test_coinbase_need_never_call_a_cancelled_order_settled(desk, adapter, fields, kind):
    order = {"order_id": "1", "status": "CANCELLED", "settled": False, "filled_size": "0", "filled_value": "0"}
    order |= {"total_fees": "0", "order_configuration": {"limit_limit_gtd": {"base_size": "2", "post_only": True}}}
    desk.answer("look-up", (200, {"order": order | fields}))
    assert type(await adapter.look_up(OURS, "1", 0)) is kind


@on("kraken")
@pytest.mark.parametrize(("reason", "is_filled"), [("User requested", False), (None, True)])
async def test_krakens_closed_means_filled_unless_it_gives_a_cause(desk, adapter, reason, is_filled):
    order = {"status": "closed", "reason": reason, "oflags": "fciq,post", "vol": "2", "vol_exec": "1", "cost": "100"}
    desk.answer("look-up", (200, {"error": [], "result": {"1": order | {"fee": "0.05"}}}))
    assert details_of(await adapter.look_up(OURS, "1", 0)).is_filled is is_filled


@RESTING
async def test_a_rebate_counts_as_no_fee(desk, adapter):
    desk.book.maker_fee = D("-0.0002")
    await rest(adapter)
    (order,) = desk.exchange.fill()
    assert (await look_up(adapter, order))[:3] == (2, D("200.1"), 0)


async def test_the_makers_fee_comes_with_the_takers_and_never_fails_it(desk, adapter):
    for told, known in [(D("0.0004"), D("0.0004")), (None, None), (D("-0.0002"), 0), (D("0.5"), None), (D(-1), None)]:
        desk.book.maker_fee = told
        assert (await adapter.fee(), adapter.known_maker_fee) == (FEE, known)
    assert desk.exchange.requests == ["fee"] * 5


async def test_each_market_has_its_own_makers_fee(desk, adapter):
    await adapter.fee()
    assert adapter.for_market("ETH/USD").known_maker_fee is None and adapter.known_maker_fee == desk.book.maker_fee


@on("binance")
async def test_nothing_rests_on_binance(desk, adapter):
    with pytest.raises(NotOffered, match="cannot expire an order"):
        await rest(adapter)
    assert desk.exchange.requests == []


@on("kraken")
async def test_a_cancel_costs_krakens_trading_counter_by_age_and_no_look_up(desk, adapter):
    await rest(adapter)
    desk.exchange.queues_cancels = True
    for age_s, cost in [(0, 8), (4.9, 8), (5, 6), (10, 5), (15, 4), (45, 2), (90, 1), (299, 1), (300, 0)]:
        limiter = stop_the_limiters_clock(adapter)
        await adapter.cancel("1", age_s)
        assert (limiter.room("orders", 0), limiter.room("private", 0)) == (50 - cost, 14)


@on("kraken")
async def test_resting_orders_leave_room_on_krakens_counter_to_cancel_and_to_cross(desk, adapter):
    stop_the_limiters_clock(adapter)
    with pytest.raises(RateLimitWait):
        for number in range(50):
            await rest(adapter, client_id=str(number))
    for number in ("1", "2"):
        await adapter.cancel(number, 0)
        await adapter.place(OrderRequest(OURS, "sell", D(2), D(100)))


@on("kraken")
async def test_a_key_that_may_not_cancel_is_told_apart(desk, adapter):
    desk.answer("cancel", (200, {"error": ["EGeneral:Permission denied"]}))
    with pytest.raises(KeyRefusal):
        await adapter.cancel("1", 0)


async def test_spare_look_ups_fall_with_use_and_are_none_during_a_silence(desk, adapter):
    limiter, (bucket, cost) = stop_the_limiters_clock(adapter), adapter.look_up_charge
    fresh, exhausted = {"kraken": (14, 0), "coinbase": (80, 60), "gemini": (34, 24), "binance": (86, 20)}[adapter.name]
    assert adapter.spare_look_ups == fresh
    await limiter.take(bucket, 5 * cost)
    assert adapter.spare_look_ups == fresh - 5
    limiter.note_exhausted(bucket)
    assert adapter.spare_look_ups == exhausted
    stop_the_limiters_clock(adapter).stay_silent(1)
    assert adapter.spare_look_ups == 0


@on("kraken")
async def test_resting_orders_leave_the_rate_limit_to_a_look_up_that_it_has_turned_away(desk, adapter):
    limiter = stop_the_limiters_clock(adapter)
    await limiter.take("private", 10)
    assert adapter.spare_look_ups == 4
    with pytest.raises(RateLimitWait):
        await adapter.look_up("lost", None, 0)
    assert adapter.spare_look_ups == 0 and await adapter.balance("BTC") == 1000
