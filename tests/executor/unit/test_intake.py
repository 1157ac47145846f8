"""What the executor takes for an order, and how its reports, alerts and status reach the broker."""

import json

import pytest

from agent.core.times import iso
from agent.executor import gateway
from tests.executor.unit.rig import DEADLINE, RELEASED, TOPICS, day, horizon, outcome

CONFIRMED = 'orders.settlement = "confirmed"'
HUGE, TINY = "1000000000000001", "0.0000000000000000009"
NOT_ORDERS = [
    ({"mode": "replay"}, "a replay or another agent"),
    ({"synthetic": True}, "a replay or another agent"),
    ({"agent": "eth"}, "a replay or another agent"),
    ({"quantity": "-1"}, "quantity"),
    ({"limit_price": None}, "lacks its limit"),
    ({"expires_at": None}, "lacks its limit or its expiry"),
    ({"time": "2026-13-45T00:00:00Z"}, "is not a time"),
    ({"time": "1899-12-31T23:59:59Z"}, "between the years"),
    ({"horizon_start": "0001-01-01T00:00:00Z"}, "between the years"),
    ({"expires_at": "2300-01-01T00:00:00Z"}, "between the years"),
    ({"context": {"horizon_end": "9999-01-01T00:00:00Z"}}, "between the years"),
    ({"context": {"give_up_at": "2026-02-30T00:00:00Z"}}, "is not a time"),
    ({"quantity": "0"}, "1e-18 and 1e15"),
    ({"quantity": HUGE}, "1e-18 and 1e15"),
    ({"price": TINY}, "1e-18 and 1e15"),
    ({"limit_price": "0"}, "1e-18 and 1e15"),
    ({"context": {"horizon_quantity": HUGE}}, "1e-18 and 1e15"),
    ({"context": {"recent_bid": "0"}}, "1e-18 and 1e15"),
    ({"context": {"recent_ask": "9" * 30}}, "1e-18 and 1e15"),
]


@pytest.mark.parametrize(("changes", "cause"), NOT_ORDERS)
def test_what_is_not_a_real_order_gets_an_alert_and_no_report(rig, changes, cause):
    rig.start().send(**changes)
    (alert,) = rig.alerts
    assert alert.startswith(f"Ignored a message on {TOPICS}orders") and cause in alert
    assert (rig.reports(), rig.exchange.requests) == ([], [])
    assert rig.report()["status"] == "filled"


def test_a_retained_order_is_never_placed_and_clearing_it_is_no_error(rig):
    rig.start().broker.deliver("orders", rig.order(), retained=True)
    rig.broker.deliver("orders", b"")
    rig.wait(5)
    assert (rig.reports(), len(rig.alerts), rig.alerted("it is retained")) == ([], 1, [None])


@pytest.mark.parametrize("changes", [{"phase": None}, {"given_up_through": "2026-13-45T00:00:00Z"}])
def test_a_state_that_cannot_be_read_lifts_no_pause(rig, changes):
    rig.start().tell(paused=True)
    rig.send()
    rig.broker.deliver("state", rig.state(**changes))
    rig.wait(5)
    assert (rig.reports(), rig.alerted(f"Ignored a message on {TOPICS}state")) == ([], [None])


@pytest.mark.parametrize("mode", ["live", "paper"])
@pytest.mark.parametrize("amount", ["1000000000000000", "0.000000000000000001"])
def test_the_most_absurd_amounts_that_are_allowed_get_a_report_and_stop_nothing(rig, side, mode, amount):
    rig.start(mode=mode)
    extremes = [{"quantity": amount}, {"price": amount}, {"limit_price": amount}, {"quantity": amount, "price": amount}]
    for changes in extremes:
        rig.report(**DEADLINE | RELEASED | changes)
        rig.skip(7)  # so that the cap has room again
    assert rig.report(**horizon(28, 35))["status"] == "filled"


def test_an_old_id_with_new_content_is_neither_placed_nor_given_the_old_report(rig):
    rig.report(order := rig.start().order())
    announced = len(rig.statuses)
    rig.send(order | {"quantity": "2"})
    assert (len(rig.reports()), rig.exchange.traded) == (1, 1)
    assert (rig.alerted("an old id and new content"), len(rig.statuses)) == ([order["id"]], announced + 1)


@pytest.mark.parametrize(("first", "second", "is_lost"), [({}, {}, True), (None, {}, False), ({}, None, False)])
def test_from_the_same_journal_that_shows_an_old_copy_of_it_and_the_agent_is_told(rig, first, second, is_lost):
    rig.report(order := rig.start().order(context=first))
    rig.send(coins=2, context=second, id=order["id"])
    assert ((rig.statuses[-1].get("serves") or {}).get("journal") == "unknown") is is_lost


@pytest.mark.parametrize("changes", [{"symbol": "ETH/USD"}, {"side": "buy"}])
def test_another_symbol_or_side_than_the_configs_is_rejected(rig, changes):
    old = rig.order(**changes)
    for report in (rig.start().report(old), rig.report(**changes)):
        assert outcome(report) == ("rejected", "0") and "may only sell BTC/USD" in report["reason"]
    assert rig.exchange.tickets == []
    assert "side" in changes or rig.exchange.requests == []  # another symbol cannot even be looked up


def test_an_order_that_can_never_be_placed_is_rejected_without_waiting_for_the_end_of_a_pause(rig):
    old = rig.order(symbol="ETH/USD")
    rig.start().tell(paused=True)
    for order in (old, rig.order(side="buy")):
        assert [report["status"] for report in rig.reports(rig.send(order))] == ["rejected"]


def test_it_subscribes_under_one_session_name_and_leaves_a_last_will(rig):
    broker = rig.start().broker
    assert (sorted(broker.subscribed), broker.session) == ([TOPICS + "orders", TOPICS + "state"], "ota-executor-btc")
    assert (broker.will.topic, json.loads(broker.will.payload)["state"]) == (TOPICS + "executor", "offline")


@pytest.mark.parametrize("mode", ["live", "sandbox", "paper"])
def test_its_status_and_its_reports_say_where_it_trades(rig, mode):
    report = rig.start(mode=mode).report()
    assert (report["mode"], report["paper"]) == (mode, mode == "paper")
    assert {(status["state"], status["mode"]) for status in rig.statuses} == {("online", mode)}


def test_its_status_is_published_again_only_when_it_hears_the_state_or_serves_a_new_horizon(rig):
    rig.start(hears_state=False).tell()
    assert rig.statuses[-1]["hears_state"]
    for step in (rig.tell, rig.report, rig.report, lambda: rig.report(**horizon(7, 14))):
        step()
    assert [(status["hears_state"], status["serves"]) for status in rig.statuses] == [
        (False, None),
        (True, None),
        (True, {"journal": "A", "orders": 1, "until": day(7)}),
        (True, {"journal": "A", "orders": 3, "until": day(14)}),
    ]


def test_a_status_that_waits_for_a_slow_broker_is_not_forgotten(rig):
    rig.start(mode="paper").broker.delay_s = 1
    rig.send()
    rig.tell()
    rig.wait(5)
    assert rig.statuses[-1]["serves"]["journal"] == "A"


def test_its_status_names_the_same_journal_until_that_is_lost(rig):
    first, again = (rig.start().statuses[-1]["journal"] for _ in range(2))
    rig.lose_journal()
    assert first == again != rig.start().statuses[-1]["journal"]


def test_reports_that_wait_for_the_broker_all_arrive_once_and_in_order(rig):
    rig.start().broker.delay_s = 1
    orders = [rig.send() for _ in range(3)]
    rig.broker.cut()
    rig.wait(15)
    assert [report["order_id"] for report in rig.reports()] == [order["id"] for order in orders]


def test_when_too_many_wait_the_oldest_are_dropped_and_come_with_a_repeat(rig, monkeypatch):
    monkeypatch.setattr(gateway, "MAX_WAITING", 2)
    rig.start().report()
    rig.broker.delay_s = 1
    first, dropped, *rest = [rig.send() for _ in range(4)]
    rig.wait(15)
    assert [report["order_id"] for report in rig.reports()[1:]] == [order["id"] for order in (first, *rest)]
    assert outcome(rig.report(dropped)) == ("filled", "1")


def test_a_flood_of_orders_before_the_state_is_bounded(rig, monkeypatch):
    monkeypatch.setattr(gateway, "MAX_WAITING", 2)
    orders = [rig.send(**RELEASED) for _ in range(3)]
    rig.start(mode="paper")
    assert [report["order_id"] for report in rig.reports()] == [order["id"] for order in orders[1:]]
    assert rig.journal.find(orders[0]["id"]) is None


@pytest.mark.parametrize(("text", "minutes", "count"), [("", 59, 20), ("", 61, 0), (CONFIRMED, 0, 0)])
def test_with_assumed_settlement_the_last_reports_are_sent_again_after_a_restart(rig, text, minutes, count):
    rig.start(text, mode="paper")
    reports = [rig.report(coins="0.1") for _ in range(21)]
    rig.broker.published.clear()
    rig.skip(minutes / 1440)
    assert rig.start(text, mode="paper").reports() == reports[21 - count :]


def test_paper_reports_are_not_sent_again_by_a_live_executor(rig):
    rig.start(mode="paper").report()
    assert len(rig.start().reports()) == 1


def test_a_flood_of_bad_messages_gives_ten_alerts_a_second(rig):
    rig.start()
    for _ in range(2):
        for _ in range(12):
            rig.send(b"{")
        rig.wait(1)
    assert len(rig.alerts) == 20


def test_alerts_and_delivered_reports_are_logged(rig):
    order, now = rig.start().order(side="buy"), iso(rig.now_us())
    rejected, filled = rig.report(order), rig.report()
    common = {"agent": "btc", "place": "gemini"}
    assert [line for line in rig.logs if line["event"] == "fill"] == [
        common
        | {"event": "fill", "log_level": "info", "id": report["order_id"]}
        | {name: report[name] for name in ("status", "quantity", "price", "reason")}
        for report in (rejected, filled)
    ]
    assert common | {"event": "alert", "log_level": "error", "id": order["id"], "message": rig.alerts[0]} in rig.logs
    assert rig.broker.heard("alerts")[0]["time"] == now
