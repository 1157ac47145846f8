"""`ota init`, `plan`, `check`, `status` and `ctl` with several positions."""

import json
import socket
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest
from msgspec.structs import replace

from agent.check import check_together
from agent.check.local import check_broker
from agent.cli.common import load_configs
from agent.cli.setup.answers import positions_of
from agent.cli.setup.questions import Interview
from agent.core.errors import InputError
from agent.plumbing.clock import WallClock
from tests.cli.test_check import EVERY_CHECK, set_up
from tests.support import config, free_port, ota, ota_json, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.phone import Phone
from tests.support.processes import Process
from tests.support.terminal import ota_here

SPLIT = ("--split", "BTC/EUR=70%,ETH/EUR=30%", "--venue", "binance")


def test_init_writes_a_basket_and_says_it_back(capsys):
    ota_here("init", *SPLIT, "--quantity", "100", "--every", "week")
    said, parts = capsys.readouterr().out, load_configs([])
    assert [(each.position.quantity, each.executor.max_quantity) for each in parts] == [(70, 140), (30, 60)]
    assert "spend 100 EUR to buy BTC and ETH on binance" in said and "ETH gets 30%, which is 30 EUR" in said
    assert "at most 200 EUR" in said and "It sells" not in said


@pytest.mark.parametrize("flags", [(), ("--side", "buy"), (*SPLIT, "--quantity", "balance")], ids=str)
def test_init_speaks_of_no_broker_and_no_port(flags, capsys):
    ota_here("init", *flags)
    words = (capsys.readouterr().out + Path("config.toml").read_text()).lower()
    assert not any(word in words for word in ("mqtt", "broker", " port", "_port"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--quantity", "16"), r"ETH would get 4\.8 EUR.* which is 5 EUR\. Spend at least 17 EUR"),
        (("--quantity", "100", "--max-order", "10"), "that for ETH, 3 EUR"),
        (("--side", "sell"), "neither --symbol nor --side sell"),
    ],
)
def test_init_refuses_a_basket_that_cannot_trade(flags, cause):
    with pytest.raises(InputError, match=cause):
        ota_here("init", *SPLIT, *flags)
    assert not Path("config.toml").exists()


def test_init_keeps_the_id_of_a_basket_that_has_run():
    ota_here("init", *SPLIT, "--quantity", "100", "--id", "savings")
    journal = load_configs([])[0].agent.journal_path
    journal.parent.mkdir(parents=True, exist_ok=True)
    journal.touch()
    ota_here("init", "--side", "buy", "--force")
    assert load_configs([])[0].agent.id == "savings"


def test_the_questions_lead_to_a_basket_and_ask_again_for_a_part_that_is_too_small(monkeypatch, capsys):
    typed = "buy|btc, eth and sol|eur|100|50||10||length|7d|||||binance|60|25|50|||"
    answers = typed.split("|")
    monkeypatch.setattr("builtins.input", lambda prompt: answers.pop(0))
    btc, eth, sol = positions_of(Interview(WallClock(), "UTC").run())
    causes = [line for line in capsys.readouterr().out.splitlines() if line.startswith("That cannot")]
    assert answers == [] and len(causes) == 2 and "leaves something" in causes[0] and "2.5 EUR" in causes[1]
    assert [each.position.quantity for each in (btc, eth, sol)] == [30, Decimal("12.5"), Decimal("7.5")]
    assert sol.market.symbol == "SOL/EUR" and sol.position.fee_included


def test_plan_shows_every_part_and_takes_prices_for_one(capsys):
    write_config('position.side = "buy"; position.quantity = 100; position.split = "BTC/EUR=70%, ETH/EUR=30%"')
    ota_here("plan", "--json")
    parts = json.loads(capsys.readouterr().out)["positions"]
    assert [(each["agent"], each["share"], each["side"]) for each in parts] == [
        ("btc_BTC-EUR", 0.7, "buy"),
        ("btc_ETH-EUR", 0.3, "buy"),
    ]
    with pytest.raises(InputError, match="--symbol BTC/EUR"):
        ota_here("plan", "--low", "2000", "--high", "3000")
    ota_here("plan", "--low", "2000", "--high", "3000", "--symbol", "eth/eur")
    assert "spend 30 EUR" in capsys.readouterr().out


def folder_of(**texts):
    """A folder of configs, each of which is ./config.toml with more keys."""
    Path("jobs").mkdir()
    for name, text in texts.items():
        write_config(f'{Path("config.toml").read_text()}; agent.id = "{name}"; {text}', f"jobs/{name}.toml")
    return Path("jobs")


def test_one_check_tries_what_is_shared_once_and_adds_up_what_is_needed(monkeypatch):
    with set_up("kraken", monkeypatch, "executor.max_quantity = 10") as (venue, exchange), Phone() as phone:
        monkeypatch.setenv("SAME_KEY", exchange.key)
        folder_of(a="position.quantity = 4", b='position.quantity = 5; executor.key_env = "SAME_KEY"')
        checks = ota_json("check", "jobs", status=1, env=phone.env)["checks"]
    asked = Counter(exchange.requests)
    assert (asked["balance"], asked["fee"], venue.subscriptions, len(phone.messages), phone.beats) == (1, 1, 1, 1, 1)
    own = [name for name, count in Counter(each["name"] for each in checks).items() if count > 1]
    assert own == ["fee", "depth", "cap"]  # the first says what resting orders would save on each amount
    assert {each["name"] for each in checks} == {*EVERY_CHECK, "heartbeat"}
    assert [(each["position"], each["positions"]) for each in checks[-2:]] == [("a", ["a"]), ("b", ["b"])]
    (failed,) = [each for each in checks if not each["ok"]]
    assert (failed["name"], failed["position"], failed["positions"]) == ("balance", None, ["a", "b"])
    assert "9 is to be converted by 2 positions together. Pay in 1.68585 BTC" in failed["message"]


async def test_a_reserve_counts_against_the_others_and_a_refused_key_is_tried_once(monkeypatch):
    with set_up("gemini", monkeypatch, "executor.max_quantity = 10") as (_, exchange):
        configs = load_configs(
            [folder_of(a="position.quantity = 4", b='position.quantity = "balance"; position.keep = 5')]
        )
        (balance,) = [each for each, _ in await check_together(configs, print) if each.name == "balance"]
        assert balance.verdict == "failed" and "reserve of 5 BTC" in balance.message
        exchange.requests.clear()
        exchange.instead = lambda name: (400, {"reason": "InvalidSignature"}) if name == "balance" else None
        found = [(each.verdict, ids) for each, ids in await check_together(configs, print) if each.name == "keys"]
    assert found == [("failed", ["a", "b"])] and exchange.requests.count("balance") == 1


def test_a_check_refuses_one_id_twice_and_saving_several():
    write_config("")
    with pytest.raises(InputError, match=r"same \[agent\] id, btc"):
        ota_here("check", "config.toml", "config.toml")
    with pytest.raises(InputError, match="--save keeps the traffic of one position"):
        ota_here("check", str(folder_of(a="", b="")), "--save", "traffic.json")


async def test_a_taken_port_fails_only_if_the_config_has_chosen_it(monkeypatch):
    monkeypatch.setattr("agent.mqtt.acl_check.probing", refusing)
    with socket.create_server(("127.0.0.1", 0)) as other:
        chosen = config(f'agent.state_dir = "state"; mqtt.embedded_port = {other.getsockname()[1]}')
        default = config('agent.state_dir = "state"').with_sections(mqtt=replace(chosen.mqtt))
        assert [(await check_broker(each))[0].verdict for each in (chosen, default)] == ["failed", "ok"]


def refusing(broker):
    raise InputError("it is no broker")


def test_ctl_reaches_every_position_that_runs_though_others_fail(venue, mosquitto):
    write_config(f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; {venue.settings}{FIXED}{BLIND}')
    folder_of(a="", b="", c="")
    write_config(f'agent.id = "a"; mqtt.url = "mqtt://127.0.0.1:{free_port()}"', "jobs/a.toml")
    write_config("half edited", "jobs/d.toml")
    venue.price, states, running = 101, mosquitto.subscribe("ota/live/+/state"), ("jobs/b.toml", "jobs/c.toml")
    with Process("run", *running):
        until(lambda: len({each[1] for each in states.received if b'"plan":{' in each[3]}) == 2, what="the horizons")
        answers = ota_json("ctl", "pause", "jobs", status=1)["positions"]
        assert [(each["agent"], each["ok"]) for each in answers] == [
            ("a", False),
            ("b", True),
            ("c", True),
            ("jobs/d.toml", False),
        ]
        assert [each["paused"] for each in ota_json("status", *running)["positions"]] == [True, True]
        assert "choose one with --symbol" in ota("ctl", "predict", "120", *running, status=2).stderr
        assert ota("ctl", "resume", *running).stdout.startswith("b: ")
        orders = mosquitto.subscribe("ota/live/+/orders")
        assert "nothing was sent" in ota("ctl", "finish", "jobs", stdin="n\n", status=1).stderr
        done = ota("ctl", "finish", "jobs", stdin="y\n", status=1)
        assert "all 2 positions?" in done.stderr and done.stdout.startswith("a: FAILED")
        until(lambda: len({each[1] for each in orders.received}) == 2, what="both orders")
