"""The statistic that stands beside the guarantee."""

import dataclasses
import math
from decimal import Decimal

import msgspec
import numpy as np
import pytest

from agent.core.engine import Engine
from agent.core.expectation import after_costs
from agent.core.outputs import Event, Order, Result
from agent.core.state import State
from agent.core.times import DAY, HOUR, WEEK, iso
from agent.strategy.conformal import least_scores
from agent.strategy.track import USUAL_ROOM, Track, score
from replay.baselines import standing
from replay.run import replay_now
from replay.summary import ways_of
from tests.support import config
from tests.support.histories import real, walk

WALK = walk(168 * 45)
START_US = 30 * WEEK


def warmed(text="", state=None, weeks=range(30)):
    """An engine at the start of the walk's thirtieth week, which has been shown these weeks."""
    engine = Engine(config(f"horizon.start = {iso(START_US)}; {text}").terms, state)
    engine.warm(WALK.ticks(168 * weeks.start, 168 * weeks.stop), 0)
    return engine


def opened(engine, week=30):
    engine.on_ticks(WALK.ticks(168 * week, 168 * week + 1))
    return engine.state.horizon.plan


def stored(engine):
    engine.fold()
    return msgspec.json.decode(msgspec.json.encode(engine.state), type=State)


@pytest.mark.parametrize(("coverage", "needed"), [(0.5, 1), (0.9, 9), (0.95, 19), (0.99, 99), (0.995, 199)])
def test_it_is_not_known_until_the_largest_score_is_rare_enough(coverage, needed):
    track = Track()
    for number in range(needed):
        assert track.expected(0.1, coverage) is None
        track.add(number / needed, coverage)
    assert least_scores(coverage) == needed
    assert track.expected(0.1, coverage) == pytest.approx(math.exp(-0.1 * (needed - 1) / needed), abs=1e-6)


def test_it_follows_a_market_that_grows_ever_worse():
    """A plain quantile of the past would miss most of these."""
    draw, track, reached = np.random.default_rng(0), Track(), []
    for number in range(3000):
        share = math.exp(-0.1 * draw.exponential() * (1 + number % 1000 / 50))
        if (expected := track.expected(0.1, 0.95)) is not None:
            reached.append(share >= expected)
        track.add(score(share, 0.1), 0.95)
    assert np.mean(reached) == pytest.approx(0.95, abs=0.005) and len(track.scores) == USUAL_ROOM


@pytest.mark.parametrize("strategy", ["guarded", "one-way", "one-max"])
@pytest.mark.parametrize("name", ["btc", "gemini", "eth"])
def test_on_each_coin_it_is_reached_about_as_often_as_stated(name, strategy):
    results = replay_now(config(f'strategy.name = "{strategy}"'), real(name)).results
    known = [result for result in results if result.plan.expected is not None]
    assert len(known) >= len(results) - 24
    assert 0.925 <= np.mean([1 / result.ratio >= result.plan.expected for result in known]) <= 0.985
    if strategy == "guarded":
        expected, proven = np.median([(each.plan.expected, each.plan.guarantee) for each in known], axis=0)
        assert expected >= proven + 0.05


def test_no_later_price_changes_it():
    crashed = dataclasses.replace(WALK, prices=np.where(WALK.times_us > 35 * WEEK, WALK.prices / 3, WALK.prices))
    calm, wild = ([each.plan.expected for each in replay_now(config(), h).results] for h in (WALK, crashed))
    assert calm[:36] == wild[:36] and calm[35] is not None and calm[36] != wild[36]


@pytest.mark.parametrize(
    "text",
    [
        "",
        'strategy.name = "guarded"',
        'strategy.name = "one-max"; strategy.distrust = 0.3',
        'position.side = "buy"; position.quantity = 500',
        'orders.max_order = 0.1; orders.min_gap = "3h"',
        'bounds.method = "relative"; prediction.method = "previous-max"',
    ],
)
def test_a_rehearsal_scores_the_past_as_running_through_it_would(text):
    ran = Engine(config(text).terms)
    ran.on_ticks(WALK.ticks(0, 168 * 30 + 1))
    plan = opened(rehearsed := warmed(text))
    assert plan.experience == ran.state.horizon.plan.experience == 29
    assert plan.expected == pytest.approx(ran.state.horizon.plan.expected, abs=0.01)
    assert np.corrcoef(rehearsed.state.experience.scores, ran.state.experience.scores)[0, 1] > 0.95


def test_it_is_that_of_the_settings_in_use():
    texts = ["", 'strategy.name = "guarded"', 'strategy.name = "one-max"', "bounds.coverage = 0.8"]
    assert len({opened(warmed(text)).expected for text in texts}) == len(texts)


@pytest.mark.parametrize(
    "text",
    [
        'strategy.distrust = "learn"',
        'position.quantity = 50; orders.max_order = 0.001; orders.min_gap = "1s"',
        'bounds.method = "fixed"; bounds.low = 1000; bounds.high = 2000',
    ],
)
def test_other_settings_have_it_from_the_first_horizon_too(text):
    assert 0.5 < opened(warmed(text)).expected < 1


def test_a_rehearsal_gives_no_order_and_changes_none():
    with_it, without = warmed(), warmed()
    without.state.experience = type(without.state.experience)()
    ours, theirs = (engine.on_ticks(WALK.ticks(168 * 30, 168 * 34)) for engine in (with_it, without))
    orders = [each for each in ours if isinstance(each, Order)]
    assert orders == [each for each in theirs if isinstance(each, Order)] and with_it.state.orders_given == len(orders)


@pytest.mark.parametrize("text", ['prediction.method = "mqtt"', 'strategy.name = "guarded"; strategy.pace = "mqtt"'])
def test_outside_advice_is_judged_only_by_horizons_that_had_it(text):
    engine = warmed(f"{text}; bounds.coverage = 0.9")
    outputs = engine.on_ticks(WALK.ticks(168 * 30, 168 * 41))
    assert [each.plan.expected is None for each in outputs if isinstance(each, Result)] == [True] * 9 + [False]
    assert "9 past weeks with your own advice, and has 0" in outputs[0].message


def test_a_restart_scores_no_week_twice_and_forgets_none():
    running = warmed()
    running.on_ticks(WALK.ticks(168 * 30, 168 * 33))
    restarted = warmed(state=stored(running), weeks=range(33))
    assert opened(restarted, 33) == opened(running, 33) and running.state.horizon.plan.experience == 32


def test_history_that_comes_later_is_put_before_what_is_known():
    poor = warmed(weeks=range(25, 30))
    known = list(poor.state.experience.scores)
    rich = warmed(state=stored(poor))
    assert len(known) == 3 and rich.state.experience.scores[-3:] == known and opened(rich).experience == 29


@pytest.mark.parametrize(
    ("change", "is_kept"),
    [("position.quantity = 2", True), ("market.fee = 0.01", True), ("strategy.distrust = 0.5", False)],
)
def test_changed_terms_keep_the_experience_only_if_they_convert_alike(change, is_kept):
    state = stored(warmed())
    state.prepare(config().terms, config(change).terms)
    assert bool(state.experience.scores) == is_kept


def test_a_paused_week_counts_as_the_strategy_would_have_run_it():
    paused, running = warmed(), warmed()
    for engine in (paused, running):
        opened(engine)
    paused.pause()
    for engine in (paused, running):
        engine.on_ticks(WALK.ticks(168 * 30 + 1, 168 * 31))
        engine.resume(31 * WEEK - HOUR // 2)
        opened(engine, 31)
    assert paused.state.experience.scores == pytest.approx(running.state.experience.scores, abs=0.02)


def test_a_window_has_it_from_the_periods_between():
    text = f'horizon.every = "week"; horizon.window = "1d"; horizon.start = {iso(30 * DAY)}'
    assert replay_now(config(text), WALK).results[0].plan.expected > 0.8


def test_the_events_say_which_is_proven_and_what_costs_leave():
    engine = warmed("market.fee = 0.01; orders.slippage = 0.02; position.quantity = 2")
    outputs = engine.on_ticks(WALK.ticks(168 * 30, 168 * 31)) + engine.on_clock(31 * WEEK)
    (result,) = (each for each in outputs if isinstance(each, Result))
    first, last = (each for each in outputs if isinstance(each, Event) and each.kind.startswith("horizon_"))
    plan, opening = result.plan, WALK.prices[168 * 30]

    def shown(share):
        return f"{math.floor(1000 * share) / 10:g}%"

    assert first.expected == last.expected == plan.expected
    assert f"(proven): you get at least {shown(plan.guarantee)}" in first.message
    assert f"(a statistic, not proven): in about 95% of weeks you get at least {shown(plan.expected)}" in first.message
    proven, expected = (share * 0.99 * 0.98 for share in (plan.guarantee, plan.expected))
    assert (
        f"fee (1%) and slippage (2%), that leaves {shown(proven)} proven and {shown(expected)} expected"
        in first.message
    )
    floor = math.floor(200 * opening * proven) / 100
    said = after_costs(plan, engine.terms, opening, Decimal(2))
    assert f"2 BTC then brings at least {floor:.2f} USD if the bounds hold" in said
    assert f"brought {shown(1 / result.ratio)} of" in last.message and "ratio" not in last.message


def test_slippage_is_no_part_of_it_since_it_is_taken_off_afterwards():
    texts = ("", 'orders.settlement = "confirmed"; paper.slippage = 0.005')
    clean, slipped = (replay_now(config(text), WALK) for text in texts)
    assert slipped.results[-1].ratio > clean.results[-1].ratio * 1.004
    assert slipped.results[-1].plan.expected == pytest.approx(clean.results[-1].plan.expected, abs=1e-4)
    assert len({standing(ways_of(each)["agent"]).expected_reached for each in (clean, slipped)}) == 1
