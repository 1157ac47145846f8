"""An order is sent at most once. It is tried again only while it surely was not placed, and otherwise looked up."""

from decimal import Decimal
from itertools import pairwise

import pytest

from agent.executor import order_manager
from agent.executor.exchange import ExchangeError, Refusal, Throttled
from tests.executor.unit.exchange import ACKNOWLEDGED, LOST_REPLY, UNSEEN, RateLimitedExchange
from tests.executor.unit.rig import DEADLINE, horizon, outcome

SILENCE, BUSY = ExchangeError("no answer"), Throttled("slow down")
IMPATIENT = 'executor.timeout = "1s"; executor.absent_after = "30s"'


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


def backs_off(times, waits):
    """Each wait may be stretched by up to half."""
    return all(wait <= gap <= 1.5 * wait for gap, wait in zip(gaps(times), waits, strict=True))


def test_orders_are_placed_one_at_a_time_and_oldest_first(rig):
    rig.exchange.delay_s["place"] = 1
    orders = [rig.start().send(), rig.send(), rig.send()]
    rig.await_report(orders[-1])
    assert [ticket.client_id for ticket in rig.exchange.tickets] == [order["id"] for order in orders]
    assert gaps(rig.exchange.times("place")) == pytest.approx([1, 1])


def test_a_repeat_gets_the_same_report_and_never_trades_again(rig, side):
    rig.exchange.delay_s["place"] = 1
    order = rig.start().send()
    first = rig.report(order)
    assert [rig.report(order), rig.start().report(order)] == [first, first]
    assert len(rig.exchange.tickets) == 1


@pytest.mark.parametrize("request_name", ["balance", "place"])
def test_a_clear_refusal_is_reported_and_not_tried_again(rig, request_name):
    rig.exchange.script[request_name] = [Refusal("the keys were refused")]
    report = rig.start().report()
    assert (*outcome(report), report["reason"]) == ("rejected", "0", "the keys were refused")
    assert (report["dust"], report["exhausted"], len(rig.exchange.times(request_name))) == (False, False, 1)
    assert rig.alerted("the keys were refused") == [report["order_id"]]


@pytest.mark.parametrize(("request_name", "error"), [("balance", SILENCE), ("balance", BUSY), ("place", BUSY)])
def test_an_order_that_was_surely_not_placed_gets_five_attempts(rig, request_name, error):
    rig.exchange.script[request_name] = [error] * 9
    report = rig.start().report()
    assert (*outcome(report), report["reason"]) == ("rejected", "0", str(error))
    assert backs_off(rig.exchange.times(request_name), [1, 2, 4, 8])
    assert (outcome(rig.report()), len(rig.exchange.tickets)) == (("filled", "1"), 1)


def test_a_rate_limited_order_is_still_placed_after_a_restart(rig):
    rig.exchange.script["place"] = [BUSY]
    order = rig.start().send()
    assert outcome(rig.start().await_report(order)) == ("filled", "1")


def test_an_order_that_expires_while_the_exchange_is_slow_is_not_sent(rig, side):
    rig.exchange.delay_s["balance"] = 60
    report = rig.start().report()
    assert (report["status"], rig.exchange.times("place")) == ("expired", [])
    assert "expired before" in report["reason"]


@pytest.mark.parametrize(("room", "left"), [("0", "0"), ("0.4", "0.4")])
def test_the_cap_is_checked_again_after_the_exchange_has_answered(rig, room, left):
    """The clock is set back while the balance is fetched, which brings an earlier sale into the period again."""
    rig.start('position.quantity = 10; executor.max_quantity = 2; executor.period = "1d"')
    rig.report(coins=2 - Decimal(room))
    rig.skip(1.5)
    rig.exchange.delay_s["balance"] = 1
    order = rig.send(**DEADLINE)
    rig.skip(-1)
    report = rig.await_report(order)
    assert (report["quantity"], rig.exchange.traded) == (left, 2)
    assert left != "0" or "max_quantity" in report["reason"]


def test_an_order_that_expires_in_the_rate_limiter_is_not_sent(rig):
    rig.exchange = RateLimitedExchange(rig)
    rig.exchange.delay_s["place"] = 60
    assert (rig.start().report()["status"], rig.exchange.tickets) == ("expired", [])
    rig.exchange.delay_s["place"] = 1
    assert rig.report()["status"] == "filled"


def test_a_lost_reply_is_looked_up_and_the_order_is_never_sent_again(rig, side):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [UNSEEN, SILENCE, UNSEEN]}
    report = rig.start().report()
    (trade,) = rig.exchange.trades
    assert (report["status"], Decimal(report["fee"]), rig.alerts) == ("filled", trade.execution.fee, [])
    assert backs_off(rig.exchange.times("look_up"), [0.5, 1, 2])
    assert rig.exchange.times("look_up")[0] == rig.exchange.times("place")[0]
    rig.wait(30)
    assert (len(rig.exchange.times("look_up")), len(rig.reports())) == (4, 1)
    logged = [(line["id"], line["cause"]) for line in rig.logs if line["event"] == "outcome_unknown"]
    assert logged == [(report["order_id"], "no answer")]


def test_an_order_that_was_being_sent_at_a_crash_is_looked_up(rig):
    rig.exchange.script["place"], rig.exchange.delay_s["look_up"] = [LOST_REPLY], 5
    order = rig.start().send()
    assert outcome(rig.start().await_report(order)) == ("filled", "1")
    assert len(rig.exchange.tickets) == 1


def test_an_order_is_called_unsent_only_once_it_can_no_longer_arrive(rig):
    rig.exchange.script["place"] = [SILENCE]
    report = rig.start(rig.side.text + IMPATIENT).report()
    assert (*outcome(report), report["reason"]) == ("expired", "0", "it never reached the exchange")
    assert report["fee"] == "0"
    (sent,), looks = rig.exchange.times("place"), rig.exchange.times("look_up")
    assert looks[-2] < sent + 30 <= looks[-1]
    assert rig.alerted("the exchange does not know it") == [report["order_id"]]


def test_that_takes_three_answers_in_a_row(rig):
    rig.exchange.script |= {"place": [SILENCE], "look_up": [UNSEEN, UNSEEN, SILENCE]}
    rig.start(rig.side.text + 'executor.timeout = "0.1s"; executor.absent_after = "0.2s"').report()
    assert len(rig.exchange.times("look_up")) == 6
    rig.exchange.script["place"] = [SILENCE]
    rig.report()
    assert len(rig.exchange.times("look_up")) == 9


def test_an_order_that_the_exchange_has_acknowledged_is_never_called_unsent(rig):
    rig.exchange.script |= {"place": [ACKNOWLEDGED], "look_up": [UNSEEN] * 99}
    order = rig.start(rig.side.text + IMPATIENT).send()
    rig.wait(70)
    rig.start(rig.side.text + IMPATIENT).wait(70)
    assert (rig.reports(), set(rig.exchange.references)) == ([], {"ref-1"})
    rig.exchange.script.clear()
    assert outcome(rig.await_report(order)) == ("filled", "1")


def test_an_order_that_a_look_up_finds_still_open_is_followed_to_its_end(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [ACKNOWLEDGED] * 7}
    report = rig.start().report()
    assert (outcome(report), rig.exchange.references) == (("filled", "1"), [None] + ["ref-1"] * 7)
    assert rig.alerted("still open") == [report["order_id"]]


def test_an_unknown_outcome_raises_an_alert_after_ten_seconds_and_then_every_ten_minutes(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [SILENCE] * 99}
    order, counts = rig.start().send(), []
    for wait_s in (9.9, 15, 580, 50):
        rig.wait(wait_s)
        counts.append(len(rig.alerts))
    assert (counts, rig.alerted("unknown (no answer)"), rig.reports()) == ([0, 1, 1, 2], [order["id"]] * 2, [])
    assert max(gaps(rig.exchange.times("look_up"))) <= 30


def test_an_outcome_that_comes_late_raises_no_alert_with_it(rig):
    rig.exchange.script["place"], rig.exchange.delay_s["look_up"] = [LOST_REPLY], 15
    assert (rig.start().report()["status"], rig.alerts) == ("filled", [])


def test_an_order_in_doubt_holds_up_neither_new_orders_nor_other_look_ups(rig):
    rig.exchange.script |= {"place": [LOST_REPLY, LOST_REPLY], "look_up": [SILENCE] * 6}
    rig.start().send()
    rig.wait(25)
    rig.exchange.script["look_up"] = []
    second = rig.send()
    assert [report["order_id"] for report in rig.reports()] == [second["id"]]


def test_the_balance_is_not_called_exhausted_while_an_order_in_doubt_may_hold_it(rig):
    rig.exchange.balances["BTC"] = Decimal(1)
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [SILENCE] * 99}
    rig.start().send()
    report = rig.report()
    assert (report["status"], report["exhausted"]) == ("rejected", False)


def test_a_full_queue_rejects_a_new_order_but_says_nothing_of_one_that_may_have_traded(rig, monkeypatch):
    monkeypatch.setattr(order_manager, "MAX_QUEUED", 2)
    old = rig.order()
    rig.start().tell(paused=True)
    *_, third = [rig.send() for _ in range(3)]
    rig.send(old)
    assert [(report["order_id"], report["status"]) for report in rig.reports()] == [(third["id"], "rejected")]
    assert "2 orders are waiting" in rig.reports()[0]["reason"]


def test_an_earlier_symbol_is_rejected_where_the_executor_cannot_open_its_market(rig):
    report = rig.start().start(rig.side.text + 'market.symbol = "ETH/USD"').report(**horizon(0, 7))
    assert (report["status"], rig.exchange.tickets) == ("rejected", [])
    assert "no access to BTC/USD" in report["reason"]
