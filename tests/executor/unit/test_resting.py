"""Resting orders in the executor. A test whose name has a number is for a fault that other programs have had."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

import pytest

from agent.core.times import SECOND, iso
from agent.executor import main
from agent.executor.client_ids import ClientId, position_tag
from agent.executor.exchange import (
    ExchangeError,
    Funds,
    Itemised,
    KeyRefusal,
    ListedOrder,
    OrderDetails,
    OrderPage,
    Refusal,
    RestingRequest,
    Working,
    WouldCross,
)
from agent.executor.fee_gap import why_not_resting
from tests.executor.unit import rig as rigs
from tests.executor.unit.exchange import LOST_REPLY, FullExchange
from tests.executor.unit.rig import DEADLINE, START_US, outcome
from tests.support import config

MAKER, TAKER = Decimal("0.004"), Decimal("0.008")
IGNORED, ENDED_AT_ONCE = "acknowledged, and not carried out", "accepted, and cancelled at once"


@dataclass
class InBook:
    request: RestingRequest
    filled: Decimal = Decimal(0)
    is_open: bool = True


class RestingExchange(FullExchange):
    """Its book also holds our own orders. Their ids are their places in `orders`."""

    cannot_rest, known_fee, known_maker_fee, spare_look_ups = None, TAKER, MAKER, 99

    def __init__(self, clock):
        super().__init__(clock)
        self.orders, self.fee_rate, self.on_cancel, self.stuck = [], TAKER, lambda: None, defaultdict(Decimal)

    @property
    def resting(self):
        return [order for order in self.orders if order.is_open]

    def visit(self, share=1):
        for order in self.resting:
            order.filled += (order.request.amount - order.filled) * Decimal(share)
            order.is_open = order.filled < order.request.amount

    async def funds(self, currency):
        free = (await super().funds(currency)).free
        held = self.stuck[currency] + sum(each.request.amount for each in self.resting if currency == "BTC")
        return Funds(free - held, held)

    async def rest_unless(self, request, must_abort):
        fate = await self._arrive("rest")
        self.orders.append(InBook(request, is_open=fate != ENDED_AT_ONCE))
        if fate == LOST_REPLY:
            raise ExchangeError("no answer")
        return Working(str(len(self.orders) - 1))

    async def cancel(self, reference, age_s):
        fate = await self._arrive("cancel")
        self.on_cancel()
        if not (order := self.orders[int(reference)]).is_open:
            raise Refusal("unknown order")
        order.is_open = fate == IGNORED

    async def look_up(self, client_id, reference, sent_us):
        crossed = await super().look_up(client_id, reference, sent_us)
        own = (index for index, order in enumerate(self.orders) if order.request.client_id == client_id)
        return next(map(self._outcome, own), crossed)

    def _outcome(self, index):
        order = self.orders[index]
        cost, details = order.filled * order.request.limit, OrderDetails(str(index), is_post_only=True)
        return Working(str(index)) if order.is_open else Itemised(order.filled, cost, cost * MAKER).of_order(details)

    async def list_orders(self, symbols, since_us, cursor=None):
        return OrderPage([])

    async def list_open_orders(self, symbols):
        requests = {index: order.request for index, order in enumerate(self.orders) if order.is_open}
        return [
            ListedOrder(str(at), it.client_id, "BTC/USD", it.side, START_US, it.amount, it.limit, Working(str(at)))
            for at, it in requests.items()
        ]


@pytest.fixture
def book(rig):
    rig.exchange = RestingExchange(rig)
    rig.market(0, "-0.05")
    return rig.exchange


def start(rig, text="", **options):
    return rig.start(rig.side.text + "orders.resting = true; " + text, **options)


def rest(rig, seconds=600, **changes):
    price, until = str(rig.side.worse("-0.05")), iso(rig.now_us() + seconds * SECOND)
    order = rig.send(post_only=True, price=price, limit_price=price, expires_at=until, reason="pace", **changes)
    rig.wait(0.1)
    return order


def cancel(rig, order, passed=False):
    rig.tell(cancel=[{"order_id": order["id"], "passed": passed}])


def test_an_order_rests_with_an_expiry_and_its_fill_is_reported_as_a_makers(rig, book, side):
    order = rest(start(rig))
    ((_, _, amount, limit, lifetime_s),) = (each.request for each in book.resting)
    assert (limit, lifetime_s, rig.statuses[-1]["rests"]) == (side.worse("-0.05"), pytest.approx(600), True)
    rig.wait(300)
    assert (rig.reports(), rig.alerts) == ([], [])
    book.visit()
    report = rig.await_report(order)
    assert (report["status"], report["maker"], book.times("cancel")) == ("filled", True, [])
    assert Decimal(report["fee"]) == Decimal(report["fee_saved"]) == amount * limit * MAKER


def test_an_order_that_the_market_has_come_past_rests_at_the_best_offer(rig, book, side):
    rig.market(-1, "-1.05")
    rest(start(rig))
    assert [each.request.limit for each in book.resting] == [side.worse("-1.05")]


@pytest.mark.parametrize(
    "cause",
    [
        cancel,
        lambda rig, order: rig.tell(paused=True),
        lambda rig, order: rig.tell(given_up=[order["horizon_start"]]),
        lambda rig, order: rig.wait(600),
    ],
)
def test_a_cancel_a_pause_giving_up_and_its_time_each_take_it_off_the_book(rig, book, cause):
    order = rest(start(rig))
    book.visit("0.25")
    cause(rig, order)
    rig.wait(1)
    assert ([outcome(each) for each in rig.reports()], book.resting, rig.alerts) == ([("partial", "0.25")], [], [])


def test_a_stop_takes_it_off_the_book_and_reports_it(rig, book, monkeypatch):
    stop = asyncio.Event()
    monkeypatch.setattr(rigs, "serve", lambda *given: main.serve(*given[:-1], stop))
    rest(start(rig))
    stop.set()
    rig.wait(1)
    assert ([outcome(each) for each in rig.reports()], book.resting) == ([("expired", "0")], [])
    assert rig.statuses[-1]["state"] == "offline"


def test_one_that_was_cancelled_before_it_came_is_never_placed(rig, book):
    start(rig)
    cancel(rig, {"id": rig.order()["id"]})
    rig.given -= 1
    assert (outcome(rig.await_report(rest(rig))), book.orders) == (("expired", "0"), [])


def test_a_restart_finds_the_order_and_leaves_it_until_it_is_cancelled(rig, book):
    order = rest(start(rig))
    book.script["cancel"] = [ExchangeError("a killed process sends nothing")]
    rig.kill()
    book.script.clear()
    book.visit("0.5")
    start(rig, wait_s=30)
    assert (len(book.resting), rig.reports()) == (1, [])
    cancel(rig, order)
    assert (outcome(rig.await_report(order)), len(book.orders)) == (("partial", "0.5"), 1)


def test_an_order_in_the_book_that_no_journal_knows_is_cancelled_and_the_owners_is_not(rig, book):
    ours = str(ClientId(position_tag("btc", "BTC/USD"), START_US, 7))
    book.orders = [InBook(RestingRequest(name, "sell", Decimal(1), Decimal(101), 600)) for name in (None, ours)]
    book.orders[1].filled = Decimal("0.4")
    start(rig)
    assert [order.is_open for order in book.orders] == [True, False]
    assert [record.exposure for record in rig.journal.all()] == [Decimal("0.4")]


def test_1_an_order_whose_reply_was_lost_is_followed_and_cancelled(rig, book):
    book.script["rest"] = [LOST_REPLY]
    order = rest(start(rig))
    rig.send(order)
    cancel(rig, order)
    assert (outcome(rig.await_report(order)), len(book.orders), book.resting) == (("expired", "0"), 1, [])


def test_2_an_outage_writes_no_order_off(rig, book):
    order = rest(start(rig), seconds=60)
    book.script |= {name: [ExchangeError("no such host")] * 60 for name in ("look_up", "cancel")}
    book.visit("0.5")
    rig.wait(600)
    assert (rig.reports(), rig.alerted("outcome is unknown")) == ([], [order["id"]])
    book.script.clear()
    assert outcome(rig.await_report(order)) == ("partial", "0.5")


def test_3_an_order_that_stays_open_after_its_cancel_is_cancelled_again(rig, book):
    order = rest(start(rig))
    book.script["cancel"] = [IGNORED] * 3
    cancel(rig, order)
    assert (rig.reports(), len(book.resting)) == ([], 1)
    assert (outcome(rig.await_report(order)), book.resting, len(book.times("cancel"))) == (("expired", "0"), [], 4)


def test_a_key_that_may_not_cancel_is_named_as_the_cause(rig, book):
    book.script["cancel"] = [KeyRefusal("permission denied")] * 3
    cancel(rig, rest(start(rig)))
    rig.wait(5)
    assert len(rig.alerted("Give the key the right to cancel")) == 1


def test_an_order_at_an_absurd_price_is_not_offered_there(rig, book, side):
    price, until = str(side.worse(50)), iso(rig.now_us() + 600 * SECOND)
    rig.market(2, "-0.05")
    start(rig).send(post_only=True, price=price, limit_price=price, expires_at=until, reason="pace")
    rig.wait(1)
    assert all(abs(each.request.limit - 100) < 1 for each in book.orders) and (book.orders or rig.reports())


def test_an_order_that_crosses_waits_for_the_resting_one_to_leave_where_min_gap_applies(rig, book):
    spaced = {"context": {"min_gap_s": 20}}
    rest(start(rig), **spaced)
    book.on_cancel = lambda: book.visit("0.5")
    rig.report(**DEADLINE, **spaced)
    assert (book.resting, book.times("place")[0] - book.times("cancel")[0] >= 20) == ([], True)


def test_a_deadline_does_not_wait_for_what_the_owners_order_holds(rig, book):
    book.balances["BTC"], book.stuck["BTC"] = Decimal("1.5"), Decimal("0.5")
    cancel(rig, rest(start(rig)))
    before_s = rig.loop.time()
    assert outcome(rig.report(coins="1.2", **DEADLINE)) == ("partial", "1")
    assert rig.loop.time() - before_s < 1


@pytest.mark.parametrize(("share", "expected"), [("1", ("filled", "1")), ("0.6", ("partial", "0.6"))])
def test_4_and_5_what_trades_while_the_cancel_is_on_its_way_is_reported(rig, book, share, expected):
    order = rest(start(rig))
    book.on_cancel = lambda: book.visit(share)
    cancel(rig, order)
    assert (outcome(rig.await_report(order)), rig.alerts) == (expected, [])


def test_7_funds_that_stay_on_hold_after_a_cancel_are_waited_for(rig, book):
    book.balances["BTC"] = Decimal(1)
    order = rest(start(rig))
    book.stuck["BTC"] = Decimal(1)
    cancel(rig, order)
    last = rig.send(**DEADLINE)
    rig.wait(4)
    book.stuck.clear()
    assert (outcome(rig.await_report(last)), rig.alerts) == (("filled", "1"), [])


def test_7_a_refusal_for_lack_of_funds_just_after_a_cancel_is_tried_again(rig, book):
    cancel(rig, rest(start(rig)))
    book.script["place"] = [Refusal("insufficient funds")] * 2
    assert (outcome(rig.report(**DEADLINE)), rig.alerts) == (("filled", "1"), [])


def test_8_a_hold_that_is_not_ours_is_not_waited_for_for_ever(rig, book):
    book.balances["BTC"] = Decimal("1.5")
    order = rest(start(rig))
    book.stuck["BTC"] = Decimal("0.5")
    cancel(rig, order)
    before_s = rig.loop.time()
    assert outcome(rig.report(coins="1.2", **DEADLINE)) == ("partial", "1")
    assert rig.loop.time() - before_s < 17


def test_8_cancelled_orders_leave_nothing_behind_in_our_own_sum_of_what_is_free(rig, book):
    book.balances["BTC"] = Decimal(3)
    start(rig)
    for _ in range(4):
        order = rest(rig, context={"keep": "1"})
        assert outcome(rig.report(coins="0.1", context={"keep": "1"})) == ("filled", "0.1")
        cancel(rig, order)
    before_s = rig.loop.time()
    assert outcome(rig.report(coins="1.5", context={"keep": "1"})) == ("filled", "1.5")
    assert (rig.loop.time() - before_s < 1, [each.request.amount for each in book.orders]) == (True, [1] * 4)


@pytest.mark.parametrize("fate", [WouldCross("post only"), ENDED_AT_ONCE], ids=["9", "10"])
def test_9_and_10_an_order_that_would_have_crossed_is_no_fault_and_is_not_waited_for(rig, book, fate):
    book.script["rest"] = [fate]
    rest(start(rig))
    rig.wait(2)
    assert ([outcome(each) for each in rig.reports()], rig.alerts) == ([("expired", "0")], [])
    rest(rig)
    assert len(book.resting) == 1


def test_12_polls_and_new_resting_orders_leave_the_last_requests_to_cancels_and_crossings(rig, book):
    first = rest(start(rig))
    book.spare_look_ups = 4
    rest(rig)
    rig.wait(100)
    assert (book.times("look_up"), len(book.orders)) == ([], 1)
    assert outcome(rig.report(**DEADLINE)) == ("filled", "1")
    cancel(rig, first)
    assert outcome(rig.reports(first)[0]) == ("expired", "0")


def test_a_resting_order_is_looked_up_rarely_but_often_enough_for_a_heartbeat(rig, book):
    rest(start(rig))
    rig.wait(590)
    times = book.times("look_up")
    assert len(times) < 45 and max(later - one for one, later in pairwise(times)) < 25


def test_only_a_resting_order_that_trades_takes_a_turn_of_min_gap(rig, book):
    spaced = {"context": {"min_gap_s": 20}}
    cancel(rig, rest(start(rig), **spaced))
    order = rest(rig, **spaced)
    rig.wait(30)
    book.visit("0.5")
    cancel(rig, order)
    ended_s = rig.loop.time()
    rig.report(**spaced)
    assert (len(book.orders), book.times("place")[0] - ended_s) == (2, pytest.approx(20, abs=0.1))


@pytest.mark.parametrize(
    ("changes", "text", "hears_state"),
    [
        ({"known_maker_fee": TAKER - Decimal("0.001")}, "", True),
        ({"cannot_rest": "it cannot expire an order"}, "", True),
        ({}, 'market.maker_fee = "0.008"', True),
        ({}, "", False),
    ],
)
def test_nothing_rests_where_it_would_not_pay_or_could_not_be_cancelled(rig, book, changes, text, hears_state):
    vars(book).update(changes)
    report = rig.await_report(rest(start(rig, text, hears_state=hears_state)))
    assert (outcome(report), book.orders, rig.statuses[-1]["rests"]) == (("expired", "0"), [], False)


@pytest.mark.parametrize(
    ("text", "fees", "pays"),
    [
        ("", (TAKER, MAKER), True),
        ("", (Decimal("0.0024"), Decimal("0.0014")), False),
        ("", (TAKER, None), False),
        ('market.fee = "0.004"', (TAKER, MAKER), True),
        ('market.maker_fee = "0.004"', (TAKER, None), True),
        ('market.maker_fee = "0.001"', (TAKER, TAKER), False),
        ('market.fee = "0.004"; market.maker_fee = "0.0025"', (None, None), True),
    ],
)
def test_the_two_fees_must_be_more_than_a_tenth_of_a_point_apart(text, fees, pays):
    assert (why_not_resting(config(text), *fees) is None) == pays


@pytest.mark.parametrize("passed", [False, True])
def test_on_paper_it_fills_only_if_a_later_price_has_gone_through_it(rig, passed):
    order = rest(start(rig, 'market.fee = "0.008"; market.maker_fee = "0.004"; paper.slippage = "0.002"', mode="paper"))
    rig.wait(100)
    assert rig.reports() == []
    cancel(rig, order, passed)
    (report,) = rig.reports()
    figures = report["quantity"], report["price"], report["fee"], report.get("fee_saved")
    assert figures == (("1", "100.05", "0.4002", "0.4002") if passed else ("0", "0", "0", None))


def test_after_a_large_fall_it_waits_as_one_that_crosses_does_and_then_rests_at_its_own_price(rig, book, side):
    cancel(start(rig), rest(rig))
    rig.market(4, "3.95")
    price, until = str(side.worse("3.95")), iso(rig.now_us() + 600 * SECOND)
    rig.send(post_only=True, price=price, limit_price=price, expires_at=until, reason="pace")
    rig.wait(5)
    assert book.resting == []
    rig.wait(6)
    assert [each.request.limit for each in book.resting] == [Decimal(price)]
