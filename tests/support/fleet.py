"""Several daemons that share many positions on one broker, of which one is killed and started again."""

import contextlib
import json
import resource
import time
from collections import defaultdict
from pathlib import Path

from agent.core.times import SECOND, iso
from agent.journal.store import SqliteJournal
from tests.support import until, write_config
from tests.support.engine import BLIND, FIXED, SINGLE
from tests.support.processes import Process, check_fully_ordered, distinct_orders


def allow_open_files():
    """Mosquitto inherits the limit, and needs a file for each connection."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))


class Fleet(contextlib.ExitStack):
    """Each position sells a quantity of its own, in one horizon with a common deadline."""

    def __init__(self, broker, port, processes, each, seconds):
        super().__init__()
        self.deadline_s = int(time.time()) + seconds
        self.heard = broker.subscribe("ota/live/+/orders")
        self.quantities = {f"p{number}": 1 + number for number in range(processes * each)}
        for number, (name, quantity) in enumerate(self.quantities.items()):
            (folder := Path(f"daemon-{number % processes}")).mkdir(exist_ok=True)
            write_config(
                f'agent.id = "{name}"; agent.state_dir = "../state"; mqtt.url = "{broker.url}"; {FIXED}{BLIND}{SINGLE}'
                f'market.ws_url = "ws://127.0.0.1:{port}"; position.quantity = {quantity}; feed.max_jump = 0.2; '
                f'horizon.start = {iso((self.deadline_s - 86400) * SECOND)}; horizon.length = "1d"',
                folder / f"{name}.toml",
            )
        self.daemons = [self.enter_context(Process("run", f"daemon-{n}", quiet=True)) for n in range(processes)]

    def orders(self):
        """What a subscriber has got, with every repeat, by position."""
        found = defaultdict(list)
        for _, topic, _, payload in list(self.heard.received):
            found[topic.split("/")[2]].append(payload)
        return found

    def check_each_converted_once(self):
        """Gives the number of repeats, which have the id and the bytes of their first copy."""
        assert [daemon.wait() for daemon in self.daemons] == [0] * len(self.daemons)
        stored = {name: self._stored(name) for name in self.quantities}
        until(lambda: all(set(self.orders()[name]) >= set(stored[name]) for name in stored), what="every order")
        orders = self.orders()
        for name, quantity in self.quantities.items():
            horizons = distinct_orders(orders[name])
            assert len(horizons) == 1
            check_fully_ordered(horizons, quantity)
            assert set(orders[name]) == set(stored[name]) and json.loads(stored[name][-1])["reason"] == "deadline"
        return sum(len(payloads) - len(set(payloads)) for payloads in orders.values())

    def _stored(self, name):
        with contextlib.closing(SqliteJournal(Path(f"state/{name}.sqlite"), read_only=True)) as journal:
            return journal.last_orders()
