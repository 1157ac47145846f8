"""Steps, minimums, largest sizes, the market's status and the fee come from the exchange, and are asked for again."""

from decimal import Decimal

import pytest

from agent.core.limits import Limits
from agent.executor.exchange import ClockRefusal, ExchangeError, KeyRefusal, Refusal
from tests.executor.unit.exchange import LIMITS, InformativeExchange
from tests.executor.unit.rig import Side, outcome

SILENCE, NO = ExchangeError("no answer"), Refusal("the exchange says no")


@pytest.fixture
def exchange(rig):
    rig.exchange = InformativeExchange(rig)
    rig.market(0, "-0.05")
    return rig.exchange


@pytest.fixture
def buyer(rig, exchange):
    rig.side = Side("buy")
    rig.market(0, "-0.05")
    return rig


def asked(rig):
    return [name for name, _ in rig.exchange.requests if name in ("limits", "fee", "place")]


def logged(rig, event):
    return [line for line in rig.logs if line["event"] == event]


def stored(rig):
    return rig.journal.note("limits on gemini BTC/USD", Limits)


def known_from_the_start(exchange, **changes):
    exchange.change(**changes)
    exchange.known_limits = exchange.allows


def test_an_order_that_fits_asks_for_nothing_however_old_the_limits_are(rig, exchange):
    rig.start().wait(100)
    assert (rig.report()["status"], asked(rig)) == ("filled", ["place"])
    assert (stored(rig), rig.statuses[-1]["fee"], exchange.longest_wait_s) == (Limits(*LIMITS), "0.002", 0.3)


def test_an_order_that_is_refused_over_a_new_step_is_sized_again(rig, exchange):
    rig.start()
    exchange.change(step="0.1")
    assert outcome(rig.report(quantity="1.25")) == ("partial", "1.2")
    assert (asked(rig), stored(rig).step, rig.alerts) == (["place", "limits", "fee", "place"], Decimal("0.1"), [])
    assert [line["limits"][:12] for line in logged(rig, "limits_changed")] == ["steps of 0.1"]


def test_an_order_that_is_refused_over_a_new_minimum_is_dust(rig, exchange):
    rig.start()
    exchange.change(min_quantity=2)
    assert (rig.report()["dust"], asked(rig).count("place")) == (True, 1)


def test_a_refusal_that_the_limits_do_not_explain_is_final(rig, exchange):
    exchange.script["place"] = [NO]
    assert (rig.start().report()["reason"], asked(rig)) == (str(NO), ["place", "limits", "fee"])
    assert logged(rig, "limits_changed") == []


@pytest.mark.parametrize("kind", [KeyRefusal, ClockRefusal])
def test_nothing_more_is_asked_with_a_key_or_clock_that_was_refused(rig, exchange, kind):
    exchange.script["place"] = [kind("refused")]
    assert (rig.start().report()["status"], asked(rig)) == ("rejected", ["place"])


def test_limits_that_cannot_be_read_again_stay_as_they_were_and_that_is_said(rig, exchange):
    exchange.script |= {"place": [NO], "limits": [SILENCE], "fee": [SILENCE]}
    assert [rig.start().report()["reason"], rig.report()["status"]] == [str(NO), "filled"]
    (line,) = logged(rig, "limits_not_read")
    assert (line["cause"], line["going_on_with"]) == ("no answer", str(Limits(*LIMITS)))


def test_an_exchange_whose_limits_never_settle_does_not_keep_an_order_for_ever(rig, exchange):
    rig.start()
    exchange.script["place"], exchange.delay_s["place"] = [NO] * 20, 1
    order = rig.send()
    for second in range(1, 10):
        exchange.change(max_quantity=100 + second)
        rig.wait(1)
    assert (rig.reports(order)[0]["reason"], asked(rig).count("place")) == (str(NO), 6)  # once, and five times more


@pytest.mark.parametrize("largest", [{"max_quantity": "0.4005"}, {"max_notional": "40.05"}])
def test_an_order_over_the_largest_size_is_cut_to_it_and_is_partial(rig, side, exchange, largest):
    known_from_the_start(exchange, **largest)
    assert outcome(rig.start().report(limit_price="100")) == ("partial", side.quantity("0.4"))
    assert (asked(rig), rig.alerts) == (["place"], [])


@pytest.mark.parametrize(("age_s", "is_dust"), [(59, True), (60, False)])
def test_limits_a_minute_old_are_read_again_before_an_order_is_called_dust(rig, side, exchange, age_s, is_dust):
    known_from_the_start(exchange, min_quantity=2)
    assert (rig.start().report()["dust"], asked(rig)) == (True, ["limits"] * 2)
    exchange.requests.clear()
    exchange.change(min_quantity="0.5")
    rig.wait(age_s)
    assert (rig.report()["dust"], asked(rig)) == (is_dust, [] if is_dust else ["limits", "place"])


def test_limits_that_were_only_assumed_are_asked_for_once_a_minute_until_they_come(rig, exchange):
    exchange.known_limits, exchange.script["limits"] = None, [SILENCE]
    rig.start()
    counts = []
    for wait_s in (0, 30, 30, 30, 60):
        rig.wait(wait_s)
        assert rig.report()["status"] == "filled"
        counts.append((asked(rig).count("limits"), stored(rig) is not None))
    assert counts == [(1, False), (1, False), (2, True), (2, True), (2, True)]


def test_a_limit_has_five_digits_while_the_price_step_is_not_known(rig, exchange):
    known_from_the_start(exchange, price_step=0)
    rig.start().report(limit_price="100.001")
    assert [ticket.limit for ticket in exchange.tickets] == [Decimal("100.01")]


def test_a_closed_market_takes_no_order_until_it_says_that_it_is_open(rig, exchange):
    rig.start()
    exchange.change(closed="cancel_only")
    assert rig.report()["reason"] == "the market is closed"
    exchange.requests.clear()
    report = rig.report()
    assert (report["status"], report["dust"], report["exhausted"], asked(rig)) == ("rejected", False, False, [])
    assert "its status is cancel_only" in report["reason"] and stored(rig).closed is None
    rig.wait(1)
    assert (rig.report()["reason"], asked(rig)) == (report["reason"], ["limits"])
    exchange.change(closed=None)
    rig.wait(1)
    assert (rig.report()["status"], logged(rig, "limits_changed")) == ("filled", [])


def test_an_old_word_that_the_market_is_closed_stops_no_order(rig, exchange):
    known_from_the_start(exchange, closed="halted")
    exchange.change(closed=None)
    exchange.script["limits"] = [SILENCE]
    assert (rig.start().report()["status"], asked(rig)) == ("filled", ["limits", "place"])


@pytest.mark.parametrize(("text", "cash"), [("market.fee = 0.001", "501.25"), ("market.fee = 0.004", "502.25")])
def test_a_purchase_keeps_back_the_higher_of_the_accounts_and_the_configs_fee(buyer, exchange, text, cash):
    """Five coins cost 500. On top come the fee, of 0.2% or 0.4%, and a margin of 0.05%."""
    exchange.balances["USD"] = Decimal(cash)
    assert outcome(buyer.start(buyer.side.text + text).report(coins=6, limit_price="100")) == ("partial", "500")


def test_a_purchase_that_is_refused_over_a_higher_fee_is_sized_again(buyer, exchange):
    buyer.start(buyer.side.text + "market.fee = 0")
    exchange.fee_rate, exchange.balances["USD"] = Decimal("0.01"), Decimal("505.25")
    assert outcome(buyer.report(coins=6, limit_price="100")) == ("partial", "500")
    assert (asked(buyer), buyer.statuses[-1]["fee"]) == (["place", "limits", "fee", "place"], "0.01")


def test_a_fee_that_the_exchange_would_not_tell_is_not_asked_for_again(rig, exchange):
    exchange.known_fee, exchange.script["place"] = None, [NO]
    rig.start().report()
    assert (asked(rig), rig.statuses[-1].get("fee")) == (["place", "limits"], None)
