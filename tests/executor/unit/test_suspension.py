"""An executor that was suspended cannot know what has happened meanwhile."""

from tests.executor.unit.rig import DEADLINE


def asked(rig):
    return [name for name, _ in rig.exchange.requests if name in ("look_up", "place")]


def test_an_order_that_was_waiting_in_its_socket_is_looked_up_first(rig):
    rig.start().wait(5)
    order = rig.order(**DEADLINE)
    rig.skip(1 / 24)
    assert rig.report(order)["status"] == "filled" and asked(rig)[0] == "look_up"


def test_an_order_that_was_queued_is_looked_up_first(rig):
    rig.start().tell(paused=True)
    order = rig.send(**DEADLINE)
    rig.wait(5)
    rig.exchange.requests.clear()
    rig.skip(1 / 24)
    rig.tell(paused=False)
    assert rig.await_report(order)["status"] == "filled" and asked(rig) == ["look_up", "place"]


def test_a_pause_that_came_behind_the_order_holds_it(rig):
    rig.start().wait(5)
    order = rig.order(**DEADLINE)
    rig.skip(1 / 24)
    rig.send(order)
    rig.tell(paused=True)
    rig.wait(30)
    assert "place" not in asked(rig)


def test_an_executor_that_has_only_been_idle_places_at_once(rig):
    rig.start().wait(600)
    assert rig.report(**DEADLINE)["status"] == "filled" and asked(rig) == ["place"]
