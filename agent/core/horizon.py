"""One horizon's books: the prices that it has seen, what is ordered, reserved and obtained, and its result."""

import math
from array import array
from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.currencies import Money, Units, units_of
from agent.core.errors import BrokenInvariant, ensure
from agent.core.modes import TradeMode
from agent.core.money import ZERO, exact, price_of, value_of
from agent.core.outputs import Cause, Fill, Order, Outcome, Reason, Result, check_size
from agent.core.plan import Plan
from agent.core.rate import Rate
from agent.core.ticks import TickSummary, record_highs
from agent.core.times import HOUR, MINUTE, NEVER, SECOND, format_duration
from agent.strategy.deferred import np
from agent.strategy.pace import HALF_LIFE

RECORD_STEP = 1.0001


class PriceSummary(msgspec.Struct):
    """A summary of the prices that a horizon has seen, as values: see `value_of`."""

    first_us: int
    first: float
    last_us: int
    last: float
    high: float
    records: list[float]  # record highs at least RECORD_STEP apart, kept only for the learner
    area: float = 0.0  # the price integrated over time, each price lasting until the next
    longest_gap_us: int = 0
    # With resting orders, the guarantee counts only the prices between the two windows.
    counted_us: tuple[int, int] | None = None
    counted_high: float = 0.0

    def add(self, times: "array[int]", prices: "array[float]", buying: bool) -> None:
        time_values = np.frombuffer(times, np.int64)
        values = 1 / np.frombuffer(prices) if buying else np.frombuffer(prices)
        steps, first_step = time_values[1:] - time_values[:-1], times[0] - self.last_us
        self.area += self.last * first_step + float(np.add.reduce(values[:-1] * steps))
        self.longest_gap_us = max(self.longest_gap_us, int(np.maximum.reduce(steps, initial=first_step)))
        if self.records:
            for record in record_highs(values, self.high).tolist():
                if record >= self.next_record:
                    self.records.append(record)
        self.high = max(self.high, float(np.maximum.reduce(values)))
        self.last_us, self.last = times[-1], float(values[-1])
        if self.counted_us:
            first, stop = time_values.searchsorted(self.counted_us)
            self.counted_high = float(np.maximum.reduce(values[first:stop], initial=self.counted_high))

    def add_summary(self, ticks: TickSummary, buying: bool) -> None:
        """Adds a summary of ticks. It can hold a new record only if it is a single tick: see `next_record`."""
        first_step, best = ticks.first_us - self.last_us, ticks.best(buying)
        self.area += self.last * first_step + ticks.area
        self.longest_gap_us = max(self.longest_gap_us, first_step, ticks.longest_gap_us)
        if best > self.high:
            if best >= self.next_record:
                self.records.append(best)
            self.high = best
        self.last_us, self.last = ticks.last_us, value_of(ticks.close, buying)
        if self.counted_us and self.counted_us[0] <= ticks.first_us < self.counted_us[1]:
            self.counted_high = max(self.counted_high, best)

    @property
    def promised_high(self) -> float:
        """The best value among those that the guarantee counts."""
        return self.counted_high if self.counted_us else self.high

    @property
    def next_record(self) -> float:
        """The least value that the learner must see by itself."""
        return self.records[-1] * RECORD_STEP if self.records else math.inf

    def twap(self, end_us: int) -> float:
        """What selling evenly until `end_us` gets. If prices end early, its rest goes at the last one, as ours does."""
        if end_us <= self.first_us:
            return self.last
        return (self.area + self.last * (end_us - self.last_us)) / (end_us - self.first_us)


class Pacing(msgspec.Struct):
    """What a horizon keeps of its pace from one look to the next."""

    due_us: int  # the first tick from then on is shown to the pace
    value: float  # at the last look
    elapsed: float
    variance: float  # of the log return over a horizon, by recent looks
    told: float = 0.0  # the released name of `target_share`, and its key in the journal
    failed: bool = False  # the pace has raised an error, which has been reported
    path: list[tuple[float, float, float, float]] = []  # value, best, elapsed and deviation, kept only for the learner

    @property
    def target_share(self) -> float:
        """The share that an outside pace last asked for."""
        return self.told

    @target_share.setter
    def target_share(self, share: float) -> None:
        self.told = share

    def look(self, value: float, elapsed: float) -> float:
        """Takes in a price, and gives the recent deviation."""
        if (step := elapsed - self.elapsed) > 0:
            change = math.log(value / self.value)
            self.variance += (1 - 0.5 ** (step / HALF_LIFE)) * (change * change / step - self.variance)
            self.value, self.elapsed = value, elapsed
        return math.sqrt(self.variance)


Phase = Literal["waiting", "converting", "sold_out", "closed"]
FIRST_RETRY_US, LONGEST_RETRY_US = 2 * SECOND, 300 * SECOND
STUCK_AFTER, STUCK_RETRY_US = 24, HOUR  # after so many failures in a row the wait grows again, up to this
LEAST_PROGRESS = 0.05  # an attempt that fills less than this share of its order counts as a failure


class Resting(msgspec.Struct):
    """What a horizon keeps of its resting orders: see `resting`."""

    window_us: int  # the length of each window, and the longest that an order or a slice rests
    opened_us: int  # the end of the opening window
    order: Order | None = None  # the one that may be in the book
    cancelled_us: int | None = None
    is_passed: bool = False  # a later price has gone through it
    is_rung: bool = False
    trigger: float = 0.0  # the value at which the rule demands an order if that one has not filled; 0 in a window
    advised: float = 0.0  # the share that the pace last asked for
    slice_share: float = 0.0  # the share that the present slice leads to,
    cross_us: int = 0  # and when its time is up
    refusals: int = 0  # orders in a row that have ended unfilled by themselves
    retry_us: int = 0  # no order rests before then
    # What the last review has found.
    is_closing: bool = False
    rung_from: float = 0.0  # the value from which the next rung is near enough to be placed
    due_us: int = NEVER
    look_us: int = 0

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled_us is not None

    @property
    def reprice_us(self) -> int:
        """How often an order is moved to the best offer."""
        return min(MINUTE, self.window_us // 6)

    @property
    def cancel_lead_us(self) -> int:
        """How long before the compulsory conversion the last order is cancelled, so that its report is there."""
        return min(MINUTE, self.window_us // 3)

    def note_report(self, fill: Fill, now_us: int) -> None:
        """Notes the end of the order. After one that the exchange has refused, the next waits, but nothing else."""
        self.refusals = 0 if self.is_cancelled or fill.quantity else self.refusals + 1
        self.retry_us = self.refusals and now_us + min(LONGEST_RETRY_US, SECOND << min(9, self.refusals - 1))
        self.order, self.cancelled_us, self.is_passed = None, None, False


class Horizon(msgspec.Struct):
    """One horizon's books. It carries its own terms, since it may still be settling after the config has changed.

    The fields are the journal's keys and the constructor's keywords, so they keep their released names.
    """

    start_us: int
    end_us: int
    plan: Plan
    seen: PriceSummary
    symbol: str
    buying: bool
    lot: Decimal
    lots: int
    dust_lots: int  # less than this cannot be ordered after the deadline
    fee: Decimal | None  # None where settlement is confirmed: reports then say what was paid
    pacing: Pacing | None = None
    worth: float = 0.0  # of the taken lots, as lots times value: real for those filled, expected for the others
    taken_lots: int = 0  # filled, or reserved for an order that awaits its report
    filled_lots: int = 0
    ordered_lots: int = 0  # with confirmed settlement, this can pass `lots`
    sequence: int = 0
    gross: Decimal = ZERO
    fees: Decimal = ZERO
    awaited: dict[int, Order] = {}  # by sequence
    refused_lots: int = 0  # the largest order that the exchange has called too small
    failures: int = 0  # attempts in a row that filled next to nothing
    failed_us: int = 0
    retry_us: int | None = None  # nothing is ordered before then, but for the deadline
    left_low: bool = False  # use `breached_worst`
    left_high: bool = False  # use `breached_best`
    interrupted: bool = False  # it was paused or converted late, so the guarantee does not apply
    held: bool = False  # use `overdue`
    ended: Reason | None = None
    pursued_from_us: int | None = None  # when it really ended; give_up_after counts from then
    repeats: bool | None = None  # whether its schedule did, as of its end
    given_up: Cause | None = None
    patience_us: int = 0  # once given up, when it closes even without its reports
    priced_blindly: bool = False  # an order was given late, with only a price from before the outage
    # With assumed settlement, `filled_lots`, `gross` and `fees` count every order. These count only what was reported.
    confirmed_lots: int = 0
    confirmed_gross: Decimal = ZERO
    confirmed_fees: Decimal = ZERO
    expecting: list[int] = []  # the sequences of assumed orders that an executor should still report
    written_off_lots: int = 0  # assumed, then missed on paper, and not ordered again
    rounded_up: Decimal = ZERO  # the parts of lots that count as filled, so that we never oversell, but did not trade
    rate: Rate | None = None
    lost_turns: bool = (
        False  # under a limit on the rate, an order has failed or been held up, and cannot be made up for
    )
    keep: Decimal | None = (
        None  # the reserve that stays in the account. Set only if the quantity came from the balance.
    )
    budget: Decimal | None = None  # what its purchases may cost in all, fees included
    withdrawn_orders: int = 0  # the sequences up to this were used by a horizon with the same start, now withdrawn
    slipped: float = 0.0  # what `worth` has lost to fills at other prices than their orders
    excess_lots: int = 0  # by which it has grown, for recovered trades that it had no room for
    resting: Resting | None = None
    maker_lots: int = 0
    fees_saved: Decimal = ZERO

    @property
    def breached_worst(self) -> bool:
        """Whether a price has passed the bound that hurts: the lower one when selling, the upper one when buying."""
        return self.left_low

    @property
    def breached_best(self) -> bool:
        return self.left_high

    @property
    def in_bounds(self) -> bool:
        return not (self.breached_worst or self.breached_best)

    @property
    def overdue(self) -> bool:
        """Whether its deadline has passed during a pause."""
        return self.held

    @overdue.setter
    def overdue(self, overdue: bool) -> None:
        self.held = overdue

    @property
    def length_us(self) -> int:
        return self.end_us - self.start_us

    @property
    def quantity(self) -> Decimal:
        """What it has to convert."""
        return self.lots * self.lot

    @property
    def stated_quantity(self) -> Decimal:
        """Its quantity as its owner means it, which may be with the fee."""
        return self.budget or self.quantity

    @property
    def units(self) -> Units:
        return units_of(self.symbol, self.buying)

    @property
    def unit(self) -> str:
        return self.units.given

    @property
    def assumed(self) -> bool:
        """Whether an order counts as filled until a report says otherwise."""
        return self.fee is not None

    @property
    def reported(self) -> tuple[int, Decimal, Decimal]:
        """The lots, gross and fees that reports have confirmed."""
        if self.assumed:
            return self.confirmed_lots, self.confirmed_gross, self.confirmed_fees
        return self.filled_lots, self.gross, self.fees

    @property
    def reserved_lots(self) -> int:
        return self.taken_lots - self.filled_lots - self.written_off_lots

    @property
    def phase(self) -> Phase:
        """How far the converting has got. This is not its stage in the life cycle, which `State` knows."""
        if self.filled_lots == self.lots:
            return "sold_out"
        return "converting" if self.taken_lots else "waiting"

    @property
    def left_lots(self) -> int:
        """What is neither filled nor reserved, and so may be ordered."""
        return self.lots - self.taken_lots

    @property
    def converted(self) -> Decimal:
        return self.filled_lots * self.lot - self.rounded_up

    @property
    def confirmed(self) -> Decimal:
        """What reports say has traded."""
        return self.reported[0] * self.lot - self.rounded_up

    def remaining(self, *, assuming: bool = False) -> Money:
        """What is left to convert: all that the account has still to give, whether it is ordered or not. Only a report
        takes from it, unless we are `assuming` that orders fill where the settlement does."""
        return Money(self.quantity - (self.converted if assuming else self.confirmed), self.unit)

    def with_fee(self, amount: Money) -> Money:
        """A part of its quantity as its owner means it: see `stated_quantity`."""
        return Money(amount.amount * self.budget / self.quantity, amount.currency) if self.budget else amount

    @property
    def average_price(self) -> float | None:
        return price_of(float(self.gross / self.converted), self.buying) if self.gross else None

    @property
    def guarantee_holds(self) -> bool:
        """Whether the guarantee still applies. False too while missed or slipped fills leave less safe than the promise
        needs."""
        safe = (self.worth + self.left_lots * self._worst_value) / self.lots
        if self.resting and (order := self.resting.order) and not self.resting.is_passed:
            gain = value_of(float(order.price), self.buying) - self._worst_value
            safe -= gain * self.lots_in(order.quantity) / self.lots
        kept = safe >= self.plan.guarantee * self.seen.promised_high * (1 - 1e-9)
        return kept and self.in_bounds and not (self.interrupted or self.lost_turns)

    @property
    def _worst_value(self) -> float:
        return 1 / self.plan.high if self.buying else self.plan.low

    @property
    def blind_spot(self) -> str | None:
        """A caution, if it opened late or has missed many prices since."""
        gap_us = max(self.seen.first_us - self.start_us, self.seen.longest_gap_us)
        if 20 * gap_us <= self.length_us:
            return None
        if self.keep is not None and gap_us > self.seen.longest_gap_us:  # it may have been waiting for the balance
            return f"It opened {format_duration(gap_us)} late; the best price means the best one since."
        return (
            f"No price was seen for {format_duration(gap_us)} of this horizon; the best price means the best one seen."
        )

    @property
    def secured_price(self) -> float | None:
        """The average if all that has not filled went at the worst bound. None once the price has passed that bound."""
        rest = float((self.lots - self.filled_lots) * self.lot)
        if rest and self.breached_worst:
            return None
        return price_of((float(self.gross) + rest * self._worst_value) / float(self.quantity), self.buying)

    @property
    def has_an_order_left(self) -> bool:
        """Whether enough is left for the rule to order. A better price can make an order large enough for the exchange,
        but cannot refill a budget."""
        return self.left_lots >= self.plan.min_lots and not (self.budget and self.left_lots <= self.refused_lots)

    @property
    def has_rest(self) -> bool:
        """Whether more than dust is left to order."""
        return self.left_lots >= self.dust_lots and self.left_lots > self.refused_lots

    @property
    def forced_from_us(self) -> int:
        """When a limit on the rate makes its next order compulsory. An order that awaits its report may yet fail."""
        if self.rate is None or not self.has_rest:
            return NEVER
        return self.end_us - self.rate.lead_us(self.left_lots + self.reserved_lots)

    def within_rate(self, lots: int, time_us: int) -> int:
        """The size of an order that wants `lots`. One that takes a compulsory order's turn must do its work too."""
        if self.rate is None:
            return lots
        if time_us + self.rate.gap_us > self.forced_from_us:
            lots = self.left_lots
        return self.rate.cut(lots, self.left_lots, self.plan.min_lots)

    def leaving(self, lots: int, least: int) -> int:
        """As many of those lots as leave a smallest order of `least`, or 0. A part fill of a resting order can leave
        any amount, which can be converted only together with that."""
        if least == 1:
            return lots
        return min(lots, self.left_lots - least) if self.left_lots >= 2 * least else 0

    @property
    def settled(self) -> bool:
        """Whether no report is waited for, and nothing more will be ordered."""
        return not (self.awaited or self.expecting) and (self.given_up is not None or not self.has_rest)

    def report_due_us(self, order: Order) -> int:
        """From when an order's report is waited for. That of a resting order is due only once it is cancelled."""
        if order.rests_until_us is None:
            return order.time_us
        return (self.resting and self.resting.cancelled_us) or order.rests_until_us

    def note_breach(self, price: float) -> bool:
        """Records that the price is outside the bounds, if it is. True the first time for each bound."""
        under, over = price < self.plan.low, price > self.plan.high
        past_worst, past_best = (over, under) if self.buying else (under, over)
        is_new = (past_worst and not self.breached_worst) or (past_best and not self.breached_best)
        self.left_low |= past_worst
        self.left_high |= past_best
        return is_new

    def check_books(self) -> None:
        """Checks that every lot is filled, reserved for exactly one awaited order, or left."""
        ensure(0 <= self.filled_lots <= self.taken_lots <= self.lots, "a horizon never converts more than its quantity")
        reserved = sum(order.quantity for order in self.awaited.values())
        ensure(reserved == self.reserved_lots * self.lot, "what is reserved is what awaits a report")
        ensure(self.confirmed_lots <= self.filled_lots, "no more is confirmed than has filled")

    def lots_towards(self, share: float) -> int:
        """The order that brings the share sold up to `share`: never under the smallest, nor leaving less than that."""
        least, left = self.plan.min_lots, self.left_lots
        lots = left if share >= 1 else int(share * self.lots) - self.taken_lots
        if lots < least or left < least:
            return 0
        if left - lots < least:  # the remainder would be too small to order
            return left
        return lots

    def order(
        self,
        lots: int,
        time_us: int,
        price: float,
        reason: Reason,
        stale: bool = False,
        late: bool = False,
        *,
        rests_until_us: int | None = None,
    ) -> Order:
        """Takes `lots` out of what is left. They are reserved until a report comes, or assumed to have filled."""
        if not 0 < lots <= self.left_lots:
            raise BrokenInvariant(f"an order is for some of what is left, not for {lots} lots of {self.left_lots}")
        ensure(not self.given_up, "nothing is ordered for a horizon that has been given up")
        ensure(self.rate is None or lots <= self.rate.max_lots, "no order is larger than max_order")
        self.taken_lots += lots
        self.ordered_lots += lots
        self.worth += lots / price if self.buying else lots * price
        self.sequence += 1
        quantity, total = lots * self.lot, self.ordered_lots * self.lot
        order = Order(
            self.start_us,
            self.sequence,
            time_us,
            self.symbol,
            self.buying,
            quantity,
            total,
            exact(price),
            reason,
            stale,
            late,
            rests_until_us,
        )
        if rests_until_us is not None:
            ensure(self.resting and not self.awaited and self.fee is None, "an order rests only alone, and is reported")
            assert self.resting
            self.resting.order = order
        if self.fee is None:
            self.awaited[self.sequence] = order
        else:
            obtained = self._obtained(quantity, order.price)
            self.filled_lots += lots
            self.gross += obtained
            self.fees += obtained * self.fee
        return order

    def book(self, fill: Fill, now_us: int) -> None:
        """Ends an awaited order. A fill for more than was ordered raises ValueError, and changes nothing."""
        order = self.awaited[fill.sequence]
        check_size(fill.quantity, order.quantity)
        reserved = int(order.quantity / self.lot)
        filled = reserved if fill.quantity == order.quantity else self.lots_in(fill.quantity)
        ensure(reserved <= self.reserved_lots, "only what is reserved can fill")
        del self.awaited[fill.sequence]
        self.taken_lots -= reserved - filled
        if filled < reserved or fill.price != order.price:
            self.worth -= reserved * value_of(float(order.price), self.buying)
            if filled:
                got, asked = (value_of(float(price), self.buying) for price in (fill.price, order.price))
                self.worth += filled * got
                self.slipped += filled * (asked - got)
        if filled:
            self._add_fill(filled, fill)
        if self.resting and self.resting.order == order:
            self.resting.note_report(fill, now_us)
        if order.rests_until_us is not None:  # to fill nothing is no failure of such an order
            fill = msgspec.structs.replace(fill, complete=True)
        elif filled >= LEAST_PROGRESS * reserved:
            self.failures = 0
        elif order.time_us >= self.failed_us:  # orders that were out together, as in an outage, are one attempt
            self.failures, self.failed_us = self.failures + 1, now_us
        if filled < reserved or order.rests_until_us is not None:
            self._plan_retry(fill, reserved - filled, now_us)

    def correct(self, order: Order, fill: Fill, now_us: int, order_again: bool) -> None:
        """Replaces what was assumed of an order by its report. The caller makes sure that this happens only once."""
        assert self.fee is not None
        check_size(fill.quantity, order.quantity)
        lots, obtained = int(order.quantity / self.lot), self._obtained(order.quantity, order.price)
        ensure(lots <= self.filled_lots - self.confirmed_lots, "only what was assumed can be confirmed")
        self.filled_lots -= lots
        self.gross -= obtained
        self.fees -= obtained * self.fee
        self.awaited[order.sequence] = order
        self.expecting = [sequence for sequence in self.expecting if sequence != order.sequence]
        taken_lots, retry_us = self.taken_lots, self.retry_us
        self.book(fill, now_us)
        if self.filled_lots == self.confirmed_lots:  # the subtractions may have left a last digit behind
            self.gross, self.fees = self.confirmed_gross, self.confirmed_fees
        if not order_again:
            self.written_off_lots += taken_lots - self.taken_lots
            self.taken_lots, self.retry_us = taken_lots, retry_us
        room = min(self.excess_lots, self.left_lots)  # what was only assumed has made the horizon seem full
        self.lots, self.excess_lots = self.lots - room, self.excess_lots - room

    def reserve_again(self, order: Order) -> bool:
        """Makes an order await a report once more, after `forget_reports`. False if its lots have gone to another."""
        lots = int(order.quantity / self.lot)
        if lots > self.left_lots:
            return False
        self.taken_lots += lots
        self.worth += lots * value_of(float(order.price), self.buying)
        self.awaited[order.sequence] = order
        return True

    def lots_in(self, quantity: Decimal) -> int:
        """The lots that a traded quantity takes. A part of one counts as a whole, so that rounding cannot oversell."""
        return math.ceil(quantity / self.lot)

    def release(self, order: Order, now_us: int) -> None:
        """Gives back the lots of an order that has no report and will never be placed."""
        nothing = Fill(self.start_us, order.sequence, ZERO, ZERO, ZERO)
        if order.sequence in self.awaited:
            self.book(nothing, now_us)
        elif self.assumed and order.sequence > self.withdrawn_orders:
            self.correct(order, nothing, now_us, order_again=True)

    def take_in(self, fill: Fill, on_top: bool) -> None:
        """Books a trade that no order awaits. The horizon grows by it if it comes `on_top` of what was to be converted,
        and otherwise only by what has no room, since the account is the judge of what has traded."""
        lots = self.lots_in(fill.quantity)
        excess = 0 if on_top else max(0, lots - self.left_lots)
        self.lots, self.excess_lots = self.lots + (lots if on_top else excess), self.excess_lots + excess
        if on_top and self.budget:
            self.budget += fill.quantity + fill.fee
        self.taken_lots += lots
        self.ordered_lots += lots
        self.worth += lots * (value := value_of(float(fill.price), self.buying))
        self.seen.high = max(self.seen.high, value)  # the journal that is lost had seen it
        self._add_fill(lots, fill)

    def forget_reports(self, now_us: int) -> Decimal:
        """Gives back to the position what reports have settled, since those were pretend. Says how much that is."""
        lots, gross, fees = self.reported
        if not (returned := lots + self.written_off_lots):
            return ZERO
        self.taken_lots -= returned
        self.filled_lots -= lots
        self.worth -= float(gross / self.lot)
        self.gross -= gross
        self.fees -= fees
        self.confirmed_lots = self.written_off_lots = self.maker_lots = 0
        self.confirmed_gross = self.confirmed_fees = self.rounded_up = self.fees_saved = ZERO
        self.interrupted = True
        self.retry_us = now_us if self.ended and not self.given_up else None
        return returned * self.lot

    def result(self) -> Result:
        """Its result as in a replay, where an order that is assumed to fill has filled."""
        return result_of(self, live=False)

    def _obtained(self, quantity: Decimal, price: Decimal) -> Decimal:
        return quantity / price if self.buying else quantity * price

    def _add_fill(self, lots: int, fill: Fill) -> None:
        gross = self._obtained(fill.quantity, fill.price)
        fees = fill.fee / fill.price if self.buying else fill.fee
        self.filled_lots += lots
        self.rounded_up += lots * self.lot - fill.quantity
        self.gross += gross
        self.fees += fees
        if fill.maker:
            self.maker_lots += lots
            self.fees_saved += fill.fee_saved / fill.price if self.buying else fill.fee_saved
        if self.assumed:
            self.confirmed_lots += lots
            self.confirmed_gross += gross
            self.confirmed_fees += fees

    def _plan_retry(self, fill: Fill, missed_lots: int, now_us: int) -> None:
        """Sets when what an order has missed may be ordered again. A market that refused some of an order gets a pause.
        One that took it all must not, or a peak is missed."""
        if fill.dust:
            self.refused_lots = max(self.refused_lots, missed_lots)
        if not fill.complete:
            self.lost_turns = self.rate is not None
            self.retry_us = now_us + self._retry_wait_us()
        elif self.ended:
            self.retry_us = self.retry_us or now_us

    def _retry_wait_us(self) -> int:
        """The wait before a retry. It doubles with each failure in a row, so that a refusing exchange gets no storm."""
        if self.failures > STUCK_AFTER:
            return min(STUCK_RETRY_US, LONGEST_RETRY_US * (self.failures - STUCK_AFTER))
        return min(LONGEST_RETRY_US, FIRST_RETRY_US << max(0, self.failures - 1))


MOST_DUST = 0.05  # of the quantity. A horizon that leaves more than this is short, even if it is too small to order.


def result_of(horizon: Horizon, live: bool, mode: TradeMode | None = None) -> Result:
    """A horizon's result. In a replay, an order that is assumed to fill has filled. `live`, only a report makes that a
    fact."""
    seen, plan = horizon.seen, horizon.plan
    lots, gross, fees = horizon.reported if live else (horizon.filled_lots, horizon.gross, horizon.fees)
    converted = lots * horizon.lot - horizon.rounded_up
    average = 0.0
    if horizon.filled_lots > lots and not horizon.priced_blindly:
        average = float(horizon.gross / horizon.converted)  # an estimate, and the outcome says so
    elif lots:
        average = float(gross / converted)
    return Result(
        start_us=horizon.start_us,
        end_us=horizon.end_us,
        plan=plan,
        in_bounds=horizon.in_bounds,
        interrupted=horizon.interrupted,
        complete=horizon.ended == "deadline",
        best_price=price_of(seen.high, horizon.buying),
        orders=horizon.sequence,
        converted=converted,
        dust=ZERO if horizon.has_rest else horizon.left_lots * horizon.lot + horizon.rounded_up,
        proceeds=gross - fees,
        fees=fees,
        average_price=average and price_of(average, horizon.buying),
        ratio=average and seen.high / average,
        twap_ratio=seen.high / seen.twap(horizon.end_us),
        at_once_ratio=seen.high / seen.first,
        at_deadline_ratio=seen.high / seen.last,
        at_once_promise=min(1.0, seen.first * plan.low if horizon.buying else seen.first / plan.high),
        outcome=_outcome(horizon, lots),
        unconverted=horizon.quantity - converted,
        cause=horizon.given_up,
        mode=mode,
        maker_share=horizon.maker_lots / lots if lots else 0.0,
        fees_saved=horizon.fees_saved,
        counted_ratio=seen.counted_high / average if seen.counted_us and average else None,
    )


def _outcome(horizon: Horizon, known_lots: int) -> Outcome:
    if horizon.awaited or horizon.filled_lots > known_lots or horizon.given_up == "journal":
        return "unconfirmed"
    dust_lots = horizon.left_lots + float(horizon.rounded_up / horizon.lot)
    if horizon.has_rest or horizon.written_off_lots or dust_lots > MOST_DUST * horizon.lots:
        return "short"
    return "converted"
