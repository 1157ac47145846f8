"""What the executor's owner has allowed: the cap, each horizon's quantity, and horizons from an earlier config."""

import pytest

from agent.core.times import iso
from agent.executor.exchange import ExchangeError
from tests.executor.unit.exchange import LOST_REPLY
from tests.executor.unit.rig import RELEASED, day, horizon, outcome

SINGLE = "horizon.end = 2026-06-01; "


def settings(quantity, cap, more=""):
    return f"position.quantity = {quantity}; {more}" + (f"executor.max_quantity = {cap}" if cap else "")


def restart(rig, *arguments):
    return rig.start(settings(*arguments), mode="paper")


def filled(rig, amount, first_day=0, of=10, **changes):
    """How much is filled of an order in the one-day horizon that begins then, and whose quantity is `of`."""
    terms = horizon(first_day, first_day + 1, horizon_quantity=str(of))
    return float(rig.report(quantity=str(amount), **terms | changes)["quantity"])


@pytest.mark.parametrize("mode", ["live", "paper"])
@pytest.mark.parametrize("version", [{}, RELEASED])
def test_an_order_is_cut_to_the_room_under_the_cap_and_the_next_is_rejected(rig, side, mode, version):
    cap = side.quantity("1.5")
    rig.start(settings(side.quantity(10), cap, f'position.side = "{side.name}"; '), mode=mode)
    reports = [rig.report(limit_price="100", **version) for _ in range(3)]
    assert [outcome(report) for report in reports] == [
        ("filled", side.quantity(1)),
        ("partial", side.quantity("0.5")),
        ("rejected", "0"),
    ]
    assert rig.alerted(f"cut down to fit: {side.quantity(1)} of max_quantity, {cap},") == [reports[1]["order_id"]]
    assert f"{cap} of max_quantity, {cap}," in reports[2]["reason"]
    assert (reports[2]["dust"], reports[2]["exhausted"]) == (False, False)


def test_an_order_that_just_fits_is_not_cut(rig):
    assert (filled(restart(rig, 10, 2), 2), rig.alerts) == (2, [])


def test_the_alert_that_an_order_was_cut_comes_once_a_minute(rig):
    rig.start(settings(10, "0.5"))
    for wait_s in (59.5, 1, 0):
        rig.report(limit_price="101")
        rig.wait(wait_s)
    assert len(rig.alerted("cut down")) == 2


def test_room_too_small_to_trade_is_neither_dust_nor_an_empty_balance(rig):
    rig.start(settings(10, "1.005")).report()
    report = rig.report()
    assert (*outcome(report), report["dust"], report["exhausted"]) == ("rejected", "0", False, False)
    assert "max_quantity" in report["reason"]


def test_only_what_has_traded_uses_the_cap_up(rig):
    rig.market({0: "0.25"}, "-0.05")
    rig.start(settings(10, 1)).report()
    rig.market(0, "-0.05")
    assert outcome(rig.report()) == ("partial", "0.75")


def test_an_order_in_doubt_counts_in_full_however_old_it_is(rig):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [ExchangeError("no answer")] * 99}
    rig.start(settings(10, "1.5")).send()
    rig.skip(30)
    rig.wait(5)
    assert outcome(rig.report(**RELEASED)) == ("partial", "0.5")


def test_paper_fills_leave_the_real_cap_and_the_real_horizon_untouched(rig):
    restart(rig, 10, 10).report(coins=10)
    assert outcome(rig.start(settings(10, 10)).report(coins=10)) == ("filled", "10")


@pytest.mark.parametrize(
    ("more", "days"),
    [
        ("", 7),
        ('horizon.length = "2d"; ', 2),
        ('executor.period = "3d"; ', 3),
        (SINGLE + 'executor.period = "3d"; ', 3),
    ],
)
def test_the_cap_holds_over_a_restart_and_clears_after_its_period(rig, more, days):
    filled(restart(rig, 10, 1, more), 1)
    rig.skip(days - 0.001)
    assert filled(restart(rig, 10, 1, more), 1) == 0
    rig.skip(0.002)
    assert filled(rig, 1) == 1


def test_the_cap_of_a_single_horizon_never_clears(rig):
    filled(restart(rig, 10, 3, SINGLE), 2)
    rig.skip(5000)
    assert filled(rig, 2) == 1


@pytest.mark.parametrize("cap", [None, 50])
def test_a_horizon_never_trades_more_than_its_own_quantity(rig, cap):
    restart(rig, 3, cap)
    assert filled(rig, 2, first_day=0.5, of=3) == 2  # the agent's clock is ahead of ours
    rig.skip(30)
    assert [filled(rig, 2, first_day=0.5, of=3) for _ in range(2)] == [1, 0]
    assert "3 of its horizon's 3" in rig.reports()[-1]["reason"]


def test_the_next_horizon_has_its_whole_quantity(rig):
    restart(rig, 3, 50)
    assert filled(rig, 3, of=3, time=day(1)) == 3
    rig.skip(1)
    assert filled(rig, 3, first_day=1, of=3) == 3


def test_without_a_cap_or_a_context_nothing_is_cut(rig):
    assert [filled(restart(rig, 1, None), 500, **RELEASED) for _ in range(2)] == [500, 500]


# The config changes.


def test_cash_is_never_added_to_coins(rig):
    assert filled(restart(rig, 10, 10), 6) == 6
    rig.skip(0.5)
    restart(rig, 100, 100, 'position.side = "buy"; ')
    assert filled(rig, 100, first_day=1, of=100, side="buy") == 100
    assert filled(rig, 1, first_day=2, of=100, side="buy") == 0
    assert filled(rig, 4) == 4


def test_nor_is_it_within_one_horizon_start(rig):
    filled(restart(rig, 10, 10), 10)
    assert filled(restart(rig, 10, 10, 'position.side = "buy"; '), 10, side="buy") == 10


def test_coins_of_another_symbol_are_not_added_either(rig):
    filled(restart(rig, 10, 10), 10)
    rig.skip(0.5)
    assert filled(restart(rig, 10, 10, 'market.symbol = "ETH/USD"; '), 10, first_day=1, symbol="ETH/USD") == 10


@pytest.mark.parametrize("version", [{}, RELEASED])
def test_an_earlier_config_allows_only_the_horizons_that_began_under_it(rig, version):
    restart(rig, 10, 5)
    rig.skip(1)
    restart(rig, 1000, 1000, 'position.side = "buy"; ')
    rig.skip(2)
    restart(rig, 1000, 1000, 'position.side = "buy"; ')
    assert filled(rig, 10, **version) == 5  # a cap in cash does not raise one in coins
    assert filled(rig, 1, first_day=2, **version) == 0
    assert "may only buy" in rig.reports()[-1]["reason"]


def test_an_earlier_config_allows_only_its_own_quantity(rig):
    restart(rig, 10, 10)
    assert filled(restart(rig, 1, 1), 5, of=11) == 1


def test_a_large_old_horizon_is_finished_and_leaves_the_small_cap_of_the_new_one_alone(rig):
    filled(restart(rig, 10, 10), 4)
    restart(rig, 1, 1)
    assert [filled(rig, 5), filled(rig, 1, first_day=1, of=1), filled(rig, 1, first_day=2, of=1)] == [5, 1, 0]
    assert filled(rig, 1) == 0  # 9 of the old and 1 of the new fill the old cap


@pytest.mark.parametrize(("cap", "left"), [(5, 1), (8, 4)])
def test_a_new_quantity_alone_does_not_clear_the_cap(rig, cap, left):
    filled(restart(rig, 10, 5), 4)
    assert filled(restart(rig, 20, cap), 20, first_day=1, of=20) == left


def test_what_traded_without_a_cap_counts_against_one_that_is_set_later(rig):
    filled(restart(rig, 10, None), "0.25")
    restart(rig, 20, "0.5")
    assert (filled(rig, 20, first_day=1, of=20), filled(rig, 5)) == (0.25, 5)


@pytest.mark.parametrize(("cap", "left"), [(5, 1), (3, 0), (9, 5)])
def test_a_change_of_the_cap_alone_applies_at_once(rig, cap, left):
    filled(restart(rig, 10, 7), 4)
    assert filled(restart(rig, 10, cap), 6) == left


@pytest.mark.parametrize(("cap", "left"), [(8, 4), (2, 1), (None, 1)])
def test_an_old_horizon_gains_from_a_raised_cap_and_keeps_its_own_otherwise(rig, cap, left):
    filled(restart(rig, 10, 5), 4)
    assert filled(restart(rig, 20, cap), 6) == left


def test_past_repeats_do_not_use_up_the_cap_of_a_single_horizon(rig):
    filled(restart(rig, 10, 10), 10)
    restart(rig, 10, 10, SINGLE)
    assert [filled(rig, 10, first_day=first) for first in (1, 2)] == [10, 0]


def test_a_single_horizon_with_a_new_start_has_the_whole_cap(rig):
    filled(restart(rig, 10, 10, SINGLE), 10)
    restart(rig, 10, 10, SINGLE + f"horizon.start = {day(1)}; ")
    assert [filled(rig, 10, first_day=first) for first in (1, 2)] == [10, 0]


def test_a_single_horizon_from_before_a_change_keeps_counting_its_own_trades(rig):
    filled(restart(rig, 10, 5, SINGLE), 4)
    assert filled(restart(rig, 20, 5, SINGLE + f"horizon.start = {day(1)}; "), 6) == 1


def test_the_seven_configs_before_this_one_are_remembered(rig):
    for quantity in range(11, 20):
        restart(rig, quantity, quantity)
    restart(rig, 1, 1, 'position.side = "buy"; ')
    restart(rig, 1, 1, 'position.side = "buy"; ')
    assert [filled(rig, 1, of=quantity) for quantity in (12, 13)] == [0, 1]


def test_a_horizon_that_begins_at_the_very_moment_of_the_change_belongs_to_the_new_config(rig):
    changed = iso(restart(rig, 10, 10).now_us())
    assert filled(restart(rig, 1, 1), 5, horizon_start=changed) == 1
