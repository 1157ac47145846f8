"""Real Apprise, against a service on loopback."""

import asyncio
import contextlib
import time
from datetime import UTC
from pathlib import Path

import pytest
import structlog

from agent.check.messages import check_heartbeat, check_messages
from agent.core.errors import InputError
from agent.core.times import DAY, HOUR
from agent.journal.store import SqliteJournal
from agent.notify import delivery, heartbeat, worker_client
from agent.notify.addresses import Service, heartbeat_url, services
from agent.notify.delivery import DeliveryWorker
from agent.notify.queue import NotificationQueue
from agent.notify.service import NotificationService
from agent.plumbing.clock import WallClock
from tests.support import PATIENCE_S, config, free_port
from tests.support.phone import TOKEN, Phone


@pytest.fixture
def phone():
    with Phone() as server:
        yield server


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def post(*urls):
    """Yields a function that writes a letter. The journal is the same each time."""
    found = [Service(url, f"URL {number}") for number, url in enumerate(urls, 1)]
    with contextlib.closing(SqliteJournal(Path("journal.sqlite"))) as journal:
        mailbox, carrier = (
            NotificationQueue(journal, [service.mark for service in found], UTC),
            DeliveryWorker(WallClock()),
        )
        carrier.serve(mailbox, found)

        def write(title, body="text", age_us=0):
            mailbox.write(WallClock().now_us() - age_us, "failure", title, body, True)
            journal.store_notes()
            mailbox.release()

        write.mailbox, write.problems = mailbox, lambda: carrier.problems(mailbox)
        try:
            yield write
        finally:
            await carrier.close(0)
            journal.store_notes()


async def test_each_service_gets_a_letter_once_though_one_is_dead_until_after_a_restart(phone):
    with Phone() as other, structlog.testing.capture_logs() as logs:
        other.status = lambda message: 503
        async with post(other.ntfy_url, phone.json_url) as write:
            write("first", age_us=HOUR)
            write("second")
            await eventually(lambda: len(write.mailbox.notifications[-1].sent_to) == 1 and write.problems())
            assert write.problems() == ["Messages cannot be sent to URL 1: it answered with the status 503."]
        other.status = lambda message: 200
        async with post(other.ntfy_url, phone.json_url) as write:
            await eventually(lambda: not write.mailbox.notifications)
    assert phone.titles == other.titles == ["first", "second"] and phone.messages[0]["type"] == "failure"
    assert ["could not be sent sooner" in message["message"] for message in other.messages] == [True, False]
    assert TOKEN not in str(logs) and TOKEN.encode() not in Path("journal.sqlite").read_bytes()
    async with post(phone.json_url) as write:
        assert write.mailbox.notifications == []


async def test_a_service_that_hangs_is_left_and_tried_again(phone, monkeypatch):
    monkeypatch.setattr(worker_client, "ANSWER_S", 0.5)
    phone.hangs = True
    async with post(phone.json_url) as write:
        write("first")
        await eventually(write.problems)
        assert "did not answer within" in write.problems()[0]
        monkeypatch.setattr(worker_client, "ANSWER_S", PATIENCE_S)
        phone.hangs = False
        await eventually(lambda: not write.mailbox.notifications and not write.problems())
    assert set(phone.titles) == {"first"}


async def test_a_letter_that_a_service_never_takes_does_not_hold_up_the_rest_and_an_old_one_is_given_up(
    phone, monkeypatch
):
    monkeypatch.setattr(delivery, "PASSED_AFTER", 2)
    phone.status = lambda message: 400 if message["title"] == "refused" else 200
    async with post(phone.json_url) as write:
        write("too old", age_us=3 * DAY)
        write("refused")
        write("taken")
        await eventually(lambda: len(write.mailbox.notifications) == 1)
    assert phone.titles == ["taken"] and phone.attempts == 3


async def test_a_backlog_goes_in_few_messages_and_in_order(phone):
    async with post(phone.json_url) as write:
        for number in range(100):
            write(f"title {number}", "x" * 80)
        await eventually(lambda: not write.mailbox.notifications)
    lines = [line for message in phone.messages for line in message["message"].splitlines()]
    assert len(phone.messages) == 4 and [line for line in lines if "title" in line] == [
        f"title {n}" for n in range(100)
    ]


async def test_a_service_that_shows_html_gets_text(phone):
    async with post(f"{phone.json_url}?format=html") as write:
        write("title", "<i>1 & 2</i>")
        await eventually(lambda: phone.messages)
    assert "<i>" not in phone.messages[0]["message"] and "&amp;" in phone.messages[0]["message"]


async def test_the_check_sends_a_test_and_names_each_failure_without_its_secret(phone, monkeypatch):
    dead = f"json://user:{TOKEN}@127.0.0.1:{free_port()}/{TOKEN}"
    monkeypatch.setenv("OTA_NOTIFY", f"{phone.json_url} {dead}\ntelegarm://{TOKEN}")
    (finding,) = await check_messages(config())
    assert finding.verdict == "failed" and TOKEN not in finding.message and phone.titles == ["btc: A test"]
    assert "URL 2 in OTA_NOTIFY (json): it could not be reached" in finding.message
    assert "URL 3 in OTA_NOTIFY (telegarm): Apprise does not accept it" in finding.message
    assert "A test message was sent to URL 1" in finding.message


@pytest.mark.parametrize(("status", "verdict"), [(200, "ok"), (302, "failed"), (404, "failed")])
async def test_the_check_fetches_the_heartbeat(phone, monkeypatch, status, verdict):
    assert await check_heartbeat(config()) == []
    monkeypatch.setenv("OTA_HEARTBEAT", phone.heartbeat_url)
    phone.status = lambda message: status
    (finding,) = await check_heartbeat(config())
    assert (finding.verdict, phone.beats) == (verdict, 1) and TOKEN not in finding.message


async def test_a_shared_heartbeat_goes_only_while_every_position_is_well(phone, monkeypatch):
    monkeypatch.setenv("OTA_HEARTBEAT", phone.heartbeat_url)
    monkeypatch.setattr(heartbeat, "EVERY_S", 0.05)
    monkeypatch.setattr(heartbeat, "LOOK_S", 0.01)
    answers = []

    def is_well():
        answers.append(len(answers) not in range(3, 10))
        return answers[-1] and len(answers) <= 12

    async with NotificationService([config()], WallClock()) as office:
        office.watch(config(), lambda: True)
        office.watch(config(), is_well)
        await eventually(lambda: len(answers) > 20)
    assert phone.beats == 5


async def test_a_position_that_keeps_failing_makes_one_message_even_if_its_journal_cannot_be_written(
    phone, monkeypatch
):
    monkeypatch.setenv("OTA_NOTIFY", phone.json_url)
    for name, is_writable in [("a", True), ("a", True), ("b", False), ("b", False)]:
        settings = config(f'agent.state_dir = "."; agent.id = "{name}"')
        with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
            journal._db.query(f"PRAGMA query_only = {not is_writable}")
            async with NotificationService([settings], WallClock()) as office:
                office.report_failure(settings, office.notifier_for(settings, journal), journal, "it broke")
    assert phone.titles == ["a: The agent has stopped", "b: The agent has stopped"]


async def test_a_mistake_in_the_settings_is_an_alert_and_stops_nothing(monkeypatch):
    monkeypatch.setenv("OTA_HEARTBEAT", f"ping.example/{TOKEN}")
    settings = config('agent.state_dir = "."; notify.urls_file = "missing"')
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
        async with NotificationService([settings], WallClock()) as office:
            desk = office.notifier_for(settings, journal, office.watch(settings, lambda: True))
            assert [alert.message for alert in desk.open_alerts(time.time_ns() // 1000)] == [
                "No heartbeat is sent: OTA_HEARTBEAT must hold one URL that begins with https:// or http://.",
                "No messages are sent: cannot read missing: No such file or directory.",
            ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_urls(encoding):
    Path("urls").write_bytes('# mine\r\n"json://a/x",\r\n\r\n json://b/y#z json://a/x'.encode(encoding))
    found = services(config('notify.urls_file = "urls"').notify)
    assert [service.url for service in found] == ["json://a/x", "json://b/y#z"] and "a/x" not in repr(found)


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"", "holds no URL"),
        (b"\xff\x00", "not text"),
        (b"x" * 40_000, "longer than"),
        (b" ".join(b"json://%d" % number for number in range(11)), "the limit is 10"),
    ],
    ids=range(4),
)
def test_a_bad_file_of_urls(content, problem):
    Path("urls").write_bytes(content)
    with pytest.raises(InputError, match=problem):
        services(config('notify.urls_file = "urls"').notify)
    with pytest.raises(InputError):
        heartbeat_url(config('notify.heartbeat_file = "urls"').notify)


@pytest.mark.parametrize("key", ["urls_env", "urls_file", "heartbeat_env", "heartbeat_file"])
def test_a_url_in_the_config_is_refused_and_not_repeated(key):
    with pytest.raises(InputError, match="is a secret") as refusal:
        config(f'notify.{key} = "tgram://{TOKEN}/1"')
    assert TOKEN not in str(refusal.value)


async def test_a_slow_service_gets_a_message_once(phone):
    phone.delay_s = 5  # Apprise by itself gives up after 4 s
    async with post(phone.json_url) as write:
        write("first")
        await eventually(lambda: not write.mailbox.notifications or write.problems())
        assert (write.problems(), phone.attempts) == ([], 1)


def test_commas_separate_urls_too(monkeypatch):
    monkeypatch.setenv("OTA_NOTIFY", "json://a/x,mailto://b?to=c,d")
    assert [service.url for service in services(config().notify)] == ["json://a/x", "mailto://b?to=c,d"]
