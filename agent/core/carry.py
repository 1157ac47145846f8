"""Carrying over: what a closed horizon is known to have left joins a later one.

An amount is in exactly one place: in a horizon that has not closed, or in `State.carried`. It moves only when a horizon
closes with every order reported, so nothing is both pursued and carried. Amounts are as the owner states them, which
may be with the fee. With a balance the rest is still in the account, so a horizon that opens later has it already.
"""

from decimal import Decimal

from agent.core.horizon import Horizon
from agent.core.money import ZERO, exact
from agent.core.outputs import Result
from agent.core.state import State
from agent.core.terms import Terms

MOST_CARRIED = 3  # times the config's quantity, in all horizons and in `State.carried` together


def applies(terms: Terms, horizon: Horizon) -> bool:
    is_same_market = (horizon.symbol, horizon.buying) == (terms.market.symbol, terms.buying)
    is_same_kind = (horizon.keep is not None) == terms.position.from_balance
    return horizon.carries and terms.position.carry and is_same_market and is_same_kind


def keep_rest(state: State, terms: Terms, horizon: Horizon, result: Result) -> Decimal:
    """Keeps what a horizon that has just closed has left, as far as that may be carried. Says how much that is."""
    is_meant = result.cause in (None, "time", "limit") or (result.cause == "balance" and horizon.keep is None)
    if not (applies(terms, horizon) and is_meant) or result.outcome == "unconfirmed":
        return ZERO
    rest = horizon.with_fee(horizon.remaining(assuming=True)).amount - horizon.written_off_lots * horizon.lot
    if horizon.budget:  # fees may have taken more of it than was allowed for
        rest = min(rest, horizon.budget - result.converted - result.fees * exact(result.average_price))
    held = state.carried + sum((each.carried_in for each in state.horizons), ZERO)
    rest = max(ZERO, min(rest, MOST_CARRIED * terms.position.quantity - held)) // horizon.lot * horizon.lot
    state.carried += rest
    return rest


def under_the_cap(state: State, quantity: Decimal) -> Decimal:
    """As much of what is carried as a horizon of that quantity can take without passing the executor's cap."""
    return state.carried if state.cap is None else max(ZERO, min(state.carried, state.cap - quantity))


def for_opening(state: State, terms: Terms, left_us: int) -> Decimal:
    """What a horizon with a stated quantity takes over as it opens. What a limit on the rate would not let through in
    time waits for the next."""
    quantity = terms.position.quantity
    if not (amount := under_the_cap(state, quantity)):
        return ZERO
    if rate := terms.rate(max(1, left_us), int((quantity + amount) / terms.lot)):
        amount = max(ZERO, min(amount, rate.comfortable_lots(left_us) * terms.lot - quantity))
    return amount // terms.lot * terms.lot


def note_opened(state: State, terms: Terms, horizon: Horizon, carried_in: Decimal) -> None:
    horizon.carries, horizon.carried_in = terms.position.carry, carried_in
    if terms.position.from_balance:
        state.carried = ZERO
    elif carried_in:
        state.carried, horizon.configured = state.carried - carried_in, terms.position.quantity
