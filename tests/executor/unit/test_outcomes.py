"""Orders that have ended without final figures, or for a cause other than the price."""

from decimal import Decimal

import pytest

from agent.core.money import ZERO
from agent.executor.exchange import ExchangeError, Execution, Failed, Provisional
from tests.executor.unit.exchange import LOST_REPLY, UNSEEN
from tests.executor.unit.rig import DEADLINE, RELEASED, outcome

SILENCE = ExchangeError("no answer")


def so_far(amount="1", fee="0"):
    return Provisional(Decimal(amount), Decimal(amount) * 100, Decimal(fee))


def test_figures_that_may_still_grow_are_not_reported_until_the_trades_are_listed(rig):
    rig.exchange.script |= {"place": [so_far("0.4")], "look_up": [UNSEEN, SILENCE, so_far("0.7")]}
    report = rig.start().report()
    assert (*outcome(report), report["fee"], report["reason"], rig.alerts) == ("filled", "1", "0.2", None, [])


@pytest.mark.parametrize("answer", [UNSEEN, SILENCE, None])
@pytest.mark.parametrize(("fee", "reported"), [("0", None), ("0.1", "0.1")])
def test_after_twenty_seconds_the_trade_is_reported_without_its_whole_fee(rig, answer, fee, reported):
    rig.exchange.script |= {"place": [so_far(fee=fee)], "look_up": [answer or so_far(fee=fee)] * 99}
    report = rig.start().report()
    assert (*outcome(report), report.get("fee"), rig.alerts) == ("filled", "1", reported, [])
    assert "its fee is not known in full" in report["reason"]
    rig.wait(60)
    (sent,), looks = rig.exchange.times("place"), rig.exchange.times("look_up")
    assert looks[-2] < sent + 20 <= looks[-1] and len(rig.reports()) == 1


def test_the_latest_figures_are_the_ones_reported(rig):
    rig.exchange.script |= {"place": [so_far("0.4")], "look_up": [so_far("0.7")] * 99}
    assert outcome(rig.start().report()) == ("partial", "0.7")


@pytest.mark.parametrize(("note", "reason"), [("it would self-trade",) * 2, (None, "the exchange failed it")])
@pytest.mark.parametrize("is_looked_up", [False, True])
def test_an_order_that_the_exchange_has_failed_is_rejected_with_the_cause(rig, note, reason, is_looked_up):
    failed = Failed(ZERO, ZERO, ZERO, note)
    rig.exchange.script |= {"place": [LOST_REPLY if is_looked_up else failed], "look_up": [failed]}
    report = rig.start().report()
    rig.wait(30)
    assert (*outcome(report), report["reason"], rig.alerted(reason)) == ("rejected", "0", reason, [report["order_id"]])
    assert (len(rig.reports()), len(rig.exchange.times("look_up"))) == (1, int(is_looked_up))


def test_an_order_that_was_failed_before_a_restart_is_rejected_after_it(rig):
    rig.exchange.script |= {"place": [SILENCE], "look_up": [SILENCE]}
    order = rig.start().send()
    rig.exchange.script["look_up"] = [Failed(ZERO, ZERO, ZERO, "halted")]
    assert rig.start().await_report(order)["reason"] == "halted"


def test_a_failed_order_is_not_blamed_on_a_thin_book(rig):
    rig.exchange.script["place"] = [Failed(ZERO, ZERO, ZERO, "halted")]
    rig.start().report(**DEADLINE)
    assert rig.alerts == ["Rejected an order: halted."]


def test_an_order_that_the_exchange_calls_filled_is_not_called_untraded_while_it_cannot_be_looked_up(rig):
    """Its first figures are all 0. The agent would answer a report of that by ordering the same coins again."""
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [so_far("0")] + [SILENCE] * 9}
    assert outcome(rig.start().report()) == ("filled", "1")


@pytest.mark.parametrize(("late", "amount", "alerts"), [(True, 0, 1), (False, 0, 0), (True, 1, 0)])
def test_late_deadline_orders_that_find_nothing_raise_one_alert(rig, late, amount, alerts):
    rig.exchange.script["place"] = [Execution(Decimal(amount), Decimal(amount) * 100, ZERO)] * 2
    rig.start()
    for _ in range(2):
        rig.report(**DEADLINE | {"limit_price": "99.5", "late": late})
    assert rig.alerts == ["The deadline's order found nothing to trade with. It is tried again."] * alerts


def test_an_order_that_waits_for_a_large_fall_to_last_says_so_once(rig):
    rig.market(10, "9.95")
    report = rig.start().report(**DEADLINE)
    assert rig.alerted("An order waits 8 s") == [report["order_id"]]


@pytest.mark.parametrize(("version", "reports"), [(RELEASED, 2), ({}, 1)])
def test_a_report_that_came_before_a_starting_agent_is_repeated_if_it_would_never_ask_for_it(rig, version, reports):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [UNSEEN]}
    order = rig.start().send(**version)
    rig.start(with_agent=True)
    assert len(rig.reports(order)) == 1
    for _ in range(2):
        rig.tell()
    assert len(rig.reports(order)) == reports


def test_so_is_an_alert(rig):
    rig.start(with_agent=True, problems=lambda: [("key", "The key is refused.")]).wait(5)
    assert rig.alerts == ["The key is refused."]
    rig.tell()
    rig.wait(5)
    assert rig.alerts == ["The key is refused."] * 2
