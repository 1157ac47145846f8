"""The agent's dealings with its executor, without a broker."""

import contextlib
from decimal import Decimal

import pytest

from agent.core.outputs import Order
from agent.core.times import SECOND
from agent.daemon.commands import Refused
from agent.daemon.settlement import ExecutorClient
from agent.journal.base import Entry
from agent.mqtt.client import Received
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import Balance, ExecutorStatus, FillMessage, encode
from agent.mqtt.topics import Topics
from tests.support.engine import CONFIRMED, Driver

TOPICS = Topics("live", "test")


class Desk(Driver):
    """An engine and its counterpart. It also stands in for the journal, which keeps each order and its first report."""

    def __init__(self, text=CONFIRMED):
        super().__init__(text, live=True)
        self.wire, self.kept = MessageEncoder(self.terms, TOPICS), {}
        self.counterpart = ExecutorClient(self.engine, self, TOPICS)

    def orders_and_fills(self, order_id):
        return [self.kept[order_id]] if order_id in self.kept else []

    def take(self, outputs):
        self.counterpart.note_orders(outputs)
        for order in outputs:
            if isinstance(order, Order):
                self.kept[self.id_of(order)] = self.payload(order), None
        return super().take(outputs)

    def id_of(self, order):
        return self.wire.order(order).id

    def payload(self, order):
        return encode(self.wire.order(order))

    def status(self, second, mode="live", state="online", **fields):
        self.counterpart.status = ExecutorStatus(state=state, mode=mode, **fields)
        self.take(self.counterpart.on_status(second * SECOND))

    def hear(self, order, second, quantity=None, mode="live", price="130"):
        """Gives the entry that is to be stored for the report, if there is one."""
        quantity, order_id = quantity or str(order.quantity), self.id_of(order)
        status = "rejected" if quantity == "0" else "partial"
        report = FillMessage(order_id=order_id, status=status, quantity=quantity, price=price, mode=mode)
        self.heard = Received(TOPICS.of("fills"), encode(report), False)
        outputs, entry = self.counterpart.on_report(self.heard, second * SECOND)
        if entry:
            self.kept[entry.order_id] = self.kept[entry.order_id][0], entry.payload
        self.take(outputs)
        return entry

    def repeats(self):
        """The orders that go out again now."""
        by_payload = {self.payload(order): order for order in self.orders}
        return [by_payload[payload] for payload in iter(self.counterpart.next_repeat, None)]

    def pace(self, second):
        return self.take(self.counterpart.pace_orders(round(second * SECOND)))

    def warnings(self):
        return [(event.time_us / SECOND, event.message) for event in self.events("warning")]


def test_a_report_is_booked_and_stored_with_its_order():
    desk = Desk()
    order = desk.deadline_order()
    assert desk.hear(order, 101) == Entry(TOPICS.of("fills"), desk.heard.payload, desk.id_of(order))
    assert [(result.proceeds, result.mode) for result in desk.results] == [(130, "live")]
    assert desk.events("horizon_closed")[0].time_us == 101 * SECOND and desk.warnings() == []


def test_a_report_for_an_unknown_order_is_refused():
    (order,) = Desk().ticks((0, 130))
    desk = Desk()
    with pytest.raises(Refused, match=f"no order has the id {desk.id_of(order)}"):
        desk.hear(order, 1)


def test_an_absurd_report_leaves_its_order_reserved_for_the_true_one():
    desk = Desk()
    order = desk.deadline_order()
    with pytest.raises(ValueError, match="nowhere near"):
        desk.hear(order, 101, price="1" + "0" * 29)
    assert desk.state.mode is None and desk.hear(order, 102) and desk.results[0].proceeds == 130


@pytest.mark.parametrize("settlement", ["", CONFIRMED])
@pytest.mark.parametrize(
    ("first", "quantity", "mode"),
    [
        ("live", "0.1", "live"),
        ("paper", "0.1", "paper"),
        ("live", "0.2", "paper"),
        ("live", "0", "paper"),
        ("paper", "0", "live"),
    ],
)
def test_a_second_report_that_tells_of_no_other_real_trade_is_ignored(settlement, first, quantity, mode):
    desk = Desk(settlement)
    (order,) = desk.ticks((0, 150))
    desk.hear(order, 1, "0.1", first)
    assert desk.hear(order, 2, quantity, mode) is None and desk.state.horizon.converted == Decimal("0.1")


@pytest.mark.parametrize(("quantity", "mode"), [("0.2", "live"), ("0", "live"), ("0.2", None)])
def test_a_second_report_that_contradicts_the_first_is_refused(quantity, mode):
    desk = Desk()
    (order,) = desk.ticks((0, 150))
    desk.hear(order, 1, "0.1")
    with pytest.raises(Refused, match="different final report"):
        desk.hear(order, 2, quantity, mode)
    assert desk.state.horizon.converted == Decimal("0.1")


@pytest.mark.parametrize(("mode", "words"), [("paper", "on paper"), ("sandbox", "in a sandbox")])
def test_a_pretend_fill_never_settles_a_position_that_has_traded_live(mode, words):
    desk = Desk()
    desk.hear(desk.ticks((0, 130))[0], 1)
    (rest,) = desk.clock(100)
    desk.status(101, mode)
    desk.status(102, mode)
    ((second, warning),) = desk.warnings()
    assert second == 101 and f"trades {words}, but this position has traded live" in warning
    with pytest.raises(Refused, match=f"a fill {words} cannot settle a position that has traded live"):
        desk.hear(rest, 103, mode=mode)
    assert desk.results == [] and desk.hear(rest, 104) and desk.results[0].outcome == "converted"


@pytest.mark.parametrize("settlement", ["", CONFIRMED])
@pytest.mark.parametrize("prices", [[130], [130, 140]])
def test_a_sale_that_was_reported_live_is_not_made_again_because_paper_answered_first(settlement, prices):
    desk = Desk(settlement)
    desk.status(0, "live", journal="first")
    desk.status(0, "paper")
    orders = desk.ticks(*enumerate(prices))
    for order in orders:
        desk.hear(order, 2, mode="paper")
    for order in orders:
        assert desk.hear(order, 3, price="129") == Entry(TOPICS.of("fills"), desk.heard.payload, desk.id_of(order))
    desk.hear(desk.clock(100)[0], 101, price="129")
    assert sum(order.quantity for order in desk.orders) == 1
    assert [(result.proceeds, result.mode) for result in desk.results] == [(129, "live")]


def test_a_live_fill_of_a_part_after_a_paper_one_leaves_the_rest_for_a_retry():
    desk = Desk()
    (order,) = desk.ticks((0, 150))
    desk.hear(order, 1, mode="paper")
    desk.hear(order, 2, "0.4")
    assert [second for second, _ in desk.warnings()] == [2] and desk.ticks((3, 150)) == []
    assert [order.quantity for order in desk.ticks((4, 150))] == [Decimal("0.6")]


def test_a_live_fill_for_a_horizon_that_closed_on_paper_is_told():
    desk = Desk()
    order = desk.deadline_order()
    desk.hear(order, 101, mode="paper")
    desk.hear(order, 102, "0.4")
    ((second, warning),) = desk.warnings()
    assert second == 102 and "really traded 0.4 BTC" in warning and desk.state.mode == "live"


def test_a_sandbox_fill_after_a_paper_one_does_not_settle_a_position_that_is_live_by_now():
    desk = Desk()
    (order,) = desk.ticks((0, 150))
    desk.hear(order, 1, mode="paper")
    desk.status(2)
    with contextlib.suppress(Refused):
        desk.hear(order, 3, mode="sandbox")
    assert desk.state.horizon.converted == 0


@pytest.mark.parametrize(
    ("settlement", "mode", "state", "warned"),
    [
        ("", "live", "online", True),
        ("", "sandbox", "online", True),
        ("", "paper", "online", False),
        ("", None, "online", False),
        ("", "live", "offline", False),
        (CONFIRMED, "live", "online", False),
    ],
)
def test_assumed_settlement_warns_at_once_and_only_once_of_an_executor_on_an_exchange(settlement, mode, state, warned):
    desk = Desk(settlement)
    desk.status(1, mode, state)
    desk.status(2, mode, state)
    assert [(second, 'settlement = "confirmed"' in text) for second, text in desk.warnings()] == [(1, True)] * warned


@pytest.mark.parametrize(("mode", "seconds"), [(None, [1]), ("paper", [])])
def test_a_released_executor_is_warned_of_at_its_first_real_report(mode, seconds):
    desk = Desk("")
    desk.hear(desk.deadline_order(), 1, mode=mode)
    assert [second for second, _ in desk.warnings()] == seconds and desk.results[-1].outcome == "converted"


def test_a_paper_executor_that_follows_one_on_an_exchange_is_warned_of_once():
    desk = Desk()
    desk.status(1, "paper", journal="first")
    desk.status(2, "live", journal="second")
    desk.status(3, "paper", journal="third")
    desk.status(4, "paper", journal="third")
    assert [(second, "Nothing will really be converted" in text) for second, text in desk.warnings()] == [(3, True)]


def test_the_engine_learns_what_the_executor_is():
    desk = Desk()
    assert desk.counterpart.on_status(0) == [] and not desk.counterpart.online
    desk.hear(desk.ticks((0, 150))[0], 1, mode="paper")
    desk.status(2, journal="its journal")
    assert desk.counterpart.online and (desk.state.mode, desk.state.first_executor) == ("live", "its journal")
    assert [second for second, _ in desk.warnings()] == [2]


def test_a_report_counts_even_after_its_order_has_expired():
    desk = Desk()
    order = desk.deadline_order()
    desk.pace(130)
    assert desk.hear(order, 131) and desk.results[0].outcome == "converted"


def test_an_order_is_repeated_until_its_report_comes():
    desk = Desk()
    first, second = desk.ticks((0, 130), (0, 140))
    assert not desk.counterpart.repeat_due(2 * SECOND)
    assert desk.counterpart.repeat_due(3 * SECOND) and desk.repeats() == [first, second]
    assert desk.counterpart.repeat_due(6 * SECOND)
    desk.hear(first, 6)
    assert desk.repeats() == [second]


@pytest.mark.parametrize("online", [False, True])
def test_nothing_is_queued_for_a_repeat_during_a_pause_and_everything_on_resume(online):
    desk = Desk()
    orders = desk.ticks((0, 130))
    desk.engine.pause()
    desk.status(1, state="online" if online else "offline")
    assert not desk.counterpart.repeat_due(50 * SECOND)
    desk.command("resume", 51)
    assert desk.repeats() == []
    desk.counterpart.repeat_all(51 * SECOND)
    assert desk.repeats() == orders


def test_a_pause_holds_a_repeat_that_was_queued_before_it():
    desk = Desk()
    desk.ticks((0, 130))
    assert desk.counterpart.repeat_due(3 * SECOND)
    desk.engine.pause()
    assert desk.repeats() == []


def test_a_resume_repeats_even_an_order_whose_turn_has_not_come():
    desk = Desk()
    orders = desk.ticks((0, 130))
    desk.counterpart.repeat_all(SECOND)
    assert desk.repeats() == orders


@pytest.mark.parametrize("settlement", ["", CONFIRMED])
def test_an_executor_that_announces_itself_gets_every_order_that_it_owes_a_report_for(settlement):
    desk = Desk(settlement)
    desk.status(0, journal="first")
    answered, *owed = desk.ticks((0, 130), (1, 135), (2, 140))
    desk.hear(answered, 3)
    desk.pace(60)
    desk.status(60, state="offline")
    assert desk.repeats() == []
    desk.status(61)
    assert desk.repeats() == owed


def test_an_assumed_order_from_before_the_first_executor_is_sent_to_it_only_while_fresh():
    """An older one may have been traded by hand."""
    desk = Desk("")
    _, fresh = desk.ticks((0, 130), (1, 140))
    desk.counterpart.repeat_all(2 * SECOND)
    assert desk.repeats() == []
    desk.pace(30)
    desk.status(30)
    assert desk.repeats() == [fresh]


@pytest.mark.parametrize("hears_state", [False, True])
def test_an_abandoned_order_goes_only_to_an_executor_that_knows_not_to_place_it(hears_state):
    desk = Desk()
    order = desk.deadline_order()
    assert desk.counterpart.repeat_due(103 * SECOND)
    desk.command("abandon", 103)
    assert desk.repeats() == []
    desk.status(104, hears_state=hears_state)
    assert desk.repeats() == [order] * hears_state


def test_the_outbox_holds_an_order_during_a_pause_and_drops_it_once_abandoned():
    desk = Desk()
    orders = [desk.deadline_order(), *desk.ticks((100, 130))]

    def held():
        return [desk.counterpart.holds_back(desk.payload(order)) for order in orders]

    assert held() == [False, False]
    desk.engine.pause()
    assert held() == [True, True]
    desk.command("abandon", 101)
    desk.command("resume", 102)
    assert held() == [True, False]


def test_the_outbox_never_drops_an_order_that_nothing_would_repeat():
    desk = Desk("")
    (order,) = desk.ticks((0, 130))
    desk.engine.pause()
    assert not desk.counterpart.holds_back(desk.payload(order))


def test_no_order_of_an_abandoned_horizon_leaves_however_many_were_abandoned_together():
    desk = Desk(CONFIRMED + 'orders.give_up_after = "1d"')
    orders = desk.ticks(*((100 * index, 101) for index in range(25)))
    desk.command("abandon", 2401)
    assert [desk.counterpart.holds_back(desk.payload(order)) for order in orders] == [True] * 24


def burst(desk):
    """Ten prices in a row, each of which is worth an order."""
    return [order for step in range(10) for order in desk.ticks((step, 130 + step)) + desk.pace(step)]


@pytest.mark.parametrize("mode", ["live", "sandbox"])
def test_a_burst_behind_a_slow_exchange_is_merged_into_one_order(mode):
    desk = Desk()
    desk.status(0, mode)
    first, second = burst(desk)
    desk.hear(first, 10, mode=mode)
    (merged,) = desk.pace(10)
    assert (merged.price, merged.time_us) == (139, 10 * SECOND)
    assert first.quantity + second.quantity + merged.quantity == Driver().ticks((0, 139))[0].quantity


@pytest.mark.parametrize(("mode", "state"), [("paper", "online"), (None, "online"), ("live", "offline")])
def test_orders_are_not_held_for_any_other_executor(mode, state):
    desk = Desk()
    desk.status(0, mode, state)
    assert len(burst(desk)) == 10


def test_an_order_that_has_expired_no_longer_holds_others_back():
    desk = Desk()
    desk.status(0)
    burst(desk)
    assert desk.ticks((29, 140)) == desk.pace(29.999) == [] and len(desk.pace(30)) == 1


@pytest.mark.parametrize(("unit", "opens"), [("BTC", True), ("USD", False)])
def test_the_balance_is_taken_from_the_executors_status_if_it_is_in_the_positions_unit(unit, opens):
    desk = Desk(CONFIRMED + 'position.quantity = "balance"')
    desk.ticks((0, 101))
    desk.status(1, balance=Balance(request=desk.engine.balance_request, unit=unit, amount="2.5"))
    desk.ticks((2, 101))
    assert (desk.state.horizon and desk.state.horizon.quantity) == (Decimal("2.5") if opens else None)
