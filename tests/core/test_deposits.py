"""Deposits that join an open horizon."""

import random
from decimal import Decimal

import pytest

from agent.core.position_sizing import MOST_TRANCHES, next_reading_us
from agent.core.times import DAY, MINUTE, NEVER, SECOND
from tests.support.engine import CONFIRMED, Driver, fill_of

JOIN = 'position.quantity = "balance"; position.deposits = "join"; '
GUARDED = 'strategy.name = "guarded"; '


class Account:
    def __init__(self, deposits):
        self.deposits, self.spent = deposits, Decimal(0)

    def holding(self, time_us):
        return sum(amount for second, amount in self.deposits if second * SECOND <= time_us) - self.spent

    later_holding = holding

    def spend(self, amount):
        self.spent += amount


class Greedy:
    def target(self, view):
        return 1.0


@pytest.mark.parametrize("side", ["sell", "buy"])
@pytest.mark.parametrize(("rule", "pace"), [("", None), (GUARDED, None), (GUARDED, Greedy())])
def test_each_deposit_gets_its_share_of_the_best_price_since_it_was_seen(side, rule, pace):
    """The best that could be had is worked out here, from the prices and the times at which the amounts joined."""
    draw, buying = random.Random(4), side == "buy"
    for _ in range(120):
        amounts = [Decimal(draw.choice([1, 10, 100])) for _ in range(draw.randint(2, 5))]
        seconds = [0, *draw.sample([5, 20, 40, 55, 70], len(amounts) - 1)]
        values = []
        while len(values) < 99:
            first, last = (draw.choice([100, 150, draw.uniform(100, 150)]) for _ in range(2))
            values += [first + (last - first) * step / 15 for step in range(draw.choice([1, 16]))]
        prices = [round(15_000 / each if buying else each, 2) for each in [*values[:99], 100]]
        agent = Driver(
            f'{JOIN}{rule}position.side = "{side}"',
            pace=pace,
            account=Account(list(zip(seconds, amounts, strict=True))),
        )
        result = agent.path(prices)
        joined_s = [0, *(each.time_us / SECOND for each in agent.events("horizon_changed"))]
        worth = [1 / each if buying else each for each in prices]
        bests = [max(it for second, it in enumerate(worth) if second >= since_s) for since_s in joined_s]
        in_order = [amount for _, amount in sorted(zip(seconds, amounts, strict=True))]
        best = sum(float(amount) * each for amount, each in zip(in_order, bests, strict=True))
        assert result.converted == sum(amounts) and not result.interrupted
        assert float(result.proceeds) >= result.plan.guarantee * best * (1 - 1e-9), (prices, seconds, amounts)
        assert result.plan.guarantee > 1 / result.plan.robustness - 0.006


def test_a_deposit_after_a_peak_waits_for_prices_of_its_own():
    """Added to one quantity, most of it would be sold at the next price that is worth a look."""
    agent = Driver(JOIN, account=Account([(0, 1), (20, 10)]))
    agent.ticks((0, 149), (10, 101), (40, 101), (41, 110))
    assert agent.state.horizon.quantity == 11 and sum(each.quantity for each in agent.orders) <= 1
    (order,) = agent.ticks((50, 125))
    assert 3 < order.quantity < 5


def test_by_default_a_deposit_waits():
    agent = Driver('position.quantity = "balance"', account=Account([(0, 1), (20, 10)]))
    assert agent.path([101] * 10).converted == 1


def test_an_empty_account_opens_its_horizon_with_the_first_deposit():
    agent = Driver(JOIN, account=Account([(0, 0), (45, 2)]))
    assert agent.path([101] * 100).converted == 2 and not agent.events("horizon_empty")


def test_the_balance_is_read_every_quarter_of_an_hour_and_a_minute_before_the_deadline():
    end_us = 30 * DAY
    assert next_reading_us(end_us, end_us, 0) == 15 * MINUTE
    assert next_reading_us(end_us, end_us, end_us - 5 * MINUTE) == end_us - MINUTE
    assert next_reading_us(end_us, end_us, end_us - MINUTE) == NEVER


def test_a_deposit_at_every_reading_cannot_make_more_tranches_than_the_bound():
    now_us, count = 0, 1
    while (now_us := next_reading_us(30 * DAY, 30 * DAY, now_us, count)) < NEVER:
        count += 1
    assert MOST_TRANCHES // 2 < count <= MOST_TRANCHES


def test_a_balance_that_was_read_while_an_order_was_out_is_no_deposit():
    agent = Driver(JOIN + CONFIRMED, live=True)
    agent.executor(0)
    agent.open_with(10, 0)
    agent.clock(17)
    request = agent.engine.balance_request
    (order,) = agent.ticks((17.1, 130))
    agent.report(order, 17.2)
    agent.answer(10, 17.3, request=request)
    assert request and agent.state.horizon.quantity == 10
    agent.clock(19)
    agent.answer(12 - order.quantity, 19.1)
    assert agent.state.horizon.quantity == 12


def test_a_deposit_that_joins_in_the_closing_window_is_measured_against_no_price_that_never_was():
    text = f'{JOIN}{CONFIRMED}orders.resting = true; orders.rest_for = "25s"'
    rests = {"filler": fill_of, "book": lambda order, _: fill_of(order, 0)}
    agent = Driver(text, account=Account([(0, Decimal(1)), (78, Decimal(10))]), **rests)
    result = agent.path([110] * 100)
    assert result.converted == 11 and result.counted_ratio == pytest.approx(1)
