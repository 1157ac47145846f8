"""Drives the engine directly."""

from decimal import Decimal

import msgspec

from agent.core.engine import Engine
from agent.core.outputs import Event, Fill, Order, Result
from agent.core.state import State
from agent.core.ticks import Ticks
from agent.core.times import SECOND
from tests.support import config

FIXED = 'bounds.method = "fixed"; bounds.low = 100; bounds.high = 150; '
SHORT = 'horizon.start = 1970-01-01T00:00:00Z; horizon.length = "100s"; '
BLIND = 'prediction.method = "none"; '
CONFIRMED = 'orders.settlement = "confirmed"; '
SINGLE = "horizon.repeat = false; "
BUYING = 'position.side = "buy"; position.quantity = 600; '


def fill_of(order, quantity=None, price=None, fee=0, **flags):
    """By default, all of the order at its own price. Amounts are whole numbers or text."""
    quantity = order.quantity if quantity is None else Decimal(quantity)
    price = Decimal(price or order.price)
    return Fill(order.horizon_start_us, order.sequence, quantity, price, Decimal(fee), **flags)


class Driver:
    """Times are in seconds. With the default terms, a seller orders nothing up to 115, and all that is left at 150."""

    def __init__(self, text="", base=FIXED + SHORT + BLIND, **options):
        self.terms, self._base, self._options = config(base + text).terms, base, options
        self.engine, self.outputs = Engine(self.terms, **options), []

    @property
    def state(self):
        return self.engine.state

    def restart(self, text=None, **options):
        """A new engine from the state as it would be stored, and under other terms if `text` gives them."""
        self.engine.fold()
        state = msgspec.json.decode(msgspec.json.encode(self.state), type=State)
        if text is not None:
            stored, self.terms = self.terms, config(self._base + text).terms
            state.prepare(stored, self.terms)
        self.engine = Engine(self.terms, state, **self._options | options)

    def command(self, name, second):
        return self.take(getattr(self.engine, name)(round(second * SECOND)))

    def executor(self, second, mode="live", online=True, journal="first"):
        return self.take(self.engine.note_executor(online, mode, journal, round(second * SECOND)))

    def report(self, order, second, quantity=None, mode="live", **details):
        fill = fill_of(order, quantity, **details)
        return self.take(self.engine.on_report(order, fill, mode, round(second * SECOND)))

    def answer(self, amount, second, mode="live", request=None):
        request = request or self.engine.balance_request
        self.take(self.engine.note_balance(request, Decimal(amount), mode, round(second * SECOND)))

    def open_with(self, balance, second, mode="live", price=101):
        """One price makes the engine ask for the balance, and the next opens the horizon."""
        self.ticks((second, price))
        self.answer(balance, second + 0.1, mode)
        return self.ticks((second + 0.2, price))

    def deadline_order(self, price=101):
        """Runs the first horizon at a price that causes no order before its end."""
        self.ticks((0, price), (99, price))
        (order,) = self.clock(100)
        return order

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
