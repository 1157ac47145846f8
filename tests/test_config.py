from decimal import Decimal
from pathlib import Path

import pytest

from agent.config import Config, load_config
from agent.core.errors import InputError
from tests.support import ROOT, config, ota, write_config


def test_the_shipped_config_is_the_defaults():
    assert load_config(ROOT / "config.toml") == Config() == load_config()


def test_amounts_are_read_exactly():
    assert config("position.quantity = 123456789.12345678").position.quantity == Decimal("123456789.12345678")
    assert config('position.quantity = "0.1"') == config("position.quantity = 0.1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('bounds.method = "fixed"; bounds.low = 5; bounds.high = 5', "low (5) must be below high (5)"),
        ('bounds.method = "fixed"; bounds.low = 5', "both low and high"),
        ('bounds.method = "relative"; bounds.low = 100; bounds.high = 150', "enclose 1"),
        ("strategy.distrust = 2", "distrust"),
        ("strategy.distrust = nan", "distrust"),
        ("strategy.distrus = 1", "[strategy] unknown key 'distrus'; did you mean distrust?"),
        ("nonsense.x = 1", "'nonsense'"),
        ('strategy.name = "twap"', "one of: "),
        ("position.quantity = 0.001; position.min_order = 0.005", "under the smallest order"),
        ("position.quantity = 0.15; market.lot_size = 0.1", "whole number of lots"),
        ("position.quantity = 0", "quantity"),
        ('position.quantity = "NaN"', "quantity"),
        ('position.quantity = "1,500"', "[position] quantity"),
        ('position.quantity = "1e999999"', "quantity"),
        ("market.fee = 1", "fee"),
        ("market.fee = nan", "fee"),
        ('agent.id = "btc/#"', "wildcard"),
        ('agent.id = ".."', "id"),
        ('horizon.length = "7 moons"', "length"),
        ("horizon.start = 2026-01-05T00:00:00", "time zone"),
        ("horizon.start = 2026-01-05; horizon.end = 2026-01-04", "end must be after start"),
        ('prediction.method = "fixed"', "value"),
        ('mqtt.url = "http://x"', "url"),
        ('mqtt.url = "mqtt://x:99999"', "url"),
        ("position = 3", "position"),
        ("[position", "not valid TOML"),
    ],
)
def test_a_wrong_config_names_its_cause(text, cause):
    with pytest.raises(InputError) as error:
        load_config(write_config(text))
    assert cause in str(error.value) and "config.toml" in str(error.value)


def test_a_password_in_the_url_is_refused_and_not_shown():
    write_config('mqtt.url = "mqtt://me:hunter2@127.0.0.1"')
    message = ota("replay", status=2).stderr
    assert "password_env" in message and "hunter2" not in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_encodings(encoding):
    Path("config.toml").write_text("[position]\r\nquantity = 2\r\n", encoding)
    assert load_config().position.quantity == 2


def test_a_missing_config_is_an_error():
    assert "absent.toml" in ota("plan", "--config", "absent.toml", status=2).stderr


def test_paths_count_from_the_config(tmp_path):
    (tmp_path / "etc").mkdir()
    assert load_config(write_config('agent.state_dir = "s"', "etc/c.toml")).agent.state_dir == str(tmp_path / "etc/s")
