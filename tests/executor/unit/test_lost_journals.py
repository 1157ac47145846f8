"""After either journal is lost, nothing trades twice and nothing stays reserved for good."""

from decimal import Decimal

import pytest

from agent.core.times import SECOND, iso
from agent.executor.exchange import ExchangeError, OrderRequest, Refusal, Throttled
from agent.executor.session_lock import TRIAL_S
from tests.executor.unit.exchange import ACKNOWLEDGED, LIMITS, UNSEEN, ScriptedExchange
from tests.executor.unit.rig import BUYING, DEADLINE, RELEASED, START_US, day, horizon, outcome

SILENCE = ExchangeError("no answer")


def requests(rig):
    return [name for name, _ in rig.exchange.requests]


def traded_and_forgotten(rig, **changes):
    """An order that has filled, and the loss of the executor's journal before the agent has heard of that."""
    rig.report(order := rig.start().order(**changes))
    rig.lose_journal()
    rig.exchange.requests.clear()
    rig.broker.published.clear()
    rig.wait(5)
    return order


def test_a_fresh_order_is_placed_without_a_look(rig):
    rig.start().report()
    assert "look_up" not in requests(rig)


@pytest.mark.parametrize("hears_state", [True, False])
@pytest.mark.parametrize("version", [{}, RELEASED])
def test_an_order_that_an_earlier_journal_placed_is_reported_from_the_exchange(rig, side, version, hears_state):
    order = traded_and_forgotten(rig, **version, **DEADLINE)
    rig.skip(1)
    report = rig.start(hears_state=hears_state).report(order)
    (trade,) = rig.exchange.trades
    assert (report["quantity"], report["price"]) == ("99" if side.buying else "1", "100")
    assert (requests(rig), rig.exchange.references, trade.client_id) == (["look_up"], [None], order["id"])
    rig.wait(5)
    assert (requests(rig), len(rig.reports())) == (["look_up"], 1)


def test_it_is_looked_up_even_if_it_has_expired_since_or_the_agent_is_paused(rig):
    order = traded_and_forgotten(rig)
    rig.skip(1)
    rig.tell(paused=True)
    assert outcome(rig.start().report(order)) == ("filled", "1")


def test_it_is_looked_up_three_times_since_the_records_may_lag(rig):
    order = traded_and_forgotten(rig)
    rig.exchange.script["look_up"] = [UNSEEN, UNSEEN]
    assert (outcome(rig.start().report(order)), requests(rig)) == (("filled", "1"), ["look_up"] * 3)


def test_one_that_is_still_open_is_followed_to_its_end(rig):
    order = traded_and_forgotten(rig)
    rig.skip(1)
    rig.exchange.script["look_up"] = [ACKNOWLEDGED]
    assert (outcome(rig.start().report(order)), rig.exchange.references) == (("filled", "1"), [None, "ref-1"])


@pytest.mark.parametrize("has_traded", [True, False])
def test_it_is_looked_up_even_if_the_config_no_longer_allows_its_side(rig, has_traded):
    order = traded_and_forgotten(rig) if has_traded else rig.order()
    assert outcome(rig.start(BUYING).report(order)) == (("filled", "1") if has_traded else ("rejected", "0"))
    assert set(requests(rig)) == {"look_up"}


def test_one_for_an_earlier_symbol_is_looked_up_in_its_own_market(rig):
    async def open_market(symbol):
        return {"BTC/USD": earlier}[symbol], LIMITS

    order, earlier = traded_and_forgotten(rig), rig.exchange
    rig.start().exchange = ScriptedExchange(rig)
    rig.start(rig.side.text + 'market.symbol = "ETH/USD"', open_market=open_market)
    assert (outcome(rig.report(order)), len(earlier.tickets), requests(rig)) == (("filled", "1"), 1, [])


def test_what_it_traded_counts_against_the_cap(rig):
    order = traded_and_forgotten(rig)
    rig.start("position.quantity = 10; executor.max_quantity = 1.5").report(order)
    assert outcome(rig.report()) == ("partial", "0.5")


def test_an_order_from_before_the_first_start_is_placed_after_three_looks(rig):
    order = rig.order()
    rig.wait(5)
    assert rig.start().report(order)["status"] == "filled"
    first, *later = rig.exchange.times("look_up") + rig.exchange.times("place")
    assert [time_s - first for time_s in later] == pytest.approx([0.5, 1, 1])


def test_an_order_from_before_a_restart_with_the_same_journal_needs_one_look(rig):
    rig.start().kill()
    order = rig.order()
    assert rig.start().report(order)["status"] == "filled"
    assert requests(rig) == ["look_up", "balance", "place"]


def test_an_order_that_was_queued_at_a_crash_is_looked_up_before_it_is_placed(rig):
    rig.start().tell(paused=True)
    order = rig.send()
    rig.start().tell(paused=False)
    assert (rig.await_report(order)["status"], requests(rig)) == ("filled", ["look_up", "balance", "place"])


def test_the_agents_count_shows_that_an_order_is_old_even_if_its_clock_says_otherwise(rig):
    order = traded_and_forgotten(rig, time=iso(rig.now_us() + 9 * SECOND))
    rig.tell()
    rig.exchange.script["look_up"] = [UNSEEN, UNSEEN]
    assert (outcome(rig.start().report(order)), len(rig.exchange.tickets)) == (("filled", "1"), 1)


@pytest.mark.parametrize("age_s", [0, 20, 100])
def test_an_order_that_another_executor_may_be_sending_is_never_placed_but_is_released_in_the_end(rig, age_s):
    order = rig.order(**DEADLINE)
    rig.tell(first_executor="another")
    rig.start(rig.side.text + 'executor.absent_after = "40s"').wait(age_s)
    sent_s, report = rig.loop.time(), rig.report(order)
    assert (*outcome(report), set(requests(rig))) == ("expired", "0", {"look_up"})
    looks = rig.exchange.times("look_up")
    assert (looks[0], looks[-1] >= 40) == (sent_s, True)
    assert len(looks) == 3 if age_s > 40 else looks[-2] < 40


def test_an_order_that_names_us_is_placed_although_the_agent_once_had_another_executor(rig):
    rig.tell(first_executor="another")
    rig.start().kill()
    order = rig.order(context={"first_executor": "another", "executor": rig.statuses[-1]["journal"]})
    assert rig.start().report(order)["status"] == "filled"


@pytest.mark.parametrize(
    ("version", "hears_state", "error"),
    [({}, False, SILENCE), (RELEASED, True, SILENCE), (RELEASED, False, Throttled("slow down"))],
)
def test_an_order_that_may_have_traded_is_not_placed_while_look_ups_fail(rig, version, hears_state, error):
    order = traded_and_forgotten(rig, **version)
    rig.tell(journal=None)
    rig.exchange.script["look_up"] = [error] * 4
    assert outcome(rig.start(hears_state=hears_state).report(order)) == ("filled", "1")
    assert len(rig.exchange.tickets) == 1


@pytest.mark.parametrize("is_new", [True, False])
def test_an_order_that_may_be_a_repeat_waits_for_a_clear_answer_and_says_so(rig, is_new):
    """A journal that seems to have been there all along may be a backup that has just been restored."""
    if not is_new:
        rig.start(hears_state=False).kill()
    order = rig.order(**DEADLINE)
    rig.exchange.script |= {"look_up": [SILENCE] * 6, "balance": [SILENCE] * 4}
    rig.start(hears_state=is_new)
    for _ in range(90):
        rig.send(order)
        rig.wait(1)
    assert (rig.reports()[0]["status"], rig.alerted("cannot be looked up (no answer)")) == ("filled", [order["id"]])
    assert requests(rig).count("look_up") == 6 + (3 if is_new else 1)  # the failures, and then the evidence


# Another executor has run.


@pytest.mark.parametrize("has_traded", [True, False])
def test_an_order_that_names_another_executor_is_looked_up_and_never_placed(rig, has_traded):
    order = rig.start().order(context={"executor": "another"}, expires_at=iso(rig.now_us()))
    if has_traded:
        rig.exchange.match(OrderRequest(order["id"], "sell", Decimal(1), Decimal(99)))
    assert outcome(rig.report(order)) == (("filled", "1") if has_traded else ("expired", "0"))
    assert outcome(rig.report(**DEADLINE, context={"executor": "another"})) == ("expired", "0")
    assert set(requests(rig)) == {"look_up"}
    assert order["id"] in [line["id"] for line in rig.logs if "an_earlier_executors_order" in line["event"]]


def displace(rig):
    """Our connection is lost, and when we are back the retained status is that of another executor."""
    rig.broker.published.append(("executor", {"state": "offline", "mode": "live", "journal": "another"}))
    rig.broker.cut()
    rig.wait(5)


def test_what_was_queued_while_another_executor_traded_is_looked_up_and_never_placed(rig):
    rig.start(rig.side.text + 'executor.absent_after = "40s"', refuse_rivals=True, wait_s=50).tell(paused=True)
    order, left_s = rig.send(**DEADLINE), rig.loop.time()
    displace(rig)
    assert "look_up" in requests(rig)
    rig.tell(paused=False)
    assert (outcome(rig.await_report(order)), set(requests(rig))) == (("expired", "0"), {"look_up"})
    assert rig.exchange.times("look_up")[-1] >= left_s + 40


@pytest.mark.parametrize("restarts", [False, True])
def test_so_is_an_order_of_that_time_which_reaches_us_only_later(rig, restarts):
    order = rig.start(refuse_rivals=True, wait_s=50).order(**DEADLINE)
    displace(rig)
    if restarts:
        rig.start()
    assert (outcome(rig.report(order)), rig.exchange.tickets) == (("expired", "0"), [])
    assert rig.report()["status"] == "filled"


@pytest.mark.parametrize("answer", [Refusal("no"), "an empty balance"])
def test_such_an_order_is_not_called_rejected_before_it_has_been_looked_up(rig, answer):
    rig.exchange.balances["BTC"], rig.exchange.delay_s["balance"] = Decimal(1), 9
    rig.exchange.script["balance"] = [answer]
    order = rig.start(refuse_rivals=True, wait_s=5).send(**DEADLINE)
    rig.exchange.match(OrderRequest(order["id"], "sell", Decimal(1), Decimal(99)))
    displace(rig)
    assert outcome(rig.await_report(order)) == ("filled", "1")


@pytest.mark.parametrize(("slow", "placed"), [("balance", 0), ("look_up", 0), ("place", 1)])
def test_learning_of_that_in_the_middle_of_a_request_stops_nothing(rig, slow, placed):
    old = rig.order(**DEADLINE)
    rig.exchange.delay_s[slow] = 9
    order = rig.start(refuse_rivals=True, wait_s=5).send(old if slow == "look_up" else rig.order(**DEADLINE))
    displace(rig)
    assert (rig.await_report(order)["quantity"], len(rig.exchange.tickets)) == (str(placed), placed)


def test_an_order_that_was_being_rate_limited_meanwhile_is_not_placed_afterwards(rig):
    rig.exchange.delay_s["place"], rig.exchange.script["place"] = 9, [Throttled("slow down")]
    order = rig.start(refuse_rivals=True, wait_s=5).send(**DEADLINE)
    displace(rig)
    assert (outcome(rig.await_report(order)), rig.exchange.tickets) == (("expired", "0"), [])


def test_nothing_is_placed_while_the_executor_is_finding_out_whether_it_is_alone(rig):
    rig.exchange.delay_s["balance"] = 1
    order = rig.start(refuse_rivals=True, wait_s=5).send(**DEADLINE)
    rig.broker.published.append(("executor", {"state": "offline", "mode": "paper", "journal": "another"}))
    rig.broker.state, left_s = None, rig.loop.time()
    rig.broker.cut()
    assert rig.await_report(order)["status"] == "filled"
    assert rig.exchange.times("place")[0] > left_s + TRIAL_S


# The agent's journal is lost, or a second daemon runs.


@pytest.mark.parametrize("restarts", [False, True])
def test_another_journals_order_for_the_same_time_is_ignored_and_gets_no_report(rig, restarts):
    rig.start().report()
    if restarts:
        rig.start()
    stray = rig.send(**horizon(1, 8, journal="B"))
    rig.send(**horizon(1, 8, journal="B"))
    assert (len(rig.exchange.tickets), rig.reports(stray)) == (1, [])
    assert rig.alerted("another journal") == [stray["id"]]
    assert rig.statuses[-1]["serves"] == {"journal": "A", "orders": 1, "until": day(7)}
    assert rig.report(**horizon(7, 14, journal="B"))["status"] == "filled"


def test_a_stray_order_that_was_rejected_does_not_shut_out_the_real_agent(rig):
    assert rig.start().report(symbol="ETH/USD", **horizon(0, 3000, journal="B"))["status"] == "rejected"
    assert [report["status"] for report in rig.reports(rig.send())] == ["filled"]


# Both are lost. With a fixed start, the new journal gives the ids of the old one again.


def both_lost(rig, orders, days=0):
    rig.start()
    for _ in range(orders):
        rig.report(coins=5)
    rig.lose_journal()
    rig.broker.state, rig.given = None, 0
    rig.skip(days + 0.01)
    rig.tell(journal="B")


@pytest.mark.parametrize("days", [0, 2])
def test_an_id_that_the_exchange_has_had_before_stops_its_whole_horizon(rig, days):
    both_lost(rig, orders=1, days=days)
    report = rig.start().report(context={"journal": "B"})
    assert (*outcome(report), report["dust"], report["exhausted"]) == ("rejected", "0", False, False)
    assert "had its id before" in report["reason"]
    assert rig.statuses[-1]["serves"] == {"journal": "unknown", "orders": 1, "until": day(7)}
    rig.send(context={"journal": "B"})
    rig.start().send(context={"journal": "B"})
    assert (rig.statuses[-1]["serves"]["orders"], rig.exchange.traded) == (1, 5)
    assert rig.report(**horizon(7, 14, journal="B"))["status"] == "filled"


def test_nothing_trades_twice_if_the_new_agent_gave_its_first_order_before_the_executor_was_back(rig):
    both_lost(rig, orders=2)
    first = rig.order(coins=5, context={"journal": "B"})
    rig.start().report(first)
    rig.send(coins=5, context={"journal": "B"})
    rig.wait(5)
    assert rig.exchange.traded == 10


@pytest.mark.parametrize(("answers", "looks"), [([], 1), ([SILENCE] * 3, 4)])
def test_an_executor_that_joins_a_running_horizon_asks_only_about_its_first_order(rig, answers, looks):
    rig.exchange.script["look_up"] = list(answers)
    rig.skip(1)
    rig.start()
    assert [rig.report()["status"] for _ in range(2)] == ["filled", "filled"]
    assert requests(rig) == ["look_up"] * looks + ["balance", "place"] * 2


@pytest.mark.parametrize(("before_s", "asks"), [(2, False), (2.1, True)])
def test_a_horizon_that_began_together_with_our_journal_is_not_asked_about(rig, before_s, asks):
    rig.start().report(horizon_start=iso(START_US - round(before_s * SECOND)))
    assert ("look_up" in requests(rig)) == asks


def test_an_id_under_which_an_earlier_journal_traded_nothing_does_not_stay_reserved_for_ever(rig):
    missed = rig.start().order(limit_price="101")
    assert outcome(rig.report(missed)) == ("expired", "0")
    rig.start().tell(journal="B")
    again = rig.order(coins=2, id=missed["id"], context={"journal": "B"})
    report = rig.report(again)
    assert (*outcome(report), report["reason"]) == ("rejected", "0", "an earlier journal has used its id")
    assert (len(rig.exchange.tickets), rig.alerts) == (1, [])
    assert outcome(rig.report(context={"journal": "B"})) == ("filled", "1")


@pytest.mark.parametrize(("script", "journal"), [([], "B"), ([SILENCE], "B"), ([Refusal("no")], "A")])
def test_one_that_has_traded_or_may_have_or_is_from_an_older_copy_gets_no_report_for_its_new_content(
    rig, script, journal
):
    rig.exchange.script["place"] = list(script)
    first = rig.start().send()
    before = len(rig.reports())
    rig.send(coins=2, id=first["id"], **horizon(7, 14, journal=journal))
    assert len(rig.reports()) == before and rig.alerted("old id and new content") == [first["id"]]
