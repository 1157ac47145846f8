"""Reports are checked before they count, and unanswered orders are repeated ever more rarely."""

from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.core.outputs import Fill, Order
from agent.core.times import SECOND
from agent.daemon.settlement import ResendQueue, as_fill, as_order, unreported
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import FillMessage
from agent.mqtt.topics import Topics
from tests.support import config
from tests.support.engine import CONFIRMED, Driver

WIRE = MessageEncoder(config().terms, Topics("live", "test"))
SALE = Order(100 * SECOND, 3, 120 * SECOND, "BTC/USD", False, Decimal(10), Decimal(15), Decimal(200), "threshold")
PURCHASE = replace(SALE, buying=True, reason="deadline", stale=True, late=True)


def fill(status="partial", quantity="5", price="200", order=SALE, **fields):
    report = FillMessage(order_id="id", status=status, quantity=quantity, price=price, **fields)
    return as_fill(report, WIRE.order(order))


@pytest.mark.parametrize("order", [SALE, PURCHASE])
def test_an_order_comes_back_from_its_message(order):
    assert as_order(WIRE.order(order)) == order


def test_a_report_becomes_a_fill_of_its_order():
    assert fill(price="199", fee="2", dust=True) == Fill(100 * SECOND, 3, 5, 199, 2, dust=True)
    assert fill("rejected", "0", None) == fill("expired", "0", None) == Fill(100 * SECOND, 3, 0, 0, 0)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"quantity": "10.00000001"}, "for an order of 10"),
        ({"status": "rejected"}, "rejected, contradicts its quantity, 5"),
        ({"status": "filled", "quantity": "0"}, "contradicts"),
        ({"status": "partial", "quantity": "0"}, "contradicts"),
        ({"quantity": "0.0000000000000000009"}, "too small"),
        ({"price": None}, "nowhere near"),
        ({"price": "2"}, "nowhere near"),
        ({"price": "20000"}, "nowhere near"),
        ({"fee": "1000.01"}, "more than the trade is worth"),
        ({"fee": "5.01", "order": PURCHASE}, "more than the trade is worth"),
        ({"fee": "1.01", "quantity": "0.001"}, "more than the trade is worth"),
    ],
)
def test_a_report_that_cannot_be_true_is_refused(fields, problem):
    with pytest.raises(ValueError, match=problem):
        fill(**fields)


@pytest.mark.parametrize(
    ("name", "amount", "others"),
    [
        ("quantity", "0.000000000000000001", {}),
        ("quantity", "5", {"status": "expired"}),
        ("price", "2.01", {}),
        ("price", "19999", {}),
        ("fee", "1000", {}),
        ("fee", "5", {"order": PURCHASE}),
        ("fee", "1", {"quantity": "0.001"}),  # an exchange may have a least fee
    ],
)
def test_a_report_that_is_only_unlikely_counts(name, amount, others):
    assert getattr(fill(**{name: amount}, **others), name) == Decimal(amount)


@pytest.mark.parametrize(
    ("status", "quantity", "complete"), [("filled", "9", True), ("partial", "9.8", True), ("partial", "9.79", False)]
)
def test_a_fill_is_complete_if_the_executor_says_so_or_only_rounding_is_missing(status, quantity, complete):
    assert fill(status, quantity).complete is complete


@pytest.mark.parametrize(
    ("status", "fields", "exhausted"),
    [
        ("rejected", {"exhausted": True, "mode": "live"}, True),
        ("rejected", {"reason": "the balance is only 0 BTC"}, True),
        ("rejected", {"reason": "the balance is only 0 BTC", "mode": "live"}, False),  # it would have set the flag
        ("expired", {"reason": "the balance is only 0 BTC"}, False),
        ("rejected", {"reason": "the market is closed"}, False),
    ],
)
def test_an_empty_account_is_known_by_the_flag_or_by_a_released_executors_words(status, fields, exhausted):
    assert fill(status, "0", **fields).exhausted is exhausted


@pytest.mark.parametrize("settlement", ["", CONFIRMED])
@pytest.mark.parametrize("closed", [False, True])
def test_the_orders_of_a_horizon_that_was_given_up_are_owed_only_by_an_executor_that_knows_it(settlement, closed):
    agent = Driver(settlement, live=True)
    agent.executor(0)
    agent.deadline_order()
    agent.command("abandon", 100)
    answered, _ = agent.ticks((101, 130), (106 if closed else 102, 140))
    agent.report(answered, 107)
    assert len(agent.results) == closed
    assert unreported(agent.state, given_up_too=False) == [(100 * SECOND, 2)]
    assert unreported(agent.state, given_up_too=True) == [(0, 1), (100 * SECOND, 2)]


def awaiting(*seconds):
    agent = Driver(CONFIRMED, live=True)
    agent.ticks(*((second, 130 + index) for index, second in enumerate(seconds)))
    return agent


def test_the_wait_between_repeats_is_half_the_orders_age_within_three_seconds_and_a_minute():
    state, repeats, sent = awaiting(10).state, ResendQueue(), []
    for second in range(10, 320):
        repeats.schedule(state, second * SECOND)
        if repeats.queue:
            assert repeats.queue.popleft() == (0, 1)
            sent.append(second - 10)
    assert sent == [3, 6, 9, 14, 21, 32, 48, 72, 108, 162, 222, 282]


def test_no_new_round_is_queued_before_the_last_has_gone_out_unless_in_a_hurry():
    state, repeats = awaiting(0, 9).state, ResendQueue()
    repeats.schedule(state, 10 * SECOND)
    repeats.schedule(state, 12 * SECOND)
    assert list(repeats.queue) == [(0, 1)]
    repeats.schedule(state, 11 * SECOND, hurry=True)
    assert list(repeats.queue) == [(0, 1), (0, 2)]


def test_an_order_is_queued_once():
    repeats = ResendQueue()
    repeats.add([(0, 2), (0, 1), (0, 2)])
    repeats.add([(0, 1), (5, 1)])
    assert list(repeats.queue) == [(0, 2), (0, 1), (5, 1)]


def test_the_orders_of_a_horizon_that_was_given_up_are_not_repeated_by_the_clock():
    agent, repeats = awaiting(0), ResendQueue()
    agent.executor(1)
    agent.clock(100)
    agent.command("abandon", 101)
    repeats.schedule(agent.state, 102 * SECOND, hurry=True)
    assert agent.state.settling[0].awaited and not repeats.queue
