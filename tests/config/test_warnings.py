"""Shares that look like a slip, and keys and flags without effect."""

import json
from decimal import Decimal
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from agent.check.config import check_config
from agent.cli import build_app
from agent.cli.common import number_flag, share_flag
from agent.config import load_config
from agent.config.ignored import ignored, report_ignored
from agent.config.percentages import percent_warnings, refuse_likely_percentages
from agent.core.errors import InputError
from agent.plumbing.notices import shown_by
from replay.cli.loading import load_history, time_flag
from replay.study.terms import studied_terms
from tests.support import ROOT, config, free_port, ota, write_config
from tests.support.processes import Process


@pytest.fixture
def warnings():
    with shown_by((heard := []).append):
        yield heard


@pytest.mark.parametrize(
    ("key", "value", "percent"),
    [
        ("market.fee", '"0.4"', "40"),
        ("market.fee", "0.075", "7.5"),
        ("paper.fee", "0.1", "10"),
        ("orders.slippage", "0.5", "50"),
        ("paper.slippage", "0.05", "5"),
        ("executor.collar", "0.5", "50"),
        ("feed.max_jump", "3", "300"),
        ("strategy.tolerance", "0.5", "50"),
    ],
)
async def test_a_huge_share_keeps_its_meaning_and_is_doubted_until_it_has_a_percent_sign(key, value, percent):
    context = 'orders.slippage = "6%"; ' * (key == "paper.slippage") + 'strategy.name = "guarded"; '
    slipped, meant, written = (
        config(f"{context}{key} = {value}"),
        config(f'{context}{key} = "{percent}%"'),
        value.strip('"'),
    )
    (doubt,) = percent_warnings(slipped)
    assert f"is taken as {percent}%" in doubt and f'write "{written}%"' in doubt
    assert [(each.name, each.ok) for each in await check_config(slipped)] == [("shares", False)]
    with pytest.raises(InputError, match=f"taken as {percent}%"):
        refuse_likely_percentages(slipped)
    assert meant == slipped and await check_config(meant) == []
    refuse_likely_percentages(meant)


def test_shares_in_real_use_are_not_doubted():
    assert not percent_warnings(
        config("market.fee = 0.015; orders.slippage = 0.05; executor.collar = 0.05; feed.max_jump = 0.2")
    )


def test_a_command_warns_once_and_its_json_stays_one_document():
    write_config('market.fee = "0.4"; strategy.seed = 3')
    done = CliRunner().invoke(build_app(), ["plan", "--low", "100", "--high", "150", "--guarantee", "0.8", "--json"])
    assert json.loads(done.stdout)["low"] == 100
    fee, seed = done.stderr.splitlines()
    assert fee.startswith("ota: warning: config.toml: [market] fee = 0.4 is taken as 40%") and "seed is ignored" in seed


def test_the_daemon_logs_the_doubt_and_runs_and_check_fails(venue):
    venue.price = 100
    write_config(f"{venue.settings}mqtt.embedded_port = {free_port()}; feed.max_jump = 3")
    with Process("run") as daemon:
        daemon.logged("taken as 300%")
        assert json.loads(daemon.log.splitlines()[0])["event"] == "config_warning"
    done = ota("check", "--json", status=1)
    assert json.loads(done.stdout)["checks"][0]["name"] == "shares" and "taken as 300%" in done.stderr


def test_many_configs_do_not_flood_and_unused_keys_do_not_crowd_out_a_doubt(warnings):
    for number in range(50):
        load_config(write_config("strategy.seed = 1" + "; market.fee = 0.4" * (number == 49), f"{number}.toml"))
    assert len(warnings) == 5 and "More configs have" in warnings[3] and warnings[4].startswith("49.toml: [market] fee")


def test_a_library_prints_nothing(capsys):
    assert load_config(write_config("market.fee = 0.4")).market.fee == Decimal("0.4")
    assert capsys.readouterr() == ("", "")


GUARDED, OUTSIDE = 'strategy.name = "guarded"', 'mqtt.url = "mqtt://127.0.0.1"'


@pytest.mark.parametrize(
    ("setting", "without_effect", "with_effect"),
    [
        ("strategy.tolerance = 0.05", "", GUARDED),
        ("strategy.tolerance = 0.05", f'{GUARDED}; prediction.method = "none"', GUARDED),
        ('strategy.pace = "twap"', "", GUARDED),
        ('strategy.pace_file = "p.py"', GUARDED, f'{GUARDED}; strategy.pace = "Mine"'),
        ("strategy.smooth = true", GUARDED, 'strategy.name = "one-max"'),
        ("strategy.seed = 1", "", 'strategy.distrust = "learn"'),
        ("strategy.distrust = 0.5", 'prediction.method = "none"', f'{GUARDED}; prediction.method = "none"'),
        ('prediction.method = "previous-max"', GUARDED, f"{GUARDED}; strategy.tolerance = 0.05"),
        ("horizon.repeat = true", "horizon.end = 2030-01-01", ""),
        ("mqtt.embedded_port = 1884", OUTSIDE, ""),
        ('mqtt.ca_file = "ca.pem"', OUTSIDE, 'mqtt.url = "mqtts://127.0.0.1"'),
        ('mqtt.password_file = "p"', OUTSIDE, f'{OUTSIDE}; mqtt.username = "me"'),
        ('mqtt.password_env = "P"', OUTSIDE, f'{OUTSIDE}; executor.mqtt_username = "me"'),
        ('executor.key_env = "K"', 'executor.key_file = "k"', ""),
        ('executor.period = "1d"', "", "executor.max_quantity = 1"),
        ("record.max_mb = 5", "", 'record.ticks_dir = "t"'),
        ('web.hosts = ["a"]', "", 'web.listen = "8080"'),
        ("paper.seed = 1", "", "paper.partial_chance = 0.5"),
        ("paper.balance = 1", "", 'position.quantity = "balance"'),
    ],
)
def test_a_key_is_reported_only_where_it_has_no_effect(setting, without_effect, with_effect):
    (sentence,) = ignored(config(f"{setting}; {without_effect}"))
    assert sentence.startswith("[{}] {} is ignored, since".format(*setting.split()[0].split(".")))
    assert ignored(config(f"{setting}; {with_effect}")) == []


def test_a_flag_may_set_a_key_aside_but_is_itself_reported(warnings):
    write_config("mqtt.embedded_port = 1884")
    load_config(None, {"mqtt": {"url": "none"}, "strategy": {"name": "one-way", "tolerance": 0.1}})
    assert ["tolerance is ignored" in each for each in warnings] == [True]


@pytest.mark.parametrize("name", ["config.toml", "agent/demo.toml"])
def test_the_shipped_configs_raise_no_warning(name, warnings):
    for command in ("replay", "study"):
        report_ignored(load_config(ROOT / name), command)
    assert warnings == []


def test_what_a_replay_ignores(warnings):
    text = 'paper.fee = 0.001; paper.slippage = 0.001; web.listen = "8080"; executor.max_quantity = 2'
    report_ignored(config(f'{text}; orders.settlement = "confirmed"'), "replay", has_speed=True)
    assert warnings == []
    report_ignored(config(text), "replay")
    assert warnings == [
        "[paper] fee and slippage are ignored in a replay without --paper.",
        "[web] listen is ignored in a replay without --speed.",
    ]


def test_what_a_study_ignores_or_refuses(warnings):
    limited = config('orders.max_order = "0.5"; horizon.every = "month"')
    report_ignored(limited, "study")
    assert "max_order is ignored in a study" in warnings[0] and "every is ignored in the paper's" in warnings[1]
    assert studied_terms(limited.terms).orders.max_order is None
    write_config('position.quantity = "balance"')
    error = CliRunner().invoke(build_app(), ["study"]).exception
    assert isinstance(error, InputError) and '"balance"' in str(error) and not Path("study").exists()


def test_flags_for_a_file_need_one_and_a_seed_needs_none(warnings):
    Path("prices.csv").write_text("time,price\n2024-01-01,1\n2024-01-02,2\n")
    load_history(["prices.csv"], {"time_column": "time"}, 0)
    assert warnings == []
    load_history(["prices.csv"], {}, 7)
    load_history(None, {"time_column": "time", "symbol": None}, 7)
    assert [each.split(",")[0] for each in warnings] == ["--seed is ignored", "--time-column is ignored"]


def test_a_flag_takes_the_numbers_that_a_config_takes():
    assert (number_flag("1,250.5"), share_flag("85%"), share_flag("0,85")) == (1250.5, 0.85, 0.85)
    with pytest.raises(typer.BadParameter, match="comma"):
        number_flag("1,250")


def test_a_flag_takes_the_dates_that_a_config_takes():
    assert time_flag("--start", "5 Jan 2026") == time_flag("--start", "2026-01-05T00:00") == 1767571200 * 10**6
    with pytest.raises(InputError, match=r"--start: .*either way round"):
        time_flag("--start", "01/05/2026")


def test_plan_and_replay_take_typed_flags_and_report_what_they_ignore():
    flags = ["--low", "1,000.0", "--high", "1 500", "--distrust", "80%", "--tolerance", "5%", "--price", "1200"]
    done = CliRunner().invoke(build_app(), ["plan", *flags, "--prediction", "1200,5", "--json"])
    assert [json.loads(done.stdout)[key] for key in ("low", "high", "prediction", "distrust")] == [
        1000,
        1500,
        1200.5,
        0.8,
    ]
    assert "tolerance is ignored" in done.stderr
    write_config("paper.fee = 0.001")
    assert "fee is ignored in a replay" in CliRunner().invoke(build_app(), ["replay", "absent.csv"]).stderr
