"""Real `ota` processes, and what must be true of their orders."""

import json
import signal
from decimal import Decimal
from pathlib import Path

from tests.support import PATIENCE_S, until
from tests.support.forking import start_ota


class Process:
    def __init__(self, *arguments, quiet=False, **options):
        self._arguments, self._options, self._log = arguments, options, Path(f"{arguments[0]}-{id(self)}.log")
        self.process, self._quiet = None, quiet

    def start(self):
        with self._log.open("a") as log:
            self.process = start_ota(self._arguments, stdout=log, stderr=log, **self._options)
        return self

    __enter__ = start

    def __exit__(self, *_):
        self.kill()
        if not self._quiet:
            print(self.log[-6000:])
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.wait()

    def wait(self):
        """Gives the exit status, once it has ended."""
        return self.process.wait(PATIENCE_S)

    @property
    def log(self):
        return self._log.read_text()

    def logged(self, text, count=1):
        until(lambda: self.log.count(text) >= count, what=f"{text!r} in the log")


def distinct_orders(payloads):
    """Checks that an id never changes its content, and gives the orders by horizon, each once."""
    by_id, horizons = {}, {}
    for payload in payloads:
        assert by_id.setdefault(json.loads(payload)["id"], payload) == payload, "an id changed its content"
    for order in map(json.loads, by_id.values()):
        horizons.setdefault(order["horizon_start"], []).append(order)
    return horizons


def check_fully_ordered(horizons, quantity=1):
    for orders in horizons.values():
        assert [order["sequence"] for order in orders] == list(range(1, len(orders) + 1)), (
            "out of order, or one is lost"
        )
        assert (
            sum(Decimal(order["quantity"]) for order in orders)
            == quantity
            == Decimal(orders[-1]["cumulative_quantity"])
        )
