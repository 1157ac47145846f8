"""The manual's jobs are followed on paper. Then each is traded to its end, and judged by the exchange's account."""

import contextlib
import json
import os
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
from agent.config import load_positions
from agent.core.times import SECOND
from tests.support import PATIENCE_S, ROOT, free_port, until
from tests.support.command import Command
from tests.support.exchange import Book, FakeExchange
from tests.support.terminal import ota_here
from tests.support.venue import FakeVenue, quote_frame

PAGE = (ROOT / "docs/manual/2-jobs.md").read_text("utf-8")
JOBS = dict(re.findall(r"^## The (\w+)\n(.*?)(?=^## )", PAGE, re.MULTILINE | re.DOTALL))


class Kraken(FakeVenue):
    """Quotes any pair that is asked for, at the book's price."""

    def __init__(self, book):
        super().__init__("kraken")
        self.book = book

    async def handle(self, request):
        if request.headers.get("Upgrade", "").lower() != "websocket":
            return web.Response(status=404)
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        (symbol,) = (await socket.receive_json())["params"]["symbol"]
        await socket.send_json({"method": "subscribe", "success": True, "result": {}})
        with contextlib.suppress(ConnectionError):
            while not socket.closed:
                frame = quote_frame("kraken", self.book.bid, self.book.ask)
                frame["data"][0]["symbol"] = symbol
                await socket.send_json(frame)
                with contextlib.suppress(TimeoutError):
                    await socket.receive(timeout=0.05)
        return socket


class Job(contextlib.ExitStack):
    """One job of the page, with the config that its `ota init` writes."""

    def __init__(self, name, capsys):
        super().__init__()
        self._capsys, self.path = capsys, Path(f"{name}.toml")
        lines = [line for block in re.findall(r"```sh\n(.*?)```", JOBS[name], re.DOTALL) for line in block.splitlines()]
        init, *self.commands = (shlex.split(line)[1:] for line in lines)
        assert f"ota plan --today --config {self.path}" in self.output(*init)
        self.written = self.path.read_text("utf-8")
        self.exchange = self.enter_context(FakeExchange("kraken"))
        self.book = self.exchange.book
        self.book.bid, self.book.minimum = Decimal(90_000), Decimal("0.00005")
        self.venue = self.enter_context(Kraken(self.book))
        self.write(self.written)

    def write(self, text):
        text = text.replace("[market]\n", f'[market]\nws_url = "{self.venue.ws_url}"\n')
        self.path.write_text(f"{text}\n[mqtt]\nembedded_port = {free_port()}\n")

    def output(self, *words):
        self._capsys.readouterr()
        assert not ota_here(*words)
        return self._capsys.readouterr().out

    def statement(self):
        time.sleep(0.3)  # reading it without a pause would starve the processes
        return json.loads(self.output("report", "--json", "--config", self.path))

    def go_live(self, seconds, once=False, **changes):
        """Only its times are shortened, and its currency is the one that our exchange has."""
        text = re.sub(r"(?m)^(every|on|timezone) = .*\n", "", self.written.replace("EUR", "USD"))
        text = text.replace("[horizon]\n", f'[horizon]\nlength = "{seconds}s"\n' + "repeat = false\n" * once)
        text = text.replace("[orders]\n", '[orders]\nrest_for = "3s"\n')
        text = text.replace("[executor]\n", f'[executor]\napi_url = "{self.exchange.url}"\n')
        for key, value in changes.items():
            text = re.sub(f"(?m)^{key} = .*", f'{key} = "{value}"', text)
        self.write(f'{text}\n[bounds]\nmethod = "relative"\nlow = 0.8\nhigh = 1.25\n')
        command = Command("run", "--execute", "live", "--config", str(self.path), env=os.environ | self.exchange.env)
        self.enter_context(command).logged("horizon_opened")
        return command

    def traded(self, symbol="BTC/USD"):
        return [each for each in self.book.trades if each.amount and each.symbol == symbol]

    def check_statement(self):
        """It must have every trade of the account, and no other."""
        statement = self.statement()
        horizons = [*statement["horizons"], *statement["open_horizons"]]
        ours = sorted((int(fill["exchange_id"]), Decimal(fill["coins"])) for it in horizons for fill in it["fills"])
        assert ours == [(each.number, each.amount) for each in self.book.trades if each.amount]
        return statement


@pytest.mark.parametrize("name", JOBS)
def test_each_job_writes_its_config_and_reaches_a_first_paper_fill(name, capsys):
    with Job(name, capsys) as job:
        (shown,) = re.findall(r"```toml\n(.*?)```", JOBS[name], re.DOTALL)
        assert tomllib.loads(job.written) == tomllib.loads(shown)
        configs, now_us = load_positions(job.path), time.time_ns() // 1000
        for words in job.commands:
            if words[0] == "run":
                is_late = any(misfit_now(configs[0], now_us + wait_s * SECOND) for wait_s in (0, PATIENCE_S))
                command = job.enter_context(Command(*words, *["--convert-now"] * is_late))  # as the page says
                command.logged("horizon_opened", len(configs))
            else:
                assert job.output(*words)
        totals = until(lambda: [each for each in job.statement()["totals"] if each["converted"]], what="a fill")
        assert {each["mode"] for each in totals} == {"paper"} and command.stop() == 0


def test_the_rent_arrives_although_the_price_falls(capsys):
    with Job("rent", capsys) as job:
        command = job.go_live(14, once=True)
        until(lambda: job.exchange.fill("0.5"), what="a resting order")
        job.book.bid = Decimal(89_500)
        assert command.wait() == 0
        (first,) = job.check_statement()["horizons"]
        arrived = job.book.balances["USD"] - Book().balances["USD"]
        assert 3000 <= arrived < 3006 and first["proceeds"] == pytest.approx(float(arrived))
        assert (first["outcome"], first["target"]) == ("converted", 3000) and 0 < first["maker_share"] < 1


def test_the_saver_spends_no_more_than_the_hundred_in_at_most_five_trades(capsys):
    with Job("saver", capsys) as job:
        assert job.go_live(14, once=True).wait() == 0
        assert [each["outcome"] for each in job.check_statement()["horizons"]] == ["converted"] * 2
        assert len(job.traded()) + len(job.traded("ETH/USD")) <= 5
        for symbol, share in (("BTC/USD", 70), ("ETH/USD", 30)):
            spent = sum(each.cost + each.fee for each in job.traded(symbol))
            assert share - 2 < spent <= share  # a step of the coin costs 0.90, and an order leaves room to slip


def test_the_miners_payout_joins_and_nothing_goes_below_break_even(capsys):
    with Job("miner", capsys) as job:
        job.book.balances["BTC"], job.book.bid = Decimal("0.25"), Decimal(77_900)
        command = job.go_live(12)
        job.book.transfer("BTC", "0.1")
        command.logged("from a deposit")
        command.logged("horizon_closed")
        assert not job.traded() and "Your limit would spoil the deadline" in command.log
        job.book.bid = Decimal(78_100)
        command.logged("horizon_closed", 2)
        assert command.stop() == 0
        first, second = job.check_statement()["horizons"]
        assert (first["outcome"], first["carried_out"], second["carried_in"]) == ("short", 0.3, 0.3)
        assert second["outcome"] == "converted" and min(each.price for each in job.traded()) >= 78_000
        assert Decimal("0.05") <= job.book.balances["BTC"] < Decimal("0.0501")


def test_the_treasury_sells_fifteen_after_it_has_changed_its_mind(capsys):
    with Job("treasury", capsys) as job:
        command = job.go_live(16, max_order=5, min_gap="1s")
        assert "The horizon's quantity is 15 BTC" in job.output(*job.commands[1])
        assert command.wait() == 0
        (horizon,) = job.check_statement()["horizons"]
        assert Book().balances["BTC"] - job.book.balances["BTC"] == horizon["converted"] == 15
        assert horizon["outcome"] == "converted" and max(each.amount for each in job.traded()) <= 5


def test_the_commands_for_going_live_are_well_formed():
    commands = typer.main.get_command(build_app()).commands
    lines = re.findall(r"^ota (\w+) (.*)", (ROOT / "docs/manual/5-going-live.md").read_text("utf-8"), re.MULTILINE)
    parsed = {name: commands[name].make_context(name, shlex.split(flags)).params for name, flags in lines}
    assert list(parsed) == ["check", "run"] and parsed["run"]["execute"] == "live"


def test_the_page_has_no_job_that_is_not_followed():
    assert list(JOBS) == ["rent", "saver", "miner", "treasury"]
