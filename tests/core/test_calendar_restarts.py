"""What the engine does with a calendar over gaps, restarts and changes of the config."""

from agent.core.times import DAY, HOUR, SECOND
from tests.support.engine import BLIND, CONFIRMED, FIXED, Driver

BASE = f'{FIXED}{BLIND}horizon.start = 1970-01-01T00:00:00Z; horizon.every = "day"; '


def test_the_next_start_leaves_out_the_windows_that_were_missed():
    engine = Driver('horizon.window = "2h"', BASE).engine
    assert [engine.upcoming_start_us(hour * HOUR) // HOUR for hour in (1, 23, 25, 49)] == [22, 22, 46, 70]


def test_there_is_no_next_start_after_a_single_horizon():
    agent = Driver("horizon.repeat = false", BASE)
    agent.ticks((1, 101))
    assert agent.engine.upcoming_start_us(HOUR) is None


def test_a_deadline_that_has_moved_earlier_does_not_cost_the_next_horizon():
    agent = Driver("", BASE)
    agent.ticks((1, 101))
    agent.clock(86_400)
    agent.restart('horizon.at = "20:00"')
    agent.ticks((86_401, 101))
    assert (agent.state.horizon.start_us, agent.state.horizon.end_us) == (DAY, DAY + 20 * HOUR)


def test_a_single_window_that_was_used_is_not_converted_again_when_its_deadline_moves():
    text = 'horizon.repeat = false; horizon.window = "2h"; horizon.at = '
    agent = Driver(text + '"12:00"', BASE)
    agent.ticks((11 * 3600, 101))
    agent.clock(12 * 3600)
    agent.restart(text + '"20:00"')
    assert agent.ticks((19 * 3600, 150)) == [] and agent.engine.done


def test_the_rest_of_a_short_first_horizon_is_pursued_for_a_whole_one():
    agent = Driver(CONFIRMED + 'horizon.at = "01:00"', BASE)
    agent.ticks((1, 101))
    agent.clock(3600)
    assert agent.engine.give_up_us(agent.state.settling[0]) == HOUR + DAY


def test_a_rest_is_pursued_for_as_long_as_the_limits_on_the_rate_need():
    agent = Driver(CONFIRMED + 'orders.max_order = 0.1; orders.min_gap = "9s"')
    agent.ticks((0, 101))
    agent.clock(100)
    assert agent.engine.give_up_us(agent.state.settling[0]) == (100 + 13 * 11) * SECOND
