"""Only its owner can use the broker of `ota run --execute`."""

import asyncio
import contextlib
import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.core.errors import InputError, OtaError
from agent.mqtt.acl_check import round_trip
from agent.mqtt.client import Broker, BrokerError, Will
from agent.mqtt.embedded import embedded_broker
from agent.mqtt.run_lock import RunLock, forget_login, owners_login
from agent.mqtt.settings import MqttSettings
from tests.support import free_port, program

ORDERS, SESSION = "ota/live/btc/orders", "ota-executor-btc"
JOURNAL = Path("state/btc.sqlite")


@contextlib.asynccontextmanager
async def running(journal=JOURNAL):
    settings = MqttSettings(embedded_port=free_port())
    with RunLock(journal) as claim:
        async with embedded_broker(settings.embedded_port, password=claim.new_password()):
            claim.publish_password()
            yield settings


@pytest.mark.parametrize("password", [None, "", "wrong", "wrông"])
async def test_a_client_without_the_password_can_neither_publish_nor_push_the_executor_out(password, monkeypatch):
    async with running() as settings:
        owner = Broker(owners_login(settings, JOURNAL))
        monkeypatch.setenv("OTA_MQTT_PASSWORD", password or "")
        stranger = Broker(settings if password is None else replace(settings, username="ota"))
        async with owner([ORDERS], session=SESSION) as executor:
            with pytest.raises(BrokerError, match="authorized"):
                async with stranger(will=Will(ORDERS, b"a stranger's will"), session=SESSION) as connection:
                    await connection.publish(ORDERS, b"a stranger's order")
            async with owner() as agent:
                await agent.publish(ORDERS, b"the owner's order")
            assert (await anext(executor.messages())).payload == b"the owner's order"


async def test_what_is_not_mqtt_is_hung_up_on_quietly():
    complaints = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: complaints.append(context))
    async with running() as settings:
        for data in (b"GET / HTTP/1.1\r\n\r\n" * 9, b"\x10\x02\xff\xff", b"\x10\x00", b""):
            reader, writer = await asyncio.open_connection("127.0.0.1", settings.embedded_port)
            writer.write(data)
            writer.write_eof()
            with contextlib.suppress(ConnectionResetError):
                assert await reader.read() == b""
            writer.close()
    assert complaints == []


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be another user")
async def test_another_user_can_read_neither_the_password_nor_the_lock():
    async def as_another(*command):
        process = await asyncio.create_subprocess_exec(*command, user=65534, group=65534, extra_groups=[], cwd="/")
        return await process.wait()

    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        Path(folder, "open").write_text("")
        async with running(journal := Path(folder, "btc.sqlite")) as settings:
            cat, password = shutil.which("cat"), owners_login(settings, journal).password_file
            assert await as_another(cat, f"{folder}/open") == 0
            assert await as_another(cat, password) == await as_another(cat, f"{folder}/btc+run.lock") == 1
            publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(settings.embedded_port), "-t", ORDERS]
            assert await as_another(*publish, "-m", "x") != 0


async def test_each_run_has_a_new_password_which_is_worth_nothing_afterwards():
    passwords = set()
    for _ in range(2):
        async with running() as settings:
            login = owners_login(settings, JOURNAL)
            passwords.add(login.password())
            assert stat.S_IMODE(os.stat(login.password_file).st_mode) == 0o600
            (finding,) = await round_trip(settings, "btc", "agent", journal=JOURNAL)
            assert finding.verdict == "ok" and "only to this user" in finding.text
            forget_login(JOURNAL)  # as the run's own agent does
            assert owners_login(settings, JOURNAL) == login
        with pytest.raises(OtaError, match="not running"):
            owners_login(settings, JOURNAL)
    assert len(passwords) == 2
    forget_login(JOURNAL)  # as a plain `ota run` does
    assert owners_login(settings, JOURNAL) == settings


async def test_a_second_run_is_refused_in_the_same_state_folder_and_in_another():
    async with running() as settings:
        with pytest.raises(InputError, match="already running"), RunLock(JOURNAL):
            pass
        assert owners_login(settings, JOURNAL).password()
        with pytest.raises(InputError, match="two would convert it twice"):
            async with embedded_broker(settings.embedded_port, password="another"):
                pass


def test_a_state_folder_that_every_user_can_write_is_refused():
    JOURNAL.parent.mkdir()
    JOURNAL.parent.chmod(0o777)
    with pytest.raises(InputError, match="chmod o-w"), RunLock(JOURNAL):
        pass
