import contextlib
import dataclasses
import gzip
import json
import os
import pty
import subprocess
import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from agent.core.times import WEEK, iso, parse_time
from replay.read import read_history
from replay.run import replay
from replay.synthetic import synthetic_history
from tests.support import BTC, OTA, config, ota, ota_json, shared, shared_json, write_config

OFFLINE = 'mqtt.url = "none"; '
BOUNDS = {"fixed": "bounds.low = 353; bounds.high = 29305", "relative": "bounds.low = 0.8; bounds.high = 1.25"}


@pytest.mark.parametrize("rule", ["one-way", "one-max"])
@pytest.mark.parametrize("bounds", BOUNDS)
def test_weekly_proceeds_match_the_reference(rule, bounds):
    write_config(
        f'horizon.start = 2016-01-04T00:00:00Z; strategy.name = "{rule}"; strategy.distrust = 0.5; '
        f'position.min_order = 0; prediction.method = "previous-max"; bounds.method = "{bounds}"; {BOUNDS[bounds]}'
    )
    ours = ota_json("replay", shared(BTC), "--broker", "none")
    expected = shared_json(f"reference/weekly-{rule}-{bounds}.json")
    assert ours["ticks"] == 527_572 and len(expected) == 253
    for horizon, week in zip(ours["horizons"], expected, strict=True):
        assert {key: horizon[key] for key in week} == week | {"proceeds": pytest.approx(week["proceeds"], rel=1e-6)}


def test_order_files_are_identical_in_any_environment():
    for name, zone, locale, seed in [("a", "UTC", "C", "1"), ("b", "Asia/Kathmandu", "de_DE.UTF-8", "2")]:
        ota(
            "replay",
            shared(BTC),
            "--broker",
            "none",
            "--orders",
            name,
            env={"TZ": zone, "LC_ALL": locale, "PYTHONHASHSEED": seed},
        )
    assert Path("a").read_bytes() == Path("b").read_bytes()
    totals = {}
    for order in map(json.loads, Path("a").read_text().splitlines()):
        totals[order["horizon_start"]] = totals.get(order["horizon_start"], 0) + Decimal(order["quantity"])
    assert len(totals) == 268 and set(totals.values()) == {1}


@pytest.mark.parametrize(
    "settings", ["", 'strategy.name = "guarded"', 'strategy.distrust = "learn"', 'position.side = "buy"']
)
@pytest.mark.parametrize("cut", [2016 * 8, 2016 * 8 + 1, 21_111])
async def test_no_order_depends_on_a_later_price(settings, cut):
    history = synthetic_history(3, weeks=12)
    changed = history.prices * np.where(np.arange(len(history)) >= cut, 1.4, 1)
    runs = [
        await replay(config(OFFLINE + settings), h) for h in (history, dataclasses.replace(history, prices=changed))
    ]
    before = [[o for o in run.orders if parse_time(json.loads(o)["time"]) < history.times_us[cut]] for run in runs]
    assert before[0] == before[1] != []
    assert runs[0].orders != runs[1].orders


async def test_speed_paces_the_replay_and_changes_no_order():
    history, began = synthetic_history(weeks=2), time.monotonic()
    paced = await replay(config(OFFLINE), history, speed=2 * WEEK / 1e6)
    assert time.monotonic() - began > 0.99
    assert paced.orders == (await replay(config(OFFLINE), history)).orders


async def test_the_end_of_data_converts_the_rest():
    history = synthetic_history(weeks=1)
    flat = dataclasses.replace(history, prices=np.full(len(history), 100.0))
    last = json.loads((await replay(config(OFFLINE), flat)).orders[-1])
    assert (last["reason"], last["cumulative_quantity"], last["time"]) == (
        "finish",
        "1",
        iso(int(history.times_us[-1])),
    )


def test_the_first_run_is_labelled_and_explained():
    text = ota("replay", "--orders", "orders.jsonl").stdout
    for words in (
        "SYNTHETIC",
        "as a subscriber receives them",
        "TWAP",
        "at once",
        "at the deadline",
        "shares of the week's best price",
        "(proven)",
        "(a statistic, not proven)",
        "left their bounds",
    ):
        assert words in text
    assert all(json.loads(line)["synthetic"] for line in Path("orders.jsonl").read_text().splitlines())
    assert ota_json("replay")["synthetic"] is True


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    with open("out.json", "w") as out:
        process = subprocess.Popen([OTA, "replay", "--broker", "none", "--json"], stdout=out, stderr=theirs)
    os.close(theirs)
    drawn = b""
    with contextlib.suppress(OSError):  # it is read as it comes, since a full terminal would block the command
        while more := os.read(ours, 65536):
            drawn += more
    assert process.wait() == 0 and json.loads(Path("out.json").read_text())["ticks"] and b"Replaying" in drawn


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "empty"),
        (gzip.compress(b"timestamp,close\n" + b"1500000000,5\n" * 99, mtime=0)[:-12], "cut off"),
    ],
)
def test_bad_files(content, cause):
    if content is not None:
        Path("prices.csv").write_bytes(content)
    message = ota("replay", "prices.csv", status=2).stderr
    assert cause in message and "prices.csv" in message


def test_the_input_is_never_overwritten():
    Path("p.csv").write_text("timestamp,close\n1500000000,5\n")
    assert "also an input" in ota("replay", "p.csv", "--orders", "p.csv", status=2).stderr
    assert len(read_history([Path("p.csv")])) == 1
