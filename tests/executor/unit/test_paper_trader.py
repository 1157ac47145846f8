"""Fills on paper, which must never settle a position that has traded with real money."""

from decimal import Decimal

import pytest

from agent.core.errors import InputError
from tests.executor.unit.rig import RELEASED, horizon, outcome


def test_a_paper_fill_is_at_the_orders_price_after_slippage_and_pays_the_fee(rig, side):
    report = rig.start(side.text + "paper.fee = 0.01; paper.slippage = 0.002", mode="paper").report(coins=2)
    assert (*outcome(report), Decimal(report["price"])) == ("filled", side.quantity(2), side.worse("0.2"))
    assert (report["fee"], rig.exchange.requests) == ("2" if side.buying else "1.996", [])


def test_a_horizon_from_before_a_change_of_side_is_filled_on_its_own_side(rig):
    rig.start("paper.slippage = 0.002", mode="paper")
    rig.start('paper.slippage = 0.002; position.side = "buy"; position.quantity = 100', mode="paper")
    assert rig.report(context={"horizon_quantity": "1"})["price"] == "99.8"


def test_partial_fills_depend_on_the_horizon_and_the_sequence_alone(rig):
    def fills(first_day):
        rig.start("paper.partial_chance = 1", mode="paper")
        terms = horizon(first_day, first_day + 7)
        return [rig.report(sequence=sequence, **terms)["quantity"] for sequence in (1, 2, 3)]

    first, again, later = fills(0), fills(0), fills(7)
    assert first == again != later and len(set(first)) > 1
    assert all(Decimal("0.1") <= Decimal(quantity) <= Decimal("0.9") for quantity in first)


def test_a_quantity_of_more_lots_than_can_be_counted_is_rejected(rig):
    rig.start("paper.partial_chance = 1; market.lot_size = 1e-18", mode="paper")
    report = rig.report(quantity="1000000000000000", **RELEASED)
    assert outcome(report) == ("rejected", "0") and "too many lots" in report["reason"]
    assert rig.report()["status"] == "partial"


def test_an_order_that_expired_before_the_executor_started_is_not_filled(rig):
    order = rig.order()
    rig.skip(1)
    assert outcome(rig.start(mode="paper").report(order)) == ("expired", "0")


def test_orders_that_a_pause_has_held_are_still_subject_to_the_cap(rig):
    rig.start("position.quantity = 10; executor.max_quantity = 1.5", mode="paper").tell(paused=True)
    for _ in range(3):
        rig.send()
    rig.tell(paused=False)
    assert [outcome(report) for report in rig.reports()] == [("filled", "1"), ("partial", "0.5"), ("rejected", "0")]


@pytest.mark.parametrize("mode", ["paper", "sandbox"])
@pytest.mark.parametrize("told_by", ["order", "state"])
def test_a_pretend_executor_leaves_the_orders_of_a_live_position_alone(rig, mode, told_by):
    rig.start(mode=mode).tell(trades_in="live" if told_by == "state" else None)
    announced = len(rig.statuses)
    order = rig.order(context={"trades_in": "live"} if told_by == "order" else None)
    for wait_s in (59.5, 1, 0):
        rig.send(order)
        rig.wait(wait_s)
    assert (rig.reports(), rig.exchange.requests, len(rig.statuses)) == ([], [], announced + 2)
    assert rig.alerted("its position has traded live, and this executor trades") == [order["id"]] * 2
    assert all(("on paper" if mode == "paper" else "in a sandbox") in alert for alert in rig.alerts)


def test_an_order_that_was_held_on_paper_is_not_filled_once_the_position_has_traded_live(rig):
    rig.start(mode="paper").tell(paused=True)
    rig.send()
    rig.tell(paused=False, trades_in="live")
    (report,) = rig.reports()
    assert outcome(report) == ("rejected", "0") and "has traded live" in report["reason"]


@pytest.mark.parametrize("before", ["paper", "sandbox"])
def test_a_position_with_pretend_fills_goes_live_once_the_agent_knows(rig, before):
    rig.start().tell(trades_in=before)
    order = rig.send(context={"trades_in": before})
    rig.wait(5)
    assert rig.exchange.requests == []
    rig.tell(trades_in="live")
    assert [report["status"] for report in rig.reports(order)] == ["filled"]


@pytest.mark.parametrize(("mode", "before"), [("paper", "paper"), ("sandbox", "sandbox"), ("live", "exchange")])
def test_a_position_that_stays_where_it_has_traded_waits_for_nothing(rig, mode, before):
    rig.start(mode=mode).tell(trades_in=before)
    assert rig.report(context={"trades_in": before})["status"] == "filled"


@pytest.mark.parametrize("mode", ["paper", "sandbox"])
def test_a_live_executor_neither_places_an_order_that_had_a_pretend_fill_nor_repeats_that_fill(rig, mode):
    rig.report(order := rig.start(mode=mode).order())
    rig.exchange.tickets.clear()
    report = rig.start().report(order)
    assert (*outcome(report), report["mode"], report["paper"]) == ("rejected", "0", "live", False)
    assert (report["dust"], report["exhausted"], rig.exchange.tickets) == (False, False, [])
    assert "real money" in report["reason"]


@pytest.mark.parametrize(
    ("before", "mode", "words"),
    [
        ("live", "paper", "traded live, so fills on paper"),
        ("live", "sandbox", "traded live, so fills in a sandbox"),
        ("sandbox", "paper", "traded in a sandbox, so fills on paper"),
    ],
)
def test_a_journal_that_has_traded_refuses_to_start_in_a_less_real_place(rig, before, mode, words):
    rig.start(mode=before).report()
    with pytest.raises(InputError, match=words):
        rig.start(mode=mode)


def test_a_live_executor_that_never_traded_may_go_back_to_paper(rig):
    rig.start().report(limit_price="101")
    assert rig.start(mode="paper").report()["status"] == "filled"


def test_on_paper_a_new_journal_of_the_agent_is_not_waited_for(rig):
    rig.start(mode="paper").report()
    rig.tell(journal="B")
    assert rig.report(**horizon(7, 14, journal="B"))["status"] == "filled"


def test_an_id_that_was_used_on_paper_can_be_traded_for_a_new_journal(rig):
    first = rig.order()
    assert rig.start(mode="paper").report(first)["mode"] == "paper"
    rig.start().tell(journal="B", first_executor=None)
    again = rig.order(id=first["id"], context={"journal": "B"})
    assert (rig.report(again)["mode"], len(rig.exchange.tickets), len(rig.journal.all())) == ("live", 1, 2)
