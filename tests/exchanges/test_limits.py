"""Steps, minimums, largest sizes, the market's status and the fee come from the exchange."""

import contextlib
from decimal import Decimal

import pytest

from agent.core.errors import InputError
from agent.core.limits import Limits
from agent.executor import account
from agent.executor.journal import ExecutorJournal, limits_note
from tests.support import config
from tests.support.exchange import FEE

BUYING = 'position.side = "buy"; position.quantity = 100; '


def outcome(report):
    return report["status"], report["quantity"]


async def test_a_price_step_that_has_changed_is_read_again_and_the_order_goes_through(desk):
    async with desk.running():
        desk.exchange.refuses_invalid, desk.book.price_step = True, Decimal("0.1")
        assert outcome(await desk.report(limit_price="99.51")) == ("filled", "0.5")
        assert [name for name in desk.exchange.requests if name in ("place", "limits")] == ["place", "limits", "place"]
    assert [trade.limit for trade in desk.book.trades] == [Decimal("99.6")]


async def test_a_raised_minimum_makes_dust_and_a_lowered_one_is_found_before_that(desk, monkeypatch):
    async with desk.running():
        desk.exchange.refuses_invalid, desk.book.minimum = True, Decimal(1)
        assert (await desk.report())["dust"] is True
        desk.book.minimum = Decimal("0.1")
        monkeypatch.setattr(account, "OLD_S", 0)
        assert outcome(await desk.report()) == ("filled", "0.5")


async def test_a_refusal_that_new_limits_do_not_explain_is_not_sent_again(desk):
    async with desk.running():
        desk.exchange.faults = ["funds"]
        assert outcome(await desk.report()) == ("rejected", "0")
    assert desk.exchange.requests.count("place") == 1


@pytest.mark.parametrize("desk", ["binance", "coinbase"], indirect=True)
async def test_an_order_over_the_largest_size_is_cut_to_it(desk):
    desk.book.largest = Decimal("0.2")
    async with desk.running():
        assert outcome(await desk.report()) == ("partial", "0.2")


async def test_a_closed_market_gets_no_order_until_it_has_opened(desk, monkeypatch):
    monkeypatch.setattr(account, "STATUS_S", 0)
    desk.book.is_open = False
    async with desk.running():
        assert "its status is" in desk.notes[0] and "its status is" in (await desk.report())["reason"]
        assert "place" not in desk.exchange.requests
        desk.book.is_open = True
        assert outcome(await desk.report()) == ("filled", "0.5")


async def test_a_purchase_keeps_back_only_the_accounts_own_fee(desk):
    desk.book.balances["USD"] = Decimal("100.3")
    async with desk.running(BUYING):
        assert any(note.startswith("fee: 0.2% ") for note in desk.notes) and desk.intake.fee == FEE
        report = await desk.report(side="buy", quantity="100", limit_price="100.05")
    assert report["status"] == "filled" and Decimal(report["quantity"]) > Decimal("99.99")


async def test_without_the_fee_more_is_kept_back_and_that_is_said(desk):
    desk.book.balances["USD"] = Decimal("100.3")
    desk.answer("fee", (404, "Not found"))
    async with desk.running(BUYING):
        assert any(note.startswith("fee: it could not be read") for note in desk.notes)
        report = await desk.report(side="buy", quantity="100", limit_price="100.05")
    assert float(report["quantity"]) == pytest.approx(100.3 / 1.015, abs=0.002)


async def test_limits_that_cannot_be_read_are_those_of_the_last_run(desk):
    async with desk.running():
        pass
    with contextlib.closing(ExecutorJournal(config(desk.text).agent.executor_journal_path)) as journal:
        known = journal.note(limits_note(desk.exchange.name, "BTC/USD"), Limits)
    desk.answer("limits", (503, "busy"))
    async with desk.running(known=known):
        assert "could not be read" in desk.notes[0] and "those that it gave last: steps of 0.00001" in desk.notes[0]
        assert outcome(await desk.report(quantity="0.123456789")) == ("partial", "0.12345")


async def test_with_no_limits_known_the_first_refusal_brings_them(desk):
    desk.exchange.refuses_invalid = True
    desk.answer("limits", (503, "busy"))
    async with desk.running():
        assert "Going on with the config's" in desk.notes[0]
        assert outcome(await desk.report(quantity="0.123456789")) == ("partial", "0.12345")


async def test_a_symbol_that_the_exchange_does_not_have_stops_the_start(desk):
    answers = {
        "gemini": (400, {"result": "error", "reason": "InvalidSymbol", "message": "not a valid symbol"}),
        "coinbase": (404, {"error": "NOT_FOUND", "message": "Product BTC-USD not found"}),
        "kraken": (200, {"error": ["EQuery:Unknown asset pair"]}),
        "binance": (400, {"code": -1121, "msg": "Invalid symbol."}),
    }
    desk.answer("limits", answers[desk.exchange.name])
    with pytest.raises(InputError, match="has no market BTC/USD"):
        async with desk.running():
            pass
