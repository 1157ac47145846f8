"""The engine's events, in words."""

from decimal import Decimal

from agent.core import money
from agent.core.currencies import Money, Units, pair_of, units_of
from agent.core.errors import excerpt
from agent.core.expectation import PROVEN, beside_the_promise, holding_in_words, holding_needed
from agent.core.horizon import Horizon
from agent.core.modes import PRETEND, TradeMode, in_words
from agent.core.money import percent_down, price_of, readable
from agent.core.outputs import Event, Fill, Order, Result
from agent.core.plan import promise
from agent.core.planning import horizon_cautions
from agent.core.terms import Terms
from agent.core.times import SECOND, format_duration, iso


def opened(horizon: Horizon, terms: Terms, time_us: int) -> Event:
    amount = _amount(horizon.quantity, horizon.unit)
    if horizon.budget:
        amount += f" (at most {money.figure(horizon.budget, horizon.unit)} with the fee)"
    if horizon.carried_in:
        amount += f", of which {money.figure(horizon.carried_in, horizon.unit)} is carried over,"
    job = f"{amount} to convert by {iso(horizon.end_us)}."
    if horizon.target:
        job = f"{_target(horizon)} to obtain by {iso(horizon.end_us)}, for at most {amount}. {holding(horizon, terms)}"
    promised = promise(horizon.plan, horizon.length_us, horizon.buying)
    sentences = [
        job,
        *beside_the_promise(horizon, terms, with_money=False, proven=[f"{PROVEN}: {promised}."]),
        *horizon_cautions(horizon, terms),
    ]
    plan, message = horizon.plan, " ".join(sentences)
    return Event(
        "horizon_opened", time_us, message, horizon.start_us, expected=plan.expected, expected_from=plan.expected_from
    )


def _target(horizon: Horizon) -> Money:
    assert horizon.target
    return Money(horizon.target.amount, horizon.units.obtained)


def _opening(horizon: Horizon) -> float:
    return price_of(horizon.seen.first, horizon.buying)


def holding(horizon: Horizon, terms: Terms) -> str:
    """How much must be held for a horizon's target, as a sentence."""
    return holding_in_words(horizon.plan, terms, _opening(horizon))


def holding_is_short(horizon: Horizon, terms: Terms, time_us: int) -> Event | None:
    """The warning for a horizon that may give less than its target can take."""
    if not horizon.target or horizon.quantity >= holding_needed(horizon.plan, terms, _opening(horizon)):
        return None
    return _too_little(horizon, terms, f"Only {Money(horizon.stated_quantity, horizon.unit)} may be given", time_us)


def account_is_short(horizon: Horizon, terms: Terms, free: Decimal, time_us: int) -> Event | None:
    """The same for an account that has less `free` than the horizon may still give."""
    held = free + horizon.converted
    if held >= min(horizon.quantity * Decimal("0.999"), holding_needed(horizon.plan, terms, _opening(horizon))):
        return None
    return _too_little(horizon, terms, f"The account has only {Money(free, horizon.unit)} left to give", time_us)


def _too_little(horizon: Horizon, terms: Terms, fact: str, time_us: int) -> Event:
    message = (
        f"{fact}, which may not be enough for the target of {_target(horizon)}. {holding(horizon, terms)} With less, "
        "the rest is converted as soon as the holding is about to stop sufficing, and the target can be missed."
    )
    return Event("warning", time_us, message, horizon.start_us)


def securing(horizon: Horizon, price: float, time_us: int) -> Event:
    message = (
        f"At {readable(price)} {pair_of(horizon.symbol).cash}, what may still be given is about to stop sufficing for "
        f"the target of {_target(horizon)}. The rest is converted now, to secure as much of it as can be. That gains "
        "nothing if the price comes back, and the guarantee is void."
    )
    return Event("warning", time_us, message, horizon.start_us)


def joined(horizon: Horizon, amount: Decimal, source: str, time_us: int) -> Event:
    message = (
        f"{Money(amount, horizon.unit)} has joined the horizon, from {source}. It now has "
        f"{Money(horizon.stated_quantity, horizon.unit)} in all, by {iso(horizon.end_us)}."
    )
    return Event("horizon_changed", time_us, message, horizon.start_us)


def waiting_for_deposit(start_us: int, end_us: int, terms: Terms, time_us: int) -> Event:
    message = (
        f"The account has no {terms.units.given} to convert by {iso(end_us)} yet. The horizon opens with the first "
        "deposit."
    )
    return Event("horizon_changed", time_us, message, start_us)


def carried_dropped(amount: Money, time_us: int) -> Event:
    message = (
        f"The {amount} that was carried over is dropped, since it is no longer known to be left: it came from "
        "practice, or from a journal that was out of date. Look at the account before you convert any of it by hand."
    )
    return Event("warning", time_us, message)


def short_of_time(horizon: Horizon, time_us: int) -> Event | None:
    """The warning for a horizon that opens after a limit on the rate should have made it begin its compulsory
    conversion."""
    if horizon.rate is None or time_us <= horizon.forced_from_us or time_us >= horizon.end_us:
        return None
    if misfit := horizon.rate.misfit(horizon.lots, horizon.lot, horizon.unit, horizon.end_us - time_us):
        message = f"{misfit}. It is converted as fast as those limits allow, and may end after the deadline."
    else:
        message = "The limits on the rate leave little time, so the compulsory conversion begins at once."
    return Event("warning", time_us, message, horizon.start_us)


def behind(horizon: Horizon, time_us: int, live: bool) -> Event:
    left = horizon.stated_rest(assuming=not live)
    message = (
        f"The deadline has passed with {left} not known to be converted. That goes on, as fast as the limits on the "
        "rate and the exchange allow."
    )
    return Event("warning", time_us, message, horizon.start_us)


def max_order_too_small(start_us: int, least: Decimal, unit: str, time_us: int) -> Event:
    message = (
        f"The horizon of {iso(start_us)} cannot open: the market's smallest order is now {_amount(least, unit)}, which "
        "is more than [orders] max_order. Raise that, and start again."
    )
    return Event("warning", time_us, message, start_us)


def balance_unknown(start_us: int, time_us: int, executor_online: bool, orders_are_out: bool) -> Event:
    if not executor_online:
        why = "no executor is connected, and only an executor can read it"
    elif orders_are_out:
        why = "an earlier order has had no report, so it is not known what the balance includes"
    else:
        why = (
            "the executor has not told it. Look at its alerts, and check that it has the same config and may read the "
            "agent's state"
        )
    message = (
        f"The horizon of {iso(start_us)} is waiting for the balance: {why}. Nothing is converted until it is known."
    )
    return Event("warning", time_us, message, start_us)


def empty(
    start_us: int, amount: Decimal, unit: str, time_us: int, terms: Terms | None = None, end_us: int = 0
) -> Event:
    """The event for a horizon that the balance leaves nothing for. With `terms` and its deadline, it says what that
    means for the owner."""
    kept = f" beyond the {_amount(terms.position.keep, unit)} that is kept" if terms and terms.position.keep else ""
    there = f"nothing to convert{kept}"
    if amount:
        there = f"only {_amount(amount, unit)} to convert{kept}, which is under the smallest order"
    message = f"The horizon of {iso(start_us)} is passed over: there is {there}."
    if terms:
        outlook = "No other horizon follows."
        if terms.horizon.repeats:
            outlook = "What is paid in, or comes off hold, from now on waits for the next horizon."
        message = f"{_none_converted(terms)} by {iso(end_us)}. {message} {outlook}"
    return Event("horizon_empty", time_us, message, start_us)


def _none_converted(terms: Terms) -> str:
    return f"No {terms.units.given} is {'spent' if terms.buying else 'sold'}"


def balance_cut(horizon: Horizon, amount: Decimal, time_us: int) -> Event:
    message = (
        f"The account has {_amount(amount, horizon.unit)} to convert, but the limits on the rate let only "
        f"{money.figure(horizon.stated_quantity, horizon.unit)} through by the deadline. The rest waits for the "
        "next horizon."
    )
    return Event("warning", time_us, message, horizon.start_us)


def withdrawn(horizon: Horizon, old: TradeMode, new: TradeMode, time_us: int) -> Event:
    message = (
        f"The position now trades {in_words(new)}. The horizon of {iso(horizon.start_us)} took its quantity from a "
        f"balance {in_words(old)}, so it is withdrawn. The next to open takes the account's own balance."
    )
    return Event("warning", time_us, message, horizon.start_us)


def closed(
    result: Result, time_us: int, unit: str = "", *, says_when: bool = False, cash: str = "", obtained: str = ""
) -> Event:
    """The event for a horizon that has closed. Only a horizon that is known to have converted gets a share, and only
    reported fills get an average.

    `says_when` is for one whose orders were all meant to go before the deadline. `cash` is the quote currency.
    """
    done, left = _amount(result.converted, unit), _amount(result.rest, unit)
    average = readable(result.average_price)
    if result.outcome == "converted":
        share = percent_down(1 / result.ratio) if result.ratio else "none"
        message = f"Converted at an average of {average}, which brought {share} of what the best price would have."
        if result.ratio < 0.9995:
            message += " It is over 100% because an order got a better price than any seen before the deadline."
        if result.dust:
            message += f" Dust of {_amount(result.dust, unit)} is too small to order"
            message += "." if result.carried_out else ", and stays unconverted."
    elif result.outcome == "short":
        traded = f"{done} was converted, at an average of {average}" if result.converted else "Nothing was converted"
        message = f"{'Cancelled' if result.cause == 'cancel' else 'Closed short'}. {traded}"
        message += "." if result.target or result.carried_out else f", and {left} stays unconverted."
    else:
        message = (
            f"Closed unconfirmed. Reports confirm {done}. Only the account can show what became of the other {left}."
        )
    if result.target:
        message += f" {towards_target(result, Units(unit, obtained))}"
    if result.carried_out:
        message += f" {Money(result.carried_out, unit)} is carried over."
    if result.maker_share:
        message += f" {percent_down(result.maker_share)} of it traded as a maker"
        saved = result.fees_saved * (money.exact(result.average_price) if unit == cash else 1)  # a buyer's is in coins
        message += f", which saved {money.amount(saved, cash)} in fees." if saved > 0 and cash else "."
    if says_when and result.interrupted and time_us > result.end_us + SECOND:
        message += f" It was settled {format_duration(time_us - result.end_us)} after its deadline."
    if result.outcome == "converted" and result.void_cause:
        message += f" The guarantee was void, since {result.void_cause}."
    if result.mode in PRETEND:
        message += f" These fills were {in_words(result.mode)}."
    return Event(
        "horizon_closed",
        time_us,
        message,
        result.start_us,
        dust=result.dust or None,
        outcome=result.outcome,
        unconverted=result.unconverted,
        expected=result.plan.expected,
        expected_from=result.plan.expected_from,
        maker_share=result.maker_share,
        result=result,
    )


def towards_target(result: Result, units: Units) -> str:
    """What a horizon has obtained of its target, as a sentence."""
    assert result.target
    target, got = Money(result.target, units.obtained), Money(result.proceeds, units.obtained)
    if result.outcome == "converted":
        return f"The target of {target} is met: {got} has arrived, for {Money(result.converted, units.given)}."
    lacks = "is missing" if result.outcome == "short" else "is not known to have arrived"
    return f"Of the target of {target}, {Money(result.shortfall, units.obtained)} {lacks}."


def failure_in_words(result: Result, units: Units) -> str:
    """Why a command that has waited for a horizon fails."""
    is_known = result.outcome == "short"
    left = f"{_amount(result.rest, units.given)} {'stays unconverted' if is_known else 'is not known to be converted'}"
    if result.target:
        lacks = "is missing" if is_known else "is not known to have arrived"
        left = f"{Money(result.shortfall, units.obtained)} of its target {lacks}"
    return f"the horizon closed {result.outcome}{' after you cancelled it' * (result.cause == 'cancel')}, and {left}"


def carried_in_words(result: Result, unit: str) -> str:
    """What becomes of a rest that is carried, in whole or in part, as a sentence."""
    dropped = result.rest - result.carried_out
    if dropped <= result.rest / 50:  # what is carried is rounded down
        return "It is carried over to the next horizon, so do not convert it by hand."
    return (
        f"{Money(result.carried_out, unit)} of it is carried over to the next horizon. No more may pile up, so the "
        f"other {Money(dropped, unit)} is dropped."
    )


def not_converted(result: Result, time_us: int, unit: str, obtained: str = "") -> Event:
    """The alert that goes with a horizon that needs a person."""
    left = _amount(result.rest, unit)
    if result.target:
        left = f"the {Money(result.shortfall, obtained)} that is missing from the target"
    why = {
        "time": "it was not converted within give_up_after",
        "balance": "the account has nothing left to trade",
        "abandon": "it was abandoned",
        "journal": "its journal was out of date and has been taken over",
        "limit": "the price has stayed beyond your limit",
        "cancel": "you cancelled it",
        None: "it is too small to order" if result.dust else "its order did not fill",
    }[result.cause]
    if result.target and result.cause is None:
        why = "all that may be given for it has been"
    if result.carried_out:
        advice = carried_in_words(result, unit)
    elif result.outcome == "short":
        advice = "Convert it by hand if you still want to."
    else:
        advice = "An order has had no report, so check the account before you convert any of it by hand."
    message = f"Nothing more is ordered for {left} of the horizon of {iso(result.start_us)}: {why}. {advice}"
    return Event("warning", time_us, message, result.start_us)


def pretend_fills_dropped(horizon: Horizon, amount: Decimal, old: TradeMode, new: TradeMode, time_us: int) -> Event:
    message = (
        f"The position now trades {in_words(new)}. The {_amount(amount, horizon.unit)} that this horizon converted "
        f"{in_words(old)} no longer counts, and is to be converted again. Its guarantee is void."
    )
    return Event("warning", time_us, message, horizon.start_us)


def uncounted_trade(order: Order, fill: Fill, time_us: int) -> Event:
    amount = _amount(fill.quantity, units_of(order.symbol, order.buying).given)
    message = (
        f"An order that had been filled for practice has also really traded {amount}, which its horizon could not "
        "count any more. Check the account."
    )
    return Event("warning", time_us, message, order.horizon_start_us)


def _amount(quantity: Decimal, unit: str) -> str:
    return money.amount(quantity, unit).rstrip()


def bounds_left(horizon: Horizon, price: float, time_us: int) -> Event:
    plan, cash = horizon.plan, pair_of(horizon.symbol).cash
    side = (
        f"below the lower bound of {readable(plan.low)}"
        if price < plan.low
        else f"above the upper bound of {readable(plan.high)}"
    )
    message = f"The price, {readable(price)} {cash}, is {side} {cash}. The guarantee is void for this horizon."
    return Event("bounds_left", time_us, message, horizon.start_us)


def pace_failed(horizon: Horizon, error: Exception, time_us: int, is_strategy: bool = False) -> Event:
    cause = f"({type(error).__name__}: {excerpt(error)})"
    message = f"The pace failed {cause}. The guard and the deadline go on without its advice."
    if is_strategy:
        message = f"Your strategy failed {cause}. It converts nothing while it fails. The deadline converts the rest."
    return Event("warning", time_us, message, horizon.start_us)


def held(horizon: Horizon, time_us: int) -> Event:
    message = "The deadline has passed during a pause. What is left converts on resume."
    return Event("deadline_held", time_us, message, horizon.start_us)


def skipped(
    count: int, start_us: int, end_us: int, time_us: int, needs_balance: bool = False, terms: Terms | None = None
) -> Event:
    """The event for horizons that never opened. With `terms`, it says how much they would have converted."""
    message = (
        f"{count} {'horizon' if count == 1 else 'horizons'} from {iso(start_us)} to {iso(end_us)} passed without a "
        f"price{', without a known balance,' * needs_balance} or in a pause. Nothing is converted for that time."
    )
    if terms and not (needs_balance or terms.position.target):
        left = money.amount(count * terms.position.quantity, terms.units.given)
        message += f" That leaves {left} {'unspent' if terms.buying else 'unsold'}."
    return Event("horizons_skipped", time_us, message, start_us)


def passed_over(terms: Terms, deadline_us: int, next_deadline_us: int, time_us: int) -> Event:
    """The event for a deadline that has no horizon because the schedule has changed."""
    why = "it follows the last deadline too closely" if deadline_us > time_us else "it was over before the change"
    message = (
        f"{_none_converted(terms)} for the deadline of {iso(deadline_us)} in the changed schedule, since {why}. The "
        f"next deadline is {iso(next_deadline_us)}, and nothing is converted for any before it."
    )
    return Event("horizons_skipped", time_us, message)
