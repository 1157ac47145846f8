"""What the stored state keeps, and what it forgets when the terms change."""

import pytest

from agent.core.errors import BrokenInvariant
from agent.core.planning import new_horizon
from agent.core.state import KEPT_GIVEN_UP, KEPT_UNCONFIRMED, State
from agent.core.times import DAY, SECOND
from agent.strategy.learner import Learner
from tests.support import config
from tests.support.engine import CONFIRMED, SINGLE, Driver

START, LATER = "horizon.start = 1970-01-02T00:00:00Z; ", "horizon.start = 1970-01-20T00:00:00Z; "
END, LATER_END = "horizon.end = 1970-02-01T00:00:00Z; ", "horizon.end = 1970-03-01T00:00:00Z; "
DAILY = 'horizon.length = "1d"; '


def changed(old, new, **fields):
    known = {"start_us": DAY, "used_until_us": 8 * DAY, "skipped_until_us": 5, "last_price": 101, "told": {9: 120}}
    state = State(**known | fields, learner=Learner(rounds=3))
    state.prepare(config(old).terms, config(new).terms)
    return state


@pytest.mark.parametrize(
    ("new", "forgotten"),
    [
        ("position.quantity = 2", set()),
        ('market.symbol = "ETH/USD"', {"price", "predictions"}),
        ('position.side = "buy"', {"price", "predictions"}),
        ('strategy.name = "one-max"', {"learner"}),
        (DAILY, {"schedule", "skipped", "predictions"}),
    ],
)
def test_only_what_was_true_under_the_old_terms_alone_is_forgotten(new, forgotten):
    state = changed("", new)
    assert state.last_price == (0 if "price" in forgotten else 101)
    assert state.predictions == ({} if "predictions" in forgotten else {9: 120})
    assert state.learner.rounds == (0 if "learner" in forgotten else 3)
    assert state.skipped_until_us == (None if "skipped" in forgotten else 5)
    assert (state.start_us, state.provisional) == ((None, True) if "schedule" in forgotten else (DAY, False))
    assert state.used_until_us == 8 * DAY


@pytest.mark.parametrize(
    ("old", "new", "start_us"),
    [
        (END, LATER_END, DAY),  # moving the end must not sell the position a second time
        (START + END, START + LATER_END, DAY),
        (START + END, LATER_END, DAY),
        (START + END, LATER + LATER_END, None),  # a new start asks for a new horizon
        (END, "", None),
        ("", SINGLE, DAY),
        ("", END, None),  # one more horizon, from now
        (START, START + END, 8 * DAY),  # one more horizon, after the last that repeated
    ],
)
def test_where_a_changed_schedule_begins(old, new, start_us):
    assert changed(old, new).start_us == start_us


def test_a_single_horizon_that_never_opened_is_laid_anew():
    assert changed(END, LATER_END, used_until_us=None).start_us is None


@pytest.mark.parametrize(("start", "was", "provisional"), [(START, False, True), ("", False, False), ("", True, True)])
def test_a_changed_schedule_with_a_start_of_its_own_is_checked_against_the_clock_again(start, was, provisional):
    assert changed(START + END, start + LATER_END, provisional=was).provisional is provisional


@pytest.mark.parametrize(("text", "start_us"), [("", None), (START, DAY)])
def test_a_schedule_that_an_unconfirmed_clock_laid_is_laid_again(text, start_us):
    state = changed(text, text, provisional=True)
    assert (state.start_us, state.provisional) == (start_us, True)


@pytest.mark.parametrize("confirm", [lambda agent: agent.engine.confirm_schedule(), lambda agent: agent.path([101])])
def test_a_new_schedule_is_provisional_until_a_witness_confirms_it_or_a_horizon_opens(confirm):
    agent = Driver()
    agent.state.start_us = None
    agent.state.prepare(None, agent.terms)
    assert agent.state.provisional is True
    confirm(agent)
    agent.restart()
    assert agent.state.provisional is False


def test_a_prediction_serves_its_own_horizon_once():
    state = State(told={1: 110, 2: 120, 3: 130})
    assert state.take_prediction(2) == 120 and state.predictions == {3: 130}


def test_only_the_latest_unconfirmed_horizons_are_kept_and_without_their_bulk():
    agent = Driver('strategy.name = "guarded"; strategy.distrust = "learn"', live=True)
    agent.ticks(*((100 * index, 101) for index in range(KEPT_UNCONFIRMED + 3)))
    kept = agent.state.unconfirmed
    assert [horizon.start_us for horizon in kept] == [100 * SECOND * (2 + index) for index in range(KEPT_UNCONFIRMED)]
    assert all(horizon.seen.records == [] and horizon.pacing is None for horizon in kept)
    assert agent.state.find(0) is None and agent.state.find(200 * SECOND) is kept[0]


def test_the_list_of_horizons_given_up_keeps_the_latest_and_names_each_once():
    agent = Driver(CONFIRMED, live=True)
    agent.state.given_up = list(range(-KEPT_GIVEN_UP, 0))
    agent.deadline_order()
    agent.command("abandon", 101)
    assert agent.state.given_up == list(range(1 - KEPT_GIVEN_UP, 1))
    agent.state.retire_unconfirmed()
    assert agent.state.given_up == list(range(1 - KEPT_GIVEN_UP, 1))


@pytest.mark.parametrize(("finished", "start_us"), [(False, 100 * SECOND), (True, 100 * SECOND - 1)])
def test_horizons_never_overlap(finished, start_us):
    agent = Driver()
    agent.ticks((0, 101))
    another = new_horizon(agent.terms, agent.state.horizon.plan, start_us, 200 * SECOND, start_us, 101)
    if finished:
        agent.command("finish", 1)
    with pytest.raises(BrokenInvariant, match="never overlap"):
        agent.state.advance(another, "first price")


@pytest.mark.parametrize(("event", "rule"), [("settled", "no report is awaited"), ("give up", "only for a cause")])
def test_a_horizon_cannot_end_without_a_reason(event, rule):
    agent = Driver(CONFIRMED)
    agent.deadline_order()
    (horizon,) = agent.state.horizons
    with pytest.raises(BrokenInvariant, match=rule):
        agent.state.advance(horizon, event)
    assert agent.state.stage_of(horizon) == "settling"


def test_the_journals_name_and_the_last_64_commands_survive_a_restart():
    agent = Driver()
    agent.engine.name_journal("mine")
    for number in range(70):
        agent.engine.remember_command(str(number))
    agent.restart()
    assert (agent.state.journal_id, agent.state.commands) == ("mine", [str(number) for number in range(6, 70)])
