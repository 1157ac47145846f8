"""The booking of recovered trades: those that were made from a later copy of the journal, which has been lost."""

from msgspec.structs import replace

from agent.core.horizon import Horizon
from agent.core.outputs import RecoveredTrade
from agent.core.state import State
from agent.core.times import SECOND

CLOCKS_APART_US = 5 * SECOND  # the exchange's and ours, at most


def book_recovered(state: State, horizon: Horizon, now_us: int) -> bool:
    """Books the horizon's recovered trades, and says whether that has changed it.

    They may need the room that its own orders hold. The executor places none of those, so the trades then wait for
    their reports.
    """
    own = [each for each in state.recovered if each.fill.horizon_start_us == horizon.start_us]
    if not own:
        return False
    state.recovered = [each for each in state.recovered if each.fill.horizon_start_us != horizon.start_us]
    horizon.sequence = max(horizon.sequence, *(each.fill.sequence for each in own))
    for order in filter(None, (each.replaces for each in own)):
        horizon.release(order, now_us)
    trades = [each for each in own if (each.symbol, each.buying) == (horizon.symbol, horizon.buying)]
    needed = sum(horizon.lots_in(each.fill.quantity) for each in trades if not _is_on_top(horizon, each))
    if needed > horizon.left_lots and (horizon.awaited or horizon.expecting):
        state.recovered += [replace(each, replaces=None) for each in trades]
        return True
    for trade in trades:
        horizon.take_in(trade.fill, _is_on_top(horizon, trade))
    if trades:
        horizon.failures = 0
        horizon.retry_us = now_us if horizon.ended and not horizon.given_up else None
    return True


def drop_passed(state: State) -> None:
    """Drops the recovered trades of horizons that will never open, or have closed. The journal's orders keep them."""
    state.recovered = [
        each
        for each in state.recovered
        if (start_us := each.fill.horizon_start_us) >= (state.used_until_us or 0) or state.find(start_us)
    ]


def _is_on_top(horizon: Horizon, trade: RecoveredTrade) -> bool:
    """Whether the horizon was sized by a balance that the trade had already left."""
    return horizon.keep is not None and trade.time_us < horizon.seen.first_us - CLOCKS_APART_US
