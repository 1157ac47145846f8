"""The dashboard's cards and sentences on where a position stands. They are worded here, so that amounts are rounded as
everywhere else."""

from decimal import Decimal
from typing import NamedTuple

from agent.core.currencies import Money, pair_of
from agent.core.expectation import LIKE_TWAP, PROVEN, STATISTIC
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode
from agent.core.money import ZERO
from agent.core.outputs import Result
from agent.core.plan import promise
from agent.core.times import DAY, HOUR, MINUTE, SECOND, parse_time
from agent.mqtt.messages import StateMessage
from agent.output.amounts import amount, figure, listed, moment, price_in, zone_of
from agent.output.horizons import horizon_name, outcome_of
from agent.output.resting import offer_of, saved_so_far
from agent.output.standing import behind_in_words, given_figure, given_so_far, is_unconfirmed, share_in_words
from agent.output.trades import Tally
from agent.runtime.wiring import Runtime
from agent.web.horizons import marked, tally_of


class Card(NamedTuple):
    """One figure, with its name above it and a remark below."""

    id: str
    name: str
    value: str
    more: str = ""
    progress: float | None = None


def is_finished(runtime: Runtime) -> bool:
    """Whether the position has had its last horizon, and no changed config is about to take over."""
    return runtime.engine.done and not runtime.engine.last_horizon


def _verb(buying: bool, mode: TradeMode | None) -> str:
    return marked("Spent" if buying else "Sold", mode)


def _countdown(left_us: int) -> str:
    if left_us >= DAY:
        return f"{left_us // DAY} d {left_us % DAY // HOUR} h"
    if left_us >= HOUR:
        return f"{left_us // HOUR} h {left_us % HOUR // MINUTE} min"
    return f"{left_us // MINUTE} min {left_us % MINUTE // SECOND} s" if left_us > 0 else "passed"


def open_cards(runtime: Runtime, state: StateMessage, horizon: Horizon, is_hindered: bool) -> list[Card]:
    """The cards of the open horizon. The position `is_hindered` while some fault may keep it from trading."""

    def price(text: str | None) -> str:
        return price_in(float(text), state.symbol) if text else "–"

    is_unsure, offer = is_unconfirmed(state), offer_of(state)
    average = "unconfirmed" if is_unsure else price(state.average_price)
    fees = listed({unit: Decimal(paid) for unit, paid in state.fees.items()}, state.fees_known)
    remarks = [f"fees: {fees}", "reported trades only" * is_unsure, saved_so_far(state)]
    received = amount(Decimal(state.received or 0), horizon.units.obtained)
    paced = "; sooner if the pace says so" * bool(state.strategy == "guarded" and state.next_trigger_price)
    following = "paused" if state.paused else price(state.next_trigger_price)
    resting = (amount(offer.quantity, state.unit), f"at {price(state.resting_price)}") if offer else ("nothing", "")
    deadline = horizon_name(horizon.end_us, zone_of(runtime.engine.terms.horizon))
    return [
        _progress(state, horizon),
        Card("average", "Average price", average, f"best so far {price(state.best_price)}"),
        Card("received", "Received", received, "; ".join(filter(None, remarks))),
        Card("secured", "Already guaranteed", *_secured(state, horizon, is_hindered)),
        Card("next", "Next order at", following, f"now {price(state.price)}{paced}"),
        *[Card("resting", "Resting in the book", resting[0], resting[1])] * (state.maker_share is not None),
        Card("deadline", "Deadline in", _countdown(horizon.end_us - parse_time(state.time)), deadline),
    ]


def _progress(state: StateMessage, horizon: Horizon) -> Card:
    unit, offer, share = state.unit, offer_of(state), state.sold_share or 0.0
    more, name = given_so_far(state), _verb(horizon.buying, state.fills)
    if target := horizon.target_amount:
        obtained = horizon.units.obtained
        reached = figure(horizon.obtained(assuming=True), obtained)
        more = f"{reached} of {amount(target, obtained)}, for {amount(horizon.converted, unit)}"
        name = marked("Target reached", state.fills)
    if (awaited := Decimal(state.reserved_quantity or 0) - (offer.quantity if offer else ZERO)) > 0:
        more += f"; {amount(awaited, unit)} awaits a report"
    if is_unconfirmed(state):
        more += f"; reports confirm {given_figure(state, state.confirmed_quantity, is_reported=True)} {unit}"
        name = "Ordered"
    return Card("converted", name, share_in_words(share), more, share)


def _void_cause(state: StateMessage) -> str | None:
    return state.void_cause or ("you paused" if state.paused and state.sold_share != 1 else None)


def _secured(state: StateMessage, horizon: Horizon, is_hindered: bool) -> tuple[str, str]:
    """The price that is guaranteed and its condition, or else why there is none."""
    if cause := _void_cause(state):
        return "nothing", f"the guarantee is void, since {cause}"
    side, bound = ("below", horizon.plan.high) if horizon.buying else ("above", horizon.plan.low)
    # Of a guarantee that is not void, only the limit takes the secured price away.
    if not state.secured_price or (state.sold_share != 1 and not horizon.is_within_limit(bound)):
        return "nothing now", f"your limit can keep the rest from being {'spent' if horizon.buying else 'sold'}"
    if is_unconfirmed(state):
        return "unconfirmed", "no report says that the orders have traded"
    is_alone = state.mode == "live" and (state.executor == "offline" or not (state.executor or state.fills))
    if is_alone and state.sold_share != 1:
        return "nothing now", "no executor is connected"
    if is_hindered:
        return "nothing now", "see the warning above"
    condition = f"on average or better, if the price stays {side} {price_in(bound, state.symbol)}"
    return price_in(
        float(state.secured_price), state.symbol
    ), "all is converted" if state.sold_share == 1 else condition


def ended_cards(runtime: Runtime, last: tuple[Result, Tally | None] | None) -> list[Card]:
    """While no horizon is open, the cards of the one that ended last. `last` is the latest that has closed."""
    state, zone = runtime.engine.state, zone_of(runtime.engine.terms.horizon)
    if state.settling and not (last and last[0].start_us > state.settling[-1].start_us):
        horizon = state.settling[-1]
        total, left, end_us, mode = (
            tally_of(runtime, horizon),
            horizon.remaining(assuming=not runtime.live).amount,
            horizon.end_us,
            state.mode,
        )
        outcome, has_fee = "not settled", bool(horizon.budget)
        unknown = horizon.unreported(assuming=not runtime.live).amount
        left = horizon.with_fee(Money(left, horizon.unit)).amount
        unknown = horizon.with_fee(Money(unknown, horizon.unit)).amount
        fate = "was left unconverted" if horizon.given_up else "is not converted yet"
    elif last and (closed := last[1]):
        total, end_us, mode, outcome = closed, last[0].end_us, last[0].mode, outcome_of(last[0])
        left = ZERO if outcome == "converted" else last[0].rest
        unknown, fate = left if outcome == "unconfirmed" else ZERO, "was left unconverted"
        has_fee = last[0].unconverted_with_fee is not None
    else:
        return []
    given, obtained = total.units
    paid = total.spent if has_fee else total.given
    share = float(paid / (paid + left)) if paid else 0.0
    more = "at least " * (has_fee and not total.fees_known) + amount(paid, given) + " with the fee" * has_fee
    more += f"; {amount(unknown, given)} is not known to be converted" * bool(unknown)
    more += f"; {amount(left - unknown, given)} {fate}" * (left > unknown)
    fees = listed(total.fees, total.fees_known)
    return [
        Card("converted", _verb(total.buying, mode), share_in_words(share), more, share),
        Card("average", "Average price", price_in(total.average_price, total.symbol) if total.average_price else "–"),
        Card("received", "Received", amount(total.received, obtained), f"fees: {fees}"),
        Card("deadline", "Last horizon", outcome, horizon_name(end_us, zone)),
    ]


def sentences(runtime: Runtime, state: StateMessage, is_hindered: bool) -> dict[str, str]:
    """What is proven and what is expected, by their ids and in the order in which they are shown."""
    if (plan := state.plan) is None or (horizon := runtime.engine.state.horizon) is None:
        return {"promise": _why_no_horizon(runtime, state)}
    promised = promise(horizon.plan, horizon.length_us, horizon.buying, pair_of(horizon.symbol).cash)
    proven = [f"{PROVEN}: {promised}.", *[LIKE_TWAP] * (plan.beats_twap is False), *plan.cautions]
    proven += [f"The agent is {behind}."] if (behind := behind_in_words(state)) else []
    proven += ["It holds only if the orders are traded, and that is in doubt now."] * is_hindered
    if cause := _void_cause(state):
        proven = [f"The guarantee is void, since {cause}."]
    costs = "" if cause or is_hindered else plan.after_costs or ""
    proof = {"promise": " ".join(proven)} | ({"costs": costs} if costs else {})
    expected = {"expected": f"{STATISTIC}: {plan.expectation}."}
    return expected | proof if plan.beats_twap is False and plan.expected and not cause else proof | expected


def _why_no_horizon(runtime: Runtime, state: StateMessage) -> str:
    if is_finished(runtime):
        return "This position has finished, and trades nothing more."
    if state.balance_request:
        return "No horizon is open yet. It waits for the executor to report the balance."
    if not state.next_horizon_start:
        return "No horizon is open."
    start = moment(parse_time(state.next_horizon_start), zone_of(runtime.engine.terms.horizon))
    quantity = " Its quantity is taken from the balance then." * state.from_balance
    return f"No horizon is open. The next opens with the first price from {start}.{quantity}"
