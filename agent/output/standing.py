"""Where a position stands, in the words that the dashboard, the overview and `ota status` share."""

from decimal import Decimal

from agent.core.currencies import pair_of
from agent.core.price_limit import beyond
from agent.mqtt.messages import StateMessage
from agent.output.amounts import amount, figure


def share_in_words(share: float) -> str:
    """Progress as a percentage. It is rounded down, so that 100.0% means all."""
    return f"{int(share * 1000 + 1e-9) / 10:.1f}%"


def is_unconfirmed(state: StateMessage) -> bool:
    """Whether a live order is only assumed to have filled. That is not shown as a sale."""
    return state.mode == "live" and state.confirmed_quantity != state.sold_quantity


def behind_in_words(state: StateMessage) -> str | None:
    """A clause if the agent is short of a guarantee that is not void. Later orders can make that up."""
    if state.guarantee_standing != "behind":
        return None
    return f"behind its guarantee{' for now' * (state.sold_share != 1)}, since orders went unfilled or got worse prices"


def given_figure(state: StateMessage, part: str | None, is_reported: bool) -> str:
    """A part of the open horizon's quantity, with its fee where the quantity includes that. The fee is what was paid
    if the part `is_reported`, and otherwise the configured one."""
    given, whole = Decimal(part or 0), Decimal(state.quantity)
    if (stated := Decimal(state.stated_quantity or whole)) == whole:
        return figure(given, state.unit)
    if is_reported and state.mode == "live":
        return "at least " * (not state.fees_known) + figure(given + Decimal(state.fees.get(state.unit, 0)), state.unit)
    return figure(given * stated / (whole or 1), state.unit)


def given_so_far(state: StateMessage) -> str:
    """What the open horizon has given, as in "0.4 of 1 BTC"."""
    stated = Decimal(state.stated_quantity or state.quantity)
    given = given_figure(state, state.sold_quantity, state.confirmed_quantity == state.sold_quantity)
    whole = amount(stated, state.unit) + " with the fee" * (stated != Decimal(state.quantity))
    return f"{given} of {'at most ' * bool(state.target)}{whole}"


def rest_in_words(
    unordered: str | None,
    unreported: str | None,
    *,
    limit: Decimal | None,
    symbol: str,
    buying: bool,
    paused: bool,
    until: str | None = None,
) -> str:
    """What becomes of the rest of an ended horizon, in sentences. `limit` is given only if it holds that rest back."""
    said = [f"{unreported} is ordered, and is not known to be converted until its report comes."] * bool(unreported)
    if unordered:
        said.append(f"{unordered} is not converted yet.")
        if limit:
            said.append(f"Your limit holds it back: nothing is {beyond(limit, buying)} {pair_of(symbol).cash}.")
        trying = (
            "It waits for `ota ctl resume`" if paused else f"The agent keeps trying{f' until {until}' * bool(until)}"
        )
        said.append(f"{trying}, and `ota ctl abandon` gives it up.")
    return " ".join(said) or "The last report has yet to come."
