"""quantity = "balance", keep and fee_included in the engine. With the driver's terms, a horizon lasts 100 s."""

from decimal import Decimal

import pytest

from agent.core.errors import InputError
from agent.core.limits import Sizing
from agent.core.times import SECOND
from tests.support import config
from tests.support.engine import BUYING, CONFIRMED, SINGLE, Driver, fill_of

BALANCE = 'position.quantity = "balance"; position.keep = 0.5; '
MINER = BALANCE + CONFIRMED
SAVER = 'position.side = "buy"; position.quantity = "balance"; position.keep = 50; market.fee = 0.01; ' + CONFIRMED


def warnings(agent):
    return [event.message for event in agent.events("warning")]


def test_the_quantity_is_the_balance_less_the_reserve_and_stays_fixed():
    agent = Driver(MINER + "market.lot_size = 0.01")
    assert agent.engine.balance_request is None
    agent.open_with("2.519", second=0)
    assert (agent.state.horizon.quantity, agent.state.horizon.keep) == (Decimal("2.01"), Decimal("0.5"))
    assert agent.engine.balance_request is None and "2.01 BTC to convert" in agent.events("horizon_opened")[0].message
    agent.answer(9, 50, request="anything")
    agent.restart()
    (order,) = agent.clock(100)
    assert order.quantity == Decimal("2.01")


def test_an_unknown_balance_is_waited_for_with_one_alert_and_never_guessed():
    agent = Driver(MINER)
    agent.ticks((0, 150), (10, 150))
    assert not agent.outputs
    agent.ticks((11, 150), (50, 150), (99, 150))
    assert len(warnings(agent)) == 1 and "no executor is connected" in warnings(agent)[0]
    first = agent.engine.balance_request
    agent.executor(100)
    agent.ticks((101, 150), (130, 150))
    assert "the balance was not known" in agent.events("horizons_skipped")[0].message and len(warnings(agent)) == 1
    agent.answer(2, 131, request=first)
    agent.ticks((135, 150))
    assert not agent.orders and "the executor has not told it" in warnings(agent)[1]
    agent.answer(2, 140)
    (order,) = agent.ticks((141, 150))
    assert (order.quantity, order.horizon_start_us) == (Decimal("1.5"), 100 * SECOND)


def test_a_balance_that_has_waited_long_for_a_price_is_asked_for_again():
    agent = Driver(MINER + 'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "1d"', base="")
    agent.ticks((0, 101))
    first = agent.engine.balance_request
    agent.answer(2, 1)
    agent.ticks((302, 101))
    assert agent.state.horizon is None and agent.engine.balance_request not in (None, first)


@pytest.mark.parametrize("settlement", [CONFIRMED, ""])
def test_the_balance_is_not_asked_for_while_an_order_is_out(settlement):
    agent = Driver(BALANCE + settlement)
    agent.executor(0)
    agent.open_with(2, second=0)
    (order,) = agent.ticks((100, 101), (140, 101))
    assert agent.engine.balance_request is None and "an earlier order has had no report" in warnings(agent)[0]
    agent.report(order, 141)
    agent.open_with("0.8", second=142)
    assert agent.state.horizon.quantity == Decimal("0.3")


def test_what_an_earlier_horizon_still_has_to_convert_is_not_counted_twice():
    agent = Driver(MINER)
    agent.open_with(2, second=0)
    (order,) = agent.clock(100)
    agent.report(order, 101, "0.6")
    agent.open_with("2.4", second=101.5)  # 0.5 is kept, 0.9 is owed, and 1 has been paid in
    assert agent.state.horizon.quantity == 1


def test_an_answer_is_void_once_another_order_has_been_given():
    agent = Driver(MINER)
    agent.open_with(2, second=0)
    agent.report(*agent.clock(100), 101, 0)
    agent.ticks((102, 101))
    request = agent.engine.balance_request
    agent.answer(3, 102.5)
    agent.report(*agent.clock(103), 103.5)
    agent.answer(3, 104, request=request)
    agent.ticks((105, 101))
    assert agent.state.horizon is None
    agent.open_with("1.5", second=106)
    assert agent.state.horizon.quantity == 1


def test_what_was_given_up_counts_for_the_next_horizon():
    agent = Driver(MINER)
    agent.open_with(2, second=0)
    agent.report(*agent.clock(100), 101, 0)
    agent.command("abandon", 101.5)
    agent.open_with(2, second=102)
    assert agent.state.horizon.quantity == Decimal("1.5")


@pytest.mark.parametrize(("balance", "words"), [(0, "nothing"), ("0.5", "nothing"), ("0.509", "only 0.009 BTC")])
def test_an_empty_account_passes_the_horizon_over(balance, words):
    agent = Driver(MINER + "market.min_notional = 1")
    agent.open_with(balance, second=0)
    agent.ticks((50, 150))
    assert [event.kind for event in agent.outputs] == ["horizon_empty"] and words in agent.outputs[0].message
    assert agent.engine.balance_request is None and agent.state.empty == 1
    assert [(each.cause, each.count, each.each) for each in agent.state.skipped_runs] == [("empty", 1, None)]
    agent.open_with(1, second=100)
    assert agent.state.horizon.quantity == Decimal("0.5") and not agent.events("horizons_skipped")


def test_a_single_horizon_is_done_if_empty_and_converts_late_if_its_balance_comes_late():
    empty, late = Driver(MINER + SINGLE), Driver(MINER + SINGLE)
    empty.open_with(0, second=0)
    (order,) = late.open_with(1, second=200)
    assert empty.engine.done and (order.quantity, order.late) == (Decimal("0.5"), True)


def test_a_pretend_balance_never_sizes_a_position_that_has_traded_live():
    agent = Driver(MINER)
    agent.open_with(2, second=0)
    agent.report(*agent.clock(100), 101)
    agent.open_with(50, second=102, mode="paper")
    assert agent.state.horizon is None


@pytest.mark.parametrize("settlement", [CONFIRMED, ""])
def test_a_horizon_that_was_sized_on_paper_opens_anew_when_trading_turns_real(settlement):
    agent = Driver(BALANCE + settlement)
    agent.executor(0, mode="paper")
    (filled,) = agent.open_with(50, second=0, mode="paper", price=125)
    agent.report(filled, 1, mode="paper")
    (unreported,) = agent.ticks((2, 130))
    agent.executor(10)
    assert agent.state.horizon is None and "is withdrawn" in warnings(agent)[0]
    agent.restart()
    agent.executor(11)
    agent.open_with(2, second=11)
    agent.report(unreported, 12, 0)
    (order,) = agent.clock(100)
    agent.report(order, 101)
    assert (order.horizon_start_us, order.sequence, order.quantity) == (0, 3, Decimal("1.5"))
    assert [(result.outcome, result.converted) for result in agent.results] == [("converted", Decimal("1.5"))]


@pytest.mark.parametrize(("text", "start_s"), [("", 100), (SINGLE, 0)])
def test_a_rest_that_was_sized_on_paper_is_not_pursued_for_real(text, start_s):
    agent = Driver(MINER + text)
    agent.open_with(50, second=0, mode="paper")
    agent.clock(100)
    agent.executor(101)
    agent.open_with(2, second=102)
    (horizon,) = agent.state.horizons
    assert (horizon.start_us, horizon.quantity) == (start_s * SECOND, Decimal("1.5"))


def test_a_balance_that_cannot_fit_the_rate_is_cut_and_the_rest_waits():
    agent = Driver(MINER + 'orders.max_order = 1; orders.min_gap = "8s"')
    agent.open_with("20.5", second=0)
    assert agent.state.horizon.quantity == 6 and "has 20 BTC to convert" in warnings(agent)[0]
    single = Driver(MINER + SINGLE + 'orders.max_order = 1; orders.min_gap = "8s"')
    single.open_with("20.5", second=0)
    assert single.state.horizon.quantity == 20 and "may end after the deadline" in warnings(single)[0]


def test_buying_with_the_balance_leaves_room_for_the_fee():
    agent = Driver(SAVER)
    agent.open_with(151, second=0, price=149)
    assert (agent.state.horizon.quantity, agent.state.horizon.budget, warnings(agent)) == (100, 101, [])
    agent.report(*agent.clock(100), 101, 50)
    agent.open_with("302.5", second=101.5, price=149)  # 50 is kept, and 50.5 is owed with its fee
    assert agent.state.horizon.budget == 202


@pytest.mark.parametrize(
    ("text", "told", "quantity"), [("market.fee = 0.2", None, 500), ("", "0.5", 400), ("", None, 600)]
)
def test_the_orders_leave_room_for_the_fee_that_is_known(text, told, quantity):
    agent = Driver(BUYING + "position.fee_included = true; " + text)
    agent.engine.note_sizing(Sizing("gemini", "BTC/USD", fee=told and Decimal(told)))
    agent.ticks((0, 149))
    assert agent.state.horizon.budget == 600 and agent.clock(100)[0].quantity == quantity
    assert f"{quantity}.00 USD (at most 600.00 with the fee)" in agent.events("horizon_opened")[0].message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("position.keep = 1", 'keep goes with quantity = "balance"'),
        ("position.fee_included = true", 'fee_included goes with side = "buy"'),
        ('position.quantity = "balance"; position.keep = -1', "keep must be"),
        ("position.quantity = inf", "from 1e-18 to 1e15"),
        ('position.quantity = "Infinity"', "from 1e-18 to 1e15"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        config(text)


def test_a_balance_that_is_overdue_is_a_hindrance_until_it_comes():
    agent = Driver(MINER)
    agent.ticks((0, 101), (5, 101))
    assert agent.engine.hindrance is None
    agent.ticks((11, 101), (101, 101))
    assert agent.engine.hindrance == "the balance is not known"
    agent.open_with(2, second=110)
    assert agent.engine.hindrance is None and "It opened 10.2s late" in agent.events("horizon_opened")[0].message


def test_what_the_fees_have_used_up_is_not_ordered_again():
    agent = Driver(BUYING + CONFIRMED + "position.fee_included = true")
    agent.report(*agent.ticks((0, 100)), 1, 590, complete=True)
    agent.report(*agent.ticks((2, 100)), 3, 0, dust=True)
    assert not agent.ticks((50, 100), (100, 140)) and agent.results[0].outcome == "converted"


class Purse:
    def __init__(self, amount):
        self.amount, self.asked_us = Decimal(amount), []

    def holding(self, time_us):
        self.asked_us.append(time_us)
        return self.amount

    def spend(self, amount):
        self.amount -= amount


@pytest.mark.parametrize(
    ("text", "on_paper", "held", "left"),
    [
        (BALANCE + "market.fee = 0.01", False, "2.5", "0.5"),
        (SAVER.replace(CONFIRMED, ""), False, "151", "50"),
        (SAVER, True, "151", "48"),
    ],
)
def test_a_replays_account_pays_for_each_order_and_a_buyers_fee(text, on_paper, held, left):
    purse = Purse(held)
    agent = Driver(text, account=purse, filler=(lambda order: fill_of(order, fee=3)) if on_paper else None)
    agent.ticks((1, 150 if "buy" in text else 101))
    agent.clock(100)
    assert (purse.amount, purse.asked_us) == (Decimal(left), [SECOND])


def test_a_buyers_balance_that_cannot_fit_the_rate_keeps_its_reserve_and_says_what_waits():
    agent = Driver(SAVER + 'orders.max_order = 100; orders.min_gap = "30s"')
    agent.open_with(1060, second=0, price=150)
    horizon = agent.state.horizon
    assert (horizon.quantity, horizon.budget, horizon.keep) == (100, 101, 50)
    assert "has 1,010.00 USD to convert" in warnings(agent)[0] and "only 101.00 through" in warnings(agent)[0]


def test_a_buyers_balance_that_fits_causes_no_warning():
    agent = Driver(SAVER)
    agent.open_with("150.123456789", second=0, price=150)
    horizon = agent.state.horizon
    assert warnings(agent) == [] and horizon.budget % horizon.lot == horizon.quantity % horizon.lot == 0


def test_a_sellers_fee_takes_nothing_from_a_balance_that_is_just_the_smallest_order():
    agent = Driver(MINER + "market.fee = 0.01; market.min_quantity = 0.25")
    agent.open_with("0.75", second=0)
    assert agent.state.horizon.quantity == Decimal("0.25")


def test_what_a_seller_still_has_to_convert_is_not_taken_from_a_buyers_cash():
    agent = Driver(CONFIRMED)
    agent.report(agent.deadline_order(), 100, quantity="0")
    agent.restart(SAVER)
    agent.open_with(151, second=100.5, price=150)
    assert agent.state.settling and agent.state.horizon.quantity == 100


def test_a_max_order_that_is_just_the_exchanges_smallest_order_lets_a_horizon_open():
    for least, opens in (("0.25", True), ("0.26", False)):
        agent = Driver("orders.max_order = 0.25")
        agent.engine.note_sizing(Sizing("gemini", "BTC/USD", min_quantity=Decimal(least)))
        agent.ticks((1, 101))
        assert bool(agent.state.horizon) == opens
    (event,) = agent.events("warning")
    assert "is now 0.26 BTC" in event.message and event.time_us == SECOND
