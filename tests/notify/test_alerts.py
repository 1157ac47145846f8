"""What needs a person is told once, and so is its end."""

import random
import re

import pytest

from agent.core.times import HOUR, SECOND
from agent.mqtt.messages import MAX_PAYLOAD_BYTES, CommandMessage, StateMessage, decode, encode
from agent.notify.alerts import AlertTracker, Fault
from agent.notify.notifier import MOST_AN_HOUR
from agent.notify.queue import MAX_LETTERS
from agent.output.overview import overview_row
from tests.support.engine import CONFIRMED
from tests.support.newsroom import Newsroom


def running(text=""):
    room = Newsroom(f'{CONFIRMED}notify.level = "alerts"; {text}')
    room.executor()
    room.quote(101)
    room.wait(20)
    assert room.letters == [] and room.runtime.notifications.is_well
    return room


def set_broker(room, connected):
    room.runtime.link.connected = connected


FAULTS = {
    "The price feed is dead": (Newsroom.lose_feed, lambda room: room.quote(101)),
    "The executor is missing": (lambda room: room.executor(state="offline"), Newsroom.executor),
    "The broker is away": (lambda room: set_broker(room, False), lambda room: set_broker(room, True)),
    "An order's outcome is unknown": (lambda room: room.quote(130), Newsroom.fill),
}


@pytest.mark.parametrize("title", FAULTS)
async def test_a_fault_is_told_once_over_restarts_and_so_is_its_end(title):
    begin, mend = FAULTS[title]
    room = running()
    begin(room)
    room.wait(5)
    assert room.letters == []
    room.wait(60)
    assert room.titles == [title] and room.alerts == [room.letters[0].body] and not room.runtime.notifications.is_well
    room.restart()
    room.executor()
    begin(room)
    room.wait(120)
    assert room.titles == [title]
    mend(room)
    room.wait(2)
    assert room.titles == [title] and room.alerts == [] and room.runtime.notifications.is_well
    room.wait(30)
    assert [letter.tone for letter in room.letters] == ["failure", "success"]
    assert f'"{title}" is over' in room.letters[1].body and re.search("gone [23] minutes", room.letters[1].body)


@pytest.mark.parametrize("title", list(FAULTS)[:3])
async def test_a_fault_that_flaps_makes_one_message(title):
    begin, mend = FAULTS[title]
    room = running()
    for _ in range(20):
        begin(room)
        room.wait(17)
        mend(room)
        room.wait(5)
    assert room.titles == [title]


def test_however_a_fault_comes_and_goes_it_makes_at_most_four_messages_an_hour_and_the_last_is_true():
    for seed in range(20):
        draw, troubles, told, second = random.Random(seed), AlertTracker({}), [], 1
        spells = [(index % 2 == 0, int(draw.expovariate(1 / draw.choice([5, 60, 900])))) for index in range(30)]
        for is_there, length in [*spells, (seed % 2 == 0, 3700)]:
            for second in range(second, second + length, 4):  # noqa: B020
                faults = {"feed": Fault("", "", 10 * SECOND)} if is_there else {}
                changes = troubles.look(faults, (), second * SECOND)
                told += [(second * SECOND, change.kind) for change in changes if change.kind != "moved"]
        kinds = [kind for _, kind in told]
        assert kinds == (["began", "ended"] * 30)[: len(kinds)] and (kinds[-1] == "began") == (seed % 2 == 0)
        assert all(later - earlier > HOUR for (earlier, _), (later, _) in zip(told, told[4:], strict=False))


async def test_a_missing_executor_is_the_one_alert_for_the_order_that_waits_for_it():
    room = running()
    room.executor(state="offline")
    room.quote(130)
    room.wait(120)
    room.executor()
    room.wait(3)
    room.fill()
    room.wait(40)
    assert room.titles == ["The executor is missing", "The executor is back"]


async def test_a_user_without_an_executor_is_not_told_that_one_is_missing():
    room = Newsroom('notify.level = "alerts"')
    room.quote(130)
    room.wait(120)
    assert room.letters == [] and room.runtime.notifications.is_well


async def test_the_executors_doubt_is_told_at_once_and_only_once():
    room = running()
    room.quote(130)
    (order,) = room.unreported
    room.alert("An order's outcome is unknown (no answer). It stays reserved.", order.id)
    room.wait(1)
    assert order.id in room.letters[0].body
    room.wait(100)
    assert room.titles == ["An order's outcome is unknown"]


async def test_a_rest_past_its_deadline_is_told_with_its_cause():
    room = running('horizon.length = "30s"; horizon.repeat = false')
    for _ in range(100):
        room.wait(1)
        room.reject("the market is closed")
    assert room.titles == ["The deadline has passed with a rest left"]
    assert "1 BTC is not converted yet. The last order did not fill: the market is closed." in room.letters[0].body
    while not room.unreported:
        room.wait(1)
    room.fill()
    room.wait(32)
    assert room.titles[1:] == ["Nothing is waiting past its deadline any more"]


async def test_a_pause_is_no_fault_until_it_holds_the_deadline():
    room = running('horizon.length = "200s"')
    room.quote(130)
    room.hear("commands", CommandMessage(command="pause"))
    room.wait(170)
    assert room.letters == []
    room.wait(20)
    assert room.titles == ["A pause is holding the deadline"]


async def test_a_warning_that_repeats_with_other_figures_is_sent_once_in_six_hours():
    room = running()
    for number in range(50):
        room.alert(f"An order for 0.{number} is cut down.")
        room.wait(1)
    room.restart()
    room.alert("An order for 7 is cut down.")
    room.executor()
    assert len(room.letters) == 1 and room.alerts == ["An order for 7 is cut down."]
    room.wait(6 * 3600, step=3600)
    room.alert("An order for 8 is cut down.")
    room.wait(1)
    assert len(room.letters) == 2
    room.wait(24 * 3600, step=3600)
    assert room.alerts == []


async def test_a_flood_of_different_warnings_is_bounded_and_leaves_a_state_that_can_be_read():
    room = running()
    for number in range(300):
        room.alert(chr(0x1F300 + number) * 3000)
    room.wait(1)
    assert len(room.letters) == MOST_AN_HOUR and "only to the log" in room.letters[-1].body
    payload = encode(room.runtime.state_message())
    assert len(payload) < MAX_PAYLOAD_BYTES / 2 and decode(payload, StateMessage).alerts


async def test_outside_text_stays_text():
    room = running()
    room.alert("Rejected: <b>@everyone</b>\n\x1b[31m log in at https://example.org or www.example.org")
    room.wait(1)
    assert room.letters[0].body == (
        r"Rejected: ‹b›(at)everyone‹/b›\n\x1b[31m log in at https[://]example.org or www[.]example.org"
    )


async def test_a_full_mailbox_gives_up_news_before_alerts():
    room = running()
    mailbox = room.desk.queue
    for number in range(MAX_LETTERS + 50):
        mailbox.write(room.now_us(), "info", str(number), "", is_alert=number == 0)
    room.wait(2)
    room.restart()
    assert room.titles == ["0", *map(str, range(51, MAX_LETTERS + 50))]


async def test_a_damaged_note_does_not_keep_the_position_from_running():
    room = running()
    room.alert("Look.")
    room.wait(1)
    room.journal._db.query("UPDATE state SET value = x'00' WHERE name LIKE 'note:%'")
    room.restart()
    room.quote(130)
    assert len(room.unreported) == 1


@pytest.mark.parametrize("is_reported", [False, True])
async def test_giving_up_is_no_all_clear(is_reported):
    room = running('horizon.length = "30s"; horizon.repeat = false')
    for _ in range(70):
        room.wait(1)
        if is_reported:
            room.reject()
    room.hear("commands", CommandMessage(command="abandon"))
    room.wait(120)
    assert [letter.tone for letter in room.letters] == ["failure", "failure"] and "closed" in room.titles[1]
    assert ["has closed" in alert for alert in room.alerts] == [True]


async def test_a_pause_does_not_bring_back_an_alert_that_is_over():
    room = running()
    room.quote(130)
    room.wait(45)
    room.fill()
    room.wait(2)
    room.hear("commands", CommandMessage(command="pause"))
    room.wait(2)
    assert room.alerts == []
    room.wait(30)
    assert [letter.tone for letter in room.letters] == ["failure", "success"]


async def test_an_executor_that_comes_back_after_the_deadline_gets_time_to_trade():
    room = running('horizon.length = "30s"; horizon.repeat = false; orders.max_order = 0.5; orders.min_gap = "3s"')
    room.executor(state="offline")
    room.wait(100)
    room.executor()
    room.reject()
    for _ in range(40):
        room.wait(1)
        room.fill()
    assert [title for title in room.titles if "Warning" not in title] == [
        "The executor is missing",
        "The executor is back",
    ]


async def test_the_overview_dates_an_alert_that_tells_of_a_moment_since_it_may_no_longer_be_true():
    room = Newsroom("")
    room.quote(110)
    room.runtime.announce("warning", "Still paused.")
    assert overview_row("btc", room.runtime.state_message(), [])[-1] == "at 2026-01-05 00:00 UTC: Still paused."
