"""Each command works in a fresh process, which has loaded nothing but what the command itself imports."""

import contextlib
import re
from pathlib import Path

import pytest

from tests.support import free_port, ota, ota_json, until
from tests.support.command import Command

pytestmark = pytest.mark.usefixtures("fresh_processes")

# Each command line, with some words of its output.
ON_A_FILE = {
    "plan --low 100 --high 150": "guarantee",
    "inspect prices.csv": "close",
    "replay prices.csv --broker none": "TWAP",
    "compare prices.csv --vary strategy.name=guarded,one-way --jobs 1": "one-way",
    "study prices.csv --out study": "report.html",
}
BESIDE_A_DAEMON = {"status": "demo", "ctl pause": "aused", "report": "PAPER", "ledger": "filled"}
# The last two are in supervisor/test_deploying.py and reports/test_reconcile.py.
OTHERS = {"init", "feed", "check", "run", "execute", "fetch", "demo", "reconcile"}


def test_no_command_is_left_out():
    listed = set(re.findall(r"^  (\w+)  ", ota("--help").stdout.partition("Commands:")[2], re.MULTILINE))
    assert listed == {line.split()[0] for line in ON_A_FILE | BESIDE_A_DAEMON} | OTHERS


@pytest.mark.parametrize("line", ON_A_FILE)
def test_a_command_that_needs_no_daemon(line):
    rows = "".join(f"{1_700_000_000 + hour * 3600},{100 + hour * 7 % 11}\n" for hour in range(168 * 6))
    Path("prices.csv").write_text(f"time,close\n{rows}")
    assert ON_A_FILE[line].lower() in ota(*line.split()).stdout.lower()


def test_fetch(venue):
    venue.venue = "binance"
    days = "--start", "2024-01-01", "--end", "2024-01-02"
    assert ota_json("fetch", "--source", "binance", "--bar", "1h", *days, "--url", venue.url)["ticks"] == 24


def test_the_commands_of_a_position_on_paper():
    ota("init", "--demo")
    ports, text = {str(port): str(free_port()) for port in (9000, 1884, 8080)}, Path("config.toml").read_text()
    Path("config.toml").write_text(re.sub("|".join(ports), lambda match: ports[match[0]], text))
    with contextlib.ExitStack() as stack:
        stack.enter_context(Command("feed", "--port", ports["9000"]))
        daemon = stack.enter_context(Command("run"))
        daemon.logged("horizon_opened")
        assert "feed" in ota("check").stdout
        stack.enter_context(Command("execute")).logged('"fill"')
        until(lambda: ota_json("status")["sold_share"], what="a fill")
        for line, words in BESIDE_A_DAEMON.items():
            assert words in ota(*line.split()).stdout
