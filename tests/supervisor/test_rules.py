"""What the supervisor starts when, restarts and refuses. Its parts are real processes with made-up work."""

import asyncio
import contextlib
import functools
import os
import signal
import socket
from pathlib import Path

import pytest

from agent.cli.daemon import Execute, run
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import StartFlags
from agent.supervisor import journals, parts, process
from agent.supervisor.main import Job, supervise
from agent.supervisor.secrets import environment_without_keys, pack, unpack
from tests.supervisor import stand_ins
from tests.support import PATIENCE_S, ROOT, config, free_port, write_config


def story():
    return Path("story").read_text().splitlines() if Path("story").exists() else []


@pytest.fixture
def play(monkeypatch):
    """Runs the supervisor. Each part has a list of steps for each of its starts. SIGTERM comes once `stop_at` holds."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(journals, "verdict", lambda *_: "converted")
    monkeypatch.setattr(parts, "HEAD_START_S", 0.1)
    real_load_agent = parts.Parts._load_agent

    async def play(executor, agent, *, has_begun=False, stop_at=None, **options):
        def load_agent(pair):
            _, flags, _, restarted, _ = real_load_agent(pair).args
            flags = flags._replace(take_over=flags.take_over and "btc" not in restarted)
            detail = "".join(f" {name}" for name in flags._fields if getattr(flags, name))
            return functools.partial(stand_ins.load, "agent", agent.pop(0), detail)

        def load_executor(_):
            return functools.partial(stand_ins.load, "executor", executor.pop(0) if len(executor) > 1 else executor[0])

        monkeypatch.setattr(parts.Parts, "_load_agent", load_agent)
        monkeypatch.setattr(parts.Parts, "_load_executor", load_executor)
        monkeypatch.setattr(journals, "has_begun", lambda *_: has_begun)
        settings = config(f'agent.state_dir = "state"; mqtt.embedded_port = {free_port()}')
        running = asyncio.create_task(supervise(Job([settings], False, **options)))
        async with asyncio.timeout(PATIENCE_S):
            while stop_at and not running.done():
                await asyncio.sleep(0.02)
                if stop_at() and not running.done():
                    os.kill(os.getpid(), signal.SIGTERM)
                    break
            await running
        return story()

    return play


async def test_the_agent_waits_for_the_executor_and_outlasts_it_and_systemd_hears_only_the_supervisor(
    play, monkeypatch
):
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    heard = []

    def is_ready():
        with contextlib.suppress(BlockingIOError):
            heard.append(systemd.recv(99))
        assert b"READY=1" not in heard or "agent connects" in story()
        return b"READY=1" in heard

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind("notify")
        assert await play(["dies", "connects"], ["connects"], stop_at=is_ready) == [
            *("executor begins", "executor dies", "executor begins", "executor connects"),
            *("agent begins", "agent connects", "executor stops", "agent stops"),
        ]
        assert heard[0] == b"WATCHDOG=1" and systemd.recv(99) == b"STOPPING=1"


@pytest.mark.parametrize(("step", "status"), [("refuses", 2), ("fails", 1)])
async def test_an_executor_that_cannot_start_ends_a_first_start_with_its_words(play, step, status):
    with pytest.raises(OtaError, match=f"^the executor {step}$") as caught:
        await play([step], ["connects"])
    assert caught.value.exit_status == status and story() == ["executor begins"]


async def test_a_position_that_has_begun_goes_on_while_its_executor_keeps_failing(play):
    told = await play(["fails"], ["connects finishes"], has_begun=True)
    assert "agent finishes" in told and "executor connects" not in told


async def test_a_part_that_fails_or_hangs_is_restarted_without_take_over_until_it_refuses(play, monkeypatch):
    monkeypatch.setattr(process, "SILENT_S", 3)
    with pytest.raises(InputError, match="the agent refuses"):
        await play(["connects"], ["connects fails", "hangs", "refuses"], flags=StartFlags(True, True))
    assert [line for line in story() if line.startswith("agent begins")] == [
        "agent begins take_over convert_now",
        *["agent begins convert_now"] * 2,
    ]
    assert story()[-1] == "executor stops"


def test_the_waits_before_a_restart_grow_to_a_bound():
    waits = [wait for wait, _ in zip(process._waits(), range(50), strict=False)]
    assert waits[0] < 0.5 and 10 <= waits[-1] <= max(waits) <= 15


def test_a_config_arrives_in_a_part_with_the_same_keys_left_to_the_exchange():
    sent = config('market.fee = 0; position.quantity = "balance"; horizon.start = 2030-01-01')
    parcel = pack(sent.with_sections(orders=sent.orders))
    first, second = unpack(os.dup(parcel)), unpack(parcel)
    assert first == second == sent and first.stated == {"market.fee", "position.quantity", "horizon.start"}


def test_which_variables_are_kept_from_the_agent(monkeypatch):
    variables = {
        "MY_KEY": "made-up-key",
        "COPY": "made-up-key",
        "OTA_API_SECRET": "1",
        "OTA_MQTT_PASSWORD": "p",
        "N": "1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    own_key = 'executor.key_env = "MY_KEY"; executor.secret_env = "MY_SECRET"; '
    own_user = 'executor.mqtt_username = "executor"; mqtt.password_file = "agent.password"'
    assert variables.keys() & environment_without_keys(config(own_key)) == {"OTA_MQTT_PASSWORD", "N"}
    assert variables.keys() & environment_without_keys(config(own_key + own_user)) == {"N"}


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("", {"execute": Execute.live}, "needs a cap"),
        ('market.fee = "0.4"; executor.max_quantity = 2', {"execute": Execute.live}, "taken as 40%"),
        ('market.fee = "40%"', {"execute": Execute.live}, "needs a cap"),
        ('market.venue = "ccxt:okx"', {"execute": Execute.live}, "paper"),
        ('mqtt.url = "none"', {"execute": Execute.paper}, "needs a broker"),
        ("", {"execute": Execute.paper, "more": [Path("config.toml")] * 2}, "the same .agent. id"),
        ("", {"execute": Execute.paper, "deposits": Path("pool.csv")}, '"balance"'),
        ("", {"execute": Execute.live, "deposits": Path("pool.csv")}, "--execute paper"),
        ("", {"deposits": Path("pool.csv")}, "--execute paper"),
        ("", {"stay": True}, "--stay goes with"),
    ],
)
def test_what_is_refused_before_anything_starts(monkeypatch, text, options, words):
    monkeypatch.setattr("agent.supervisor.launch.supervise", None)
    monkeypatch.setattr("agent.plumbing.logs.configure_logs", lambda **_: None)
    write_config(f'market.ws_url = "ws://127.0.0.1:{free_port()}"; {text}')
    with pytest.raises(InputError, match=words):
        run(**options)
