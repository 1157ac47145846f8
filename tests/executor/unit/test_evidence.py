"""Nothing that cannot be undone is settled by a failed request, a remembered figure or one odd reply."""

from decimal import Decimal

import pytest

from agent.executor.evidence import Evidence, least_absent_s
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Funds,
    Itemised,
    OrderDetails,
    OrderRequest,
    Provisional,
    RateLimitWait,
    Working,
)
from tests.executor.unit.exchange import ACKNOWLEDGED, LOST_REPLY, UNSEEN
from tests.executor.unit.rig import DEADLINE, Side, outcome
from tests.executor.unit.test_amounts import MINER, ask, told
from tests.executor.unit.test_own_footprint import book_from

SILENCE, NOTHING = ExchangeError("no answer"), Funds(Decimal(0))


def figures(coins, price=100, **details):
    coins = Decimal(coins)
    return Itemised(coins, coins * Decimal(price), coins / 5).of_order(OrderDetails(**details))


# The rule itself


def heard(*answers):
    """One answer a second, from the time 10. An error stands for a failed request."""
    evidence = Evidence()
    for second, answer in enumerate(answers, 10):
        evidence.clear() if answer is SILENCE else evidence.add(answer, second)
    return evidence


@pytest.mark.parametrize(
    ("answers", "terms", "is_enough"),
    [
        ([], {"corroborated": True}, False),
        ([None], {"corroborated": True}, True),
        ([None, SILENCE], {"corroborated": True}, False),
        ([None, None], {}, False),
        ([None, None, None], {}, True),
        ([None, None, SILENCE, None, None], {}, False),
        ([1, 2, 2], {}, False),
        ([1, 2, 2, 2], {"lasting_s": 2}, True),
        ([1, 2, 2, 2], {"lasting_s": 2.1}, False),
        ([1, 1, 1], {"not_before_s": 12}, True),
        ([1, 1, 1], {"not_before_s": 12.1}, False),
    ],
)
def test_what_counts_as_evidence(answers, terms, is_enough):
    assert heard(*answers).is_conclusive(**terms) is is_enough


# An order's figures


@pytest.mark.parametrize(
    "lagging",
    [
        figures("0.4", is_filled=True, size=Decimal(1)),
        figures("0.4", is_filled=True),
        figures(0, is_filled=True),
        figures(1, price=40),
    ],
)
@pytest.mark.parametrize("restarts", [False, True])
def test_figures_that_contradict_the_order_settle_nothing_however_long_they_stand(rig, lagging, restarts):
    rig.exchange.script |= {"place": [ACKNOWLEDGED], "look_up": [lagging] * 1000}
    order = rig.start().send(**DEADLINE)
    for _ in range(3):
        rig.wait(50)
        if restarts:
            rig.start()
        rig.send(order)
    assert rig.reports() == [] and rig.alerted("its figures are not complete")
    assert bool(rig.alerted("calls it filled in full")) == lagging.details.is_filled
    rig.exchange.script["look_up"] = []
    assert (outcome(rig.await_report(order)), rig.exchange.traded) == (("filled", "1"), 1)


def test_an_answer_with_less_than_an_earlier_one_is_not_believed(rig):
    early, behind = Provisional(*figures("0.6")), figures("0.2")
    rig.exchange.script |= {"place": [ACKNOWLEDGED], "look_up": [early, *[behind] * 8, figures("0.7")]}
    assert outcome(rig.start().report()) == ("partial", "0.7")


def test_an_order_that_the_exchange_has_shown_is_never_called_unsent(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [Working("7"), *[UNSEEN] * 1000]}
    order = rig.start().send()
    rig.start().wait(200)
    assert rig.reports() == [] and set(rig.exchange.references[1:]) == {"7"}
    rig.exchange.script["look_up"] = []
    assert outcome(rig.await_report(order)) == ("filled", "1")


@pytest.mark.parametrize(
    ("name", "price", "is_final"),
    [("buy", "99.3", True), ("buy", "99.28", False), ("sell", "99.31", True), ("sell", "99.29", False)],
)
def test_a_cost_that_is_less_than_was_to_be_expected_must_be_repeated(rig, name, price, is_final):
    rig.side = Side(name)
    rig.market(0, "-0.05")
    coins = Decimal("0.995" if name == "buy" else 1)
    rig.exchange.script["place"] = [Execution(coins, coins * Decimal(price), Decimal("0.2"))]
    assert rig.start().report()["price"] == (price if is_final else "100")


def test_and_is_believed_once_it_has_stood_for_twenty_seconds(rig):
    rig.side = Side("buy")
    rig.market(-30, "-30.05")
    assert rig.start().report()["price"] == "70" and 20 <= rig.exchange.times("look_up")[-1] - 2 < 45


@pytest.mark.parametrize(("known_fee", "reported"), [("0.002", "0.2"), ("0", "0")])
def test_so_must_a_fee_of_nothing_where_the_account_pays_one(rig, exchange, known_fee, reported):
    exchange.known_fee, exchange.script["place"] = Decimal(known_fee), [Execution(Decimal(1), Decimal(100), Decimal(0))]
    assert rig.start().report()["fee"] == reported


# An order that may not have arrived


@pytest.mark.parametrize(("lifetime_s", "least_s"), [(0, 0), (30, 35), (120, 125)])
def test_the_least_absent_after(lifetime_s, least_s):
    assert least_absent_s(lifetime_s) == least_s


@pytest.mark.parametrize(("lifetime_s", "waits_s"), [(0, 2), (30, 35)])
def test_an_order_is_not_called_unsent_while_its_request_can_still_arrive(rig, exchange, lifetime_s, waits_s):
    exchange.request_lifetime_s, exchange.script["place"] = lifetime_s, [SILENCE]
    report = rig.start(rig.side.text + 'executor.timeout = "1s"; executor.absent_after = "2s"').report()
    assert report["reason"] == "it never reached the exchange"
    longest_gap_s = 20 * 1.5  # between two look-ups, which chance stretches by up to half
    assert waits_s <= exchange.times("look_up")[-1] - exchange.times("place")[0] < waits_s + 1 + longest_gap_s


def test_a_failed_look_up_breaks_the_row_of_answers(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [UNSEEN, UNSEEN, SILENCE] * 7}
    order = rig.start().send()
    rig.wait(250)
    assert outcome(rig.await_report(order)) == ("filled", "1")


# The balance


@pytest.mark.parametrize("odd", [[NOTHING], [NOTHING] * 4, [NOTHING] * 4 + [SILENCE] + [NOTHING] * 4])
def test_replies_without_the_coin_do_not_end_a_horizon(rig, exchange, odd):
    exchange.script["balance"] = list(odd)
    assert outcome(rig.start().report(**DEADLINE)) == ("filled", "1")


def test_an_account_is_called_empty_only_after_fifteen_seconds(rig, exchange):
    exchange.balances["BTC"] = Decimal(0)
    report = rig.start().report(**DEADLINE)
    first, *_, last = exchange.times("balance")
    assert (report["status"], report["exhausted"]) == ("rejected", True) and 15 <= last - first < 18
    assert rig.report()["exhausted"] is False and exchange.times("balance")[-2] == last


def test_coins_that_are_on_hold_are_no_empty_account(rig, exchange):
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(0), Decimal(3)
    report = rig.start().report(**DEADLINE)
    assert (report["exhausted"], report["reason"]) == (False, "the balance is only 0 BTC, with another 3 on hold")


def test_nor_are_those_that_an_order_in_doubt_may_hold(rig, exchange):
    exchange.balances["BTC"] = Decimal(1)
    exchange.script |= {"place": [ACKNOWLEDGED], "look_up": [ACKNOWLEDGED] * 99}
    rig.start().send()
    assert rig.report(**DEADLINE)["exhausted"] is False


@pytest.mark.parametrize("odd", [[NOTHING], [None, NOTHING], [NOTHING] * 5, [None, Funds(Decimal(5))]])
def test_a_horizon_is_not_sized_by_odd_replies(rig, exchange, odd):
    exchange.script["balance"] = list(odd)
    ask(rig.start(MINER), wait_s=20)
    assert told(rig) == [("first", "1000")]


@pytest.mark.parametrize(("free", "held"), [("2", "0"), ("2.009", "0"), ("1", "1")])
def test_an_empty_balance_is_told_after_fifteen_seconds(rig, exchange, free, held):
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(free), Decimal(held)
    ask(rig.start(MINER + "position.keep = 2"), wait_s=14.5)
    assert told(rig) == []
    rig.wait(4)
    assert (told(rig), rig.alerts) == ([("first", free)], [])


@pytest.mark.parametrize(("cash", "waits"), [("0.49", True), ("0.5", False)])
def test_a_buyers_account_is_empty_under_the_smallest_value(rig, exchange, cash, waits):
    exchange.balances["USD"] = Decimal(cash)
    rig.start(MINER + 'position.side = "buy"').tell(from_balance=True, balance_request="first", unit="USD")
    rig.wait(1.1)
    assert told(rig) == ([] if waits else [("first", cash)])


def test_a_horizon_waits_for_a_balance_that_is_all_on_hold_and_says_so_once(rig, exchange):
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(0), Decimal(3)
    ask(rig.start(MINER), wait_s=44)
    assert rig.alerts == []
    rig.wait(500)
    assert told(rig) == [] and len(rig.alerted("3 BTC is on hold")) == len(rig.alerted("horizon waits")) == 1
    assert 60 < len(exchange.times("balance")) < 70
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(3), Decimal(0)
    rig.wait(12)
    assert told(rig) == [("first", "3")]


@pytest.mark.parametrize(("hold_s", "amount", "alerts"), [(40, "4", 0), (50, "1", 1)])
def test_it_waits_45_seconds_for_a_part_that_is_on_hold(rig, exchange, hold_s, amount, alerts):
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(1), Decimal(3)
    ask(rig.start(MINER), wait_s=hold_s)
    exchange.balances["BTC"], exchange.held["BTC"] = Decimal(4), Decimal(0)
    rig.wait(10)
    assert (told(rig), len(rig.alerted("converts only what is free"))) == ([("first", amount)], alerts)


def test_a_horizon_of_a_few_seconds_does_not_wait_itself_away(rig, exchange):
    exchange.balances["BTC"] = Decimal(0)
    ask(rig.start(MINER + 'horizon.length = "8s"'), wait_s=1.9)
    assert told(rig) == []
    rig.wait(0.7)
    assert told(rig) == [("first", "0")]


def test_a_remembered_balance_never_guards_the_reserve(rig, exchange):
    rig.start(MINER).report(context={"keep": "5"})
    exchange.balances["BTC"], exchange.script["balance"] = Decimal("5.4"), [RateLimitWait("wait", 2)]
    rig.report(context={"keep": "5"})
    assert exchange.balances["BTC"] == 5


@pytest.mark.parametrize("restarts", [False, True])
def test_nor_does_one_that_does_not_show_our_last_order_yet(rig, exchange, restarts):
    exchange.balances["BTC"], exchange.charges_in_coin = Decimal("6.5"), False
    rig.start(MINER).report(context={"keep": "5"})
    if restarts:
        rig.start(MINER)
    exchange.script["balance"] = [Funds(Decimal("6.5"))] * 8
    assert outcome(rig.report(context={"keep": "5"})) == ("partial", "0.5") and exchange.balances["BTC"] == 5


def test_an_order_that_may_still_arrive_counts_against_what_is_over_the_reserve(rig, exchange):
    exchange.balances["BTC"], exchange.charges_in_coin, exchange.script["place"] = Decimal(9), False, [SILENCE]
    late = rig.start(MINER).send(context={"keep": "5"})
    exchange.balances["BTC"] = Decimal("6.5")
    rig.wait(20)
    assert outcome(rig.report(context={"keep": "5"})) == ("partial", "0.5")
    rig.wait(20)
    held = rig.send(context={"keep": "5"}, **DEADLINE)
    rig.wait(20)
    exchange.match(OrderRequest(late["id"], "sell", Decimal(1), Decimal(99)))
    assert rig.await_report(held)["quantity"] == "0" and exchange.balances["BTC"] == 5


# What a restart must not forget


def test_the_balance_is_not_told_soon_after_an_order_that_ended_before_a_restart(rig, exchange):
    rig.start(MINER).report()
    ask(rig.start(MINER), wait_s=11)
    assert len(exchange.times("balance")) == 1
    rig.wait(4)
    assert told(rig) == [("first", "999")]


def test_a_sweep_whose_outcome_is_learned_after_a_restart_still_holds_the_collar(rig, side):
    book_from(rig, 0)
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [SILENCE] * 99}
    order = rig.start().send(**DEADLINE)
    rig.wait(1)
    rig.exchange.script["look_up"] = []
    assert rig.start().await_report(order)["status"] == "partial" and rig.alerted("too thin") == [order["id"]]
    book_from(rig, "1.2")
    assert rig.report(**DEADLINE | {"context": side.recent("1.2", "1.15")})["quantity"] == "0"
