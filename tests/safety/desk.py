"""All that one position needs, on loopback: a feed, an exchange, a broker, and the processes between them."""

import contextlib
import os
import subprocess
import uuid
from decimal import Decimal
from pathlib import Path

from agent.journal.store import SqliteJournal
from tests.support import PATIENCE_S, doc_block, program, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import Book, FakeExchange
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process
from tests.support.venue import FakeVenue

CONFIRMED = 'orders.settlement = "confirmed"; '
SINGLE = "horizon.repeat = false; "
CENT = Decimal("0.01")

_RELEASED_RULES = """user agent
topic write ota/+/+/orders
topic write ota/+/+/state
topic write ota/+/+/status
topic write ota/+/+/events
topic read ota/live/+/commands
topic read ota/live/+/predictions
topic read ota/live/+/pace
topic read ota/live/+/fills
topic read ota/live/+/executor

user executor
topic read ota/live/+/orders
topic write ota/live/+/fills
topic write ota/live/+/alerts
topic write ota/live/+/executor
"""
# Mosquitto's access rules as version 0.1.0 documented them for the two processes, and as the docs have them now.
ACCESS_RULES = {
    "released": _RELEASED_RULES,
    "current": doc_block("docs/mqtt.md", "user reader"),
}
_PASSWORD = "made-up"


class Desk(contextlib.ExitStack):
    """The bounds are 100 and 150. So a seller orders nothing at 101 and all at 150, and a buyer the other way round."""

    def __init__(self, exchange, text="", *, side="sell", quantity=1, coins=1000, rules=None):
        super().__init__()
        self.buying, self.quantity = side == "buy", Decimal(quantity)
        self.venue, self.exchange = FakeVenue(exchange), FakeExchange(exchange)
        self.book, self._rules, self._text = self.exchange.book, rules, text
        self._coins = self.book.balances["BTC"] = Decimal(coins)
        self._login = ("-u", "test", "-P", _PASSWORD) if rules else ()
        self._position = f'position.side = "{side}"; position.quantity = {quantity}; '

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.broker = _broker(self._rules)
            for server in (self.venue, self.exchange, self.broker):
                stack.enter_context(server)
            self.heard = self.broker.subscribe("ota/#", *self._login)
            self.configure(self._text)
            self.move(149 if self.buying else 101)
            self.push(stack.pop_all())
        return self

    def configure(self, text, path="config.toml", *, state="state", timeout_s=PATIENCE_S):
        users = 'mqtt.username = "agent"; executor.mqtt_username = "executor"; ' if self._rules else ""
        # The cap is far above the position, so that it cannot be what keeps a position from trading twice.
        return write_config(
            f'agent.state_dir = "{state}"; mqtt.url = "{self.broker.url}"; {users}{self.venue.settings}'
            f"{self.exchange.settings_with(timeout_s)}{FIXED}{BLIND}{self._position}market.lot_size = 0.00001; "
            f"feed.max_jump = 1; executor.max_quantity = {10 * self.quantity}; {text}",
            path,
        )

    def start(self, *arguments, env=None, **options):
        env = os.environ | self.exchange.env | {"OTA_MQTT_PASSWORD": _PASSWORD} | (env or {})
        return self.enter_context(Process(*arguments, env=env, **options))

    def start_both(self, agent_env=None, executor_env=None):
        """Returns once a horizon is open, and the executor is there to get its orders."""
        agent, executor = self.start("run", env=agent_env), self.start("execute", "--live", env=executor_env)
        self.heard.wait("executor", state="online")
        self.heard.wait("events", event="horizon_opened")
        return agent, executor

    def move(self, price):
        """On the exchange's book and on its feed."""
        self.book.bid, self.venue.price = Decimal(price), price

    def skip_to(self, clock, offset_s):
        """Lets time pass for everyone: the exchange, and the processes that go by this `MachineClock`."""
        self.venue.skew_s = self.exchange.skew_s = offset_s
        clock.set(offset_s)

    def publish(self, channel, payload):
        self.broker.publish(f"ota/live/btc/{channel}", payload, *self._login)

    def command(self, name):
        """Returns once the agent has obeyed it."""
        self.publish("commands", {"command": name, "id": (key := uuid.uuid4().hex)})
        reply = self.heard.wait("events", command_id=key)
        assert reply["ok"], reply["message"]

    def said(self, text, channel="events"):
        """Waits for an event or an alert with this text in its message."""
        return until(lambda: next((m for m in self.heard.json(channel) if text in m["message"]), None), what=text)

    def trade_a_part(self):
        """Moves the price half-way through the bounds, and returns once the agent has booked a fill."""
        self.move(120 if self.buying else 130)
        until(
            lambda: self.traded and any(Decimal(s["sold_quantity"] or 0) for s in self.heard.json("state")),
            what="a fill",
        )
        assert 0 < self.traded < self.quantity

    @property
    def orders(self):
        """Each order that has been published, once."""
        return list({order["id"]: order for order in self.heard.json("orders")}.values())

    @property
    def traded(self):
        """What has left the account, in the position's unit and without the fees."""
        if self.buying:
            return Book().balances["USD"] - self.book.balances["USD"] - sum(trade.fee for trade in self.book.trades)
        return self._coins - self.book.balances["BTC"]

    def check_closed(self, outcome):
        """Waits for the horizon to close, and holds what is said of it against the account."""
        closed = self.heard.wait("events", event="horizon_closed")
        assert closed["outcome"] == outcome, closed["message"]
        trades, left = self.book.trades, self.quantity - self.traded
        assert len({trade.client_id for trade in trades}) == len(trades), "an order was placed twice"
        if self.buying:  # each fill is booked in whole cents, and less than the smallest order may stay behind
            assert 0 <= left - Decimal(closed["unconverted"]) <= CENT * len(trades)
            assert (left < self.quantity / 100) == (outcome == "converted")
        else:
            assert Decimal(closed["unconverted"]) == left and (left == 0) == (outcome == "converted")
        if self.traded:
            average = sum(trade.cost for trade in trades) / sum(trade.amount for trade in trades)
            stated = closed["message"].split("an average of ")[1].split()[0].rstrip(",;")
            assert abs(Decimal(stated) - average) <= CENT
        assert ("best price" in closed["message"]) == (outcome == "converted")
        return closed


def _broker(rules):
    if not rules:
        return Mosquitto(Path.cwd())
    Path("acl").write_text(f"{ACCESS_RULES[rules]}\nuser test\ntopic readwrite ota/#\n")
    Path("passwords").touch(0o600)
    for user in ("agent", "executor", "test"):
        subprocess.run([program("mosquitto_passwd"), "-b", "passwords", user, _PASSWORD], check=True)
    return Mosquitto(Path.cwd(), "password_file passwords\nacl_file acl\nset_tcp_nodelay true")


def journalled():
    """The orders in the agent's journal. An order is there before it is published."""
    with contextlib.closing(SqliteJournal(Path("state/btc.sqlite"), read_only=True)) as journal:
        return journal.last_orders()


def lose(journal):
    files = list(Path("state").glob(f"{journal}.sqlite*"))
    assert files
    for file in files:
        file.unlink()


def first_on_the_path(folder):
    """An environment in which Python looks in this folder before any other."""
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


class MachineClock:
    """The system clock as the processes that are given `env` see it. It can be set while they run."""

    _SHIM = """
import os, time
_true_ns, _link = time.time_ns, os.path.join(os.path.dirname(__file__), "offset")
time.time_ns = lambda: _true_ns() + int(os.readlink(_link)) * 10**9
time.time = lambda: time.time_ns() / 10**9
"""

    def __init__(self, offset_s=0):
        self._folder = Path("clock").absolute()
        self._folder.mkdir()
        (self._folder / "sitecustomize.py").write_text(self._SHIM)
        self.env = first_on_the_path(self._folder)
        self.set(offset_s)

    def set(self, offset_s):
        (draft := self._folder / "draft").symlink_to(str(offset_s))
        draft.replace(self._folder / "offset")
