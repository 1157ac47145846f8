"""One message for several positions."""

import asyncio
import contextlib
from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.core.times import MINUTE, SECOND
from agent.journal.store import SqliteJournal
from agent.notify import joint
from agent.notify.addresses import Service
from agent.notify.delivery import DeliveryWorker
from agent.notify.joint import Part, is_due, joined, joint_message
from agent.notify.notifier import Notifier
from agent.plumbing.clock import WallClock
from tests.notify.test_delivery import eventually
from tests.support import config
from tests.support.engine import CONFIRMED, SINGLE
from tests.support.newsroom import Newsroom
from tests.support.phone import Phone


class Queue:
    def __init__(self, like, schedule="weekly"):
        self.zone, self.schedule = like.zone, schedule


@pytest.fixture
def told(monkeypatch, tmp_path):
    """Runs a position through one horizon, and gives what it has stored of a topic, read back after a crash."""

    def told(name, topic, quantity=1, is_short=False, mode="live"):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        room = Newsroom(
            f'{CONFIRMED}{SINGLE}horizon.length = "100s"; orders.give_up_after = "5s"; position.quantity = {quantity}'
        )
        room.executor(mode)
        room.quote(105)
        room.wait(100, step=10)
        for _ in range(10):
            room.reject() if is_short else room.fill(mode)
            room.wait(1)
        room.restart()
        room.journal.close()
        (letter,) = [each for each in room.letters if each.news.topic == topic]
        return Part(room.desk.queue, replace(letter, news=replace(letter.news, agent=name)))

    return told


def copies(part, count, prefix):
    letter = part.notification
    return [
        Part(Queue(part.queue), replace(letter, news=replace(letter.news, agent=f"{prefix}-{n:03}")))
        for n in range(count)
    ]


async def test_horizons_that_open_together_lead_with_the_total_and_have_a_line_each(told):
    (group,) = joined([told("a", "opened"), told("b", "opened", quantity=2)])
    title, body = joint_message(group)
    assert title == "2 positions: Horizons have opened"
    assert list(filter(None, body.splitlines())) == [
        "Selling 3 BTC for USD in all, by 5 Jan 2026 00:01:40 UTC.",
        "Together that should bring about 315.00 USD before fees (an estimate, at the prices now).",
        "a: Selling 1 BTC for USD, which should bring about 105.00 USD.",
        "b: Selling 2 BTC for USD, which should bring about 210.00 USD.",
    ]


async def test_a_joint_message_tells_a_cancelled_horizon_from_a_short_one_and_adds_up_the_lead_over_twap(told):
    fine, short = told("a", "closed"), told("b", "closed", is_short=True)

    def but(part, **fields):
        return Part(part.queue, replace(part.notification, news=replace(part.notification.news, **fields)))

    cancelled = but(short, agent="c", ending="cancelled", needs_a_person=False)
    title, body = joint_message([but(fine, lead=Decimal("1.234")), but(fine, lead=Decimal(-4)), short, cancelled])
    assert title == "4 positions: The horizons have closed, 1 of them SHORT and 1 of them cancelled"
    assert body.splitlines()[1:4] == [
        "In 1 of the 4 horizons, 1 BTC was not converted.",
        "In 1 of the 4 horizons, 1 BTC was not converted, since you cancelled.",
        "Together that is worth 2.77 USD less than converting evenly over time (TWAP).",
    ]


async def test_two_hundred_closes_fit_one_message_that_names_whoever_needs_a_person(told):
    group = copies(told("a", "closed"), 160, "fine") + copies(told("b", "closed", 2, is_short=True), 40, "short")
    assert joined(group) == [group]
    title, body = joint_message(group)
    assert title == "200 positions: The horizons have closed, 40 of them SHORT"
    assert body.splitlines()[:2] == [
        "Sold 160 BTC for 16,800.00 USD in all. Fees: 16.00 USD.",
        "In 40 of the 200 horizons, 80 BTC was not converted.",
    ]
    assert len(body) <= joint.ROOM and all(f"short-{n:03}" in body for n in range(40))
    assert "short-000: 2 BTC stays unconverted." in body and body.endswith("show every position.")
    _, body = joint_message(copies(group[-1], 200, "a-long-name-for-a-position"))
    assert len(body) <= joint.ROOM and "and 138 more." in body and "400 BTC was not converted" in body


async def test_practice_another_deadline_and_a_second_horizon_stay_apart(told):
    live, paper = told("a", "closed"), told("b", "closed", mode="paper")
    same, later = copies(live, 2, "c")
    later.notification.news.deadline_us += 2 * MINUTE
    assert joined([live, paper, live, later, same]) == [[live, same], [paper], [live], [later]]
    assert joint_message(copies(paper, 2, "p"))[0].startswith("[paper] 2 positions")


async def test_the_wait_for_other_positions_is_bounded(told):
    first, second, _ = parts = copies(told("a", "closed"), 3, "p")
    queues, at_us = [each.queue for each in parts], first.notification.time_us

    def waits_s(group, others=queues):
        return next(second for second in range(999) if is_due(group, others, at_us + second * SECOND))

    assert (waits_s(parts), waits_s([first], [first.queue]), waits_s([first, second])) == (0, 0, 30)
    assert waits_s([first], [first.queue, Queue(first.queue, "daily")]) == 5
    second.notification.time_us += 290 * SECOND
    assert [is_due([first, second], queues, at_us + s * SECOND) for s in (299, 300, -1)] == [False, True, True]
    second.notification.time_us, second.notification.is_alert = at_us + 29 * SECOND, True
    assert [is_due([first, second], queues, at_us + s * SECOND) for s in (29, 30)] == [False, True]


async def test_digests_add_up_each_currency_and_never_call_unknown_fees_known(told):
    btc, eth = copies(told("a", "closed"), 2, "p")
    btc.notification.news.topic = eth.notification.news.topic = "traded"
    eth.notification.news.trades = replace(
        btc.notification.news.trades, symbol="ETH/EUR", buying=True, cash=Decimal(30), fees={}, fees_known=False
    )
    assert joint_message([btc, eth])[1].startswith(
        "Sold 1 BTC for 105.00 USD in all. Bought 1 ETH for 30.00 EUR in all. Fees: at least 0.10 USD."
    )


@contextlib.asynccontextmanager
async def daemon(phone):
    """Yields a function with which one of three positions warns. The journals are the same each time."""
    service, worker = Service(phone.json_url, "URL 1"), DeliveryWorker(WallClock())
    with contextlib.ExitStack() as stack:
        positions = {}
        for name in "abc":
            settings = config(f'agent.id = "{name}"; agent.state_dir = "state"')
            journal = stack.enter_context(contextlib.closing(SqliteJournal(settings.agent.journal_path)))
            positions[name] = journal, Notifier(settings, journal, [service.mark])
            worker.serve(positions[name][1].queue, [service])

        def warn(name, text):
            journal, notifier = positions[name]
            notifier.warn("The executor needs attention", text, WallClock().now_us())
            journal.store_notes()
            notifier.queue.release()

        warn.is_done = lambda: not any(notifier.queue.notifications for _, notifier in positions.values())
        try:
            yield warn
        finally:
            await worker.close(0)


async def test_a_shared_alert_outlasts_a_kill_and_goes_once_and_a_lone_one_goes_by_itself(monkeypatch):
    monkeypatch.setattr(joint, "QUIET_US", MINUTE)
    with Phone() as phone:
        async with daemon(phone) as warn:
            warn("a", "The key was refused.")
            warn("b", "The key was refused.")
            await asyncio.sleep(0.05)
        async with daemon(phone) as warn:
            warn("a", "The cap is reached.")
            warn("c", "The key was refused.")
            await eventually(lambda: phone.messages)
            assert not warn.is_done()
            monkeypatch.setattr(joint, "QUIET_US", 0)
            await eventually(warn.is_done)
    assert [(each["title"], each["message"]) for each in phone.messages] == [
        (
            "3 positions: The executor needs attention",
            "This concerns a, b and c.\n\nEach of them reports: The key was refused.",
        ),
        ("a: The executor needs attention", "The cap is reached."),
    ]
