"""`ota run --execute` on a folder, with real processes, judged by the exchange's account."""

import os
import signal
from decimal import Decimal
from pathlib import Path

import pytest

from agent.cli import control
from agent.cli.daemon import Execute, run
from agent.core.errors import InputError, OtaError
from agent.supervisor.secrets import environment_without_keys, pack, pack_settings, unpack
from tests.safety.desk import SINGLE, lose
from tests.support import config, free_port, until, write_config
from tests.support.command import Stall
from tests.support.exchange import FakeExchange


def add(name, quantity, text=""):
    """Puts a copy of the stall's config into the folder `jobs`. The keys in `text` replace its own."""
    own = f'agent.id = "{name}"; agent.state_dir = "../state"; position.quantity = {quantity}; {text}'.split("; ")
    lines = [line for line in [*Path("config.toml").read_text().splitlines(), *own] if line]
    Path("jobs").mkdir(exist_ok=True)
    return write_config("; ".join({line.split(" =")[0]: line for line in lines}.values()), f"jobs/{name}.toml")


def finish(name):
    control.ctl(control.Action.finish, yes=True, config=Path(f"jobs/{name}.toml"))


def amounts(book):
    return sorted(trade.amount for trade in book.trades)


def opened(command, *names, event="horizon_opened"):
    for name in names:
        until(lambda name=name: [each for each in command.events(event) if each["agent"] == name], what=name)


def test_two_positions_share_three_processes_and_one_broker_through_kills_to_their_ends(fresh_processes):
    with Stall(SINGLE) as stall, FakeExchange() as other:
        other.key, other.book.bid = "account-anotherkey", stall.book.bid
        keys = {"OTHER_KEY": other.key, "OTHER_SECRET": other.secret}
        add("a", 1)
        add(
            "b",
            2,
            f'mqtt.embedded_port = {free_port()}; executor.api_url = "{other.url}"; '
            'executor.key_env = "OTHER_KEY"; executor.secret_env = "OTHER_SECRET"',
        )
        command = stall.start("live", "jobs", env=keys)
        opened(command, "a", "b")
        assert len(command.events("started")) == 2 and len(command.events("embedded_broker")) == 1
        for name in "ab":
            assert f"First start of {name}, with REAL MONEY" in command.log and f"{name}: At 101" in command.log
        for pid in (command.process.pid, *command.pids("agent")):
            seen = Path(f"/proc/{pid}/environ").read_text()
            assert "PATH" in seen and not [key for key in (keys | stall.exchange.env).values() if key in seen]

        finish("b")
        opened(command, "b", event="done")
        assert command.process.poll() is None and (amounts(stall.book), amounts(other.book)) == ([], [2])
        command.kill_part("executor")
        command.kill_part("agent")
        command.logged("feed_healthy", 3)
        finish("a")
        assert command.wait() == 0 and (amounts(stall.book), amounts(other.book)) == ([1], [2])
        assert "\na: Converted 1 BTC" in command.log and "\nb: Converted 2 BTC" in command.log
        assert command.log.count("goes at once") == 2 and not command.left_running()


def test_an_added_position_gets_a_first_starts_checks_and_one_that_is_refused_stops_no_other():
    with Stall(SINGLE) as stall:
        add("a", 1)
        first = stall.start("live", "jobs")
        opened(first, "a")
        assert first.stop() == 0
        add("b", 2)
        add("slip", 3, 'market.fee = "0.4"')
        add("late", 4, "horizon.start = 2020-01-01")
        stall.exchange.requests.clear()
        command = stall.start("live", "jobs", "--stay")
        opened(command, "b")
        opened(command, "a", event="feed_healthy")
        assert "First start of b," in command.log and "b: At 101" in command.log and "rights" in stall.exchange.requests
        assert "First start of a" not in command.log and "a: At 101" not in command.log
        assert "The position slip is not running" in str(command.events("warning"))
        finish("a")
        finish("b")
        command.logged("staying")
        assert amounts(stall.book) == [1, 2] and not command.left_running()
        for line in (
            "a: Converted 1 BTC",
            "b: Converted 2 BTC",
            "slip: it was refused",
            "late: it was refused: the hor",
        ):
            assert f"\n{line}" in command.log
        assert "not converted: slip, late" in str(command.events("not_converted")) and command.stop() == 0


def test_an_added_position_whose_key_cannot_trade_never_opens_while_one_that_has_begun_converts():
    with Stall(SINGLE) as stall, FakeExchange() as other:
        add("a", 1)
        first = stall.start("live", "jobs")
        opened(first, "a")
        assert first.stop() == 0
        other.can_trade = False
        add("b", 2, f'executor.api_url = "{other.url}"')
        command = stall.start("live", "jobs")
        command.logged("The position b is not running")
        until(lambda: "feed_healthy" in command.log.rpartition('"part": "agent", "pid"')[2], what="the last agent")
        finish("a")
        assert command.wait() == 2 and (amounts(stall.book), other.book.trades) == ([1], [])
        assert "\na: Converted 1 BTC" in command.log and "\nb: it was refused: the key cannot trade" in command.log
        assert not command.events("horizon_opened")


def test_one_short_horizon_makes_the_status_1_and_each_has_its_line():
    with Stall(SINGLE + 'horizon.length = "2s"; orders.give_up_after = "1s"') as stall:
        add("a", 1)
        add("b", 2, 'position.quantity = "balance"; paper.balance = 2')
        add("c", 3, "paper.balance = 1; paper.partial_chance = 1")
        command = stall.start("paper", "jobs")
        assert command.wait() == 1 and "ota: positions that have not converted: c" in command.log
        for line in ("a: Converted 1 BTC on paper", "b: Converted 2 BTC on paper", "c: the horizon closed short"):
            assert f"\n{line}" in command.log


def test_a_lost_journal_stops_only_its_position_and_take_over_holds_for_each_until_it_is_on_the_broker():
    with Stall(price=130) as stall:
        add("a", 1)
        add("b", 2)
        command = stall.start("live", "jobs", "--take-over")
        command.logged('"event": "fill"', 2)
        sold = stall.sold
        os.kill(command.pids("agent")[-1], signal.SIGSTOP)
        lose("a")
        command.kill_part("agent")
        command.logged("position_failed")
        assert [(each["agent"], "--take-over" in each["cause"]) for each in command.events("position_failed")] == [
            ("a", True)
        ]
        until(lambda: len(command.pids("executor")) == 2, what="an executor without the position")
        command.logged("feed_healthy", 3)
        stall.move(132)
        until(lambda: stall.sold > sold, what="a sale of the other position")
        assert command.stop() == 0
        after = command.log.partition("position_failed")[2].splitlines()
        assert not [line for line in after if '"agent": "a"' in line and '"event": "order"' in line]


def test_the_owner_is_told_of_a_position_whose_journal_cannot_be_opened():
    with Stall() as stall:
        add("a", 1)
        add("b", 2)
        opened(command := stall.start("paper", "jobs"), "a", "b")
        assert command.stop() == 0
        (path,) = Path().rglob("a.sqlite")
        path.write_bytes(path.read_bytes()[:5000])
        command = stall.start("paper", "jobs")
        command.logged("The position a cannot start")
        assert "First start" not in command.log


def test_a_second_command_for_a_folder_is_refused_even_with_a_new_config_in_it():
    with Stall() as stall:
        add("a", 1)
        first = stall.start("paper", "jobs")
        opened(first, "a")
        add("b", 2)
        second = stall.start("paper", "jobs")
        assert second.wait() == 2 and "ota: a: another ota process is already running" in second.log
        assert not second.events("started") and first.process.poll() is None


@pytest.mark.parametrize(
    ("other", "options", "words"),
    [
        ("", {"execute": Execute.live}, "^b: live trading needs a cap"),
        (
            'position.quantity = "balance"; market.symbol = "ETH/USD"',
            {"execute": Execute.paper, "deposits": Path("pool.csv")},
            "convert BTC and ETH",
        ),
    ],
)
def test_with_only_first_starts_one_mistake_refuses_them_all(monkeypatch, other, options, words):
    monkeypatch.setattr("agent.supervisor.launch.supervise", None)
    monkeypatch.setattr("agent.plumbing.logs.configure_logs", lambda **_: None)
    write_config(f'market.ws_url = "ws://127.0.0.1:{free_port()}"')
    add("a", '"balance"', "executor.max_quantity = 2")
    add("b", 2, other)
    with pytest.raises(InputError, match=words):
        run([Path("jobs")], **options)


def test_the_settings_of_the_most_positions_reach_a_part_and_keys_of_that_size_are_refused():
    configs = [config(f'agent.id = "p{number}"; position.quantity = {1 + number}') for number in range(2000)]
    assert unpack(pack_settings(configs)) == configs and configs[-1].position.quantity == Decimal(2000)
    with pytest.raises(OtaError, match="key_file"):
        pack({"KEY": "k" * 200_000})


def test_a_password_that_one_positions_agent_needs_is_not_withheld_for_anothers_executor(monkeypatch):
    monkeypatch.setenv("OTA_MQTT_PASSWORD", "p")
    executors = config('executor.mqtt_username = "executor"; mqtt.username = "agent"; mqtt.password_file = "file"')
    assert "OTA_MQTT_PASSWORD" not in environment_without_keys(executors, config())
    assert "OTA_MQTT_PASSWORD" in environment_without_keys(executors, config('mqtt.username = "agent"'))
