"""The balance that the executor tells, and the reserve, budget and gap that it keeps on the account."""

import itertools
import re
from decimal import Decimal

import pytest

from agent.core.errors import InputError
from agent.core.times import SECOND
from agent.executor.exchange import ExchangeError, Provisional, RateLimitWait
from tests.executor.unit.exchange import LOST_REPLY, UNSEEN, InformativeExchange
from tests.executor.unit.rig import BUYING, DEADLINE, Side, day, horizon, outcome

MINER = 'position.quantity = "balance"; executor.max_quantity = 50; '


def told(rig):
    return [(each["request"], each["amount"]) for status in rig.statuses if (each := status["balance"])]


def ask(rig, request="first", wait_s=2.5):
    rig.tell(from_balance=True, balance_request=request)
    rig.wait(wait_s)


def test_each_question_is_answered_once_and_the_answer_goes_when_the_question_does(rig):
    rig.start(MINER)
    assert not rig.exchange.times("balance")
    ask(rig, wait_s=20)
    rig.exchange.balances["BTC"] = Decimal("0.1234567890129")
    ask(rig, "second")
    assert told(rig) == [("first", "1000"), ("second", "0.123456789012")] and len(rig.exchange.times("balance")) == 6
    rig.tell()
    rig.broker.cut()
    rig.wait(5)
    assert rig.statuses[-1]["balance"] is None


def test_the_balance_is_read_only_once_the_account_has_been_still(rig):
    rig.start(MINER).report()
    ask(rig, wait_s=13)
    assert not rig.exchange.times("balance")[1:]
    rig.wait(4)
    assert told(rig) == [("first", "999")]


def test_it_is_not_told_while_an_outcome_is_unknown(rig):
    rig.start(MINER)
    rig.exchange.script["place"], rig.exchange.script["look_up"] = [LOST_REPLY], [UNSEEN] * 8
    order = rig.send()
    ask(rig, wait_s=17)
    assert not rig.reports(order) and not told(rig)
    rig.await_report(order)
    rig.wait(17)
    assert told(rig) == [("first", "999")]


def test_a_balance_is_dropped_if_an_order_comes_while_it_is_read(rig):
    rig.start(MINER)
    rig.exchange.delay_s["balance"] = 2
    ask(rig, wait_s=0.5)
    rig.report()
    rig.wait(25)
    assert told(rig) == [("first", "999")]


def test_a_failure_to_read_it_is_an_alert_and_is_tried_again_without_a_storm(rig):
    rig.start(MINER)
    rig.exchange.script["balance"] = [ExchangeError("no answer")] * 3
    ask(rig, wait_s=14)
    times = rig.exchange.times("balance")
    assert told(rig) == [("first", "1000")] and len(rig.alerted("could not be read: no answer")) == 1
    assert min(later - earlier for earlier, later in itertools.pairwise(times[:4])) >= 3


@pytest.mark.parametrize("text", [None, MINER + 'position.side = "buy"'])
def test_an_executor_with_another_config_keeps_the_balance_to_itself(rig, text):
    ask(rig.start(text), wait_s=5)
    assert not told(rig) and len(rig.alerted("same config")) == 1


def test_the_reserve_is_never_traded_even_after_a_withdrawal(rig, side):
    unit, keep = "USD" if side.buying else "BTC", side.quantity(5)
    rig.start()
    rig.exchange.balances[unit] = Decimal(side.quantity(7))
    first, second = (rig.report(coins=3, context={"keep": keep}, **DEADLINE) for _ in range(2))
    assert first["status"] == "partial" and Decimal(keep) <= rig.exchange.balances[unit] < Decimal(side.quantity("5.1"))
    last = second if second["exhausted"] else rig.report(coins=3, context={"keep": keep}, **DEADLINE)
    assert last["exhausted"] and re.search(rf" {keep}(\.00)? is to be kept", last["reason"])
    assert rig.exchange.balances[unit] >= Decimal(keep)


@pytest.mark.parametrize(
    ("sized_in", "mode", "traded"), [("paper", "live", 0), ("sandbox", "live", 0), ("sandbox", "sandbox", 1)]
)
def test_an_order_that_a_pretend_balance_has_sized_is_not_traded_for_real(rig, sized_in, mode, traded):
    report = rig.start(MINER, mode=mode).report(context={"keep": "0", "trades_in": sized_in})
    assert rig.exchange.traded == traded and report["status"] == ("filled" if traded else "rejected")


@pytest.mark.parametrize("fee", ["0", "0.002", "0.014"])
@pytest.mark.parametrize("restart", [False, True])
def test_no_more_than_the_budget_leaves_the_account_whatever_fee_the_agent_expected(rig, fee, restart):
    rig.side, rig.exchange.fee_rate = Side("buy"), Decimal(fee)
    rig.market(0, "-0.05")
    rig.start(BUYING)
    left, report = Decimal(1000), {"dust": False}
    while not report["dust"]:
        if restart:
            rig.start(BUYING)
        report = rig.report(quantity=str(min(left, 400)), context={"budget": "1000"})
        left -= Decimal(report["quantity"])
    assert 998 <= 100_000 - rig.exchange.balances["USD"] <= 1000
    assert outcome(rig.report(**horizon(7, 14, budget="1000")))[0] == "filled"


@pytest.mark.parametrize("can_be_read", [True, False])
@pytest.mark.parametrize("limit", ["budget", "keep"])
def test_a_fee_that_has_risen_since_the_start_breaks_neither_budget_nor_reserve(rig, limit, can_be_read):
    rig.side, rig.exchange = Side("buy"), InformativeExchange(rig)
    rig.market(0, "-0.05")
    rig.start(BUYING)
    rig.exchange.fee_rate, rig.exchange.script["fee"] = (
        Decimal("0.012"),
        [] if can_be_read else [ExchangeError("no")] * 9,
    )
    terms = {"context": {limit: "1000" if limit == "budget" else "99000"}, "limit_price": "100"}
    rig.report(coins=1, **terms)
    assert not rig.exchange.times("fee")
    rig.report(coins=9, **terms)
    assert (999 if can_be_read else 996) < 100_000 - rig.exchange.balances["USD"] <= 1000
    assert rig.statuses[-1]["fee"] == ("0.012" if can_be_read else "0.002")


def test_an_order_in_doubt_counts_against_the_budget_with_its_fee(rig):
    rig.side, rig.exchange.fee_rate = Side("buy"), Decimal("0.015")
    rig.market(0, "-0.05")
    rig.start(BUYING)
    rig.exchange.script["place"], rig.exchange.script["look_up"] = [LOST_REPLY], [UNSEEN] * 3
    terms = {"context": {"budget": "1000"}, "limit_price": "100"}
    first = rig.send(coins=9, **terms)
    rig.report(coins=1, **terms)
    assert not rig.reports(first) and 999 < 100_000 - rig.exchange.balances["USD"] <= 1000


def test_paper_keeps_to_the_budget_too(rig):
    rig.side = Side("buy")
    rig.start(BUYING + "paper.fee = 0.25", mode="paper")
    reports = [rig.report(coins=coins, context={"budget": "1000"}) for coins in (6, 3, 1)]
    assert [(each["quantity"], each["fee"], each["dust"]) for each in reports] == [
        ("600", "150", False),
        ("200", "50", False),
        ("0", "0", True),
    ]


@pytest.mark.parametrize("restart", [False, True])
def test_orders_that_have_bunched_up_still_reach_the_account_a_gap_apart(rig, restart):
    rig.start()
    rig.exchange.delay_s.update(book=0.3, balance=0.3, place=0.2)
    orders = [rig.send(context={"min_gap_s": 20}, **DEADLINE) for _ in range(4)]
    rig.await_report(orders[0])
    if restart:
        rig.wait(5)
        rig.start()
    for order in orders:
        rig.await_report(order)
    gaps = [(later.time_us - earlier.time_us) / SECOND for earlier, later in itertools.pairwise(rig.exchange.trades)]
    assert len(gaps) == 3 and min(gaps) >= 20 and max(gaps[1:]) < 20.3 and gaps[0] < 23


def test_an_order_that_waits_for_the_gap_obeys_a_pause_and_its_expiry(rig):
    rig.start().report(context={"min_gap_s": 100})
    assert rig.report(context={"min_gap_s": 100})["status"] == "expired"
    rig.send(context={"min_gap_s": 100}, **DEADLINE)
    rig.wait(38.7)
    rig.tell(paused=True)
    rig.wait(10)
    assert rig.exchange.traded == 1


def test_a_balance_horizon_keeps_its_permission_when_the_config_changes(rig):
    rig.start(MINER)
    rig.start(BUYING)
    assert rig.report(context={"keep": "0"})["status"] == "filled"
    assert rig.report()["status"] == "rejected"


def test_the_paper_account_holds_its_deposits_less_what_was_sold(rig, tmp_path):
    (file := tmp_path / "deposits.csv").write_text(f"time,amount\n{day(-1)},3\n{day(1)},4\n")
    rig.start(MINER + f'paper.balance = 0.5; paper.deposits_file = "{file}"', mode="paper")
    ask(rig)
    rig.report(coins=2)
    rig.skip(days=2)
    rig.wait(3)
    ask(rig, "second")
    assert list(dict(told(rig)).items()) == [("first", "3.5"), ("second", "5.5")]


def test_paper_needs_to_be_told_its_balance(rig):
    with pytest.raises(InputError, match=r"\[paper\] balance"):
        rig.start(MINER, mode="paper")
    rig.start(MINER + "paper.balance = 2", mode="paper").report()
    ask(rig)
    assert told(rig) == [("first", "2")]


def test_the_answer_names_the_unit_that_is_converted(rig):
    ask(rig.start(MINER))
    assert rig.statuses[-1]["balance"]["unit"] == "BTC"


def test_a_buyers_paper_account_loses_the_cash_and_the_fees_of_every_purchase(rig, tmp_path):
    rig.side = Side("buy")
    (file := tmp_path / "deposits.csv").write_text(f"time,amount\n{day(-1)},1000\n")
    text = f'position.side = "buy"; position.quantity = "balance"; paper.fee = 0.01; paper.deposits_file = "{file}"'
    rig.start(text, mode="paper")
    rig.report(coins=1)
    rig.report(coins=2)
    rig.tell(from_balance=True, balance_request="first", unit="USD")
    rig.wait(2)
    assert told(rig) == [("first", "697")]


def test_a_fee_that_is_known_only_in_part_counts_against_the_budget_in_full(rig):
    rig.side = Side("buy")
    rig.market(0, "-0.05")
    rig.start(BUYING)
    rig.exchange.script["place"] = [Provisional(Decimal(9), Decimal(900), Decimal("0.5"))]
    rig.exchange.script["look_up"] = [UNSEEN] * 20
    terms = {"context": {"budget": "1000"}, "limit_price": "100"}
    assert rig.report(coins=9, **terms)["fee"] == "0.5"
    assert rig.report(coins=1, **terms)["quantity"] == "85.2"  # (1000 - 900 * 1.015) / 1.015, in whole steps


def test_a_stated_fee_above_the_usual_room_is_kept_back_when_the_exchange_tells_none(rig):
    rig.side, rig.exchange.fee_rate, rig.exchange.balances["USD"] = Side("buy"), Decimal("0.02"), Decimal(102)
    rig.market(0, "-0.05")
    assert rig.start(BUYING + "market.fee = 0.02").report(coins=2, limit_price="100")["quantity"] == "100"


def test_an_old_balance_is_not_gone_by_when_the_order_would_come_near_the_reserve(rig):
    rig.exchange.balances["BTC"] = Decimal("6.5")
    rig.start().report(context={"keep": "5"})
    rig.exchange.script["balance"], rig.exchange.balances["BTC"] = [RateLimitWait("it is not its turn", 1)], Decimal(7)
    assert outcome(rig.report(context={"keep": "5"})) == ("filled", "1")


def test_an_account_is_not_called_empty_while_the_exchange_may_hold_an_unfilled_part(rig):
    rig.market({0: "0.4", 5: 100}, "-0.05")
    rig.start().report()
    rig.exchange.balances["BTC"] = Decimal(0)
    order = rig.send(**DEADLINE)
    rig.wait(14.9)
    assert not rig.reports(order)
    assert rig.await_report(order)["exhausted"]


@pytest.mark.parametrize(("wait_s", "again_s"), [(1, 1), (30, 3)])
def test_a_reading_that_must_wait_for_its_turn_is_made_again_soon(rig, wait_s, again_s):
    rig.exchange.script["balance"] = [RateLimitWait("wait", wait_s)]
    ask(rig.start(MINER), wait_s=5)
    first, second, *_ = rig.exchange.times("balance")
    assert second - first == pytest.approx(again_s) and told(rig) == [("first", "1000")]


def test_a_purchase_with_a_reserve_goes_out_while_the_rate_limit_lets_one_request_through_at_a_time(rig):
    rig.side, rig.exchange = Side("buy"), InformativeExchange(rig)
    rig.exchange.balances["USD"], later = Decimal(600), RateLimitWait("not yet", 3)
    rig.exchange.script |= {"balance": [None, later] * 99, "fee": [later] * 99}
    report = rig.start().report(coins=5, context={"keep": "100"}, **DEADLINE)
    assert Decimal(report["quantity"]) > 480 and rig.exchange.balances["USD"] >= 100
    assert len(rig.exchange.times("balance")) == 2
