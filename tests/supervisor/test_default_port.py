"""A taken default port refuses no start, and one position still has only one command."""

import asyncio
import contextlib
import socket

import pytest

from agent.check.local import check_broker
from agent.core.errors import InputError, OtaError
from agent.daemon.main import run_daemon
from agent.mqtt import embedded, patched_broker
from agent.mqtt.client import Broker
from agent.mqtt.embedded import PortHolder, embedded_broker, holder_of
from agent.mqtt.run_lock import owners_login
from agent.plumbing import machine_lock
from agent.plumbing.machine_lock import MachineLock
from agent.supervisor.main import Job, supervise
from agent.supervisor.parts import Parts
from tests.support import config, free_port, write_config
from tests.support.command import Stall
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process


def unstated(port, name="btc", folder="state"):
    """A config that names no port, where `port` stands in for the default."""
    settings = config(
        f'agent.id = "{name}"; agent.state_dir = "{folder}"; mqtt.embedded_port = {port}; '
        f'market.ws_url = "ws://127.0.0.1:{free_port()}"'
    )
    vars(settings)["stated"] = settings.stated - {"mqtt.embedded_port"}
    return settings


@pytest.fixture
def command(monkeypatch):
    """Runs a supervisor without its parts for the length of a block, and gives the login that `ota status` finds."""
    monkeypatch.setattr(embedded, "ANSWER_S", 0.5)

    @contextlib.asynccontextmanager
    async def command(settings):
        is_up, may_end = asyncio.Event(), asyncio.Event()

        async def run(parts, *_):
            assert not parts._warnings
            is_up.set()
            await may_end.wait()

        monkeypatch.setattr(Parts, "run", run)
        running = asyncio.create_task(supervise(Job([settings], False, introduce=False)))
        running.add_done_callback(lambda _: is_up.set())
        await is_up.wait()
        try:
            if not running.done():
                async with Broker(login := owners_login(settings.mqtt, settings.agent.journal_path))():
                    yield login
        finally:
            may_end.set()
            await running

    return command


@pytest.mark.parametrize("holder", ["nothing", "a program", "a broker", "a broker with passwords", "a command"])
async def test_a_first_start_takes_the_default_port_or_else_a_free_one(command, holder, tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        port = free_port()
        if holder == "a program":
            stack.enter_context(socket.create_server(("127.0.0.1", port)))
        elif holder == "a command":
            await stack.enter_async_context(command(unstated(port, "eth")))
        elif holder != "nothing":
            allows = str(holder == "a broker").lower()
            port = stack.enter_context(Mosquitto(tmp_path, f"allow_anonymous {allows}")).port
        if holder != "a program":  # which would keep it waiting for an answer
            assert [each.verdict for each in await check_broker(unstated(port))] == ["ok"]
        async with command(unstated(port)) as login:
            assert (login.embedded_port == port) == (holder == "nothing")


async def test_a_position_on_a_free_port_has_no_second_command_in_another_state_folder(command):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)) as other:
        async with command(unstated(port)):
            other.close()
            with pytest.raises(InputError, match="two would convert it twice"):
                await supervise(Job([unstated(port, folder="other")], False))
            with pytest.raises(OtaError, match="two would convert it twice"):
                await run_daemon([unstated(port, folder="other")])
            async with command(unstated(free_port(), folder="other")):  # a set-up with a port of its own
                pass
    async with command(unstated(port, folder="other")):
        pass


async def test_a_daemon_without_the_lock_is_found_on_the_broker_that_has_the_port(command, venue, mosquitto):
    venue.price = 101
    write_config(f'agent.state_dir = "first"; mqtt.url = "{mosquitto.url}"; {venue.settings}{FIXED}{BLIND}')
    with Process("run") as daemon:
        daemon.logged("broker_connected")
        with pytest.raises(InputError, match="two would convert it twice"):
            await supervise(Job([unstated(mosquitto.port)], False))
        async with command(unstated(mosquitto.port, "eth")):
            assert daemon.process.poll() is None


async def test_a_command_of_an_earlier_version_may_run_any_position_and_so_is_refused(monkeypatch):
    async with embedded_broker(password="another") as address:
        assert await holder_of(address.port) == PortHolder.CLOSED_BROKER
        monkeypatch.setattr(patched_broker, "PROBE_ID", None)  # its broker knew no probe
        with pytest.raises(InputError, match="an earlier version"):
            await supervise(Job([unstated(address.port)], False))


def test_the_lock_is_held_across_processes_and_ends_with_a_kill():
    with Stall() as stall:
        lock, first = MachineLock(f"position {stall.port} btc"), stall.start("paper")
        first.logged("embedded_broker")
        assert not lock.take()
        first.kill()
        with contextlib.closing(lock):
            assert lock.take()


@pytest.mark.parametrize("has_sockets", [True, False])
async def test_a_machine_lock_has_one_holder_whose_note_others_can_read(has_sockets, monkeypatch, tmp_path):
    monkeypatch.setattr(machine_lock, "HAS_ABSTRACT_SOCKETS", has_sockets)
    monkeypatch.setattr(machine_lock, "FOLDER", tmp_path)
    first, second = MachineLock(str(tmp_path)), MachineLock(str(tmp_path))
    assert first.take("the first, with a long note") and not second.take("the second")
    assert await second.holders_note() == "the first, with a long note"
    first.close()
    with contextlib.closing(second):
        assert second.take("the second") and await first.holders_note() == "the second"
