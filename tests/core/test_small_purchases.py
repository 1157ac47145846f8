"""Purchases where one step of the coin is worth something."""

from decimal import Decimal

from tests.support.engine import BLIND, CONFIRMED, SHORT, Driver

BOUNDS = 'bounds.method = "fixed"; bounds.low = 100000; bounds.high = 120000; '
TWELVE = 'position.side = "buy"; position.quantity = 12; market.lot_size = 0.00001; market.min_notional = 5; '


def test_every_order_is_still_over_the_minimum_once_it_is_rounded_down_to_a_step():
    for low in range(100_000, 120_000, 500):
        agent = Driver(TWELVE, BOUNDS + SHORT + BLIND)
        agent.path([120_000, low, 119_000])
        for order in agent.orders:
            limit = order.price * Decimal("1.005")
            assert order.quantity / limit // Decimal("0.00001") * Decimal("0.00001") * limit >= 5, order


def test_a_rest_under_one_step_is_dust_and_no_alarm():
    agent = Driver(TWELVE + CONFIRMED, BOUNDS + SHORT + BLIND)
    agent.report(agent.deadline_order(119_000), 100.1, "10.9", complete=True)
    assert (agent.results[0].outcome, agent.results[0].dust) == ("converted", Decimal("1.1")) and not agent.events(
        "warning"
    )
