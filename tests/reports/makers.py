"""A newsroom whose orders rest."""

from decimal import Decimal

from agent.mqtt.messages import ExecutorStatus
from tests.support.engine import CONFIRMED, SINGLE
from tests.support.newsroom import Newsroom

RESTING = f'{CONFIRMED}{SINGLE}horizon.length = "100s"; orders.resting = true; orders.rest_for = "12s"; '


class Makers(Newsroom):
    """The windows are the first and the last 12 of 100 seconds. A maker pays 0.4%, and a taker 0.8%."""

    def __init__(self, text=""):
        super().__init__(RESTING + text)
        self.hear("executor", ExecutorStatus(state="online", mode="live", journal="first", rests=True))

    def end(self, share=0):
        """Reports the one order that has no report: so much of it has traded."""
        (order,) = self.unreported
        quantity = Decimal(order.quantity) * Decimal(share)
        if not quantity:
            return self.fill(status="expired", quantity="0", price=None, fee=None, reason="it was cancelled")
        fee = f"{quantity * (1 if order.side == 'buy' else Decimal(order.price)) * Decimal('0.004'):f}"
        saving = {"maker": True, "fee_saved": fee} if order.post_only else {"fee": f"{2 * Decimal(fee):f}"}
        return self.fill(
            status="filled" if share == 1 else "partial", quantity=f"{quantity:f}", **{"fee": fee} | saving
        )

    def until(self, second):
        """Nobody takes a resting order, and each cancel is answered."""
        while self.second < second:
            self.wait(1)
            if self.runtime.state_message().cancel:
                self.end()

    def convert(self, price=105, share="0.75"):
        """That share trades as a maker in the closing window, and the rest crosses at the deadline."""
        self.quote(price)
        self.until(95)
        self.end(share)
        self.until(100)
        if self.unreported:
            self.end(1)
        return self

    def after_a_peak(self):
        """The price is 149 as the opening window ends unfilled, and 101 from then on."""
        self.quote(110)
        self.until(2)
        self.price = 149
        self.until(4)
        self.price = 101
        self.until(6)
        return self.convert(101, 1)
