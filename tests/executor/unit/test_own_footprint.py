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


@pytest.mark.parametrize(("far", "is_ours"), [("3", True), ("3.01", False)])
def test_a_fall_of_up_to_three_percent_may_be_ours(rig, side, far, is_ours):
    sweep(rig)
    book_from(rig, Decimal(far) + Decimal("0.05"))
    assert (rig.report(**DEADLINE)["quantity"] == "0") is is_ours


def test_a_second_sweep_neither_lowers_the_collar_nor_ends_its_ten_minutes(rig, side):
    sweep(rig)
    rig.wait(400)
    book_from(rig, "0.8")
    assert rig.report(**DEADLINE)["status"] == "partial"
    book_from(rig, "1.2")
    rig.wait(400)
    assert (rig.report(**DEADLINE)["quantity"], set(rig.exchange.limits)) == ("0", {side.worse(1)})


def test_a_sweep_after_the_ten_minutes_is_measured_from_the_price_that_had_stood(rig):
    sweep(rig)
    rig.wait(601)
    rig.report(**DEADLINE)
    book_from(rig, "2.4")
    assert (rig.report(**DEADLINE)["quantity"], rig.exchange.limits[1:]) == ("0", [Decimal("97.82")] * 2)  # 98.8 - 1%


def test_a_fall_that_has_been_followed_is_not_taken_for_ours_when_it_eases(rig):
    sweep(rig)
    rig.report(**DEADLINE)
    book_from(rig, "1.8")
    assert rig.report(coins="0.1", **DEADLINE)["status"] == "filled"
    book_from(rig, "1.2")
    assert rig.report(coins="0.1", **DEADLINE)["status"] == "filled"


def test_a_market_that_rises_after_our_trade_raises_the_collar(rig):
    sweep(rig)
    book_from(rig, -1)
    rig.report(**DEADLINE)
    assert rig.exchange.limits[-1] == Decimal("99.99")


@pytest.mark.parametrize(("near", "coins"), [(0, "0.1"), (20, 1)])
def test_an_order_that_fills_whole_or_not_at_all_has_used_up_nothing(rig, near, coins):
    rig.start().market({near: "0.1"}, "-0.05")
    rig.report(coins=coins, **DEADLINE)
    book_from(rig, "1.2")
    assert rig.report(**DEADLINE)["status"] == "partial"


@pytest.mark.parametrize(("far", "is_ours"), [("10", True), ("10.01", False)])
def test_with_a_wide_collar_a_fall_of_twice_its_width_may_be_ours(rig, far, is_ours):
    book_from(rig.start(rig.side.text + "executor.collar = 0.05"), 0)
    assert rig.report(**DEADLINE)["status"] == "partial"
    book_from(rig, Decimal(far) + Decimal("0.05"))
    assert (rig.report(**DEADLINE)["quantity"] == "0") is is_ours
