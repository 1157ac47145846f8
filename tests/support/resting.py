"""Drives an engine whose orders rest, and plays its executor and the book."""

from decimal import Decimal

from agent.core.money import price_of, value_of
from agent.core.outputs import Cancel, Order
from agent.core.times import SECOND
from tests.support.engine import BLIND, CONFIRMED, FIXED, Driver, fill_of

RESTING = (
    'orders.resting = true; orders.rest_for = "60s"; horizon.start = 1970-01-01T00:00:00Z; horizon.length = "1000s"; '
)
GUARDED = 'strategy.name = "guarded"; '


class Told:
    """A pace that wants the share which the test has set."""

    def __init__(self, share=0.0):
        self.share = share

    def target(self, view):
        return self.share


class RestingDriver(Driver):
    """The windows are the first and the last 60 of 1,000 seconds. A resting order fills when the other side of the book
    reaches it, and is reported when it is cancelled. With `answers`, cancels and crossing orders are reported at once.
    """

    def __init__(self, text=GUARDED, base=FIXED + BLIND, spread=1.0001, answers=True, rests=True, **options):
        super().__init__(text, RESTING + CONFIRMED + base, **options)
        self.answers, self.spread, self.now, self.in_book, self.filled = answers, spread, 0, None, Decimal(0)
        self.given = self.obtained = Decimal(0)  # as the account has them
        self.connect(rests)

    def connect(self, rests=True):
        self.engine.read_spread_from(lambda: self.spread)
        self.executor(self.now)
        if rests is not None:
            self.take(self.engine.note_executor_rests(rests, round(self.now * SECOND)))

    def move(self, second, value):
        """A price, given as a value. Gives the orders that follow from it."""
        before, self.now = len(self.orders), second
        self.clock(second)
        if self.in_book and value >= self.offered:
            self.visit(1)
        self.ticks((second, price_of(value, self.terms.buying)))
        return self.orders[before:]

    def stay(self, until, value):
        before = len(self.orders)
        while self.now < until:
            self.move(min(until, self.now + 5), value)
        return self.orders[before:]

    @property
    def offered(self):
        return value_of(float(self.in_book.price), self.terms.buying)

    def visit(self, share):
        """Somebody takes that share of what is left of the resting order."""
        lot = self.terms.lot
        self._trade(self.in_book, taken := (self.in_book.quantity - self.filled) * Decimal(share) // lot * lot)
        self.filled += taken

    def end(self, **details):
        """Reports the resting order."""
        order, filled, self.in_book, self.filled = self.in_book, self.filled, None, Decimal(0)
        fill = fill_of(order, filled, maker=bool(filled), **details)
        return self.take(self.engine.on_fill(fill, round(self.now * SECOND)))

    def take(self, outputs):
        orders = super().take(outputs)
        for output in outputs:
            if isinstance(output, Order) and output.rests_until_us:
                assert self.in_book is None, "one order rests at a time"
                self.in_book = output
        for output in outputs if self.answers else ():
            if isinstance(output, Cancel):
                self.end()
            elif isinstance(output, Order) and not output.rests_until_us:
                self._trade(output, output.quantity)
                self.take(self.engine.on_fill(fill_of(output), round(self.now * SECOND)))
        return orders

    def _trade(self, order, quantity):
        self.given += quantity
        self.obtained += quantity / order.price if order.buying else quantity * order.price

    @property
    def cancels(self):
        return [output for output in self.outputs if isinstance(output, Cancel)]

    @property
    def crossed(self):
        return [order for order in self.orders if not order.rests_until_us]
