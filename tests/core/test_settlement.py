from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.core.outputs import Fill
from agent.core.times import SECOND
from tests.support.engine import BLIND, CONFIRMED, SHORT, Driver


def report(agent, order, quantity, second, price=None, fee=0, dust=False):
    fill = Fill(
        order.horizon_start_us, order.sequence, Decimal(quantity), Decimal(price or order.price), Decimal(fee), dust
    )
    return agent.take(agent.engine.on_fill(fill, round(second * SECOND)))


def test_a_quantity_is_reserved_until_its_report():
    agent = Driver(CONFIRMED)
    (first,) = agent.ticks((0, 130), (1, 130))
    (rest,) = agent.clock(100)
    assert first.quantity + rest.quantity == 1 and agent.results == []
    assert len(agent.ticks((101, 130))) == 1  # the next horizon is not held up
    report(agent, rest, rest.quantity, 102, price=120, fee=1)
    report(agent, first, first.quantity, 103, price=129, fee=2)
    assert agent.results[0].proceeds == first.quantity * 129 + rest.quantity * 120 - 3


def test_what_did_not_fill_is_ordered_again_when_the_price_allows():
    agent = Driver(CONFIRMED)
    (first,) = agent.ticks((0, 130))
    report(agent, first, "0.1", 1)
    assert agent.ticks((2, 130), (10, 105)) == []
    (again,) = agent.ticks((11, 130))
    assert (again.quantity, again.sequence) == (first.quantity - Decimal("0.1"), 2)


def test_rejections_cause_no_storm_and_never_end_the_trying():
    agent = Driver(CONFIRMED + "horizon.repeat = false")
    for second in range(3700):
        for order in agent.ticks((second, 150)):
            report(agent, order, 0, second)
    assert 15 < len(agent.orders) < 25 and agent.orders[-1].time_us > 3400 * SECOND and not agent.engine.done
    assert any(order.time_us == 100 * SECOND for order in agent.orders)


@pytest.mark.parametrize("told", [False, True])
def test_dust_is_reported_and_ends_the_horizon(told):
    """Faults 14 and 15."""
    agent = Driver(CONFIRMED + ("" if told else "market.min_quantity = 0.001"))
    agent.ticks((0, 101))
    report(agent, agent.clock(100)[0], "0.9999", 100)
    if told:
        report(agent, agent.clock(103)[0], 0, 103, dust=True)
    assert agent.results[0].dust == Decimal("0.0001") == agent.events("horizon_closed")[0].dust
    assert agent.clock(9999) == []


def test_pause_holds_the_retries():
    agent = Driver(CONFIRMED)
    agent.ticks((0, 101))
    report(agent, agent.clock(100)[0], 0, 100)
    agent.engine.pause()
    assert agent.clock(500) == [] and len(agent.take(agent.engine.resume(501 * SECOND))) == 1


@given(
    st.lists(
        st.tuples(st.floats(100, 150), st.integers(0, 30), st.sampled_from(["0", "0.3", "0.99", "1", "1.5"])),
        max_size=60,
    )
)
def test_no_reports_corrupt_the_position(steps):
    """Faults 12 and 16: repeated, late and oversized reports, in any order."""
    agent, filled = (
        Driver(CONFIRMED + "horizon.repeat = false; market.lot_size = 0.001; market.min_quantity = 0.01"),
        {},
    )
    agent.ticks((0, 125))

    def answer(order, share, second):
        quantity = (order.quantity * Decimal(share)).quantize(Decimal("0.001"))
        if quantity > order.quantity and order.sequence not in filled:
            with pytest.raises(ValueError, match="for an order of"):
                report(agent, order, quantity, second)
        else:
            filled.setdefault(order.sequence, quantity)
            report(agent, order, quantity, second)

    for step, (price, which, share) in enumerate(steps):
        agent.ticks((3 * step, price))
        answer(agent.orders[which % len(agent.orders)], share, 3 * step)
        assert sum(filled.get(order.sequence, order.quantity) for order in agent.orders) <= 1
    for second in (1000, 2000, 3000):
        agent.clock(second)
        for order in agent.orders:
            answer(order, 1, second)
    assert sum(filled.values()) + agent.results[0].dust == 1 and agent.results[0].dust < Decimal("0.01")
    assert all(order.quantity >= Decimal("0.01") and order.quantity % Decimal("0.001") == 0 for order in agent.orders)


def test_dust_is_valued_at_the_last_price_not_at_the_lower_bound():
    agent = Driver(
        CONFIRMED + "market.min_notional = 5; bounds.high = 30000",
        SHORT + BLIND + 'bounds.method = "fixed"; bounds.low = 100; ',
    )
    (first,) = agent.ticks((0, 30_000))
    agent.clock(100)
    report(agent, first, "0.99", 100)
    assert [order.quantity for order in agent.clock(103)] == [Decimal("0.01")]


def test_a_missed_fill_suspends_the_guarantee_until_it_is_made_up():
    agent = Driver(CONFIRMED)
    (first,) = agent.ticks((0, 140))
    assert agent.engine.state.horizon.guarantee_holds
    report(agent, first, 0, 1)
    assert not agent.engine.state.horizon.guarantee_holds
    agent.ticks((5, 140))
    assert agent.engine.state.horizon.guarantee_holds


def test_orders_that_expire_together_count_as_one_failure():
    agent = Driver(CONFIRMED)
    for order in agent.ticks(*((second, 120 + second) for second in range(12))):
        report(agent, order, 0, 50)
    assert len(agent.orders) == 12 and len(agent.ticks((52, 130))) == 1
