"""What the account knows of the orders that may still change a balance."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.core.times import SECOND
from agent.executor import totals
from agent.executor.account import Account, MarketInfo
from agent.executor.exchange import ExchangeError, Itemised, OrderDetails, Provisional, RateLimitWait, Refusal, Working
from agent.executor.orders import ChildOrder
from tests.executor.unit.exchange import ACKNOWLEDGED, LIMITS, LOST_REPLY, UNSEEN, InformativeExchange
from tests.executor.unit.rig import DEADLINE, Side, horizon


@pytest.fixture
def account(rig, exchange):
    async def made():
        return Account(MarketInfo("BTC/USD", exchange, LIMITS), rig)

    return rig.loop.run_until_complete(made())


def sale(number, state, balance, coins=1, ended_us=None):
    """They are sent in the order of their numbers."""
    terms = {"client_id": "", "symbol": "BTC/USD", "side": "sell", "most_spent": Decimal(coins), "ended_us": ended_us}
    filled = Decimal(coins if state == "filled" else 0)
    return ChildOrder(parent_id=str(number), sent_us=number, state=state, balance=balance, filled=filled, **terms)


def test_it_is_unsettled_while_an_order_is_open_and_for_fifteen_seconds_after(rig, account):
    account.note(child := sale(1, "open", 10))
    rig.wait(100)
    assert (account.is_settled("BTC"), account.is_settled("USD"), account.expected_balance("BTC")) == (False, True, 9)
    account.note(replace(child, state="cancelled", ended_us=rig.now_us()))
    rig.skipped_us += 15 * SECOND - 1
    assert (account.is_settled("BTC"), account.expected_balance("BTC")) == (False, 10)
    rig.skipped_us += 1
    assert (account.is_settled("BTC"), account.expected_balance("BTC")) == (True, None)


def test_the_last_order_to_be_sent_says_what_is_left_whichever_ends_last(rig, account):
    account.note(sale(1, "open", 10))
    account.note(sale(2, "filled", 20, ended_us=rig.now_us()))
    assert account.expected_balance("BTC") == 19
    account.note(sale(1, "filled", 10, ended_us=rig.now_us()))
    assert account.expected_balance("BTC") == 19
    account.note(third := sale(3, "pending_new", 30))
    assert account.expected_balance("BTC") == 29
    account.note(replace(third, state="none"))
    assert account.expected_balance("BTC") == 19


def test_an_order_that_we_did_not_size_says_nothing_of_the_balance(account):
    account.note(sale(1, "unknown", None, coins=2))
    account.note(sale(2, "open", None, coins=3))
    assert (account.expected_balance("BTC"), account.surely_free("BTC", Decimal(10))) == (None, 8)


def test_limits_that_must_wait_for_their_turn_do_not_hold_an_order_up(rig):
    rig.exchange = exchange = InformativeExchange(rig)
    exchange.known_limits, exchange.script["limits"] = None, [RateLimitWait("wait", 30)]
    assert rig.start().report()["status"] == "filled" and exchange.times("place")[0] < 3


def test_an_order_is_not_called_dust_by_limits_that_cannot_be_read(rig):
    rig.exchange = exchange = InformativeExchange(rig)
    exchange.script["limits"] = [ExchangeError("no answer")] * 9
    report = rig.start().report(coins="0.001")
    assert not report["dust"] and report["reason"].endswith("the limits could not be read: no answer")


# Each child is stored in its real state


def states(rig, order):
    return [child.state for child in rig.journal.children(order["id"])]


@pytest.mark.parametrize(("offered", "state"), [(5, "filled"), ("0.4", "cancelled")])
def test_a_child_is_filled_only_if_all_of_it_has_traded(rig, offered, state):
    rig.market({0: offered}, "-0.05")
    rig.start().report(order := rig.order())
    assert states(rig, order) == [state]


def test_it_goes_from_unknown_over_open_and_partially_filled_to_its_end(rig):
    half = Provisional(Decimal("0.5"), Decimal(50), Decimal(0))
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [UNSEEN, ACKNOWLEDGED, half]}
    order, seen = rig.start().send(), []
    for _ in range(400):
        seen += [state for state in states(rig, order) if state not in seen]
        rig.wait(0.05)
    assert seen == ["unknown", "open", "partially_filled", "filled"]


def test_an_acknowledgement_without_an_id_is_stored_too(rig):
    rig.exchange.script |= {"place": [Working("")], "look_up": [UNSEEN] * 9}
    assert states(rig, rig.start().send()) == ["open"]


def test_figures_that_keep_growing_are_not_final(rig):
    growing = [Provisional(Decimal(part) / 20, Decimal(part) * 5, Decimal(0)) for part in range(1, 12)]
    rig.exchange.script |= {"place": [ACKNOWLEDGED], "look_up": growing}
    assert rig.start().report()["quantity"] == "1"


def test_an_order_that_has_traded_in_full_is_reported_without_its_fee_after_a_restart_too(rig):
    whole = Provisional(Decimal(1), Decimal(100), Decimal(0))
    rig.exchange.script |= {"place": [whole], "look_up": [ExchangeError("no answer")] * 99}
    order = rig.start().send()
    rig.start().wait(17)
    assert rig.reports() == []
    report = rig.await_report(order)
    assert (report["quantity"], report["fee"], states(rig, order)) == ("1", None, ["filled"])


def test_the_alert_for_look_ups_that_fail_comes_after_ten_seconds_and_has_a_key(rig):
    order = rig.order(**DEADLINE)
    rig.exchange.script["look_up"] = [UNSEEN, *[ExchangeError("no answer")] * 9]
    rig.start().send(order)
    rig.wait(10)
    assert rig.alerts == []
    rig.wait(20)
    (alert,) = rig.broker.heard("alerts")
    assert (
        alert["key"] == "look_up_failed"
        and "If this lasts, check the key's rights with `ota check`." in alert["message"]
    )


def test_a_refused_child_has_ended_and_keeps_the_exchanges_words(rig):
    rig.exchange.script["place"] = [Refusal("too small")]
    rig.start().report(order := rig.order())
    (child,) = rig.journal.children(order["id"])
    assert (child.state, child.note, child.ended_us) == ("rejected", "too small", child.sent_us)


@pytest.mark.parametrize(("coins", "is_filled", "state"), [("1", True, "filled"), ("0.5", False, "cancelled")])
def test_an_adopted_child_takes_its_id_and_its_size_from_the_exchange(rig, coins, is_filled, state):
    amount = Decimal(coins)
    found = Itemised(amount, amount * 100, amount / 5).of_order(OrderDetails("O-1", is_filled, Decimal(1)))
    rig.exchange.script["look_up"] = [found]
    order = rig.start().order(context={"executor": "another"})
    assert rig.report(order)["quantity"] == coins and len(rig.exchange.times("look_up")) == 1
    assert [(child.state, child.exchange_id) for child in rig.journal.children(order["id"])] == [(state, "O-1")]


def test_a_purchase_may_take_its_limit_and_the_room_for_its_fee_out_of_the_account(rig):
    rig.side = Side("buy")
    rig.market(0, "-0.05")
    rig.start().report(order := rig.order())
    (child,) = rig.journal.children(order["id"])
    assert child.most_spent == Decimal("0.995") * Decimal("100.5") * Decimal("1.015")


def test_a_horizons_total_is_read_again_once_it_is_no_longer_kept(rig, monkeypatch):
    monkeypatch.setattr(totals, "KEPT_HORIZONS", 1)
    rig.start().report(coins=9)
    rig.report(**horizon(7, 14))
    assert rig.report(coins=2)["quantity"] == "1"
