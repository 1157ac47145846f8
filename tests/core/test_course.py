"""The course of horizons: opening, skipping, restarting, pacing and learning."""

import pytest

from agent.core import schedule
from agent.core.ticks import Ticks
from agent.core.times import SECOND
from agent.core.trigger import MAX_PENDING
from tests.support.engine import BLIND, BUYING, CONFIRMED, FIXED, SHORT, SINGLE, Driver

GUARDED = 'strategy.name = "guarded"; strategy.distrust = 0; '
TOLD = GUARDED + 'strategy.pace = "mqtt"; '
PREDICTED = 'prediction.method = "fixed"; prediction.value = 125; '


class Watching:
    """A pace that notes what it is shown."""

    def __init__(self):
        self.views = []

    def target(self, view):
        self.views.append(view)
        return 0


def test_without_a_start_the_schedule_begins_at_the_first_tick():
    agent = Driver('horizon.length = "100s"', FIXED + BLIND)
    engine = agent.engine
    assert (engine.next_start_us, engine.length_us, engine.start_of(7), engine.done) == (None, 0, 0, False)
    agent.ticks((30, 101))
    assert (engine.next_start_us, engine.length_us) == (130 * SECOND, 100 * SECOND)
    assert engine.start_of(250 * SECOND) == 230 * SECOND and agent.events("horizon_opened")[0].time_us == 30 * SECOND
    agent.restart()
    assert agent.engine.begin(77 * SECOND) is agent.engine.tape and agent.engine.next_start_us == 130 * SECOND


def test_nothing_opens_before_the_start():
    agent = Driver()
    assert agent.ticks((-1, 150)) == [] and len(agent.ticks((0, 150))) == 1


def test_horizons_that_are_passed_over_neither_open_nor_count_as_skipped():
    agent = Driver()
    agent.engine.pass_over(150 * SECOND)
    agent.engine.pass_over(50 * SECOND)
    assert agent.ticks((199, 150)) == [] and len(agent.ticks((200, 150))) == 1 and agent.state.skipped == 0


def test_passing_over_up_to_the_start_leaves_the_first_horizon():
    agent = Driver(last_horizon=True)
    agent.engine.pass_over(0)
    assert agent.engine.next_start_us == 0


def test_the_last_horizon_under_old_terms_leaves_its_rest_to_the_new_ones():
    agent = Driver(CONFIRMED)
    agent.ticks((0, 101))
    agent.restart(last_horizon=True)
    assert not agent.engine.done
    assert [order.horizon_start_us for order in agent.ticks((100, 150), (101, 150))] == [0] and agent.engine.done


def test_each_skipped_horizon_is_reported_once_as_soon_as_it_is_over():
    agent = Driver()
    agent.clock(99)
    agent.clock(100)
    agent.clock(150)
    agent.ticks((420, 101))
    told = [
        (event.time_us / SECOND, event.message.split(" skipped")[0].replace("1 Jan 1970 00:", ""))
        for event in agent.events("horizons_skipped")
    ]
    assert told == [(100, "The horizon of 01:40 UTC was"), (420, "The 3 horizons of 03:20 UTC to 06:40 UTC were")]
    assert agent.state.skipped == 4


def test_a_schedule_with_gaps_skips_a_horizon_from_its_deadline_on(monkeypatch):
    class FirstHalves(schedule.Repeating):
        count_between = schedule.Schedule.count_between

        def end_of(self, start_us):
            return start_us + 50 * SECOND

        def next_start(self, time_us):
            return self.start_of(time_us - 1) + 100 * SECOND

        def period_of(self, time_us):
            return self.start_of(time_us), self.start_of(time_us) + 100 * SECOND

    monkeypatch.setattr(schedule, "KINDS", [FirstHalves])
    agent = Driver()
    assert agent.ticks((50, 150), (60, 150)) == []
    assert (agent.state.skipped, agent.state.skipped_until_us) == (1, 50 * SECOND)


def test_a_single_horizon_whose_first_price_comes_at_its_deadline_converts_at_that_price():
    agent = Driver(SINGLE)
    assert agent.clock(100) == agent.events("horizons_skipped") == []
    (order,) = agent.ticks((100, 90))
    assert (order.price, order.time_us, order.stale, order.late) == (90, 100 * SECOND, False, True)
    assert [event.time_us for event in agent.events("bounds_left")] == [100 * SECOND] and agent.engine.done


@pytest.mark.parametrize(("side", "bad", "good"), [("", 99.99, 150.01), (BUYING, 150.01, 99.99)])
@pytest.mark.parametrize("paused", [False, True])
def test_leaving_either_bound_is_told_once_even_while_nothing_may_be_ordered(side, bad, good, paused):
    agent = Driver(side)
    agent.ticks((0, 125))
    if paused:
        agent.engine.pause()
    agent.ticks((1, 100), (2, 150), (3, bad), (4, bad), (5, good), (6, good))
    first, second = agent.events("bounds_left")
    assert (first.time_us, second.time_us) == (3 * SECOND, 5 * SECOND) and str(bad) in first.message


@pytest.mark.parametrize(("side", "price"), [("", 101), (BUYING, 149)])
def test_the_trigger_of_a_rule_that_converts_at_once_is_the_geometric_mean_of_the_bounds(side, price):
    agent = Driver(side + 'strategy.name = "one-max"')
    agent.ticks((0, price))
    assert agent.engine.trigger == pytest.approx((100 * 150) ** 0.5)
    (order,) = agent.ticks((1, 122.5 if price == 101 else 122.4))
    assert (order.reason, order.time_us, agent.engine.trigger) == ("threshold", SECOND, None)


def test_the_smallest_order_is_still_given_when_it_is_all_that_is_left():
    agent = Driver("position.min_order = 1")
    assert [order.quantity for order in agent.ticks((0, 101), (1, 150))] == [1]


def test_after_a_miss_the_rule_waits_exactly_until_the_retry():
    agent = Driver(CONFIRMED)
    agent.report(agent.ticks((0, 150))[0], 1, 0)
    assert agent.ticks((2.999, 150)) == [] and len(agent.ticks((3, 150))) == 1


def test_one_horizons_retry_does_not_end_anothers_wait():
    agent = Driver(CONFIRMED)
    agent.report(agent.deadline_order(), 100, 0)
    agent.report(agent.ticks((101, 150))[0], 101, 0)
    assert [order.horizon_start_us for order in agent.ticks((102.5, 150))] == [0]


@pytest.mark.parametrize("strategy", ['strategy.name = "one-way"; ', 'strategy.name = "guarded"; '])
@pytest.mark.parametrize("side", ["", BUYING])
def test_neither_restarts_nor_single_ticks_change_any_order(strategy, side):
    ticks = list(zip(range(0, 100, 10), [125, 128, 122, 133, 117, 126, 140, 110, 112, 145], strict=True))
    steady, restarted, single = (Driver(strategy + side + PREDICTED, FIXED + SHORT) for _ in range(3))
    steady.ticks(*ticks)
    for second, price in ticks:
        restarted.restart()
        restarted.ticks((second, price))
        single.take(single.engine.on_tick(second * SECOND, price))
        assert (single.state.last_us, single.state.last_price) == (second * SECOND, price)
    assert steady.orders == restarted.orders == single.orders and len(steady.orders) > 1


def test_a_long_run_of_quiet_ticks_is_folded_without_being_asked():
    agent = Driver()
    agent.ticks((0, 101))
    agent.engine.on_ticks(Ticks.of((time_us, 102) for time_us in range(1, MAX_PENDING)))
    assert agent.state.horizon.seen.last_us == MAX_PENDING - 1


def test_past_prices_feed_the_forecast_and_only_new_bars_are_to_be_stored():
    agent = Driver('prediction.method = "previous-max"', FIXED + SHORT)
    agent.engine.warm(Ticks.of([(-60 * SECOND, 145), (-30 * SECOND, 120)]), saved_until_us=-40 * SECOND)
    assert [bar.close for bar in agent.engine.bars.take_bars()] == [120] and agent.state.horizon is None
    assert agent.path([101]).plan.prediction == 145


def test_an_outside_prediction_serves_the_horizon_that_it_names():
    agent = Driver('prediction.method = "mqtt"', FIXED + SHORT)
    agent.engine.tell_prediction(100 * SECOND, 133)
    agent.ticks((0, 101), (100, 101), (200, 101), (300, 101))
    assert [result.plan.prediction for result in agent.results] == [None, 133, None]


@pytest.mark.parametrize(
    ("text", "rounds"),
    [
        (PREDICTED + 'strategy.distrust = "learn"', 1),
        (BLIND + 'strategy.distrust = "learn"; strategy.name = "guarded"', 1),
        (BLIND + 'strategy.distrust = "learn"', 0),  # without a prediction, every distrust would have done the same
        (PREDICTED, 0),
    ],
)
def test_the_learner_is_taught_only_where_distrust_made_a_difference(text, rounds):
    agent = Driver(text, FIXED + SHORT)
    agent.path([110, 125, 105])
    assert agent.state.learner.rounds == rounds


def test_a_pace_is_followed_from_the_first_tick():
    agent = Driver(GUARDED + 'strategy.pace = "twap"')
    orders = agent.ticks((25, 110), (25.1, 110), (50, 111))
    assert [(order.time_us / SECOND, order.price, order.reason) for order in orders] == [
        (25, 110, "pace"),
        (50, 111, "pace"),
    ]
    assert [float(order.cumulative_quantity) for order in orders] == [0.25, 0.5]


def test_a_paces_order_awaits_the_executors_report_like_any_other():
    agent = Driver(GUARDED + 'strategy.pace = "twap"', live=True)
    agent.executor(0)
    agent.ticks((25, 110))
    assert agent.state.horizon.expecting == [1]


def test_an_outside_pace_is_acted_on_at_the_next_tick():
    agent = Driver(TOLD)
    agent.engine.tell_pace(0.9)  # no horizon is open, so this is for none
    assert agent.ticks((0, 110)) == []
    agent.engine.tell_pace(0.25)
    assert [(order.quantity, order.reason) for order in agent.ticks((0.001, 110))] == [(0.25, "pace")]


@pytest.mark.parametrize("share", [0.1, 1])
def test_where_the_rule_demands_as_much_as_the_pace_there_is_one_order(share):
    agent = Driver(TOLD)
    agent.ticks((0, 110))
    agent.engine.tell_pace(share)
    assert [(order.quantity, order.reason) for order in agent.ticks((1, 150))] == [(1, "threshold")]


def test_where_the_pace_asks_for_more_than_the_rule_there_is_one_order():
    rule_alone, agent = (Driver('strategy.name = "guarded"; strategy.pace = "mqtt"') for _ in range(2))
    (demanded,) = rule_alone.ticks((0, 101), (1, 140))
    agent.ticks((0, 101))
    agent.engine.tell_pace(1)
    (order,) = agent.ticks((1, 140))
    assert order.reason == "pace" and order.quantity > demanded.quantity


@pytest.mark.parametrize(
    ("side", "prices"), [("", [105, 110, 102, 103, 112, 101]), (BUYING, [145, 140, 148, 147, 138, 149])]
)
def test_a_pace_is_shown_the_best_price_of_its_own_horizon_even_between_its_looks(side, prices):
    pace = Watching()
    agent = Driver(GUARDED + side, pace=pace)
    agent.ticks(*zip((0, 0.1, 10), prices[:3], strict=True))
    agent.restart()
    agent.ticks(*zip((20, 30, 100), prices[3:], strict=True))
    shown = [1 / view.best if side else view.best for view in pace.views]
    assert shown == pytest.approx([prices[index] for index in (0, 1, 1, 4, 5)])


def test_a_pace_that_fails_is_reported_once_and_stops_nothing():
    pace = Watching()
    pace.views = None
    agent = Driver(GUARDED, pace=pace)
    assert [order.quantity for order in agent.ticks((1, 101), (10, 101), (20, 150))] == [1]
    (warning,) = agent.events("warning")
    assert warning.time_us == SECOND and "AttributeError" in warning.message


def test_a_retry_that_has_been_made_is_not_made_again_after_a_restart():
    agent = Driver(CONFIRMED)
    agent.report(agent.ticks((0, 150))[0], 1, 0)
    (retry,) = agent.ticks((3, 150))
    agent.clock(100)
    agent.restart()
    assert agent.ticks((101, 101)) == [] and agent.state.settling[0].awaited == {2: retry}
    agent.report(retry, 101, 0)
    agent.restart()
    assert len(agent.clock(110)) == 1


def test_a_wait_that_has_run_out_is_not_stored():
    agent = Driver(CONFIRMED)
    agent.report(agent.ticks((0, 150))[0], 1, 0)
    agent.clock(3)
    agent.restart()
    assert agent.state.horizon.retry_us is None and len(agent.ticks((4, 150))) == 1
