"""A horizon's name, its result as JSON, and how that compares. A replay, a statement and the dashboard share them."""

from datetime import tzinfo
from decimal import Decimal
from typing import Any, Literal

from agent.core.currencies import pair_of
from agent.core.money import exact, percent_down
from agent.core.outputs import Outcome, Result
from agent.core.times import SECOND, iso
from agent.output.amounts import moment, signed
from agent.output.trades import Tally

BASELINES = {
    "twap_ratio": "TWAP (evenly over time)",
    "at_once_ratio": "at once",
    "at_deadline_ratio": "at the deadline",
}


def horizon_name(deadline_us: int, zone: tzinfo) -> str:
    """The name by which every page knows a horizon, which is its deadline."""
    return moment(deadline_us, zone)


def horizon_document(result: Result) -> dict[str, Any]:
    plan = ("low", "high", "prediction", "distrust", "robustness", "consistency", "guarantee", "fallback", "cap_missed")
    outcome = ("outcome", "in_bounds", "complete", "orders", "best_price", "average_price", "ratio", *BASELINES)
    return {
        "start": iso(result.start_us),
        "end": iso(result.end_us),
        **{name: getattr(result.plan, name) for name in plan},
        "guarantee_if_right": result.plan.guarantee_if_right,
        "expected": result.plan.expected,
        "expected_from": result.plan.expected_from,
        "lasting_guarantee": result.plan.lasting and result.plan.lasting.guarantee,
        **{name: getattr(result, name) for name in outcome},
        **{name: float(getattr(result, name)) for name in ("converted", "unconverted", "dust", "proceeds", "fees")},
        "maker_share": result.maker_share,
        "fees_saved": float(result.fees_saved),
        "promised_ratio": result.promised_ratio,
        "window_seconds": result.plan.window_us / SECOND,
        "target": result.target and float(result.target),
        "carried_in": float(result.carried_in),
        "carried_out": float(result.carried_out),
        "void_cause": result.void_cause,
    }


def promise_verdict(result: Result) -> Literal["kept", "missed", "void"] | None:
    """What became of a horizon's guarantee, or None unless the horizon is known to have converted."""
    if result.outcome != "converted" or not result.ratio:
        return None
    if not result.in_bounds or result.interrupted:
        return "void"
    return "kept" if result.promised_ratio * (result.plan.guarantee - 1e-9) <= 1 else "missed"


def guarantee_in_words(result: Result) -> str:
    """A horizon's guarantee and what became of it, as in "90.1%, kept"."""
    return ", ".join(filter(None, [percent_down(result.plan.guarantee), promise_verdict(result)]))


def lead_in_money(lead: Decimal, total: Tally) -> str:
    """How much more some trades received than another way would have. A buyer's coins are also given in cash, at the
    average price."""
    lead = round(lead, 12)  # the rest is the error of a float
    text = signed(lead, total.units.obtained)
    if total.buying and lead and total.average_price:
        return f"{text} ({signed(lead * exact(total.average_price), pair_of(total.symbol).cash)})"
    return text


def price_for(ratio: float, result: Result, buying: bool) -> float:
    """The average price of a way of converting that had this ratio."""
    return result.best_price * ratio if buying else result.best_price / ratio


def twap_received(result: Result, total: Tally) -> Decimal:
    """What a horizon's trades would have received at TWAP's price."""
    return total.had_it_traded_at(price_for(result.twap_ratio, result, total.buying))


def outcome_of(result: Result) -> Outcome | Literal["cancelled"]:
    """A closed horizon's outcome in one word, as people are told it."""
    return "cancelled" if result.cause == "cancel" and result.outcome == "short" else result.outcome
