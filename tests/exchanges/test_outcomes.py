"""An order's figures can lag behind its status, and an order that did not trade has a cause."""

from decimal import Decimal

import pytest

from agent.executor import order_tracker


def on(name):
    return pytest.mark.parametrize("desk", [name], indirect=True)


def coinbase(status, size="0", value="0", fees="0", **more):
    order = {"order_id": "1", "status": status, "filled_size": size, "filled_value": value, "total_fees": fees}
    return 200, {"order": order | more}


def gemini(amount, **more):
    return 200, {"order_id": "1", "is_live": False, "executed_amount": amount, "avg_execution_price": "100"} | more


def binance(status, amount="0", cost="0", fills=()):
    return 200, {"orderId": 1, "status": status, "executedQty": amount, "cummulativeQuoteQty": cost, "fills": fills}


def kraken(status, **more):
    order = {"status": status, "vol": "0.5", "vol_exec": "0", "cost": "0", "fee": "0"}
    return 200, {"error": [], "result": {"1": order | more}}


HALF_LISTED = [{"price": "100", "amount": "0.25", "fee_currency": "USD", "fee_amount": "0.05"}]
WHOLE = {"sor_limit_ioc": {"base_size": "0.5"}}


@pytest.mark.parametrize(
    ("desk", "purpose", "early"),
    [
        ("coinbase", "look-up", coinbase("FILLED")),
        ("coinbase", "look-up", coinbase("FILLED", "0.2", "20", "0.04", order_configuration=WHOLE)),
        ("coinbase", "look-up", coinbase("FILLED", "0.5")),
        ("coinbase", "look-up", coinbase("FILLED", "0.5", "50", settled=False)),
        ("coinbase", "look-up", coinbase("CANCELLED", number_of_fills="1")),
        ("coinbase", "look-up", coinbase("CANCELLED", settled=False)),
        ("coinbase", "look-up", coinbase("CANCELLED", "0.2", "20", "0.04", settled=False)),
        (
            "coinbase",
            "look-up",
            coinbase("FILLED", "0.2", "20", "0.04", order_configuration=WHOLE, completion_percentage=40),
        ),
        ("gemini", "look-up", gemini("0.5")),
        ("gemini", "look-up", gemini("0.5", trades=HALF_LISTED)),
        ("gemini", "look-up", gemini("0.25", trades=HALF_LISTED, is_cancelled=False, original_amount="0.5")),
        ("gemini", "look-up", gemini("0.1", trades=HALF_LISTED)),
        ("kraken", "look-up", kraken("closed")),
        ("kraken", "look-up", kraken("closed", vol_exec="0.2", cost="20", fee="0.04")),
        ("kraken", "look-up", kraken("closed", vol_exec="0.5", cost="20", fee="0.04")),
    ],
    indirect=["desk"],
)
async def test_figures_that_lag_are_waited_for(desk, purpose, early):
    async with desk.running():
        desk.answer(purpose, early)
        report = await desk.report()
    assert (report["status"], report["quantity"], report["price"], report["fee"]) == ("filled", "0.5", "100", "0.1")
    assert len(desk.book.trades) == 1 and desk.alerts == []


@on("binance")
async def test_an_order_that_binance_calls_filled_is_not_reported_with_a_part_of_its_amount(desk):
    async with desk.running():
        desk.exchange.faults = ["unknown"]
        desk.answer("look-up", binance("FILLED", "0.2", "20"))
        desk.answer("trades", (200, [{"price": "100", "qty": "0.2", "commission": "0.04", "commissionAsset": "USD"}]))
        assert (await desk.report())["quantity"] == "0.5" and len(desk.book.trades) == 1


async def test_what_is_on_hold_is_told_apart_from_what_is_free(desk):
    desk.book.held["BTC"] = Decimal(3)
    async with desk.running():
        assert await desk.adapter.funds("BTC") == (1000, 3, "")
        assert await desk.adapter.funds("USD") == (1_000_000, 0, "")


@on("binance")
async def test_binances_trades_are_waited_for_after_a_lost_reply(desk):
    async with desk.running():
        desk.exchange.faults = ["unknown"]
        desk.answer("trades", (200, []))
        assert (await desk.report())["fee"] == "0.1"


@on("gemini")
async def test_a_fee_that_is_never_listed_is_reported_as_unknown_and_not_as_0(desk, monkeypatch):
    monkeypatch.setattr(order_tracker, "FILLS_LAG_S", 1)
    async with desk.running():
        desk.answer("look-up", gemini("0.5"), *[(404, {"result": "error", "reason": "OrderNotFound"})] * 9)
        report = await desk.report()
    assert (report["quantity"], report["fee"]) == ("0.5", None) and "fee is not known" in report["reason"]


@pytest.mark.parametrize(
    ("desk", "purpose", "answer", "cause"),
    [
        ("coinbase", "look-up", coinbase("FAILED", reject_reason="HOLD_FAILURE"), "HOLD_FAILURE"),
        ("gemini", "place", gemini("0", reason="ExceedsPriceLimits"), "ExceedsPriceLimits"),
        ("gemini", "place", gemini("0", reason="SelfCrossPrevented"), "SelfCrossPrevented"),
        ("binance", "place", binance("EXPIRED_IN_MATCH"), "another order of this account"),
        ("kraken", "look-up", kraken("canceled", reason="Self trade"), "Self trade"),
    ],
    indirect=["desk"],
)
async def test_an_order_that_the_exchange_ended_gives_the_cause_and_an_alert(desk, purpose, answer, cause):
    async with desk.running():
        desk.answer(purpose, answer)
        report = await desk.report()
    assert report["status"] == "rejected" and cause in report["reason"] and cause in desk.alerts[0]


@on("gemini")
async def test_an_order_that_only_missed_its_price_is_no_alert(desk):
    async with desk.running():
        desk.answer("place", gemini("0", reason="ImmediateOrCancelWouldPost"))
        report = await desk.report()
    assert (report["status"], report["reason"], desk.alerts) == ("expired", "nothing was offered within its limit", [])


@on("coinbase")
async def test_a_balance_that_an_ended_order_may_still_hold_is_not_called_exhausted(desk):
    async with desk.running():
        desk.exchange.faults = [Decimal("0.6")]
        assert (await desk.report())["status"] == "partial"
        desk.book.balances["BTC"] = Decimal(0)
        empty = await desk.report()
    assert "the balance is only" in empty["reason"] and not empty["exhausted"]
