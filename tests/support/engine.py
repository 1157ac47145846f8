"""Drives the engine directly."""

from agent.core.engine import Engine
from agent.core.outputs import Event, Order, Result
from agent.core.ticks import Ticks
from agent.core.times import SECOND
from tests.support import config

FIXED = 'bounds.method = "fixed"; bounds.low = 100; bounds.high = 150; '
SHORT = 'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "100s"; '
BLIND = 'prediction.method = "none"; '


class Driver:
    """Times are in seconds."""

    def __init__(self, text="", base=FIXED + SHORT + BLIND):
        self.terms = config(base + text).terms
        self.engine, self.outputs = Engine(self.terms), []

    def ticks(self, *pairs):
        return self.take(self.engine.on_ticks(Ticks.of((round(t * SECOND), p) for t, p in pairs)))

    def clock(self, second):
        return self.take(self.engine.on_clock(round(second * SECOND)))

    def path(self, prices):
        """One whole horizon."""
        self.ticks(*((100 * index / len(prices), price) for index, price in enumerate(prices)))
        self.clock(100)
        return self.results[-1]

    def take(self, outputs):
        self.outputs += outputs
        return [output for output in outputs if isinstance(output, Order)]

    @property
    def orders(self):
        return [output for output in self.outputs if isinstance(output, Order)]

    @property
    def results(self):
        return [output for output in self.outputs if isinstance(output, Result)]

    def events(self, kind):
        return [output for output in self.outputs if isinstance(output, Event) and output.kind == kind]
