"""The owner's limit on the price as the executor keeps it, and the alert for an account that cannot pay."""

from decimal import Decimal

import pytest

from tests.executor.unit.rig import BUYING, DEADLINE, day, outcome


def limited(side, worse):
    return f"{side.text}position.limit_price = {side.worse(worse)}"


@pytest.mark.parametrize("mode", ["live", "paper"])
@pytest.mark.parametrize("changes", [{}, DEADLINE])
def test_an_order_beyond_its_own_limit_is_not_placed_and_the_owner_hears_that_the_agent_lacks_it(
    rig, side, mode, changes
):
    rig.start(limited(side, -1), mode=mode)
    assert outcome(rig.report(**changes)) == ("expired", "0") and not rig.exchange.tickets
    assert rig.alerted("config lacks that limit_price") and rig.statuses[-1]["limit_price"] == str(side.worse(-1))


def test_an_order_goes_no_deeper_into_the_book_than_the_limit(rig, side):
    rig.start(limited(side, "0.2"))
    rig.market({0: "0.4", "0.3": 5}, "-0.05")
    rig.report(**DEADLINE)
    assert (rig.exchange.limits, rig.exchange.traded) == ([side.worse("0.2")], Decimal("0.4"))


@pytest.mark.parametrize(("own", "agents"), [(1, -1), (-1, 1)])
def test_the_tighter_of_its_own_and_the_agents_latest_limit_holds(rig, side, own, agents):
    rig.start(limited(side, own))
    rig.tell(limit_price=str(side.worse(agents)))
    assert outcome(rig.report()) == ("expired", "0") and not rig.exchange.tickets


def open_a_week(rig, held, **changes):
    rig.exchange.balances["USD"] = Decimal(held)
    rig.start(BUYING)
    week = {"horizon_start": day(0), "deadline": day(7), "next_horizon_start": day(7)}
    rig.tell(side="buy", unit="USD", quantity="1000", **week | changes)
    rig.wait(60)


@pytest.mark.parametrize(
    ("held", "words"),
    [(0, "Pay in 1,000.00 USD, or it will close short"), (1500, "but not the next one. Pay in 500.00 USD")],
)
def test_an_account_that_cannot_pay_for_this_horizon_or_the_next_is_told_once(rig, exchange, held, words):
    open_a_week(rig, held)
    rig.tell(**rig.broker.state)
    rig.wait(600)
    assert [words in each for each in rig.alerts] == [True]


@pytest.mark.parametrize(("held", "changes"), [(2000, {}), (1000, {"next_horizon_start": None})])
def test_an_account_that_can_pay_is_read_once_and_nothing_is_said(rig, exchange, held, changes):
    open_a_week(rig, held, **changes)
    assert not rig.alerts and len(exchange.times("balance")) == 1


def test_one_odd_reading_raises_no_alarm(rig, exchange):
    exchange.delay_s["balance"] = 0.5
    rig.loop.call_later(3, exchange.balances.update, {"USD": Decimal(5000)})
    open_a_week(rig, 0)
    assert len(exchange.times("balance")) > 1 and not rig.alerts
