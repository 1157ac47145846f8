"""What a key may do is found out without placing anything, and what it holds is read in full."""

import time
from decimal import Decimal

import pytest

from agent.executor.exchange import ExchangeError, KeyRefusal
from agent.executor.exchanges.rate_limit import RateLimiter
from agent.executor.preflight import check_rights
from tests.support import config

kraken = pytest.mark.parametrize("desk", ["kraken"], indirect=True)


async def rights(desk):
    async with desk.running():
        try:
            return await check_rights(config(desk.text), desk.adapter)
        finally:
            assert desk.book.trades == []


async def test_a_good_key_gets_no_warning(desk):
    assert await rights(desk) == ["rights: the key can look orders up and trade"]


async def test_a_key_that_cannot_trade_is_refused_with_what_it_needs(desk):
    desk.exchange.can_trade = False
    with pytest.raises(KeyRefusal, match=r"cannot trade.*Give the key"):
        await rights(desk)


async def test_a_key_that_cannot_look_orders_up_is_refused(desk):
    denied = (200, {"error": ["EGeneral:Permission denied"]}) if desk.exchange.name == "kraken" else (401, "denied")
    desk.answer("look-up", *[None] * (desk.exchange.name == "kraken"), denied)
    with pytest.raises(KeyRefusal, match="cannot look orders up"):
        await rights(desk)


async def test_a_key_that_can_withdraw_gets_a_warning(desk):
    desk.exchange.can_withdraw = True
    assert any("can withdraw, which is never needed" in note for note in await rights(desk))


async def test_rights_that_the_exchange_will_not_show_are_not_claimed(desk):
    desk.exchange.instead = lambda name: (404, "Not found") if name in ("rights", "place") else None
    notes = " ".join(await rights(desk))
    assert "would not say whether the key can trade" in notes and "and trade" not in notes
    assert "would not say whether the key can withdraw" in notes


@kraken
async def test_a_kraken_key_with_a_past_query_end_date_stops_the_start(desk):
    desk.exchange.key_settings = {"queryTo": str(int(time.time()) - 60)}
    with pytest.raises(KeyRefusal, match="query dates"):
        await rights(desk)


@kraken
async def test_a_query_end_date_that_passes_later_is_never_read_as_an_order_that_did_not_arrive(desk):
    desk.exchange.key_settings = {"queryTo": str(int(time.time()) + 86400)}
    async with desk.running():
        assert any("Remove its query end date" in note for note in desk.notes)
        assert await desk.adapter.look_up("unknown", None, 0) is None
        desk.exchange.skew_s, desk.adapter.api.limiter = 2 * 86400, RateLimiter(desk.adapter.rates)
        with pytest.raises(KeyRefusal, match="query dates"):
            await desk.adapter.look_up("unknown", None, 0)


@kraken
async def test_once_kraken_has_hidden_an_order_that_it_accepted_no_absence_is_believed(desk):
    async with desk.running():
        desk.answer("look-up", (200, {"error": [], "result": {}}))
        assert await desk.adapter.look_up("accepted", "TXID", 0) is None
        with pytest.raises(ExchangeError, match="query end date"):
            await desk.adapter.look_up("unknown", None, 0)


@kraken
@pytest.mark.parametrize(
    ("held", "coins", "cash"),
    [
        ({"XXBT": (0, 0), "XBT.F": (5, 0), "USD.F": (70, 0)}, 5, 70),
        ({"XXBT": (1, 3), "XBT.F": (5, 0), "ZUSD": (-2, 0)}, 3, 0),
        ({"XBT.M": (5, 0), "XBT.S": (5, 0), "XBT.B": (5, 0), "USDT.F": (9, 0), "USDC": (9, 0)}, 0, 0),
    ],
)
async def test_krakens_rewards_count_and_staked_coins_do_not(desk, held, coins, cash):
    rows = {code: {"balance": str(balance), "hold_trade": str(hold)} for code, (balance, hold) in held.items()}
    async with desk.running():
        desk.answer("balance", *[(200, {"error": [], "result": rows})] * 2)
        assert [await desk.adapter.balance(name) for name in ("BTC", "USD")] == [Decimal(coins), Decimal(cash)]
