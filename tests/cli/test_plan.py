import re

import pytest

from agent.core.engine import Engine
from agent.core.money import percent_down
from agent.core.outputs import Order
from agent.strategy import one_way
from tests.support import config, ota, ota_json, write_config
from tests.support.engine import BLIND, FIXED, SHORT, Driver

FLAGS = ("--low", 100, "--high", 150, "--prediction", 137.5, "--distrust", 0.5)


def test_json_gives_the_rule():
    rule, plan = one_way(100, 150, 137.5, 0.5), ota_json("plan", *FLAGS, "--at", 134, "--at", 136)
    assert (plan["robustness"], plan["consistency"]) == (rule.robustness, rule.consistency)
    assert plan["sold"] == [[134, rule.sold(134)], [136, rule.sold(136)]]
    assert plan["guarantee"] == pytest.approx(1 / rule.robustness - 0.005 / 3)


def test_the_guarantee_is_said_in_words_and_rounded_down():
    text = ota("plan", *FLAGS).stdout
    assert "you get at least 75.1% of the week's best price, if it stays between 100.00 and 150.00" in text
    assert "137.50" in text and "100.0%" in text


def test_flags_override_the_config():
    write_config('bounds.method = "fixed"; bounds.low = 2; bounds.high = 10; strategy.name = "one-max"')
    assert ota_json("plan", "--high", 8)["robustness"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--low", 5, "--high", 2), "below high"),
        (("--low", 5), "--high"),
        (("--distrust", 2), "distrust"),
        (("--at", "nan"), "--at"),
    ],
)
def test_bad_flags(flags, cause):
    assert cause in ota("plan", *flags, status=2).stderr


@pytest.mark.parametrize("side", ["sell", "buy"])
@pytest.mark.parametrize("name", ["one-way", "guarded"])
def test_it_says_what_a_replay_then_orders_at_the_first_price(name, side):
    text = f'strategy.name = "{name}"; position.side = "{side}"; position.quantity = 1000; {FIXED}{BLIND}'
    write_config(text)
    first = Engine(config(text).terms).on_tick(0, 125.0)
    share = float(sum(each.quantity for each in first if isinstance(each, Order))) / 1000
    assert 0.05 < share < 0.9 and ota_json("plan", "--price", 125)["first_share"] == pytest.approx(share)
    assert f"At the first price, 125.00, {share:.1%} of the position" in ota("plan", "--price", 125).stdout


def test_without_history_it_says_what_the_default_rule_will_do_with_some():
    text = ota("plan").stdout
    least, most = ota_json("plan")["first_share_with_history"]
    assert 0.5 < least < 0.58 < most < 0.7 and f"With that, about {least:.0%} to {most:.0%} goes at once" in text
    assert ota_json("plan", "--set", "horizon.every=quarter")["first_share_with_history"][1] > 0.6
    assert "not known yet. It needs 19 past weeks" in text
    assert "ratio" not in text and "obustness" not in text


@pytest.mark.parametrize(
    ("side", "price", "share", "meaning"),
    [
        ("sell", 160, 1, "above the upper bound of 150.00. The guarantee is void from the start. The rule expects no"),
        ("sell", 90, 0, "below the lower bound of 100.00. The guarantee is void from the start. The rule waits"),
        ("buy", 160, 0, "above the upper bound of 150.00. The guarantee is void from the start. The rule waits"),
        ("buy", 90, 1, "below the lower bound of 100.00. The guarantee is void from the start. The rule expects no"),
    ],
)
def test_a_price_outside_the_bounds_is_explained(side, price, share, meaning):
    flags = (*FLAGS, "--side", side, "--price", price)
    plan, text = ota_json("plan", *flags), ota("plan", *flags).stdout
    assert plan["first_share"] == share and meaning in plan["outside_bounds"] and meaning in text
    assert "then brings" not in text and "that leaves" not in text


def test_it_says_what_the_costs_leave_in_money():
    costs = ("--set", "market.fee=1%", "--set", "orders.slippage=2%", "--set", "position.quantity=3")
    text, kept = ota("plan", *FLAGS, *costs, "--price", 120).stdout, ota_json("plan", *FLAGS)["guarantee"] * 0.99 * 0.98
    assert f"that leaves {percent_down(kept)} proven" in text
    assert f"3 BTC then brings at least {300 * 0.99 * 0.98:.2f} USD" in text  # at the lower bound


@pytest.mark.parametrize("price", [81_000, 100_000, 119_000])
@pytest.mark.parametrize("strategy", ["one-way", "guarded"])
def test_the_floor_in_money_is_what_a_drop_to_the_lower_bound_would_bring(price, strategy):
    text = f'position.quantity = 25; orders.slippage = 0; strategy.name = "{strategy}"; strategy.pace = "none"'
    bounds = 'bounds.method = "fixed"; bounds.low = 80000; bounds.high = 120000; '
    write_config(bounds + BLIND + text)
    floor = float(re.search(r"brings at least ([\d,.]+) USD", ota("plan", "--price", price).stdout)[1].replace(",", ""))
    worst = Driver(text, bounds + SHORT + BLIND).path([price, 80_000]).proceeds
    assert 2_000_000 <= floor <= worst and floor == pytest.approx(float(worst), rel=1e-5)
