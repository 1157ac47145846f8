"""How much a horizon converts: the config's quantity or the account's balance, less a fee that must fit inside it."""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, Protocol

from agent.core import events
from agent.core.currencies import total_in
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode, may_settle
from agent.core.money import LARGEST_AMOUNT, ZERO
from agent.core.outputs import Fill, Order, Output
from agent.core.state import State
from agent.core.terms import Terms
from agent.core.times import MINUTE, NEVER, SECOND

FRESH_US = 5 * MINUTE  # a balance that has waited longer for a price is asked for again
ALERT_AFTER_US, ALERT_IF_ALONE_US = MINUTE, 10 * SECOND  # of waiting for it, with an executor online and without
READ_EVERY_US, LAST_READING_US = 15 * MINUTE, MINUTE  # in an open horizon, and before its deadline
MOST_TRANCHES = 200


class ReplayAccount(Protocol):
    """The stand-in for the exchange's account in a replay."""

    def holding(self, time_us: int) -> Decimal: ...

    def later_holding(self, time_us: int) -> Decimal | None:
        """What it holds while a horizon is open, or None if nothing is ever paid in then."""

    def spend(self, amount: Decimal) -> None: ...


class Funds(NamedTuple):
    """What one horizon has to convert."""

    terms: Terms  # with the horizon's own quantity
    keep: Decimal | None = None  # set if that came from the balance
    budget: Decimal | None = None  # the quantity with its fee, if the two together are limited
    left_over: Decimal = ZERO  # of the balance, since a limit on the rate would not let it through in time
    carried_in: Decimal = ZERO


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
        self.not_before_us = 0  # while a horizon waits for its first deposit, when the balance is next asked for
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

    def read(self, horizon: Horizon, now_us: int, can_ask: bool) -> Decimal | None:
        """Takes a reading in an open horizon one step further. It gives the holding once that is known, and sets when
        it must next be called. A reading that finds no quiet moment is left to the next."""
        holding, patience_us = None, _reading_lead_us(horizon.length_us)
        if self._account:
            holding = self._account.later_holding(now_us)
        elif can_ask:
            holding = self.holding(now_us)
        until_us = horizon.reading_until_us or now_us + patience_us
        if holding is None and not self._account and now_us < until_us:
            horizon.reading_us, horizon.reading_until_us = now_us + max(1, min(SECOND, patience_us // 10)), until_us
            return None
        self.stop_reading(horizon)
        end_us = horizon.end_us - (horizon.rate.lead_us(1) if horizon.rate else 0)
        count = len(horizon.tranches.each) if horizon.tranches else 1
        horizon.reading_us = next_reading_us(horizon.length_us, end_us, now_us, count)
        return holding

    def stop_reading(self, horizon: Horizon) -> None:
        if horizon.reading_until_us:
            self.forget()
        horizon.reading_us, horizon.reading_until_us = NEVER, 0

    def note_waiting(self, start_us: int, end_us: int, time_us: int, executor_online: bool) -> None:
        """Alerts once for each horizon that cannot open for want of its balance."""
        if self._waiting_for is None or self._waiting_for[0] != start_us:
            self._waiting_for, self._alerted = (start_us, time_us), False
        since_us = self._waiting_for[1]
        patience_us = min(ALERT_AFTER_US if executor_online else ALERT_IF_ALONE_US, (end_us - since_us) // 3)
        if not self._alerted and time_us - since_us > patience_us:
            self._alerted = self.is_overdue = True
            self._emit(events.balance_unknown(start_us, time_us, executor_online, self._orders_are_out))

    def share_of(self, holding: Decimal, terms: Terms, without: Horizon | None = None) -> Decimal:
        """What is left of the balance beside the reserve, and beside what other horizons still have to convert."""
        others = (each for each in self._state.horizons if not each.given_up and each is not without)
        owed = (each.with_fee(each.remaining(assuming=True)) for each in others)
        return max(ZERO, holding - (terms.position.keep or ZERO) - total_in(terms.units.given, owed).amount)

    def note_trade(self, order: Order, fill: Fill | None, fee: Decimal) -> None:
        """Takes a trade out of a replay's account. An order without a fill is assumed to fill, at that `fee`."""
        if self._account:
            quantity, paid = (fill.quantity, fill.fee) if fill else (order.quantity, order.quantity * fee)
            self._account.spend(quantity + paid if order.buying else quantity)

    @property
    def _orders_are_out(self) -> bool:
        return any(each.awaited or each.expecting for each in self._state.horizons)


def _reading_lead_us(length_us: int) -> int:
    return min(LAST_READING_US, length_us // 5)


def next_reading_us(length_us: int, end_us: int, now_us: int, tranches: int = 0) -> int:
    """When the balance is next read, or NEVER after the last reading before `end_us`. With many tranches the readings
    are spread out, which bounds their number."""
    last_us, wait_us = end_us - _reading_lead_us(length_us), min(READ_EVERY_US, length_us // 6)
    if 2 * tranches > MOST_TRANCHES:
        wait_us = max(wait_us, (last_us - now_us) // max(1, MOST_TRANCHES - tranches))
    return min(last_us, now_us + max(1, wait_us)) if now_us < last_us else NEVER


def fixed_funds(terms: Terms, carried: Decimal = ZERO) -> Funds:
    """The funds for a quantity that the config states, and for what is carried into it."""
    if carried and (larger := terms.with_quantity(terms.position.quantity + carried)):
        whole = larger
    else:
        whole, carried = terms, ZERO
    if not terms.position.fee_included:
        return Funds(whole, carried_in=carried)
    budget = whole.position.quantity
    # If the fee leaves less than the market takes, the orders stay whole, and the executor keeps them to the budget.
    return Funds(terms.with_quantity(before_fee(terms, budget)) or whole, budget=budget, carried_in=carried)


def balance_funds(terms: Terms, amount: Decimal, price: float, left_us: int | None) -> Funds | None:
    """The funds for so much of the balance, or None if that is too little to order. Where a later horizon can take the
    rest, `left_us` is the time to the deadline, and no more is taken than can be converted by then."""
    quantity = before_fee(terms, amount) if terms.buying else amount // terms.lot * terms.lot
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


def before_fee(terms: Terms, budget: Decimal) -> Decimal:
    return budget / (1 + terms.market.fee) // terms.lot * terms.lot
