"""max_order and min_gap in the engine. The driver's horizons last 100 s, and their bounds are 100 and 150."""

import itertools
import random
from decimal import Decimal

import pytest

from agent.core.errors import InputError
from agent.core.opener import first_misfit
from agent.core.plan import promise
from agent.core.rate import MAX_ORDERS, Rate
from agent.core.schedule import make_schedule
from agent.core.times import MINUTE, SECOND, WEEK
from tests.support import config
from tests.support.engine import BLIND, BUYING, CONFIRMED, FIXED, SHORT, SINGLE, Driver

FIVE_PARTS = 'orders.max_order = 0.2; orders.min_gap = "2s"; '  # a turn is then planned as 4 s
STRATEGIES = ["one-way", "one-max", "guarded"]


def timeline(agent):
    return [(order.time_us / SECOND, str(order.quantity.normalize()), order.reason) for order in agent.orders]


def run_clock(agent, until_s):
    while agent.engine.due_us <= until_s * SECOND:
        agent.take(agent.engine.on_clock(agent.engine.due_us))


def whole(agent, prices):
    """One horizon, with the clock read whenever the engine asks for that."""
    agent.ticks(*((100 * index / len(prices), price) for index, price in enumerate(prices)))
    run_clock(agent, 100)
    return agent.results[-1]


def test_the_compulsory_conversion_begins_early_and_needs_no_tick():
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 101))
    run_clock(agent, 100)
    assert timeline(agent) == [(second, "0.2", "deadline") for second in (72, 80, 84, 88, 92)]
    assert [(order.late, order.stale) for order in agent.orders] == [(False, True)] * 5
    (result,) = agent.results
    assert (result.outcome, result.converted, result.interrupted) == ("converted", 1, False)


def test_a_compulsory_order_has_a_limit_while_prices_come():
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 101), (71, 103), (73, 104))
    assert [(order.price, order.stale) for order in agent.orders] == [(103, False)]


@pytest.mark.parametrize("failing", [{1, 2, 3}, {5, 6}, {2, 4, 7}])
def test_there_is_room_for_orders_that_fail(failing):
    agent = Driver(FIVE_PARTS + CONFIRMED)
    agent.ticks((0, 101))
    while not agent.results:
        now_s = agent.engine.due_us / SECOND
        for order in agent.clock(now_s):
            agent.report(order, now_s + 0.5, 0 if order.sequence in failing else None)
    assert len(agent.orders) == 8 - (failing == {5, 6}) and agent.orders[-1].time_us < 100 * SECOND
    assert agent.results[0].outcome == "converted"


def test_orders_that_await_their_reports_still_count_as_work_to_do():
    agent = Driver(FIVE_PARTS + CONFIRMED)
    agent.ticks((0, 150), (2, 150), (3, 101))
    run_clock(agent, 72)
    assert timeline(agent)[2:] == [(72, "0.2", "deadline")]


def test_a_failure_that_is_reported_after_the_next_turn_is_made_up_for_at_once():
    agent = Driver(FIVE_PARTS + CONFIRMED)
    for order in [order for second in (0, 2, 4, 6, 8) for order in agent.ticks((second, 150))][:4]:
        agent.report(order, 9)
    agent.clock(90)
    (again,) = agent.report(agent.orders[4], 95, 0)
    assert (again.time_us, again.reason, again.late) == (95 * SECOND, "deadline", False)


def test_the_rule_sells_into_a_peak_only_while_it_lasts():
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 101), (10, 150), (11, 150), (12, 150), (13, 150), (14, 101), (20, 101))
    assert timeline(agent) == [(10, "0.2", "threshold"), (12, "0.2", "threshold")]


def test_a_price_outside_the_bounds_is_noticed_during_the_gap():
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 149), (1, 151))
    assert len(agent.orders) == 1 and len(agent.events("bounds_left")) == 1


def test_a_pace_that_was_cut_down_is_asked_again_at_the_next_turn():
    long = FIXED + BLIND + 'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "7d"; '
    agent = Driver('strategy.name = "guarded"; strategy.pace = "mqtt"; strategy.distrust = 0; ' + FIVE_PARTS, long)
    agent.ticks((0, 101))
    agent.engine.tell_pace(0.5)
    agent.ticks(*((second, 101) for second in range(1, 10)))
    assert timeline(agent) == [(1, "0.2", "pace"), (3, "0.2", "pace"), (5, "0.1", "pace")]


def test_a_small_order_does_not_waste_a_compulsory_turn():
    early, late = Driver(FIVE_PARTS), Driver(FIVE_PARTS)
    early.ticks((0, 101), (70, 116.5))
    late.ticks((0, 101), (70.5, 116.5))
    assert early.orders[0].quantity < late.orders[0].quantity == Decimal("0.2")


def test_the_gap_holds_across_a_restart_and_into_the_next_horizon():
    agent = Driver('orders.min_gap = "10s"; ' + CONFIRMED)
    agent.ticks((0, 101))
    run_clock(agent, 95)
    agent.report(agent.orders[0], 96, 0)
    agent.restart()
    agent.ticks((101, 150), (105, 150), (106, 150))
    assert timeline(agent) == [(76, "1", "deadline"), (96, "1", "deadline"), (106, "1", "threshold")]


def test_a_pause_holds_the_compulsory_orders_and_the_rest_goes_late_at_the_rate():
    agent = Driver(FIVE_PARTS + SINGLE)
    agent.ticks((0, 101))
    agent.engine.pause()
    run_clock(agent, 95)
    agent.command("resume", 95)
    run_clock(agent, 200)
    assert [(order.time_us / SECOND, order.late) for order in agent.orders] == [
        (95, False),
        (97, False),
        (99, False),
        (101, True),
        (103, True),
    ]
    assert agent.results[0].outcome == "converted" and agent.engine.done


def test_finish_goes_at_the_rate_is_not_late_and_voids_the_guarantee():
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 101))
    agent.command("finish", 10)
    run_clock(agent, 50)
    assert timeline(agent) == [(second, "0.2", "finish") for second in (10, 12, 14, 16, 18)]
    assert not any(order.late for order in agent.orders) and agent.results[0].interrupted


def test_max_order_alone_spaces_the_parts_and_one_that_holds_nothing_back_changes_nothing():
    agent, roomy, free = Driver("orders.max_order = 0.25"), Driver("orders.max_order = 1"), Driver()
    for each in (agent, roomy, free):
        whole(each, [101, 130, 110])
    times = [order.time_us for order in agent.orders]
    assert max(order.quantity for order in agent.orders) == Decimal("0.25") and max(times) < 100 * SECOND
    assert min(later - earlier for earlier, later in itertools.pairwise(times)) >= SECOND
    assert roomy.outputs == free.outputs


def test_no_order_leaves_a_rest_that_is_too_small_to_order():
    agent = Driver("position.quantity = 1.01; position.min_order = 0.05; " + FIVE_PARTS)
    whole(agent, [101])
    assert [quantity for _, quantity, _ in timeline(agent)] == ["0.2", "0.2", "0.2", "0.2", "0.16", "0.05"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "10m"; horizon.length = "8h"',
            "25 BTC needs 50 orders of at most 0.5, 10m apart. That takes 500m, and the horizon has only 8h",
        ),
        ('orders.min_gap = "8d"', "needs 1 order "),
        ("orders.max_order = 0.000001", f"at most {MAX_ORDERS:,}"),
        ("orders.max_order = 0.1; position.min_order = 0.2", "under the smallest order"),
        ("orders.max_order = 0.1; market.min_quantity = 0.2", "under the smallest order"),
        ("orders.max_order = 0", "max_order must be"),
    ],
)
def test_a_position_that_cannot_fit_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        config(text)


def test_a_first_horizon_with_too_little_time_left_is_named():
    terms = config(SHORT + FIVE_PARTS).terms
    schedule = make_schedule(terms.horizon, 0)
    assert first_misfit(terms, schedule, 0, 190 * SECOND) is None
    problem = first_misfit(terms, schedule, 0, 191 * SECOND)
    assert "only 9s left" in problem and "start = 1970-01-01T00:03:20Z" in problem


@pytest.mark.parametrize(("second", "words"), [(80, "begins at once"), (95, "may end after the deadline")])
def test_a_horizon_that_opens_late_says_so_and_hurries(second, words):
    agent = Driver(FIVE_PARTS)
    (order,) = agent.ticks((second, 101))
    assert (order.time_us, order.stale) == (second * SECOND, False) and words in agent.events("warning")[0].message


def test_a_comfortable_position_has_all_its_room():
    for turns in range(3, 200):
        rate, length_us = Rate.of(10**6, 10, MINUTE, WEEK), turns * (MINUTE + 2 * SECOND)
        lots = rate.comfortable_lots(length_us)
        assert rate.lead_us(lots) <= length_us < rate.lead_us(lots + 20)


def test_only_what_the_bounds_ensure_is_promised_of_the_best_price():
    agent, free = Driver(FIVE_PARTS), Driver()
    plan, unlimited = whole(agent, [101]).plan, whole(free, [101]).plan
    assert (plan.guarantee, plan.guarantee_if_right, plan.robustness, plan.consistency) == (2 / 3, 2 / 3, 1.5, 1.5)
    assert plan.lasting.guarantee == unlimited.guarantee > 0.8
    assert (
        "66.6% of the week's best price, and 86.2% if you count only prices that last for 6 chances to order "
        "(about 12s) before the final 30s"
    ) in promise(plan, WEEK, buying=False)


def test_a_peak_in_the_gap_leaves_little_more_than_the_bounds_ensure():
    """So no better promise could be made."""
    agent = Driver(FIVE_PARTS)
    agent.ticks((0, 100), (10, 116.5), (11, 150), (11.5, 100))
    run_clock(agent, 100)
    (result,) = agent.results
    assert result.in_bounds and 2 / 3 <= 1 / result.ratio < 2 / 3 + 0.01


def hostile_values(draw):
    """A value for each second: plateaus, creeps and spikes, with falls to the worst bound between and after them."""
    values, level = [], draw.uniform(100, 150)
    while len(values) < 100:
        kind, seconds = draw.choice(["plateau", "creep", "spike", "fall"]), draw.randint(1, 25)
        level = {"plateau": draw.uniform(100, 150), "creep": level, "spike": draw.uniform(140, 150), "fall": 100}[kind]
        step = draw.uniform(0, 3) * (kind == "creep")
        values += [min(150, level + step * second) for second in range(1 if kind == "spike" else seconds)]
    end = draw.randint(20, 100)
    return values[:end] + [100] * (100 - end)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("buying", [False, True])
def test_both_promises_hold_on_hostile_paths(strategy, buying):
    draw, tightest = random.Random(f"{strategy} {buying}"), 2.0
    for _ in range(80):
        quantity = 600 if buying else 1
        largest = quantity * Decimal(draw.choice(["0.15", "0.2", "0.35", "1"]))
        agent = Driver(
            f'{BUYING * buying}strategy.name = "{strategy}"; strategy.distrust = {draw.choice([0.3, 0.9, 1])}; '
            f'prediction.method = "fixed"; prediction.value = {draw.randint(100, 150)}; '
            f'orders.max_order = {largest}; orders.min_gap = "2s"',
            FIXED + SHORT,
        )
        values = hostile_values(draw)
        result = whole(agent, [15_000 / value for value in values] if buying else values)
        obtained, lasting = max(values) / result.ratio, result.plan.lasting
        assert result.in_bounds and not result.interrupted and result.converted == quantity
        assert obtained >= result.plan.guarantee * max(values) * (1 - 1e-9)

        seconds, last = 2 * lasting.turns, 100 - lasting.lead_us // SECOND
        best_lasting = max(min(values[start : start + seconds]) for start in range(last - seconds + 1))
        tightest = min(tightest, obtained / best_lasting / lasting.guarantee)

        times = [order.time_us for order in agent.orders]
        assert all(later - earlier >= 2 * SECOND for earlier, later in itertools.pairwise(times))
        assert max(order.quantity for order in agent.orders) <= largest and times[-1] < 100 * SECOND
    assert 1 - 1e-9 <= tightest < 1.15


@pytest.mark.parametrize(("length", "turn_s"), [("7d", 10), ("1h", 10), ("20m", 1200 / 244), ("5m", 2)])
def test_a_short_gap_is_planned_at_the_pace_of_a_slow_exchange_where_there_is_time(length, turn_s):
    terms = config(
        f'position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "1s"; horizon.length = "{length}"'
    )
    assert terms.rate(terms.horizon.shortest_us).lead_us(terms.lots) / SECOND == pytest.approx(61 * turn_s)


@pytest.mark.parametrize("settlement", [CONFIRMED, ""])
def test_a_deadline_that_passes_with_orders_unreported_is_said_at_once_and_in_the_result(settlement):
    agent = Driver(FIVE_PARTS + settlement, live=True)
    agent.executor(0)
    agent.ticks((0, 101))
    run_clock(agent, 99)
    for order in agent.orders[:3]:
        agent.report(order, 99)
    agent.clock(100)
    assert "0.4 BTC not known to be converted" in agent.events("warning")[0].message
    for order in agent.orders[3:]:
        agent.report(order, 130)
    assert "settled 30s after its deadline" in agent.events("horizon_closed")[0].message
    assert agent.results[0].interrupted


def test_a_deadline_that_was_kept_causes_no_warning():
    agent = Driver(FIVE_PARTS)
    whole(agent, [101])
    assert not agent.events("warning") and "after its deadline" not in agent.events("horizon_closed")[0].message


@pytest.mark.parametrize("cause", ["missed order", "backlog", None])
def test_a_turn_that_is_lost_voids_the_promise_for_a_price_that_lasts(cause):
    agent = Driver(FIVE_PARTS + CONFIRMED)
    (order,) = agent.ticks((0, 140))
    agent.engine.note_backlog(cause == "backlog", SECOND)
    agent.report(order, 1, 0 if cause == "missed order" else None)
    assert agent.state.horizon.guarantee_holds == (cause is None)


@pytest.mark.parametrize(("second", "has_time"), [(58, True), (59, False)])
def test_nothing_is_promised_of_a_price_that_lasts_if_none_can(second, has_time):
    agent = Driver(FIVE_PARTS)
    agent.ticks((second, 101))
    plan = agent.state.horizon.plan
    assert (plan.lasting.guarantee > plan.guarantee) == has_time == ("that last" in promise(plan, WEEK, buying=False))


def test_no_horizon_opens_under_a_max_order_that_the_market_would_refuse():
    """An open horizon would keep that limit, so its owner could not mend it."""
    agent = Driver(FIVE_PARTS + "market.min_notional = 25")
    agent.ticks((0, 101), (1, 102), (2, 101))
    (warning,) = agent.outputs
    assert "max_order" in warning.message and agent.engine.hindrance == "max_order is under the smallest order"
    agent.restart("orders.max_order = 0.5; market.min_notional = 25")
    agent.ticks((3, 101))
    assert agent.state.horizon and agent.engine.hindrance is None
