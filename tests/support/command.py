"""`ota run --execute` as a real process, with a feed and an exchange on loopback."""

import contextlib
import json
import os
import signal
from decimal import Decimal
from pathlib import Path

from agent.journal.store import SqliteJournal
from tests.support import free_port, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import Book, FakeExchange
from tests.support.processes import Process
from tests.support.venue import FakeVenue


def is_running(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


class Command(Process):
    def events(self, name):
        lines = [line for line in self.log.splitlines(keepends=True) if line.startswith("{") and line.endswith("}\n")]
        return [entry for entry in map(json.loads, lines) if entry["event"] == name]

    def pids(self, part):
        """Of every process that this command has started for the part."""
        return [entry["pid"] for entry in self.events("started") if entry["part"] == part]

    def kill_part(self, part):
        """Returns once its successor has been started."""
        before = self.pids(part)
        os.kill(before[-1], signal.SIGKILL)
        until(lambda: self.pids(part) != before, what=f"a new {part}")

    def left_running(self):
        return [entry["pid"] for entry in self.events("started") if is_running(entry["pid"])]

    def logged(self, text, count=1):
        until(lambda: self.log.count(text) >= count or self.process.poll() is not None, what=f"{text!r} in the log")
        assert self.log.count(text) >= count, "the command has ended"


class Stall(contextlib.ExitStack):
    """Sells 1 BTC within the bounds 100 and 150: nothing at 101, a part at 130, and all at 150."""

    def __init__(self, text="", price=101, name="gemini", cap=10):
        super().__init__()
        self.venue, self.exchange, self.port, self._text = FakeVenue(name), FakeExchange(name), free_port(), text
        self._cap = cap
        self.book = self.exchange.book
        self.move(price)

    def __enter__(self):
        self.enter_context(self.venue)
        self.enter_context(self.exchange)
        # The cap is far above the position, so that it cannot be what keeps a position from trading twice.
        write_config(
            f'agent.state_dir = "state"; mqtt.embedded_port = {self.port}; {self.venue.settings}{FIXED}{BLIND}'
            f"{self.exchange.settings_with(timeout_s=10)}market.lot_size = 0.00001; "
            f"executor.max_quantity = {self._cap}; {self._text}"
        )
        return self

    def start(self, *arguments, env=None):
        return self.enter_context(
            Command("run", "--execute", *arguments, env=os.environ | self.exchange.env | (env or {}))
        )

    def move(self, price):
        self.book.bid, self.venue.price = Decimal(price), price

    @property
    def sold(self):
        assert len({trade.client_id for trade in self.book.trades}) == len(self.book.trades), "an order traded twice"
        return Book().balances["BTC"] - self.book.balances["BTC"]

    @property
    def state(self):
        with contextlib.closing(SqliteJournal(Path("state/btc.sqlite"), read_only=True)) as journal:
            return journal.state
