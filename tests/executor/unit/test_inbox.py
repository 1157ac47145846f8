"""Orders that come before the agent's state are kept in the journal until they can be judged."""

import pytest

from agent.executor import gateway
from tests.executor.unit.rig import DEADLINE


def waiting(rig):
    """An executor that has just connected, and to which the state has not come yet."""
    return rig.start(hears_state=False, wait_s=0.1)


def placed(rig):
    rig.wait(10)
    return [ticket.client_id for ticket in rig.exchange.tickets]


@pytest.mark.parametrize("crashes", [False, True])
def test_they_are_placed_once_each_and_in_their_order(rig, crashes):
    orders = [waiting(rig).send(**DEADLINE), rig.send(**DEADLINE), rig.send(**DEADLINE)]
    rig.send(orders[0])
    assert rig.exchange.requests == []
    rig.start() if crashes else rig.tell()
    assert (placed(rig), len(rig.reports())) == ([order["id"] for order in orders], 3)
    assert rig.journal.note_names("inbox ") == []


def test_the_oldest_make_way_when_there_are_too_many(rig, monkeypatch):
    monkeypatch.setattr(gateway, "MAX_WAITING", 2)
    orders = [waiting(rig).send(**DEADLINE), rig.send(**DEADLINE), rig.send(**DEADLINE)]
    rig.tell()
    assert placed(rig) == [order["id"] for order in orders[1:]]


def test_an_order_that_also_comes_as_retained_is_not_placed(rig):
    order = waiting(rig).send(**DEADLINE)
    rig.broker.deliver("orders", order, retained=True)
    rig.tell()
    assert (placed(rig), rig.reports(), rig.alerted("it is retained")) == ([], [], [None])


def test_the_time_that_storing_them_takes_does_not_count_against_the_wait_for_the_state(rig, monkeypatch):
    """The wait is one second. Storing takes three, so it is not over after three and a half."""
    waiting(rig)
    keep_note = rig.journal.keep_note

    def slowly(*arguments):
        keep_note(*arguments)
        rig.loop._now += 3
        rig.skip(-3 / 86400)  # or it would count as a suspension

    with monkeypatch.context() as patch:
        patch.setattr(rig.journal, "keep_note", slowly)
        rig.send(**DEADLINE)
        rig.wait(0.4)
    assert rig.exchange.requests == [] and len(rig.journal.note_names("inbox ")) == 1
    rig.wait(1)
    assert rig.journal.note_names("inbox ") == []
