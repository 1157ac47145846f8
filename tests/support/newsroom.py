"""A real runtime and journal with a desk, on a clock that the test moves, and with no broker or service."""

from pathlib import Path

from agent.core.engine import Engine
from agent.core.times import SECOND, parse_time
from agent.daemon.runner import LiveRuntime
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import AlertMessage, ExecutorStatus, FillMessage, OrderMessage, decode, encode
from agent.notify.notifier import Notifier
from agent.venues.base import Quote
from tests.support import config, write_config
from tests.support.engine import BLIND, CONFIRMED, FIXED

START = "2026-01-05T00:00:00Z"
BASE = f'agent.state_dir = "state"; feed.max_jump = 0.49; horizon.start = {START}; {FIXED}{BLIND}'


class Newsroom:
    """Times are seconds from the start. A seller orders nothing up to 115, and all that is left at 150."""

    def __init__(self, text=CONFIRMED, marks=("phone",)):
        self.second, self.journal, self.price, self._marks = 0, None, None, marks
        self.restart(text)

    def now_us(self):
        return parse_time(START) + round(self.second * SECOND)

    def restart(self, text=None):
        """As after a crash: whatever has not been stored is gone."""
        if self.journal:
            self.journal.close()
        if text is not None:
            self.config = config(BASE + text)
            write_config(BASE + text)
        self.journal = SqliteJournal(Path("state/btc.sqlite"))
        self.engine = Engine(self.config.terms, self.journal.state, live=True)
        self.desk = Notifier(self.config, self.journal, self._marks)
        self.runtime = LiveRuntime(self.config, self.engine, self.journal, self, print, SECOND, notifier=self.desk)
        self.runtime.link.connected = self.runtime._acting = True

    def hear(self, channel, message):
        self.runtime.on_message(Received(f"ota/live/btc/{channel}", encode(message), False))

    def executor(self, mode="live", state="online"):
        self.hear("executor", ExecutorStatus(state=state, mode=mode, journal="first"))

    def alert(self, message, order_id=None):
        self.hear("alerts", AlertMessage(time=START, message=message, order_id=order_id))

    def quote(self, price):
        self.price = price
        for _ in range(1 if self.engine.state.last_price else 3):  # a first price has to be confirmed
            self.runtime.on_quote(Quote(price, price, None), self.now_us())

    def wait(self, seconds, step=1):
        """The price is quoted again at each step, unless it is None."""
        for _ in range(round(seconds / step)):
            self.second += step
            if self.price:
                self.quote(self.price)
            self.runtime.on_clock(self.now_us())
            self.runtime.notifications.look(self.now_us())

    def lose_feed(self):
        self.price = None
        self.runtime.on_feed_lost(OSError("it closed"))

    @property
    def unreported(self):
        return [decode(order, OrderMessage) for order, report in self.journal.orders_and_fills() if not report]

    def fill(self, mode="live", **fields):
        """Reports every order that has no report yet: by default in full, at its price and with a fee of 0.1."""
        for order in self.unreported:
            usual = {"status": "filled", "quantity": order.quantity, "price": order.price, "fee": "0.1", "mode": mode}
            self.hear("fills", FillMessage(order_id=order.id, paper=mode == "paper", **usual | fields))

    def reject(self, reason="no", **fields):
        self.fill(status="rejected", quantity="0", price=None, fee=None, reason=reason, **fields)

    @property
    def letters(self):
        return self.desk.queue.notifications

    @property
    def titles(self):
        return [letter.title.removeprefix("btc: ") for letter in self.letters]

    @property
    def alerts(self):
        return [alert.message for alert in self.runtime.state_message().alerts]
