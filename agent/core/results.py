"""A closed horizon's result. It counts only what is known to have happened."""

from agent.core.horizon import Horizon
from agent.core.modes import TradeMode
from agent.core.money import ZERO
from agent.core.outputs import Outcome, Result
from agent.core.rules import price_of

MOST_DUST = 0.05  # of the quantity. A horizon that leaves more than this is short, even if it is too small to order.


def result_of(horizon: Horizon, live: bool, mode: TradeMode | None = None) -> Result:
    """In a replay, an order that is assumed to fill has filled. `live`, only a report makes that a fact."""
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
    )


def _outcome(horizon: Horizon, known_lots: int) -> Outcome:
    if horizon.awaited or horizon.filled_lots > known_lots or horizon.given_up == "journal":
        return "unconfirmed"
    dust_lots = horizon.left_lots + float(horizon.rounded_up / horizon.lot)
    if horizon.has_rest or horizon.written_off_lots or dust_lots > MOST_DUST * horizon.lots:
        return "short"
    return "converted"
