"""A target in the engine."""

import random
from decimal import ROUND_FLOOR, Decimal

import pytest

from agent.core.errors import InputError
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, SHORT, Driver

RENT = "position.target = 3000; position.quantity = 40; market.fee = 0.01; "
COINS = 'position.side = "buy"; position.target = 2; position.quantity = 400; '
GUARDED = 'strategy.name = "guarded"; '


def test_the_engine_follows_the_reference_path():
    bounds = 'bounds.method = "fixed"; bounds.low = 80000; bounds.high = 120000; '
    job = "position.target = 5000; position.min_order = 0; "
    for text, coins in [("", 0.051279254), (f'{GUARDED}strategy.pace = "none"', 0.054454871)]:
        result = Driver(job + text, bounds + SHORT + BLIND).path([100_000, 110_000, 90_000, 80_000])
        assert float(result.converted) == pytest.approx(coins, abs=3e-8) and 0 <= result.proceeds - 5000 < 0.001


class Greedy:
    def target(self, view):
        return 1.0


def hard_paths(draw):
    """Leaps, creeps to a peak and zigzags, each with a drop to the worst bound at the end."""
    peak = draw.uniform(100, 150)
    creep = [100 + (peak - 100) * step / 40 for step in range(41)]
    some = [draw.choice([100, 150, draw.uniform(100, 150)]) for _ in range(draw.randint(1, 12))]
    return [[*path, 100] for path in (creep, [peak], some, [*creep[::-1], 149.99], sorted(some))]


@pytest.mark.parametrize("job", [RENT, COINS, RENT + "position.min_order = 2; ", COINS + "position.min_order = 30; "])
@pytest.mark.parametrize(("rule", "pace"), [("", None), (GUARDED, None), (GUARDED, Greedy())])
def test_no_path_within_the_bounds_misses_the_target_or_breaks_the_guarantee(job, rule, pace):
    draw = random.Random(26)
    for values in (path for _ in range(25) for path in hard_paths(draw)):
        agent = Driver(job + rule, pace=pace)
        prices = [round(15_000 / each if agent.terms.buying else each, 2) for each in values]
        result = agent.path(prices)
        least = float(agent.terms.position.min_order or 0) / float(result.converted)
        assert result.outcome == "converted" and not result.interrupted, prices
        assert result.target <= result.proceeds <= result.target * Decimal(1.000001 + 1.5 * least), prices
        assert 1 / result.ratio >= result.plan.guarantee - 1e-9, prices


def test_nothing_more_is_converted_once_it_is_met():
    agent = Driver(RENT)
    (order,) = agent.ticks((0, 150))
    assert order.quantity == Decimal("20.20202021")  # 3000 / 150 / 0.99, rounded up
    assert not agent.ticks((50, 150), (99, 100)) and not agent.clock(100)
    assert "The target of 3,000.00 USD is met" in agent.events("horizon_closed")[0].message


def test_a_fill_that_brings_less_than_expected_is_made_up_for():
    agent = Driver(RENT + CONFIRMED)
    order = agent.deadline_order()
    agent.report(order, 100.1, price="100.5", fee="60")
    (more,) = agent.clock(100.2)
    agent.report(more, 100.3, fee=more.quantity * more.price * Decimal("0.0198"))
    (result,) = agent.results
    assert result.outcome == "converted" and 3000 <= result.proceeds < Decimal("3000.01")


def test_a_fee_in_another_currency_takes_nothing_from_it():
    agent = Driver(COINS + CONFIRMED)
    agent.report(agent.deadline_order(149), 100.1, fee=3, deducted=Decimal(0))
    assert (agent.results[0].outcome, agent.results[0].proceeds) == ("converted", 2)


def test_a_buyers_fee_in_the_coin_is_made_up_for():
    agent = Driver(COINS + CONFIRMED)
    agent.report(agent.deadline_order(149), 100.1, fee="2.98", deducted=Decimal("0.02"))
    (more,) = agent.clock(100.2)
    assert more.quantity / 149 * Decimal("0.99") >= Decimal("0.02")


def test_it_says_what_must_be_held_and_warns_of_less():
    ample, scarce = Driver(RENT), Driver(RENT.replace("40", "28"))
    for agent in (ample, scarce):
        agent.ticks((0, 115))
        assert "Hold 30.91 BTC for it, which is enough while the price stays above 100" in agent.outputs[0].message
    assert not ample.events("warning") and "Only 28 BTC may be given" in scarce.events("warning")[0].message


def test_it_is_secured_before_the_holding_stops_sufficing():
    agent = Driver(RENT.replace("40", "28"))
    assert not agent.ticks((0, 115), (10, 110.5))
    (order,) = agent.ticks((20, 110))
    assert order.quantity < 28 and "That gains nothing" in agent.events("warning")[-1].message
    agent.ticks((99, 60))
    agent.clock(100)
    assert (agent.results[0].outcome, agent.results[0].interrupted) == ("converted", True)


def test_after_a_leap_past_the_holding_the_miss_is_told_in_money():
    agent = Driver(RENT)
    result = agent.path([110, 50])
    assert (result.outcome, result.converted, result.shortfall) == ("short", 40, 1020)
    assert "1,020.00 USD that is missing from the target" in agent.events("warning")[-1].message


def test_live_it_is_secured_by_what_the_account_really_holds():
    agent = Driver(RENT + CONFIRMED, live=True)
    agent.executor(0)
    agent.ticks((0, 115))
    agent.clock(5)
    agent.answer(28, 5.1)
    assert "The account has only 28 BTC" in agent.events("warning")[0].message
    assert not agent.ticks((10, 112)) and agent.ticks((20, 110))


def test_a_restart_goes_on_from_what_has_arrived():
    whole, restarted = Driver(RENT + GUARDED), Driver(RENT + GUARDED)
    for second, price in enumerate([120, 130, 125, 140, 101]):
        for agent in (whole, restarted):
            agent.ticks((20 * second, price))
        restarted.restart()
    assert whole.clock(100) == restarted.clock(100) and whole.orders == restarted.orders


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ('position.target = "3000 USD"; position.carry = true', "Drop carry"),
        ('position.target = 3000; strategy.name = "one-max"', "or drop target"),
        ('position.target = 3000; strategy.distrust = "learn"', "Drop distrust"),
        ('position.target = "0.1 BTC"', "not an amount of USD, which is what you get"),
        ("position.target = 0", "target"),
        ('position.deposits = "join"', "drop deposits"),
        ("position.carry = true; horizon.repeat = false", "Drop carry"),
        ("position.limit_price = -1", "limit_price"),
    ],
)
def test_keys_that_contradict_each_other(text, advice):
    with pytest.raises(InputError, match=advice):
        config(text)


def test_a_buyers_last_order_meets_it_though_the_coins_are_sized_at_the_orders_limit():
    agent = Driver(COINS + CONFIRMED + "orders.slippage = 0.005", live=True)
    agent.executor(0)
    order = agent.deadline_order(149)
    coins = (order.quantity / (149 * Decimal("1.005"))).quantize(Decimal("1e-5"), ROUND_FLOOR)
    agent.report(order, 100.1, coins * 149, deducted=Decimal(0), complete=True)
    assert agent.results[0].outcome == "converted" and agent.results[0].proceeds < Decimal("2.001")


@pytest.mark.parametrize("line", ['limit_price = "78.000"', "limit_price = 78.500", 'target = "3.000"'])
def test_a_point_that_may_part_thousands_is_refused_in_a_limit_and_a_target(line):
    with pytest.raises(InputError, match="could mean"):
        config(f"position.{line}")
    assert config("position.limit_price = 2.345").position.limit_price == Decimal("2.345")


def test_what_a_securing_order_leaves_missing_is_made_up_for_at_once():
    agent = Driver(RENT.replace("40", "28") + CONFIRMED + "position.limit_price = 105")
    (order,) = agent.ticks((0, 115), (20, 110))
    agent.report(order, 21, price="109.9", fee=order.quantity * Decimal("1.099"))
    (more,) = agent.ticks((22, 112))
    agent.report(more, 23, fee=more.quantity * Decimal("1.12"))
    assert not agent.ticks((24, 112), (99, 101)) and not agent.clock(100)
    assert agent.results[0].outcome == "converted"
