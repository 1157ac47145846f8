"""No horizon is passed over without a message that says what stays unconverted."""

import pytest

from agent.core.times import HOUR
from agent.mqtt.messages import Balance, ExecutorStatus
from tests.core.test_changed_schedule import DAILY, MONDAY, START, Daemon
from tests.support.engine import BUYING, CONFIRMED
from tests.support.newsroom import Newsroom

ALERTS_ONLY = CONFIRMED + 'notify.level = "alerts"; horizon.length = "1d"; '
WINDOW = DAILY | {"window": "30m"}


@pytest.mark.parametrize(
    ("text", "balance", "said"),
    [
        ("position.keep = 0.5", "0.5 BTC", "No BTC is sold by 2026-01-06T00:00:00Z."),
        ("position.keep = 0.5", "0.4 BTC", "nothing to convert beyond the 0.5 BTC that is kept"),
        ("market.min_notional = 1", "0.009 BTC", "only 0.009 BTC to convert"),
        ('position.side = "buy"', "0 USD", "No USD is spent by"),
        ("", "0 BTC", "waits for the next horizon"),
        ("horizon.repeat = false", "0 BTC", "No other horizon follows"),
    ],
)
async def test_a_horizon_that_is_passed_over_as_empty_is_an_alert(text, balance, said):
    room = Newsroom(f'{ALERTS_ONLY}position.quantity = "balance"; {text}')
    room.executor()
    room.quote(101)
    amount, unit = balance.split()
    answer = Balance(request=room.engine.balance_request, unit=unit, amount=amount)
    room.hear("executor", ExecutorStatus(state="online", mode="live", journal="first", balance=answer))
    room.wait(2)
    (letter,) = room.letters
    assert room.titles == ["A horizon had nothing to convert"] and said in letter.body
    assert room.alerts == [letter.body]


@pytest.mark.parametrize(("text", "said"), [("", "2 BTC unsold"), (BUYING, "1,200.00 USD unspent")])
async def test_skipped_horizons_are_told_with_their_quantity(text, said):
    room = Newsroom(ALERTS_ONLY + text)
    room.second = 2.5 * 86_400
    room.runtime.on_clock(room.now_us())
    assert room.titles == ["A horizon was skipped"] and said in room.letters[0].body


@pytest.mark.parametrize("start", [{}, START], ids=["free", "fixed"])
def test_a_deadline_that_a_change_passes_over_is_told_once(start):
    daemon = Daemon(WINDOW | start).run(MONDAY + 17 * HOUR)
    for _ in range(2):
        daemon.start(WINDOW | start | {"at": "18:00"})
    (message,) = daemon.run(MONDAY + 50 * HOUR).skipped
    assert "No BTC is sold for the deadline of 2026-03-23T18:00:00Z" in message
    assert "The next deadline is 2026-03-24T18:00:00Z" in message


@pytest.mark.parametrize("start", [{}, START], ids=["free", "fixed"])
@pytest.mark.parametrize(("down_h", "change"), [(0, {"at": "16:00"}), (30, {"window": "1h"})], ids=["moved", "down"])
def test_so_is_one_that_is_already_over_when_the_change_comes(start, down_h, change):
    daemon = Daemon(WINDOW | start).run(MONDAY + 40 * HOUR + HOUR // 4)
    daemon.now_us += down_h * HOUR
    daemon.start(WINDOW | start | change)
    (message,) = daemon.run(daemon.now_us + HOUR).skipped
    assert "2026-03-24T" in message or " of 24 Mar 2026 " in message


@pytest.mark.parametrize("start", [{}, START], ids=["free", "fixed"])
@pytest.mark.parametrize("change", [{"at": "16:00"}, {"window": "1h"}, {"at": "06:00"}])
def test_a_change_that_passes_nothing_over_is_no_alert(start, change):
    daemon = Daemon(WINDOW | start).run(MONDAY + 20 * HOUR)
    daemon.start(WINDOW | start | change)
    assert daemon.run(MONDAY + 50 * HOUR).skipped == []
