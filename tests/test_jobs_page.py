"""docs/jobs.md is followed, with only its addresses changed."""

import contextlib
import csv
import io
import re
import shlex
import time
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
import typer
from aiohttp import web

from agent.cli import build_app
from agent.cli.setup.answers import misfit_now
from agent.config import load_config
from agent.core.times import SECOND
from tests.support import PATIENCE_S, ROOT, free_port, until
from tests.support.processes import Process
from tests.support.terminal import ota_here
from tests.support.venue import FakeVenue, quote_frame

PAGE = (ROOT / "docs/jobs.md").read_text("utf-8")
JOBS = dict(re.findall(r"^## The (\w+)\n(.*?)(?=^## )", PAGE, re.MULTILINE | re.DOTALL))


class Kraken(FakeVenue):
    """Quotes one pair, which need not be BTC/USD."""

    symbol = "BTC/USD"

    def __init__(self):
        super().__init__("kraken")

    async def handle(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        assert (await socket.receive_json())["params"]["symbol"] == [self.symbol]
        await socket.send_json({"method": "subscribe", "success": True, "result": {}})
        with contextlib.suppress(ConnectionError):
            while not socket.closed:
                frame = quote_frame("kraken", 90_000, 90_000.5)
                frame["data"][0]["symbol"] = self.symbol
                await socket.send_json(frame)
                with contextlib.suppress(TimeoutError):
                    await socket.receive(timeout=0.05)
        return socket


class Page:
    """Carries out one job's commands in order."""

    def __init__(self, venue, capsys):
        self._venue, self._capsys = venue, capsys
        self.written, self.replayed, self.fills = [], "", []

    def follow(self, text):
        lines = [line for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) for line in block.splitlines()]
        commands = (shlex.split(line, comments=True) for line in lines)
        for program, *words in commands:
            assert program == "ota"
            path = Path(words[words.index("--config") + 1])
            if words[0] == "init":
                self._init(words, path)
            elif words[0] == "run":
                self._run(words, path, next(commands)[1:])
            else:
                assert words[0] == "replay"
                self.replayed = self._output(words)

    def _output(self, words):
        self._capsys.readouterr()
        assert not ota_here(*words)
        return self._capsys.readouterr().out

    def _init(self, words, path):
        assert f"ota run --execute paper --config {path}" in self._output(words)
        text = path.read_text("utf-8")
        self.written.append(tomllib.loads(text))
        text = text.replace("[market]\n", f'[market]\nws_url = "{self._venue.ws_url}"\n')
        path.write_text(f"{text}\n[mqtt]\nembedded_port = {free_port()}\n")

    def _run(self, words, path, ledger):
        config = load_config(path)
        assert config.market.ws_url == self._venue.ws_url and config.market.venue == self._venue.venue
        assert words[1:3] == ["--execute", "paper"] and ledger[0] == "ledger"
        self._venue.symbol = config.market.symbol
        now_us = time.time_ns() // 1000
        if any(misfit_now(config, now_us + wait_s * SECOND) for wait_s in (0, PATIENCE_S)):
            words = [*words, "--convert-now"]  # as the page says for the last hours of a quarter
        with Process(*words) as process:
            process.logged("horizon_opened")
            self.fills = until(lambda: self._fills(ledger), what="a fill")
            assert process.stop() == 0

    def _fills(self, ledger):
        time.sleep(0.3)  # reading the ledger without a pause would starve the processes
        return [row for row in csv.DictReader(io.StringIO(self._output(ledger))) if row["status"] == "filled"]


@pytest.mark.parametrize(
    ("job", "side", "unit", "most"),
    [("miner", "sell", "BTC", "0.5"), ("saver", "buy", "EUR", "100"), ("treasury", "sell", "BTC", "0.5")],
)
def test_each_job_reaches_a_first_paper_fill(job, side, unit, most, capsys):
    with Kraken() as venue:
        page = Page(venue, capsys)
        page.follow(JOBS[job])
    (shown,) = re.findall(r"```toml\n(.*?)```", JOBS[job], re.DOTALL)
    assert page.written[0] == tomllib.loads(shown)
    first = page.fills[0]
    assert (first["side"], first["unit"], first["paper"]) == (side, unit, "True")
    assert 0 < Decimal(first["fill_quantity"]) <= Decimal(most)
    assert (f"  {side} " in page.replayed) == ("ota replay" in JOBS[job])


def test_the_commands_for_going_live_are_well_formed():
    commands = typer.main.get_command(build_app()).commands
    lines = re.findall(r"^ota (\w+) (.*)", PAGE.partition("## Going live")[2], re.MULTILINE)
    parsed = {name: commands[name].make_context(name, shlex.split(flags)).params for name, flags in lines}
    assert list(parsed) == ["check", "run"] and parsed["run"]["execute"] == "live"


def test_the_page_has_no_job_that_is_not_followed():
    assert list(JOBS) == ["miner", "saver", "treasury"]
