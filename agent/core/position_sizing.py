"""How much a horizon converts: the config's quantity or the account's balance, less a fee that must fit inside it."""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, Protocol

from agent.core import events
from agent.core.currencies import total_in
from agent.core.modes import TradeMode, may_settle
from agent.core.money import LARGEST_AMOUNT, ZERO
from agent.core.outputs import Fill, Order, Output
from agent.core.state import State
from agent.core.terms import Terms
from agent.core.times import MINUTE, NEVER, SECOND

FRESH_US = 5 * MINUTE  # a balance that has waited longer for a price is asked for again
ALERT_AFTER_US, ALERT_IF_ALONE_US = MINUTE, 10 * SECOND  # of waiting for it, with an executor online and without


class ReplayAccount(Protocol):
    """The stand-in for the exchange's account in a replay."""

    def holding(self, time_us: int) -> Decimal: ...

    def spend(self, amount: Decimal) -> None: ...


class Funds(NamedTuple):
    """What one horizon has to convert."""

    terms: Terms  # with the horizon's own quantity
    keep: Decimal | None = None  # set if that came from the balance
    budget: Decimal | None = None  # the quantity with its fee, if the two together are limited
    left_over: Decimal = ZERO  # of the balance, since a limit on the rate would not let it through in time


class _Question(NamedTuple):
    id: str
    orders_given: int


class _Answer(NamedTuple):
    amount: Decimal
    time_us: int


class PositionSizer:
    """The part of the engine that finds out the balance. Live, only the executor can read the balance, so a question
    goes out in `state`.

    A balance tells what is ours to convert only if no order was under way while it was read. So the question is put
    when every order has been reported, and the answer counts only if no order has been given since.
    """

    def __init__(self, state: State, account: ReplayAccount | None, emit: Callable[[Output], None]) -> None:
        self._state, self._account, self._emit = state, account, emit
        self._question: _Question | None = None
        self._answer: _Answer | None = None
        self._waiting_for: tuple[int, int] | None = None  # a horizon's start, and since when it has waited
        self._alerted = False
        self.is_overdue = False  # an alert has been given, and no balance has come since

    @property
    def request(self) -> str | None:
        """The id of the question that the executor should answer now."""
        question = self._question
        return question.id if question and question.orders_given == self._state.orders_given else None

    def take_answer(self, request: str, amount: Decimal, mode: TradeMode, now_us: int) -> None:
        """Takes the executor's answer. It is dropped if it is to another question, or is a pretend balance for a
        position that trades for real."""
        if request == self.request and may_settle(mode, self._state.mode):
            self._answer = self._answer or _Answer(min(amount, LARGEST_AMOUNT), now_us)

    def forget(self) -> None:
        self._question = self._answer = None

    def holding(self, time_us: int) -> Decimal | None:
        """What the account holds, or None while that is being asked."""
        state = self._state
        if self._account:
            return self._account.holding(time_us)
        if self.request is None or (self._answer and time_us - self._answer.time_us > FRESH_US):
            self.forget()
            if not self._orders_are_out:
                self._question = _Question(f"{state.journal_id}/{time_us}", state.orders_given)
        if answer := self._answer:
            self.forget()
            self._waiting_for, self.is_overdue = None, False
        return answer.amount if answer else None

    def note_waiting(self, start_us: int, end_us: int, time_us: int, executor_online: bool) -> None:
        """Alerts once for each horizon that cannot open for want of its balance."""
        if self._waiting_for is None or self._waiting_for[0] != start_us:
            self._waiting_for, self._alerted = (start_us, time_us), False
        since_us = self._waiting_for[1]
        patience_us = min(ALERT_AFTER_US if executor_online else ALERT_IF_ALONE_US, (end_us - since_us) // 3)
        if not self._alerted and time_us - since_us > patience_us:
            self._alerted = self.is_overdue = True
            self._emit(events.balance_unknown(start_us, time_us, executor_online, self._orders_are_out))

    def share_of(self, holding: Decimal, terms: Terms) -> Decimal:
        """What is left of the balance beside the reserve, and beside what horizons still have to convert."""
        owed = (each.with_fee(each.remaining(assuming=True)) for each in self._state.horizons if not each.given_up)
        return max(ZERO, holding - (terms.position.keep or ZERO) - total_in(terms.units.given, owed).amount)

    def note_trade(self, order: Order, fill: Fill | None, fee: Decimal) -> None:
        """Takes a trade out of a replay's account. An order without a fill is assumed to fill, at that `fee`."""
        if self._account:
            quantity, paid = (fill.quantity, fill.fee) if fill else (order.quantity, order.quantity * fee)
            self._account.spend(quantity + paid if order.buying else quantity)

    @property
    def _orders_are_out(self) -> bool:
        return any(each.awaited or each.expecting for each in self._state.horizons)


def fixed_funds(terms: Terms) -> Funds:
    """The funds for a quantity that the config states."""
    if not terms.position.fee_included:
        return Funds(terms)
    budget = terms.position.quantity
    # If the fee leaves less than the market takes, the orders stay whole, and the executor keeps them to the budget.
    return Funds(terms.with_quantity(_before_fee(terms, budget)) or terms, budget=budget)


def balance_funds(terms: Terms, amount: Decimal, price: float, left_us: int | None) -> Funds | None:
    """The funds for so much of the balance, or None if that is too little to order. Where a later horizon can take the
    rest, `left_us` is the time to the deadline, and no more is taken than can be converted by then."""
    quantity = _before_fee(terms, amount) if terms.buying else amount // terms.lot * terms.lot
    if not (lots := int(quantity / terms.lot)):
        return None
    if rate := terms.rate(left_us or NEVER, lots):
        lots = min(lots, rate.comfortable_lots(left_us or NEVER))
    fixed = terms.with_quantity(lots * terms.lot)
    if fixed is None or fixed.lots < fixed.market_min_lots(price):
        return None
    keep, left_over = terms.position.keep or ZERO, quantity - fixed.position.quantity
    if not terms.buying:
        return Funds(fixed, keep, left_over=left_over)
    budget = amount * fixed.position.quantity / quantity // terms.lot * terms.lot
    return Funds(fixed, keep, budget, amount - budget if left_over else ZERO)


def _before_fee(terms: Terms, budget: Decimal) -> Decimal:
    return budget / (1 + terms.market.fee) // terms.lot * terms.lot
