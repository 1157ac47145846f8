"""What ends a first `ota run --execute` is only waited for, or worked around, once the position has begun."""

import asyncio
import contextlib
import functools
import os
import socket
from pathlib import Path

import pytest

from agent.core.errors import InputError, OtaError
from agent.daemon.resume import resume
from agent.daemon.startup import StartFlags
from agent.journal.store import SqliteJournal
from agent.mqtt import embedded
from agent.mqtt.client import Broker, BrokerError
from agent.mqtt.embedded import embedded_broker, is_broker
from agent.mqtt.run_lock import RunLock, owners_login
from agent.mqtt.settings import MqttSettings
from agent.plumbing import ports
from agent.supervisor import journals, launch, work
from agent.supervisor.main import Job, supervise
from agent.supervisor.parts import Parts
from agent.supervisor.process import ExitStatus
from tests.support import PATIENCE_S, config, free_port

NOW_US = 1_800_000_000_000_000


def position(text="", has_run=True):
    """A config whose first horizon is yet to open."""
    url, port = f"127.0.0.1:{free_port()}", free_port()
    settings = config(
        f'agent.state_dir = "state"; mqtt.embedded_port = {port}; horizon.start = 2100-01-01; '
        f'executor.max_quantity = 2; market.ws_url = "ws://{url}"; executor.api_url = "http://{url}"; {text}'
    )
    if has_run:
        with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
            journal.commit(resume(settings.terms, None, journal.state, NOW_US).engine, [], [])
    return settings


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(ports, "RETRY_S", 0.05)
    monkeypatch.setattr(embedded, "ANSWER_S", 0.5)


def test_a_position_that_has_run_has_begun_before_its_first_horizon_but_not_for_real(monkeypatch):
    assert not journals.has_begun(position(has_run=False), live=False)
    settings = position()
    assert journals.has_begun(settings, live=False) and not journals.has_begun(settings, live=True)
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
        engine = resume(settings.terms, journal.terms, journal.state, NOW_US).engine
        engine.note_executor(True, "live", "executor", NOW_US)
        journal.commit(engine, [], [])
    monkeypatch.setattr(journals, "_has_served", lambda _: True)
    assert journals.has_begun(settings, live=True)


async def test_with_its_port_taken_the_broker_uses_a_spare_one_and_the_configs_once_that_is_free(monkeypatch):
    settings = position()
    port, heard = settings.mqtt.embedded_port, []

    async def run(pair, *_):
        *_, warnings = pair._load_agent().args
        assert f"cannot have its port, {port}" in warnings[0]
        login = owners_login(settings.mqtt, settings.agent.journal_path)
        assert login == pair._job.configs[0].mqtt and login.embedded_port != port
        async with asyncio.timeout(PATIENCE_S), Broker(login)(["topic"]) as connection:
            other.close()
            while not await is_broker(port):
                await asyncio.sleep(0.02)
            with pytest.raises(BrokerError):
                await Broker(settings.mqtt)().__aenter__()
            usual = MqttSettings(embedded_port=port, username="me", password_file=login.password_file)
            async with Broker(usual)() as second:
                await second.publish("topic", b"the same broker")
            heard.append((await anext(connection.messages())).payload)

    monkeypatch.setattr(Parts, "run", run)
    with socket.create_server(("127.0.0.1", port)) as other:
        await supervise(Job([settings], False))
    assert heard == [b"the same broker"]
    with RunLock(settings.agent.journal_path) as lock:  # the next run is not looked for on the spare port
        lock.new_password()
        lock.publish_password()
        assert owners_login(settings.mqtt, settings.agent.journal_path).embedded_port == port


@pytest.mark.parametrize("password", [None, "another"])
async def test_a_broker_on_the_port_refuses_even_a_later_start(password):
    settings = position()
    async with embedded_broker(settings.mqtt.embedded_port, password=password):
        with pytest.raises(InputError, match="two would convert it twice"):
            await supervise(Job([settings], False))


async def test_any_program_on_the_port_refuses_a_first_start():
    settings = position(has_run=False)
    with socket.create_server(("127.0.0.1", settings.mqtt.embedded_port)), pytest.raises(InputError, match="in use"):
        await supervise(Job([settings], False))


def test_an_agent_that_fails_as_it_starts_ends_only_a_first_start():
    failure = ExitStatus(1, "the disk is full")
    with pytest.raises(OtaError, match="the disk is full"):
        Parts(Job([position(has_run=False)], False), begun=())._agent_is_over(failure)
    assert not Parts(Job([position()], False), begun=["btc"])._agent_is_over(failure)


async def test_a_journal_that_another_daemon_has_is_a_refusal_at_any_start():
    settings = position()
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)), pytest.raises(InputError, match="already"):
        await work.agent([settings], StartFlags())()


@pytest.mark.parametrize(("is_first", "status"), [(True, 2), (False, 1)])
async def test_a_key_file_that_cannot_be_read_is_a_refusal_only_at_a_first_start(is_first, status, monkeypatch):
    monkeypatch.setattr(work, "hide_memory", lambda: None)
    settings = position('executor.key_file = "missing"; executor.secret_file = "missing"')
    with pytest.raises(OtaError, match="cannot read the secret") as caught:
        await work.executor([settings], True, None, ["btc"] * is_first, True)()
    assert caught.value.exit_status == status


def test_a_password_that_cannot_be_read_keeps_only_a_first_start_from_being_launched(monkeypatch):
    launched, login = [], 'mqtt.username = "me"; mqtt.password_file = "missing"'
    monkeypatch.setattr(launch, "supervise", lambda job: asyncio.sleep(0, launched.append(job)))
    monkeypatch.setattr(launch, "executors_variables", lambda _: {})
    start = functools.partial(launch.launch, live=False, flags=StartFlags(), stay=False)
    with pytest.raises(InputError, match="cannot read the secret"):
        start([position(login, has_run=False)])
    start([position(login)])
    assert launched


def test_a_state_folder_that_cannot_be_written_is_a_failure_once_it_holds_a_journal():
    Path("state/btc+run.lock").mkdir(parents=True, mode=0o700)
    os.chmod("state", 0o700)
    for has_run, status in [(False, 2), (True, 1)]:
        with pytest.raises(OtaError, match="cannot use") as caught, RunLock(position("", has_run).agent.journal_path):
            pass
        assert caught.value.exit_status == status
