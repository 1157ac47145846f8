"""What an engine offers in the book, when it cancels, and when it crosses."""

from decimal import Decimal
from itertools import pairwise

import pytest

from agent.core.times import HOUR, SECOND, WEEK
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import encode
from agent.mqtt.topics import Topics
from tests.support import config
from tests.support.engine import BLIND, CONFIRMED, FIXED, Driver
from tests.support.resting import GUARDED, RESTING, RestingDriver, Told

QUIET = 105  # the guard demands nothing at this price, and no rung is near
SMALL = 'market.min_quantity = "0.1"; '


def opened(text=GUARDED, share=0.0, **options):
    """An agent just after its opening window, with nothing converted."""
    agent = RestingDriver(text, pace=(pace := Told()), **options)
    agent.move(0, QUIET)
    assert agent.stay(100, QUIET) == []
    pace.share = share
    return agent


def with_a_slice(text=GUARDED, **options):
    agent = opened(text, 0.03, **options)
    (order,) = agent.move(105, QUIET)
    return agent, order


def test_a_slice_rests_at_the_best_offer_and_crosses_when_its_time_is_up():
    agent, order = with_a_slice()
    assert (order.quantity, order.price, order.rests_until_us) == (Decimal("0.03"), Decimal("105.0105"), 165 * SECOND)
    agent.visit("0.5")
    assert agent.stay(160, QUIET) == []
    (crossing,) = agent.move(165, QUIET)
    assert (crossing.quantity, crossing.price, crossing.rests_until_us) == (Decimal("0.015"), 105, None)


def test_a_purchase_rests_at_the_bid():
    agent = RestingDriver(GUARDED + 'position.side = "buy"; position.quantity = 1000', spread=1.001, pace=Told(0.03))
    (order,) = agent.move(0, 1 / 140.14)
    assert (order.quantity, order.price, order.rests_until_us) == (30, 140, 60 * SECOND)


def test_a_slice_follows_a_falling_price_but_no_oftener_than_its_turn_and_not_for_ever():
    agent, _ = with_a_slice()
    for second in range(106, 170):
        agent.move(second, QUIET - second / 1000)
    assert [order.time_us // SECOND for order in agent.orders] == [105, 115, 125, 135, 145, 155, 165]
    assert (agent.crossed, agent.given) == (agent.orders[-1:], Decimal("0.03"))


def test_an_amount_is_not_ordered_again_before_its_report():
    agent, _ = with_a_slice(answers=False)
    assert (agent.stay(400, 104), len(agent.cancels)) == ([], 1)
    agent.visit("0.6")
    assert [order.quantity for order in agent.end()] == [Decimal("0.012")]


def test_an_order_that_the_price_has_gone_through_is_asked_after_at_once():
    agent, _ = with_a_slice(answers=False)
    agent.move(106, 105.02)
    assert agent.cancels == []
    agent.move(107, 105.04)
    assert (len(agent.cancels), agent.state.horizon.resting.is_passed) == (1, True)


def test_what_the_guard_compels_crosses_without_waiting_for_a_cancel():
    agent, _ = with_a_slice(answers=False)
    (crossing,) = agent.move(106, 140)
    assert (crossing.reason, crossing.rests_until_us, len(agent.cancels)) == ("threshold", None, 1)
    assert crossing.quantity > Decimal("0.3")


def test_a_rung_rests_above_the_market_once_the_price_is_near_and_the_next_follows_its_fill():
    agent = opened()
    gamma = agent.state.horizon.plan.robustness
    assert agent.move(101, 98.9 * gamma) == []
    (rung,) = agent.move(102, 99.1 * gamma)
    assert (rung.quantity, float(rung.price)) == (Decimal("0.02"), pytest.approx(100 * gamma))
    (higher,) = agent.move(103, 100.03 * gamma)
    assert float(higher.price) == pytest.approx(gamma * (100 + 0.02 * (100 * gamma - 100)))
    assert (agent.crossed, agent.given) == ([], Decimal("0.02"))


def test_a_rung_gives_way_to_a_slice():
    agent = opened()
    agent.move(101, 118)
    agent.engine._pace.share = 0.01
    (order,) = agent.move(108, 118)
    assert (order.reason, order.quantity, len(agent.cancels)) == ("pace", Decimal("0.01"), 1)


def test_the_opening_amount_rests_and_what_is_still_compulsory_crosses_after_the_window():
    agent = RestingDriver(pace=Told())
    (first,) = agent.move(0, 130)
    assert (first.reason, first.rests_until_us, agent.stay(55, 130)) == ("threshold", 60 * SECOND, [])
    crossing, _ = agent.move(60, 130)
    assert (crossing.quantity, crossing.rests_until_us) == (first.quantity, None)


@pytest.mark.parametrize("strategy", ["guarded", "one-way", "one-max"])
def test_the_rest_is_offered_in_the_closing_window_and_cancelled_in_time_for_the_deadline(strategy):
    agent = opened(f'strategy.name = "{strategy}"')
    (order,) = agent.stay(975, QUIET)
    assert (order.time_us, order.rests_until_us, order.quantity) == (940 * SECOND, 980 * SECOND, 1)
    agent.visit("0.75")
    assert (agent.stay(995, QUIET), agent.in_book) == ([], None)
    (last,) = agent.clock(1000)
    (result,) = agent.results
    assert (last.quantity, last.reason, result.maker_share) == (Decimal("0.25"), "deadline", 0.75)
    assert agent.events("horizon_closed")[0].maker_share == 0.75


def test_a_report_that_comes_after_the_deadline_has_its_rest_ordered_at_once():
    agent = opened(answers=False)
    agent.stay(995, QUIET)
    assert agent.clock(1000) == []
    agent.now = 1003
    agent.visit("0.4")
    agent.end()
    assert [(order.quantity, order.reason) for order in agent.clock(1003)] == [(Decimal("0.6"), "deadline")]


def test_the_closing_window_needs_no_new_price():
    agent = opened()
    agent.engine.note_standing(939 * SECOND)
    assert [order.quantity for order in agent.clock(940)] == [1]


def test_no_order_is_placed_by_a_stale_price():
    agent = opened()
    assert agent.clock(940) == []
    assert [order.price for order in agent.move(950, 110)] == [Decimal("110.011")]


@pytest.mark.parametrize("share", ["0.5", "0.95", "0.999", "1"])
def test_a_part_fill_strands_nothing_under_the_smallest_order(share):
    agent = opened(GUARDED + SMALL)
    for second in range(940, 1001, 5):
        agent.move(second, QUIET - second / 1000)
        if agent.in_book:
            agent.visit(share)
    assert (agent.given, agent.results[0].dust) == (1, 0)
    assert min(order.quantity for order in agent.orders) >= Decimal("0.1")


def test_a_last_smallest_order_that_is_next_to_nothing_rests_too():
    agent = opened(GUARDED + 'market.min_quantity = "0.00005"')
    agent.move(940, QUIET)
    for _ in range(2):
        agent.visit(1)
        agent.end()
    assert [order.quantity for order in agent.orders] == [Decimal("0.99995"), Decimal("0.00005")]


def test_refused_orders_are_tried_again_ever_more_slowly_and_hold_up_no_crossing():
    agent, _ = with_a_slice()
    for second in range(106, 125):
        if agent.in_book:
            agent.end()
        agent.move(second, QUIET)
    assert [later.time_us - one.time_us for one, later in pairwise(agent.orders)] == [n * SECOND for n in (1, 2, 4, 8)]
    assert agent.move(125, 140)[0].reason == "threshold" and agent.state.horizon.guarantee_holds


def test_a_pause_takes_the_order_off_the_book_and_holds_the_deadline():
    agent = opened(answers=False)
    agent.stay(950, QUIET)
    agent.engine.pause()
    assert (agent.clock(1000), len(agent.cancels), agent.end()) == ([], 1, [])
    assert [order.quantity for order in agent.command("resume", 1100)] == [1]


def test_a_finish_orders_the_rest_and_then_what_the_cancelled_order_has_left():
    agent, _ = with_a_slice(answers=False)
    assert [order.quantity for order in agent.command("finish", 106)] == [Decimal("0.97")]
    agent.now = 107
    agent.end()
    assert [(order.quantity, order.reason) for order in agent.clock(107)] == [(Decimal("0.03"), "finish")]


def test_after_a_stop_nothing_more_is_placed():
    agent, _ = with_a_slice()
    agent.command("cancel_resting", 106)
    assert (agent.in_book, agent.stay(150, QUIET)) == (None, [])


def test_nothing_is_placed_while_the_executor_is_away():
    agent = opened(share=0.03)
    agent.executor(100, online=False)
    assert agent.stay(120, QUIET) == []
    agent.connect()
    assert agent.in_book.quantity == Decimal("0.03")


def test_a_restart_remembers_the_order_and_its_cancel():
    agent, order = with_a_slice(answers=False)
    agent.stay(120, 104)
    agent.restart()
    state = MessageEncoder(agent.terms, Topics("live", "btc")).state(agent.engine, 120 * SECOND)
    assert (len(state.cancel), state.resting_quantity, state.resting_price) == (1, "0.03", str(order.price))
    agent.connect()
    assert (agent.stay(130, 104), [each.quantity for each in agent.end()]) == ([], [order.quantity])


def test_trades_keep_to_max_order_and_min_gap_and_a_cancel_takes_no_turn():
    agent = opened(GUARDED + 'orders.max_order = "0.2"; orders.min_gap = "20s"')
    traded_s = []
    for second in range(101, 1001):
        agent.move(second, QUIET - second / 1000)
        if agent.in_book and second % 15 == 0:
            agent.visit(1)
            agent.end()
            traded_s.append(second)
    assert (agent.given, agent.crossed, len(agent.cancels) > 0) == (1, [], True)
    assert max(order.quantity for order in agent.orders) == Decimal("0.2")
    assert min(later - one for one, later in pairwise(traded_s)) >= 20


def test_under_a_limit_on_the_rate_an_untaken_rest_is_converted_by_the_deadline():
    agent = opened(GUARDED + 'orders.max_order = "0.2"; orders.min_gap = "20s"')
    for second in range(101, 1001):
        agent.move(second, QUIET)
    assert (agent.given, len(agent.crossed), agent.results[0].interrupted) == (1, 5, False)
    assert min(later.time_us - one.time_us for one, later in pairwise(agent.crossed)) >= 20 * SECOND


@pytest.mark.parametrize("strategy", ["guarded", "one-way", "one-max"])
def test_an_executor_that_places_no_resting_orders_gets_the_same_bytes_as_without_them(strategy):
    text = f'strategy.name = "{strategy}"; '
    resting = RestingDriver(text, rests=False, answers=False)
    plain = Driver(text + RESTING.replace("true", "false"), FIXED + BLIND + CONFIRMED)
    for agent in (resting, plain):
        agent.ticks(*((second, 120 + second % 170 / 10 + second / 100) for second in range(0, 1001, 5)))
    encoder = MessageEncoder(plain.terms, Topics("live", "btc"))
    payloads = [[encode(encoder.order(order)) for order in agent.orders] for agent in (resting, plain)]
    assert payloads[0] == payloads[1] != [] and b"post_only" not in b"".join(payloads[0])


def test_a_program_that_never_says_what_it_is_gets_no_resting_order():
    agent = RestingDriver(rests=None, pace=Told(0.5))
    agent.move(0, 130)
    agent.stay(995, 125)
    agent.clock(1000)
    assert (agent.given, agent.crossed) == (1, agent.orders)


def test_the_promise_names_the_prices_that_it_covers():
    agent = opened()
    assert "best price outside its first and last 1m, if" in agent.events("horizon_opened")[0].message


@pytest.mark.parametrize(
    ("text", "length_us", "left_us", "window_us"),
    [
        (CONFIRMED, WEEK, WEEK, HOUR),
        (CONFIRMED, 12 * HOUR, 12 * HOUR, HOUR // 2),
        (CONFIRMED, WEEK, 100 * SECOND, 45 * SECOND),
        (CONFIRMED, WEEK, 2 * SECOND, 0),
        ("", WEEK, WEEK, 0),
    ],
)
def test_the_length_of_the_windows(text, length_us, left_us, window_us):
    assert config(text + "orders.resting = true").window_us(length_us, left_us) == window_us


@pytest.mark.parametrize("share", ["0.9", "1"])
@pytest.mark.parametrize("cause", ["finish", "jump"])
def test_an_order_that_crosses_during_a_cancel_leaves_enough_for_the_rest_of_a_part_fill(cause, share):
    agent = opened(GUARDED + SMALL + "strategy.distrust = 0.3", 0.1, answers=False)
    agent.move(105, QUIET)
    agent.visit(share)
    (first,) = agent.command("finish", 106) if cause == "finish" else agent.ticks((106, 150))
    agent.now = 107
    (second,) = agent.end() + agent.clock(107)
    assert (first.quantity, second.quantity) == (Decimal("0.8"), Decimal("0.2") - Decimal("0.1") * Decimal(share))


def test_no_sum_of_money_is_promised_by_a_first_price_that_does_not_count():
    for rests in (False, True):
        agent = opened(rests=rests)
        state = MessageEncoder(agent.terms, Topics("live", "btc")).state(agent.engine, 100 * SECOND)
        assert ("With a first price" in state.plan.after_costs) != rests
        assert "1 BTC then brings at least 99.50 USD" in state.plan.after_costs  # which the lower bound ensures


@pytest.mark.parametrize("text", ["", 'position.side = "buy"; position.quantity = 1000'])
def test_the_closing_message_has_the_maker_share_and_the_saving_in_cash(text):
    agent = RestingDriver(GUARDED + text, pace=Told())
    value = 1 / 140 if text else QUIET
    agent.stay(940, value)
    agent.visit(1)
    agent.end(fee_saved=Decimal(4))
    agent.stay(995, value)
    agent.clock(1000)
    assert "% of it traded as a maker, which saved 4.00 USD in fees." in agent.events("horizon_closed")[0].message
