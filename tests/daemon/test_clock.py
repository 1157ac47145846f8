import asyncio
import json

import pytest

from agent.core.times import HOUR, SECOND, parse_time
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside
from tests.support.simulation import Life, VirtualLoop, World


class Machine:
    def __init__(self):
        self.steady, self.offset = 0, 100 * HOUR
        self.clock = SystemClock(lambda: self.steady + self.offset, lambda: self.steady)

    def shows_hour(self):
        return round(self.clock.now_us() / HOUR)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("right", [True, False])
def test_the_exchange_decides_whether_a_step_is_followed(step, right):
    machine = Machine()
    machine.clock.witness(100 * HOUR)
    machine.offset += step * HOUR
    assert machine.shows_hour() == 100
    machine.clock.witness((100 + step * right) * HOUR)
    machine.steady += 60 * SECOND
    assert machine.shows_hour() == 100 + step * right


@pytest.mark.parametrize(("step", "shown"), [(1, 101), (-1, 100)])
def test_without_a_referee_the_earlier_deadline_wins(step, shown):
    machine = Machine()
    machine.offset += step * HOUR
    assert machine.shows_hour() == shown


def test_the_deadline_order_is_published_within_a_second_with_the_feed_dead(tmp_path):
    world = World(0, tmp_path, 'prediction.method = "none"')
    world.faulty = False

    async def scenario():
        async with alongside(world.agent(Life(world))):
            await asyncio.sleep(3)
            world.quoting, before = False, len(world.published["orders"])
            deadline_us = world.position.runtime.engine.state.horizon.end_us
            await asyncio.sleep((deadline_us - world.now_us()) / SECOND - 0.001)
            assert len(world.published["orders"]) == before
            await asyncio.sleep(1)
            (order,) = map(json.loads, world.published["orders"][before:])
            assert (order["reason"], order["late"], parse_time(order["time"])) == ("deadline", False, deadline_us)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(scenario())


def test_waking_from_suspension_converts_at_once_and_sells_no_heap(tmp_path):
    """The loop's timers stand still in a suspension, while the clock goes on."""
    world = World(0, tmp_path, 'prediction.method = "none"')
    world.faulty = False

    async def scenario():
        async with alongside(world.agent(Life(world))):
            await asyncio.sleep(3)
            world.quoting, awake = False, world.now_us
            world.now_us = lambda: awake() + HOUR
            await asyncio.sleep(0.3)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(scenario())
    orders = [json.loads(payload) for payload in world.published["orders"]]
    assert (orders[-1]["reason"], orders[-1]["late"], orders[-1]["limit_price"]) == ("deadline", True, None)
    assert len({order["horizon_start"] for order in orders}) == 1
    assert any(b"239 horizons" in event for event in world.published["events"])
