"""What the executor concludes about its agent from orders and states."""

import contextlib

import msgspec
import pytest

from agent.core.times import SECOND, iso
from agent.executor.journal import ExecutorJournal
from agent.executor.ownership import KEPT_HORIZONS, KEPT_STATES, OrderOwnership
from agent.mqtt.messages import OrderMessage, OrderWatermark, StateMessage
from tests.executor.unit.rig import RELEASED, START_US, day, horizon

LATER_US = START_US + 100 * SECOND


@pytest.fixture
def start(folder):
    """Starts, or starts again with the same journal."""
    with contextlib.ExitStack() as stack:

        def start(mode="live"):
            stack.close()
            journal = stack.enter_context(contextlib.closing(ExecutorJournal(folder / "journal.db")))
            agreement = OrderOwnership(journal, "gemini", mode, START_US)
            agreement.on_connected(START_US)
            return agreement

        yield start


@pytest.fixture
def order(rig):
    return lambda **changes: msgspec.convert(rig.order(**changes), OrderMessage)


@pytest.fixture
def state(rig):
    return lambda **changes: msgspec.convert(rig.state(**changes), StateMessage)


def claim(orders, journal="A"):
    return {"journal": journal, "orders": orders, "until": day(7)}


def test_the_claim_names_the_journal_of_the_latest_horizon_and_its_highest_order(start, order):
    agreement = start()
    served = [(0, 7, "C", 9), (14, 21, "B", 3), (7, 14, "B", 4), (7, 14, "B", 2)]
    news = [agreement.serve(order(**horizon(*days, journal=name, number=number))) for *days, name, number in served]
    assert (news, agreement.claim) == ([True, True, True, False], OrderWatermark(journal="B", orders=4, until=day(21)))


def test_an_order_without_a_context_makes_no_claim(start, order):
    agreement = start()
    assert (agreement.serve(order(**RELEASED)), agreement.claim) == (False, None)


@pytest.mark.parametrize("journal", ["A", "B"])
@pytest.mark.parametrize(
    ("days", "overlaps"), [((0, 7), False), ((0, 8), True), ((8, 9), True), ((13, 20), True), ((14, 21), False)]
)
def test_no_time_is_traded_under_two_horizons(start, order, journal, days, overlaps):
    agreement = start()
    agreement.serve(order(**horizon(7, 14)))
    assert bool(agreement.objection(order(**horizon(*days, journal=journal)))) == overlaps


def test_the_same_horizon_is_objected_to_only_from_another_journal(start, order):
    agreement = start()
    agreement.serve(order())
    assert agreement.objection(order()) is None
    assert "another journal" in agreement.objection(order(context={"journal": "B"}))


@pytest.mark.parametrize(("first_day", "overlaps"), [(6, False), (7, False), (8, True), (14, False)])
def test_a_released_agent_may_not_begin_a_horizon_inside_one_that_is_served(start, order, first_day, overlaps):
    agreement = start()
    agreement.serve(order(**horizon(7, 14)))
    assert bool(agreement.objection(order(horizon_start=day(first_day), **RELEASED))) == overlaps


def test_only_the_oldest_horizons_are_forgotten(start, order):
    agreement = start()
    for first in reversed(range(KEPT_HORIZONS + 1)):
        agreement.serve(order(**horizon(first, first + 1, journal=str(999 - first))))
    rivals = [order(**horizon(first, first + 1, journal="B")) for first in (0, 1, KEPT_HORIZONS)]
    assert [bool(agreement.objection(rival)) for rival in rivals] == [False, True, True]


def test_an_order_goes_by_the_state_of_its_own_journal_or_else_by_the_newest(start, order, state):
    agreement = start()
    orders = [order(context={"journal": name}) for name in "ABC"] + [order(**RELEASED)]
    assert not any(map(agreement.is_paused, orders))
    for name, paused in [("A", False), ("B", False), ("A", True)]:
        agreement.on_state(state(journal=name, paused=paused), retained=False)
    assert list(map(agreement.is_paused, orders)) == [True, False, True, True]


@pytest.mark.parametrize(("strays", "is_kept"), [(KEPT_STATES - 1, True), (KEPT_STATES, False)])
def test_the_states_of_only_a_few_journals_are_kept(start, order, state, strays, is_kept):
    agreement = start()
    agreement.on_state(state(paused=True), retained=False)
    for number in range(strays):
        agreement.on_state(state(journal=f"stray {number}"), retained=False)
    assert agreement.is_paused(order()) == is_kept


@pytest.mark.parametrize(
    ("after_us", "may_be"),
    [(SECOND // 2, True), (SECOND // 2 + 1, False), (12 * SECOND - 1, False), (12 * SECOND, True)],
)
def test_an_order_from_before_this_connection_or_from_the_future_may_be_a_repeat(start, order, after_us, may_be):
    agreement = start()
    agreement.on_connected(LATER_US)
    assert agreement.may_be_a_repeat(order(time=iso(LATER_US + after_us)), LATER_US + 10 * SECOND) == may_be


def test_an_order_that_names_a_new_journal_is_no_repeat_on_its_first_connection_alone(start, order):
    agreement = start()
    named, unnamed = (order(time=iso(START_US), context={"executor": name}) for name in (agreement.identity.id, None))
    assert not agreement.may_be_a_repeat(named, START_US) and agreement.may_be_a_repeat(unnamed, START_US)
    agreement.on_connected(START_US)
    assert agreement.may_be_a_repeat(named, START_US) and start().may_be_a_repeat(named, START_US)


@pytest.mark.parametrize(("after_us", "predates"), [(SECOND // 2 - 1, True), (SECOND // 2, False)])
def test_an_order_from_about_the_time_that_the_journal_was_made_may_predate_it(start, order, after_us, predates):
    assert start().predates_journal(order(time=iso(START_US + after_us))) == predates


@pytest.mark.parametrize(
    ("context", "is_old"), [({"number": 5}, True), ({"number": 6}, False), ({"journal": "B"}, False)]
)
def test_the_count_in_the_retained_state_tells_old_orders_without_a_clock(start, order, state, context, is_old):
    agreement, given = start(), order(time=iso(LATER_US), context=context)
    agreement.on_state(state(claim=claim(5)), retained=True)
    agreement.on_state(state(claim=claim(9)), retained=False)
    assert (agreement.may_be_a_repeat(given, LATER_US), agreement.predates_journal(given)) == (is_old, is_old)
    assert start().predates_journal(given) == is_old


@pytest.mark.parametrize("restarts", [False, True])
def test_only_the_first_connection_of_a_new_journal_says_what_predates_it(start, order, state, restarts):
    agreement, given = start(), order(time=iso(LATER_US))
    if restarts:
        agreement = start()
    else:
        agreement.on_connected(START_US)
    agreement.on_state(state(claim=claim(5)), retained=True)
    assert (agreement.may_be_a_repeat(given, LATER_US), agreement.predates_journal(given)) == (True, False)


@pytest.mark.parametrize(
    ("named", "by_state", "by_order"), [(None, True, None), ("us", True, None), ("another", False, False)]
)
def test_only_the_state_can_say_that_there_was_no_other_executor(start, order, state, named, by_state, by_order):
    agreement = start()
    name = agreement.identity.id if named == "us" else named
    assert agreement.is_first_executor(order(context={"first_executor": name})) is by_order
    agreement.on_state(state(journal=None), retained=False)
    assert agreement.is_first_executor(order(context={"first_executor": name})) is by_order
    assert agreement.is_first_executor(order(**RELEASED)) is None
    agreement.on_state(state(first_executor=name), retained=False)
    assert agreement.is_first_executor(order()) is by_state


@pytest.mark.parametrize(
    ("context", "first", "is_old", "is_anothers"),
    [
        ({"executor": "us"}, "another", True, False),
        ({"executor": "another"}, "us", False, True),
        ({}, "us", True, False),
        ({}, None, True, False),
        ({}, "another", False, True),
        ({}, "unknown", False, False),  # the agent was upgraded, and does not know its earlier executor's name
        ({}, "unknown", True, True),
        ({"journal": "B"}, "another", True, False),
        (None, "another", False, False),
        (None, "another", True, True),
    ],
)
def test_an_order_is_for_the_executor_that_it_names_or_else_for_the_agents_first(
    start, order, state, context, first, is_old, is_anothers
):
    agreement = start()
    names = {"us": agreement.identity.id}
    agreement.on_state(state(first_executor=names.get(first, first)), retained=False)
    context = context and {key: names.get(name, name) for key, name in context.items()}
    assert agreement.is_anothers(order(context=context, time=iso(START_US if is_old else LATER_US))) == is_anothers


@pytest.mark.parametrize(
    ("served", "changes", "waits"),
    [
        ("B", {}, True),
        ("B", {"first_executor": "us"}, False),
        ("B", {"journal": "B"}, False),  # the state of another journal says nothing of this one
        ("A", {}, False),
        ("unknown", {}, False),
    ],
)
def test_an_agent_that_has_not_yet_heard_that_we_served_another_journal_is_waited_for(
    start, order, state, served, changes, waits
):
    agreement = start()
    agreement.serve(order(**horizon(-7, 0, journal=served)))
    agreement.on_state(state(**changes), retained=False)
    assert (agreement.is_unaware_of_us(order()), agreement.is_unaware_of_us(order(**RELEASED))) == (waits, False)


@pytest.mark.parametrize(("served", "sole", "objects"), [("B", True, True), ("B", False, False), ("A", True, False)])
def test_a_single_horizon_is_not_served_again_for_a_journal_that_knows_of_no_other(start, order, served, sole, objects):
    agreement = start()
    agreement.serve(order(**horizon(-7, 0, journal=served)))
    assert bool(agreement.objection(order(context={"sole": sole}))) == objects


def test_a_single_horizon_may_be_practised_again_on_paper(start, order):
    agreement = start("paper")
    agreement.serve(order(**horizon(-7, 0, journal="B")))
    assert agreement.objection(order(context={"sole": True})) is None
