"""A thin book in which makers move the far side in behind each of our trades, so that both sides seem to fall."""

from decimal import Decimal

import pytest

from tests.executor.unit.rig import DEADLINE


def book_from(rig, percent):
    """A tenth of a coin every 0.4%, with the far side right beside the best of them."""
    start = Decimal(percent)
    rig.market({str(start + Decimal("0.4") * step): "0.1" for step in range(9)}, str(start - Decimal("0.05")))


def sweep(rig):
    """Takes the three levels within the collar, which leaves the market looking 1.2% worse."""
    book_from(rig.start(), 0)
    assert rig.report(**DEADLINE)["status"] == "partial"
    book_from(rig, "1.2")


@pytest.mark.parametrize("restarts", [False, True])
def test_the_collar_does_not_follow_a_fall_that_our_own_trade_has_made(rig, side, restarts):
    sweep(rig)
    for _ in range(3):
        if restarts:
            rig.start()
        assert rig.report(**DEADLINE | {"context": side.recent("1.2", "1.15")})["quantity"] == "0"
        rig.wait(100)
    assert set(rig.exchange.limits) == {side.worse(1)} and rig.alerted("too thin")


def test_a_price_that_has_stood_for_ten_minutes_since_is_the_markets(rig):
    sweep(rig)
    rig.wait(590)
    assert rig.report(**DEADLINE)["quantity"] == "0"
    rig.wait(11)
    assert rig.report(**DEADLINE)["status"] == "partial"


def test_a_fall_that_goes_on_without_us_is_followed(rig):
    sweep(rig)
    assert rig.report(**DEADLINE)["quantity"] == "0"
    book_from(rig, "1.6")
    assert rig.report(**DEADLINE)["quantity"] == "0"
    book_from(rig, "1.8")
    assert rig.report(**DEADLINE)["status"] == "partial"


def test_a_fall_too_large_to_be_ours_is_followed_once_it_has_lasted(rig):
    sweep(rig)
    book_from(rig, 10)
    assert rig.report(**DEADLINE)["status"] == "partial" and rig.alerted("moved against us")
