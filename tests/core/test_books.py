"""One horizon's account, without an engine around it."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.core.errors import BrokenInvariant
from agent.core.horizon import Horizon, PriceSummary
from agent.core.outputs import Order
from agent.core.plan import Plan
from agent.core.times import SECOND
from tests.support.engine import fill_of

PLAN = Plan(100, 200, None, 1, 1.25, 1.25, 0.8, 0.8, min_lots=5, deviation=0.1, held=0, judged=0)
ONE_PERCENT = Decimal("0.01")


def books(buying=False, best=125, fee=None, **fields):
    """A hundred lots of 0.1, between 100 and 200, with a promise of 80% of the best price."""
    value, start_us = 1 / best if buying else best, 1000 * SECOND
    seen = PriceSummary(start_us, value, start_us, value, value, [])
    horizon = Horizon(start_us, 1100 * SECOND, PLAN, seen, "BTC/USD", buying, Decimal("0.1"), 100, 3, fee)
    return replace(horizon, **fields)


def order(horizon, lots, price=125, second=1):
    return horizon.order(lots, second * SECOND, price, "threshold")


def trade(horizon, lots, quantity=None, second=1, at=125, **details):
    horizon.book(fill_of(order(horizon, lots, at, second), quantity, **details), second * SECOND)


def lots_of(horizon):
    horizon.check_books()
    return horizon.filled_lots, horizon.reserved_lots, horizon.left_lots


def test_an_order_reserves_its_lots_and_says_how_much_has_been_ordered_in_all():
    horizon = books()
    first, second = order(horizon, 10), horizon.order(20, 7, 130.1, "finish", stale=True, late=True)
    assert first == Order(1000 * SECOND, 1, SECOND, "BTC/USD", False, 1, 1, 125, "threshold", False, False)
    assert second == Order(1000 * SECOND, 2, 7, "BTC/USD", False, 2, 3, Decimal("130.1"), "finish", True, True)
    assert lots_of(horizon) == (0, 30, 70) and horizon.awaited == {1: first, 2: second}
    assert (horizon.converted, horizon.average_price, horizon.phase) == (0, None, "converting")


@pytest.mark.parametrize("lots", [0, 91])
def test_an_order_is_for_some_of_what_is_left(lots):
    horizon = books()
    order(horizon, 10)
    with pytest.raises(BrokenInvariant, match=f"not for {lots} lots of 90"):
        order(horizon, lots)
    assert order(horizon, 1).quantity == Decimal("0.1")


def test_nothing_is_ordered_once_the_horizon_is_given_up():
    with pytest.raises(BrokenInvariant, match="given up"):
        order(books(given_up="abandon"), 10)


@pytest.mark.parametrize(("quantity", "counted"), [("0.01", 1), ("0.21", 3), ("0.29", 3), ("0.3", 3), ("0.99", 10)])
def test_a_part_of_a_lot_is_never_ordered_again(quantity, counted):
    horizon = books()
    trade(horizon, 10, quantity)
    assert lots_of(horizon) == (counted, 0, 100 - counted)
    assert horizon.converted == horizon.confirmed == Decimal(quantity) and horizon.average_price == 125
    assert Decimal(quantity) + order(horizon, horizon.left_lots).quantity <= horizon.quantity


def test_a_fill_for_more_than_was_ordered_changes_nothing():
    horizon = books()
    with pytest.raises(ValueError, match=r"1\.1 for an order of 1"):
        trade(horizon, 10, "1.1")
    assert lots_of(horizon) == (0, 10, 90)


def test_a_sale_is_booked_at_the_price_and_fee_of_its_report():
    horizon = books()
    trade(horizon, 10, price=120, fee=2)
    trade(horizon, 40, 3, price=140, fee=5)
    assert horizon.reported == (40, 120 + 3 * 140, 7) and horizon.converted == 4
    assert (horizon.average_price, horizon.worth, horizon.unit) == (135, 10 * 120 + 30 * 140, "BTC")


def test_a_purchase_is_booked_in_coins():
    horizon = books(buying=True)
    trade(horizon, 50, price=100, fee=1)
    trade(horizon, 50, 4, price=200, fee=1)
    assert horizon.reported == (90, Decimal("0.05") + Decimal("0.02"), Decimal("0.01") + Decimal("0.005"))
    assert (horizon.average_price, horizon.worth) == pytest.approx((9 / 0.07, 50 / 100 + 40 / 200))
    assert horizon.unit == "USD"


@pytest.mark.parametrize(("quantity", "worth"), [(None, 10 * 125), ("0.4", 4 * 125), (0, 0)])
def test_only_what_filled_keeps_its_worth(quantity, worth):
    horizon = books()
    trade(horizon, 10, quantity)
    assert horizon.worth == worth


@pytest.mark.parametrize(
    ("taken", "share", "lots"),
    [
        (0, 0.04, 0),  # under the smallest order
        (0, 0.05, 5),
        (20, 0.509, 30),
        (20, 0.1, 0),
        (20, 0.95, 75),
        (20, 0.96, 80),  # four lots would be too few to order later
        (20, 1, 80),
        (20, 1.5, 80),
        (95, 1, 5),
        (96, 1, 0),
    ],
)
def test_an_order_is_never_under_the_smallest_and_leaves_no_less_than_that(taken, share, lots):
    assert books(taken_lots=taken).lots_towards(share) == lots


def test_the_whole_is_exact_even_where_a_float_cannot_count_the_lots():
    assert books(lots=10**18 + 50).lots_towards(1.0) == 10**18 + 50


@pytest.mark.parametrize(
    ("left", "refused", "has_rest"), [(3, 0, True), (2, 0, False), (10, 9, True), (10, 10, False), (0, 0, False)]
)
def test_dust_is_what_is_too_small_by_our_rules_or_by_the_exchanges(left, refused, has_rest):
    horizon = books(taken_lots=100 - left, refused_lots=refused)
    assert (horizon.has_rest, horizon.settled) == (has_rest, not has_rest)


def test_the_largest_amount_that_was_called_dust_is_remembered():
    horizon = books()
    trade(horizon, 10, "0.3", dust=True)
    trade(horizon, 4, 0, dust=True)
    trade(horizon, 50, 0)
    assert horizon.refused_lots == 7


def test_the_wait_doubles_up_to_five_minutes_and_grows_to_an_hour_when_nothing_helps():
    horizon, waits = books(), []
    for second in range(1, 39):
        trade(horizon, 100, 0, second)
        waits.append(horizon.retry_us / SECOND - second)
    assert waits == [2, 4, 8, 16, 32, 64, 128, 256, *[300] * 16, *range(300, 3600, 300), 3600, 3600, 3600]


@pytest.mark.parametrize(("quantity", "wait", "next_wait"), [("0.4", 16, 32), ("0.5", 2, 2)])
def test_only_a_fill_of_a_twentieth_starts_the_waits_again(quantity, wait, next_wait):
    horizon = books(failures=3)
    trade(horizon, 100, quantity, second=10)
    assert horizon.retry_us == (10 + wait) * SECOND
    trade(horizon, 50, 0, second=10)
    assert horizon.retry_us == (10 + next_wait) * SECOND


@pytest.mark.parametrize(
    ("ended", "before", "after"), [(None, None, None), ("deadline", None, SECOND), ("deadline", 9 * SECOND, 9 * SECOND)]
)
def test_a_market_that_took_all_it_was_offered_causes_no_wait(ended, before, after):
    horizon = books(ended=ended, retry_us=before)
    trade(horizon, 100, 9, complete=True)
    assert horizon.retry_us == after


def test_a_full_fill_needs_no_retry():
    horizon = books()
    trade(horizon, 10)
    assert horizon.retry_us is None


@pytest.mark.parametrize(("buying", "gross"), [(False, 250), (True, Decimal("0.016"))])
def test_assumed_orders_count_as_filled_but_not_as_reported(buying, gross):
    horizon = books(buying, fee=ONE_PERCENT)
    order(horizon, 10), order(horizon, 10)
    assert lots_of(horizon) == (20, 0, 80) and (horizon.gross, horizon.fees) == (gross, gross / 100)
    assert horizon.reported == (0, 0, 0) and horizon.worth == pytest.approx(float(gross) * 10)


def test_a_report_replaces_what_was_assumed_of_its_own_order_only():
    horizon = books(fee=ONE_PERCENT, expecting=[1, 2, 3])
    first, second, _ = order(horizon, 10, 120), order(horizon, 20, 130), order(horizon, 30, 140)
    horizon.correct(second, fill_of(second, 1, price=129, fee=4), 5 * SECOND, order_again=True)
    assert lots_of(horizon) == (50, 0, 50) and (horizon.expecting, horizon.retry_us) == ([1, 3], 7 * SECOND)
    assert (horizon.gross, horizon.fees) == (120 + 129 + 420, Decimal("1.2") + 4 + Decimal("4.2"))
    horizon.correct(first, fill_of(first, price=119, fee=1), 5 * SECOND, order_again=True)
    assert horizon.reported == (20, 129 + 119, 5)


def test_once_every_order_is_reported_nothing_of_the_assumptions_is_left():
    horizon = books(buying=True, fee=ONE_PERCENT)
    for each in [order(horizon, 10, price) for price in (103, 107, 109, 113, 127, 131, 137)]:
        horizon.correct(each, fill_of(each, 0), SECOND, order_again=True)
    assert (horizon.gross, horizon.fees, horizon.average_price) == (0, 0, None)


def test_an_order_cannot_be_confirmed_twice():
    horizon = books(fee=ONE_PERCENT)
    only = order(horizon, 10)
    horizon.correct(only, fill_of(only), SECOND, order_again=True)
    with pytest.raises(BrokenInvariant, match="only what was assumed"):
        horizon.correct(only, fill_of(only), SECOND, order_again=True)


def test_a_miss_that_is_written_off_is_not_ordered_again_until_the_reports_are_forgotten():
    horizon = books(fee=ONE_PERCENT, retry_us=7)
    first, second, _ = order(horizon, 10, 120), order(horizon, 20, 130), order(horizon, 30, 140)
    horizon.correct(first, fill_of(first, "0.5", fee=1), SECOND, order_again=False)
    horizon.correct(second, fill_of(second, 0), SECOND, order_again=False)
    assert lots_of(horizon) == (35, 0, 40) and (horizon.written_off_lots, horizon.retry_us) == (25, 7)
    assert horizon.forget_reports(SECOND) == 3
    assert lots_of(horizon) == (30, 0, 70) and horizon.reported == (0, 0, 0)
    assert (horizon.gross, horizon.fees, horizon.worth) == (420, Decimal("4.2"), 30 * 140)


@pytest.mark.parametrize(
    ("ended", "given_up", "retry_us"), [(None, None, None), ("deadline", None, 9), ("deadline", "time", None)]
)
def test_forgotten_fills_are_to_be_converted_again(ended, given_up, retry_us):
    horizon = books(ended=ended)
    order(horizon, 10)
    trade(horizon, 40, 3, fee=1)
    horizon.given_up = given_up
    assert horizon.forget_reports(9) == 3 and lots_of(horizon) == (0, 10, 90)
    assert (horizon.reported, horizon.interrupted, horizon.retry_us) == ((0, 0, 0), True, retry_us)


@pytest.mark.parametrize(("buying", "value"), [(False, 130), (True, 1 / 130)])
def test_a_forgotten_order_can_be_reserved_again_while_its_lots_are_free(buying, value):
    horizon = books(buying)
    first, second = order(horizon, 40, 130), order(horizon, 60, 130)
    horizon.book(fill_of(first, "3.91"), SECOND)
    assert not horizon.reserve_again(first)
    horizon.forget_reports(SECOND)
    assert horizon.converted == 0 and horizon.reserve_again(first) and horizon.awaited == {1: first, 2: second}
    assert lots_of(horizon) == (0, 100, 0) and horizon.worth == pytest.approx(100 * value, rel=0.01)


def test_with_no_fills_to_forget_the_guarantee_stands():
    horizon = books()
    assert horizon.forget_reports(9) == 0 and horizon.guarantee_holds


@pytest.mark.parametrize(
    ("fields", "rule"),
    [
        ({"filled_lots": -1, "taken_lots": -1}, "never converts more"),
        ({"filled_lots": 2, "taken_lots": 1}, "never converts more"),
        ({"filled_lots": 101, "taken_lots": 101}, "never converts more"),
        ({"taken_lots": 1}, "what awaits a report"),
        ({"confirmed_lots": 1}, "no more is confirmed"),
    ],
)
def test_books_that_do_not_add_up_are_noticed(fields, rule):
    with pytest.raises(BrokenInvariant, match=rule):
        books(**fields).check_books()


def test_only_what_is_reserved_can_fill():
    horizon = books()
    only = order(horizon, 10)
    horizon.taken_lots -= 1
    with pytest.raises(BrokenInvariant, match="only what is reserved"):
        horizon.book(fill_of(only), SECOND)


@pytest.mark.parametrize(("buying", "worst", "best"), [(False, 99, 201), (True, 201, 99)])
def test_each_bound_is_breached_once_and_touching_it_is_no_breach(buying, worst, best):
    horizon = books(buying)
    assert not horizon.note_breach(100) and not horizon.note_breach(200) and horizon.in_bounds
    assert horizon.note_breach(worst) and (horizon.breached_worst, horizon.breached_best) == (True, False)
    assert not horizon.in_bounds and horizon.note_breach(best)
    assert not any(horizon.note_breach(price) for price in (worst, best, 150))
    assert horizon.breached_worst and horizon.breached_best


@pytest.mark.parametrize(("lots", "holds"), [(39, False), (40, True)])
def test_the_guarantee_holds_while_the_rest_could_go_at_the_worst_bound(lots, holds):
    """The promise is 120 on a best price of 150, which 40 lots at 150 and 60 at 100 just keep."""
    horizon = books(best=150)
    order(horizon, lots, 150)
    assert horizon.guarantee_holds is holds


@pytest.mark.parametrize(("lots", "holds"), [(59, False), (60, True)])
def test_the_worst_bound_of_a_purchase_is_the_upper_one(lots, holds):
    """The promise is 0.008 coins a dollar, which 60 lots at 100 and 40 at 200 just keep."""
    horizon = books(buying=True, best=100)
    order(horizon, lots, 100)
    assert horizon.guarantee_holds is holds


@pytest.mark.parametrize("cause", ["interrupted", "left_low", "left_high"])
def test_a_pause_or_a_breach_voids_the_guarantee(cause):
    assert books().guarantee_holds and not books(**{cause: True}).guarantee_holds


@pytest.mark.parametrize(("buying", "secured"), [(False, (4 * 125 + 6 * 100) / 10), (True, 10 / (4 / 125 + 6 / 200))])
def test_the_secured_price_counts_only_fills_and_needs_the_worst_bound_for_the_rest(buying, secured):
    horizon = books(buying)
    trade(horizon, 40)
    rest = order(horizon, 60)
    assert horizon.secured_price == pytest.approx(secured)
    horizon.left_low = True
    assert horizon.secured_price is None
    horizon.book(fill_of(rest), SECOND)
    assert horizon.secured_price == pytest.approx(125) and horizon.phase == "sold_out"


@pytest.mark.parametrize(("field", "base_us"), [("first_us", 1000 * SECOND), ("longest_gap_us", 0)])
def test_more_than_a_twentieth_without_prices_is_a_blind_spot(field, base_us):
    horizon = books()
    setattr(horizon.seen, field, base_us + 5 * SECOND)
    assert horizon.blind_spot is None
    setattr(horizon.seen, field, base_us + 5_100_000)
    assert "No price was seen for 5.1s" in horizon.blind_spot


def test_a_horizons_own_result_is_that_of_a_replay():
    horizon = books(fee=ONE_PERCENT)
    order(horizon, 100)
    assert (horizon.result().outcome, horizon.result().converted) == ("converted", 10)
