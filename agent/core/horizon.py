"""One horizon's books: the prices that it has seen, what is ordered, reserved and obtained, and its result."""

import copy
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.currencies import Money, Units, units_of
from agent.core.errors import BrokenInvariant, ensure
from agent.core.modes import TradeMode
from agent.core.money import ZERO, exact, price_of, value_of
from agent.core.outputs import Cause, Fill, Order, Outcome, Reason, Result, check_size
from agent.core.plan import Plan
from agent.core.price_summary import RECORD_STEP as RECORD_STEP
from agent.core.price_summary import PriceSummary as PriceSummary
from agent.core.rate import Rate
from agent.core.target import SECURING_MARGIN, Target
from agent.core.times import HOUR, MINUTE, NEVER, SECOND, format_duration
from agent.core.tranches import Part, Tranche, Tranches
from agent.core.void import GuaranteeStanding, VoidCause, clause
from agent.strategy.pace import HALF_LIFE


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

    def variances(self, values: list[float], times: list[float]) -> list[float]:
        """The variance that `look` would leave after each of these looks, to the last digit. Each must be later than
        the one before. It changes nothing."""
        found, variance, last_value, last_elapsed, log = [], self.variance, self.value, self.elapsed, math.log
        for value, elapsed in zip(values, times, strict=True):
            step, change = elapsed - last_elapsed, log(value / last_value)
            variance += (1.0 - 0.5 ** (step / HALF_LIFE)) * (change * change / step - variance)
            last_value, last_elapsed = value, elapsed
            found.append(variance)
        return found


_LAST_DIGITS = Decimal("1e-22")  # as a share of an amount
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


class PriceLimit(msgspec.Struct):
    """What a horizon keeps of its owner's limit on the price: see `price_limit`."""

    price: Decimal
    warning_us: int  # when the price is next compared with it, to warn of the deadline
    has_held: bool = False  # it has held an order back, which has been told
    retry_us: int = 0  # set while it holds back a compulsory order, which is tried again then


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
    excess_lots: int = 0  # by which `lots` passes what is wanted, for what has traded or is ordered all the same
    resting: Resting | None = None
    maker_lots: int = 0
    fees_saved: Decimal = ZERO
    step_lots: int = 0  # when buying, what one step of the coin can cost
    target: Target | None = None  # if set, `lots` is only the most that may be given
    limit: PriceLimit | None = None
    tranches: Tranches | None = None  # set once an amount has joined it
    carries: bool = False  # what it is known to leave may join the next
    carried_in: Decimal = ZERO  # as a part of `stated_quantity`
    configured: Decimal | None = None  # the config's quantity, where its own has come to differ from that
    is_amended: bool = False  # its owner has set its quantity, so nothing more joins it
    reading_us: int = NEVER  # when the balance is next read, or looked for
    reading_until_us: int = 0  # set while a reading is under way, which is given up then
    voided_by: VoidCause | None = None  # the first thing that has voided its guarantee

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
    def wanted(self) -> Decimal:
        """Its quantity, without what it has only because that was ordered or has traded all the same."""
        return (self.lots - self.excess_lots) * self.lot

    @property
    def stated_quantity(self) -> Decimal:
        """Its quantity as its owner means it, which may be with the fee."""
        return self.budget or self.quantity

    @property
    def configured_quantity(self) -> Decimal | None:
        """The quantity in the config that it began under, or None if that was the balance."""
        return None if self.keep is not None else self.configured or self.stated_quantity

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
        if self.filled_lots == self.lots or (self.target and not self.shortfall(assuming=True)):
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
        left = self.quantity - (self.converted if assuming else self.confirmed)
        if self.target:  # it is what the target would take at the worst bound
            left = min(left, self.lots_for(self.shortfall(assuming=assuming), self._worst_value) * self.lot)
        return Money(left, self.unit)

    def stated_rest(self, *, assuming: bool = False) -> Money:
        """`remaining` as its owner means it, and as messages tell it."""
        return self.with_fee(self.remaining(assuming=assuming))

    def unreported(self, *, assuming: bool = False) -> Money:
        """The part of `remaining` that is ordered and has no report. Only that is not known to be converted."""
        ordered = self.reserved_lots * self.lot + (ZERO if assuming else self.converted - self.confirmed)
        return Money(min(ordered, self.remaining(assuming=assuming).amount), self.unit)

    # A target

    @property
    def target_amount(self) -> Decimal | None:
        return self.target.amount if self.target else None

    def obtained(self, *, assuming: bool = False) -> Decimal:
        """What has arrived towards the target."""
        assert self.target
        gross = self.reported[1]
        return gross - self.target.deducted + (self.target.after_fee(self.gross - gross) if assuming else ZERO)

    def shortfall(self, *, assuming: bool = False) -> Decimal:
        """What the target still lacks. The last digits of a division do not count."""
        assert self.target
        short = self.target.amount - self.obtained(assuming=assuming)
        return short if short > self.target.amount * _LAST_DIGITS else ZERO

    @property
    def unordered(self) -> Decimal:
        """The part of the target that neither has arrived nor is expected of an order."""
        assert self.target
        short = self.shortfall(assuming=True) - sum(map(self._expected_of, self.awaited.values()), ZERO)
        return short if short > self.target.amount * _LAST_DIGITS else ZERO

    def _expected_of(self, order: Order) -> Decimal:
        assert self.target
        return self.target.after_fee(self._obtained(order.quantity, order.price), order.rests_until_us is not None)

    def lots_for(self, amount: Decimal, value: float, rests: bool = False) -> int:
        """The fewest lots that obtain so much of the target at this value."""
        assert self.target
        each = self.target.after_fee(self._obtained(self.lot, exact(price_of(value, self.buying))), rests)
        return math.ceil(amount / each * (1 - _LAST_DIGITS / 10))

    @property
    def securing_value(self) -> float:
        """The value under which the holding is about to stop sufficing. A resting order may never fill, so it counts
        for nothing here. Once securing has begun, it goes on at any price."""
        assert self.target
        if self.target.is_secured and self.has_rest:
            return math.inf
        wanted, lots = self.unordered, self.left_lots - self.target.lacking_lots
        if self.resting and (order := self.resting.order):
            wanted, lots = wanted + self._expected_of(order), lots + self.lots_in(order.quantity)
        return SECURING_MARGIN * float(wanted / self.target.after_fee(max(1, lots) * self.lot))

    # What may be ordered

    def rest_lots(self, value: float, rests: bool = False) -> int:
        """The order that would finish it at this value. One for the last of a target is raised to a size that the
        market surely takes, since a target may be passed and must not be missed."""
        if self.target is None:
            return self.left_lots
        if not (wanted := self.unordered):
            return 0
        least = max(self.dust_lots + self.dust_lots // 50, 2 * self.refused_lots)
        lots = self.lots_for(wanted * self.target.margin, value, rests)
        if self.target.slippage and not rests:
            lots = math.ceil(lots * (1 + self.target.slippage)) + self.step_lots
        return min(self.left_lots, max(least, lots))

    @property
    def unfilled_lots(self) -> int:
        """The most that has still to fill, whether it is ordered or not."""
        return self.rest_lots(self._worst_value) + self.reserved_lots

    @property
    def share_taken(self) -> float:
        """The share of the job that is filled or ordered."""
        if self.target is None:
            return self.taken_lots / self.lots
        return 1 - float(self.unordered / self.target.amount)

    @property
    def share_filled(self) -> float:
        if self.target is None:
            return self.filled_lots / self.lots
        return 1 - float(self.shortfall(assuming=True) / self.target.amount)

    def share_of(self, order: Order) -> float:
        if self.target is None:
            return self.lots_in(order.quantity) / self.lots
        return float(self._expected_of(order) / self.target.amount)

    def is_within_limit(self, price: float) -> bool:
        if self.limit is None:
            return True
        return exact(price) <= self.limit.price if self.buying else exact(price) >= self.limit.price

    def raised_to_limit(self, value: float) -> float:
        return max(value, value_of(float(self.limit.price), self.buying)) if self.limit else value

    def trigger_for(self, trigger: float) -> float:
        """The value that needs a look, for a rule's trigger. Beyond the limit, only the first one does."""
        return self.raised_to_limit(trigger) if self.limit and self.limit.has_held and self.interrupted else trigger

    # Prices

    @property
    def summaries(self) -> list[PriceSummary]:
        """All that must be shown each price. The last is that of the amount which has joined last."""
        return [self.seen, *(each.seen for each in self.tranches.each)] if self.tranches else [self.seen]

    def mean_seen(self, figure: Callable[[PriceSummary], float]) -> float:
        """A figure of its prices, as each amount has seen them since it joined."""
        return self.tranches.mean(figure) if self.tranches else figure(self.seen)

    def as_one_tranche(self) -> Tranches:
        """All of it so far as one tranche."""
        seen = msgspec.structs.replace(copy.copy(self.seen), records=[])
        whole = Tranche(self.lots, self.plan.min_lots, seen, self.taken_lots, self.worth)
        return Tranches([whole], {key: [Part(0, 0, self.lots_in(each.quantity))] for key, each in self.awaited.items()})

    def with_fee(self, amount: Money) -> Money:
        """A part of its quantity as its owner means it: see `stated_quantity`."""
        return Money(amount.amount * self.budget / self.wanted, amount.currency) if self.budget else amount

    @property
    def average_price(self) -> float | None:
        return price_of(float(self.gross / self.converted), self.buying) if self.gross else None

    @property
    def guarantee_holds(self) -> bool:
        """Whether the guarantee still applies. False too while missed or slipped fills leave less safe than the promise
        needs."""
        rest = self.rest_lots(self._worst_value)
        lots = max(1, self.taken_lots + rest)
        safe = (self.worth + rest * self._worst_value) / lots
        if self.resting and (order := self.resting.order) and not self.resting.is_passed:
            gain = value_of(float(order.price), self.buying) - self._worst_value
            safe -= gain * self.lots_in(order.quantity) / lots
        kept = safe >= self.plan.guarantee * self.mean_seen(lambda seen: seen.promised_high) * (1 - 1e-9)
        return kept and self.in_bounds and not (self.interrupted or self.lost_turns)

    @property
    def void_cause(self) -> str | None:
        """Why the guarantee is void for good, as a clause, or None if it is not."""
        return clause(cause) if (cause := self.first_cause) else None

    @property
    def guarantee_standing(self) -> GuaranteeStanding:
        """How the guarantee stands. The agent is not called behind while a report is due, since its next order may only
        be waiting for that."""
        if self.first_cause:
            return "void"
        is_offering = self.resting and self.resting.order and not self.resting.is_cancelled
        return "proven" if self.guarantee_holds or (self.awaited and not is_offering) else "behind"

    @property
    def first_cause(self) -> VoidCause | None:
        """`voided_by`, which the flags must stand in for in a horizon that an earlier version has stored."""
        if self.voided_by or not self.in_bounds:
            return self.voided_by or "bounds"
        return "other" if self.interrupted else "turns" if self.lost_turns else None

    def interrupt(self, cause: VoidCause) -> None:
        """Voids the guarantee for good."""
        self.voided_by, self.interrupted = self.first_cause or cause, True

    def lose_turns(self) -> None:
        if self.rate:
            self.voided_by, self.lost_turns = self.first_cause or "turns", True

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
        rest = self.remaining(assuming=True).amount - (ZERO if self.target else self.rounded_up)
        if rest and (self.breached_worst or (self.limit and self.limit.has_held)):
            return None
        whole = rest + self.filled_lots * self.lot
        return price_of((float(self.gross) + float(rest) * self._worst_value) / float(whole), self.buying)

    @property
    def has_an_order_left(self) -> bool:
        """Whether enough is left for the rule to order. A better price can make an order large enough for the exchange,
        but cannot refill a budget."""
        if self.target:
            return self.has_rest
        return self.left_lots >= self.plan.min_lots and not (self.budget and self.left_lots <= self.refused_lots)

    @property
    def has_rest(self) -> bool:
        """Whether more than dust is left to order."""
        is_enough = self.left_lots >= self.dust_lots and self.left_lots > self.refused_lots
        return is_enough and (self.target is None or bool(self.unordered))

    @property
    def forced_from_us(self) -> int:
        """When a limit on the rate makes its next order compulsory. An order that awaits its report may yet fail."""
        if self.rate is None or not self.has_rest:
            return NEVER
        from_us = self.end_us - self.rate.lead_us(self.unfilled_lots)
        return max(from_us, self.limit.retry_us) if self.limit else from_us

    def within_rate(self, lots: int, time_us: int, price: float) -> int:
        """The size of an order that wants `lots`. One that takes a compulsory order's turn must do its work too."""
        if self.rate is None:
            return lots
        if time_us + self.rate.gap_us > self.forced_from_us:
            lots = self.rest_lots(value_of(price, self.buying))
        return self.rate.cut(lots, self.left_lots, self.plan.min_lots)

    def leaving(self, lots: int, least: int) -> int:
        """As many of those lots as leave a smallest order of `least`, or 0. A part fill of a resting order can leave
        any amount, which can be converted only together with that."""
        if least == 1 or self.target:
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
        if is_new:
            self.voided_by = self.first_cause or "bounds"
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
        if self.rate:
            ensure(lots <= self.rate.max_lots, "no order is larger than max_order")
        if self.limit:
            ensure(stale or self.is_within_limit(price), "no order is beyond its owner's limit")
        self.taken_lots += lots
        self.ordered_lots += lots
        self.worth += lots / price if self.buying else lots * price
        self.sequence += 1
        if self.tranches:
            self.tranches.take(self.sequence, lots, value_of(price, self.buying), self.awaited)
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
            self.limit.price if self.limit else None,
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
        reserved = filled = int(order.quantity / self.lot)
        if fill.quantity != order.quantity:
            check_size(fill.quantity, order.quantity)
            filled = self.lots_in(fill.quantity)
        ensure(reserved <= self.reserved_lots, "only what is reserved can fill")
        del self.awaited[fill.sequence]
        if filled < reserved or fill.price != order.price:
            self.taken_lots -= reserved - filled
            self.worth -= reserved * value_of(float(order.price), self.buying)
            if filled:
                got, asked = (value_of(float(price), self.buying) for price in (fill.price, order.price))
                self.worth += filled * got
                self.slipped += filled * (asked - got)
        if filled:
            self._add_fill(filled, fill)
        if self.tranches:
            got, asked = (value_of(float(price), self.buying) for price in (fill.price or order.price, order.price))
            self.tranches.settle(fill.sequence, asked, filled, got)
        if self.excess_lots and not self.assumed:
            self._drop_excess()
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
        elif self.target and self.ended and self.has_rest:  # it has brought less than it was expected to
            self.retry_us = self.retry_us or now_us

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
        self._drop_excess()

    def _drop_excess(self) -> None:
        """Gives up the lots that it has only because they were ordered, once those orders have not filled."""
        room = min(self.excess_lots, self.left_lots)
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
        self.interrupt("practice")
        if self.target:
            self.target.deducted = ZERO
        self._drop_excess()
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
        if self.target:
            self.target.note(fill, gross, self.buying)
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
            self.lose_turns()
            self.retry_us = now_us + self._retry_wait_us()
        elif self.ended:
            self.retry_us = self.retry_us or now_us

    def _retry_wait_us(self) -> int:
        """The wait before a retry. It doubles with each failure in a row, so that a refusing exchange gets no storm."""
        if self.failures > STUCK_AFTER:
            return min(STUCK_RETRY_US, LONGEST_RETRY_US * (self.failures - STUCK_AFTER))
        return min(LONGEST_RETRY_US, FIRST_RETRY_US << max(0, self.failures - 1))


MOST_DUST = 0.05  # of the quantity. To leave more, beyond one step of a bought coin, is to close short.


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
    best = horizon.mean_seen(lambda each: max(each.high, each.last))
    first, target = horizon.mean_seen(lambda each: each.first), horizon.target
    dust = ZERO if horizon.has_rest or target else horizon.left_lots * horizon.lot + horizon.rounded_up
    unconverted = _left_of_target(horizon, live) if target else horizon.quantity - converted
    return Result(
        start_us=horizon.start_us,
        end_us=horizon.end_us,
        plan=plan,
        in_bounds=horizon.in_bounds,
        interrupted=horizon.interrupted,
        complete=horizon.ended == "deadline",
        best_price=price_of(best, horizon.buying),
        orders=horizon.sequence,
        converted=converted,
        dust=dust,
        proceeds=horizon.obtained(assuming=not live) if target else gross - fees,
        fees=fees,
        average_price=average and price_of(average, horizon.buying),
        ratio=average and best / average,
        twap_ratio=best / horizon.mean_seen(lambda each: each.twap(horizon.end_us)),
        at_once_ratio=best / first,
        at_deadline_ratio=best / seen.last,
        at_once_promise=min(1.0, first * plan.low if horizon.buying else first / plan.high),
        outcome=_outcome(horizon, lots),
        unconverted=unconverted,
        cause=horizon.given_up,
        mode=mode,
        maker_share=horizon.maker_lots / lots if lots else 0.0,
        fees_saved=horizon.fees_saved,
        counted_ratio=_counted_high(horizon, average) / average if seen.counted_us and average else None,
        target=horizon.target_amount,
        carried_in=horizon.carried_in,
        voided_by=horizon.first_cause if horizon.interrupted or not horizon.in_bounds else None,
        unconverted_with_fee=horizon.budget and horizon.with_fee(Money(unconverted, horizon.unit)).amount,
    )


def _counted_high(horizon: Horizon, average: float) -> float:
    """The best value that the guarantee counts. An amount that came too late to see any stands at what it has got."""
    if not horizon.tranches:
        return horizon.seen.counted_high or average
    each = horizon.tranches.each
    highs = (it.lots * (it.seen.counted_high or (it.worth / it.taken if it.taken else average)) for it in each)
    return sum(highs) / sum(it.lots for it in each)


def _left_of_target(horizon: Horizon, live: bool) -> Decimal:
    """What the rest of a target would take at the last price, as far as the horizon may give that."""
    needed = horizon.lots_for(horizon.shortfall(assuming=not live), horizon.seen.last) * horizon.lot
    return min(needed, horizon.quantity - (horizon.confirmed if live else horizon.converted))


def _outcome(horizon: Horizon, known_lots: int) -> Outcome:
    if horizon.awaited or horizon.filled_lots > known_lots or horizon.given_up == "journal":
        return "unconfirmed"
    if horizon.target:
        return "short" if horizon.shortfall(assuming=True) else "converted"
    dust_lots = horizon.left_lots + float(horizon.rounded_up / horizon.lot) - (horizon.step_lots if known_lots else 0)
    if horizon.has_rest or horizon.written_off_lots or dust_lots > MOST_DUST * horizon.lots:
        return "short"
    return "converted"
