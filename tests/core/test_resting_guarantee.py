"""With resting orders the guarantee holds against hostile paths, and it needs each of the five rules."""

import os
import random

import pytest

from agent.core.resting import RestingPolicy
from agent.core.times import SECOND
from agent.strategy import Guard
from tests.support.engine import BLIND
from tests.support.resting import RestingDriver, Told

PATHS = int(os.environ.get("OTA_SEEDS", 120))
STRATEGIES = [
    *['strategy.name = "guarded"; prediction.method = "none"; strategy.distrust = 0.9; '] * 2,
    'strategy.name = "guarded"; prediction.method = "none"; strategy.distrust = 0.5; ',
    'strategy.name = "guarded"; prediction.method = "none"; strategy.distrust = 1; ',
    'strategy.name = "guarded"; prediction.method = "fixed"; prediction.value = 105; strategy.tolerance = 0.03; ',
    'strategy.name = "one-way"; prediction.method = "fixed"; prediction.value = 108; ',
    'strategy.name = "one-max"; ' + BLIND,
]


def shortfall(seed):
    """By how much the account falls short of the guarantee, as a share of the best price between the windows."""
    draw = random.Random(seed)
    top, buying, pace = draw.choice([110, 180, 400]), draw.random() < 0.3, Told()
    quantity = 1000 if buying else 1
    text = f'position.side = "{"buy" if buying else "sell"}"; position.quantity = {quantity}; '
    text += f'position.min_order = "{quantity * draw.choice([0.0001, 0.0001, 0.005, 0.05])}"; '
    bounds = f'bounds.method = "fixed"; bounds.low = 100; bounds.high = {top}; '
    agent = RestingDriver(text + draw.choice(STRATEGIES), bounds, draw.choice([1.0001, 1.005]), pace=pace)
    low, high = (1 / top * (1 + 1e-13), 1 / 100 * (1 - 1e-13)) if buying else (100, top)
    value, best, visits = low * (high / low) ** draw.uniform(0, 0.7), 0, draw.choice([0, 0, 0.2])
    ending_from, moves = draw.choice([70, 200, 400, 700]), []
    for second in range(0, 1000, 5):
        if not moves:
            pace.share = draw.choice([0, 1, 1, draw.random()])
            kind = draw.choice(["jump", "fall", "wander", "under", "touch", "worst"])
            moves = [kind] * draw.randint(1, 12)
        if second == ending_from:  # the pace takes all that it may, and then the best price comes
            moves, pace.share = ["worst"] * 200, 1
            moves += draw.choice([["touch"] * 100, ["top"], ["under"], ["jump"], ["late top", *["worst"] * 200]])
            moves += ["stay", "fill"] * draw.choice([0, 3]) + ["fall"] * draw.choice([0, 6])
        move = "top" if "late top" in moves and second == 935 else moves.pop()
        offered = agent.offered if agent.in_book else value * 1.01
        value = {
            "jump": value * (high / value) ** draw.random(),
            "fall": value * (low / value) ** 0.2,
            "wander": value * draw.uniform(0.99, 1.01),
            "under": offered * (1 - 1e-9),
            "touch": offered * (1 + 1e-9),
            "top": high,
            "stay": value,
            "fill": value,
        }.get(move, low)
        value = low if second >= 940 else min(high, max(low, value))
        agent.move(second, value)
        best = max(best, value) if 60 <= second < 940 else best
        if agent.in_book and (move == "fill" or draw.random() < visits):
            agent.visit(1 if move == "fill" else draw.choice([1, draw.random()]))
        if agent.in_book and agent.filled == agent.in_book.quantity and draw.random() < 0.7:
            agent.end()
    agent.now = 1000
    agent.clock(1000)
    (result,) = agent.results
    assert (agent.given + result.dust, agent.in_book) == (quantity, None) and result.dust * 10_000 < quantity
    assert 1 / result.promised_ratio == pytest.approx(float(agent.obtained / agent.given) / best)
    return result.plan.guarantee - (float(agent.obtained) + float(result.dust) * low) / quantity / best


def test_no_path_inside_the_bounds_breaks_the_guarantee():
    shortfalls = {seed: shortfall(seed) for seed in range(PATHS)}
    assert {seed: each for seed, each in shortfalls.items() if each > 1e-9} == {}
    assert max(shortfalls.values()) > -1e-3, "some path comes near to it"


def counts_what_rests(monkeypatch):
    rest = RestingPolicy._rest

    def broken(policy, *arguments, **options):
        rest(policy, *arguments, **options)
        policy._resting.trigger = policy._resting.trigger and policy._decider.trigger()

    monkeypatch.setattr(RestingPolicy, "_rest", broken)


def rests_what_is_compulsory(monkeypatch):
    order = RestingPolicy._order

    def broken(policy, now_us, *arguments):
        policy._resting.opened_us = max(policy._resting.opened_us, now_us + 5 * SECOND)  # as in the opening window
        order(policy, now_us, *arguments)

    monkeypatch.setattr(RestingPolicy, "_order", broken)


def clamps_only_once(monkeypatch):
    slice_of = RestingPolicy._slice

    def broken(policy, now_us, value):
        horizon = policy._horizon
        if not (lots := horizon.lots_towards(vars(policy).get("share", 0))):
            lots = slice_of(policy, now_us, value)
            policy.share = (horizon.taken_lots + lots) / horizon.lots
        return lots

    monkeypatch.setattr(RestingPolicy, "_slice", broken)


def keeps_nothing_for_the_rungs(monkeypatch):
    with_rungs = Guard.with_rungs
    monkeypatch.setattr(Guard, "with_rungs", lambda guard, rung: with_rungs(guard, rung) and guard)


def offers_the_reserve_early(monkeypatch):
    monkeypatch.setattr(RestingPolicy, "_last_us", property(lambda policy: policy._horizon.end_us - 60 * SECOND))


@pytest.mark.parametrize(
    "take_out",
    [
        counts_what_rests,
        rests_what_is_compulsory,
        clamps_only_once,
        keeps_nothing_for_the_rungs,
        offers_the_reserve_early,
    ],
)
def test_it_breaks_without_any_one_of_the_rules(monkeypatch, take_out):
    take_out(monkeypatch)
    assert any(shortfall(seed) > 1e-6 for seed in range(120))
