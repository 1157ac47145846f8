"""The exchange's own figures, which a report carries for the statement and the tax files."""

from decimal import Decimal

import pytest

from agent.core.times import SECOND, parse_time
from agent.executor.exchange import Execution, Itemised, Provisional, charges_of
from agent.executor.exchanges.base import total
from tests.executor.unit.exchange import LOST_REPLY, UNSEEN

ONE = Decimal(1), Decimal(100), Decimal("0.2")


def test_they_are_dated_when_the_order_was_sent_and_not_when_its_outcome_was_found(rig):
    rig.exchange.script["place"], rig.exchange.script["look_up"] = [LOST_REPLY], [UNSEEN] * 5
    report = rig.start().report()
    sent = report["trade"].pop("time")
    assert parse_time(sent) == rig.exchange.trades[0].time_us < parse_time(report["time"]) - 5 * SECOND
    assert report["trade"] == {
        "venue": "gemini",
        "coins": "1",
        "cash": "100",
        "fees": {"USD": "0.2"},
        "fees_known": True,
        "exchange_id": None,
    }


def test_each_fee_keeps_its_currency(rig):
    charges = [("BTC", Decimal("0.001")), ("BNB", Decimal(3)), ("BTC", Decimal("0.001")), ("USD", Decimal(0))]
    rig.exchange.script["place"] = [Itemised(*ONE).charged(charges)]
    report = rig.start().report()
    assert (report["fee"], report["trade"]["fees"]) == ("0.2", {"BTC": "0.002", "BNB": "3"})


def test_they_say_what_really_traded_even_if_that_is_more_than_was_ordered(rig):
    rig.exchange.script["place"], rig.exchange.script["look_up"] = (
        [Provisional(*(2 * each for each in ONE))],
        [UNSEEN] * 20,
    )
    report = rig.start().report()
    assert (report["quantity"], report["trade"]["coins"], report["trade"]["fees_known"]) == ("1", "2", False)


@pytest.mark.parametrize(("currencies", "has_them"), [([""], False), ("ABCDEFGH", True), ("ABCDEFGHI", False)])
def test_figures_that_the_agent_would_refuse_do_not_cost_the_report(rig, currencies, has_them):
    rig.exchange.script["place"] = [Itemised(*ONE).charged((name, Decimal(1)) for name in currencies)]
    report = rig.start().report()
    assert (report["status"], "trade" in report) == ("filled", has_them)


def test_an_order_that_has_not_traded_has_none(rig):
    rig.market("0.6", "0.55")
    assert "trade" not in rig.start().report()


def test_the_fees_of_orders_under_one_id_add_up():
    assert charges_of(total([Itemised(*ONE).charged([("BTC", Decimal(1))])] * 2), "USD") == {"BTC": 2}
    assert charges_of(total([Execution(*ONE)] * 2), "USD") == {"USD": Decimal("0.4")}
