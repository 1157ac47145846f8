"""What the exchanges' own docs say, where a simpler reading of them would lose money or mislead."""

import re
import time
from decimal import Decimal

import pytest

from agent.executor.exchange import ClockRefusal, ExchangeError, KeyRefusal, OrderRequest, Refusal, Throttled
from agent.executor.exchanges import open_exchange
from agent.executor.preflight import check_rights
from tests.support import config

binance, coinbase, gemini, kraken = (
    pytest.mark.parametrize("desk", [name], indirect=True) for name in ("binance", "coinbase", "gemini", "kraken")
)
SALE = OrderRequest("a", "sell", Decimal(1), Decimal(99))


def kraken_says(result):
    return 200, {"error": [], "result": result}


@coinbase
async def test_a_withheld_list_is_no_proof_that_an_order_is_absent_and_fails_the_check(desk):
    async with desk.running():
        desk.exchange.instead = lambda name: name == "look-up" and (200, {"orders": [], "proof_token_required": True})
        with pytest.raises(ExchangeError, match="second factor"):
            await desk.adapter.look_up("a", None, 0)
        with pytest.raises(KeyRefusal, match=r"second factor\. Confirm that on Coinbase's site(?!.*Give the key)"):
            await check_rights(config(desk.text), desk.adapter)


def coinbase_account(value, **fields):
    return {"currency": "BTC", "available_balance": {"value": value}, **fields}


@pytest.mark.parametrize(
    ("desk", "answer", "words"),
    [
        (
            "coinbase",
            {"accounts": [coinbase_account("0.3"), coinbase_account("5", type="ACCOUNT_TYPE_VAULT")]},
            "5 BTC is in a vault",
        ),
        (
            "binance",
            {"balances": [{"asset": "BTC", "free": "0.3"}, {"asset": "LDBTC", "free": "5"}]},
            "5 BTC is in Binance Earn, as LDBTC",
        ),
        (
            "kraken",
            kraken_says({"XXBT": {"balance": "0.3"}, "XBT.M": {"balance": "4"}, "XBT.S": {"balance": "1"}})[1],
            "5 BTC is staked, in Earn or withheld, as XBT.M and XBT.S",
        ),
    ],
    indirect=["desk"],
)
async def test_coins_that_cannot_trade_are_not_free_and_the_owner_is_told_where_they_are(desk, answer, words):
    desk.exchange.instead = lambda name: (200, answer) if name == "balance" else None
    async with desk.running():
        report = await desk.report(quantity="1")
    assert report["quantity"] == "0.3" and words in desk.alerts[0] and words in " ".join(desk.notes)


@binance
@pytest.mark.parametrize(("allowed", "is_sent"), [(["EXPIRE_TAKER", "EXPIRE_MAKER"], True), (["EXPIRE_MAKER"], False)])
async def test_our_order_ends_rather_than_the_owners_where_the_pair_allows_that(desk, allowed, is_sent):
    async with desk.running():
        (market,) = (await desk.adapter.call("publicGetExchangeInfo"))["symbols"]
        desk.answer("limits", (200, {"symbols": [market | {"allowedSelfTradePreventionModes": allowed}]}))
        await desk.adapter.limits()
        await desk.adapter.place(SALE)
    assert ("selfTradePreventionMode=EXPIRE_TAKER" in desk.exchange.sent[-1]) == is_sent


@binance
@pytest.mark.parametrize("skew_s", [-1.5, -2.9])
async def test_a_clock_that_is_a_little_ahead_still_trades(desk, skew_s):
    async with desk.running():
        desk.exchange.skew_s = skew_s
        assert (await desk.report())["status"] == "filled"


@pytest.mark.parametrize(
    ("desk", "ban"),
    [
        ("binance", (418, "banned", {"Retry-After": "600"})),
        ("kraken", (200, {"error": ["EGeneral:Temporary lockout"]})),
    ],
    indirect=["desk"],
)
async def test_a_ban_is_remembered_over_a_restart_but_no_longer_than_it_lasts(desk, ban, tmp_path, monkeypatch):
    settings = config(desk.text)

    async def start():
        async with open_exchange(settings.market, settings.executor, tmp_path / "state") as adapter:
            return await adapter.balance("BTC")

    desk.answer("balance", ban)
    for _ in range(2):
        with pytest.raises(Throttled):
            await start()
    assert desk.exchange.requests == ["balance"] and desk.exchange.key not in str(list(tmp_path.rglob("*")))
    now_s = time.time()
    monkeypatch.setattr(time, "time", lambda: now_s + 901)
    assert await start() == 1000


@pytest.mark.parametrize(
    ("desk", "purpose", "answer"),
    [
        ("binance", "rights", (400, {"code": -2010, "msg": "This symbol is restricted for this account."})),
        ("binance", "rights", (400, {"code": -2010, "msg": "This action is disabled on this account."})),
        ("binance", "rights", (400, {"code": -2010, "msg": "Rest API trading is not enabled."})),
        ("kraken", "place", (200, {"error": ["EOrder:Trading agreement required"]})),
        ("kraken", "place", (200, {"error": ["EAccount:Invalid permissions:BTC trading restricted for DE."]})),
        ("coinbase", "rights", (400, {"error": "INVALID_ARGUMENT", "message": "account is not available"})),
        ("coinbase", "rights", (200, {"errs": ["PREVIEW_GEOFENCING_RESTRICTION"]})),
    ],
    indirect=["desk"],
)
async def test_an_account_that_may_not_trade_this_pair_fails_the_check(desk, purpose, answer):
    async with desk.running():
        desk.answer(purpose, *[None] * (desk.exchange.name == "coinbase"), answer)
        with pytest.raises(KeyRefusal, match="cannot trade"):
            await check_rights(config(desk.text), desk.adapter)


@binance
@pytest.mark.parametrize(("cause", "is_proof"), [("Filter failure: NOTIONAL", True), ("Something new.", False)])
async def test_only_a_refusal_of_the_size_price_or_funds_proves_that_the_key_may_trade(desk, cause, is_proof):
    async with desk.running():
        desk.answer("rights", (400, {"code": -1013, "msg": cause}))
        notes = " ".join(await check_rights(config(desk.text), desk.adapter))
    assert ("and trade" in notes, cause in notes) == (is_proof, not is_proof)


@coinbase
async def test_an_account_without_a_wallet_for_the_cash_gets_a_warning(desk):
    desk.exchange.instead = lambda name: name == "balance" and (200, {"accounts": [coinbase_account("1")]})
    async with desk.running():
        assert "no USD wallet" in " ".join(await check_rights(config(desk.text), desk.adapter))


@gemini
async def test_a_nonce_that_another_program_has_just_passed_does_not_change_the_kind_of_nonce(desk):
    settings = config(desk.text)
    async with open_exchange(settings.market, settings.executor) as adapter:
        desk.exchange.nonce = int(time.time() * 1000) + 10**6
        with pytest.raises(ClockRefusal):
            await adapter.balance("BTC")
        desk.exchange.nonce = int(time.time() * 1000) - 1
        assert await adapter.balance("BTC") == 1000


@pytest.mark.parametrize(
    ("desk", "answer"),
    [("kraken", (200, {"error": ["EAPI:Invalid nonce"]})), ("gemini", (400, {"reason": "InvalidNonce"}))],
    indirect=["desk"],
)
async def test_a_nonce_that_is_refused_under_a_right_clock_is_blamed_on_another_program(desk, answer):
    async with desk.running():
        desk.exchange.instead = lambda name: answer
        with pytest.raises(ClockRefusal, match=r"another program.*new key"):
            await desk.adapter.balance("BTC")


@binance
@pytest.mark.parametrize(
    ("cause", "status"),
    [("EXECUTION_RULE_PRICE_RANGE_EXCEEDED", "rejected"), ("UNFILLED_IOC_QUANTITY_EXPIRED", "expired")],
)
async def test_the_cause_of_an_expiry_is_reported_unless_it_is_the_usual_one(desk, cause, status):
    ended = {"orderId": 1, "status": "EXPIRED", "executedQty": "0", "cummulativeQuoteQty": "0", "fills": []}
    async with desk.running():
        desk.answer("place", (200, ended | {"expiryReason": cause}))
        report = await desk.report()
    assert (report["status"], cause in report["reason"]) == (status, status == "rejected")


@binance
async def test_the_fee_of_an_order_with_more_trades_than_a_page_holds(desk):
    trades = [
        {"id": number, "price": "100", "qty": "0.001", "commission": "0.01", "commissionAsset": "USD"}
        for number in range(1200)
    ]

    def page(name):
        asked = dict(re.findall(r"(limit|fromId)=(\d+)", desk.exchange.sent[-1]))
        return name == "trades" and (200, trades[int(asked.get("fromId", 0)) :][: int(asked.get("limit", 500))])

    async with desk.running():
        desk.book.trade("a", "sell", "1.2", 99)
        desk.exchange.instead = page
        assert (await desk.adapter.look_up("a", None, 0)).fee == 12


@pytest.mark.parametrize(
    ("desk", "request_of", "bucket", "cost"),
    [
        ("binance", lambda adapter: adapter.depth(), "weight", 50),
        ("kraken", lambda adapter: adapter.look_up("a", None, 0), "private", 6),
    ],
    indirect=["desk"],
)
async def test_a_request_is_counted_as_the_strictest_source_counts_it(desk, request_of, bucket, cost):
    settings = config(desk.text)
    async with open_exchange(settings.market, settings.executor) as adapter:
        await adapter.check_sight()
        taken, take = [], adapter.api.limiter.take
        adapter.api.limiter.take = lambda *charge: (taken.append(charge), take(*charge))[1]
        await request_of(adapter)
    assert sum(amount for name, amount in taken if name == bucket) == cost


@coinbase
@pytest.mark.parametrize(
    ("causes", "is_clear"),
    [
        ({"error": "UNKNOWN_FAILURE_REASON", "preview_failure_reason": "UNKNOWN_PREVIEW_FAILURE_REASON"}, False),
        ({}, False),
        ({"error": "UNKNOWN_FAILURE_REASON", "preview_failure_reason": "PREVIEW_INSUFFICIENT_FUND"}, True),
        ({"error": "INSUFFICIENT_FUND"}, True),
    ],
)
async def test_a_failure_that_names_no_cause_leaves_the_outcome_unknown(desk, causes, is_clear):
    async with desk.running():
        desk.answer(
            "place", (200, {"success": False, "failure_reason": "UNKNOWN_FAILURE_REASON", "error_response": causes})
        )
        with pytest.raises(ExchangeError) as failure:
            await desk.adapter.place(SALE)
    assert isinstance(failure.value, Refusal) == is_clear


@binance
async def test_a_country_that_binance_does_not_serve_is_told_of_binance_us(desk):
    async with desk.running():
        desk.answer("balance", (451, {"code": 0, "msg": "Service unavailable from a restricted location"}))
        with pytest.raises(Refusal, match='venue = "binanceus"'):
            await desk.adapter.balance("BTC")


def entry(asset, fee, trade="T1"):
    return {"refid": trade, "type": "trade", "asset": asset, "amount": "0", "fee": fee}


@kraken
@pytest.mark.parametrize(
    ("ledger", "fees", "is_in_doubt"),
    [
        ([entry("KFEE", "20"), entry("ZUSD", "0"), entry("ZUSD", "9", "T2")], {"KFEE": "20"}, False),
        ([entry("KFEE", "5"), entry("ZUSD", "0.15")], {"KFEE": "5", "USD": "0.15"}, False),
        ([entry("ZUSD", "0.2")], {"USD": "0.2"}, False),
        ([entry("ZUSD", "0")], {"USD": "0.2"}, True),
        (None, {"USD": "0.2"}, True),
    ],
)
async def test_a_fee_that_credits_have_paid_is_not_reported_as_cash(desk, ledger, fees, is_in_doubt):
    closed = {"status": "closed", "vol": "1", "vol_exec": "1", "cost": "100", "fee": "0.2", "trades": ["T1"]}
    listed = kraken_says({"ledger": {f"L{index}": row for index, row in enumerate(ledger or ())}})
    answers = {
        "balance": kraken_says({"XXBT": {"balance": "9"}, "KFEE": {"balance": "500"}}),
        "look-up": kraken_says({"1": closed}),
        "withdrawals": listed if ledger else (200, {"error": ["EGeneral:Permission denied"]}),
    }
    async with desk.running():
        desk.exchange.instead = answers.get
        report = await desk.report(quantity="1")
    assert report["trade"]["fees"] == fees and ("may have paid" in (report["reason"] or "")) == is_in_doubt
