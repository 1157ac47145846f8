"""The collar as the account feels it: what trades, and at what price, when the book is thin, empty or falling."""

from decimal import Decimal

import pytest

from agent.executor.exchange import ExchangeError, Throttled
from tests.executor.unit.exchange import LIMITS, ScriptedExchange
from tests.executor.unit.rig import DEADLINE, RELEASED, outcome

THIN = {"0": "0.1", "0.9": "0.1", "1.7": "0.1", "2.5": "0.1", "3.3": "0.1"}  # each within 1% of the one before


def retry(rig, near, **changes):
    """The agent's next attempt, when its feed has shown that price on our side for minutes."""
    order = DEADLINE | {"price": str(rig.side.worse(near)), "context": rig.side.recent(near, "-0.05")}
    return rig.report(**order | changes)


def test_an_order_without_a_limit_gets_the_collars(rig, side):
    report = rig.start(side.text + "executor.collar = 0.02; orders.slippage = 0.04").report(**DEADLINE)
    assert (report["status"], report["price"], rig.exchange.limits) == ("filled", "100", [side.worse(2)])
    assert rig.alerts == []


@pytest.mark.parametrize(("own", "used"), [("0.4", "0.4"), ("30", "1")])
def test_the_tighter_of_the_orders_limit_and_the_collar_applies(rig, side, own, used):
    rig.start().report(**DEADLINE | {"limit_price": str(side.worse(own))})
    assert rig.exchange.limits == [side.worse(used)]


def test_an_order_before_the_deadline_may_slip_as_far_as_the_config_allows(rig, side):
    rig.start(side.text + "orders.slippage = 0.04").report(limit_price=str(side.worse(30)))
    assert rig.exchange.limits == [side.worse(4)]


@pytest.mark.parametrize("version", [{}, RELEASED])
def test_an_order_with_a_tight_limit_of_its_own_does_not_wait_for_the_book(rig, side, version):
    assert rig.start().report(**version)["status"] == "filled"
    assert [name for name, _ in rig.exchange.requests] == ["balance", "place"]


@pytest.mark.parametrize("version", [{}, RELEASED])
def test_a_lone_offer_far_from_the_market_gets_nothing_until_the_book_is_back(rig, side, version):
    rig.market(50, "-0.05")
    first = rig.start().report(**DEADLINE, **version)
    rig.report(**DEADLINE | version | {"price": str(side.worse(50)), "limit_price": str(side.worse(51))})
    assert rig.exchange.traded == 0
    assert rig.alerted("too thin") == [first["order_id"]]
    rig.market(0, "-0.05")
    assert rig.report(**DEADLINE, **version)["status"] == "filled"


def test_the_alert_about_a_thin_book_names_the_limit_and_comes_again_after_ten_minutes(rig):
    rig.market(50, "-0.05")
    rig.start()
    for wait_s in (590, 20, 0):
        rig.report(**DEADLINE)
        rig.wait(wait_s)
    assert len(rig.alerted("at 99 or better")) == 2


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("version", [{}, RELEASED])
def test_our_own_trades_never_walk_the_collar_down_a_thin_book(rig, side, restarts, version):
    rig.market(THIN, "-0.05")
    rig.start()
    for near in ("0", "1.7", "1.7", "1.7"):
        retry(rig, near, **version)
        rig.skip(0.2)
        if restarts:
            rig.start()
    assert (rig.exchange.traded, rig.exchange.limits) == (Decimal("0.2"), [side.worse(1)] * 4)


def test_the_collar_is_kept_across_retries_when_the_first_book_was_thin_already(rig, side):
    rig.market({"0.5": "0.1", "1.7": "0.1", "2.5": "0.1"}, "-0.05")
    rig.start()
    for near in ("0", "1.7"):
        retry(rig, near, **RELEASED)
    assert rig.exchange.traded == Decimal("0.1")


@pytest.mark.parametrize("restarts", [False, True])
def test_orders_before_the_deadline_do_not_walk_it_down_either(rig, side, restarts):
    rig.market(THIN, "-0.05")
    rig.start()
    for near in ("0", "0.9", "1.7", "2.5"):
        limit = str(side.less(side.worse(near), "0.001"))
        rig.report(price=str(side.worse(near)), limit_price=limit, context=side.recent(near, "-0.05"), reason="pace")
        if restarts:
            rig.start()
    assert rig.exchange.traded == Decimal("0.2")


def test_a_wide_spread_in_the_past_does_not_let_our_trades_walk_it_down_after_a_fall(rig, side):
    rig.market({"2": "0.1", "2.9": "0.1", "3.7": "0.1", "4.5": "0.1"}, "1.95")
    rig.start()
    for _ in range(3):
        rig.report(**DEADLINE, context=side.recent(0, -4))
    assert rig.exchange.traded == Decimal("0.2")


def test_a_small_fall_of_the_whole_market_is_followed_at_once(rig, side):
    rig.market(2, "1.95")
    order = rig.start().send(**DEADLINE)
    assert [(report["status"], report["price"]) for report in rig.reports(order)] == [("filled", str(side.worse(2)))]


@pytest.mark.parametrize("version", [{}, RELEASED])
def test_a_large_fall_is_followed_once_it_has_lasted_eight_seconds(rig, side, version):
    rig.market(20, "19.99")
    order = rig.start().send(**DEADLINE, **version)
    rig.wait(7.9)
    assert (rig.exchange.tickets, len(rig.exchange.times("book"))) == ([], 8)
    rig.wait(0.2)
    assert [(report["status"], report["price"]) for report in rig.reports(order)] == [("filled", str(side.worse(20)))]


def test_a_large_fall_that_is_over_in_seconds_gets_nothing(rig, side):
    rig.market(20, "19.99")
    order = rig.start().send(**DEADLINE)
    rig.wait(6)
    rig.market(0, "-0.05")
    assert rig.await_report(order)["price"] == "100"


def test_an_order_whose_own_limit_is_tighter_does_not_wait_for_a_fall_to_be_confirmed(rig, side):
    rig.market(20, "19.99")
    order = rig.start().send(**DEADLINE | {"limit_price": str(side.worse("0.5"))})
    assert [outcome(report) for report in rig.reports(order)] == [("expired", "0")]


def test_an_order_that_waits_for_a_fall_to_be_confirmed_holds_up_no_other(rig):
    rig.market(20, "19.99")
    rig.start().send(**DEADLINE)
    other = rig.send()
    assert [report["order_id"] for report in rig.reports()] == [other["id"]]


def test_with_the_far_side_empty_the_second_attempt_goes_by_the_recent_past(rig, side):
    rig.market({0: "0.4", 50: 100}, {})
    assert outcome(rig.start().report(**DEADLINE)) == ("partial", side.quantity("0.4"))
    assert (len(rig.exchange.times("book")), rig.exchange.limits) == (2, [side.worse(1)])


def test_without_a_book_the_limit_is_measured_from_the_recent_past_and_not_from_hours_ago(rig, side):
    rig.market(20, "19.95")
    rig.start().report(**DEADLINE, price=str(side.worse(20)), context=side.recent(20, "19.95"))
    rig.skip(0.2)
    rig.market({19: 100}, {})
    assert outcome(rig.report(**DEADLINE)) == ("expired", "0")


def test_with_neither_a_book_nor_a_recent_past_nothing_is_placed(rig, side):
    rig.market({50: 100}, {})
    report = rig.start().report(**DEADLINE, **RELEASED)
    assert (report["status"], rig.exchange.tickets) == ("rejected", [])
    assert "book is empty" in report["reason"]


@pytest.mark.parametrize(("error", "looks"), [(ExchangeError("no answer"), 2), (Throttled("slow down"), 4)])
def test_a_book_that_is_only_rate_limited_is_waited_for(rig, error, looks):
    rig.exchange.script["book"] = [error] * 3
    assert rig.start().report(**DEADLINE)["status"] == "filled"
    assert len(rig.exchange.times("book")) == looks


def test_absurd_recent_prices_in_one_order_do_not_pin_the_collar_for_the_next(rig, side):
    absurd = {"recent_bid": "1000000000", "recent_ask": "0.001"}
    rig.start().send(**DEADLINE, context=absurd)
    rig.wait(30)
    assert rig.report(**DEADLINE)["status"] == "filled"


def test_each_symbol_has_a_collar_of_its_own(rig):
    async def open_market(symbol):
        return markets[symbol], LIMITS

    markets = {"BTC/USD": ScriptedExchange(rig)}
    rig.exchange.quote(2000, "2000.5")
    rig.start().start(rig.side.text + 'market.symbol = "ETH/USD"', open_market=open_market)
    ether = {"recent_bid": "2000", "recent_ask": "2000.5"}
    rig.report(**DEADLINE, symbol="ETH/USD", price="2000", context=ether)
    rig.start(rig.side.text + 'market.symbol = "ETH/USD"', open_market=open_market)
    assert [report["status"] for report in rig.reports(rig.send(**DEADLINE))] == ["filled"]
    assert (rig.exchange.limits, markets["BTC/USD"].limits) == ([1980], [99])


def test_a_wide_spread_in_one_symbol_does_not_loosen_the_collar_of_another_after_a_restart(rig):
    async def open_market(symbol):
        return bitcoin, LIMITS

    bitcoin, ether = rig.exchange, rig.side.text + 'market.symbol = "ETH/USD"'
    rig.start().report(**DEADLINE)
    rig.exchange = ScriptedExchange(rig)
    rig.exchange.quote(2000, 2080)
    recent = {"recent_bid": "2000", "recent_ask": "2080"}
    rig.start(ether).report(**DEADLINE, symbol="ETH/USD", price="2000", context=recent)
    bitcoin.quote(98, "100.05")
    assert outcome(retry(rig.start(ether, open_market=open_market), 2)) == ("expired", "0")
