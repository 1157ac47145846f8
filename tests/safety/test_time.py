"""Neither a wrong clock nor a mistyped date may convert a position."""

import time

import pytest

from agent.core.times import DAY, SECOND, iso, parse_time
from tests.safety.desk import CONFIRMED, Desk, MachineClock, journalled

DAY_S = DAY // SECOND
# Kraken stamps its quotes, and its handshake is given no date here. Binance stamps none, so its handshake must tell.
WITNESSES = pytest.mark.parametrize("venue", ["kraken", "binance"], ids=["the time in a quote", "the handshake's date"])


def now_us():
    return time.time_ns() // 1000


def correct_the_clock(desk, agent, clock):
    """Gives the agent's state once it has noticed, and has seen a price since."""
    clock.set(0)
    agent.logged("clock_stepped")
    desk.move(100.5)
    return desk.heard.wait("state", price="100.5")


@WITNESSES
def test_a_clock_that_is_ahead_at_a_restart_does_not_bring_the_deadline_forward(venue):
    clock = MachineClock()
    with Desk(venue, f'{CONFIRMED}horizon.length = "1d"') as desk:
        desk.venue.dates_handshakes = venue == "binance"
        agent = desk.start("run", env=clock.env)
        deadline = desk.heard.wait("state", feed="healthy")["deadline"]
        agent.kill()

        clock.set(3 * DAY_S)
        agent.start()
        desk.said("ahead of the exchange's")
        assert correct_the_clock(desk, agent, clock)["deadline"] == deadline
        assert journalled() == []
        assert not {"horizons_skipped", "horizon_closed"} & {event["event"] for event in desk.heard.json("events")}


@WITNESSES
def test_a_clock_that_is_behind_at_the_first_start_does_not_anchor_the_schedule(venue):
    clock, began_us = MachineClock(-400 * DAY_S), now_us()
    with Desk(venue, f'{CONFIRMED}horizon.length = "1d"') as desk:
        desk.venue.dates_handshakes = venue == "binance"
        agent = desk.start("run", env=clock.env)
        desk.said("behind the exchange's")
        start = desk.heard.wait("events", event="horizon_opened")["horizon_start"]
        assert began_us - 2 * SECOND <= parse_time(start) <= now_us() + SECOND  # a date has only whole seconds

        state = correct_the_clock(desk, agent, clock)
        assert (state["horizon_start"], state["deadline"]) == (start, iso(parse_time(start) + DAY))
        assert journalled() == []


def test_an_end_in_the_past_is_refused_until_a_flag_asks_to_convert_now():
    end = iso(now_us() // SECOND * SECOND - 365 * DAY)  # the wrong year
    with Desk("coinbase", f"{CONFIRMED}horizon.end = {end}", side="buy", quantity=750) as desk:
        desk.start("execute", "--live")
        mistaken = desk.start("run")
        assert mistaken.wait() == 2 and "--convert-now" in mistaken.log and end in mistaken.log
        assert mistaken.start().wait() == 2, "a supervisor's restart is no consent"
        assert journalled() == [] == desk.book.trades

        desk.heard.wait("executor", state="online")
        assert desk.start("run", "--convert-now").wait() == 0
        desk.check_closed("converted")
