"""`--set` and `ota compare`."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import pytest

from agent.config import load_config
from agent.config.normalize import key_types
from agent.config.overrides import with_settings
from agent.core.errors import InputError
from replay import backtest
from replay.compare.grid import settings_of
from replay.synthetic import synthetic_history
from tests.support import OTA, PATIENCE_S, config, ota, ota_json, until, write_config


def overridden(*settings):
    return load_config(None, with_settings({}, settings))


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        ("strategy.name=guarded", 'strategy.name = "guarded"'),
        ('Strategy.Name = "guarded"', 'strategy.name = "guarded"'),
        ("strategy.distrust=0.5", "strategy.distrust = 0.5"),
        ("strategy.distrust=learn", 'strategy.distrust = "learn"'),
        ("strategy.seed=7", "strategy.seed = 7"),
        ("market.fee=0.4%", "market.fee = 0.004"),
        ("agent.id=007", 'agent.id = "007"'),
        ("horizon.repeat=false", "horizon.repeat = false"),
        ("horizon.start=2024-03-04", "horizon.start = 2024-03-04T00:00:00Z"),
        ('web.hosts=["a", "b"]', 'web.hosts = ["a", "b"]'),
        ("market.ws_url=ws://127.0.0.1:1/?a=b", 'market.ws_url = "ws://127.0.0.1:1/?a=b"'),
    ],
)
def test_set_means_what_the_file_would(setting, text):
    assert overridden(setting) == config(text)


def test_every_key_can_be_set_to_its_default():
    defaults = config()
    for section, keys in key_types().items():
        for key in keys:
            value = getattr(getattr(defaults, section), key, None)
            assert overridden(f"{section}.{key}={'' if value in (None, ()) else value}") == defaults


def test_set_beats_the_file_and_an_empty_value_removes_a_key():
    write_config('horizon.length = "3d"; strategy.distrust = 0.2')
    changed = overridden("horizon.length=", "horizon.every=month", "horizon.on=15", "strategy.distrust=1")
    assert changed == config('horizon.every = "month"; horizon.on = 15; strategy.distrust = 1')


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("replay", "--set", "guarded"), "needs a key and a value"),
        (("replay", "--set", "distrust=1"), "did you mean strategy.distrust?"),
        (("plan", "--set", "strategy.distrust=2"), "between 0 and 1"),
        (("plan", "--set", "strategy.distrust=1", "--distrust", "0.5"), "give one of them"),
        (("compare",), "say what to compare"),
        (("compare", "--vary", "strategy.name=guarded,best"), "with name=best: [strategy] name"),
        (
            ("compare", "--vary", "horizon.start=2024-01-01,2030-01-01", "--jobs", 2),
            "with start=2030-01-01: no horizon",
        ),
    ],
)
def test_mistakes_name_their_cause(arguments, cause):
    assert cause in ota(*arguments, status=2).stderr


def test_too_many_combinations_are_refused():
    values = ",".join(map(str, range(15)))
    with pytest.raises(InputError, match="225 combinations, and the limit is 200"):
        settings_of([f"strategy.seed={values}", f"paper.seed={values}"])


def test_each_row_is_that_settings_replay_on_one_core_or_several():
    flags = ("compare", "--set", "strategy.name=guarded", "--vary", "strategy.distrust=0.8,0.9")
    alone, together = (ota_json(*flags, "--jobs", jobs) for jobs in (1, 2))
    *rows, twap = alone["rows"]
    assert alone == together and "best of 2 settings flatters itself" in alone["warnings"][0]
    for row, distrust in zip(rows, ("0.8", "0.9"), strict=True):
        done = backtest(synthetic_history(), {"strategy": {"name": "guarded", "distrust": distrust}}).document
        assert row["settings"] == {"strategy.distrust": distrust} and row["orders"] == done["orders"]
        assert row.items() >= (done["summary"]["ratio"] | done["shares"]["agent"]).items()
        assert twap.items() >= done["summary"]["twap_ratio"].items()
        lead = row["against_twap"]["mean_share"]
        assert lead["low"] < lead["value"] == pytest.approx(row["mean_share"] - twap["mean_share"])
        assert lead["value"] < lead["high"]


def test_other_horizons_get_a_twap_of_their_own_in_the_table_and_the_plot():
    flags = ("--vary", "strategy.name=guarded,one-way", "--vary", "horizon.length=3d,7d", "--plot", "rows.svg")
    text = ota("compare", *flags).stdout
    names = [line.split("  ")[0].strip() for line in text.splitlines() if "length=" in line and "(" not in line]
    assert names == [f"{way}, length={days}d" for days in (3, 7) for way in ("name=guarded", "name=one-way", "TWAP")]
    assert "bounds held" in text and "SYNTHETIC" in text and "best of 4 settings flatters itself" in text
    assert all(name in Path("rows.svg").read_text() for name in names)


def test_the_prices_are_read_once_so_they_may_come_from_a_pipe():
    rows = "".join(f"{1_700_000_000 + 3600 * hour},{100 + hour % 17}\n" for hour in range(900))
    done = ota_json("compare", "/dev/stdin", "--vary", "strategy.name=guarded,one-way", "--jobs", 2, stdin=rows)
    assert [row["horizons"] for row in done["rows"]] == [6, 6, 6]


def test_own_forecasts_can_be_set_beside_ours():
    Path("own.csv").write_text("time,value\n2024-01-01,45000\n")
    flags = ("--predictions", "own.csv", "--vary", "prediction.method=mqtt,volatility")
    own, ours, _ = ota_json("compare", *flags)["rows"]
    assert "25 of the 26 weeks had no forecast" in own["warnings"][0] and ours["warnings"] == []


STUCK = """
import os, pathlib, time
class Stuck:
    def target(self, view):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        time.sleep(600)
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("ending", ["Ctrl-C", "the command is killed", "a worker is killed"])
def test_no_worker_outlives_the_command(ending, tmp_path):
    Path("stuck.py").write_text(STUCK)
    write_config('strategy.name = "guarded"; strategy.pace = "Stuck"; strategy.pace_file = "stuck.py"')
    words = [OTA, "compare", "--vary", "strategy.distrust=0.7,0.8,0.9", "--jobs", "2"]
    options = {"stderr": subprocess.PIPE, "text": True, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(words, **options) as command, contextlib.ExitStack() as stack:
        stack.callback(command.kill)
        until(lambda: len(list(Path().glob("*.pid"))) == 2)
        workers = [int(path.stem) for path in Path().glob("*.pid")]
        victim = workers[0] if ending == "a worker is killed" else command.pid
        os.kill(victim, signal.SIGINT if ending == "Ctrl-C" else signal.SIGKILL)
        said = command.communicate(timeout=PATIENCE_S)[1]
    until(lambda: not any(map(is_running, workers)))
    assert "Traceback" not in said and command.returncode != 0
    assert ("a worker process has died" in said) == (ending == "a worker is killed")
