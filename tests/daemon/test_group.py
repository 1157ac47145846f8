"""Positions that share a process give the orders that each would give alone, on a virtual clock with real journals."""

import asyncio
import collections
import math
import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from agent.core.times import SECOND
from agent.daemon.runner import LiveRuntime
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.venues.base import Reconnect
from tests.support.engine import BLIND, FIXED
from tests.support.simulation import EPOCH_US
from tests.support.stage import Stage

RELATIVE = 'bounds.method = "relative"; bounds.low = 0.97; bounds.high = 1.04; position.min_order = 0.05; '
KINDS = [
    "",
    'prediction.method = "none"',
    'strategy.name = "guarded"',
    'strategy.name = "one-max"',
    'strategy.distrust = "learn"',
    'orders.settlement = "confirmed"',
    "feed.max_jump = 0.2",
    'record.ticks_dir = "{folder}/ticks"',
]
BUYERS = ['position.side = "buy"; position.quantity = 600', 'position.side = "buy"; position.quantity = 900']


async def rough_market(stage, seed):
    """With jumps, wild quotes, an empty side, quiet spells, outages and commands."""
    draw, price, second = random.Random(seed), 120.0, 1.1003
    while (second := second + 0.491) < 450:
        await stage.until(second)
        price = round(price * math.exp(draw.gauss(0, 0.0008)) * (1.05 if draw.random() < 0.002 else 1), 2)
        stage.quote(price)
        await asyncio.sleep(0.05)
        match draw.choices(["", "wild", "alone", "quiet", "silent", "lost", "command"], [300, 1, 1, 1, 1, 1, 4])[0]:
            case "wild":
                stage.quote(price * 1.5)
            case "alone":
                stage.quote(price / 2, price)
            case "quiet":
                for _ in range(40):
                    await stage.until(second := second + 1)
                    stage.tell("on_quiet", stage.now_us(), True)
            case "silent":
                second += 45
            case "lost":
                stage.tell("on_feed_lost", Reconnect("gone"))
                second += 10
            case "command":
                stage.command(draw.choice(list(stage.positions)), draw.choice(["pause", "resume", "resume", "finish"]))


@pytest.mark.parametrize("seed", range(int(os.environ.get("OTA_SEEDS", 1000)) // 500))
def test_a_simulation_gives_the_same_orders_events_and_states_as_alone(tmp_path, monkeypatch, seed):
    texts = [f'{RELATIVE}horizon.length = "{(200, 300)[n % 2]}s"; {kind}' for n, kind in enumerate(KINDS)]
    texts += [f'horizon.length = "200s"; {buyer}' for buyer in BUYERS]
    # So that a quote confirms a jump. If a look at the clock did, the moment would depend on when the looks began.
    texts = [f'feed.confirm_after = "0.982s"; {text}' for text in texts]
    looks, on_quote = collections.Counter(), LiveRuntime.on_quote

    def counted(runtime, quote, now_us):
        looks[runtime._group is not None] += 1
        on_quote(runtime, quote, now_us)

    monkeypatch.setattr(LiveRuntime, "on_quote", counted)
    alone, group = (
        Stage(tmp_path / str(shared), texts, shared).play(lambda stage: rough_market(stage, seed))
        for shared in (False, True)
    )
    assert looks[True] < 0.6 * looks[False]
    for name in alone.positions:
        orders, others = ({order["id"]: order for order in stage.of(name, "orders")} for stage in (alone, group))
        assert list(orders) == list(others) != []
        for order, other in zip(orders.values(), others.values(), strict=True):
            context, other_context = order.pop("context"), other.pop("context")
            assert order == other
            assert float(context["recent_bid"]) == pytest.approx(float(other_context["recent_bid"]), rel=0.01)
        events, others = ([(e["event"], e["message"]) for e in stage.of(name, "events")] for stage in (alone, group))
        assert events == others
        one, other = (stage.positions[name].runtime.engine for stage in (alone, group))
        one.fold(), other.fold()
        assert one.bars.current_bars() == other.bars.current_bars()
        assert (one.state.last_us, one.state.learner) == (other.state.last_us, other.state.learner)


WAITING = [f'{FIXED}horizon.length = "20s"'] * 80  # more than one batch of commits


async def calm_market(stage, until, first=1.1):
    for step in range(round((until - first) * 2)):
        await stage.until(first + step / 2)
        stage.quote(101 + step % 3 / 10)


def test_at_a_common_deadline_every_order_is_sent_before_a_new_price_counts(tmp_path):
    seen = []

    async def script(stage):
        await calm_market(stage, 3)
        await calm_market(stage, 20, first=18.1)
        asyncio.get_running_loop().call_at(20, stage.quote, 102)
        stage.on_publish = lambda name, channel: seen.append(stage.positions[name].runtime.engine.state.last_price)
        await stage.until(21)

    stage = Stage(tmp_path, WAITING, shared=True).play(script)
    late = [(channel, body) for _, channel, body, time_us in stage.published if time_us >= EPOCH_US + 20 * SECOND]
    assert [(channel, body.get("reason")) for channel, body in late[:80]] == [("orders", "deadline")] * 80
    assert 102 not in seen[:80] and seen[-1] == 102
    assert all(body["limit_price"] and not body["late"] for _, body in late[:80])
    assert [body.get("event") for _, body in late].count("horizon_opened") == 80


def test_a_commit_that_fails_in_a_group_sends_nothing_and_stops_only_its_own_position(tmp_path):
    async def script(stage):
        await calm_market(stage, 3)
        await calm_market(stage, 20, first=18.1)
        for name in ("p1", "p79"):
            stage.positions[name].journal._db._db.set_authorizer(lambda _, what, *__: int(what == "COMMIT"))
        await stage.until(21)

    stage = Stage(tmp_path, WAITING, shared=True).play(script)
    assert set(stage.errors) == {"p1", "p79"}
    assert {name for name in stage.positions if len(stage.of(name, "orders")) != 1} == {"p1", "p79"}
    assert stage.of("p1", "orders") == [] and "horizon_closed" not in str(stage.of("p1", "events"))


def test_a_dozing_position_notices_a_silent_feed_in_time_and_its_state_keeps_its_pace(tmp_path):
    async def script(stage):
        await calm_market(stage, 61)
        await stage.until(200)

    stage = Stage(tmp_path, [f'{FIXED}market.stale_after = "30s"'] * 6, shared=True).play(script)
    for name in stage.positions:
        (stale,) = (event for event in stage.of(name, "events") if event["event"] == "feed_stale")
        assert "00:01:30.6" <= stale["time"][11:] < "00:01:31"
        assert len({state["price_time"] for state in stage.of(name, "state")}) >= 60 // 5


def first_orders(folder, text, script):
    """The first order of each of two positions, once alone and once in a group, as its time, price and recent bid."""
    stages = (Stage(folder / str(shared), [text] * 2, shared).play(script) for shared in (False, True))
    orders = (stage.of(name, "orders")[0] for stage in stages for name in stage.positions)
    return [(float(order["time"][17:-1]), order["price"], order["context"]["recent_bid"]) for order in orders]


def test_a_price_that_has_crept_far_while_a_position_dozed_is_no_jump_and_its_past_is_remembered(tmp_path):
    async def script(stage):
        await calm_market(stage, 3)
        for step in range(80):
            await stage.until(3 + step / 2)
            stage.quote(102 + step / 20)
        for price in (108, 110, 112, 114, 117):
            await asyncio.sleep(0.001)
            stage.quote(price)
        await asyncio.sleep(0.1)

    for second, price, recent in first_orders(tmp_path, FIXED + BLIND, script):
        assert (second, price) == (42.505, "117") and 103.8 <= float(recent) <= 104


def test_a_jump_that_nothing_contradicts_is_confirmed_in_time(tmp_path):
    async def script(stage):
        await calm_market(stage, 12)
        for _ in range(2):
            await asyncio.sleep(0.1)
            stage.quote(130)
        await stage.until(20)

    assert all(12.7 <= second <= 13 for second, _, _ in first_orders(tmp_path, FIXED + BLIND, script))


def test_a_price_that_the_venue_vouches_for_opens_a_horizon_for_a_dozer(tmp_path):
    async def script(stage):
        for second in range(1, 14):
            await stage.until(second)
            stage.quote(120) if second < 10 else stage.tell("on_quiet", stage.now_us(), True)

    orders = first_orders(tmp_path, f"{FIXED}{BLIND}horizon.start = 2026-01-05T00:00:10Z", script)
    assert [order[:2] for order in orders] == [(10, "120")] * 4


def test_without_threads_the_orders_are_still_stored_before_they_are_sent(tmp_path, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    async def script(stage):
        await calm_market(stage, 3)
        await stage.until(21)

    monkeypatch.setattr(ThreadPoolExecutor, "submit", refuse)
    stage = Stage(tmp_path, WAITING[:3], shared=True).play(script)
    assert [len(stage.of(name, "orders")) for name in stage.positions] == [1, 1, 1] and not stage.errors


@pytest.mark.parametrize("method", ["watch", "on_stretch"])
def test_a_fault_in_dozing_or_waking_stops_only_its_own_position(tmp_path, method):
    def fail(*_):
        raise JournalError("a fault")

    async def script(stage):
        await calm_market(stage, 3)
        stage.quote(101)
        setattr(stage.positions["p0"].runtime._engine, method, fail)
        for price in (200, 101, 103):  # the jump wakes them all
            await asyncio.sleep(0.001)
            stage.quote(price)
        await stage.until(4)

    stage = Stage(tmp_path, [FIXED] * 3, shared=True).play(script)
    assert set(stage.errors) == {"p0"} and stage.positions["p2"].runtime.engine.state.last_price == 103


@pytest.mark.parametrize(("side", "best"), [("", 103), ('position.side = "buy"; position.quantity = 600', 1 / 147)])
def test_a_new_best_price_is_stored_within_a_second_though_checkpoints_are_far_apart(tmp_path, side, best):
    prices, stored = (149, 148, 147) if side else (101, 102, 103), []

    async def script(stage):
        for step, price in enumerate([prices[0]] * 20 + [prices[1], prices[2]] + [prices[0]] * 3):
            await stage.until(1 + step / 2)
            stage.quote(price, price)
        for position in stage.positions.values():
            with closing(SqliteJournal(position.config.agent.journal_path, read_only=True)) as journal:
                stored.append(journal.state.horizon.seen.high)

    Stage(tmp_path, [FIXED + BLIND + side] * 6, shared=True).play(script)
    assert stored == [best] * 6
