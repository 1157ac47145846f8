import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.core.engine import Engine
from agent.core.outputs import Fill
from agent.core.times import SECOND
from agent.strategy import Guard, ProfileError, guaranteed_ratios, guard, one_max, one_way
from replay.study.compare import run_engine
from tests.support import config, ota, ota_json, reference, write_config
from tests.support.engine import FIXED, SHORT, Driver
from tests.support.histories import real, walk

GUARDED = 'strategy.name = "guarded"; '
BAND = ("--strategy", "guarded", "--low", 100, "--high", 150, "--prediction", 137.5, "--distrust", 0.5)


def test_bands_match_the_reference():
    cases = reference("bands.json")
    assert len(cases) == 24
    for case in cases:
        band = tuple(case["prediction"] * (1 + side * case["tolerance"]) for side in (-1, 1))
        rule = guard(case["low"], case["high"], case["distrust"], band)
        assert (rule.robustness, rule.consistency) == pytest.approx((case["robustness"], case["consistency"]), abs=1e-6)
    assert ota_json("plan", *BAND, "--tolerance", 0.05)["consistency"] == pytest.approx(1.0869479395579127, abs=1e-6)
    plain = ota_json("plan", *BAND)
    assert plain["consistency"] == plain["robustness"] == pytest.approx(1.328592475741907)


def test_a_profile_that_cannot_be_met_is_refused_with_the_nearest():
    with pytest.raises(ProfileError) as refusal:
        Guard(2, 10, [(2, 1.2)])
    assert Guard(2, 10, refusal.value.nearest).robustness == pytest.approx(one_way(2, 10).robustness)
    write_config(
        GUARDED
        + FIXED
        + (
            "strategy.distrust = 0.5; strategy.tolerance = 0.05; strategy.consistency = 1.01; prediction.method "
            '= "fixed"; prediction.value = 137.5'
        )
    )
    assert "the nearest that can is 1.086948" in ota("replay", status=2).stderr


class Hostile:
    def __init__(self, answers):
        self.answers = iter(answers * 200)

    def target(self, view):
        answer = next(self.answers)
        return 1 / 0 if answer == "raise" else (view.price < view.best) if answer == "dump low" else answer


answers = st.lists(
    st.floats() | st.floats(0, 1) | st.sampled_from([0, 1, "raise", "dump low", None]), min_size=1, max_size=8
)


@settings(max_examples=800)
@given(
    answers,
    st.lists(st.floats(0, 1), max_size=25),
    st.floats(0, 1),
    st.sampled_from([1.001, 1.5, 5, 200]),
    st.floats(0, 1) | st.just(1),
    st.none() | st.floats(0, 0.2),
    st.floats(0, 1),
    st.sampled_from([("0.00000001", "0"), ("0.001", "0.005"), ("0.05", "0.2")]),
    st.booleans(),
)
def test_no_pace_and_no_path_breaks_the_promise(
    answers, wander, peak, theta, distrust, tolerance, predicted, sizes, buying
):
    high, prediction = 100 * theta, 100 + 100 * (theta - 1) * predicted
    agent = Driver(
        f'{GUARDED}bounds.method = "fixed"; bounds.low = 100; bounds.high = {high}; strategy.distrust = {distrust}; '
        f'prediction.method = "fixed"; prediction.value = {prediction}; position.min_order = {sizes[1]}; '
        + ('position.side = "buy"; ' if buying else f"market.lot_size = {sizes[0]}; ")
        + (f"strategy.tolerance = {tolerance}" if tolerance is not None else ""),
        SHORT,
    )
    agent.engine = Engine(agent.terms, pace=Hostile(answers))
    shares = [*(peak * point for point in wander), *np.linspace(0, peak, 120).tolist(), 0]
    result = agent.path([min(high, 100 + (high - 100) * (1 - share if buying else share)) for share in shares])
    in_band = tolerance is not None and abs(result.best_price / result.plan.prediction - 1) < tolerance - 1e-12
    assert (
        result.in_bounds
        and 1 / result.ratio >= (result.plan.guarantee_if_right if in_band else result.plan.guarantee) - 1e-9
    )
    assert sum(order.quantity for order in agent.orders) == 1 and min(
        order.quantity for order in agent.orders
    ) >= Decimal(sizes[1])


@pytest.mark.parametrize("answer", [0, 1])
def test_both_limits_are_tight(answer):
    agent = Driver(GUARDED + "position.min_order = 0")
    agent.engine = Engine(agent.terms, pace=Hostile([answer]))
    result = agent.path([*np.linspace(101, 149.9, 3000).tolist(), 100])
    assert result.ratio == pytest.approx(result.plan.robustness, rel=1e-3)


def test_a_gap_upward_becomes_room_to_wait():
    crept, gapped = (Driver(GUARDED + 'strategy.pace = "none"') for _ in range(2))
    crept.ticks(*((step / 100, 110 + step / 10) for step in range(301)))
    gapped.ticks((0, 110), (1, 140))
    assert gapped.orders[-1].cumulative_quantity < crept.orders[-1].cumulative_quantity - Decimal("0.15")


def test_it_counts_the_price_that_a_fill_really_got():
    triggers = []
    for price in (130, 125):
        agent = Driver(GUARDED + 'strategy.pace = "none"; orders.settlement = "confirmed"')
        (order,) = agent.ticks((0, 130))
        agent.engine.on_fill(Fill(0, 1, order.quantity, Decimal(price), Decimal(0)), SECOND)
        triggers.append(agent.engine.trigger)
    assert triggers[1] < 130 < triggers[0]


def test_below_the_bounds_the_pace_goes_on_and_above_them_all_is_sold():
    agent = Driver(GUARDED + 'strategy.pace = "twap"')
    agent.ticks((0, 100), (40, 100))
    assert agent.orders[-1].cumulative_quantity < Decimal("0.3")  # held back for higher prices
    (order,) = agent.ticks((60, 90))
    assert (order.reason, order.cumulative_quantity) == ("pace", Decimal("0.6"))
    assert agent.ticks((61, 151))[-1].cumulative_quantity == 1


def test_a_pace_from_a_file_and_one_that_fails(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Early:\n    def target(self, view):\n        return 0.5 / (view.elapsed < 0.5)\n"
    )
    write_config(GUARDED + 'strategy.pace = "Early"; strategy.pace_file = "mine.py"; mqtt.url = "none"')
    assert "The pace failed (ZeroDivisionError" in ota("replay", "--orders", "orders").stdout
    assert '"pace"' in (tmp_path / "orders").read_text()
    write_config(GUARDED + 'strategy.pace = "absent:Early"')
    assert "cannot load the pace" in ota("replay", status=2).stderr


@pytest.mark.parametrize("name", ["btc", "gemini", "eth"])
def test_the_default_does_as_well_as_twap_with_a_tighter_promise_than_selling_at_once(name):
    results = run_engine(config(GUARDED).terms, real(name))
    ours, twap = np.array([(result.ratio, result.twap_ratio) for result in results]).T
    assert ours.mean() <= twap.mean() and np.percentile(ours, 95) <= np.percentile(twap, 95)
    assert all(result.plan.robustness < math.sqrt(result.plan.high / result.plan.low) for result in results)
    assert all(1 / result.ratio >= result.plan.guarantee for result in results if result.in_bounds)


@pytest.mark.parametrize("name", ["one-way", "one-max", "guarded"])
@pytest.mark.parametrize("more", ["", 'prediction.method = "previous-max"', 'strategy.distrust = "learn"'])
def test_buying_mirrors_selling_in_one_over_the_price(name, more):
    history, text = walk(168 * 25), f'strategy.name = "{name}"; market.fee = 0.01; {more}; '
    bought = run_engine(config(text + 'position.side = "buy"').terms, history)
    sold = run_engine(config(text).terms, type(history)(history.times_us, 1 / history.prices, "inverted"))
    for buy, sell in zip(bought, sold, strict=True):
        assert (
            float(buy.proceeds),
            buy.ratio,
            buy.twap_ratio,
            1 / buy.best_price,
            1 / buy.plan.low,
            buy.plan.guarantee,
        ) == pytest.approx(
            (float(sell.proceeds), sell.ratio, sell.twap_ratio, sell.best_price, sell.plan.high, sell.plan.guarantee),
            rel=1e-5,
        )


def test_smooth_one_max_has_no_jump():
    gamma = one_max(2, 10, 5, 0.5).robustness
    jumps = [
        one_max(2, 10, 2 * gamma + 1e-9, 0.5, smooth=s).phi(0) - one_max(2, 10, 2 * gamma - 1e-9, 0.5, smooth=s).phi(0)
        for s in (False, True)
    ]
    assert jumps[0] > 1 and jumps[1] < 1e-8


@pytest.mark.parametrize("strategy", ["one-way", "one-max", "guarded"])
def test_plan_finds_the_settings_for_a_guarantee(strategy):
    flags = ("plan", "--strategy", strategy, "--low", 100, "--high", 150, "--prediction", 125)
    found = ota_json(*flags, "--guarantee", 0.8)
    assert found["advice"]["possible"] and 0.8 <= found["guarantee"] < 0.8001
    assert found["guarantee"] == ota_json(*flags, "--distrust", found["advice"]["distrust"])["guarantee"]
    assert "95% cannot be ensured within these bounds. The most is 8" in ota(*flags, "--guarantee", 0.95).stdout


def test_theorem_3_4_on_the_papers_thresholds():
    rule = one_way(2, 10, 6, 0.95)
    step, gamma, eta = rule.ramps[1].price, rule.robustness, rule.consistency
    ratios = guaranteed_ratios(rule.phi, 2, 10, [step, 6])
    assert ratios == pytest.approx([gamma, eta, gamma], rel=2e-4) and ratios[1] >= eta
    rule = one_max(2, 10, 2.5, 0.5)
    assert guaranteed_ratios(rule.phi, 2, 10, [rule.phi(0)]) == pytest.approx([rule.consistency, rule.robustness])
    rule = one_way(2, 10, 10, 0.5)
    assert guaranteed_ratios(rule.phi, 2, 10, [10]) == pytest.approx([rule.robustness, rule.consistency], rel=2e-4)


def test_theorem_3_4_exposes_a_wrong_threshold():
    # A straight line from L to U leaves 2 + (V − 2)²/16 safe at a maximum of V, which is worst at V = 6.
    assert guaranteed_ratios(lambda w: 2 + 8 * w, 2, 10) == pytest.approx([2], rel=2e-4) != [one_way(2, 10).robustness]
    with pytest.raises(ValueError, match="must not fall"):
        guaranteed_ratios(lambda w: 10 - w, 2, 10)
